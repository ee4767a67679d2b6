// Single instructions, which the compiler leaves in the order written. A multiprocessor starts a float instruction in
// every second cycle, so others cost nothing if they are spread thinly between those.
//
// These keep the subnormal numbers that CuPy's options flush to zero; a card takes no longer over them. Up to 2^24
// times the least of those, a positive float's bits are that multiple, and can be added as an integer.
#pragma once
#include "../portable.h"

// With 1.5 * 2^23 added, a float is rounded to a whole number, and its bits are this much more than that number.
constexpr unsigned kRoundingBits = 0x4b400000;

// Loads and stores of shared memory stay on their side of this.
GR_INLINE void hold_order() { asm volatile("" ::: "memory"); }

#ifdef __CUDA_ARCH__
GR_INLINE float ordered_fma(float a, float b, float c) {
  float result;
  asm volatile("fma.rn.f32 %0, %1, %2, %3;" : "=f"(result) : "f"(a), "f"(b), "f"(c));
  return result;
}
GR_INLINE float clipped_fma(float a, float b, float c) {
  float result;
  asm volatile("fma.rn.sat.f32 %0, %1, %2, %3;" : "=f"(result) : "f"(a), "f"(b), "f"(c));
  return result;
}
GR_INLINE float ordered_product(float a, float b) {
  float result;
  asm volatile("mul.rn.f32 %0, %1, %2;" : "=f"(result) : "f"(a), "f"(b));
  return result;
}
GR_INLINE int product_bits(float a, float b) {
  int result;
  asm volatile("mul.rn.f32 %0, %1, %2;" : "=r"(result) : "f"(a), "f"(b));
  return result;
}
GR_INLINE int difference_bits(float a, int bits) {
  int result;
  asm volatile("sub.rn.f32 %0, %1, %2;" : "=r"(result) : "f"(a), "r"(bits));
  return result;
}
GR_INLINE unsigned rounded_bits(float a, float b) {
  unsigned result;
  asm volatile("fma.rn.f32 %0, %1, %2, 0f4B400000;" : "=r"(result) : "f"(a), "f"(b));
  return result;
}
GR_INLINE float rounded_value(unsigned bits) {
  float result;
  asm volatile("sub.rn.f32 %0, %1, 0f4B400000;" : "=f"(result) : "r"(bits));
  return result;
}
template <unsigned Factor>
GR_INLINE unsigned whole_fma(unsigned a, unsigned c) {
  unsigned result;
  asm volatile("mad.lo.u32 %0, %1, %2, %3;" : "=r"(result) : "r"(a), "n"(Factor), "r"(c));
  return result;
}
template <class T>
GR_INLINE T* stepped(T* start, unsigned count, unsigned stride_bytes) {
  T* place;
  asm volatile("mad.wide.u32 %0, %1, %2, %3;" : "=l"(place) : "r"(count), "r"(stride_bytes), "l"(start));
  return place;
}
template <int Words>
GR_INLINE float read_only(const float* start) {
  float value;
  asm volatile("ld.global.nc.f32 %0, [%1+%2];" : "=f"(value) : "l"(start), "n"(4 * Words));
  return value;
}
GR_INLINE void read_only(float (&first)[2], int (&then)[2], const void* aligned) {
  asm volatile("ld.global.nc.v4.b32 {%0, %1, %2, %3}, [%4];"
               : "=f"(first[0]), "=f"(first[1]), "=r"(then[0]), "=r"(then[1])
               : "l"(aligned));
}
GR_INLINE void add_global(float* place, float value) {
  asm volatile("red.global.add.f32 [%0], %1;" ::"l"(place), "f"(value) : "memory");
}
#else
GR_INLINE float ordered_fma(float a, float b, float c) { return fmaf(a, b, c); }
GR_INLINE float clipped_fma(float a, float b, float c) { return __saturatef(fmaf(a, b, c)); }
GR_INLINE float ordered_product(float a, float b) { return a * b; }
GR_INLINE int product_bits(float a, float b) { return __float_as_int(a * b); }
GR_INLINE int difference_bits(float a, int bits) { return __float_as_int(a - __int_as_float(bits)); }
GR_INLINE unsigned rounded_bits(float a, float b) { return __float_as_uint(fmaf(a, b, 0x1.8p23f)); }
GR_INLINE float rounded_value(unsigned bits) { return __uint_as_float(bits) - 0x1.8p23f; }
template <unsigned Factor>
GR_INLINE unsigned whole_fma(unsigned a, unsigned c) {
  return a * Factor + c;
}
template <class T>
GR_INLINE T* stepped(T* start, unsigned count, unsigned stride_bytes) {
  return reinterpret_cast<T*>(reinterpret_cast<size_t>(start) + size_t(count) * stride_bytes);
}
template <int Words>
GR_INLINE float read_only(const float* start) {
  return start[Words];
}
GR_INLINE void read_only(float (&first)[2], int (&then)[2], const void* aligned) {
  const float4 four = *static_cast<const float4*>(aligned);
  first[0] = four.x, first[1] = four.y, then[0] = __float_as_int(four.z), then[1] = __float_as_int(four.w);
}
GR_INLINE void add_global(float* place, float value) { atomicAdd(place, value); }
#endif
