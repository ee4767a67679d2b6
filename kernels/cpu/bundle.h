// Siddon's traversal of neighbouring bins of a camera, with a ray of each in the lanes of vectors.
//
// Planes of equal depth cut the rays at most a voxel apart. Between two of them a ray crosses at most one face along x
// and one along y, so every cut has three pieces, some of no length, and the walk takes no branch. The crossings are
// those of ../trace.h.
#pragma once
#include "../camera.h"
#include "vectors.h"

struct BundleCut {
  Ints columns[3];  // all within the grid; the first is the last of the cut before
  Floats lengths[3];
};

// The planes of one view. Those of the camera serve if it has slabs, as these are no thicker than a voxel.
GR_INLINE Axis depth_planes(const Grid& grid, const Camera& camera, const float* view) {
  const float per_mm =
      camera.slabs > 1 ? camera.cuts_per_mm : larger(camera.cuts_per_mm, larger(grid.per_mm_x, grid.per_mm_y));
  return Axis(view[kHeadRadius] * per_mm, per_mm);
}

GR_INLINE int slab_of(const Camera& camera, int cut) {
  return clamped(camera.cuts_per_slab == 1 ? cut : cut / camera.cuts_per_slab, 0, camera.slabs - 1);
}

class Bundle {
 public:
  static constexpr int kNoCut = 1 << 30;
  int first = kNoCut, last = -kNoCut;  // the cuts, both included, in which any ray lies within the grid

  // Ray `ray` of each bin from `bin` on, as far as there are bins.
  GR_INLINE Bundle(const Grid& grid, const Camera& camera, const float* view, const float* bin_table, int bin, int ray)
      : depth(depth_planes(grid, camera, view)) {
    float nearest = kHuge, farthest = -kHuge;
    for (int lane = 0; lane < smaller(kLanes, camera.bins - bin); ++lane) {
      Line line = bin_line(grid, view, bin_table + (bin + lane) * kBinColumns, ray, camera.rays);
      if (line.empty()) continue;
      x.start(lane, line.x, line.t0, grid.ny), y.start(lane, line.y, line.t0, 1);
      column[lane] = line.x.cell * grid.ny + line.y.cell, at[lane] = line.t0, end[lane] = line.t1;
      nearest = smaller(nearest, line.t0), farthest = larger(farthest, line.t1);
    }
    if (nearest > farthest) return;
    depth.start(nearest), first = depth.cell;
    depth.start(farthest), last = depth.cell;
  }

  // Call it on one cut after another, from no later than `first`.
  GR_INLINE BundleCut advance(int cut) {
    const Floats from = at, to = at = clamped(in_every_lane(depth.crossing(cut + 1)), from, end);
    const Floats at_x = clamped(x.next, from, to), at_y = clamped(y.next, from, to);
    const Floats one = smaller(at_x, at_y), two = larger(at_x, at_y);
    const Ints start = column, along_x = x.cross(to), along_y = y.cross(to);
    column += along_x + along_y;
    return {{start, start + (at_x < at_y ? along_x : along_y), column}, {one - from, two - one, to - two}};
  }

 private:
  // An Axis in each lane. One that is left as it starts crosses nothing.
  struct Faces {
    Floats origin{}, face = in_every_lane(kHuge), next = in_every_lane(kHuge);
    float inverse = 1.f, step = 0.f;
    int stride = 0;

    GR_INLINE void start(int lane, Axis& axis, float t, int pitch) {
      axis.start(t);
      if (axis.rate == 0.f) return;
      inverse = axis.inverse, step = float(axis.step), stride = axis.step * pitch;
      origin[lane] = axis.origin, face[lane] = float(axis.cell + (axis.step > 0)), next[lane] = axis.next;
    }

    // Passes the next face if it lies before `t`, and returns the change of column.
    GR_INLINE Ints cross(Floats t) {
      const Ints crossed = next < t;
      face += crossed ? in_every_lane(step) : Floats{};
      next = crossed ? (face - origin) * inverse : next;
      return crossed & stride;
    }
  };

  Axis depth;
  Faces x, y;
  Ints column{};
  Floats at{}, end{};
};
