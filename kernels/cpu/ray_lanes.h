// Rows of the table of arbitrary rays, one in each lane of a vector, clipped to the grid.
#pragma once
#include "../flight.h"
#include "vectors.h"

GR_INLINE Floats as_floats(Ints values) { return __builtin_convertvector(values, Floats); }
GR_INLINE Ints truncated(Floats values) { return __builtin_convertvector(values, Ints); }
GR_INLINE Floats magnitude(Floats values) { return Floats(Ints(values) & 0x7fffffff); }

// Of cells 0..size - 1, the one that is nearest to `place`.
GR_INLINE Ints cell_at(Floats place, int size) {
  return truncated(smaller(larger(place, Floats{}), in_every_lane(float(size - 1))));
}

// As an Axis, on a grid of `size` cells.
struct AxisLanes {
  Floats origin, rate, inverse;
  int size;

  GR_INLINE AxisLanes(Floats origin_, Floats rate_, int size_)
      : origin(rate_ != 0.f ? origin_ : origin_ + kOnFace),
        rate(rate_),
        inverse(rate_ != 0.f ? 1.f / rate_ : Floats{}),
        size(size_) {}

  GR_INLINE Floats at(Floats t) const { return origin + t * rate; }
  GR_INLINE Floats crossing(Floats face) const { return (face - origin) * inverse; }

  GR_INLINE void clip(Floats& t0, Floats& t1) const {
    const Floats low = crossing(Floats{}), high = crossing(in_every_lane(float(size)));
    const Ints outside = (origin < 0.f) | (origin >= float(size));
    t0 = rate != 0.f ? larger(t0, smaller(low, high)) : t0;
    t1 = rate != 0.f ? smaller(t1, larger(low, high)) : outside ? t0 : t1;
  }
};

struct RayTable {
  Grid grid;
  const float* rows;
  Flight flight;
  const float* response;  // null without time of flight

  GR_INLINE const float* row(int number) const { return rows + Index(number) * kRayColumns; }
};

struct RayLanes {
  AxisLanes x, y, z;
  Floats t0, t1, centre;

  GR_INLINE RayLanes(const RayTable& table, const float* const* rays)
      : x(column(rays, kPointX), column(rays, kRateX), table.grid.nx),
        y(column(rays, kPointY), column(rays, kRateY), table.grid.ny),
        z(column(rays, kPointZ), column(rays, kRateZ), table.grid.nz),
        t0(column(rays, kFirst)),
        t1(column(rays, kLast)),
        centre(column(rays, kCentre)) {
    if (table.response) t0 = larger(t0, centre - table.flight.reach), t1 = smaller(t1, centre + table.flight.reach);
    x.clip(t0, t1), y.clip(t0, t1), z.clip(t0, t1);
  }

 private:
  static GR_INLINE Floats column(const float* const* rays, RayColumn which) {
    Floats values;
    for (int lane = 0; lane < kLanes; ++lane) values[lane] = rays[lane][which];
    return values;
  }
};
