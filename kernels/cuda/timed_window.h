// The windows of a line in ring_flight_back.cu. Each has four steps of one of the line's rays for each lane of a warp.
#pragma once
#include "../flight.h"
#include "steps.h"

constexpr int kOwnSteps = 4, kOwnEdges = kOwnSteps + 1, kWindowSteps = kOwnSteps * kWarp;

struct WindowRing {
  int bins;
  int planes;
  int rays;
  int windows;  // of a line, at most
  int shares;   // among which a window's planes are dealt. Each has one storey of the slices.
  int phases;   // among which its timing bins are dealt: each takes every `stride`th
  int stride;
  int height;  // the slices of a storey, at most
  int cubics;
  int grain;  // Blocks divide the work at multiples of this many parts, a power of two.
  float most_rise_mm;
  // As parameters, these take no registers.
  unsigned ray_bytes;  // in the sinogram
  float last_face;     // of a StepTable
  float per_face;
};

// The mm of a ray for each mm of its line.
GR_INLINE float slope_stretch(float slope) { return sqrtf(fmaf(slope, slope, 1.f)); }

GR_INLINE int line_windows(const Bin& bin) {
  const int steps = bin.empty() ? 0 : int((bin.t1 - bin.t0) * bin.faces_per_mm()) + 3;
  return ((steps + kOwnSteps - 1) / kOwnSteps * bin.rays + kWarp - 1) / kWarp;
}

struct alignas(16) LaneWindow {
  int columns[kOwnSteps][kWarp];  // -1 outside the grid
  float edges[kOwnEdges][kWarp];
  float minus_per_length[kOwnSteps][kWarp];
  struct alignas(16) Span {
    float length, per_length;  // of the whole line
    float start;               // of the window, along any ray from its middle
    float longest;             // of the steps of any ray
  } span;

  // A warp does this. Neighbouring lanes take the same steps of different rays.
  GR_INLINE void list(const Bin& bin, int number, float most_rise_mm) {
    const int lane = own_lane(), own = number * kWarp + lane, group = quotient(own, bin.rays);
    const Steps steps(bin, bin.origin(own - group * bin.rays), bin.t0);
    Step found[kOwnEdges];
    unrolled<kOwnEdges>([&](int e) { found[e] = steps(bin, kOwnSteps * group + e); });
    unrolled<kOwnEdges>(
        [&](int e) { edges[e][lane] = found[e].enter = fminf(fmaxf(found[e].enter, 0.f) + bin.t0, bin.t1); });
    unrolled<kOwnSteps>([&](int j) {
      const float step = found[j + 1].enter - found[j].enter;
      columns[j][lane] = step > 0.f ? found[j].column : -1;
      minus_per_length[j][lane] = __fdividef(-1.f, fmaxf(step, 1e-9f));
    });
    if (lane > 0) return;
    const float whole = 2.f * fmaxf(bin.half_length(), 1e-6f), most = slope_stretch(most_rise_mm / whole);
    const float t = fminf(bin.t0 + __fdividef(float(max(kOwnSteps * group - 2, 0)), bin.faces_per_mm()), bin.t1);
    const float longest = fminf(fminf(fabsf(bin.inverse_x), fabsf(bin.inverse_y)), whole);
    span = {whole, 1.f / whole, fminf(t, t * most), most * longest};
  }
};
