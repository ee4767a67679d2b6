// The physics of a parallel-hole camera: attenuation towards the head, and slabs of equal distance from it.
#pragma once
#include "trace.h"

struct Camera {
  int bins;
  int rows;
  int rays;
  int row_taps;       // slices that one row draws on
  int slabs;          // 1 without a collimator
  int cuts_per_slab;  // a slab is cut finer where attenuation is strong
  float cuts_per_mm;  // 0 where no cut is needed
  int blur_taps;      // the length of each half kernel in the blur table
};

// (1 - exp(-a)) / a: the share of photons born evenly along a step of optical length a that reach its near end.
// The series is good to 2e-7 up to a = 0.5, and steps are cut to stay within that.
template <class T>
GR_INLINE T escaping(T a) {
  return 1.f - a * (1.f / 2 - a * (1.f / 6 - a * (1.f / 24 - a * (1.f / 120 - a * (1.f / 720 - a * (1.f / 5040))))));
}

// The attenuated length of a step. `survival` is the chance of reaching the head from the step's near end, and becomes
// that from its far end. mu is in 1/mm.
template <class T>
GR_INLINE T attenuated(float length, T mu, T& survival) {
  const T weight = survival * length * escaping(mu * length);
  survival -= mu * weight;
  return weight;
}

// Calls visit(column, slab, length) along a line, away from the head. What lies behind the head joins the first slab.
template <class Visit>
GR_INLINE void walk_slabs(const Line& line, const Grid& grid, const Camera& camera, float radius, Visit visit) {
  if (line.empty()) return;
  if (camera.cuts_per_mm == 0.f) {
    return walk_columns(line, grid, [&](int column, float enter, float leave) { visit(column, 0, leave - enter); });
  }
  Axis depth(radius * camera.cuts_per_mm, camera.cuts_per_mm);
  depth.start(line.t0);
  walk_columns(line, grid, [&](int column, float enter, float leave) {
    cut_step(depth, enter, leave, [&](int cut, float from, float to) {
      const int slab = camera.cuts_per_slab == 1 ? cut : cut / camera.cuts_per_slab;
      visit(column, clamped(slab, 0, camera.slabs - 1), to - from);
    });
  });
}

// One half of a symmetric blur kernel. The tables are [slab][along bins, along rows].
struct Blur {
  const float* weights;
  int reach;
};
enum BlurAxis { kAlongBins, kAlongRows };

GR_INLINE Blur slab_blur(const Camera& camera, const float* weights, const int* reaches, int slab, BlurAxis axis) {
  return {weights + Index(2 * slab + axis) * camera.blur_taps, reaches[2 * slab + axis]};
}
