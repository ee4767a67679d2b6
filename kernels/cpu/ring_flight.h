// Ring PET with time of flight: sinogram[v][bin][plane][k] = sum over voxels of length * image * the mean response of
// bin k over that step through a column.
//
// A line is traced once, and its columns are turned into rows, one a slice, that run along it. A plane's ray then reads
// whole stretches of those rows, and each of its bins is a short dot product with weights that depend only on its
// slope.
#pragma once
#include "../flight.h"
#include "bands.h"
#include "vectors.h"

class FlightTracer {
 public:
  FlightTracer(const Grid& grid_, const Ring& ring_, const Flight& flight_, const float* response_,
               const float* planes_, const int* order_, const float* taps_)
      : grid(grid_),
        ring(ring_),
        flight(flight_),
        response(response_),
        planes(planes_),
        taps(taps_),
        order(order_),
        pitch(round_up(grid.nx + grid.ny + 2, kWidth) + kWidth),
        slices(grid.nz + 2 * ring.reach),
        columns(pitch),
        windows(flight.bins),
        edges(pitch),
        lengths(pitch),
        along(pitch),
        below(pitch),
        rows(Index(slices) * pitch),
        weights(Index(flight.bins) * pitch) {}

  // Adds one of the bin's rays.
  void forward(float* out, const float* image, const Line& line, float half_length) {
    if (!trace(line)) return;
    rows.clear();
    for_each_voxel(image, [](float voxel, float& row, float tap) { row += tap * voxel; });
    for_each_plane(half_length, [&](int plane, const Axis& z) {
      float* const seen = along;
      std::fill_n(seen, round_up(steps, kWidth), 0.f);
      for_each_stretch(z, [=](const float* row, int at, float share) { seen[at] += share * row[at]; });
      for (int k = 0; k < flight.bins; ++k) {
        const float* own = weights + Index(k) * pitch;
        Vector sum{};
        for (int at = windows[k].first; at < windows[k].second; at += kWidth)
          sum += vector_at(own + at) * vector_at(seen + at);
        out[Index(plane) * flight.bins + k] += sum_of_lanes(sum);
      }
    });
  }

  void back(float* image, const float* in, const Line& line, float half_length) {
    if (!trace(line)) return;
    rows.clear();
    for_each_plane(half_length, [&](int plane, const Axis& z) {
      float* const spread = along;
      bool any = false;
      std::fill_n(spread, round_up(steps, kWidth), 0.f);
      for (int k = 0; k < flight.bins; ++k) {
        const float value = in[Index(plane) * flight.bins + k], *own = weights + Index(k) * pitch;
        if (value == 0.f) continue;
        any = true;
        for (int at = windows[k].first; at < windows[k].second; at += kWidth)
          vector_at(spread + at) += value * vector_at(own + at);
      }
      if (any) for_each_stretch(z, [=](float* row, int at, float share) { row[at] += share * spread[at]; });
    });
    for_each_voxel(image, [](float& voxel, float row, float tap) { voxel += tap * row; });
  }

 private:
  static constexpr int kWidth = Simd<float>::width;
  typedef Simd<float>::Vector Vector;

  bool trace(const Line& line) {
    steps = 0;
    walk_columns(line, grid, [&](int column, float enter, float leave) {
      columns[steps] = column, edges[steps] = enter, lengths[steps] = leave - enter, edges[++steps] = leave;
    });
    if (steps == 0) return false;
    // The step at evenly spaced places, from which the step at any place is a few further.
    per_mm = float(2 * steps) / (edges[steps] - edges[0]);
    guide.resize(2 * steps + 2);
    for (int place = 0, at = 0; place < int(guide.size()); guide[place++] = at) {
      while (at + 1 < steps && edges[at + 1] <= edges[0] + (float(place) - 0.01f) / per_mm) ++at;
    }
    return true;
  }

  GR_INLINE int step_at(float t) const {
    int at = guide[int((t - edges[0]) * per_mm)];
    at += edges[at + 1] < t;
    while (edges[at + 1] < t) ++at;
    return at;
  }

  template <class T, class Body>
  GR_INLINE void for_each_voxel(T* image, Body body) {
    for (int at = 0; at < steps; ++at) {
      T* const column = image + Index(columns[at]) * grid.nz;
      for (int k = 0; k <= 2 * ring.reach; ++k) {
        for (int z = 0; z < grid.nz; ++z) body(column[z], rows[Index(z + k) * pitch + at], taps[k]);
      }
    }
  }

  // Calls body(plane, its z) with `weights` ready. `order` keeps planes of one steepness together.
  template <class Body>
  GR_INLINE void for_each_plane(float half_length, Body body) {
    float ready = 0.f;
    for (int at = 0; at < ring.planes; ++at) {
      const float* plane = planes + Index(order[at]) * kPlaneColumns;
      const float stretch = plane_stretch(plane, half_length);
      if (stretch != ready) weigh(ready = stretch);
      body(order[at], plane_axis(plane, half_length));
    }
  }

  void weigh(float stretch) {
    const Flight own = flight;
    const float *const table = response, *const edge = edges, share = 1.f / float(ring.rays);
    float* const integral = below;
    for (int k = 0; k < own.bins; ++k) {
      const float centre = bin_centre(own, k);
      const auto near = [&](float d) { return step_at(clamped((centre + d) / stretch, edge[0], edge[steps])); };
      const int first = near(-own.reach) / kWidth * kWidth, last = near(own.reach) + 1;
      float* const weight = weights + Index(k) * pitch;
      GR_NO_ALIAS
      for (int at = first; at <= last; ++at) integral[at] = response_below(own, table, edge[at] * stretch - centre);
      GR_NO_ALIAS
      for (int at = first; at < last; ++at) weight[at] = share * larger(integral[at + 1] - integral[at], 0.f);
      std::fill_n(weight + last, kWidth, 0.f);
      windows[k] = {first, last};
    }
  }

  // Calls body(a slice's row, step, the share of the step that lies in the slice) along a plane's ray.
  template <class Body>
  GR_INLINE void for_each_stretch(Axis z, Body body) {
    float from = edges[0], to = edges[steps];
    z.clip(-ring.reach, grid.nz + ring.reach, from, to);
    if (!(from < to)) return;
    z.start(from);
    for (int first = step_at(from); from < to; z.advance()) {
      const float end = clamped(z.next, from, to);
      const int last = step_at(end);
      float* const row = rows + Index(z.cell + ring.reach) * pitch;
      body(row, first, (smaller(edges[first + 1], end) - from) / lengths[first]);
      for (int at = first + 1; at < last; ++at) body(row, at, 1.f);
      if (last > first) body(row, last, (end - edges[last]) / lengths[last]);
      first = last, from = end;
    }
  }

  const Grid grid;
  const Ring ring;
  const Flight flight;
  const float *const response, *const planes, *const taps;
  const int* const order;
  const int pitch, slices;
  int steps = 0;
  float per_mm = 0.f;
  std::vector<int> columns, guide;
  std::vector<std::pair<int, int>> windows;
  Scratch<float> edges, lengths, along, below, rows, weights;
};

inline double flight_work(const Grid& grid, const Ring& ring) { return 4.0 * grid.nx * ring.rays * ring.planes; }

// Overwrites the sinogram of `count` views.
GR_KERNEL flight_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Ring ring,
                         const float* view_table, const float* bin_table, const float* plane_table, const float* taps,
                         Flight flight, const float* response, const int* order) {
  const Index size = Index(ring.planes) * flight.bins;
  for_each_line(count, ring.bins, flight_work(grid, ring), [&] {
    return
        [&, tracer = FlightTracer(grid, ring, flight, response, plane_table, order, taps)](Index v, int bin) mutable {
          const float *view_row = view_table + Index(views[v]) * kViewColumns, *bin_row = bin_table + bin * kBinColumns;
          float* const out = sinogram + (v * ring.bins + bin) * size;
          std::fill_n(out, size, 0.f);
          for (int ray = 0; ray < ring.rays; ++ray)
            tracer.forward(out, image, bin_line(grid, view_row, bin_row, ray, ring.rays), bin_row[kHalfLength]);
        };
  });
}

// Adds to the image.
GR_KERNEL flight_back(Index count, float* image, const float* sinogram, const int* views, Grid grid, Ring ring,
                      const float* view_table, const float* bin_table, const float* plane_table, const float* taps,
                      Flight flight, const float* response, const int* order) {
  const Index size = Index(ring.planes) * flight.bins;
  for_each_line_apart(count, ring.bins, bin_table, grid, flight_work(grid, ring), [&] {
    return
        [&, tracer = FlightTracer(grid, ring, flight, response, plane_table, order, taps)](Index v, int bin) mutable {
          const float *view_row = view_table + Index(views[v]) * kViewColumns, *bin_row = bin_table + bin * kBinColumns;
          const float* const in = sinogram + (v * ring.bins + bin) * size;
          for (int ray = 0; ray < ring.rays; ++ray)
            tracer.back(image, in, bin_line(grid, view_row, bin_row, ray, ring.rays), bin_row[kHalfLength]);
        };
  });
}
