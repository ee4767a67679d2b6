// The sweep for runs of neighbouring slices whose crossings fall at few places, the cuts: merged planes on the
// scanner's own slices. Its pieces end at the cuts, so nothing is interpolated.
//
// A run adds up F itself at its crossings, in one slot for each slice that its planes touch. The difference across a
// face, and the spread of the axial rays, are the same at every crossing, so they are taken once, from those sums.
#pragma once
#include "columns.h"
#include "pieces.h"
#include "sweep.h"

// One thread's state.
class CutSweeper {
 public:
  CutSweeper(const Grid& grid_, const Sweep& sweep_, const SweepTables& tables)
      : grid(grid_),
        sweep(sweep_),
        runs(tables.runs),
        planes(tables.planes),
        taps(tables.taps),
        slices(grid.nz + 2 * sweep.reach),
        pieces(grid, sweep.rays, tables.cuts, sweep.cuts),
        integrals(round_up(grid.nz, kLanes), 2 * sweep.reach + 2 * kMargin),
        sums(sweep.slots, 2 * sweep.reach),
        spread(sweep.slots, 2 * sweep.reach),
        totals(slices + 1),
        scaled(sweep.planes) {
    for (int p = 0; p < sweep.planes; ++p) {
      const Stretch own{p, planes[p].slot, planes[p].last_slice, 1, planes[p].rise_mm < 0.f ? -1.0 : 1.0};
      if (p && stretches.back().leads_to(own))
        ++stretches.back().count;
      else
        stretches.push_back(own);
    }
  }

  void forward(float* out, const float* image, const float* view, const float* bin) {
    const int count = pieces.trace(view, bin);
    integrals.clear(), sums.clear();
    const Crossing *run = runs, *const last = runs + sweep.run_crossings;
    for (int i = 0; i < count; ++i) {
      read_piece(image, i);
      for (; run < last && run->u <= pieces.end(i); ++run) add(sums + run->slot, integrals + run->face, run->count);
    }

    apply_taps(totals, integrals - 2 * sweep.reach, slices);
    apply_taps(spread, sums, sweep.slots);
    const double noise = kRounding * sum_of_magnitudes<double>(totals, slices);
    for (const Stretch& own : stretches) {
      const double *const total = totals + own.last_slice, *const crossed = spread + own.slot, sign = own.sign;
      GR_NO_ALIAS
      for (int k = 0; k < own.count; ++k) {
        const double value = total[k] + sign * (crossed[k] - crossed[k + 1]);
        out[own.plane + k] = float(fabs(value) <= noise ? 0.0 : value);
      }
    }
    times_length(out, out, sweep, planes, bin);
  }

  void back(float* image, const float* in, const float* view, const float* bin) {
    if (std::all_of(in, in + sweep.planes, [](float value) { return value == 0.f; })) return;
    totals.clear(), sums.clear();
    times_length(scaled, in, sweep, planes, bin);
    for (const Stretch& own : stretches) {
      double *const total = totals + own.last_slice, *const crossed = sums + own.slot, sign = own.sign;
      const float* const values = scaled + own.plane;
      GR_NO_ALIAS
      for (int k = 0; k < own.count; ++k) total[k] += values[k], crossed[k] = sign * values[k];
    }
    for (int k = 1; k < sweep.slots; ++k) spread[k] = sums[k] - sums[k - 1];
    apply_taps(integrals, totals, grid.nz);
    apply_taps(sums, spread - 2 * sweep.reach, sweep.slots);

    const float noise = float(kRounding * sum_of_magnitudes<float>(scaled, sweep.planes));
    const Crossing* run = runs + sweep.run_crossings;
    for (int i = pieces.trace(view, bin) - 1; i >= 0; --i) {
      for (; run > runs && run[-1].u >= pieces.end(i); --run) {
        const Crossing c = run[-1];
        const int early = c.face & (Simd<double>::width - 1);  // Starting among the zeros aligns the stores.
        add(integrals + c.face - early, sums + c.slot - early, c.count + early);
      }
      add_piece(image, i, noise);
    }
  }

 private:
  static constexpr int kAhead = 12;  // terms between fetching a column and using it

  // Planes whose slots and last slices follow each other, so that they are read and written in vectors.
  struct Stretch {
    int plane, slot, last_slice, count;
    double sign;  // of their rise

    bool leads_to(const Stretch& next) const {
      return next.slot == slot + count && next.last_slice == last_slice + count && next.sign == sign;
    }
  };

  // out += in, in whole groups of kMargin.
  GR_INLINE static void add(double* out, const double* in, int count) {
    const auto next = [&](int size) {
      for (int k = 0; k < size; k += Simd<double>::width) vector_at(out + k) += vector_at(in + k);
      out += size, in += size, count -= size;
    };
    while (count > 3 * kMargin) next(4 * kMargin);
    if (count > kMargin) next(2 * kMargin);
    if (count > 0) next(kMargin);
  }

  // The taps are symmetric, so with `in` moved back by their length this is its own transpose.
  GR_INLINE void apply_taps(double* out, const double* in, int size) const {
    GR_NO_ALIAS
    for (int z = 0; z < size; ++z) out[z] = double(taps[0]) * in[z];
    for (int k = 1; k <= 2 * sweep.reach; ++k) {
      GR_NO_ALIAS
      for (int z = 0; z < size; ++z) out[z] += double(taps[k]) * in[z + k];
    }
  }

  // Adds each slice's integral over a piece, summed over the bin's rays, to `integrals`.
  GR_INLINE void read_piece(const float* image, int piece) {
    const Term *const first = pieces.terms_of(piece), *const last = pieces.terms_of(piece + 1);
    const int nz = grid.nz;
    double* const out = integrals;
    if (first == last) return;
    for_each_block_of_vectors(nz, [=](int z, auto vectors, auto lanes) {
      constexpr int n = vectors;
      Floats sum[n] = {};
      for (const Term* term = first; term < last; ++term) {
        prefetch(image + Index(term[kAhead].column) * nz + z, n * kLanes);
        const float* const column = image + Index(term->column) * nz + z;
        for (int j = 0; j < n - 1; ++j) sum[j] += term->length * vector_at(column + j * kLanes);
        sum[n - 1] += term->length * lanes.load(column + (n - 1) * kLanes);
      }
      for (int j = 0; j < n; ++j) add_widened(out + z + j * kLanes, sum[j]);
    });
  }

  // Its transpose.
  GR_INLINE void add_piece(float* image, int piece, float noise) {
    const Term *const first = pieces.terms_of(piece), *const last = pieces.terms_of(piece + 1);
    const int nz = grid.nz;
    const double* const in = integrals;
    if (first == last) return;
    for_each_block_of_vectors(nz, [=](int z, auto vectors, auto lanes) {
      constexpr int n = vectors;
      Floats values[n];
      // The last vector overlaps the one before, if there is one: AVX2's masked stores are slow on AMD's processors.
      const int end = n > 1 ? (n - 2) * kLanes + lanes.count : 0;
      for (int j = 0; j < n; ++j) {
        const Floats value = narrowed(in + z + (j < n - 1 ? j * kLanes : end));
        values[j] = Floats(Ints(value) & 0x7fffffff) <= noise ? Floats{} : value;
      }
      for (const Term* term = last; term-- > first;) {
        prefetch(image + Index(term[-kAhead].column) * nz + z, n * kLanes);
        float* const column = image + Index(term->column) * nz + z;
        const float length = term->length;
        if (n == 1) {
          lanes.store(column, lanes.load(column) + length * values[0]);
          continue;
        }
        const Floats tail = vector_at(column + end) + length * values[n - 1];
        for (int j = 0; j < n - 1; ++j) vector_at(column + j * kLanes) += length * values[j];
        vector_at(column + end) = tail;
      }
    });
  }

  const Grid grid;
  const Sweep sweep;
  const Crossing* const runs;
  const SweptPlane* const planes;
  const float* const taps;
  const int slices;
  Pieces pieces;
  Scratch<double> integrals, sums, spread, totals;
  Scratch<float> scaled;
  std::vector<Stretch> stretches;
};
