// What timed_back needs to know of each line: its windows, and its passes. Those are as in bands.h.
#pragma once
#include "bands.h"
#include "timed_window.h"

constexpr int kSurveyThreads = 1024;
constexpr int kMostBands = 8;

// A pass takes the magnitudes from `low` and below `high`. A line's last pass has a `low` of 0.
struct alignas(16) LineBand {
  unsigned low, high;
  float total;  // No voxel takes more than this times the length of a step.
  int is_signed;
};

struct Findings {
  unsigned by_lane[kWarp], most;  // the bits of the largest magnitudes
  int lean;                       // It is negative unless a quarter of the threads that met anything met a small value.
  int is_signed;
};

// Overwrites counts[line] of windows, windows[line][window] and bands[line][pass]. A block owns a line of `size`
// values. Its first `readers` warps read those, and the others list the windows. No voxel takes more than `crowd`
// times what one plane can give it.
GR_KERNEL __launch_bounds__(kSurveyThreads)
    timed_survey(Index count, int* counts, int* windows, int* bands, const float* __restrict__ sinogram,
                 const int* views, Grid grid, WindowRing ring, const float* view_table, const float* bin_table,
                 int size, int readers, float crowd) {
  constexpr int kAtOnce = 8, kPiece = kAtOnce * kWarp;
  Findings& found = *SharedRoom().take<Findings>(1);
  const auto clear = [&] {
    if (own_warp() == 0) found.by_lane[own_lane()] = 0;
    if (threadIdx.x == 0) found.most = found.lean = found.is_signed = 0;
    __syncthreads();
  };
  clear();
  const int line = blockIdx.x;
  int used = 0;
  if (own_warp() >= readers) {
    const Bin bin = sinogram_bin(grid, views, view_table, bin_table, line, ring.bins, ring.rays);
    used = min(line_windows(bin), ring.windows);
#pragma unroll 1
    for (int number = own_warp() - readers; number < used; number += block_warps() - readers)
      reinterpret_cast<LaneWindow*>(windows)[Index(line) * ring.windows + number].list(bin, number, ring.most_rise_mm);
  }

  const float* const values = sinogram + Index(line) * size;
  const int whole = size - size % kPiece;  // Each reader takes whole pieces, and the block shares what is left.
  Band band;
#pragma unroll 1
  for (int pass = 0;; ++pass, band.high = band.low) {
    Extremes extremes;
    unsigned signs = 0;
    const auto note = [&](float value) { band.note(extremes, value), signs |= __float_as_uint(value); };
    share_in_block(size - whole, [&](int i) { note(values[whole + i]); });
#pragma unroll 1
    for (int first = own_warp() < readers ? own_warp() * kPiece : whole; first < whole; first += readers * kPiece) {
      const float* const piece = values + (first + own_lane());
      float some[kAtOnce];
      unrolled<kAtOnce>([&](int i) { some[i] = piece[i * kWarp]; });
      keep_loads_together();
      unrolled<kAtOnce>([&](int i) { note(some[i]); });
    }
    atomicMax(found.by_lane + own_lane(), extremes.most);
    __syncthreads();
    if (own_warp() == 0) atomicMax(&found.most, found.by_lane[own_lane()]);
    __syncthreads();

    const float total = __uint_as_float(found.most) * crowd;
    const unsigned small = __float_as_uint(total * 0x1p-18f);
    const auto lanes = [](bool own) { return __popc(__ballot_sync(kAllLanes, own)); };
    const int lean = 4 * lanes(extremes.most && extremes.least + 1 < small) - lanes(extremes.most);
    const int is_signed = lanes(signs >> 31);
    if (own_lane() == 0) atomicAdd(&found.lean, lean), atomicAdd(&found.is_signed, is_signed);
    __syncthreads();
    band.low = found.lean >= 0 && total < 3e38f && pass + 1 < kMostBands ? small : 0;
    if (threadIdx.x == blockDim.x - 1) {
      reinterpret_cast<LineBand*>(bands)[Index(line) * kMostBands + pass] = {band.low, band.high, total,
                                                                             found.is_signed};
      if (pass == 0) counts[line] = total == 0.f ? 0 : used;
    }
    if (band.low == 0) return;
    __syncthreads(), clear();
  }
}
