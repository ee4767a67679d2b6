// Ring PET: sinogram[v][bin][plane] = sum over voxels of length * image, averaged over the bin's rays.
//
// All the planes of a bin lie over one transaxial line, which is traced once. With u running from 0 to 1 along it, let
// F[z](u) be the integral of slice z so far. A ray's sum is F[its last slice](1), plus F[from](u) - F[to](u) at each z
// face that it crosses. So one sweep along the line keeps jump[f] = F[f - 1] - F[f] for each face f, and a ray costs
// one step a face, not one a voxel. The u of those crossings are the same for every line, and come sorted in two
// tables. Planes of equal slope that lie a whole number of slices apart cross together: they form a run, and share
// vectors. Back projection is the same sweep, transposed and in reverse.
//
// The sums are float64, as they are differences. What rounding leaves where a sum should vanish is set to zero, so that
// zeros stay zeros and nothing turns negative.
#pragma once
#include "bands.h"
#include "vectors.h"

struct Sweep {
  int bins;
  int planes;
  int rays;
  int reach;       // slices on either side of a plane that its axial rays cover; columns grow by as many at each end
  int stride;      // slices between the planes of a run
  int phase_size;  // face f is kept at (f % stride) * phase_size + kMargin + f / stride, so that runs are contiguous
  int slots;       // the planes, with each run padded to whole vectors
  int run_crossings;
  int lone_crossings;
};

// At u, the `count` planes from `slot` on cross the faces kept from `face` on.
struct Crossing {
  float u;
  int face;
  int slot;
  int count;
};

struct SweptPlane {
  int slot;
  int last_slice;  // one past the end for a ray that ends outside the image
  float rise_mm;
};

constexpr int kMargin = 8;           // doubles in the widest vector
constexpr double kRounding = 1e-13;  // of the sum of a line's magnitudes

// One thread's state. Stride is the sweep's, or 0 where that is not known when compiling.
template <int Stride>
class Sweeper {
 public:
  Sweeper(const Grid& grid_, const Sweep& sweep_, const Crossing* runs_, const Crossing* lones_,
          const SweptPlane* planes_, const float* taps_)
      : grid(grid_),
        sweep(sweep_),
        runs(runs_),
        lones(lones_),
        planes(planes_),
        taps(taps_),
        slices(grid.nz + 2 * sweep.reach),
        faces(sweep.stride * sweep.phase_size),
        most(grid.nx + grid.ny + 2),
        steps(sweep.rays * most),
        cursors(sweep.rays),
        ends(sweep.rays * most),
        columns(Index(sweep.rays) * sweep.rays * most),
        jump(faces),
        slope(faces),
        sums(sweep.slots),
        totals(slices + 1),
        plain(faces, 2 * sweep.reach + 1),
        spread(faces, 2 * sweep.reach + 1),
        scaled(sweep.planes) {}

  void forward(float* out, const float* image, const float* view, const float* bin) {
    const int intervals = trace(view, bin);
    jump.clear(), sums.clear();
    const Crossing *run = runs, *lone = lones;
    double *const g = jump, *const e = slope, *const sum = sums, from = 0;
    for (int i = 0; i < intervals; ++i) {
      const double to = ends[i], length = to - from;
      look_ahead(image, i + kAhead, intervals);
      const float* column = load_column(image, i);
      for_each_face([=](int kept, int face) {
        e[kept] = double(column[face - 1]) - double(column[face]);
        g[kept] += length * e[kept];
      });
      const float limit = i + 1 < intervals ? float(to) : kHuge;
      for (; run < runs + sweep.run_crossings && run->u < limit; ++run) {
        const Crossing c = *run;
        const double past = to - c.u;
        for (int k = 0; k < c.count; k += Simd<double>::width) {
          vector_at(sum + c.slot + k) += vector_at(g + c.face + k) - past * vector_at(e + c.face + k);
        }
      }
      for (; lone < lones + sweep.lone_crossings && lone->u < limit; ++lone) {
        sum[lone->slot] += g[lone->face] - (to - lone->u) * e[lone->face];
      }
      from = to;
    }

    double total = 0, magnitude = 0;
    for (int z = 0; z < slices; ++z) totals[z] = total -= g[kept_at(z)], magnitude += fabs(total);
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane& plane = planes[p];
      const double value = totals[plane.last_slice] + (plane.rise_mm < 0.f ? -sum[plane.slot] : sum[plane.slot]);
      out[p] = fabs(value) <= kRounding * magnitude ? 0.f : float(value);
    }
    times_length(out, out, bin);
  }

  void back(float* image, const float* in, const float* view, const float* bin) {
    if (std::all_of(in, in + sweep.planes, [](float value) { return value == 0.f; })) return;
    jump.clear(), totals.clear();
    times_length(scaled, in, bin);
    double *const g = jump, *const e = slope, *const sum = sums, magnitude = 0, total = 0;
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane& plane = planes[p];
      const double value = scaled[p];
      totals[plane.last_slice] += value, magnitude += fabs(value);
      sum[plane.slot] = plane.rise_mm < 0.f ? -value : value;
    }
    for (int z = slices - 1; z >= 0; --z) g[kept_at(z)] = total -= totals[z];

    const int intervals = trace(view, bin);
    const Crossing *run = runs + sweep.run_crossings, *lone = lones + sweep.lone_crossings;
    for (int i = intervals - 1; i >= 0; --i) {
      const double from = i ? ends[i - 1] : 0, length = ends[i] - from, noise = kRounding * magnitude * length;
      look_ahead(image, i - kAhead, intervals);
      GR_NO_ALIAS
      for (int k = 0; k < faces; ++k) e[k] = length * g[k];
      const float limit = i ? float(from) : -kHuge;
      for (; run > runs && run[-1].u >= limit; --run) {
        const Crossing c = run[-1];
        const double before = c.u - from;
        for (int k = 0; k < c.count; k += Simd<double>::width) {
          const auto value = vector_at(sum + c.slot + k);
          vector_at(g + c.face + k) += value;
          vector_at(e + c.face + k) += before * value;
        }
      }
      for (; lone > lones && lone[-1].u >= limit; --lone) {
        const Crossing c = lone[-1];
        g[c.face] += sum[c.slot];
        e[c.face] += (c.u - from) * sum[c.slot];
      }
      float* const column = spread;
      for_each_slice([=](int below, int above, int z) {
        const double value = e[above] - e[below];
        column[z] = float(fabs(value) <= noise ? 0.0 : value);
      });
      add_column(image, i);
    }
  }

 private:
  static constexpr int kAhead = 4;  // intervals between fetching a column and using it
  struct Step {
    float leave;
    int column;  // -1 outside the grid
  };

  GR_INLINE int stride() const { return Stride ? Stride : sweep.stride; }
  GR_INLINE int kept_at(int face) const { return face % stride() * sweep.phase_size + kMargin + face / stride(); }

  // Multiplies each plane's value by the length of its rays over their number.
  GR_INLINE void times_length(float* out, const float* in, const float* bin) const {
    const float flat = 4.f * bin[kHalfLength] * bin[kHalfLength], share = 1.f / float(sweep.rays);
    GR_NO_ALIAS
    for (int p = 0, count = sweep.planes; p < count; ++p)
      out[p] = in[p] * share * sqrtf(flat + planes[p].rise_mm * planes[p].rise_mm);
  }

  template <class Body>
  GR_INLINE void for_each_face(Body body) const {
    const int size = sweep.phase_size - 2 * kMargin, apart = stride();
    for (int phase = 0; phase < apart; ++phase) {
      const int first = kept_at(phase);
      GR_NO_ALIAS
      for (int k = 0; k < size; ++k) body(first + k, k * apart + phase);
    }
  }

  // Calls body(where the face below is kept, where the face above is kept, slice).
  template <class Body>
  GR_INLINE void for_each_slice(Body body) const {
    const int size = sweep.phase_size - 2 * kMargin, apart = stride(), gap = sweep.phase_size;
    GR_NO_ALIAS
    for (int k = 0; k < size; ++k) {
      for (int phase = 0; phase < apart; ++phase) {
        const int below = phase * gap + kMargin + k;
        body(below, phase + 1 < apart ? below + gap : kMargin + k + 1, k * apart + phase);
      }
    }
  }

  // Cuts 0..1 into intervals within which each of the bin's rays stays in one column, and returns their number.
  int trace(const float* view, const float* bin) {
    if (!(bin[kHalfLength] > 0.f)) return 0;
    const float per_length = 0.5f / bin[kHalfLength];
    for (int ray = 0; ray < sweep.rays; ++ray) {
      Step* step = &steps[cursors[ray] = ray * most];
      const Line line = bin_line(grid, view, bin, ray, sweep.rays);
      if (!line.empty()) *step++ = {0.5f + line.t0 * per_length, -1};
      walk_columns(line, grid, [&](int column, float, float leave) { *step++ = {0.5f + leave * per_length, column}; });
      *step = {kHuge, -1};
    }
    int intervals = 0;
    if (sweep.rays == 1) {
      do ends[intervals] = smaller(steps[intervals].leave, 1.f), columns[intervals] = steps[intervals].column;
      while (ends[intervals++] < 1.f);
      return intervals;
    }
    for (float end = 0.f; end < 1.f; ++intervals) {
      end = 1.f;
      for (int ray = 0; ray < sweep.rays; ++ray) end = smaller(end, steps[cursors[ray]].leave);
      ends[intervals] = end;
      for (int ray = 0; ray < sweep.rays; ++ray) {
        const Step step = steps[cursors[ray]];
        columns[intervals * sweep.rays + ray] = step.column;
        cursors[ray] += step.leave == end;
      }
    }
    return intervals;
  }

  // Calls body(column of the image, number of rays in it) for each column that the rays pass in an interval.
  template <class T, class Body>
  GR_INLINE void for_each_column(T* image, int interval, Body body) const {
    const int* column = &columns[interval * sweep.rays];
    for (int ray = 0, same; ray < sweep.rays; ray += same) {
      for (same = 1; ray + same < sweep.rays && column[ray + same] == column[ray];) ++same;
      if (column[ray] >= 0) body(image + Index(column[ray]) * grid.nz, float(same));
    }
  }

  GR_INLINE void look_ahead(const float* image, int interval, int intervals) const {
    if (interval < 0 || interval >= intervals) return;
    for_each_column(image, interval, [&](const float* column, float) { prefetch(column, grid.nz); });
  }

  // out[z] = sum over k of taps[k] * in[z + k - reach], which is its own transpose.
  GR_INLINE void spread_axially(float* out, const float* in) const {
    for (int z = 0; z < slices; z += Simd<float>::width) {
      typename Simd<float>::Vector sum{};
      for (int k = 0; k <= 2 * sweep.reach; ++k) sum += taps[k] * vector_at(in + z + k - sweep.reach);
      vector_at(out + z) = sum;
    }
  }

  // What the bin's rays see in an interval, with zeros beyond both ends.
  GR_INLINE const float* load_column(const float* image, int interval) {
    float* const sum = plain + sweep.reach;
    const int nz = grid.nz;
    bool first = true;
    for_each_column(image, interval, [&](const float* column, float rays) {
      first ? scale_column<false>(sum, column, rays, nz) : scale_column<true>(sum, column, rays, nz);
      first = false;
    });
    if (first) std::fill(sum, sum + nz, 0.f);
    if (sweep.reach == 0) return plain;
    spread_axially(spread, plain);
    return spread;
  }

  // The transpose of load_column, from `spread`.
  GR_INLINE void add_column(float* image, int interval) {
    if (sweep.reach) spread_axially(plain, spread);
    const float* const values = sweep.reach ? plain + sweep.reach : spread + 0;
    const int nz = grid.nz;
    for_each_column(image, interval, [&](float* column, float rays) { scale_column<true>(column, values, rays, nz); });
  }

  const Grid grid;
  const Sweep sweep;
  const Crossing *const runs, *const lones;
  const SweptPlane* const planes;
  const float* const taps;
  const int slices, faces, most;
  std::vector<Step> steps;
  std::vector<int> cursors;
  std::vector<float> ends;
  std::vector<int> columns;
  Scratch<double> jump, slope, sums, totals;
  Scratch<float> plain, spread, scaled;
};

template <class Body>
void with_stride(int stride, Body body) {
  if (stride == 1)
    body(std::integral_constant<int, 1>());
  else if (stride == 2)
    body(std::integral_constant<int, 2>());
  else
    body(std::integral_constant<int, 0>());
}

inline double sweep_work(const Grid& grid, const Sweep& sweep) {
  return double(grid.nx) * sweep.rays * (grid.nz + 50) + 20.0 * sweep.run_crossings + sweep.lone_crossings;
}

// Overwrites the sinogram of `count` views.
GR_KERNEL ring_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Sweep sweep,
                       const float* view_table, const float* bin_table, const Crossing* runs, const Crossing* lones,
                       const SweptPlane* planes, const float* taps) {
  with_stride(sweep.stride, [&](auto stride) {
    for_each_line(count, sweep.bins, sweep_work(grid, sweep), [&] {
      return [&, sweeper = Sweeper<stride()>(grid, sweep, runs, lones, planes, taps)](Index v, int bin) mutable {
        sweeper.forward(sinogram + (v * sweep.bins + bin) * sweep.planes, image,
                        view_table + Index(views[v]) * kViewColumns, bin_table + bin * kBinColumns);
      };
    });
  });
}

// Adds to the image.
GR_KERNEL ring_back(Index count, float* image, const float* sinogram, const int* views, Grid grid, Sweep sweep,
                    const float* view_table, const float* bin_table, const Crossing* runs, const Crossing* lones,
                    const SweptPlane* planes, const float* taps) {
  with_stride(sweep.stride, [&](auto stride) {
    for_each_line_apart(count, sweep.bins, bin_table, grid, sweep_work(grid, sweep), [&] {
      return [&, sweeper = Sweeper<stride()>(grid, sweep, runs, lones, planes, taps)](Index v, int bin) mutable {
        sweeper.back(image, sinogram + (v * sweep.bins + bin) * sweep.planes,
                     view_table + Index(views[v]) * kViewColumns, bin_table + bin * kBinColumns);
      };
    });
  });
}
