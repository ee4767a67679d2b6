// Arbitrary rays: sinogram[i] = sum over voxels of weight * image, along ray views[i].
//
// The rays are sorted into strips, and those of a strip are traced in lockstep, one in each lane of a vector.
#pragma once
#include "bands.h"
#include "columns.h"
#include "response.h"
#include "strips.h"

// An Axis in each lane.
struct Axes {
  Floats origin, inverse, next, face, step;  // `face` is the one crossed at `next`
  Ints stride;                               // in the image

  GR_INLINE void set(int lane, Axis axis, int voxels_apart) {
    origin[lane] = axis.origin, inverse[lane] = axis.inverse, next[lane] = axis.next, step[lane] = float(axis.step);
    face[lane] = float(axis.cell + (axis.step > 0)), stride[lane] = axis.step * voxels_apart;
  }

  // Advances the lanes that leave their cell by t. Returns how far that moves them in the image.
  GR_INLINE Ints advance(Floats t) {
    const Ints leaves = next <= t;
    face = leaves ? face + step : face;
    next = leaves ? (face - origin) * inverse : next;
    return leaves & stride;
  }
};

class RayBundle {
 public:
  RayBundle(const Grid& grid_, const float* ray_table_, const int* listed_, const Flight& flight_,
            const float* response_)
      : grid(grid_), ray_table(ray_table_), listed(listed_), flight(flight_), response(response_) {}

  void forward(float* sinogram, const float* image, const int* first, const int* last) {
    for (const int* ray = first; ray < last; ++ray) sinogram[*ray] = 0.f;
    while (fill(first, last)) {
      Floats sums{};
      walk([&](const Index* voxel, Floats weights) {
        Floats values;
        for (int lane = 0; lane < kLanes; ++lane) values[lane] = image[voxel[lane]];
        sums += weights * values;
      });
      for (int lane = 0; lane < used; ++lane) sinogram[places[lane]] = sums[lane];
    }
  }

  void back(float* image, const float* sinogram, const int* first, const int* last) {
    while (fill(first, last)) {
      Floats values{};
      for (int lane = 0; lane < used; ++lane) values[lane] = sinogram[places[lane]];
      walk([=](const Index* voxel, Floats weights) {
        const Floats terms = weights * values;
        for (int lane = 0; lane < kLanes; ++lane) image[voxel[lane]] += terms[lane];
      });
    }
  }

 private:
  // Takes rays that meet the grid until the lanes are full. Spare lanes rest in the first one's first voxel.
  bool fill(const int*& next, const int* last) {
    for (used = 0; used < kLanes && next < last; ++next) {
      if (last - next > 2 * kLanes) __builtin_prefetch(listed + next[2 * kLanes]);
      if (last - next > kLanes) prefetch(ray_table + Index(listed[next[kLanes]]) * kRayColumns, kRayColumns);
      const float* ray = ray_table + Index(listed[*next]) * kRayColumns;
      Line line = ray_line(ray, grid);
      Axis third(ray[kPointZ], ray[kRateZ]);
      third.clip(0, grid.nz, line.t0, line.t1);
      if (line.empty()) continue;
      line.x.start(line.t0), line.y.start(line.t0), third.start(line.t0);
      x.set(used, line.x, grid.ny * grid.nz), y.set(used, line.y, grid.nz), z.set(used, third, 1);
      starts[used] = (Index(line.x.cell) * grid.ny + line.y.cell) * grid.nz + third.cell;
      t0[used] = line.t0, t1[used] = line.t1, centre[used] = ray[kCentre], places[used++] = *next;
    }
    for (int lane = used; lane < kLanes; ++lane) starts[lane] = starts[0], t0[lane] = t1[lane] = -kHuge;
    return used > 0;
  }

  // Calls visit(voxels, weights) at each step. A ray that has ended stays in its last voxel, with no weight.
  template <class Visit>
  GR_INLINE void walk(Visit visit) const {
    Axes a = x, b = y, c = z;
    Index voxels[kLanes];
    std::copy_n(starts, kLanes, voxels);
    const Flight own = flight;
    Floats before = response ? response_below(own, response, t0 - centre) : t0;
    for (;;) {
      const Floats leave = smaller(smaller(a.next, b.next), smaller(c.next, t1));
      const Floats after = larger(response ? response_below(own, response, leave - centre) : leave, before);
      visit(voxels, after - before);
      const Ints going = leave < t1;
      if (!any_lane(going)) return;
      const Floats t = going ? leave : in_every_lane(-2.f * kHuge);
      const Ints moves = a.advance(t) + b.advance(t) + c.advance(t);
      for (int lane = 0; lane < kLanes; ++lane) voxels[lane] += moves[lane];
      before = after;
    }
  }

  const Grid grid;
  const float* const ray_table;
  const int* const listed;
  const Flight flight;
  const float* const response;
  Axes x{}, y{}, z{};
  Floats t0{}, t1{}, centre{};
  Index starts[kLanes] = {};
  int places[kLanes], used = 0;
};

// Calls body(the rays in strips, the work).
template <class Body>
void with_strips(const Grid& grid, const float* ray_table, const int* listed, Index count, Body body) {
  try {
    body(Strips(grid, ray_table, listed, count), 3.0 * count * grid.nx);
  } catch (const std::bad_alloc&) {
    out_of_memory = true;
  }
}

// Overwrites the sinogram.
GR_KERNEL rays_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid,
                       const float* ray_table, Flight flight, const float* response) {
  with_strips(grid, ray_table, views, count, [&](const Strips& strips, double work) {
    share_tasks(strips.views() * strips.in_a_view(), work, [&] {
      return [&, bundle = RayBundle(grid, ray_table, views, flight, response)](Index strip) mutable {
        bundle.forward(sinogram, image, strips.first_of(0, strip), strips.first_of(0, strip + 1));
      };
    });
  });
}

// Adds to the image.
GR_KERNEL rays_back(Index count, float* image, const float* sinogram, const int* views, Grid grid,
                    const float* ray_table, Flight flight, const float* response) {
  with_strips(grid, ray_table, views, count, [&](const Strips& strips, double work) {
    for_each_band(strips.views(), strips.in_a_view(), threads_for(work), [&] {
      return [&, bundle = RayBundle(grid, ray_table, views, flight, response)](Index v, Index strip) mutable {
        bundle.back(image, sinogram, strips.first_of(v, strip), strips.first_of(v, strip + 1));
      };
    });
  });
}
