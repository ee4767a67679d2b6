// What both directions of ring_flight.cu share: a block's line, its tables for a window, and a thread's planes.
#pragma once
#include "response.h"
#include "steps.h"

constexpr int kTimedPlanes = 2;  // of a thread; i % 2 and i / 2 below go by this
constexpr int kTimedSlots = 12;
constexpr int kTimedSlopes = 16;  // of a block
constexpr int kTimedThreads = kTimedSlopes * kTimedSlots;
constexpr int kTimedSteps = 18;
constexpr int kTimedAbreast = 3;  // steps that a thread takes at once, as each alone is a long chain of dependent work

struct TimedRing {
  int bins;
  int planes;
  int rays;
  int shares;  // blocks among which a line's planes are dealt
  int phases;  // and its timing bins
  int parts;   // and its steps
  int inside;  // whether all planes stay within the image
  float most_rise;
  float most_rise_mm;
};

// A thread's planes, of which a negative one is none, and the number of their steepness within the block.
struct TimedHand {
  int first;
  int second;
  int slope;
};

struct alignas(16) TimedStep {
  int column;  // -1 outside the grid
  float enter, leave, per_length;
};

// A block's line, its part of that, and its timing bins.
struct TimedLine {
  Bin bin;
  int number, share, phase;
  int own_bins;
  float first_centre, spacing;
  float per_length;  // of the whole line
  float most_stretch;
  float longest;  // step
  int from, to;   // steps
  int window;     // steps
  int cuts;       // of a step, so that none crosses two z faces

  GR_INLINE float stretch(float rise_mm) const { return sqrtf(fmaf(rise_mm * per_length, rise_mm * per_length, 1.f)); }

  // The first bin that may respond from step `first` on.
  GR_INLINE int first_bin(int first, float reach) const {
    const float t = bin.t0 + __fdividef(float(first - 2), bin.faces_per_mm());
    const float place = __fdividef(fminf(t, t * most_stretch) - reach - first_centre, spacing);
    return int(fminf(fmaxf(floorf(place) + 1.f, 0.f), float(max(own_bins - kTimedSlots, 0))));
  }
};

GR_INLINE TimedLine own_line(const int* views, const Grid& grid, const TimedRing& ring, const float* view_table,
                             const float* bin_table, const Flight& flight) {
  Index rest = blockIdx.x;
  const int share = take_index(rest, ring.shares), phase = take_index(rest, ring.phases);
  const int part = take_index(rest, ring.parts);
  TimedLine line{sinogram_bin(grid, views, view_table, bin_table, int(rest), ring.bins, ring.rays), int(rest), share,
                 phase};
  const Bin& bin = line.bin;
  line.own_bins = (flight.bins - phase + ring.phases - 1) / ring.phases;
  line.first_centre = bin_centre(flight, phase), line.spacing = flight.bin_size * float(ring.phases);
  line.per_length = 0.5f / fmaxf(bin.half_length(), 1e-6f), line.most_stretch = line.stretch(ring.most_rise_mm);
  line.longest = fminf(fminf(fabsf(bin.inverse_x), fabsf(bin.inverse_y)), 2.f * bin.half_length());
  line.cuts = int(ring.most_rise * line.per_length * line.longest) + 1;
  // n steps of any of the rays span under n + 3 faces. All the bins that respond there must fit the slots.
  const float room = kTimedSlots * line.spacing - 2.f * flight.reach - (line.most_stretch - 1.f) * bin.half_length();
  const float fitting = room / line.most_stretch * bin.faces_per_mm() - 3.1f;
  line.window = line.own_bins <= kTimedSlots ? kTimedSteps : int(fminf(fmaxf(fitting, 1.f), float(kTimedSteps)));
  const int steps = bin.empty() ? 0 : int((bin.t1 - bin.t0) * bin.faces_per_mm()) + 3;
  const int windows = (steps + line.window - 1) / line.window;
  line.from = windows * part / ring.parts * line.window,
  line.to = min(windows * (part + 1) / ring.parts * line.window, steps);
  return line;
}

// A block's tables for one window of one ray. Entry is what it keeps of a column at each z face.
template <class Entry>
struct TimedTables {
  const TimedLine& line;
  TimedStep* listed;  // [parity][step]
  float* weights;     // [step][steepness][slot]
  Entry* columns;     // [step][face]
  int entries;

  GR_INLINE TimedTables(SharedRoom& room, const TimedLine& line_, int nz)
      : line(line_),
        listed(room.take<TimedStep>(2 * kTimedSteps)),
        weights(room.take<float>(kTimedSteps * kTimedThreads)),
        columns(room.take<Entry>(0)),
        entries(nz + 3) {}

  // The block's last threads, which have the fewest planes, list the steps.
  GR_INLINE void list(TimedStep* into, int first, int ray) const {
    const int k = int(threadIdx.x) - (kTimedThreads - kTimedSteps);
    if (k < 0) return;
    const Bin& bin = line.bin;
    const Steps own(bin, bin.origin(ray), bin.t0);
    const Step step = own(bin, first + k);
    const float enter = fminf(fmaxf(step.enter, 0.f) + bin.t0, bin.t1);
    const float next = fminf(fmaxf(own(bin, first + k + 1).enter + bin.t0, enter), bin.t1);
    const float leave = k < line.window ? next : enter;
    into[k] = {leave > enter ? step.column : -1, enter, leave, __fdividef(1.f, fmaxf(leave - enter, 1e-9f))};
  }

  // The integral of each slot's response over each step.
  GR_INLINE void weigh(const TimedStep* steps, int base, float stretch, const Flight& flight,
                       const float* response) const {
    const float centre = fmaf(float(base + int(threadIdx.x % kTimedSlots)), line.spacing, line.first_centre);
    const float scale = stretch * flight.per_mm, shift = (flight.reach - centre) * flight.per_mm;
    const float end = 2.f * flight.reach * flight.per_mm;
    const auto place_of = [&](float t) { return fminf(fmaxf(fmaf(t, scale, shift), 0.f), end); };
    float before = response_at(response, place_of(steps->enter));
    constexpr int kAtOnce = 6;
    unsigned step = shared_address(steps), weight = shared_address(weights + threadIdx.x);
#pragma unroll 1
    for (int left = line.window; left > 0;
         left -= kAtOnce, step += 16 * kAtOnce, weight += 4 * kAtOnce * kTimedThreads) {
      float places[kAtOnce];
      float4 found[kAtOnce];
#pragma unroll
      for (int k = 0; k < kAtOnce; ++k) places[k] = shared_at<TimedStep>(step)[k].leave;
      keep_loads_together();
#pragma unroll
      for (int k = 0; k < kAtOnce; ++k) places[k] = place_of(places[k]), found[k] = response_entry(response, places[k]);
      keep_loads_together();
#pragma unroll
      for (int k = 0; k < kAtOnce; ++k) {
        const float after = response_from(found[k], places[k]);
        shared_at<float>(weight)[k * kTimedThreads] = fmaxf(after - before, 0.f), before = after;
      }
    }
  }

  // Calls body(first bin, steps, list_next) for each window and each ray. `body` holds a barrier, and then has the next
  // steps listed.
  template <class Body>
  GR_INLINE void for_each_window(float reach, Body body) const {
    list(listed, line.from, 0);
#pragma unroll 1
    for (int first = line.from, ray = 0, parity = 0; first < line.to;) {
      const int first_bin = line.first_bin(first, reach);
      const TimedStep* const steps = listed + parity * kTimedSteps;
      if (++ray == line.bin.rays) ray = 0, first += line.window;
      parity ^= 1;
      __syncthreads();
      body(first_bin, steps, [&] { list(listed + parity * kTimedSteps, first, ray); });
    }
  }

  // Calls body(steps, the address of the first one's entries, weights_of) for a window's steps, kTimedAbreast at a
  // time. weights_of(j, slots) fetches this thread's weights for the j-th of them.
  template <class Body>
  GR_INLINE void for_each_few(const TimedStep* steps, int slope, Body body) const {
    unsigned weight = shared_address(weights + slope * kTimedSlots), row = shared_address(columns);
    const unsigned end = kept(shared_address(steps + line.window)), rows_bytes = kept(kTimedAbreast * row_bytes());
#pragma unroll 1
    for (unsigned step = shared_address(steps); step < end; step += 16 * kTimedAbreast, row += rows_bytes) {
      TimedStep few[kTimedAbreast];
#pragma unroll
      for (int j = 0; j < kTimedAbreast; ++j) few[j] = shared_at<TimedStep>(step)[j];
      body(few, row, [&](int j, float (&slots)[kTimedSlots]) {
#pragma unroll
        for (int k = 0; k < kTimedSlots; k += 4) {
          const float4 four = shared_at<float4>(weight)[(j * kTimedThreads + k) / 4];
          slots[k] = four.x, slots[k + 1] = four.y, slots[k + 2] = four.z, slots[k + 3] = four.w;
        }
      });
      weight += 4 * kTimedAbreast * kTimedThreads;
    }
  }

  GR_INLINE unsigned row_bytes() const { return unsigned(sizeof(Entry) * entries); }
};

constexpr int kTimedTurns = kTimedSteps * kWarp / kTimedThreads;  // the steps whose columns a warp tabulates

// A thread's planes. Their z is counted from a face near their middle.
struct TimedPlanes {
  static constexpr float kRounder = 12582912.f;  // Adding it leaves the nearest whole number in a float's low bits.
  float middles[kTimedPlanes], half_rates[kTimedPlanes];
  unsigned offsets[kTimedPlanes];
  float mm_a_slice;

  // An idle thread gets a level plane, in a slice of its own.
  GR_INLINE TimedPlanes(const TimedHand& hand, const float* plane_table, const TimedLine& line) {
#pragma unroll
    for (int p = 0; p < kTimedPlanes; ++p) {
      const int number = p ? hand.second : hand.first;
      const float* const plane = plane_table + max(number, 0) * kPlaneColumns;
      const float middle = number < 0 ? float(min(own_lane(), line.bin.grid.nz - 1)) : plane[kMiddle];
      half_rates[p] = number < 0 ? 0.f : 0.5f * plane[kRise] * line.per_length;
      const float z = half_rates[p] != 0.f ? middle : floorf(middle + kOnFace) + 0.25f;
      middles[p] = z - floorf(z), offsets[p] = unsigned(__float2int_rd(z)) - __float_as_uint(kRounder);
    }
    mm_a_slice = 0.5f / fmaxf(fabsf(half_rates[0]), 1e-12f);
  }

  // Cuts each of a few steps into equal stretches, and calls visit(entries, above, share) for each turn of those. Both
  // arrays are [step * kTimedPlanes + plane]: the address of the face nearest to the stretch's middle, which is nz + 1
  // outside the image, and the share of the stretch above that face. `share` is the stretch's of its step. If Simple,
  // there is one stretch, and no plane leaves the image.
  template <bool Simple, unsigned EntryBytes, class Visit>
  GR_INLINE void cut(const TimedStep (&steps)[kTimedAbreast], unsigned row, unsigned row_bytes, int cuts, int nz,
                     Visit visit) const {
    constexpr int n = kTimedAbreast * kTimedPlanes;
    const float share = Simple ? 1.f : 1.f / float(cuts), scale = Simple ? mm_a_slice : mm_a_slice * float(cuts);
#pragma unroll 1
    for (int cut = 0; cut < (Simple ? 1 : cuts); ++cut) {
      float ends[kTimedAbreast], z[n], rounded[n], above[n];
      unsigned entries[n];
      unrolled<kTimedAbreast>([&](int j) {
        const float enter = steps[j].enter, leave = steps[j].leave;
        ends[j] = Simple ? enter + leave : 2.f * enter + (leave - enter) * share * float(2 * cut + 1);
      });
      unrolled<n>([&](int i) { z[i] = fmaf(ends[i / 2], half_rates[i % 2], middles[i % 2]); });
      unrolled<n>([&](int i) { rounded[i] = __fadd_rn(z[i], kRounder); });
      unrolled<n>([&](int i) { entries[i] = __float_as_uint(rounded[i]) + offsets[i % 2]; });
      unrolled<n>([&](int i) { rounded[i] = __fadd_rn(rounded[i], -kRounder); });
      unrolled<n>([&](int i) {
        entries[i] = kept((Simple ? entries[i] : smaller(entries[i], unsigned(nz + 1))) * EntryBytes +
                          (row + i / 2 * row_bytes));
      });
      unrolled<n>([&](int i) { z[i] -= rounded[i]; });
      unrolled<n>([&](int i) { above[i] = fmaf(z[i], steps[i / 2].per_length * scale, 0.5f); });
      unrolled<n>([&](int i) { above[i] = __saturatef(above[i]); });
      visit(entries, above, share);
    }
  }
};

// Calls body(whether the line is simple, as a constant) in the warps that have planes.
template <class Body>
GR_INLINE void in_busy_warps(const TimedHand& hand, const TimedRing& ring, const TimedLine& line, Body body) {
  if (!__any_sync(kAllLanes, hand.first >= 0)) return;
  if (line.cuts == 1 && ring.inside)
    body(Constant<true>());
  else
    body(Constant<false>());
}
