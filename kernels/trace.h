// Siddon's traversal, shared by forward and back projection in every geometry.
//
// A ray is traced in x and y as a line through columns of voxels; a third axis, z or depth, then cuts those steps.
// Positions are in voxels from the grid's lowest corner, and the parameter t is in mm. Images are [x][y][z].
// A cell owns its lower faces, so a ray that lies in a face is counted once.
#pragma once
#include "portable.h"

// A line this close below a face that it runs along (in voxels) lies in that face. Rounding must not decide.
constexpr float kOnFace = 1e-3f;

struct Grid {
  int nx;
  int ny;
  int nz;
  float per_mm_x;  // 1 / voxel size
  float per_mm_y;
  float axis_x;  // where the scanner's axis is
  float axis_y;
};

// One coordinate of a line, origin + t * rate, and the cell that it has reached.
struct Axis {
  float origin, rate, inverse;
  float next;  // the t at which it leaves the cell
  int cell, step;

  GR_INLINE Axis(float origin_, float rate_)
      : origin(origin_),
        rate(rate_),
        inverse(rate_ != 0.f ? 1.f / rate_ : 0.f),
        next(kHuge),
        cell(0),
        step(rate_ > 0.f ? 1 : -1) {}

  // Every crossing comes from this one expression, so clipping and stepping cannot disagree.
  GR_INLINE float crossing(int face) const { return (float(face) - origin) * inverse; }
  GR_INLINE float exit() const { return crossing(cell + (step > 0)); }
  GR_INLINE float entry() const { return crossing(cell + (step < 0)); }

  // Narrows t0..t1 to the cells low..high - 1.
  GR_INLINE void clip(int low, int high, float& t0, float& t1) const {
    if (rate == 0.f) {
      if (origin + kOnFace < float(low) || origin + kOnFace >= float(high)) t1 = t0;
      return;
    }
    t0 = larger(t0, crossing(step > 0 ? low : high));
    t1 = smaller(t1, crossing(step > 0 ? high : low));
  }

  GR_INLINE void start(float t) {
    if (rate == 0.f) {
      cell = int(floorf(origin + kOnFace));
      return;
    }
    cell = int(floorf(origin + t * rate));
    if (entry() > t) cell -= step;
    if (exit() <= t) cell += step;
    next = exit();
  }

  GR_INLINE void advance() {
    cell += step;
    next = exit();
  }
};

// The part t0..t1 of a transaxial line.
struct Line {
  Axis x, y;
  float t0, t1;

  GR_INLINE void clip(const Grid& grid) {
    x.clip(0, grid.nx, t0, t1);
    y.clip(0, grid.ny, t0, t1);
  }

  GR_INLINE bool empty() const { return !(t0 < t1); }

  // Keeps one of `parts` equal pieces, which meet exactly.
  GR_INLINE void keep_part(int part, int parts) {
    const float first = t0, last = t1, each = (t1 - t0) / float(parts);
    t0 = fmaf(each, float(part), first);
    if (part + 1 < parts) t1 = smaller(fmaf(each, float(part + 1), first), last);
  }
};

// The columns of the tables that describe a sinogram's lines.
enum ViewColumn { kAcrossX, kAcrossY, kAlongX, kAlongY, kHeadRadius, kViewColumns };
enum BinColumn { kOffset, kWidth, kHalfLength, kBinColumns };

// Ray `ray` of `rays`, spread evenly across the bin's width, clipped to the grid.
GR_INLINE Line bin_line(const Grid& grid, const float* view, const float* bin, int ray, int rays) {
  const float offset = bin[kOffset] + bin[kWidth] * ((float(ray) + 0.5f) / float(rays) - 0.5f);
  Line line{Axis(fmaf(offset * view[kAcrossX], grid.per_mm_x, grid.axis_x), view[kAlongX] * grid.per_mm_x),
            Axis(fmaf(offset * view[kAcrossY], grid.per_mm_y, grid.axis_y), view[kAlongY] * grid.per_mm_y),
            -bin[kHalfLength], bin[kHalfLength]};
  line.clip(grid);
  return line;
}

// Calls visit(column, enter, leave) for each column that a clipped line passes through, in order.
// The walk ends at t1, which is no later than the crossing of the grid's far face, so it never leaves the grid.
template <class Visit>
GR_INLINE void walk_columns(Line line, const Grid& grid, Visit visit) {
  if (line.empty()) return;
  line.x.start(line.t0);
  line.y.start(line.t0);
  for (float t = line.t0; t < line.t1;) {
    const float leave = smaller(smaller(line.x.next, line.y.next), line.t1);
    if (leave > t) visit(line.x.cell * grid.ny + line.y.cell, t, leave);
    t = larger(t, leave);
    if (line.x.next <= line.y.next)
      line.x.advance();
    else
      line.y.advance();
  }
}

// Calls visit(cell, from, to) for each piece of a step between the faces of `third`.
// That is not clipped: the caller masks cells that are out of range, which keeps a warp's planes in step.
template <class Visit>
GR_INLINE void cut_step(Axis& third, float enter, float leave, Visit visit) {
  for (float from = enter;; third.advance()) {
    const float to = clamped(third.next, from, leave);
    visit(third.cell, from, to);
    if (third.next >= leave) return;
    from = to;
  }
}

struct Ring {
  int bins;
  int planes;
  int rays;
  int reach;  // slices on either side of a plane that its axial rays cover
};

// The columns of the table of planes: z half way along and its change from end to end, in slices; that change in mm.
enum PlaneColumn { kMiddle, kRise, kRiseMm, kPlaneColumns };

GR_INLINE Axis plane_axis(const float* plane, float half_length) {
  return Axis(plane[kMiddle], half_length > 0.f ? 0.5f * plane[kRise] / half_length : 0.f);
}

// The length of a plane's ray for each mm of its transaxial line.
GR_INLINE float plane_stretch(const float* plane, float half_length) {
  const float slope = half_length > 0.f ? 0.5f * plane[kRiseMm] / half_length : 0.f;
  return sqrtf(1.f + slope * slope);
}

// The columns of the table of arbitrary rays: a point, the rates, the range of t, which lies within the grid's z, and
// the t at the centre of the ray's time-of-flight bin.
enum RayColumn { kPointX, kPointY, kPointZ, kRateX, kRateY, kRateZ, kFirst, kLast, kCentre, kRayColumns };

// An arbitrary ray's line, clipped to the grid.
GR_INLINE Line ray_line(const float* ray, const Grid& grid) {
  Line line{Axis(ray[kPointX], ray[kRateX]), Axis(ray[kPointY], ray[kRateY]), ray[kFirst], ray[kLast]};
  line.clip(grid);
  return line;
}
