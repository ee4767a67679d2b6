// Arbitrary rays: sinogram[i] = sum over voxels of weight * image, along ray views[i].
//
// `parts` neighbouring lanes share a ray, a stretch each. Rays are taken in `order`, which sorts them by direction,
// height, strip and place, so that those in flight touch the same voxels and take about as many steps.
#include "bins.h"
#include "order.cu"
#include "response.h"
#include "sink.h"

// The cells into which rays are sorted.
struct RayCells {
  int slopes;  // for each of the two axes along which a ray may mainly run
  int strips;
  int places;  // along a strip
  int heights;
};

GR_KERNEL rays_places(Index count, int* places, int* counts, const int* views, Grid grid, const float* ray_table,
                      RayCells cells) {
  for_each(count, [=](Index i) {
    const float* const ray = ray_table + Index(views[i]) * kRayColumns;
    const auto cell = [](float share, int size) { return smaller(int(__saturatef(share) * float(size)), size - 1); };
    const bool along_x = fabsf(ray[kRateX]) >= fabsf(ray[kRateY]);
    const float x = ray[kPointX] - 0.5f * float(grid.nx), y = ray[kPointY] - 0.5f * float(grid.ny);
    const float rate = along_x ? ray[kRateX] : ray[kRateY], per_side = 1.f / float(larger(grid.nx, grid.ny));
    const float slope = rate != 0.f ? __fdividef(along_x ? ray[kRateY] : ray[kRateX], rate) : 0.f;
    const float along = (along_x ? x : y) * per_side, across = (along_x ? y : x) * per_side - slope * along;
    int key = winding(along_x, cell(0.5f + 0.5f * slope, cells.slopes), cells.slopes);
    key = winding(key, cell(__fdividef(ray[kPointZ], float(grid.nz)), cells.heights), cells.heights);
    key = winding(key, cell(0.5f + 0.7f * across, cells.strips), cells.strips);
    take_place(places, counts, i, winding(key, cell(0.5f + along, cells.places), cells.places));
  });
}

// Calls visit(voxel, weight) along one part of a ray: lengths, or the response of the ray's own bin.
template <bool Timed, class Visit>
GR_INLINE void weigh_ray(const float* ray, int part, int parts, const Grid& grid, const Flight& flight,
                         const float* table, Visit visit) {
  Line line = ray_line(ray, grid);
  Axis z(ray[kPointZ], ray[kRateZ]);
  z.clip(0, grid.nz, line.t0, line.t1);
  if (line.empty()) return;
  line.keep_part(part, parts);
  line.x.start(line.t0), line.y.start(line.t0), z.start(line.t0);

  // The walk ends at t1, which is no later than the crossing of any of the grid's far faces, so it never leaves it.
  Faces faces[] = {line.x, line.y, z};
  const float steps[] = {kept(faces[0].step()), kept(faces[1].step()), kept(faces[2].step())};
  const Index strides[] = {Index(line.x.step) * grid.ny * grid.nz, line.y.step * grid.nz, z.step};
  float next[] = {line.x.next, line.y.next, z.next};
  Index voxel = Index(line.x.cell * grid.ny + line.y.cell) * grid.nz + z.cell;

  // The table of rays keeps t within the response's reach.
  const float shift = kept((flight.reach - ray[kCentre]) * flight.per_mm);
  const auto below = [&](float t) { return Timed ? response_at(table, fabsf(fmaf(t, flight.per_mm, shift))) : t; };
  float before = below(line.t0);
#pragma unroll 1
  for (float t = line.t0; t < line.t1;) {
    t = fminf(fminf(next[0], next[1]), fminf(next[2], line.t1));
    const Index here = voxel;
    const float after = fmaxf(below(t), before);
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
      voxel += next[axis] <= t ? strides[axis] : 0;
      faces[axis].next += next[axis] <= t ? steps[axis] : 0.f;
      next[axis] = faces[axis].crossing();
    }
    visit(here, after - before);
    before = after;
  }
}

// Calls body(the ray's place in the sinogram or -1, trace), where trace(visit) covers this thread's part of the ray.
template <class Body>
GR_INLINE void for_own_rays(Index count, const int* views, const int* order, int parts, const Grid& grid,
                            const float* ray_table, const Flight& flight, const float* response, Body body) {
  const int part = own_lane() & (parts - 1);
  for_each((count + kWarp - 1) / kWarp * kWarp, [&](Index thread) {
    const Index item = thread >> __popc(parts - 1);
    const int i = thread >= count ? -1 : order ? order[item] : int(item);
    body(i, [&](auto visit) {
      const float* const ray = ray_table + Index(views[i]) * kRayColumns;
      if (response)
        weigh_ray<true>(ray, part, parts, grid, flight, response, visit);
      else
        weigh_ray<false>(ray, part, parts, grid, flight, response, visit);
    });
  });
}

// Overwrites the sinogram.
GR_KERNEL rays_forward(Index count, float* sinogram, const float* image, const int* views, const int* order, int parts,
                       Grid grid, const float* ray_table, Flight flight, const float* response) {
  for_own_rays(count, views, order, parts, grid, ray_table, flight, response, [&](int i, auto trace) {
    // A voxel is used one step after it is asked for, so the next step does not wait for it.
    float sum = 0.f, value = 0.f, weight = 0.f;
    if (i >= 0)
      trace([&](Index voxel, float next) { sum += weight * value, value = __ldg(image + voxel), weight = next; });
    sum = sum_in_warp(sum + weight * value, parts);
    if (i >= 0 && (own_lane() & (parts - 1)) == 0) sinogram[i] = sum;
  });
}

// Adds to the image.
GR_KERNEL rays_back(Index count, float* image, int* peaks, Index* sums, const float* sinogram, const int* views,
                    const int* order, int parts, Grid grid, const float* ray_table, Flight flight,
                    const float* response) {
  const Sink sink{image, peaks, sums};
  for_own_rays(count, views, order, parts, grid, ray_table, flight, response, [&](int i, auto trace) {
    const float value = i >= 0 ? sinogram[i] : 0.f;
    if (value != 0.f) trace([&](Index voxel, float weight) { sink.add(voxel, weight * value); });
  });
}
