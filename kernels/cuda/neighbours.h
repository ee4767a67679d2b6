// A prior's terms on a GPU. A thread owns one (y, z) and marches along x, so a warp reads neighbouring words.
//
// At each x it loads the square of 3 x 3 voxels around it once, and adds their terms to the sums of its three voxels
// that they neighbour. The first of those is then complete. A neighbour beyond a face of y or z has no weight.
#pragma once
#include "../potentials.h"

// The voxels at `at` in the planes of x from `first` to before `last`.
struct March {
  int at, first, last;
};

// The square's voxels are numbered 3 (dy + 1) + dz + 1. This is the number of axes along which one is displaced.
GR_INLINE int displaced(int n) { return (n / 3 != 1) + (n % 3 != 1); }

template <int kReach, class Potential, class Body>
GR_INLINE void march_along(March march, const float* x, const float* kappa, const Prior& prior, Potential potential,
                           Body body) {
  const int plane = prior.ny * prior.nz, y = march.at / prior.nz, z = march.at % prior.nz;
  const bool has_y[3] = {y > 0, true, y + 1 < prior.ny}, has_z[3] = {z > 0, true, z + 1 < prior.nz};
  const auto around = [&](const float* centre, int n) {
    return displaced(n) <= kReach && has_y[n / 3] && has_z[n % 3] ? (centre + (n / 3 - 1) * prior.nz)[n % 3 - 1] : 0.f;
  };
  const int start = larger(march.first - 1, 0), end = smaller(march.last + 1, prior.nx);
  Index i = Index(start) * plane + march.at;
  float own[3] = {0.f, x[i], start + 1 < end ? x[i + plane] : 0.f};  // before the square, in it, and after it
  Terms sums[3] = {};
#pragma unroll 1
  for (int row = start; row <= march.last; ++row, i += plane) {
    const float ahead = row + 2 < end ? x[i + 2 * plane] : 0.f;
    if (row < end) {
      float values[9], factors[9];
#pragma unroll
      for (int n = 0; n < 9; ++n) {
        values[n] = n == 4 ? own[1] : around(x + i, n);
        factors[n] = has_y[n / 3] && has_z[n % 3] ? 1.f : 0.f;
      }
      if (kappa) {
#pragma unroll
        for (int n = 0; n < 9; ++n) factors[n] = around(kappa + i, n);
      }
#pragma unroll
      for (int n = 0; n < 9; ++n) {
        const float within = factors[n] * weight_along(prior, false, n / 3 != 1, n % 3 != 1);
        const float across = factors[n] * weight_along(prior, true, n / 3 != 1, n % 3 != 1);
        if (n != 4 && displaced(n) <= kReach) potential.add(sums[1], within, own[1], values[n]);
        if (displaced(n) >= kReach) continue;
        potential.add(sums[0], across, own[0], values[n]), potential.add(sums[2], across, own[2], values[n]);
      }
    }
    if (row > march.first) body(i - plane, scaled_terms(sums[0], prior, kappa, i - plane));
    own[0] = own[1], own[1] = own[2], own[2] = ahead;
    sums[0] = sums[1], sums[1] = sums[2], sums[2] = {};
  }
}

template <class Body>
GR_INLINE void sum_over_neighbours(Index count, const float* x, const float* kappa, const Prior& prior, const int* seen,
                                   Body body) {
  const int plane = prior.ny * prior.nz, marches = int(clamped<Index>(count / plane, 1, prior.nx));
  const int length = (prior.nx + marches - 1) / marches;
  for_each(Index(marches) * plane, [&](Index item) {
    const int at = take_index(item, plane);
    March march{at, int(item) * length, smaller(int(item + 1) * length, prior.nx)};
    const auto unseen = [&](int row) { return seen && (at < seen[2 * row] || at >= seen[2 * row + 1]); };
    while (march.first < march.last && unseen(march.first)) ++march.first;
    while (march.first < march.last && unseen(march.last - 1)) --march.last;
    if (march.first >= march.last) return;
    with_potential(prior, [&](auto potential) {
      if (prior.reach == 1) return march_along<1>(march, x, kappa, prior, potential, body);
      march_along<3>(march, x, kappa, prior, potential, body);
    });
  });
}
