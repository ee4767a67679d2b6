// Time of flight. A bin's response at distance d from its centre, along the ray, is its box blurred by the timing's
// Gaussian. Its integral is tabulated, so the weight of any stretch is a difference of two look-ups, and the bins'
// weights add up to the stretch's length however sharp the timing.
#pragma once
#include "trace.h"

struct Flight {
  int bins;
  float bin_size;  // mm
  float reach;     // the response is zero further from the centre; the table covers -reach..reach
  float per_mm;    // entries of the table
};

// The integral of the response up to d.
GR_INLINE float response_below(const Flight& flight, const float* table, float d) {
  const float place = (clamped(d, -flight.reach, flight.reach) + flight.reach) * flight.per_mm;
  const int below = int(place);
  return table[below] + (place - float(below)) * (table[below + 1] - table[below]);
}

GR_INLINE float bin_centre(const Flight& flight, int bin) {
  return (float(bin) - 0.5f * float(flight.bins - 1)) * flight.bin_size;
}

// Calls visit(voxel, weight) along an arbitrary ray: lengths, or with a table the response of the ray's own bin.
template <class Visit>
GR_INLINE void weigh_ray(const float* ray, const Grid& grid, const Flight& flight, const float* table, int x_low,
                         int x_high, Visit visit) {
  const Line line = ray_line(ray, grid, x_low, x_high);
  if (line.empty()) return;
  const float centre = ray[kCentre];
  float before = table ? response_below(flight, table, line.t0 - centre) : line.t0;
  Axis z(ray[kPointZ], ray[kRateZ]);
  z.start(line.t0);
  walk_columns(line, grid, [&](int column, float enter, float leave) {
    cut_step(z, enter, leave, [&](int slice, float, float to) {
      const float after = table ? larger(response_below(flight, table, to - centre), before) : to;
      if (slice >= 0 && slice < grid.nz) visit(Index(column) * grid.nz + slice, after - before);
      before = after;
    });
  });
}
