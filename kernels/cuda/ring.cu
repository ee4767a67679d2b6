// Ring PET: sinogram[v][bin][plane][k] = sum over voxels of length * image, averaged over the bin's rays. With time of
// flight, each step through a column is weighted by the mean response of bin k over it.
//
// These plain kernels serve what the others do not, above all sinograms with too few planes to share a trace.
// One thread owns one element. A warp holds neighbouring planes of a single line, so its lanes take the same steps in x
// and y and touch neighbouring z of one column. A small problem is spread over more threads by cutting each line into
// parts.
#include "../flight.h"
#include "sink.h"

struct RingLaunch {
  int lanes;  // planes, padded to whole warps where that wastes little
  int parts;
};

struct RingTables {
  const int* views;
  const float *view_table, *bin_table, *plane_table, *response;
};

// Calls begin(element, scale), and if that returns true, visit(voxel, weight) along the bin's rays and then end().
template <bool Timed, class Begin, class Visit, class End>
GR_INLINE void trace_bin(Index item, const Grid& grid, const Ring& ring, const RingLaunch& launch, const Flight& flight,
                         const RingTables& tables, Begin begin, Visit visit, End end) {
  const int plane = take_index(item, launch.lanes), k = Timed ? take_index(item, flight.bins) : 0;
  const int bin = take_index(item, ring.bins), part = take_index(item, launch.parts);
  if (plane >= ring.planes) return;
  const float* view_row = tables.view_table + Index(tables.views[item]) * kViewColumns;
  const float* bin_row = tables.bin_table + bin * kBinColumns;
  const float* plane_row = tables.plane_table + Index(plane) * kPlaneColumns;
  const float stretch = plane_stretch(plane_row, bin_row[kHalfLength]), centre = bin_centre(flight, k);
  const Index element = (item * ring.bins + bin) * ring.planes + plane;
  if (!begin(Timed ? element * flight.bins + k : element, (Timed ? 1.f : stretch) / float(ring.rays))) return;

  for (int ray = 0; ray < ring.rays; ++ray) {
    Line line = bin_line(grid, view_row, bin_row, ray, ring.rays);
    if (Timed) {  // Keep the steps in which bin k responds, and keep them whole. Such lines are not cut into parts.
      const float margin = 1.f / grid.per_mm_x + 1.f / grid.per_mm_y;
      line.t0 = larger(line.t0, (centre - flight.reach) / stretch - margin);
      line.t1 = smaller(line.t1, (centre + flight.reach) / stretch + margin);
    }
    if (line.empty()) continue;
    line.keep_part(part, launch.parts);
    Axis z = plane_axis(plane_row, bin_row[kHalfLength]);
    z.start(line.t0);
    float before = Timed ? response_below(flight, tables.response, line.t0 * stretch - centre) : 0.f;
    walk_columns(line, grid, [&](int column, float enter, float leave) {
      const float after = Timed ? response_below(flight, tables.response, leave * stretch - centre) : 0.f;
      const float density = Timed ? larger(after - before, 0.f) / (leave - enter) : 1.f;
      const Index first = Index(column) * grid.nz;
      before = after;
      cut_step(z, enter, leave, [&](int slice, float from, float to) {
        if (slice >= 0 && slice < grid.nz) visit(first + slice, density * (to - from));
      });
    });
  }
  end();
}

// Overwrites the sinogram if lines are whole; adds to it if they are cut into parts.
template <bool Timed>
GR_INLINE void project_bins(Index count, float* sinogram, const float* image, const Grid& grid, const Ring& ring,
                            const RingLaunch& launch, const Flight& flight, const RingTables& tables) {
  for_each(count, [&](Index item) {
    Index element;
    float scale, sum = 0.f;
    trace_bin<Timed>(
        item, grid, ring, launch, flight, tables,
        [&](Index element_, float scale_) {
          element = element_, scale = scale_;
          return true;
        },
        [&](Index voxel, float weight) { sum += weight * __ldg(image + voxel); },
        [&] {
          if (launch.parts == 1)
            sinogram[element] = scale * sum;
          else
            atomicAdd(sinogram + element, scale * sum);
        });
  });
}

// Adds to the image.
template <bool Timed>
GR_INLINE void back_project_bins(Index count, const Sink& sink, const float* sinogram, const Grid& grid,
                                 const Ring& ring, const RingLaunch& launch, const Flight& flight,
                                 const RingTables& tables) {
  for_each(count, [&](Index item) {
    float value;
    trace_bin<Timed>(
        item, grid, ring, launch, flight, tables,
        [&](Index element, float scale) {
          value = scale * sinogram[element];
          return value != 0.f;
        },
        [&](Index voxel, float weight) { sink.add(voxel, weight * value); }, [] {});
  });
}

GR_KERNEL ring_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, RingLaunch launch,
                       Ring ring, const float* view_table, const float* bin_table, const float* plane_table) {
  project_bins<false>(count, sinogram, image, grid, ring, launch, {}, {views, view_table, bin_table, plane_table});
}

GR_KERNEL ring_back(Index count, float* image, int* peaks, Index* sums, const float* sinogram, const int* views,
                    Grid grid, RingLaunch launch, Ring ring, const float* view_table, const float* bin_table,
                    const float* plane_table) {
  back_project_bins<false>(count, {image, peaks, sums}, sinogram, grid, ring, launch, {},
                           {views, view_table, bin_table, plane_table});
}

GR_KERNEL flight_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid,
                         RingLaunch launch, Ring ring, const float* view_table, const float* bin_table,
                         const float* plane_table, Flight flight, const float* response) {
  project_bins<true>(count, sinogram, image, grid, ring, launch, flight,
                     {views, view_table, bin_table, plane_table, response});
}

GR_KERNEL flight_back(Index count, float* image, int* peaks, Index* sums, const float* sinogram, const int* views,
                      Grid grid, RingLaunch launch, Ring ring, const float* view_table, const float* bin_table,
                      const float* plane_table, Flight flight, const float* response) {
  back_project_bins<true>(count, {image, peaks, sums}, sinogram, grid, ring, launch, flight,
                          {views, view_table, bin_table, plane_table, response});
}
