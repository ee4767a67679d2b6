// Ring PET with time of flight: sinogram[v][bin][plane][k] = sum over voxels of length * image * the mean response of
// bin k over that step through a column, averaged over the bin's rays.
//
// A block owns some planes of a line, and each thread four of them, of one steepness. Only 12 timing bins respond at
// once, so a thread keeps those in registers, and lets them slide along the line. Where bins are finer than that, they
// are dealt among several blocks. For 16 steps at a time, the block tabulates the columns, and each steepness's
// weights.
#include "timed_planes.h"

constexpr int kTimedChunks = 3;  // of a column, each of a warp's width, whose voxels are moved at once

// What a block holds. The table of columns follows it in shared memory.
struct TimedBlock {
  const TimedLine& line;
  TimedWindow* listed;
  float* weights;
  TimedStage stage;
  TimedWeigher weigher;
  TimedPlanes planes;
  bool busy;  // whether the warp has planes

  // A hand is a thread's four planes; `slopes` has the number of their steepness within the block.
  GR_INLINE TimedBlock(SharedRoom& room, const TimedLine& line_, const TimedRing& ring, const Flight& flight,
                       const float* plane_table, const int* hands, const int* slopes, const float* rises_mm)
      : line(line_),
        listed(room.take<TimedWindow>(kListedWindows)),
        weights(room.take<float>(kTimedSteps * kStepWeights)),
        stage{line, ring, flight.bins, hands + line.share * kTimedThreads * kTimedPlanes,
              room.take<float>(kStagedBins * kStageRow)},
        weigher(line, weights, rises_mm, flight),
        planes(stage.dealt + threadIdx.x * kTimedPlanes, plane_table, line,
               weights + max(slopes[line.share * kTimedThreads + threadIdx.x], 0) * kTimedSlots),
        busy(slopes[line.share * kTimedThreads + own_warp() * kWarp] >= 0) {}
};

// Overwrites the sinogram where a block has a whole line; adds to it where a line is cut into parts. `gain` is the
// whole integral of a bin's response, over the number of rays.
GR_KERNEL __launch_bounds__(kTimedThreads, 3)
    timed_forward(Index count, float* sinogram, const float* __restrict__ image, const int* views, Grid grid,
                  TimedRing ring, const float* view_table, const float* bin_table, const float* plane_table,
                  const int* hands, const int* slopes, const float* rises_mm, Flight flight, const float* cubics,
                  float gain) {
  SharedRoom room;
  const TimedLine& line = common(room, [&] { return own_line(views, grid, ring, view_table, bin_table, flight); });
  if (line.from >= line.to && ring.parts > 1) return;
  const TimedBlock block(room, line, ring, flight, plane_table, hands, slopes, rises_mm);
  const int rows = grid.nz + 3;
  float4* const columns = room.take<float4>(0);  // [group][row], with a group's steps side by side
  if (own_lane() < 3) columns[own_warp() * rows + (own_lane() ? grid.nz + own_lane() : 0)] = {};

  float sums[kTimedPlanes][kTimedSlots] = {};
  int base = ring.parts == 1 ? 0 : line.first_bin(line.from, flight.reach), staged = 0;
  const auto slide_to = [&](int next, bool last) {
#pragma unroll 1
    while (base < next) {
      unrolled<kTimedPlanes>([&](int p) { block.stage.own(staged)[p * kTimedThreads] = sums[p][0]; });
      unrolled<kTimedPlanes * kTimedSlots>([&](int i) {
        const int p = i % kTimedPlanes, k = i / kTimedPlanes;
        sums[p][k] = k + 1 < kTimedSlots ? sums[p][k + 1] : 0.f;
      });
      ++base;
      if (++staged == kStagedBins || (last && base == next))
        block.stage.write(sinogram, base - staged, staged), staged = 0;
    }
  };

  // The weights are made while the first voxels are on their way.
  const auto tabulate = [&](const TimedWindow& window) {
    int own[kGroupSteps];
    load_four(own, window.groups[own_warp()].columns);
#pragma unroll 1
    for (int first = 0; first < grid.nz; first += kTimedChunks * kWarp) {
      constexpr int kVoxels = kTimedChunks * kGroupSteps;
      const float *starts[kGroupSteps], *places[kVoxels];
      float voxels[kVoxels];
      unsigned slices[kTimedChunks];
      unrolled<kTimedChunks>([&](int c) { slices[c] = min(first + c * kWarp + own_lane(), grid.nz - 1); });
      unrolled<kGroupSteps>([&](int j) { starts[j] = image + size_t(max(own[j], 0)) * unsigned(grid.nz); });
      unrolled<kVoxels>([&](int i) { places[i] = starts[i % kGroupSteps] + slices[i / kGroupSteps]; });
      settle(places);
      unrolled<kVoxels>([&](int i) { voxels[i] = *places[i]; });
      keep_loads_together();
      if (first == 0) block.weigher.weigh(window, cubics);
      unrolled<kVoxels>([&](int i) { voxels[i] *= gain; });
      settle(voxels);
      unrolled<kVoxels>([&](int i) { voxels[i] = own[i % kGroupSteps] < 0 ? 0.f : voxels[i]; });
      settle(voxels);
      float4* const row = columns + (own_warp() * rows + 1 + first + own_lane());
      unrolled<kTimedChunks>([&](int c) {
        const float* const four = voxels + c * kGroupSteps;
        if (first + c * kWarp + own_lane() < grid.nz) row[c * kWarp] = make_float4(four[0], four[1], four[2], four[3]);
      });
    }
  };

  const auto add_group = [&](const TimedGroup& group, unsigned table, auto weights_of) {
    ByStep<float> means = {}, passed = {}, above;
    unsigned lowers[kTimedPlanes] = {};
    block.planes.climb(group, table, 16, [&](auto first, const auto& entries, const auto& below) {
      ByStep<float> voxels;
      unrolled<kTimedPlanes>([&](int p) { load_four(voxels[p], shared_at<float>(lowers[p] = entries[p])); });
      by_step([&](int p, int j) {
        means[p][j] =
            first.value ? below[p][j] * voxels[p][j] : fmaf(below[p][j] - passed[p][j], voxels[p][j], means[p][j]);
        passed[p][j] = below[p][j];
      });
    });
    float weights[kTimedSlots / 4][kGroupSteps][4];
    unrolled<kTimedPlanes>([&](int p) { load_four(above[p], shared_at<float>(lowers[p]) + kGroupSteps); });
    weights_of(weights[0], 0);
    by_step([&](int p, int j) { passed[p][j] = 1.f - passed[p][j]; });
    unrolled<kTimedPlanes>([&](int p) { settle(passed[p]); });
    by_step([&](int p, int j) { means[p][j] = fmaf(passed[p][j], above[p][j], means[p][j]); });
    unrolled<kTimedSlots / 4>([&](int quad) {
      if (quad + 1 < kTimedSlots / 4) weights_of(weights[quad + 1], quad + 1);
      by_step([&](int p, int j) {
        unrolled<4>(
            [&](int k) { sums[p][4 * quad + k] = fmaf(weights[quad][j][k], means[p][j], sums[p][4 * quad + k]); });
      });
    });
  };

  line.for_each_list(block.listed, flight.reach, [&](int windows) {
#pragma unroll 1
    for (int turn = 0; turn < windows; ++turn) {
      const TimedWindow& window = block.listed[turn];
      __syncthreads();
      tabulate(window);
      __syncthreads();
      if (!block.busy) continue;
      slide_to(window.first_bin, false);
      block.planes.for_each_group(window, shared_address(columns), 16 * rows, add_group);
    }
  });
  if (block.busy) slide_to(ring.parts == 1 ? line.own_bins : min(base + kTimedSlots, line.own_bins), true);
}
