// Ring PET: sinogram[v][bin][plane] = sum over voxels of length * image, averaged over the bin's rays.
//
// One thread owns one plane of one bin. A warp holds neighbouring planes of a single line, so its lanes take the same
// steps in x and y and touch neighbouring z of one column. A small problem is spread over more threads by cutting each
// line into parts.
#include "../trace.h"

struct RingLaunch {
  int bins;
  int planes;
  int lanes;  // planes, padded to whole warps where that wastes little
  int rays;
  int parts;
  int reach;  // slices on either side of a plane that its axial rays cover
};

// The columns of the table of planes: z half way along and its change from end to end, in slices; that change in mm.
enum PlaneColumn { kMiddle, kRise, kRiseMm, kPlaneColumns };

// Calls begin(element, scale), and if that returns true, visit(voxel, weight) along the bin's rays and then end().
template <class Begin, class Visit, class End>
GR_INLINE void trace_bin(Index item, const int* views, const Grid& grid, const RingLaunch& ring,
                         const float* view_table, const float* bin_table, const float* plane_table, const float* taps,
                         Begin begin, Visit visit, End end) {
  const int plane = take_index(item, ring.lanes), bin = take_index(item, ring.bins), part = take_index(item, ring.parts);
  if (plane >= ring.planes) return;
  const float* view_row = view_table + Index(views[item]) * kViewColumns;
  const float* bin_row = bin_table + bin * kBinColumns;
  const float* plane_row = plane_table + Index(plane) * kPlaneColumns;
  const float per_length = bin_row[kHalfLength] > 0.f ? 0.5f / bin_row[kHalfLength] : 0.f;
  const float slope = plane_row[kRiseMm] * per_length;
  if (!begin((item * ring.bins + bin) * ring.planes + plane, sqrtf(1.f + slope * slope) / float(ring.rays))) return;

  const Axis z(plane_row[kMiddle], plane_row[kRise] * per_length);
  for (int ray = 0; ray < ring.rays; ++ray) {
    Line line = bin_line(grid, view_row, bin_row, ray, ring.rays);
    if (line.empty()) continue;
    line.keep_part(part, ring.parts);
    walk_cells(line, z, grid, [&](int column, int slice, float length) {
      const Index first = Index(column) * grid.nz;
      if (ring.reach == 0) {
        if (slice >= 0 && slice < grid.nz) visit(first + slice, length);
        return;
      }
      const int last = smaller(slice + ring.reach, grid.nz - 1);
#pragma unroll 1
      for (int k = larger(slice - ring.reach, 0); k <= last; ++k) visit(first + k, length * taps[k - slice + ring.reach]);
    });
  }
  end();
}

// Overwrites the sinogram if lines are whole; adds to it if they are cut into parts.
GR_KERNEL ring_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, RingLaunch ring,
                       const float* view_table, const float* bin_table, const float* plane_table, const float* taps) {
  for_each(count, [&](Index item) {
    Index element;
    float scale, sum = 0.f;
    trace_bin(
        item, views, grid, ring, view_table, bin_table, plane_table, taps,
        [&](Index element_, float scale_) { element = element_, scale = scale_; return true; },
        [&](Index voxel, float weight) { sum += weight * __ldg(image + voxel); },
        [&] {
          if (ring.parts == 1) sinogram[element] = scale * sum;
          else atomicAdd(sinogram + element, scale * sum);
        });
  });
}

// Adds to the image.
GR_KERNEL ring_back(Index count, float* image, const float* sinogram, const int* views, Grid grid, RingLaunch ring,
                    const float* view_table, const float* bin_table, const float* plane_table, const float* taps) {
  for_each(count, [&](Index item) {
    float value;
    trace_bin(
        item, views, grid, ring, view_table, bin_table, plane_table, taps,
        [&](Index element, float scale) { value = scale * sinogram[element]; return value != 0.f; },
        [&](Index voxel, float weight) { atomicAdd(image + voxel, weight * value); }, [] {});
  });
}
