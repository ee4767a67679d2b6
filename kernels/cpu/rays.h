// Arbitrary rays: sinogram[i] = sum over voxels of weight * image, along ray views[i].
//
// The rays are sorted into strips, and those of a strip are traced in lockstep, one in each lane of a vector.
#pragma once
#include <climits>

#include "bands.h"
#include "ray_walk.h"
#include "strips.h"

class StripTracer {
 public:
  explicit StripTracer(const RayTable& table_) : table(table_), response(table_) {}

  void forward(float* sinogram, const float* image, const std::vector<SortedRay>& rays) const {
    for (size_t first = 0; first < rays.size(); first += kLanes) {
      Floats sums{};
      walk(rays, first, sinogram, image, [&](const auto* voxels, Floats weights) {
        Floats values;
        for (int lane = 0; lane < kLanes; ++lane) values[lane] = image[voxels[lane]];
        sums += weights * values;
      });
      const int used = int(smaller<size_t>(rays.size() - first, kLanes));
      for (int lane = 0; lane < used; ++lane) sinogram[rays[first + lane].place] = sums[lane];
    }
  }

  void back(float* image, const float* sinogram, const std::vector<SortedRay>& rays) const {
    for (size_t first = 0; first < rays.size(); first += kLanes) {
      Floats values;
      for (int lane = 0; lane < kLanes; ++lane)
        values[lane] = first + lane < rays.size() ? sinogram[rays[first + lane].place] : 0.f;
      walk(rays, first, sinogram, image, [=](const auto* voxels, Floats weights) {
        const Floats terms = weights * values;
        for (int lane = 0; lane < kLanes; ++lane) image[voxels[lane]] += terms[lane];
      });
    }
  }

 private:
  static constexpr Index kCachedVoxels = 1 << 20;

  // Walks a vector of rays from `first` on. Spare lanes repeat the last ray, which keeps them within the strip.
  template <class Visit>
  GR_INLINE void walk(const std::vector<SortedRay>& rays, size_t first, const float* sinogram, const float* image,
                      Visit visit) const {
    const float* rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) rows[lane] = table.row(rays[smaller(first + lane, rays.size() - 1)].row);

    // Sorted rays lie far apart in memory. Each step asks for one that is due later, as a burst would stall.
    const SortedRay* later = rays.data() + smaller(first + 2 * kLanes, rays.size());
    const SortedRay* const last = rays.data() + smaller(first + 3 * kLanes, rays.size());
    const auto asking_ahead = [&, all = table](const unsigned* voxels, Floats weights) __attribute__((always_inline)) {
      if (later < last) {
        const float* const row = all.row(later->row);
        __builtin_prefetch(row), __builtin_prefetch(row + kRayColumns - 1), __builtin_prefetch(sinogram + later->place);
        ++later;
      }
      visit(voxels, weights);
    };
    const RayWalk own(table, response, rows);
    const Index size = Index(table.grid.nx) * table.grid.ny * table.grid.nz;
    if (size <= UINT_MAX) return own.visit_steps(size > kCachedVoxels ? image : nullptr, asking_ahead);

    // A step is short enough to be told from the low bits of its voxel's number.
    Index voxels[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) voxels[lane] = own.first_voxel(lane);
    own.visit_steps(nullptr, [&](const unsigned* low, Floats weights) {
      for (int lane = 0; lane < kLanes; ++lane) voxels[lane] += int(low[lane] - unsigned(voxels[lane]));
      visit(voxels, weights);
    });
  }

  const RayTable table;
  const TickedResponse response;
};

// Calls body(the rays in strips, their tracer, the work).
template <class Body>
void with_strips(const RayTable& table, const int* listed, Index count, Body body) {
  try {
    const Strips strips(table, listed, count);
    if (!out_of_memory) body(strips, StripTracer(table), 3.0 * count * table.grid.nx);
  } catch (const std::bad_alloc&) {
    out_of_memory = true;
  }
}

// Overwrites the sinogram.
GR_KERNEL rays_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid,
                       const float* ray_table, Flight flight, const float* response) {
  const RayTable table{grid, ray_table, flight, response};
  with_strips(table, views, count, [&](const Strips& strips, const StripTracer& tracer, double work) {
    share_tasks(strips.missing() + 1, work, [&] {
      return [&, reader = Strips::Reader(strips)](Index strip) mutable {
        const std::vector<SortedRay>& rays = reader.rays_of(strip);
        if (strip < strips.missing()) return tracer.forward(sinogram, image, rays);
        for (const SortedRay& ray : rays) sinogram[ray.place] = 0.f;
      };
    });
  });
}

// Adds to the image.
GR_KERNEL rays_back(Index count, float* image, const float* sinogram, const int* views, Grid grid,
                    const float* ray_table, Flight flight, const float* response) {
  const RayTable table{grid, ray_table, flight, response};
  with_strips(table, views, count, [&](const Strips& strips, const StripTracer& tracer, double work) {
    for_each_band(strips.views(), strips.in_a_view(), threads_for(work), [&] {
      return [&, reader = Strips::Reader(strips)](Index v, Index strip) mutable {
        tracer.back(image, sinogram, reader.rays_of(v * strips.in_a_view() + strip));
      };
    });
  });
}
