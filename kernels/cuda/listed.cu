// Listed bins of a ring's sinogram: values[i] is what ring.cu gives the bin in row i of the list.
//
// One thread owns one row. The list runs through planes, then timing bins, then radial bins, so a warp's lanes lie on
// one line or a few. They start at the same places along it, take the same steps in x and y, and so touch one column
// together.
#include "../listed.h"
#include "response.h"
#include "sink.h"

// Calls visit(voxel, weight) along a bin's rays.
template <bool Timed, class Visit>
GR_INLINE void weigh_listed(const ListedBin& bin, const Grid& grid, int rays, const Flight& flight,
                            const float* response, Visit visit) {
  float first = -kHuge, last = kHuge;
  if (Timed) {  // Keep the steps in which the bin responds, and keep them whole. Neighbours share their starts.
    const float margin = 1.f / grid.per_mm_x + 1.f / grid.per_mm_y, apart = 0.25f * flight.reach;
    first = floorf((bin.earliest(flight) - margin) / apart) * apart, last = bin.latest(flight) + margin;
  }
  const auto below = [&](float t) {
    const float distance = clamped(fmaf(t, bin.stretch, -bin.centre), -flight.reach, flight.reach);
    return response_at(response, (distance + flight.reach) * flight.per_mm);
  };
#pragma unroll 1
  for (int ray = 0; ray < rays; ++ray) {
    Line line = bin_line(grid, bin.view, bin.row, ray, rays);
    line.t0 = larger(line.t0, first), line.t1 = smaller(line.t1, last);
    if (line.empty()) continue;
    Axis z = bin.z;
    z.start(line.t0);
    float before = Timed ? below(line.t0) : 0.f;
    walk_columns(line, grid, [&](int column, float enter, float leave) {
      const float after = Timed ? below(leave) : 0.f;
      const float density = Timed ? quotient(larger(after - before, 0.f), larger(leave - enter, 1e-10f)) : bin.stretch;
      before = after;
      cut_step(z, enter, leave, [&](int slice, float from, float to) {
        if (density > 0.f && slice >= 0 && slice < grid.nz)
          visit(Index(column) * grid.nz + slice, density * (to - from));
      });
    });
  }
}

template <class Visit>
GR_INLINE void weigh_row(Index row, const Grid& grid, const Ring& ring, const Flight& flight,
                         const ListedTables& tables, Visit visit) {
  if (tables.listed[row * kListedColumns + kLine] < 0) return;
  const ListedBin bin(ring, flight, tables, row);
  if (tables.response)
    weigh_listed<true>(bin, grid, ring.rays, flight, tables.response, visit);
  else
    weigh_listed<false>(bin, grid, ring.rays, flight, tables.response, visit);
}

// Overwrites the values.
GR_KERNEL listed_forward(Index count, float* values, const float* image, const int* listed, Grid grid, Ring ring,
                         const float* view_table, const float* bin_table, const float* plane_table, Flight flight,
                         const float* response) {
  for_each(count, [&](Index row) {
    // A voxel is used one step after it is asked for, so the next step does not wait for it.
    float sum = 0.f, value = 0.f, weight = 0.f;
    weigh_row(row, grid, ring, flight, {listed, view_table, bin_table, plane_table, response},
              [&](Index voxel, float next) { sum += weight * value, value = __ldg(image + voxel), weight = next; });
    values[row] = (sum + weight * value) / float(ring.rays);
  });
}

// Adds to the image.
GR_KERNEL listed_back(Index count, float* image, int* peaks, Index* sums, const float* values, const int* listed,
                      Grid grid, Ring ring, const float* view_table, const float* bin_table, const float* plane_table,
                      Flight flight, const float* response) {
  const Sink sink{image, peaks, sums};
  for_each(count, [&](Index row) {
    const float value = values[row] / float(ring.rays);
    if (value == 0.f) return;
    weigh_row(row, grid, ring, flight, {listed, view_table, bin_table, plane_table, response},
              [&](Index voxel, float weight) { sink.add(voxel, weight * value); });
  });
}
