// Where back projection adds. Float atomics are fastest, but their order, and so their rounding, varies from run to
// run.
//
// For the same bits on every run, a back projection is made twice. The first pass finds each voxel's largest term. The
// second adds its terms as 64-bit integers, in units of 2^-35 of that one's power of two, and integers add in any
// order.
#pragma once
#include "cooperation.h"
#include "in_order.h"

constexpr int kExactBits = 35;

// 2^(127 - the exponent of `peak`), or its inverse.
GR_INLINE float peak_scale(int peak, bool inverse) {
  const int exponent = clamped(peak >> 23, 1, 253);
  return __int_as_float((inverse ? exponent : 254 - exponent) << 23);
}

struct Sink {
  float* image;
  int* peaks;   // null for float atomics; the bits of each voxel's largest magnitude
  Index* sums;  // null in the first pass

  GR_INLINE void add_exactly(Index voxel, float value) const {
    if (!sums) {
      atomicMax(peaks + voxel, __float_as_int(value) & 0x7fffffff);
      return;
    }
    const float units = value * peak_scale(peaks[voxel], false) * float(Index(1) << kExactBits);
    atomicAdd(reinterpret_cast<unsigned long long*>(sums + voxel), (unsigned long long)__float2ll_rn(units));
  }

  GR_INLINE void add(Index voxel, float value) const {
    if (peaks)
      add_exactly(voxel, value);
    else
      atomicAdd(image + voxel, value);
  }

  GR_INLINE void add_two(Index voxel, int apart, const float (&values)[2]) const {
    if (peaks)
      add_exactly(voxel, values[0]), add_exactly(voxel + apart, values[1]);
    else
      atomicAdd(image + voxel, values[0]), atomicAdd(image + voxel + apart, values[1]);
  }

  // Adds to places in the image.
  template <int Count>
  GR_INLINE void add_at(float* const (&places)[Count], const float (&values)[Count]) const {
    settle(values);
    if (peaks) {
      unrolled<Count>([&](int j) {
        if (values[j] != 0.f) add_exactly(places[j] - image, values[j]);
      });
    } else {
      unrolled<Count>([&](int j) { add_global(places[j], values[j]); });
    }
  }

  // Adds values[j] to voxel first + 32 j, where 32 j is less than `room`. That holds for all but perhaps the last.
  template <int Count>
  GR_INLINE void add_chunks(Index first, const float (&values)[Count], int room) const {
    if (peaks) {
#pragma unroll
      for (int j = 0; j < Count; ++j)
        if (32 * j < room && values[j] != 0.f) add_exactly(first + 32 * j, values[j]);
      return;
    }
    float* const voxels = image + first;
#pragma unroll
    for (int j = 0; j < Count; ++j)
      if (j + 1 < Count || 32 * j < room) atomicAdd(voxels + 32 * j, values[j]);
  }
};

// Adds the second pass's sums to the image.
GR_KERNEL add_exact_sums(Index count, float* image, const int* peaks, const Index* sums) {
  for_each(count, [=](Index i) {
    const int peak = peaks[i];
    if (peak == 0) return;
    const float sum = float(sums[i]) * (1.f / float(Index(1) << kExactBits)) * peak_scale(peak, true);
    image[i] += peak >= 0x7f800000 ? __int_as_float(0x7fffffff) : sum;
  });
}
