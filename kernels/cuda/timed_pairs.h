// The inner loops of ring_flight_back.cu: two planes at a time, from the stage into the table.
#pragma once
#include "timed_lane.h"

constexpr int kPairAmounts = 2 * kOwnSteps;

// What two planes put into a lane's steps, and the first z face that each may cross there.
struct PairSteps {
  float amounts[kPairAmounts];  // [step][plane], in subnormal units
  float middles[2];
  unsigned faces[2];   // as rounded_bits
  float distances[2];  // of those, from the middles
  unsigned rows[2];    // the addresses of those below them
};

// Adds a pair's amounts to the table where the steps are plain: one amount in each turn, a piece in each beat.
template <bool Falls>
struct PlainSpread {
  const LaneSteps& steps;
  const PairSteps& pair;
  float shares[kPairAmounts];
  int parts[kPairAmounts], rest;

  GR_INLINE void share(int i) {
    if (i < kPairAmounts) shares[i] = clipped_fma(pair.distances[i % 2], steps.per_slice[i / 2], steps.before[i / 2]);
  }
  GR_INLINE void part(int i) {
    if (i < kPairAmounts) parts[i] = product_bits(shares[i], pair.amounts[i]);
  }
  GR_INLINE void begin() { share(0), share(1), part(0); }

  template <int Turn>
  GR_INLINE void operator()(Constant<Turn>, int beat) {
    if constexpr (Turn < kPairAmounts) {
      if (beat == 0) StepTable::add<Falls, Turn / 2>(pair.rows[Turn % 2], parts[Turn]);
      if (beat == 1) rest = difference_bits(pair.amounts[Turn], parts[Turn]);
      if (beat == 3) part(Turn + 1);
      if (beat == 4) share(Turn + 2);
      if (beat == 5) StepTable::add<!Falls, Turn / 2>(pair.rows[Turn % 2], rest);
    }
  }
};

struct NoSpread {
  GR_INLINE void begin() {}
  template <int Turn>
  GR_INLINE void operator()(Constant<Turn>, int) {}
};

// Adds any pair's amounts to the table.
template <bool Falls>
GR_INLINE void spread_pair(const LaneSteps& steps, PairSteps pair, const StepTable& table) {
  float left = steps.extent;
  int parts[kPairAmounts], passed[kPairAmounts] = {};
  const auto add = [&](auto above) {
    for_constants<kPairAmounts>(
        [&](auto i) { StepTable::add<decltype(above)::value, i.value / 2>(pair.rows[i.value % 2], parts[i.value]); });
  };
  unrolled<kPairAmounts>([&](int i) { pair.amounts[i] = ordered_product(pair.amounts[i], 0x1p127f); });
  unrolled<kPairAmounts>([&](int i) { pair.amounts[i] = ordered_product(pair.amounts[i], 0x1p22f); });
#pragma unroll 1
  for (;;) {
    float lower[kPairAmounts];
    unrolled<kPairAmounts>(
        [&](int i) { lower[i] = clipped_fma(pair.distances[i % 2], steps.per_slice[i / 2], steps.before[i / 2]); });
    unrolled<kPairAmounts>([&](int i) { lower[i] = ordered_product(lower[i], pair.amounts[i]); });
    unrolled<kPairAmounts>([&](int i) { parts[i] = __float2int_rn(lower[i]) - passed[i]; });
    add(Constant<Falls>());
    unrolled<kPairAmounts>([&](int i) { passed[i] += parts[i]; });
    if (!((left -= 1.f) > 0.f)) break;
    unrolled<2>([&](int p) {
      const float face = clamped(rounded_value(pair.faces[p]) + (Falls ? -1.f : 1.f), 0.f, table.last_face);
      pair.faces[p] = rounded_bits(face, 1.f), pair.rows[p] = table.address(pair.faces[p]);
      pair.distances[p] = Falls ? pair.middles[p] - face : face - pair.middles[p];
    });
  }
  unrolled<kPairAmounts>([&](int i) { parts[i] = __float2int_rn(pair.amounts[i]) - passed[i]; });
  add(Constant<!Falls>());
}

// Weighs a pair, with a turn for each slot and a beat for each amount. Between those it feeds the next pairs, and lets
// `spread` add the one before.
template <bool Falls, class Spread>
GR_INLINE PairSteps weigh_pair(const LaneSteps& steps, const Hand* hand, PairFeed& feed, const StepTable& table,
                               Spread spread) {
  const float2* const slots = shared_at<float2>(steps.staged) + Falls * kWarp;
  const float2 next = feed.in_units(!Falls);
  PairSteps own;
  float2 values[kOwnSlots];
  int later[2];
  const float* places[2];
  float faces[2];
  __syncwarp();
  values[0] = slots[0], values[1] = slots[1];
  read_only(own.middles, later, hand->pairs + Falls);
  spread.begin();
  for_constants<kOwnSlots>([&](auto turn) {
    constexpr int k = turn.value;
    unrolled<kPairAmounts>([&](int i) {
      const int p = i % 2, half = i / 4;
      const float weight = steps.weights[k][i / 2], value = p ? values[k].y : values[k].x;
      own.amounts[i] = k ? ordered_fma(weight, value, own.amounts[i]) : ordered_product(weight, value);
      spread(turn, i);
      if (i == 3 && k + 2 < kOwnSlots) values[k + 2] = slots[k + 2], hold_order();
      if (k == 1 && i == 7) feed.stage(!Falls, next);
      if (k == 5 && i >= 6) faces[p] = clipped_fma(own.middles[p], table.per_face, steps.ahead[Falls]);
      if (k == 6 && i >= 6) own.faces[p] = rounded_bits(faces[p], table.last_face);
      if (k == 7 && i >= 6) faces[p] = rounded_value(own.faces[p]);
      if (k == 8 && i % 4 == 0) places[half] = feed.place(later[half]);
      if (k == 8 && i % 4 == 2)
        own.distances[half] = Falls ? own.middles[half] - faces[half] : faces[half] - own.middles[half];
      if (k == 9 && i % 4 == 0) own.rows[half] = table.address(own.faces[half]);
      if (k == 9 && i % 4 == 2) feed.values[!Falls][half] = read_only<0>(places[half]);
    });
  });
  return own;
}

// A warp adds some hands of one steepness to the table.
GR_INLINE void add_hands(const LaneSteps& steps, const Hand* hand, const Hand* end, PairFeed& feed,
                         const StepTable& table) {
  if (steps.plain) {
    PairSteps falling{};
    falling.rows[0] = falling.rows[1] = table.address(kRoundingBits);
#pragma unroll 1
    do {
      const PairSteps rising = weigh_pair<false>(steps, hand, feed, table, PlainSpread<true>{steps, falling});
      falling = weigh_pair<true>(steps, hand, feed, table, PlainSpread<false>{steps, rising});
    } while (++hand != end);
    PlainSpread<true> spread{steps, falling};
    spread.begin();
    for_constants<kPairAmounts>([&](auto turn) { unrolled<kPairAmounts>([&](int beat) { spread(turn, beat); }); });
  } else {
#pragma unroll 1
    do {
      spread_pair<false>(steps, weigh_pair<false>(steps, hand, feed, table, NoSpread()), table);
      spread_pair<true>(steps, weigh_pair<true>(steps, hand, feed, table, NoSpread()), table);
    } while (++hand != end);
  }
}
