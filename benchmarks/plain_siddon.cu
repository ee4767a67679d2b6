// The usual design, kept for comparison: one thread traces one ray, in 3D, from a table of all rays.
// It is compiled after kernels/cuda/module.cu, and takes the table of arbitrary rays.

template <class Visit>
GR_INLINE void plain_walk(const float* ray, const Grid& grid, Visit visit) {
  Axis x(ray[kPointX], ray[kRateX]), y(ray[kPointY], ray[kRateY]), z(ray[kPointZ], ray[kRateZ]);
  float t = ray[kFirst], last = ray[kLast];
  x.clip(0, grid.nx, t, last), y.clip(0, grid.ny, t, last), z.clip(0, grid.nz, t, last);
  x.start(t), y.start(t), z.start(t);
  while (t < last) {
    GR_LANES_MEET();
    const float next = smaller(smaller(x.next, y.next), smaller(z.next, last));
    visit((Index(x.cell) * grid.ny + y.cell) * grid.nz + z.cell, next - t);
    t = next;
    if (x.next == next)
      x.advance();
    else if (y.next == next)
      y.advance();
    else
      z.advance();
  }
}

GR_KERNEL plain_forward(Index count, float* sinogram, const float* image, Grid grid, const float* ray_table) {
  for_each(count, [&](Index i) {
    float sum = 0.f;
    plain_walk(ray_table + i * kRayColumns, grid,
               [&](Index voxel, float length) { sum += length * __ldg(image + voxel); });
    sinogram[i] = sum;
  });
}

GR_KERNEL plain_back(Index count, float* image, const float* sinogram, Grid grid, const float* ray_table) {
  for_each(count, [&](Index i) {
    const float value = sinogram[i];
    plain_walk(ray_table + i * kRayColumns, grid,
               [&](Index voxel, float length) { atomicAdd(image + voxel, length * value); });
  });
}
