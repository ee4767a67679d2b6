// Parallel-hole SPECT: projection[v] = sum over slabs of blur(slabs[v][slab]), where
// slabs[v][slab][bin][row] = sum over the slab's steps of attenuated length * image. With no collimator there is one
// slab, which is the projection.
//
// In the tracing kernels one thread owns one part of one ray of one row. Rows run fastest, so a warp reads neighbouring
// z of one column.
#include "../camera.h"

struct ParallelLaunch {
  int lanes;  // rows, padded to whole warps where that wastes little
  int parts;
};

// Calls enter(element of slabs) whenever the ray reaches another slab, and visit(voxel, weight) at each step.
template <class Enter, class Visit>
GR_INLINE void trace_row(Index item, const int* views, const Grid& grid, const Camera& camera,
                         const ParallelLaunch& launch, const float* view_table, const float* bin_table,
                         const int* row_starts, const float* row_weights, const float* mu, const int* attenuates,
                         Enter enter, Visit visit) {
  const int row = take_index(item, launch.lanes), bin = take_index(item, camera.bins);
  const int ray = take_index(item, camera.rays), part = take_index(item, launch.parts);
  if (row >= camera.rows) return;
  const float* view_row = view_table + Index(views[item]) * kViewColumns;
  Line line = bin_line(grid, view_row, bin_table + bin * kBinColumns, ray, camera.rays);
  if (line.empty()) return;
  Line before = line;
  line.keep_part(part, launch.parts);
  before.t1 = line.t0;

  for (int tap = 0; tap < camera.row_taps; ++tap) {
    float survival = row_weights[row * camera.row_taps + tap] / float(camera.rays);
    if (survival == 0.f) continue;
    const int z = row_starts[row] + tap;
    if (mu) {
      float optical = 0.f;
      walk_columns(before, grid, [&](int column, float from, float to) {
        if (__ldg(attenuates + column)) optical += (to - from) * __ldg(mu + Index(column) * grid.nz + z);
      });
      survival *= expf(-optical);
    }
    int current = -1;
    walk_slabs(line, grid, camera, view_row[kHeadRadius], [&](int column, int slab, float length) {
      if (slab != current) enter(((item * camera.slabs + slab) * camera.bins + bin) * camera.rows + row);
      current = slab;
      const Index voxel = Index(column) * grid.nz + z;
      const bool air = !mu || !__ldg(attenuates + column);
      visit(voxel, air ? length * survival : attenuated(length, __ldg(mu + voxel), survival));
    });
  }
}

// Adds to the slabs.
GR_KERNEL parallel_forward(Index count, float* slabs, const float* image, const int* views, Grid grid, Camera camera,
                           ParallelLaunch launch, const float* view_table, const float* bin_table,
                           const int* row_starts, const float* row_weights, const float* mu, const int* attenuates) {
  for_each(count, [&](Index item) {
    Index element = 0;
    float sum = 0.f;
    const auto enter = [&](Index next) {
      if (sum != 0.f) atomicAdd(slabs + element, sum);
      element = next, sum = 0.f;
    };
    trace_row(item, views, grid, camera, launch, view_table, bin_table, row_starts, row_weights, mu, attenuates, enter,
              [&](Index voxel, float weight) { sum += weight * __ldg(image + voxel); });
    enter(0);
  });
}

// Adds to the image.
GR_KERNEL parallel_back(Index count, float* image, const float* slabs, const int* views, Grid grid, Camera camera,
                        ParallelLaunch launch, const float* view_table, const float* bin_table, const int* row_starts,
                        const float* row_weights, const float* mu, const int* attenuates) {
  for_each(count, [&](Index item) {
    float value = 0.f;
    trace_row(
        item, views, grid, camera, launch, view_table, bin_table, row_starts, row_weights, mu, attenuates,
        [&](Index element) { value = __ldg(slabs + element); },
        [&](Index voxel, float weight) {
          if (value != 0.f) atomicAdd(image + voxel, weight * value);
        });
  });
}

// The blurred value at `centre`, which is element `at` of `size` that lie `stride` apart. Beyond them lies zero.
GR_INLINE float blurred(const float* centre, int at, int size, int stride, const Blur& blur) {
  float sum = 0.f;
  const int last = smaller(blur.reach, size - 1 - at);
  for (int k = -smaller(blur.reach, at); k <= last; ++k)
    sum += blur.weights[k < 0 ? -k : k] * __ldg(centre + k * stride);
  return sum;
}

// Blurs each slab along its rows. One thread owns one element of `out`, and overwrites it.
GR_KERNEL blur_rows(Index count, float* out, const float* slabs, Camera camera, const float* blur_weights,
                    const int* blur_reaches) {
  for_each(count, [&](Index i) {
    Index item = i;
    const int row = take_index(item, camera.rows);
    take_index(item, camera.bins);
    const Blur blur = slab_blur(camera, blur_weights, blur_reaches, take_index(item, camera.slabs), kAlongRows);
    out[i] = blurred(slabs + i, row, camera.rows, 1, blur);
  });
}

// Blurs each slab along its bins and adds it to the projection. One thread owns one pixel of every `groups`-th slab.
GR_KERNEL gather_slabs(Index count, float* projection, const float* slabs, Camera camera, int groups,
                       const float* blur_weights, const int* blur_reaches) {
  for_each(count, [&](Index item) {
    const int pixels = camera.bins * camera.rows, pixel = take_index(item, pixels), group = take_index(item, groups);
    float sum = 0.f;
    for (int slab = group; slab < camera.slabs; slab += groups) {
      sum += blurred(slabs + (item * camera.slabs + slab) * pixels + pixel, pixel / camera.rows, camera.bins,
                     camera.rows, slab_blur(camera, blur_weights, blur_reaches, slab, kAlongBins));
    }
    atomicAdd(projection + item * pixels + pixel, sum);
  });
}

// The transpose of gather_slabs. One thread owns one element of the slabs, and overwrites it.
GR_KERNEL spread_slabs(Index count, float* slabs, const float* projection, Camera camera, const float* blur_weights,
                       const int* blur_reaches) {
  for_each(count, [&](Index i) {
    Index item = i;
    const int pixels = camera.bins * camera.rows, pixel = take_index(item, pixels);
    const Blur blur = slab_blur(camera, blur_weights, blur_reaches, take_index(item, camera.slabs), kAlongBins);
    slabs[i] = blurred(projection + item * pixels + pixel, pixel / camera.rows, camera.bins, camera.rows, blur);
  });
}
