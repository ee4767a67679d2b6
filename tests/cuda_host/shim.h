// What a host compiler needs in order to build CUDA source, and what Python needs in order to launch its kernels.
#pragma once
#include <tuple>

#include "meetings.h"
#include "words.h"

// Like the driver, this copies each argument by the size of its parameter.
template <auto Kernel, class... Parameters>
const char* launch_on_host(void (*)(Parameters...), const Launch* launch, void** arguments) {
  using Values = std::tuple<Parameters...>;
  Values values;
  std::apply([&](auto&... value) { (std::memcpy(&value, *arguments++, sizeof value), ...); }, values);
  return run_launch(*launch, [](void* given) { std::apply(Kernel, *static_cast<Values*>(given)); }, &values);
}

template <class... Parameters>
int parameter_sizes(void (*)(Parameters...), int* sizes) {
  ((*sizes++ = sizeof(Parameters)), ...);
  return sizeof...(Parameters);
}

constexpr int most_threads_within(int threads = kMostThreads, int blocks = 1) { return threads; }

// What follows the name is the kernel's launch bounds, if it has any.
#define EXPORT_KERNEL(name, ...)                                                   \
  extern "C" const char* launch_##name(const Launch* launch, void** arguments) {   \
    return launch_on_host<name>(name, launch, arguments);                          \
  }                                                                                \
  extern "C" int sizes_##name(int* sizes) { return parameter_sizes(name, sizes); } \
  extern "C" int most_threads_##name() { return most_threads_within(__VA_ARGS__); }
