// The rays of one sinogram bin, which cooperating threads trace between them.
#pragma once
#include "../trace.h"
#include "cooperation.h"

// The faces across one axis that a ray meets. It has no branch, so lanes on different rays stay together.
struct Faces {
  float origin, inverse;  // A ray that runs along the faces meets the next one at kHuge.
  float next;             // the number of that face

  GR_INLINE Faces() {}
  GR_INLINE Faces(const Axis& started)
      : origin(started.rate != 0.f ? started.origin : float(started.cell)),
        inverse(started.rate != 0.f ? started.inverse : kHuge),
        next(float(started.cell + (started.rate >= 0.f))) {}

  GR_INLINE float step() const { return inverse > 0.f ? 1.f : -1.f; }
  GR_INLINE int cell() const { return int(next) - (inverse > 0.f); }
  GR_INLINE float crossing() const { return (next - origin) * inverse; }
};

struct Bin {
  Grid grid;
  const float *view, *row;
  int rays;
  float t0, t1;  // from where the first ray enters the grid to where the last leaves it
  float rate_x, rate_y, inverse_x, inverse_y;

  GR_INLINE Bin(const Grid& grid_, const float* view_, const float* row_, int rays_)
      : grid(grid_), view(view_), row(row_), rays(rays_), t0(kHuge), t1(-kHuge) {
    int ray = 0;
#pragma unroll 1
    do {
      const Line own = bin_line(grid, view, row, ray, rays);
      if (!own.empty()) t0 = fminf(t0, own.t0), t1 = fmaxf(t1, own.t1);
      rate_x = own.x.rate, inverse_x = rate_x != 0.f ? own.x.inverse : kHuge;
      rate_y = own.y.rate, inverse_y = rate_y != 0.f ? own.y.inverse : kHuge;
    } while (++ray < rays);
  }

  GR_INLINE float half_length() const { return row[kHalfLength]; }
  GR_INLINE float faces_per_mm() const { return fabsf(rate_x) + fabsf(rate_y); }
  GR_INLINE bool empty() const { return !(t0 < t1); }

  // Where a ray passes t = 0, as in bin_line. One that runs along an axis's faces is put in the middle of its cell.
  GR_INLINE float2 origin(int ray) const {
    const float offset = row[kOffset] + row[kWidth] * (__fdividef(float(ray) + 0.5f, float(rays)) - 0.5f);
    const float x = fmaf(offset * view[kAcrossX], grid.per_mm_x, grid.axis_x);
    const float y = fmaf(offset * view[kAcrossY], grid.per_mm_y, grid.axis_y);
    return make_float2(rate_x != 0.f ? x : floorf(x + kOnFace) + 0.5f, rate_y != 0.f ? y : floorf(y + kOnFace) + 0.5f);
  }

  // The cell in which a ray is at t. Within rounding of a face it may be either.
  GR_INLINE float2 cell(float2 origin, float t) const {
    return make_float2(floorf(fmaf(t, rate_x, origin.x)), floorf(fmaf(t, rate_y, origin.y)));
  }

  // The t at which it leaves a cell across x, and across y.
  GR_INLINE float2 exits(float2 origin, float2 cell) const {
    return make_float2((cell.x + (inverse_x > 0.f ? 1.f : 0.f) - origin.x) * inverse_x,
                       (cell.y + (inverse_y > 0.f ? 1.f : 0.f) - origin.y) * inverse_y);
  }

  GR_INLINE float2 steps() const { return make_float2(inverse_x > 0.f ? 1.f : -1.f, inverse_y > 0.f ? 1.f : -1.f); }

  // A cell's column, or -1 outside the grid.
  GR_INLINE int column(float2 cell) const {
    const int x = __float2int_rd(cell.x), y = __float2int_rd(cell.y);
    return unsigned(x) < unsigned(grid.nx) && unsigned(y) < unsigned(grid.ny) ? x * grid.ny + y : -1;
  }
};

// The length of a plane's ray for each mm of its line, over the number of rays.
GR_INLINE float plane_scale(const float* plane, const Bin& bin) {
  const float slope = __fdividef(0.5f * plane[kRiseMm], fmaxf(bin.half_length(), 1e-6f));
  return __fdividef(sqrtf(fmaf(slope, slope, 1.f)), float(bin.rays));
}

// Line `line` of a chunk of views.
GR_INLINE Bin sinogram_bin(const Grid& grid, const int* views, const float* view_table, const float* bin_table,
                           int line, int bins, int rays) {
  const int view = line / bins;
  return {grid, view_table + Index(views[view]) * kViewColumns, bin_table + (line - view * bins) * kBinColumns, rays};
}
