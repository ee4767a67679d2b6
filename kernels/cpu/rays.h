// Arbitrary rays: sinogram[i] = sum over voxels of weight * image, along ray views[i].
#pragma once
#include "../flight.h"

// Overwrites the sinogram. A thread owns whole rays.
GR_KERNEL rays_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid,
                       const float* ray_table, Flight flight, const float* response) {
  constexpr Index each = 256;
  share_tasks((count + each - 1) / each, 10.0 * count * grid.nx, [&] {
    return [=](Index task) {
      for (Index i = task * each; i < smaller(count, (task + 1) * each); ++i) {
        float sum = 0.f;
        weigh_ray(ray_table + Index(views[i]) * kRayColumns, grid, flight, response, 0, grid.nx,
                  [&](Index voxel, float weight) { sum += weight * image[voxel]; });
        sinogram[i] = sum;
      }
    };
  });
}

// Adds to the image. A thread owns some layers in x, and clips every ray to them.
GR_KERNEL rays_back(Index count, float* image, const float* sinogram, const int* views, Grid grid,
                    const float* ray_table, Flight flight, const float* response) {
  const double work = 10.0 * count * grid.nx;
  const int parts = smaller(threads_for(work) > 1 ? 3 * threads_for(work) : 1, grid.nx);
  share_tasks(parts, work, [&] {
    return [=](Index part) {
      const int low = int(part * grid.nx / parts), high = int((part + 1) * grid.nx / parts);
      for (Index i = 0; i < count; ++i) {
        const float value = sinogram[i];
        if (value == 0.f) continue;
        weigh_ray(ray_table + Index(views[i]) * kRayColumns, grid, flight, response, low, high,
                  [&](Index voxel, float weight) { image[voxel] += weight * value; });
      }
    };
  });
}
