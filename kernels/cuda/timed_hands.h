// The planes of ring_flight_back.cu, and the way of their values from the sinogram to a warp.
#pragma once
#include "bands.h"
#include "in_order.h"

struct alignas(16) PlanePair {
  float middles[2];  // z half way along, from face 0 of the StepTable. A missing plane's is far below.
  int later[2];      // the planes of the third pair after this
};

// Two planes that rise and two that fall, all of one steepness.
struct Hand {
  PlanePair pairs[2];
  float rise, minus_per_rise;  // in slices
  float rise_mm;
  int alike;  // the hands that have this steepness, from this one on
};

// Takes each pair's values to the warp's stage, [whether it falls][slot][plane]. A lane moves one slot, and loads it
// two pairs before it stages it. The band's unit becomes the least subnormal float.
struct PairFeed {
  const Band& band;
  const float* start;
  unsigned ray_bytes, own_slot;
  float units, least;  // The second is zero for a slot that the sinogram lacks.
  bool masked;
  float values[2][2];

  // `bin` is this lane's, of the `bins` that each ray of `line` has. Two hands lie before the first of all.
  GR_INLINE PairFeed(float2* stage_, const float* line, int bin, int bins, unsigned ray_bytes_, const Band& band_,
                     const Hand* first)
      : band(band_),
        start(line + clamped(bin, 0, bins - 1)),
        ray_bytes(ray_bytes_),
        own_slot(kept(shared_address(stage_ + own_lane()))),
        units(band.units),
        least(kept(__uint_as_float(unsigned(bin) < unsigned(bins)))),
        masked(__any_sync(kAllLanes, band.low || ~band.high)) {
    const PlanePair before[3] = {first[-2].pairs[1], first[-1].pairs[0], first[-1].pairs[1]};
    const auto load = [&](int k) {
      unrolled<2>([&](int p) { values[k % 2][p] = read_only<0>(place(before[k].later[p])); });
    };
    load(0), load(1), stage(false, in_units(false)), load(2);
  }

  GR_INLINE const float* place(int plane) const { return stepped(start, plane, ray_bytes); }

  GR_INLINE float2 in_units(bool falls) const {
    float own[2];
    unrolled<2>([&](int p) { own[p] = ordered_product(values[falls][p], units); });
    if (masked) {
      // As floats, since a copy into an integer would wait for the load. NaN is taken.
      const float low = __uint_as_float(band.low), high = __uint_as_float(band.high);
      const auto left_out = [&](float value) { return fabsf(value) < low || fabsf(value) >= high; };
      unrolled<2>([&](int p) { own[p] = left_out(values[falls][p]) ? 0.f : own[p]; });
      settle(own);
    }
    return make_float2(own[0], own[1]);
  }

  GR_INLINE void stage(bool falls, float2 own) const {
    shared_at<float2>(own_slot)[falls * kWarp] =
        make_float2(ordered_product(own.x, least), ordered_product(own.y, least));
    hold_order();
  }
};
