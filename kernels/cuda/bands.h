// A block adds its planes' values in shared memory as 32-bit integers, as those atomics are native and exact: what
// enters a slice and leaves it again cancels to nothing, in any order. The unit is 2^-30 of the most that can add up.
//
// A few huge values would leave the rest no digits. So where a quarter of the planes hold a value under 2^-20 of the
// total, such values are left for another pass, with a unit of their own.
#pragma once
#include "cooperation.h"

// The bits of a plane's largest magnitude, and one less than those of its least that is not zero. NaN is the largest.
struct Extremes {
  unsigned most = 0, least = ~0u;
};

struct Band {
  unsigned low = 0, high = ~0u;  // the bits of the magnitudes that this pass takes, from low and below high
  float units = 0.f, unit = 0.f;

  GR_INLINE static unsigned magnitude(float value) { return __float_as_uint(value) & 0x7fffffff; }
  GR_INLINE float in_units(float value) const { return magnitude(value) - low < high - low ? value * units : 0.f; }

  GR_INLINE void note(Extremes& extremes, float value) const {
    const unsigned bits = magnitude(value) < high ? magnitude(value) : 0;
    extremes.most = larger(extremes.most, bits), extremes.least = smaller(extremes.least, bits - 1);
  }

  // From the most that can add up. NaN makes the unit NaN.
  GR_INLINE void set_unit(float total) {
    const bool finite = total < 3e38f;
    unit = finite ? fmaxf(total * 0x1p-30f, 0x1p-125f) : __int_as_float(0x7fffffff);
    units = finite ? 1.f / unit : 0x1p-125f;
  }

  // Moves on to the next pass, and returns whether there is one. survey(extremes, band) notes the values of each of the
  // thread's planes.
  template <int Planes, class Survey>
  GR_INLINE bool next(float* scratch, Survey survey) {
    if (units != 0.f) {
      if (low == 0) return false;
      high = low;
    }
    Extremes extremes[Planes];
    survey(extremes, *this);
    float total = 0.f, lean = 0.f;
#pragma unroll
    for (int p = 0; p < Planes; ++p) total += __uint_as_float(extremes[p].most);
    total = sum_in_block(total, scratch);
    if (total == 0.f) return false;
    const unsigned small = __float_as_uint(total * 0x1p-20f);
#pragma unroll
    for (int p = 0; p < Planes; ++p) lean += extremes[p].most == 0 ? 0.f : extremes[p].least + 1 < small ? 3.f : -1.f;
    low = sum_in_block(lean, scratch) >= 0.f && total < 3e38f ? small : 0;
    set_unit(total);
    return true;
  }
};
