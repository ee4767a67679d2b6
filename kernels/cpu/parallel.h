// Parallel-hole SPECT: projection[v] = sum over slabs of blur(the slab's attenuated line integrals).
//
// One bin's line is traced at a time, with every slice in the lanes of a vector. Its sums, one column a slab, are then
// turned into rows, blurred along them, and spread over the neighbouring bins.
#pragma once
#include "../camera.h"
#include "bands.h"
#include "vectors.h"

struct CameraTables {
  const float *view_table, *bin_table;
  const int* row_starts;
  const float *row_weights, *mu, *blur_weights;
  const int* blur_reaches;
};

// One thread's state. Flat is for one slice and one row, where loops over them would cost more than their bodies.
template <bool Flat>
class BinTracer {
 public:
  BinTracer(const Grid& grid_, const Camera& camera_, const CameraTables& tables_)
      : grid(grid_),
        camera(camera_),
        tables(tables_),
        pitch(Flat ? 1 : round_up(grid.nz, 16)),
        rows_are_slices(aligned()),
        slabs(Index(camera.slabs) * pitch),
        survival(pitch),
        sharp(round_up(camera.rows, 16), camera.blur_taps),
        soft(round_up(camera.rows, 16)),
        ready(camera.slabs) {}

  // Adds the bin's line to a view's projection.
  void forward(float* projection, const float* image, int view, int bin) {
    walk(
        view, bin, [&](int slab) { std::fill_n(slabs + Index(slab) * pitch, slices(), 0.f); },
        [=](Index voxel, float& sum, float weight) { sum += weight * image[voxel]; });
    for (int slab = 0; slab < camera.slabs; ++slab) {
      if (!ready[slab]) continue;
      const float* sums = slabs + Index(slab) * pitch;
      if (rows_are_slices)
        std::copy_n(sums, slices(), sharp + 0);
      else
        sharp.clear(), for_each_tap([&](int row, int z, float weight) { sharp[row] += weight * sums[z]; });
      const float* values = blur_rows(slab);
      for_each_neighbour(projection, bin, slab,
                         [=](float& pixel, int row, float weight) { pixel += weight * values[row]; });
    }
  }

  void back(float* image, const float* projection, int view, int bin) {
    const auto fill = [&](int slab) {
      float *const sums = slabs + Index(slab) * pitch, *const gathered = sharp;
      std::fill_n(gathered, Flat ? 1 : camera.rows, 0.f);
      for_each_neighbour(projection, bin, slab,
                         [=](float pixel, int row, float weight) { gathered[row] += weight * pixel; });
      const float* values = blur_rows(slab);
      if (rows_are_slices)
        std::copy_n(values, slices(), sums);
      else
        std::fill_n(sums, slices(), 0.f),
            for_each_tap([&](int row, int z, float weight) { sums[z] += weight * values[row]; });
    };
    walk(view, bin, fill, [=](Index voxel, float value, float weight) { image[voxel] += weight * value; });
  }

 private:
  GR_INLINE int slices() const { return Flat ? 1 : grid.nz; }

  bool aligned() const {
    bool same = camera.rows == grid.nz && camera.row_taps == 1;
    for (int row = 0; same && row < camera.rows; ++row)
      same = tables.row_starts[row] == row && tables.row_weights[row] == 1.f;
    return same;
  }

  // Calls prepare(slab) when a slab is first reached, and visit(voxel, its slab's element, weight) at each step.
  template <class Prepare, class Visit>
  GR_INLINE void walk(int view, int bin, Prepare prepare, Visit visit) {
    const float* view_row = tables.view_table + Index(view) * kViewColumns;
    const int nz = slices();
    const float share = 1.f / float(camera.rays), *const mu = tables.mu;
    float* const alive = survival;
    float* const all_sums = slabs;
    int* const is_ready = ready.data();
    const Grid own_grid = grid;  // Stores cannot alias copies.
    const Camera own_camera = camera;
    std::fill(ready.begin(), ready.end(), 0);
    for (int ray = 0; ray < camera.rays; ++ray) {
      std::fill_n(alive, nz, share);
      const Line line = bin_line(grid, view_row, tables.bin_table + bin * kBinColumns, ray, camera.rays);
      walk_slabs(line, own_grid, own_camera, view_row[kHeadRadius], [&](int column, int slab, float length) {
        if (!is_ready[slab]) prepare(slab), is_ready[slab] = 1;
        float* const sums = all_sums + Index(slab) * (Flat ? 1 : pitch);
        const Index first = Index(column) * nz;
        if (mu) {
          GR_NO_ALIAS
          for (int z = 0; z < nz; ++z) visit(first + z, sums[z], attenuated(length, mu[first + z], alive[z]));
        } else {
          GR_NO_ALIAS
          for (int z = 0; z < nz; ++z) visit(first + z, sums[z], length * share);
        }
      });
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

  // `sharp`, blurred along the rows.
  GR_INLINE const float* blur_rows(int slab) {
    const Blur blur = slab_blur(camera, tables.blur_weights, tables.blur_reaches, slab, kAlongRows);
    if (blur.reach == 0) return sharp;
    for (int row = 0; row < camera.rows; row += Simd<float>::width) {
      const float* centre = sharp + row;
      typename Simd<float>::Vector sum = blur.weights[0] * vector_at(centre);
      for (int k = 1; k <= blur.reach; ++k) sum += blur.weights[k] * (vector_at(centre - k) + vector_at(centre + k));
      vector_at(soft + row) = sum;
    }
    return soft;
  }

  // Calls body(pixel, row, weight) on the pixels of every bin that the slab's blur reaches from `bin`.
  template <class T, class Body>
  GR_INLINE void for_each_neighbour(T* projection, int bin, int slab, Body body) const {
    const Blur blur = slab_blur(camera, tables.blur_weights, tables.blur_reaches, slab, kAlongBins);
    const int rows = Flat ? 1 : camera.rows;
    for (int other = larger(bin - blur.reach, 0); other <= smaller(bin + blur.reach, camera.bins - 1); ++other) {
      T* const pixels = projection + Index(other) * rows;
      const float weight = blur.weights[abs(other - bin)];
      GR_NO_ALIAS
      for (int row = 0; row < rows; ++row) body(pixels[row], row, weight);
    }
  }

  const Grid grid;
  const Camera camera;
  const CameraTables tables;
  const int pitch;
  const bool rows_are_slices;
  Scratch<float> slabs, survival, sharp, soft;
  std::vector<int> ready;
};

template <class Body>
void with_flatness(const Grid& grid, const Camera& camera, Body body) {
  if (grid.nz == 1 && camera.rows == 1)
    body(std::true_type());
  else
    body(std::false_type());
}

inline double camera_work(const Grid& grid, const Camera& camera) {
  return double(grid.nx) * camera.rays * (grid.nz + 20);
}

// Overwrites the projections of `count` views. A thread owns whole views where blur makes bins share pixels.
GR_KERNEL parallel_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Camera camera,
                           const float* view_table, const float* bin_table, const int* row_starts,
                           const float* row_weights, const float* mu, const float* blur_weights,
                           const int* blur_reaches) {
  const CameraTables tables{view_table, bin_table, row_starts, row_weights, mu, blur_weights, blur_reaches};
  const int together = camera.blur_taps > 1 ? camera.bins : 1;
  with_flatness(grid, camera, [&](auto flat) {
    for_each_line(count, camera.bins / together, together * camera_work(grid, camera), [&] {
      return [&, tracer = BinTracer<flat()>(grid, camera, tables)](Index v, int first) mutable {
        float* projection = sinogram + v * camera.bins * camera.rows;
        std::fill_n(projection + Index(first) * camera.rows, Index(together) * camera.rows, 0.f);
        for (int bin = first; bin < first + together; ++bin) tracer.forward(projection, image, views[v], bin);
      };
    });
  });
}

// Adds to the image.
GR_KERNEL parallel_back(Index count, float* image, const float* sinogram, const int* views, Grid grid, Camera camera,
                        const float* view_table, const float* bin_table, const int* row_starts,
                        const float* row_weights, const float* mu, const float* blur_weights, const int* blur_reaches) {
  const CameraTables tables{view_table, bin_table, row_starts, row_weights, mu, blur_weights, blur_reaches};
  with_flatness(grid, camera, [&](auto flat) {
    for_each_line_apart(count, camera.bins, bin_table, grid, camera_work(grid, camera), [&] {
      return [&, tracer = BinTracer<flat()>(grid, camera, tables)](Index v, int bin) mutable {
        tracer.back(image, sinogram + v * camera.bins * camera.rows, views[v], bin);
      };
    });
  });
}
