cmake_minimum_required(VERSION 3.18)
project(gpurecon LANGUAGES CXX)

find_package(Threads REQUIRED)

# Python reads the kernels' signatures from their source, and refuses a library built from any other.
file(GLOB sources RELATIVE "${CMAKE_SOURCE_DIR}" kernels/*.h kernels/cpu/*.h kernels/cpu/*.cpp)
list(SORT sources)
set(digests "")
foreach(source IN LISTS sources)
  file(SHA256 "${CMAKE_SOURCE_DIR}/${source}" digest)
  string(APPEND digests "${digest}")
endforeach()
string(SHA256 digest "${digests}")

# One library an instruction set, so that no inline function built for one can be linked into another.
function(cpu_library name)
  add_library(${name} MODULE kernels/cpu/library.cpp)
  set_target_properties(${name} PROPERTIES PREFIX "libgpurecon_" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_compile_definitions(${name} PRIVATE GR_SOURCE_DIGEST="${digest}")
  target_compile_options(${name} PRIVATE -O3 -fno-math-errno -fno-trapping-math -ffp-contract=fast -Wall ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION gpurecon/lib)
endfunction()

cpu_library(baseline)
# The compiler is asked, as on macOS it may build for another processor than the machine's.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" X86_64)
if(X86_64)
  cpu_library(avx2 -mavx2 -mfma)
  cpu_library(avx512 -mavx512f -mavx512vl -mavx512dq -mavx512bw -mfma -mprefer-vector-width=512)
  # GCC 12 takes its own AVX-512 header for reading what was never written.
  target_compile_options(avx512 PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized -Wno-uninitialized>)
endif()
