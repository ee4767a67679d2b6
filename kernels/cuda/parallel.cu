// Parallel-hole SPECT: slabs[v][slab][bin][row] = sum over the slab's steps of attenuated length * image. With no
// collimator there is one slab, which is the projection; slabs.cu blurs them otherwise.
//
// One thread owns one part of a bin's rays, in two rows that share the trace. Rows run fastest, so a warp reads
// neighbouring z of one column.
#include "../camera.h"
#include "sink.h"

constexpr int kOwnRows = 2;

struct ParallelLaunch {
  int lanes;  // half the rows, padded to whole warps where that wastes little
  int parts;
};

// Calls enter(element of slabs in row 0, rows) whenever a ray reaches another slab, and visit(column's first voxel,
// slices, weights) at each step. A row that is negative does not exist, and has no weight.
template <class Enter, class Visit>
GR_INLINE void trace_rows(Index item, const int* views, const Grid& grid, const Camera& camera,
                          const ParallelLaunch& launch, const float* view_table, const float* bin_table,
                          const int* row_starts, const float* row_weights, const float* __restrict__ mu,
                          const int* __restrict__ attenuates, Enter enter, Visit visit) {
  const int row = take_index(item, launch.lanes), bin = take_index(item, camera.bins);
  const int part = take_index(item, launch.parts);
  const int rows[kOwnRows] = {row, row + launch.lanes < camera.rows ? row + launch.lanes : -1};
  const float* view_row = view_table + Index(views[item]) * kViewColumns;

#pragma unroll 1
  for (int turn = 0; turn < camera.rays * camera.row_taps; ++turn) {
    const int ray = turn / camera.row_taps, tap = turn - ray * camera.row_taps;
    Line line = bin_line(grid, view_row, bin_table + bin * kBinColumns, ray, camera.rays);
    if (line.empty()) continue;
    Line before = line;
    line.keep_part(part, launch.parts);
    before.t1 = line.t0;

    float survivals[kOwnRows], optical[kOwnRows] = {};
    int slices[kOwnRows];
#pragma unroll
    for (int j = 0; j < kOwnRows; ++j) {
      survivals[j] = rows[j] < 0 ? 0.f : row_weights[rows[j] * camera.row_taps + tap] / float(camera.rays);
      slices[j] = row_starts[rows[j] < 0 ? row : rows[j]] + tap;
    }
    if (survivals[0] == 0.f && survivals[1] == 0.f) continue;
    if (mu) {
      walk_columns(before, grid, [&](int column, float from, float to) {
        if (!attenuates[column]) return;
#pragma unroll
        for (int j = 0; j < kOwnRows; ++j) optical[j] += (to - from) * mu[Index(column) * grid.nz + slices[j]];
      });
#pragma unroll
      for (int j = 0; j < kOwnRows; ++j) survivals[j] *= expf(-optical[j]);
    }
    int current = -1;
    walk_slabs(line, grid, camera, view_row[kHeadRadius], [&](int column, int slab, float length) {
      if (slab != current) enter(((item * camera.slabs + slab) * camera.bins + bin) * camera.rows, rows);
      current = slab;
      const Index first = Index(column) * grid.nz;
      float weights[kOwnRows] = {length * survivals[0], length * survivals[1]};
      if (mu && attenuates[column]) {
#pragma unroll
        for (int j = 0; j < kOwnRows; ++j) weights[j] = attenuated(length, mu[first + slices[j]], survivals[j]);
      }
      visit(first, slices, weights);
    });
    enter(-1, rows);
  }
}

// Adds to the slabs.
GR_KERNEL parallel_forward(Index count, float* slabs, const float* __restrict__ image, const int* views, Grid grid,
                           Camera camera, ParallelLaunch launch, const float* view_table, const float* bin_table,
                           const int* row_starts, const float* row_weights, const float* mu, const int* attenuates) {
  for_each(count, [&](Index item) {
    Index element = 0;
    float sums[kOwnRows] = {};
    trace_rows(
        item, views, grid, camera, launch, view_table, bin_table, row_starts, row_weights, mu, attenuates,
        [&](Index next, const int* rows) {
#pragma unroll
          for (int j = 0; j < kOwnRows; ++j) {
            if (sums[j] != 0.f && rows[j] >= 0) atomicAdd(slabs + element + rows[j], sums[j]);
            sums[j] = 0.f;
          }
          element = next;
        },
        [&](Index first, const int* slices, const float* weights) {
#pragma unroll
          for (int j = 0; j < kOwnRows; ++j) sums[j] += weights[j] * image[first + slices[j]];
        });
  });
}

// Adds to the image.
GR_KERNEL parallel_back(Index count, float* image, int* peaks, Index* sums, const float* __restrict__ slabs,
                        const int* views, Grid grid, Camera camera, ParallelLaunch launch, const float* view_table,
                        const float* bin_table, const int* row_starts, const float* row_weights, const float* mu,
                        const int* attenuates) {
  const Sink sink{image, peaks, sums};
  for_each(count, [&](Index item) {
    float values[kOwnRows] = {};
    trace_rows(
        item, views, grid, camera, launch, view_table, bin_table, row_starts, row_weights, mu, attenuates,
        [&](Index element, const int* rows) {
#pragma unroll
          for (int j = 0; j < kOwnRows; ++j) values[j] = element >= 0 && rows[j] >= 0 ? slabs[element + rows[j]] : 0.f;
        },
        [&](Index first, const int* slices, const float* weights) {
#pragma unroll
          for (int j = 0; j < kOwnRows; ++j)
            if (values[j] != 0.f) sink.add(first + slices[j], weights[j] * values[j]);
        });
  });
}
