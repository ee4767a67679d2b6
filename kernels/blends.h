// ECOSEM's choice of z = a fast + (1 - a) slow: the first a of 49 `blends` at which COSEM's surrogate does not rise.
//
// The surrogate is convex, so all blends after an allowed one are allowed too. One pass tries the last blend of six of
// the seven groups of seven, which finds the group, and a second tries the first six of that group. Each launch reads
// the rises that the ones before have summed, so the host never learns the choice. A thread owns whole voxels.
#pragma once
#include "potentials.h"
#include "seen.h"

constexpr int kTries = 6;

// How many of a pass's blends are not allowed, before the first that is. The upper half of a double, read as a float,
// has its sign and is zero or NaN if it is, which keeps float64 out of `blend`.
GR_INLINE int refused(const double* rises) {
  int tried = 0;
  while (tried < kTries && !(reinterpret_cast<const float*>(rises + tried)[1] <= 0.f)) ++tried;
  return tried;
}

// log(z / x), precise however near the two are and however far apart. It is a series in (z - y) / (z + y), where y is
// the x 2^n nearest to z. Unlike logf it vectorises. A z of zero stands for 1e-300 x.
GR_INLINE float log_ratio(float z, float x) {
  constexpr float kLeast = 1e-37f;
  const float above = larger(z, kLeast), below = larger(x, kLeast);
  const int n = (bits_of(above) - bits_of(below) + (1 << 22)) >> 23;
  const float y = float_of(bits_of(below) + n * (1 << 23)), t = quotient(above - y, above + y), u = t * t;
  const float logged =
      0.69314718f * float(n) + t * (2.f + u * (2.f / 3 + u * (2.f / 5 + u * (2.f / 7 + u * (2.f / 9)))));
  return z > 0.f ? logged : -690.7755f;
}

// Adds to total[0..6) how far the surrogate rises from x to each blend of a pass: the first if `coarse` is null, and
// else the second, after the first gave those rises. The complete data are stale + fresh.
GR_KERNEL blend_rises(Index count, const float* x, const float* fast, const float* slow, const float* stale,
                      const float* fresh, const float* sensitivity, const float* gradient, const float* curvature,
                      const int* seen, int plane, const float* blends, const double* coarse, double* total) {
  float tried[kTries];
  const int group = coarse ? refused(coarse) : 0;
  for (int k = 0; k < kTries; ++k) tried[k] = blends[coarse ? (kTries + 1) * group + k : (kTries + 1) * k + kTries];
  with_stored_terms(gradient, curvature, [&](auto terms) {
    add_up_runs<float, kTries>(count, count, total, [=](Index, Index first, Index last, auto& sums) {
      if (!narrow_to_seen(seen, plane, first, last)) return;
      const int size = kRun > 1 ? int(last - first) : 1;
      for (int k = 0; k < kTries; ++k) {
        GR_NO_ALIAS
        for (int j = 0; j < size; ++j) {
          const Index i = first + j;
          const float z = tried[k] * fast[i] + (1.f - tried[k]) * slow[i], step = z - x[i],
                      complete = stale[i] + fresh[i];
          const auto [g, w] = terms(i);
          const float logged = complete * log_ratio(z, x[i]);
          sums[k][j] += (sensitivity[i] + (g + w * step)) * step - (x[i] > 0.f ? logged : 0.f);
        }
      }
    });
  });
}

// Overwrites x with the blend that the twelve rises of the two passes choose.
GR_KERNEL blend(Index count, float* x, const float* fast, const float* slow, const int* seen, int plane,
                const float* blends, const double* rises) {
  const float a = blends[(kTries + 1) * refused(rises) + refused(rises + kTries)];
  for_each_seen(count, seen, plane, [=](Index i) { x[i] = a * fast[i] + (1.f - a) * slow[i]; });
}
