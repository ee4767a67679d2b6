// Listed bins of a ring's sinogram: values[i] is what ring.h or ring_flight.h gives the bin in row i of the list.
//
// The bins of one line lie together in the list, and its rays are traced once for all of them. A bin then takes only
// the steps in which it responds, a vector at a time. Each step meets neighbouring slices of one column, which are
// read or added to in pairs. So the grid must have two slices or more, and fewer than 2^31 voxels.
#pragma once
#include "../listed.h"
#include "bands.h"
#include "columns.h"
#include "response.h"

// One ray's steps: one for each face that it crosses, so that the step at any t is known without a search.
struct RaySteps {
  explicit RaySteps(const Grid& grid)
      : most(grid.nx + grid.ny + 2 + 2 * kLanes), edges(most + 1), per_length(most), columns(most) {}

  void trace(Line line, const Grid& grid) {
    size = 0;
    if (line.empty()) return;
    line.x.start(line.t0), line.y.start(line.t0);
    per_mm = fabsf(line.x.rate) + fabsf(line.y.rate);
    longest = 1.f / larger(fabsf(line.x.rate), fabsf(line.y.rate));
    int at = 0;
    for (float t = edges[0] = line.t0; t < line.t1;) {
      columns[at] = (line.x.cell * grid.ny + line.y.cell) * grid.nz;
      edges[++at] = t = clamped(smaller(line.x.next, line.y.next), t, line.t1);
      if (line.x.next <= line.y.next)
        line.x.advance();
      else
        line.y.advance();
    }
    size = at;
    // Vectors run past the end, over steps of no length. Those stay in the last column, which no other thread has.
    std::fill_n(edges + size + 1, 2 * kLanes, line.t1), std::fill_n(columns + size, kLanes, columns[size - 1]);
    for (int k = 0; k < size + kLanes; k += kLanes)
      vector_at(per_length + k) = 1.f / larger(vector_at(edges + k + 1) - vector_at(edges + k), in_every_lane(1e-10f));
  }

  // The number of the step at t, give or take two.
  GR_INLINE int near(float t) const { return int((clamped(t, edges[0], edges[size]) - edges[0]) * per_mm); }

  const int most;
  int size = 0;
  float per_mm = 0.f;   // steps
  float longest = 0.f;  // of any step
  Scratch<float> edges, per_length;
  Scratch<int> columns;  // the first voxel of each
};

// One thread's state.
class ListedTracer {
 public:
  ListedTracer(const Grid& grid_, const Ring& ring_, const Flight& flight_, const ListedTables& tables_)
      : grid(grid_),
        ring(ring_),
        flight(flight_),
        tables(tables_),
        rays(unused_rays()),
        below(rays[0].most + kLanes),
        weights(2 * rays[0].most),
        voxels(rays[0].most) {}

  // These take the rows first..last - 1 of the list, which are of one line.
  void forward(float* values, const float* image, Index first, Index last) {
    trace(first);
    for (Index row = first; row < last; ++row) {
      Pair sums[4] = {};
      weigh(row, [&](int size) {
        for (int at = 0; at < size; at += 4) {
          for (int k = 0; k < 4; ++k) sums[k] += pair_at(weights + 2 * (at + k)) * pair_at(image + voxels[at + k]);
        }
      });
      const Pair sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
      values[row] = (sum[0] + sum[1]) / float(ring.rays);
    }
  }

  void back(float* image, const float* values, Index first, Index last) {
    trace(first);
    for (Index row = first; row < last; ++row) {
      if (values[row] == 0.f) continue;
      const float value = values[row] / float(ring.rays);
      weigh(row, [&, value](int size) {
        const float* const own = weights;
        const int* const places = voxels;
        for (int at = 0; at < size; at += 4) {
          for (int k = at; k < at + 4; ++k) pair_at(image + places[k]) += value * pair_at(own + 2 * k);
        }
      });
    }
  }

 private:
  typedef float Pair __attribute__((vector_size(8), aligned(4)));
  static GR_INLINE Pair& pair_at(float* first) { return *reinterpret_cast<Pair*>(first); }
  static GR_INLINE const Pair& pair_at(const float* first) { return *reinterpret_cast<const Pair*>(first); }

  std::vector<RaySteps> unused_rays() const {
    std::vector<RaySteps> made;
    for (int ray = 0; ray < ring.rays; ++ray) made.emplace_back(grid);
    return made;
  }

  void trace(Index row) {
    const ListedBin bin(ring, flight, tables, row);
    for (int ray = 0; ray < ring.rays; ++ray) rays[ray].trace(bin_line(grid, bin.view, bin.row, ray, ring.rays), grid);
  }

  // Calls use(how many) whenever `voxels` and `weights` hold some of a bin's pairs.
  template <class Use>
  GR_INLINE void weigh(Index row, Use use) {
    const ListedBin bin(ring, flight, tables, row);
    Axis z = bin.z;
    float t0 = -kHuge, t1 = kHuge;
    if (tables.response) t0 = bin.earliest(flight), t1 = bin.latest(flight);
    z.clip(0, grid.nz, t0, t1);
    if (z.rate == 0.f) z.origin = floorf(z.origin + kOnFace) + 0.5f, z.inverse = kHuge, z.step = 1;
    for (const RaySteps& ray : rays) {
      if (!ray.size || !(larger(t0, ray.edges[0]) < smaller(t1, ray.edges[ray.size]))) continue;
      const int first = larger(ray.near(t0) - 1, 0);
      const int size = round_up(smaller(ray.near(t1) + 3, ray.size) - first, kLanes);
      if (tables.response) integrate(ray.edges + first, size, bin);
      const float margin = 1e-3f + 1e-6f * float(grid.nz);  // for rounding
      const int slices = int(smaller(ray.longest * fabsf(z.rate) + 2.f * margin, float(grid.nz))) + 2;
      for (int skipped = 0; skipped < slices; skipped += 2) {
        write_pairs(ray, first, size, z, bin.stretch, margin, float(skipped));
        use(size);
      }
    }
  }

  GR_INLINE void integrate(const float* edges, int size, const ListedBin& bin) {
    const Flight own = flight;
    const float *const table = tables.response, stretch = bin.stretch, centre = bin.centre;
    float* const out = below;
    for (int at = 0; at < size; at += kLanes)
      vector_at(out + at) = response_below(own, table, vector_at(edges + at) * stretch - centre);
    out[size] = response_below(own, table, edges[size] * stretch - centre);
  }

  // For each step, the two slices that follow the lowest `skipped` of those that it meets in the grid.
  GR_INLINE void write_pairs(const RaySteps& ray, int first, int size, const Axis z, float stretch, float margin,
                             float skipped) {
    const float *const edges = ray.edges + first, *const per_length = ray.per_length + first, *const integral = below;
    const float* const lower_edges = edges + (z.step < 0);
    const int* const columns = ray.columns + first;
    float* const pairs = weights;
    int* const places = voxels;
    const bool timed = tables.response;
    const Floats top = in_every_lane(float(grid.nz));
    for (int at = 0; at < size; at += kLanes) {
      const Floats enter = vector_at(edges + at), leave = vector_at(edges + at + 1);
      Floats density = in_every_lane(stretch);
      if (timed)
        density =
            larger(vector_at(integral + at + 1) - vector_at(integral + at), Floats{}) * vector_at(per_length + at);
      density *= float(z.step);
      const Floats lowest = clamped(z.origin - margin + z.rate * vector_at(lower_edges + at), Floats{}, top);
      const Floats slice = __builtin_convertvector(__builtin_convertvector(lowest, Ints), Floats) + skipped;
      const Floats face = smaller(slice, top), pair = smaller(slice, top - 2.f);
      const auto crossing = [&](Floats faces) { return clamped((faces - z.origin) * z.inverse, enter, leave); };
      const Floats middle = crossing(larger(pair + 1.f, face));
      const Floats lower = density * (middle - crossing(face)), upper = density * (crossing(pair + 2.f) - middle);
      vector_at(places + at) = vector_at(columns + at) + __builtin_convertvector(pair, Ints);
      store_in_turn(pairs + 2 * at, lower, upper);
    }
  }

  static GR_INLINE void store_in_turn(float* out, Floats even, Floats odd) {
#if GR_VECTOR_BYTES == 32 && defined(__AVX2__)
    const __m256 low = _mm256_unpacklo_ps(even, odd), high = _mm256_unpackhi_ps(even, odd);
    _mm256_storeu_ps(out, _mm256_permute2f128_ps(low, high, 0x20));
    _mm256_storeu_ps(out + 8, _mm256_permute2f128_ps(low, high, 0x31));
#else
    for (int lane = 0; lane < kLanes; ++lane) out[2 * lane] = even[lane], out[2 * lane + 1] = odd[lane];
#endif
  }

  const Grid grid;
  const Ring ring;
  const Flight flight;
  const ListedTables tables;
  std::vector<RaySteps> rays;
  Scratch<float> below, weights;
  Scratch<int> voxels;
};

// The rows of a list, by view and radial bin, as threads share them out. A view that comes again counts as another.
class ListedLines {
 public:
  struct Rows {
    Index first, last;
  };

  ListedLines(const int* listed, Index count, int bins_) : bins(bins_) {
    for (Index first = 0, last, before = -1; first < count; first = last) {
      const int line = listed[first * kListedColumns + kLine];
      for (last = first + 1; last < count && listed[last * kListedColumns + kLine] == line;) ++last;
      if (line < 0) continue;
      if (before < 0 || line <= before || line / bins != before / bins) rows.resize(rows.size() + bins, Rows{0, 0});
      rows[rows.size() - bins + line % bins] = {first, last};
      before = line;
    }
  }

  Index views() const { return Index(rows.size()) / bins; }
  Rows of(Index view, int bin) const { return rows[view * bins + bin]; }

 private:
  const int bins;
  std::vector<Rows> rows;
};

// Calls body(the lines of a list, the work of each).
template <class Body>
void with_listed_lines(const int* listed, Index count, const Grid& grid, const Ring& ring, Body body) {
  try {
    const ListedLines lines(listed, count, ring.bins);
    if (lines.views()) body(lines, 2.0 * grid.nx * ring.rays * double(count) / double(lines.views() * ring.bins));
  } catch (const std::bad_alloc&) {
    out_of_memory = true;
  }
}

// Overwrites the values.
GR_KERNEL listed_forward(Index count, float* values, const float* image, const int* listed, Grid grid, Ring ring,
                         const float* view_table, const float* bin_table, const float* plane_table, Flight flight,
                         const float* response) {
  std::fill_n(values, count, 0.f);
  const ListedTables tables{listed, view_table, bin_table, plane_table, response};
  with_listed_lines(listed, count, grid, ring, [&](const ListedLines& lines, double work) {
    for_each_line(lines.views(), ring.bins, work, [&] {
      return [&, tracer = ListedTracer(grid, ring, flight, tables)](Index view, int bin) mutable {
        const auto [first, last] = lines.of(view, bin);
        if (first < last) tracer.forward(values, image, first, last);
      };
    });
  });
}

// Adds to the image.
GR_KERNEL listed_back(Index count, float* image, const float* values, const int* listed, Grid grid, Ring ring,
                      const float* view_table, const float* bin_table, const float* plane_table, Flight flight,
                      const float* response) {
  const ListedTables tables{listed, view_table, bin_table, plane_table, response};
  with_listed_lines(listed, count, grid, ring, [&](const ListedLines& lines, double work) {
    for_each_line_apart(lines.views(), ring.bins, bin_table, grid, work, [&] {
      return [&, tracer = ListedTracer(grid, ring, flight, tables)](Index view, int bin) mutable {
        const auto [first, last] = lines.of(view, bin);
        if (first < last) tracer.back(image, values, first, last);
      };
    });
  });
}
