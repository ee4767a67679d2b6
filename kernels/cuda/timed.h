// The parts of ring_flight.cu: a block's line, its windows of steps, and their weights.
#pragma once
#include "response.h"
#include "steps.h"

constexpr int kTimedThreads = 128;
constexpr int kTimedSlots = 12;
constexpr int kTimedSlopes = 20;  // of a block: six threads weigh each
constexpr int kTimedSteps = 16;   // of a window
constexpr int kGroupSteps = 4;    // which share a search for a z face. A warp tabulates one group's columns.
constexpr int kListedWindows = kTimedThreads / kTimedSteps;
constexpr int kStepWeights = kTimedSlopes * kTimedSlots;

struct TimedRing {
  int bins;
  int planes;
  int rays;
  int shares;  // blocks among which a line's planes are dealt
  int phases;  // and its timing bins
  int parts;   // and, at most, its steps
  float most_rise_mm;
};

struct alignas(16) TimedGroup {
  int columns[kGroupSteps];  // -1 outside the grid
  // The share of a step before t is t * per_length + before, and the share after -t is t * per_length + after.
  float per_length[kGroupSteps], before[kGroupSteps], after[kGroupSteps];
  float enter, minus_leave;
};

// Some steps of one ray.
struct TimedWindow {
  TimedGroup groups[kTimedSteps / kGroupSteps];
  float edges[kTimedSteps + 1];
  int first_bin, used_groups;
};

// A block's line, its part of that, and its timing bins.
struct TimedLine {
  Bin bin;
  int number, share, phase;
  int own_bins;
  unsigned ray_bytes;  // in the sinogram
  float first_centre, spacing;
  float per_length;  // of the whole line
  float most_stretch;
  int from, to;  // steps
  int window;    // steps
  bool whole;    // whether this block has all its steps

  GR_INLINE float stretch(float rise_mm) const { return sqrtf(fmaf(rise_mm * per_length, rise_mm * per_length, 1.f)); }

  // The first bin that may respond from step `first` on.
  GR_INLINE int first_bin(int first, float reach) const {
    const float t = bin.t0 + __fdividef(float(first - 2), bin.faces_per_mm());
    const float place = __fdividef(fminf(t, t * most_stretch) - reach - first_centre, spacing);
    return int(fminf(fmaxf(floorf(place) + 1.f, 0.f), float(max(own_bins - kTimedSlots, 0))));
  }

  // Lists window `turn / rays` of ray `turn % rays`, a step to a thread.
  GR_INLINE void list(TimedWindow& into, int turn, float reach) const {
    const int k = threadIdx.x % kTimedSteps, passed = quotient(turn, bin.rays), first = from + passed * window;
    const Steps own(bin, bin.origin(turn - passed * bin.rays), bin.t0);
    const auto edge = [&](const Step& step) { return fminf(fmaxf(step.enter, 0.f) + bin.t0, bin.t1); };
    const Step step = own(bin, first + min(k, window));
    const float enter = edge(step), leave = edge(own(bin, first + min(k + 1, window)));
    const float per_length = __fdividef(1.f, fmaxf(leave - enter, 1e-9f));
    TimedGroup& group = into.groups[k / kGroupSteps];
    const int j = k % kGroupSteps;
    group.columns[j] = leave > enter ? step.column : -1, into.edges[k] = enter;
    group.per_length[j] = per_length, group.before[j] = -enter * per_length, group.after[j] = leave * per_length;
    if (j == 0) group.enter = enter;
    if (j == kGroupSteps - 1) group.minus_leave = -leave;
    if (k + 1 < kTimedSteps) return;
    into.edges[kTimedSteps] = leave, into.first_bin = first_bin(first, reach);
    into.used_groups = (min(window, to - first) + kGroupSteps - 1) / kGroupSteps;
  }

  // Calls body(the number of listed windows) until the part's windows of all rays have been listed.
  template <class Body>
  GR_INLINE void for_each_list(TimedWindow* listed, float reach, Body body) const {
    const int turns = quotient(to - from + window - 1, window) * bin.rays;
#pragma unroll 1
    for (int turn = 0; turn < turns; turn += kListedWindows) {
      const int own = threadIdx.x / kTimedSteps;
      __syncthreads();
      list(listed[own], turn + own, reach);
      body(min(turns - turn, kListedWindows));
    }
  }
};

GR_INLINE TimedLine own_line(const int* views, const Grid& grid, const TimedRing& ring, const float* view_table,
                             const float* bin_table, const Flight& flight) {
  constexpr int kFewestWindows = 4;  // of a part, to repay its reading or writing of the sinogram
  Index rest = blockIdx.x;
  const int share = take_index(rest, ring.shares), phase = take_index(rest, ring.phases);
  const int part = take_index(rest, ring.parts);
  TimedLine line{sinogram_bin(grid, views, view_table, bin_table, int(rest), ring.bins, ring.rays), int(rest), share,
                 phase};
  const Bin& bin = line.bin;
  line.own_bins = quotient(flight.bins - phase + ring.phases - 1, ring.phases);
  line.ray_bytes = 4 * flight.bins;
  line.first_centre = bin_centre(flight, phase), line.spacing = flight.bin_size * float(ring.phases);
  line.per_length = 0.5f / fmaxf(bin.half_length(), 1e-6f), line.most_stretch = line.stretch(ring.most_rise_mm);
  // n steps of any of the rays span under n + 3 faces. All the bins that respond there must fit the slots.
  const float room = kTimedSlots * line.spacing - 2.f * flight.reach - (line.most_stretch - 1.f) * bin.half_length();
  const float fitting = room / line.most_stretch * bin.faces_per_mm() - 3.1f;
  line.window = line.own_bins <= kTimedSlots ? kTimedSteps : int(fminf(fmaxf(fitting, 1.f), float(kTimedSteps)));
  if (line.window > kGroupSteps) line.window -= line.window % kGroupSteps;
  const int steps = bin.empty() ? 0 : int((bin.t1 - bin.t0) * bin.faces_per_mm()) + 3;
  const int windows = quotient(steps + line.window - 1, line.window);
  const int parts = clamped(windows / kFewestWindows, 1, ring.parts);
  line.from = quotient(windows * part, parts) * line.window;
  line.to = min(quotient(windows * (part + 1), parts) * line.window, steps);
  line.whole = parts == 1 && part == 0;
  if (part >= parts) line.to = line.from;
  return line;
}

// A thread's share in tabulating weights, [step][steepness][slot]: half a window's steps, for four slots of one
// steepness. A weight is the integral of a slot's response over a step, in units of the whole integral.
//
// A row of the table serves four neighbouring slots. Where the response is cut off, its integral runs on past 0 or 1,
// and is clipped here.
struct TimedWeigher {
  static constexpr int kQuads = kTimedSlots / 4, kOwnSteps = kTimedSteps / 2, kEdges = kOwnSteps + 1, kAtOnce = 3;
  struct Row {
    float cubics[4][4];  // [power][slot]
  };
  int first_step;  // past the window's, in the threads that are left over
  unsigned weights;
  float last_row;
  float per_mm, per_bin, start;  // a share of the table: for each mm along the line, for each bin slid, and at first

  GR_INLINE TimedWeigher(const TimedLine& line, const float* table, const float* rises_mm, const Flight& flight) {
    const int half = threadIdx.x / (kTimedThreads / 2), quad = threadIdx.x % (kTimedThreads / 2);
    const int slope = min(quad / kQuads, kTimedSlopes - 1);
    first_step = quad < kTimedSlopes * kQuads ? half * kOwnSteps : kTimedSteps;
    weights = shared_address(table + half * kOwnSteps * kStepWeights + 4 * quad);
    last_row = fmaf(2.f * flight.reach + 3.f * line.spacing, flight.per_mm, 2.f);
    const float scale = flight.per_mm / last_row,
                centre = fmaf(float(quad % kQuads * 4), line.spacing, line.first_centre);
    per_mm = line.stretch(rises_mm[line.share * kTimedSlopes + slope]) * scale, per_bin = -line.spacing * scale;
    start = (flight.reach - centre + 1.f / flight.per_mm) * scale;
  }

  // The rows of the table in which some edges of steps lie, and their places within those.
  struct Found {
    const Row* rows[kAtOnce];
    float places[kAtOnce];
  };

  GR_INLINE Found find(const float* edges, float shift, const float* table) const {
    Found found;
    float places[kAtOnce], floors[kAtOnce];
    size_t offsets[kAtOnce];
    unrolled<kAtOnce>([&](int k) { places[k] = edges[k]; });
    settle(places);
    unrolled<kAtOnce>([&](int k) { places[k] = saturated_fma(places[k], per_mm, shift); });
    unrolled<kAtOnce>([&](int k) { places[k] = __fmul_rn(places[k], last_row); });
    unsigned numbers[kAtOnce];
    unrolled<kAtOnce>([&](int k) { numbers[k] = unsigned(places[k]), floors[k] = floorf(places[k]); });
    settle(floors);
    unrolled<kAtOnce>([&](int k) { offsets[k] = numbers[k] * sizeof(Row), found.places[k] = places[k] - floors[k]; });
    settle(offsets);
    const char* const start = reinterpret_cast<const char*>(table);
    unrolled<kAtOnce>([&](int k) { found.rows[k] = reinterpret_cast<const Row*>(start + offsets[k]); });
    return found;
  }

  GR_INLINE void weigh(const TimedWindow& window, const float* table) const {
    if (first_step >= window.used_groups * kGroupSteps) return;
    const float shift = fmaf(float(window.first_bin), per_bin, start);
    const unsigned edges = shared_address(window.edges + first_step);
    Found next = find(shared_at<float>(edges), shift, table);
    float before[4] = {};
#pragma unroll 1
    for (unsigned first = 0; first < kEdges; first += kAtOnce) {
      const Found own = next;
      float powers[4][kAtOnce][4], gains[kAtOnce][4];
      const unsigned following = edges + 4 * smaller(first + kAtOnce, unsigned(kEdges - kAtOnce));
      float4* const out = shared_at<float4>(weights + 4 * kStepWeights * first);
      unrolled<4 * kAtOnce>([&](int i) {
        const int power = 3 - i / kAtOnce, k = i % kAtOnce;
        load_four(powers[power][k], own.rows[k]->cubics[power]);
      });
      next = find(shared_at<float>(following), shift, table);
      auto& values = powers[3];
      unrolled<3 * 4 * kAtOnce>([&](int i) {
        const int power = 2 - i / (4 * kAtOnce), k = i / 4 % kAtOnce;
        const float term = powers[power][k][i % 4];
        float& value = values[k][i % 4];
        value = power ? fmaf(value, own.places[k], term) : saturated_fma(value, own.places[k], term);
      });
      unrolled<4 * kAtOnce>([&](int i) {
        const int k = i / 4, slot = i % 4;
        gains[k][slot] = saturated_fma(before[slot], -1.f, values[k][slot]), before[slot] = values[k][slot];
      });
      // A step's weight is known at its second edge.
      unrolled<kAtOnce>([&](int turn) {
        const int k = (turn + 1) % kAtOnce;
        const float4 four = make_float4(gains[k][0], gains[k][1], gains[k][2], gains[k][3]);
        if (k > 0 || first > 0) out[(k - 1) * (kStepWeights / 4)] = four;
      });
    }
  }
};
