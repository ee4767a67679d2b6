// Parallel-hole SPECT: projection[v] = sum over slabs of blur(the slab's attenuated line integrals). This file shares
// the work among threads.
#pragma once
#include "bands.h"
#include "bin_tracer.h"
#include "slice_tracer.h"

inline bool is_slice(const Grid& grid, const Camera& camera) { return grid.nz == 1 && camera.rows == 1; }

// Of one bin.
inline double camera_work(const Grid& grid, const Camera& camera) {
  return double(grid.nx) * camera.rays * (grid.nz + 10);
}

// Threads take a share of the views each. A slice is small, so all but the first add to copies of it, summed in order.
inline void slice_back(Index count, float* image, const float* sinogram, const int* views, const Grid& grid,
                       const Camera& camera, const CameraTables& tables) {
  constexpr Index kMostCopied = 4 << 20;  // voxels
  const double work = camera_work(grid, camera) * camera.bins * count;
  const Index size = Index(grid.nx) * grid.ny,
              shares = std::min({Index(threads_for(work)), count, 1 + kMostCopied / size});
  std::vector<std::vector<float>> copies(shares);
  share_tasks(shares, work, [&] {
    return [&, tracer = SliceTracer(grid, camera, tables)](Index share) mutable {
      if (share) copies[share].resize(size);
      for (Index v = count * share / shares; v < count * (share + 1) / shares; ++v)
        tracer.back(share ? copies[share].data() : image, sinogram + v * camera.bins, views[v]);
    };
  });
  for (const std::vector<float>& copy : copies) {
    for (size_t k = 0; k < copy.size(); ++k) image[k] += copy[k];
  }
}

// Overwrites the projections of `count` views. Blur makes bins share pixels, so threads take bands twice as wide as it
// reaches: the even ones, then the odd. `peaks` is the largest mu in each column.
GR_KERNEL parallel_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Camera camera,
                           const float* view_table, const float* bin_table, const int* row_starts,
                           const float* row_weights, const float* mu, const float* peaks, const float* blur_weights,
                           const int* blur_reaches, const int* bases, const float* shares) {
  const CameraTables tables{view_table, bin_table,    row_starts,   row_weights, mu,
                            peaks,      blur_weights, blur_reaches, bases,       shares};
  const Index pixels = Index(camera.bins) * camera.rows;
  if (is_slice(grid, camera)) {
    return share_tasks(count, camera_work(grid, camera) * camera.bins * count, [&] {
      return [&, tracer = SliceTracer(grid, camera, tables)](Index v) mutable {
        tracer.forward(sinogram + v * pixels, image, views[v]);
      };
    });
  }
  const int width = round_up(larger(2 * (camera.blur_taps - 1), 1), 8), passes = camera.blur_taps > 1 ? 2 : 1;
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
                        const float* row_weights, const float* mu, const float* peaks, const float* blur_weights,
                        const int* blur_reaches, const int* bases, const float* shares) {
  const CameraTables tables{view_table, bin_table,    row_starts,   row_weights, mu,
                            peaks,      blur_weights, blur_reaches, bases,       shares};
  if (is_slice(grid, camera)) return slice_back(count, image, sinogram, views, grid, camera, tables);
  for_each_line_apart(count, camera.bins, bin_table, grid, camera_work(grid, camera), [&] {
    return [&, tracer = BinTracer(grid, camera, tables)](Index v, int bin) mutable {
      tracer.back(image, sinogram + v * camera.bins * camera.rows, views[v], bin);
    };
  });
}
