// Arbitrary rays: sinogram[i] = sum over voxels of length * image, along ray views[i]. One thread owns one ray.
#include "../trace.h"

// Overwrites the sinogram.
GR_KERNEL rays_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid,
                       const float* ray_table) {
  for_each(count, [&](Index i) {
    float sum = 0.f;
    walk_ray(ray_table + Index(views[i]) * kRayColumns, grid, 0, grid.nx,
             [&](Index voxel, float length) { sum += length * __ldg(image + voxel); });
    sinogram[i] = sum;
  });
}

// Adds to the image.
GR_KERNEL rays_back(Index count, float* image, const float* sinogram, const int* views, Grid grid,
                    const float* ray_table) {
  for_each(count, [&](Index i) {
    const float value = sinogram[i];
    if (value == 0.f) return;
    walk_ray(ray_table + Index(views[i]) * kRayColumns, grid, 0, grid.nx,
             [&](Index voxel, float length) { atomicAdd(image + voxel, length * value); });
  });
}
