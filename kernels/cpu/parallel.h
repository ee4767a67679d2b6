// Parallel-hole SPECT: projection[v] = sum over slabs of blur(the slab's attenuated line integrals).
//
// One bin's rays are followed together, a slab at a time, with the slices in the lanes of vectors. A slab's column is
// turned into rows and blurred along them. Blur along the bins is symmetric, so the bin keeps one column for each
// distance, summed over its slabs, and only those reach the projection.
#pragma once
#include "../camera.h"
#include "bands.h"
#include "columns.h"

struct CameraTables {
  const float *view_table, *bin_table;
  const int* row_starts;
  const float *row_weights, *mu;
  const int* attenuates;
  const float* blur_weights;
  const int* blur_reaches;
};

// One thread's state.
class BinTracer {
 public:
  BinTracer(const Grid& grid_, const Camera& camera_, const CameraTables& tables_)
      : grid(grid_),
        camera(camera_),
        tables(tables_),
        slice_pitch(round_up(grid.nz, kLanes)),
        row_pitch(round_up(camera.rows, kLanes)),
        rows_are_slices(aligned()),
        cursors(camera.rays),
        survival(Index(camera.rays) * slice_pitch),
        slices(slice_pitch),
        sharp(row_pitch, camera.blur_taps),
        soft(row_pitch),
        at_distance(Index(camera.blur_taps) * row_pitch, kLanes) {}

  // Adds the bin's line to a view's projection.
  void forward(float* projection, const float* image, int view, int bin) {
    at_distance.clear();
    float* const sums = rows_are_slices ? sharp : slices;
    for (int slab = trace(view, bin); slab != kEnd;) {
      for_each_vector(grid.nz, [=](int z, auto) { vector_at(sums + z) = Floats{}; });
      const int next = follow(slab, image, [=](const float* voxels, int z, auto lanes, Floats weight) {
        vector_at(sums + z) += weight * lanes.load(voxels);
      });
      if (!rows_are_slices)
        sharp.clear(), for_each_tap([&](int row, int z, float weight) { sharp[row] += weight * sums[z]; });
      const float* values = blur_rows(slab);
      const Blur blur = slab_blur(camera, tables.blur_weights, tables.blur_reaches, slab, kAlongBins);
      add_to_each(at_distance, row_pitch, blur.weights, blur.reach + 1, values);
      slab = next;
    }
    for_each_neighbour(
        bin, [&](Index first, const float* own) { add_to_column(projection + first, own, 1.f, camera.rows); });
  }

  void back(float* image, const float* projection, int view, int bin) {
    at_distance.clear();
    for_each_neighbour(bin,
                       [&](Index first, float* own) { read_column<true>(own, projection + first, 1.f, camera.rows); });
    for (int slab = trace(view, bin); slab != kEnd;) {
      const Blur blur = slab_blur(camera, tables.blur_weights, tables.blur_reaches, slab, kAlongBins);
      weighted_sum(sharp, camera.rows, blur.reach + 1,
                   [&](int k) { return Weighted{blur.weights[k], at_distance + Index(k) * row_pitch}; });
      const float *const rows = blur_rows(slab), *const values = rows_are_slices ? rows : slices;
      if (!rows_are_slices)
        slices.clear(), for_each_tap([&](int row, int z, float weight) { slices[z] += weight * rows[row]; });
      slab = follow(slab, image, [=](float* voxels, int z, auto lanes, Floats weight) {
        lanes.store(voxels, lanes.load(voxels) + weight * vector_at(values + z));
      });
    }
  }

 private:
  struct Step {
    int column, slab;
    float length;
  };
  static constexpr int kEnd = 1 << 30;  // the slab of a ray's last step, which is no step

  bool aligned() const {
    bool same = camera.rows == grid.nz && camera.row_taps == 1;
    for (int row = 0; same && row < camera.rows; ++row)
      same = tables.row_starts[row] == row && tables.row_weights[row] == 1.f;
    return same;
  }

  // Lists the steps of the bin's rays. Returns their first slab.
  int trace(int view, int bin) {
    const float* view_row = tables.view_table + Index(view) * kViewColumns;
    int first = kEnd;
    steps.clear();
    for (int ray = 0; ray < camera.rays; ++ray) {
      cursors[ray] = steps.size();
      const Line line = bin_line(grid, view_row, tables.bin_table + bin * kBinColumns, ray, camera.rays);
      walk_slabs(line, grid, camera, view_row[kHeadRadius],
                 [&](int column, int slab, float length) { steps.push_back({column, slab, length}); });
      steps.push_back({0, kEnd, 0.f});
      first = smaller(first, steps[cursors[ray]].slab);
    }
    std::fill_n(survival + 0, camera.rays * slice_pitch, 1.f / float(camera.rays));
    return first;
  }

  // Calls visit(voxels, z, lanes, weights) on each vector of each step in a slab. Returns the next slab.
  template <class T, class Visit>
  GR_INLINE int follow(int slab, T* image, Visit visit) {
    const int nz = grid.nz;
    int next = kEnd;
    for (int ray = 0; ray < camera.rays; ++ray) {
      float* const alive = survival + ray * slice_pitch;
      const Step* step = &steps[cursors[ray]];
      for (; step->slab == slab; ++step) {
        const float length = step->length;
        T* const column = image + Index(step->column) * nz;
        if (tables.mu && tables.attenuates[step->column]) {
          const float* const mu = tables.mu + Index(step->column) * nz;
          for_each_vector(nz, [=](int z, auto lanes) {
            Floats left = vector_at(alive + z);
            visit(column + z, z, lanes, attenuated(length, lanes.load(mu + z), left));
            vector_at(alive + z) = left;
          });
        } else {
          for_each_vector(nz, [=](int z, auto lanes) { visit(column + z, z, lanes, length * vector_at(alive + z)); });
        }
      }
      cursors[ray] = step - steps.data(), next = smaller(next, step->slab);
    }
    return next;
  }

  template <class Body>
  GR_INLINE void for_each_tap(Body body) const {
    for (int row = 0; row < camera.rows; ++row) {
      for (int tap = 0; tap < camera.row_taps; ++tap) {
        const float weight = tables.row_weights[row * camera.row_taps + tap];
        if (weight != 0.f) body(row, tables.row_starts[row] + tap, weight);
      }
    }
  }

  // `sharp`, blurred along the rows.
  GR_INLINE const float* blur_rows(int slab) {
    const Blur blur = slab_blur(camera, tables.blur_weights, tables.blur_reaches, slab, kAlongRows);
    if (blur.reach == 0) return sharp;
    const float* const first = sharp - blur.reach;
    weighted_sum(soft, camera.rows, 2 * blur.reach + 1,
                 [=](int k) { return Weighted{blur.weights[abs(k - blur.reach)], first + k}; });
    return soft;
  }

  // Calls body(the first pixel of a bin that blur reaches from `bin`, the column for its distance).
  template <class Body>
  GR_INLINE void for_each_neighbour(int bin, Body body) const {
    const int reach = camera.blur_taps - 1;
    for (int other = larger(bin - reach, 0); other <= smaller(bin + reach, camera.bins - 1); ++other)
      body(Index(other) * camera.rows, at_distance + Index(abs(other - bin)) * row_pitch);
  }

  const Grid grid;
  const Camera camera;
  const CameraTables tables;
  const int slice_pitch, row_pitch;
  const bool rows_are_slices;
  std::vector<Step> steps;
  std::vector<Index> cursors;
  Scratch<float> survival, slices, sharp, soft, at_distance;
};

inline double camera_work(const Grid& grid, const Camera& camera) {
  return double(grid.nx) * camera.rays * (grid.nz + 20);
}

// Overwrites the projections of `count` views. A thread owns whole views where blur makes bins share pixels.
GR_KERNEL parallel_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Camera camera,
                           const float* view_table, const float* bin_table, const int* row_starts,
                           const float* row_weights, const float* mu, const int* attenuates, const float* blur_weights,
                           const int* blur_reaches) {
  const CameraTables tables{view_table, bin_table, row_starts, row_weights, mu, attenuates, blur_weights, blur_reaches};
  const int together = camera.blur_taps > 1 ? camera.bins : 1;
  for_each_line(count, camera.bins / together, together * camera_work(grid, camera), [&] {
    return [&, tracer = BinTracer(grid, camera, tables)](Index v, int first) mutable {
      float* projection = sinogram + v * camera.bins * camera.rows;
      std::fill_n(projection + Index(first) * camera.rows, Index(together) * camera.rows, 0.f);
      for (int bin = first; bin < first + together; ++bin) tracer.forward(projection, image, views[v], bin);
    };
  });
}

// Adds to the image.
GR_KERNEL parallel_back(Index count, float* image, const float* sinogram, const int* views, Grid grid, Camera camera,
                        const float* view_table, const float* bin_table, const int* row_starts,
                        const float* row_weights, const float* mu, const int* attenuates, const float* blur_weights,
                        const int* blur_reaches) {
  const CameraTables tables{view_table, bin_table, row_starts, row_weights, mu, attenuates, blur_weights, blur_reaches};
  for_each_line_apart(count, camera.bins, bin_table, grid, camera_work(grid, camera), [&] {
    return [&, tracer = BinTracer(grid, camera, tables)](Index v, int bin) mutable {
      tracer.back(image, sinogram + v * camera.bins * camera.rows, views[v], bin);
    };
  });
}
