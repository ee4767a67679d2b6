// Arbitrary rays: sinogram[i] = sum over voxels of weight * image, along ray views[i]. One thread owns one ray.
#include "../flight.h"

// Calls visit(voxel, weight) along an arbitrary ray: lengths, or with a table the response of the ray's own bin.
template <class Visit>
GR_INLINE void weigh_ray(const float* ray, const Grid& grid, const Flight& flight, const float* table, Visit visit) {
  const Line line = ray_line(ray, grid);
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

// Overwrites the sinogram.
GR_KERNEL rays_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid,
                       const float* ray_table, Flight flight, const float* response) {
  for_each(count, [&](Index i) {
    float sum = 0.f;
    weigh_ray(ray_table + Index(views[i]) * kRayColumns, grid, flight, response,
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
    weigh_ray(ray_table + Index(views[i]) * kRayColumns, grid, flight, response,
              [&](Index voxel, float weight) { atomicAdd(image + voxel, weight * value); });
  });
}
