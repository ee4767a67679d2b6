// Arbitrary rays: sinogram[i] = sum over voxels of weight * image, along ray views[i]. One thread owns one ray.
#include "../flight.h"

// Overwrites the sinogram.
GR_KERNEL rays_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid,
                       const float* ray_table, Flight flight, const float* response) {
  for_each(count, [&](Index i) {
    float sum = 0.f;
    weigh_ray(ray_table + Index(views[i]) * kRayColumns, grid, flight, response, 0, grid.nx,
              [&](Index voxel, float weight) { sum += weight * __ldg(image + voxel); });
    sinogram[i] = sum;
  });
}

// Adds to the image.
GR_KERNEL rays_back(Index count, float* image, const float* sinogram, const int* views, Grid grid,
                    const float* ray_table, Flight flight, const float* response) {
  for_each(count, [&](Index i) {
    const float value = sinogram[i];
    if (value == 0.f) return;
    weigh_ray(ray_table + Index(views[i]) * kRayColumns, grid, flight, response, 0, grid.nx,
              [&](Index voxel, float weight) { atomicAdd(image + voxel, weight * value); });
  });
}
