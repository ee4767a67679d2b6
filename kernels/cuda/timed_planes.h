// A thread's planes in ring_flight.cu: their way through the slices, and to the sinogram.
#pragma once
#include "timed.h"

constexpr int kTimedPlanes = 4;  // of a thread, all of one steepness. The first two rise, and the others fall.

// Something for each of a thread's planes, in each step of a group.
template <class T>
using ByStep = T[kTimedPlanes][kGroupSteps];

template <class Body>
GR_INLINE void by_step(Body body) {
  unrolled<kTimedPlanes * kGroupSteps>([&](int i) { body(i % kTimedPlanes, i / kTimedPlanes); });
}

struct TimedPlanes {
  float middles[kTimedPlanes];
  float rate = 0.f, mm_a_slice;
  unsigned weights;  // the address of those of its first step
  unsigned outside;  // A table's row r is slice r - 1. This one and the next are beyond the image, as row 0 is.

  // A plane that is missing, with a negative number, is put in a slice of the lane's own.
  GR_INLINE TimedPlanes(const int* numbers, const float* plane_table, const TimedLine& line, const float* weights_)
      : weights(shared_address(weights_)), outside(line.bin.grid.nz + 1) {
    unrolled<kTimedPlanes>([&](int p) {
      const float* const plane = plane_table + max(numbers[p], 0) * kPlaneColumns;
      const float middle = plane[kMiddle], rise = plane[kRise];
      middles[p] = numbers[p] < 0 ? float(own_lane()) + 0.5f : rise != 0.f ? middle : floorf(middle + kOnFace) + 0.5f;
      if (numbers[p] >= 0) rate = fmaxf(rate, fabsf(rise) * line.per_length);
    });
    mm_a_slice = 1.f / fmaxf(rate, 1e-20f);
  }

  // Calls body(group, the address of its part of a table, weights_of) for each of a window's groups.
  // weights_of(into, quad) fetches this thread's weights for four slots, [step][slot].
  template <class Body>
  GR_INLINE void for_each_group(const TimedWindow& window, unsigned table, unsigned table_stride, Body body) const {
    unsigned group = shared_address(window.groups), weight = weights;
    const unsigned end = group + window.used_groups * unsigned(sizeof(TimedGroup));
#pragma unroll 1
    do {
      const TimedGroup& listed = *shared_at<TimedGroup>(group);
      TimedGroup own;  // A plain copy would read the padding, which nothing writes.
      load_four(own.per_length, listed.per_length), load_four(own.before, listed.before);
      load_four(own.after, listed.after);
      own.enter = listed.enter, own.minus_leave = listed.minus_leave;
      const float* const first = shared_at<float>(weight);
      const unsigned own_table = table;
      group = kept(group + unsigned(sizeof(TimedGroup))), weight = kept(weight + 4 * kGroupSteps * kStepWeights);
      table = kept(table + table_stride);
      body(own, own_table, [&](float (&into)[kGroupSteps][4], int quad) {
        unrolled<kGroupSteps>([&](int j) { load_four(into[j], first + j * kStepWeights + 4 * quad); });
      });
    } while (group < end);
  }

  // Climbs the z faces that the planes may cross in a group of steps, which is most often one each. For each it calls
  // visit(whether it is the first, as a constant; the addresses of the rows below the faces; each step's share there).
  template <class Visit>
  GR_INLINE void climb(const TimedGroup& group, unsigned table, unsigned row_bytes, Visit visit) const {
    float faces[kTimedPlanes], extent = -group.minus_leave - group.enter;
    unrolled<kTimedPlanes>([&](int p) { faces[p] = fmaf(p < 2 ? group.enter : group.minus_leave, rate, middles[p]); });
    unrolled<kTimedPlanes>([&](int p) { faces[p] = ceilf(faces[p]); });
    const auto cross = [&](auto is_first) {
      unsigned rows[kTimedPlanes];
      float crossings[kTimedPlanes];
      ByStep<float> below;
      unrolled<kTimedPlanes>([&](int p) { rows[p] = int(faces[p]), crossings[p] = faces[p] - middles[p]; });
      unrolled<kTimedPlanes>([&](int p) { rows[p] = smaller(rows[p], outside), crossings[p] *= mm_a_slice; });
      by_step([&](int p, int j) {
        below[p][j] = saturated_fma(crossings[p], group.per_length[j], p < 2 ? group.before[j] : group.after[j]);
        if (j == 1) rows[p] = kept(rows[p] * row_bytes + table);
      });
      visit(is_first, rows, below);
    };
    cross(Constant<true>());
#pragma unroll 1
    for (; extent > mm_a_slice; extent -= mm_a_slice) {
      unrolled<kTimedPlanes>([&](int p) { faces[p] += 1.f; });
      cross(Constant<false>());
    }
  }
};

// A thread needs one timing bin at a time of its own planes, but the sinogram has a plane's bins side by side. So a
// warp moves kStagedBins of them at once, through shared memory.
constexpr int kStagedBins = 4;
constexpr int kStageRow = kTimedPlanes * kTimedThreads + kWarp / kStagedBins;  // which spreads the bins over the banks

struct TimedStage {
  static constexpr int kOwn = kStagedBins * kTimedPlanes;  // values that a thread moves, and that it uses
  const TimedLine& line;
  const TimedRing& ring;
  int bins;
  const int* dealt;  // the block's planes, [thread][plane]
  float* values;     // [bin][plane][thread]

  // This thread's value of a bin, for plane 0. Those of its other planes follow kTimedThreads apart.
  GR_INLINE float* own(int bin) const {
    return shared_at<float>(shared_address(values + threadIdx.x) + 4 * kStageRow * bin);
  }

  // A lane moves one bin of the planes of every eighth thread of its warp.
  GR_INLINE static int first_served() { return own_warp() * kWarp + own_lane() / kStagedBins; }
  GR_INLINE float& moved(int i) const {
    float* const first = values + (own_lane() % kStagedBins * kStageRow + first_served());
    return first[i % kTimedPlanes * kTimedThreads + i / kTimedPlanes * (kWarp / kStagedBins)];
  }

  // Finds the planes that this lane moves, and where the block's bin `bin` of each is, or of plane 0 if it is missing.
  template <class Value>
  GR_INLINE void locate(int (&planes)[kStagedBins][kTimedPlanes], Value* (&places)[kOwn], Value* sinogram,
                        int bin) const {
    const int* const first = dealt + first_served() * kTimedPlanes;
    unrolled<kStagedBins>(
        [&](int turn) { load_four(planes[turn], first + turn * (kWarp / kStagedBins * kTimedPlanes)); });
    Value* const start = sinogram + (Index(line.number) * ring.planes * bins + (bin * ring.phases + line.phase));
    unsigned numbers[kOwn];
    size_t offsets[kOwn];
    unrolled<kOwn>([&](int i) { numbers[i] = max(planes[i / kTimedPlanes][i % kTimedPlanes], 0); });
    settle(numbers);
    unrolled<kOwn>([&](int i) { offsets[i] = size_t(numbers[i]) * line.ray_bytes; });
    settle(offsets);
    unrolled<kOwn>([&](int i) { places[i] = (Value*)((const char*)start + offsets[i]); });
  }

  // Overwrites `count` bins of the sinogram if the block has the whole line, and otherwise adds to them.
  GR_INLINE void write(float* sinogram, int first, int count) const {
    int planes[kStagedBins][kTimedPlanes];
    float* places[kOwn];
    float found[kOwn] = {};
    __syncwarp();
    if (own_lane() % kStagedBins < count) {
      unrolled<kOwn>([&](int i) { found[i] = moved(i); });
      locate(planes, places, sinogram, first + own_lane() % kStagedBins);
      settle(places);
      const auto there = [&](int i) { return planes[i / kTimedPlanes][i % kTimedPlanes] >= 0; };
      if (line.whole) {
        unrolled<kOwn>([&](int i) {
          if (there(i)) *places[i] = found[i];
        });
      } else {
        unrolled<kOwn>([&](int i) {
          if (there(i)) atomicAdd(places[i], found[i]);
        });
      }
    }
    __syncwarp();
  }
};
