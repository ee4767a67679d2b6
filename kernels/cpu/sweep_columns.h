// The sweep for planes that cross faces anywhere. It keeps jump[f] = F[f - 1] - F[f] for each face f. Its pieces end
// where a ray changes column, so F is linear within each, and a crossing is interpolated.
#pragma once
#include "pieces.h"

// One thread's state. Stride is the sweep's, or 0 where that is not known when compiling.
template <int Stride>
class ColumnSweeper {
 public:
  ColumnSweeper(const Grid& grid, const Sweep& sweep_, const SweepTables& tables)
      : sweep(sweep_),
        runs(tables.runs),
        lones(tables.lones),
        planes(tables.planes),
        slices(grid.nz + 2 * sweep.reach),
        faces(sweep.stride * sweep.phase_size),
        pieces(grid, sweep, tables.taps),
        jump(faces),
        slope(faces),
        sums(sweep.slots),
        totals(slices + 1),
        spread(faces, 2 * sweep.reach + kLanes),
        lengths(sweep.planes) {}

  void forward(float* out, const float* image, const float* view, const float* bin) {
    const int count = pieces.trace(view, bin);
    jump.clear(), sums.clear();
    const Crossing *const last_run = runs + sweep.run_crossings, *const last_lone = lones + sweep.lone_crossings;
    const auto is_before = [&](const Crossing& own) { return own.u <= pieces.end(-1); };
    const Crossing* run = std::partition_point(runs, last_run, is_before);
    const Crossing* lone = std::partition_point(lones, last_lone, is_before);
    double *const g = jump, *const e = slope, *const sum = sums;
    for (int i = 0; i < count; ++i) {
      pieces.read(spread, image, i);
      const float* const column = spread;
      for_each_face([=](int kept, int face) {
        const double change = double(column[face - 1]) - double(column[face]);
        e[kept] = change;
        g[kept] += change;
      });
      const float to = pieces.end(i);
      const double per_length = 1 / (double(to) - pieces.end(i - 1));
      for (; run < last_run && run->u <= to; ++run) {
        const Crossing c = *run;
        const double past = (double(to) - c.u) * per_length;
        for (int k = 0; k < c.count; k += Simd<double>::width)
          vector_at(sum + c.slot + k) += vector_at(g + c.face + k) - past * vector_at(e + c.face + k);
      }
      for (; lone < last_lone && lone->u <= to; ++lone) {
        sum[lone->slot] += g[lone->face] - (double(to) - lone->u) * per_length * e[lone->face];
      }
    }

    double total = 0, magnitude = 0;
    for (int z = 0; z < slices; ++z) totals[z] = total -= g[kept_at(z)], magnitude += fabs(total);
    find_lengths(lengths, sweep, planes, bin);
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane& plane = planes[p];
      const double value = totals[plane.last_slice] + (plane.rise_mm < 0.f ? -sum[plane.slot] : sum[plane.slot]);
      out[p] = fabs(value) <= kRounding * magnitude ? 0.f : float(value) * lengths[p];
    }
  }

  void back(float* image, const float* in, const float* view, const float* bin) {
    if (std::all_of(in, in + sweep.planes, [](float value) { return value == 0.f; })) return;
    jump.clear(), totals.clear();
    find_lengths(lengths, sweep, planes, bin);
    double *const g = jump, *const e = slope, *const sum = sums, magnitude = 0, total = 0;
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane& plane = planes[p];
      const double value = in[p] * lengths[p];
      totals[plane.last_slice] += value, magnitude += fabs(value);
      sum[plane.slot] = plane.rise_mm < 0.f ? -value : value;
    }
    for (int z = slices - 1; z >= 0; --z) g[kept_at(z)] = total -= totals[z];

    const Crossing *const first_run = runs, *const first_lone = lones;
    const Crossing *run = runs + sweep.run_crossings, *lone = lones + sweep.lone_crossings;
    const double noise = kRounding * magnitude;
    for (int i = pieces.trace(view, bin) - 1; i >= 0; --i) {
      const float from = pieces.end(i - 1);
      const double per_length = 1 / (double(pieces.end(i)) - from);
      for (int k = 0; k < faces; k += Simd<double>::width) vector_at(e + k) = vector_at(g + k);
      for (; run > first_run && run[-1].u > from; --run) {
        const Crossing c = run[-1];
        const double before = (double(c.u) - from) * per_length;
        for (int k = 0; k < c.count; k += Simd<double>::width) {
          const auto value = vector_at(sum + c.slot + k);
          vector_at(g + c.face + k) += value;
          vector_at(e + c.face + k) += before * value;
        }
      }
      for (; lone > first_lone && lone[-1].u > from; --lone) {
        const Crossing c = lone[-1];
        const double value = sum[c.slot];
        g[c.face] += value;
        e[c.face] += (double(c.u) - from) * per_length * value;
      }
      float* const column = spread;
      for_each_slice([=](int below, int above, int z) {
        const double value = e[above] - e[below];
        column[z] = float(fabs(value) <= noise ? 0.0 : value);
      });
      pieces.add(image, spread, i);
    }
  }

 private:
  GR_INLINE int stride() const { return Stride ? Stride : sweep.stride; }
  GR_INLINE int kept_at(int face) const { return face % stride() * sweep.phase_size + kMargin + face / stride(); }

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

  const Sweep sweep;
  const Crossing *const runs, *const lones;
  const SweptPlane* const planes;
  const int slices, faces;
  Pieces pieces;
  Scratch<double> jump, slope, sums, totals;
  Scratch<float> spread, lengths;
};
