// A lane's four steps in ring_flight_back.cu, for planes of one steepness.
#pragma once
#include "timed_hands.h"
#include "timed_table.h"

constexpr int kOwnSlots = 10;              // timing bins that may respond in them. A window has a slot for each lane.
constexpr int kRowCubics = kOwnSlots + 1;  // which spreads the rows of the cubics over the banks

// Where a place on a ray lies among the rows of the cubics, for the window's first slot; and which slot is the first to
// respond there, as a share of the last that can be.
struct alignas(16) Slots {
  float row, rows_a_mm, rows_a_slot;
  float share, share_a_mm;
  float per_length;  // of the line
};

struct alignas(16) Climb {
  float length, per_length;  // of the line
  float most_extent;         // of plain steps
};

// Where a warp finds what its weights are made of.
struct WeightSources {
  const Slots& slots;
  const Climb& climb;
  const float* listed;     // this lane's first edge in the LaneWindow
  unsigned stage, cubics;  // their addresses, less what kRoundingBits add

  GR_INLINE WeightSources(const Slots& slots_, const Climb& climb_, const LaneWindow* window, const float2* stage_,
                          const float4* cubics_)
      : slots(slots_),
        climb(climb_),
        listed(&window->edges[0][0] + own_lane()),
        stage(kept(shared_address(stage_) - 8 * kRoundingBits)),
        cubics(kept(shared_address(cubics_) - 16 * kRowCubics * kRoundingBits)) {}

  template <int First, int Count>
  GR_INLINE void read(float (&into)[Count]) const {
    for_constants<Count>([&](auto i) { into[i.value] = read_only<(First + i.value) * kWarp>(listed); });
  }
};

struct LaneSteps {
  static constexpr float kBehind = 0x1p-10f;  // A z face that was passed this few slices ago is taken for the next.
  float weights[kOwnSlots][kOwnSteps];  // the integral of a slot's response over a step, in units of the whole integral
  unsigned staged;                      // the address of its first slot
  // The share of a step before a face is per_slice * its distance from the plane's middle + before.
  float per_slice[kOwnSteps], before[kOwnSteps];
  // Shares of the table, from the middle of a plane that rises or falls to within half a slice of its next face.
  float ahead[2];
  float extent;  // slices
  bool plain;    // whether no value is negative, and no plane crosses two faces in any lane's steps

  GR_INLINE LaneSteps(const WeightSources& sources, const Hand* hand, const StepTable& table) {
    float edges[kOwnEdges], rise, minus_per_rise;
    // The edges are read twice, as no register is free to hold them.
    weigh(sources, read_only<0>(&hand->rise_mm), [&] {
      sources.read<0>(edges), sources.read<kOwnEdges>(before);
      rise = read_only<0>(&hand->rise), minus_per_rise = read_only<1>(&hand->rise);
    });
    const Climb climb = sources.climb;
    const float rate = rise * climb.per_length, minus_mm_a_slice = minus_per_rise * climb.length;
    unrolled<kOwnSteps>([&](int j) { per_slice[j] = ordered_product(before[j], minus_mm_a_slice); });
    unrolled<kOwnSteps>([&](int j) { before[j] = ordered_product(before[j], edges[j]); });
    ahead[0] = kept((__fmul_rn(edges[0], rate) + (0.5f - kBehind)) * table.per_face), ahead[1] = kept(0.f - ahead[0]);
    extent = kept(__fmul_rn(edges[kOwnSteps] - edges[0], rate) + 2.f * kBehind);
    plain = __all_sync(kAllLanes, extent <= climb.most_extent);
  }

  // The cubics are [row][slot], of the integral of each slot's response, about the row's middle. Where the response is
  // cut off, the integral runs on past 0 or 1, and is clipped here. read_ahead() is called before the last slot.
  template <class ReadAhead>
  GR_INLINE void weigh(const WeightSources& sources, float rise_mm, ReadAhead read_ahead) {
    float places[kOwnEdges], wholes[kOwnEdges];
    unsigned numbers[kOwnEdges], rows[kOwnEdges];
    sources.read<0>(places);
    const Slots slots = sources.slots;
    const float stretch = slope_stretch(rise_mm * slots.per_length);
    const float share = clipped_fma(places[0] * slots.share_a_mm, stretch, slots.share);
    const unsigned first = rounded_bits(share, float(kWarp - kOwnSlots));
    const float row = fmaf(rounded_value(first), slots.rows_a_slot, slots.row), rows_a_mm = stretch * slots.rows_a_mm;
    staged = whole_fma<8>(first, sources.stage);
    unrolled<kOwnEdges>([&](int e) { places[e] = ordered_fma(places[e], rows_a_mm, row); });
    unrolled<kOwnEdges>([&](int e) { numbers[e] = rounded_bits(places[e], 1.f); });
    unrolled<kOwnEdges>([&](int e) { rows[e] = whole_fma<16 * kRowCubics>(numbers[e], sources.cubics); });

    float4 cubics[kOwnSlots][kOwnEdges];
    const auto find = [&](int k, int e) { cubics[k][e] = shared_at<float4>(rows[e])[k], hold_order(); };
    unrolled<kOwnEdges>([&](int e) { find(0, e), wholes[e] = rounded_value(numbers[e]); });
    unrolled<kOwnEdges>([&](int e) { places[e] -= wholes[e]; });
    unrolled<kOwnSlots>([&](int k) {
      const float4* const own = cubics[k];
      float below[kOwnEdges];
      if (k + 1 == kOwnSlots) read_ahead();
      unrolled<4 * kOwnEdges>([&](int i) {
        const int stage = i / kOwnEdges, e = i % kOwnEdges;
        if (stage == 0) below[e] = ordered_fma(own[e].w, places[e], own[e].z);
        if (stage == 1) below[e] = ordered_fma(below[e], places[e], own[e].y);
        if (stage == 2) below[e] = clipped_fma(below[e], places[e], own[e].x);
        if (stage == 3 && e < kOwnSteps) weights[k][e] = clipped_fma(below[e], -1.f, below[e + 1]);
        if (i % 4 == 2 && k + 1 < kOwnSlots) find(k + 1, i / 4);
      });
    });
  }
};
