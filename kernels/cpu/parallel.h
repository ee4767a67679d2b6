// Parallel-hole SPECT: projection[v] = sum over slabs of blur(the slab's attenuated line integrals).
//
// One bin's rays are followed together, a slab at a time, with the slices in the lanes of vectors. A slab's column is
// turned into rows and blurred along them. Blur along the bins is symmetric, so the bin keeps one column for each
// distance, summed over its slabs, and only those reach the projection.
#pragma once
#include "bands.h"
#include "columns.h"
#include "slabs.h"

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
        slabs(grid, camera, tables.mu ? tables.attenuates : nullptr),
        survival(Index(camera.rays) * slice_pitch),
        slices(slice_pitch),
        sharp(row_pitch, camera.blur_taps),
        soft(Index(kBatch) * row_pitch),
        at_distance(Index(camera.blur_taps) * row_pitch, kLanes) {}

  // Adds the bin's line to a view's projection.
  void forward(float* projection, const float* image, int view, int bin) {
    at_distance.clear();
    float* const sums = rows_are_slices ? sharp : slices;
    for (trace(view, bin); slabs.advance();) {
      read_slab(sums, image);
      if (!rows_are_slices)
        sharp.clear(), for_each_tap([&](int row, int z, float weight) { sharp[row] += weight * sums[z]; });
      blur_rows(soft + Index(waiting) * row_pitch);
      blurs[waiting] = blur(kAlongBins);
      if (++waiting == kBatch) add_batch();
    }
    add_batch();
    for_each_neighbour(
        bin, [&](Index first, const float* own) { add_to_column(projection + first, own, 1.f, camera.rows); });
  }

  void back(float* image, const float* projection, int view, int bin) {
    at_distance.clear();
    for_each_neighbour(bin,
                       [&](Index first, float* own) { read_column<true>(own, projection + first, 1.f, camera.rows); });
    for (trace(view, bin); slabs.advance();) {
      const Blur across = blur(kAlongBins);
      weighted_sum(sharp, camera.rows, across.reach + 1,
                   [&](int k) { return Weighted{across.weights[k], at_distance + Index(k) * row_pitch}; });
      blur_rows(soft);
      if (!rows_are_slices)
        slices.clear(), for_each_tap([&](int row, int z, float weight) { slices[z] += weight * soft[row]; });
      add_slab(image, rows_are_slices ? soft : slices);
    }
  }

 private:
  static constexpr int kBatch = 16;  // slabs that are added to `at_distance` together
  static constexpr int kAhead = 4;   // steps between fetching a column and using it

  bool aligned() const {
    bool same = camera.rows == grid.nz && camera.row_taps == 1;
    for (int row = 0; same && row < camera.rows; ++row)
      same = tables.row_starts[row] == row && tables.row_weights[row] == 1.f;
    return same;
  }

  void trace(int view, int bin) {
    std::fill_n(survival + 0, camera.rays * slice_pitch, 1.f / float(camera.rays));
    slabs.trace(tables.view_table + Index(view) * kViewColumns, tables.bin_table + bin * kBinColumns);
  }

  // Each slice's attenuated integral over the slab. In air the sums stay in registers.
  GR_INLINE void read_slab(float* sums, const float* image) {
    if (slabs.in_air()) {
      return for_each_group_of_vectors(grid.nz, [&](int z, auto vectors, auto lanes) {
        Floats sum[vectors] = {};
        follow_air(image, z, vectors,
                   [&](const float* voxels, int j, Floats weight) { sum[j] += weight * lanes.load(voxels); });
        for (int j = 0; j < vectors; ++j) vector_at(sums + z + j * kLanes) = sum[j];
      });
    }
    for_each_vector(grid.nz, [=](int z, auto) { vector_at(sums + z) = Floats{}; });
    follow_matter(image, [=](const float* voxels, int z, auto lanes, Floats weight) {
      vector_at(sums + z) += weight * lanes.load(voxels);
    });
  }

  // Its transpose.
  GR_INLINE void add_slab(float* image, const float* values) {
    if (slabs.in_air()) {
      return for_each_group_of_vectors(grid.nz, [&](int z, auto vectors, auto lanes) {
        Floats value[vectors];
        for (int j = 0; j < vectors; ++j) value[j] = vector_at(values + z + j * kLanes);
        follow_air(image, z, vectors, [&](float* voxels, int j, Floats weight) {
          lanes.store(voxels, lanes.load(voxels) + weight * value[j]);
        });
      });
    }
    follow_matter(image, [=](float* voxels, int z, auto lanes, Floats weight) {
      lanes.store(voxels, lanes.load(voxels) + weight * vector_at(values + z));
    });
  }

  // Calls visit(voxels, j, weights) on the j-th of some vectors from slice z on, at each step of a slab of air.
  template <class T, class Vectors, class Visit>
  GR_INLINE void follow_air(T* image, int z, Vectors vectors, Visit visit) {
    const auto follow = [&, nz = grid.nz](auto alive) {
      for (int ray = 0; ray < camera.rays; ++ray) {
        for (const SlabStep& step : slabs.steps_of(ray)) {
          const float* const ahead = image + Index((&step)[kAhead].column) * nz + z;
          if (ray == camera.rays - 1) {  // The others meet the columns of the bin before, or these.
            for (int k = 0; k < vectors * kLanes; k += 16) __builtin_prefetch(ahead + k);
          }
          T* const voxels = image + Index(step.column) * nz + z;
          const float length = step.length;
          for (int j = 0; j < vectors; ++j) visit(voxels + j * kLanes, j, length * alive(ray, z + j * kLanes));
        }
      }
    };
    if (slabs.before_matter())
      follow([all = in_every_lane(1.f / float(camera.rays))](int, int) { return all; });
    else
      follow(
          [first = survival + 0, pitch = slice_pitch](int ray, int at) { return vector_at(first + ray * pitch + at); });
  }

  // Calls visit(voxels, z, lanes, weights) on each vector of each step of any other slab.
  template <class T, class Visit>
  GR_INLINE void follow_matter(T* image, Visit visit) {
    const int nz = grid.nz;
    const float* const mu = tables.mu;
    for (int ray = 0; ray < camera.rays; ++ray) {
      float* const alive = survival + ray * slice_pitch;
      for (const SlabStep& step : slabs.steps_of(ray)) {
        const Index first = Index(step.column) * nz, ahead = Index((&step)[kAhead].column) * nz;
        for_each_vector(nz, [=, length = step.length](int z, auto lanes) {
          __builtin_prefetch(image + ahead + z), __builtin_prefetch(mu + ahead + z);
          Floats left = vector_at(alive + z);
          visit(image + first + z, z, lanes, attenuated(length, lanes.load(mu + first + z), left));
          vector_at(alive + z) = left;
        });
      }
    }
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

  GR_INLINE Blur blur(BlurAxis axis) const {
    return slab_blur(camera, tables.blur_weights, tables.blur_reaches, slabs.number(), axis);
  }

  // `sharp`, blurred along the rows.
  GR_INLINE void blur_rows(float* out) {
    const Blur along = blur(kAlongRows);
    for_each_group_of_vectors(row_pitch, [=, in = sharp + 0](int z, auto vectors, auto) {
      Floats sum[vectors];
      for (int j = 0; j < vectors; ++j) sum[j] = along.weights[0] * vector_at(in + z + j * kLanes);
      for (Index k = 1; k <= along.reach; ++k) {
        const float *const below = in + z - k, *const above = in + z + k, weight = along.weights[k];
        for (int j = 0; j < vectors; ++j)
          sum[j] += weight * (vector_at(below + j * kLanes) + vector_at(above + j * kLanes));
      }
      for (int j = 0; j < vectors; ++j) vector_at(out + z + j * kLanes) = sum[j];
    });
  }

  // Adds the slabs that wait to the column for each distance. A kernel's weights are zero beyond its reach.
  void add_batch() {
    int reach = -1;
    for (int s = 0; s < waiting; ++s) reach = larger(reach, blurs[s].reach);
    for (int k = 0; k <= reach; ++k) {
      weighted_sum<true>(at_distance + Index(k) * row_pitch, camera.rows, waiting,
                         [&](int s) { return Weighted{blurs[s].weights[k], soft + Index(s) * row_pitch}; });
    }
    waiting = 0;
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
  Slabs slabs;
  Blur blurs[kBatch];  // along the bins, of the slabs that wait in `soft`
  int waiting = 0;
  Scratch<float> survival, slices, sharp, soft, at_distance;
};

inline double camera_work(const Grid& grid, const Camera& camera) {
  return double(grid.nx) * camera.rays * (grid.nz + 20);
}

// Overwrites the projections of `count` views. Blur makes bins share pixels, so threads take bands twice as wide as it
// reaches: the even ones, then the odd.
GR_KERNEL parallel_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Camera camera,
                           const float* view_table, const float* bin_table, const int* row_starts,
                           const float* row_weights, const float* mu, const int* attenuates, const float* blur_weights,
                           const int* blur_reaches) {
  const CameraTables tables{view_table, bin_table, row_starts, row_weights, mu, attenuates, blur_weights, blur_reaches};
  const int width = larger(2 * (camera.blur_taps - 1), 1), passes = camera.blur_taps > 1 ? 2 : 1;
  const Index pixels = Index(camera.bins) * camera.rows;
  std::fill_n(sinogram, count * pixels, 0.f);
  for (int start = 0, pitch = passes * width; start < pitch; start += width) {
    for_each_line(count, (camera.bins - start + pitch - 1) / pitch, width * camera_work(grid, camera), [&] {
      return [&, tracer = BinTracer(grid, camera, tables)](Index v, int band) mutable {
        const int first = start + band * pitch;
        for (int bin = first; bin < smaller(first + width, camera.bins); ++bin)
          tracer.forward(sinogram + v * pixels, image, views[v], bin);
      };
    });
  }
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
