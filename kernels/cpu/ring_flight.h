// Ring PET with time of flight: sinogram[v][bin][plane][k] = sum over voxels of length * image * the mean response of
// bin k over that step through a column.
//
// A bin's rays are traced once, with their steps in the lanes of vectors, and its columns are turned into rows of such
// vectors, one a slice. What a plane sees along the line is a few rows a vector, each weighted by the share of the step
// that lies in its slice. Each of its bins is then a short dot product, with weights that depend only on its slope.
#pragma once
#include <utility>

#include "bands.h"
#include "columns.h"
#include "response.h"
#include "steps.h"

// One thread's state.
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
        slices(grid.nz + 2 * ring.reach),
        steps(grid, ring.rays),
        windows(flight.bins),
        used(flight.bins),
        touched(steps.most / kLanes),
        magnitudes(kLanes * flight.bins),
        plain(slices, 2 * ring.reach + kLanes),
        spread(slices, 2 * ring.reach + kLanes),
        below(steps.most + ring.rays + kLanes),
        rows(Index(slices + 2) * steps.most),
        along(Index(kTogether) * steps.most) {
    std::iota(used.begin(), used.end(), 0);
  }

  void forward(float* out, const float* image, const float* view, const float* bin) {
    if (!steps.trace(view, bin)) return void(std::fill_n(out, Index(ring.planes) * flight.bins, 0.f));
    read_rows(image);
    for_each_group(bin[kHalfLength], [&](const int* group, int size) {
      for (int p = 0; p < size; ++p) {
        for_each_vector_of(group[p], bin[kHalfLength], [&](int v, auto for_each_slice) {
          Floats seen{};
          for_each_slice([&](const float* row, Floats share) { seen += share * vector_at(row); });
          along_at(v, p) = seen;
        });
      }
      for (int k = 0; k < flight.bins; ++k) {
        Floats sums[kTogether] = {};
        for (int v = windows[k].first; v < windows[k].last; ++v) {
          for (int p = 0; p < kTogether; ++p) sums[p] += weights_at(v, k) * along_at(v, p);
        }
        for (int p = 0; p < kTogether; ++p) {
          if (p < size) out[Index(group[p]) * flight.bins + k] = sum_of_lanes(sums[p]);
        }
      }
    });
  }

  void back(float* image, const float* in, const float* view, const float* bin) {
    if (!find_used_bins(in) || !steps.trace(view, bin)) return;
    std::fill(touched.begin(), touched.end(), false);
    for_each_group(bin[kHalfLength], [&](const int* group, int size) {
      const float* values[kTogether];
      for (int p = 0; p < kTogether; ++p) values[p] = in + Index(group[smaller(p, size - 1)]) * flight.bins;
      const int *first = used.data(), *const end = first + used.size();
      for (const int v : reached) {
        if (!std::exchange(touched[v], true)) std::fill_n(row_at(v, -1), (slices + 2) * kLanes, 0.f);
        Floats sums[kTogether] = {};
        while (windows[*first].last <= v) ++first;
        for (const int* k = first; k < end && windows[*k].first <= v; ++k) {
          for (int p = 0; p < kTogether; ++p) sums[p] += weights_at(v, *k) * values[p][*k];
        }
        for (int p = 0; p < kTogether; ++p) along_at(v, p) = sums[p];
      }
      for (int p = 0; p < size; ++p) {
        for_each_vector_of(group[p], bin[kHalfLength], [&](int v, auto for_each_slice) {
          const Floats value = along_at(v, p);
          for_each_slice([&](float* row, Floats share) { vector_at(row) += share * value; });
        });
      }
    });
    add_rows(image);
  }

 private:
  static constexpr int kTogether = 8;  // planes that share each load of the weights

  // The vectors of steps in which a bin responds. The weights of vector v lie `offset + v` vectors into `weights`.
  struct Window {
    int first, last;
    Index offset;
  };

  GR_INLINE Floats& along_at(int v, int p) const { return vector_at(along + (Index(v) * kTogether + p) * kLanes); }
  GR_INLINE Floats& weights_at(int v, int k) const { return vector_at(*weights + (windows[k].offset + v) * kLanes); }

  // A vector's rows lie together. Slices count from the first that the taps reach; -1 and `slices` stand for all
  // beyond.
  GR_INLINE float* row_at(int v, int slice) const { return rows + (Index(v) * (slices + 2) + slice + 1) * kLanes; }

  // Lists the timing bins that hold anything on a line, and returns whether there is one.
  bool find_used_bins(const float* in) {
    const int bins = flight.bins;
    float* const sums = magnitudes;
    magnitudes.clear();
    for (Index first = 0, size = Index(ring.planes) * bins; first < size; first += kLanes * bins) {
      const int count = int(smaller<Index>(size - first, kLanes * bins));
      for (int at = 0; at < count; ++at) sums[at] += fabsf(in[first + at]);
    }
    for (int at = bins; at < kLanes * bins; ++at) sums[at % bins] += sums[at];
    used.clear();
    for (int k = 0; k < bins; ++k) {
      if (sums[k] != 0.f) used.push_back(k);
    }
    return !used.empty();
  }

  void read_rows(const float* image) {
    for (int at = 0; at < steps.vectors * kLanes; ++at) {
      if (steps.columns[at] < 0) continue;  // Its weights are zero, and what its lane holds is finite.
      if (steps.columns[at + kLanes] >= 0) prefetch(image + Index(steps.columns[at + kLanes]) * grid.nz, grid.nz);
      const float* values = image + Index(steps.columns[at]) * grid.nz;
      if (ring.reach) {
        read_column<false>(plain, values, 1.f, grid.nz);
        thicken(spread, plain, grid.nz, taps, ring.reach);
        values = spread;
      }
      float* const lane = row_at(at / kLanes, 0) + at % kLanes;
      for (int z = 0, size = slices; z < size; ++z) lane[z * kLanes] = values[z];
    }
  }

  void add_rows(float* image) {
    for (int at = 0; at < steps.vectors * kLanes; ++at) {
      if (steps.columns[at] < 0 || !touched[at / kLanes]) continue;
      if (steps.columns[at + kLanes] >= 0) prefetch(image + Index(steps.columns[at + kLanes]) * grid.nz, grid.nz);
      const float* const lane = row_at(at / kLanes, 0) + at % kLanes;
      float* const values = spread;
      for (int z = 0, size = slices; z < size; ++z) values[z] = lane[z * kLanes];
      if (ring.reach) thin_down(plain, spread, grid.nz, taps, ring.reach);
      add_to_column(image + Index(steps.columns[at]) * grid.nz, ring.reach ? plain : spread, 1.f, grid.nz);
    }
  }

  // Calls body(planes of one steepness, how many) with `weights` ready. `order` keeps such planes together.
  template <class Body>
  GR_INLINE void for_each_group(float half_length, Body body) {
    const auto rise = [&](int at) { return fabsf(planes[Index(order[at]) * kPlaneColumns + kRiseMm]); };
    for (int first = 0, last; first < ring.planes; first = last) {
      if (first == 0 || rise(first) != rise(first - 1))
        weigh(plane_stretch(planes + Index(order[first]) * kPlaneColumns, half_length));
      for (last = first + 1; last < smaller(first + kTogether, ring.planes) && rise(last) == rise(first);) ++last;
      body(order + first, last - first);
    }
  }

  void weigh(float stretch) {
    const Flight own = flight;
    Index needed = 0;
    int first = 0, last = 0;
    reached.clear();
    for (const int k : used) {
      while (first < steps.vectors && steps.latest[first] * stretch <= bin_centre(own, k) - own.reach) ++first;
      while (last < steps.vectors && steps.earliest[last] * stretch < bin_centre(own, k) + own.reach) ++last;
      windows[k] = {first, last, needed - first};
      needed += larger(last - first, 0);
      for (int v = reached.empty() ? first : larger(first, reached.back() + 1); v < last; ++v) reached.push_back(v);
    }
    if (needed > room) weights = std::make_unique<Scratch<float>>((room = 2 * needed) * kLanes);

    const float *const edges = steps.edges, *const table = response, share = 1.f / float(ring.rays);
    float* const integral = below;
    const int rays = ring.rays;
    for (const int k : used) {
      const Window window = windows[k];
      const float centre = bin_centre(own, k);
      for (int at = window.first * kLanes; at < window.last * kLanes + rays; at += kLanes)
        vector_at(integral + at) = response_below(own, table, vector_at(edges + at) * stretch - centre);
      for (int v = window.first; v < window.last; ++v) {
        const Floats between = vector_at(integral + v * kLanes + rays) - vector_at(integral + v * kLanes);
        weights_at(v, k) = share * larger(between, Floats{});
      }
    }
  }

  // Calls body(v, for_each_slice) on each reached vector of a plane. for_each_slice(visit) calls visit(a slice's row,
  // the share of each step that lies in the slice), as often for every vector, so that its loop is predicted.
  template <class Body>
  GR_INLINE void for_each_vector_of(int plane, float half_length, Body body) const {
    const Axis z = plane_axis(planes + Index(plane) * kPlaneColumns, half_length);
    const float whole = floorf(z.origin + (z.rate == 0.f ? kOnFace : 0.f)), part = larger(z.origin - whole, 0.f);
    const int crossings = z.rate == 0.f ? 0 : int(steps.longest * fabsf(z.rate)) + 1;
    const int reach = ring.reach, beyond = slices;
    for (const int v : reached) {
      body(v, [&](auto visit) {
        const Floats enter = vector_at(steps.edges + v * kLanes), per_length = vector_at(steps.per_length + v * kLanes);
        int slice = int(whole + floorf(part + z.rate * steps.start[v]));
        Floats before{};
        for (int k = 0; k < crossings; ++k, slice += z.step) {
          const Floats upto =
              clamped((z.crossing(slice + (z.step > 0)) - enter) * per_length, Floats{}, in_every_lane(1));
          visit(row_at(v, clamped(slice + reach, -1, beyond)), upto - before);
          before = upto;
        }
        visit(row_at(v, clamped(slice + reach, -1, beyond)), 1.f - before);
      });
    }
  }

  const Grid grid;
  const Ring ring;
  const Flight flight;
  const float *const response, *const planes, *const taps;
  const int* const order;
  const int slices;
  Steps steps;
  std::vector<Window> windows;
  std::vector<int> used, reached;  // the timing bins that count, and the vectors in which any of them responds
  std::vector<char> touched;       // whether a vector's rows hold anything of this line's back projection
  Scratch<float> magnitudes, plain, spread, below, rows, along;
  std::unique_ptr<Scratch<float>> weights;
  Index room = 0;
};

inline double flight_work(const Grid& grid, const Ring& ring) { return 2.0 * grid.nx * ring.rays * ring.planes; }

// Overwrites the sinogram of `count` views.
GR_KERNEL flight_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Ring ring,
                         const float* view_table, const float* bin_table, const float* plane_table, const float* taps,
                         Flight flight, const float* response, const int* order) {
  const Index size = Index(ring.planes) * flight.bins;
  for_each_line(count, ring.bins, flight_work(grid, ring), [&] {
    return
        [&, tracer = FlightTracer(grid, ring, flight, response, plane_table, order, taps)](Index v, int bin) mutable {
          tracer.forward(sinogram + (v * ring.bins + bin) * size, image, view_table + Index(views[v]) * kViewColumns,
                         bin_table + bin * kBinColumns);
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
          tracer.back(image, sinogram + (v * ring.bins + bin) * size, view_table + Index(views[v]) * kViewColumns,
                      bin_table + bin * kBinColumns);
        };
  });
}
