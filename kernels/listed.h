// A list of some of the bins of a ring's sinogram, such as those that hold counts.
#pragma once
#include "flight.h"

// The columns of the list: view * bins + radial bin, or -1 in a row that only pads; and timing bin * planes + plane.
enum ListedColumn { kLine, kPlace, kListedColumns };

struct ListedTables {
  const int* listed;
  const float *view_table, *bin_table, *plane_table;
  const float* response;  // null without time of flight
};

struct ListedBin {
  const float *view, *row, *plane;  // in the tables of views, bins and planes
  Axis z;
  float stretch, centre;

  GR_INLINE ListedBin(const Ring& ring, const Flight& flight, const ListedTables& tables, Index at)
      : ListedBin(ring, flight, tables, tables.listed[at * kListedColumns + kLine],
                  tables.listed[at * kListedColumns + kPlace]) {}

  GR_INLINE ListedBin(const Ring& ring, const Flight& flight, const ListedTables& tables, int line, int place)
      : view(tables.view_table + line / ring.bins * kViewColumns),
        row(tables.bin_table + line % ring.bins * kBinColumns),
        plane(tables.plane_table + Index(place % ring.planes) * kPlaneColumns),
        z(plane_axis(plane, row[kHalfLength])),
        stretch(plane_stretch(plane, row[kHalfLength])),
        centre(bin_centre(flight, place / ring.planes)) {}

  // The t between which its timing bin responds.
  GR_INLINE float earliest(const Flight& flight) const { return (centre - flight.reach) / stretch; }
  GR_INLINE float latest(const Flight& flight) const { return (centre + flight.reach) / stretch; }
};

// Gives each of a ray's `bins` timing bins the ray's value, but for bin `skipped`, which gets zero.
GR_KERNEL spread_over_timing(Index count, float* out, const float* values, int bins, int skipped) {
  for_each(count / bins, [=](Index ray) {
    for (int k = 0; k < bins; ++k) out[ray * bins + k] = k == skipped ? 0.f : values[ray];
  });
}
