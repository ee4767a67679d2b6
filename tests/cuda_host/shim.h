// The words of CUDA that the kernels use, for a host compiler. Threads run one at a time, each to its end, which is
// sound because no kernel has a barrier.
#pragma once
#include <math.h>

#include <cstring>
#include <tuple>
#include <utility>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline __attribute__((always_inline))

struct Dim {
  unsigned x;
};
static Dim threadIdx, blockIdx, blockDim, gridDim;

// recorder.cpp, in the builds that watch memory.
#ifdef RECORDED
extern "C" void begin_thread(long long thread), lanes_meet(), note_atomic(void* address), end_launch();
#define GR_LANES_MEET() lanes_meet()
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))
#else
inline void begin_thread(long long) {}
inline void end_launch() {}
#define note_atomic(address)
#define UNWATCHED
#endif

template <class T>
UNWATCHED void add_unwatched(T* address, T value) {
  *address += value;
}
template <class T>
__forceinline__ void atomicAdd(T* address, T value) {
  note_atomic(address);
  add_unwatched(address, value);
}
template <class T>
__forceinline__ T __ldg(const T* address) {
  return *address;
}

// Calls a kernel once for each thread in `order`. Like the driver, it copies each argument by the parameter's size.
template <class... Parameters>
void launch(void (*kernel)(Parameters...), void** arguments, unsigned blocks, unsigned block, const long long* order) {
  std::tuple<Parameters...> values;
  std::apply([&](auto&... value) { (std::memcpy(&value, *arguments++, sizeof value), ...); }, values);
  gridDim.x = blocks, blockDim.x = block;
  for (long long at = 0; at < (long long)blocks * block; ++at) {
    const long long thread = order ? order[at] : at;
    blockIdx.x = unsigned(thread / block), threadIdx.x = unsigned(thread % block);
    begin_thread(thread);
    std::apply(kernel, values);
  }
  end_launch();
}

template <class... Parameters>
int parameter_sizes(void (*)(Parameters...), int* sizes) {
  ((*sizes++ = sizeof(Parameters)), ...);
  return sizeof...(Parameters);
}

#define EXPORT_KERNEL(name)                                                                                  \
  extern "C" void launch_##name(void** arguments, unsigned blocks, unsigned block, const long long* order) { \
    launch(name, arguments, blocks, block, order);                                                           \
  }                                                                                                          \
  extern "C" int sizes_##name(int* sizes) { return parameter_sizes(name, sizes); }
