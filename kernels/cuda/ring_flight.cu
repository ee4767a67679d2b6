// Ring PET with time of flight: sinogram[v][bin][plane][k] = sum over voxels of length * image * the mean response of
// bin k over that step through a column, averaged over the bin's rays.
//
// A block owns some planes of a line, and each thread two of them, of one steepness. Only 12 timing bins respond at
// once, so a thread keeps those in registers, and lets them slide along the line. Where bins are finer than that, they
// are dealt among several blocks. For 18 steps at a time, the block tabulates the columns, and each steepness's
// weights.
#include "bands.h"
#include "sink.h"
#include "timed.h"

// Overwrites the sinogram if lines are whole; adds to it if they are cut into parts.
GR_KERNEL __launch_bounds__(kTimedThreads, 3)
    timed_forward(Index count, float* sinogram, const float* __restrict__ image, const int* views, Grid grid,
                  TimedRing ring, const float* view_table, const float* bin_table, const float* plane_table,
                  const TimedHand* hands, const float* rises_mm, Flight flight, const float* response) {
  SharedRoom room;
  const TimedLine& line = common(room, [&] { return own_line(views, grid, ring, view_table, bin_table, flight); });
  // An entry is the voxel below a face, and the rise to the one above it.
  const TimedTables<float2> tables(room, line, grid.nz);
  const TimedHand hand = hands[line.share * kTimedThreads + threadIdx.x];
  const TimedPlanes planes(hand, plane_table, line);
  const float stretch = line.stretch(rises_mm[line.share * kTimedSlopes + threadIdx.x / kTimedSlots]);

  const float per_ray = __fdividef(1.f, float(ring.rays));

  float sums[kTimedPlanes][kTimedSlots] = {};
  int base = ring.parts == 1 ? 0 : line.first_bin(line.from, flight.reach);
  const auto slide_to = [&](int next) {
#pragma unroll 1
    for (; base < next; ++base) {
#pragma unroll
      for (int p = 0; p < kTimedPlanes; ++p) {
        const int plane = p ? hand.second : hand.first;
        const Index at = (Index(line.number) * ring.planes + plane) * flight.bins + (base * ring.phases + line.phase);
        if (plane >= 0 && ring.parts == 1) sinogram[at] = sums[p][0];
        if (plane >= 0 && ring.parts > 1 && sums[p][0] != 0.f) atomicAdd(sinogram + at, sums[p][0]);
#pragma unroll
        for (int k = 0; k < kTimedSlots; ++k) sums[p][k] = k + 1 < kTimedSlots ? sums[p][k + 1] : 0.f;
      }
    }
  };

  tables.for_each_window(flight.reach, [&](int first_bin, const TimedStep* steps, auto list_next) {
    const float* voxels[kTimedTurns];
    float shares[kTimedTurns];
    unrolled<kTimedTurns>([&](int turn) {
      const int column = steps[own_warp() * kTimedTurns + turn].column;
      voxels[turn] = image + Index(max(column, 0)) * grid.nz;
      shares[turn] = column < 0 ? 0.f : per_ray;
    });
    unsigned entry = shared_address(tables.columns + own_warp() * kTimedTurns * tables.entries + own_lane());
#pragma unroll 1
    for (int face = own_lane(); face < grid.nz + 2; face += kWarp, entry += 8 * kWarp) {
      float2 pairs[kTimedTurns] = {};
      if (unsigned(face - 1) < unsigned(grid.nz))
        unrolled<kTimedTurns>([&](int turn) { pairs[turn].x = voxels[turn][face - 1]; });
      if (face < grid.nz) unrolled<kTimedTurns>([&](int turn) { pairs[turn].y = voxels[turn][face]; });
      unrolled<kTimedTurns>([&](int turn) {
        const float below = __fmul_rn(pairs[turn].x, shares[turn]), above = __fmul_rn(pairs[turn].y, shares[turn]);
        *shared_at<float2>(entry + turn * tables.row_bytes()) = make_float2(below, above - below);
      });
    }
    tables.weigh(steps, first_bin, stretch, flight, response);
    slide_to(first_bin);
    __syncthreads();
    list_next();
    in_busy_warps(hand, ring, line, [&](auto constant) {
      constexpr bool simple = decltype(constant)::value;
      constexpr int n = kTimedAbreast * kTimedPlanes;
      const int cuts = line.cuts;
      tables.for_each_few(steps, hand.slope, [&](const auto& few, unsigned row, auto weights_of) {
        float means[n] = {}, weights[2][kTimedSlots];
        planes.cut<simple, 8>(few, row, tables.row_bytes(), cuts, grid.nz,
                              [&](auto& entries, auto& above, float share) {
                                float2 found[n];
                                unrolled<n>([&](int i) { found[i] = *shared_at<float2>(entries[i]); });
                                keep_loads_together();
                                unrolled<n>([&](int i) {
                                  const float mean = fmaf(above[i], found[i].y, found[i].x);
                                  means[i] = simple ? mean : fmaf(share, mean, means[i]);
                                });
                              });
        weights_of(0, weights[0]);
        unrolled<kTimedAbreast>([&](int j) {
          if (j + 1 < kTimedAbreast) weights_of(j + 1, weights[~j & 1]);
          unrolled<kTimedSlots * kTimedPlanes>([&](int i) {
            sums[i % 2][i / 2] = fmaf(weights[j & 1][i / 2], means[2 * j + i % 2], sums[i % 2][i / 2]);
          });
        });
      });
    });
  });
  slide_to(ring.parts == 1 ? line.own_bins : min(base + kTimedSlots, line.own_bins));
}

// Adds to the image.
GR_KERNEL __launch_bounds__(kTimedThreads, 3)
    timed_back(Index count, float* image, int* peaks, Index* sums, const float* sinogram, const int* views, Grid grid,
               TimedRing ring, const float* view_table, const float* bin_table, const float* plane_table,
               const TimedHand* hands, const float* rises_mm, Flight flight, const float* response) {
  SharedRoom room;
  const TimedLine& line = common(room, [&] { return own_line(views, grid, ring, view_table, bin_table, flight); });
  if (line.from >= line.to) return;
  // Entry f is the slice below face f. The three that are outside the image are never read.
  const TimedTables<int> tables(room, line, grid.nz);
  const TimedHand hand = hands[line.share * kTimedThreads + threadIdx.x];
  const TimedPlanes planes(hand, plane_table, line);
  const float stretch = line.stretch(rises_mm[line.share * kTimedSlopes + threadIdx.x / kTimedSlots]);
  const Sink sink{image, peaks, sums};
  share_in_block(kTimedSteps * tables.entries, [&](int i) { tables.columns[i] = 0; });

  // An idle thread reads a plane's values, and bins beyond the last repeat it: neither may then be used.
  const auto fetch = [&](int first, auto& values) {
    constexpr int count = sizeof(values[0]) / sizeof(float);
    const int last = line.own_bins - 1;
    unrolled<kTimedPlanes>([&](int p) {
      const Index ray = Index(line.number) * ring.planes + max(p ? hand.second : hand.first, 0);
      const float* const own = sinogram + (ray * flight.bins + line.phase);
      unrolled<count>([&](int k) { values[p][k] = __ldg(own + min(first + k, last) * ring.phases); });
    });
    keep_loads_together();
  };
  const auto survey = [&](Extremes(&extremes)[kTimedPlanes], const Band& band) {
    const int end = min(line.first_bin(line.to - 1, flight.reach) + kTimedSlots, line.own_bins);
#pragma unroll 1
    for (int k = line.first_bin(line.from, flight.reach); k < end; k += 4) {
      float values[kTimedPlanes][4];
      fetch(k, values);
      unrolled<4 * kTimedPlanes>([&](int i) { band.note(extremes[i % 2], values[i % 2][i / 2]); });
    }
    if (hand.first < 0) extremes[0] = {};
    if (hand.second < 0) extremes[1] = {};
  };

  // A plane adds to a voxel at most its largest value times the length of its step.
  for (Band band; band.next<kTimedPlanes>(tables.weights, survey, line.most_stretch * line.longest);) {
    const auto in_units = [&](int p, int k, float value) {
      return (p ? hand.second : hand.first) >= 0 && k < line.own_bins ? band.in_units(value) : 0.f;
    };
    float values[kTimedPlanes][kTimedSlots];
    int base = line.first_bin(line.from, flight.reach);
    fetch(base, values);
    unrolled<kTimedSlots * kTimedPlanes>(
        [&](int i) { values[i % 2][i / 2] = in_units(i % 2, base + i / 2, values[i % 2][i / 2]); });

    tables.for_each_window(flight.reach, [&](int first_bin, const TimedStep* steps, auto list_next) {
      float entering[kTimedPlanes][2];
      fetch(base + kTimedSlots, entering);
      tables.weigh(steps, first_bin, stretch, flight, response);
#pragma unroll 1
      for (int slides = 0; base < first_bin; ++base, ++slides) {
        if (slides > 0 && slides % 2 == 0) fetch(base + kTimedSlots, entering);
        unrolled<kTimedPlanes>([&](int p) {
          unrolled<kTimedSlots - 1>([&](int k) { values[p][k] = values[p][k + 1]; });
          values[p][kTimedSlots - 1] = in_units(p, base + kTimedSlots, entering[p][0]), entering[p][0] = entering[p][1];
        });
      }
      __syncthreads();
      list_next();
      in_busy_warps(hand, ring, line, [&](auto constant) {
        constexpr bool simple = decltype(constant)::value;
        constexpr int n = kTimedAbreast * kTimedPlanes;
        const int cuts = line.cuts;
        tables.for_each_few(steps, hand.slope, [&](const auto& few, unsigned row, auto weights_of) {
          float amounts[n] = {}, weights[kTimedAbreast][kTimedSlots];
          unrolled<kTimedAbreast>([&](int j) { weights_of(j, weights[j]); });
          unrolled<kTimedSlots>([&](int k) {
            unrolled<n>([&](int i) {
              const float weight = weights[i / 2][k], value = values[i % 2][k];
              amounts[i] = k ? fmaf(weight, value, amounts[i]) : weight * value;
            });
          });
          planes.cut<simple, 4>(
              few, row, tables.row_bytes(), cuts, grid.nz, [&](auto& entries, auto& above, float share) {
                int wholes[n], uppers[n];
                unrolled<n>([&](int i) { above[i] *= simple ? amounts[i] : amounts[i] * share; });
                unrolled<n>([&](int i) { wholes[i] = __float2int_rn(simple ? amounts[i] : amounts[i] * share); });
                unrolled<n>([&](int i) { uppers[i] = __float2int_rn(above[i]); });
                unrolled<n>([&](int i) { wholes[i] -= uppers[i]; });
                unrolled<n>([&](int i) {
                  atomicAdd(shared_at<int>(entries[i]), wholes[i]),
                      atomicAdd(shared_at<int>(entries[i]) + 1, uppers[i]);
                });
              });
        });
      });
      __syncthreads();
      const float unit = __fdividef(band.unit, float(ring.rays));
      int columns[kTimedTurns];
      unrolled<kTimedTurns>([&](int turn) { columns[turn] = steps[own_warp() * kTimedTurns + turn].column; });
      unsigned entry = shared_address(tables.columns + own_warp() * kTimedTurns * tables.entries + own_lane() + 1);
#pragma unroll 1
      for (int z = own_lane(); z < grid.nz; z += kWarp, entry += 4 * kWarp) {
        int amounts[kTimedTurns];
        unrolled<kTimedTurns>([&](int turn) { amounts[turn] = *shared_at<int>(entry + turn * tables.row_bytes()); });
        unrolled<kTimedTurns>([&](int turn) { *shared_at<int>(entry + turn * tables.row_bytes()) = 0; });
        unrolled<kTimedTurns>([&](int turn) {
          const float amount = float(amounts[turn]) * unit;
          if (columns[turn] >= 0 && amount != 0.f) sink.add(Index(columns[turn]) * grid.nz + z, amount);
        });
      }
    });
  }
}
