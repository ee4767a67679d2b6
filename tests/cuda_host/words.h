// The plain words of CUDA that the kernels use, for a host compiler. Those that make threads meet are in meetings.h.
#pragma once
#include <math.h>

#include <cstring>
#include <type_traits>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

#define VECTORS(T)                                              \
  struct alignas(8) T##2 { T x, y; };                           \
  struct alignas(16) T##4 { T x, y, z, w; };                    \
  __forceinline__ T##2 make_##T##2(T x, T y) { return {x, y}; } \
  __forceinline__ T##4 make_##T##4(T x, T y, T z, T w) { return {x, y, z, w}; }
VECTORS(float)
VECTORS(int)

template <class T>
__forceinline__ T __ldg(const T* address) {
  return *address;
}
template <class T>
__forceinline__ T __ldcs(const T* address) {
  return *address;
}
template <class T>
__forceinline__ void __stcs(T* address, std::common_type_t<T> value) {
  *address = value;
}
// The check of races gives it no meaning: blocks of one launch may share a word only by atomics.
__forceinline__ void __threadfence() {}

template <class To, class From>
__forceinline__ To same_bits(From value) {
  To bits{};
  std::memcpy(&bits, &value, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return bits;
}
__forceinline__ int __float_as_int(float x) { return same_bits<int>(x); }
__forceinline__ unsigned __float_as_uint(float x) { return same_bits<unsigned>(x); }
__forceinline__ float __int_as_float(int x) { return same_bits<float>(x); }
__forceinline__ float __uint_as_float(unsigned x) { return same_bits<float>(x); }

__forceinline__ int min(int a, int b) { return a < b ? a : b; }
__forceinline__ int max(int a, int b) { return a > b ? a : b; }
__forceinline__ int __popc(unsigned x) { return __builtin_popcount(x); }
__forceinline__ int __ffs(int x) { return __builtin_ffs(x); }
__forceinline__ int __clz(int x) { return x ? __builtin_clz(x) : 32; }
__forceinline__ unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }

// A card's conversions saturate. NaN gives 0 in 32 bits, and the least value in 64.
__forceinline__ int saturated_int(float x) {
  return x >= 0x1p31f ? 0x7fffffff : x >= -0x1p31f ? int(x) : x < 0 ? -0x7fffffff - 1 : 0;
}
__forceinline__ int __float2int_rn(float x) { return saturated_int(rintf(x)); }
__forceinline__ int __float2int_rd(float x) { return saturated_int(floorf(x)); }
__forceinline__ int __float2int_ru(float x) { return saturated_int(ceilf(x)); }
__forceinline__ long long __float2ll_rn(float x) {
  return x >= 0x1p63f ? 0x7fffffffffffffff : x >= -0x1p63f ? (long long)rintf(x) : -0x7fffffffffffffff - 1;
}

#define __expf expf  // The C library declares the name for itself.
__forceinline__ float __saturatef(float x) { return x > 1.f ? 1.f : x > 0.f ? x : 0.f; }
__forceinline__ float __fdividef(float a, float b) { return fabsf(b) > 0x1p126f ? a * 0.f / b : a / b; }
__forceinline__ float rsqrtf(float x) { return 1.f / sqrtf(x); }
__forceinline__ float __fadd_rn(float a, float b) { return a + b; }
__forceinline__ float __fmul_rn(float a, float b) { return a * b; }
__forceinline__ float __fadd_rd(float a, float b) {
  const float sum = a + b, part = sum - a, lost = (a - (sum - part)) + (b - part);  // Knuth's exact sum
  if (sum == 0.f) return -(-a - b);
  return lost < 0.f ? nextafterf(sum, -INFINITY) : sum;
}

// Atomics need no lock, as one thread runs at a time. The recorder must see each as one access, not a load and a store.
#ifdef RECORDED
void note_atomic(const void* address, int bytes, bool reads);
#define UNWATCHED static inline __attribute__((no_sanitize("thread"), noinline))
#else
#define note_atomic(...)
#define UNWATCHED __forceinline__
#endif
#define ATOMIC(name, T, reads, result)      \
  UNWATCHED T name(T* address, T value) {   \
    note_atomic(address, sizeof(T), reads); \
    const T old = *address;                 \
    *address = result;                      \
    return old;                             \
  }
#define INTEGER_ATOMICS(T)                              \
  ATOMIC(atomicAdd, T, true, 0ull + old + value)        \
  ATOMIC(atomicMax, T, true, old > value ? old : value) \
  ATOMIC(atomicMin, T, true, old < value ? old : value) \
  ATOMIC(atomicOr, T, true, old | value)                \
  ATOMIC(atomicExch, T, false, value)
ATOMIC(atomicAdd, float, true, old + value)
ATOMIC(atomicAdd, double, true, old + value)
INTEGER_ATOMICS(int)
INTEGER_ATOMICS(unsigned)
INTEGER_ATOMICS(unsigned long long)
