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
        scaled(sweep.planes) {}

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
    double noise = 0;
    for (int z = 0; z < slices; ++z) noise += kRounding * fabs(totals[z]);
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane& plane = planes[p];
      const double crossed = spread[plane.slot] - spread[plane.slot + 1];
      const double value = totals[plane.last_slice] + (plane.rise_mm < 0.f ? -crossed : crossed);
      out[p] = fabs(value) <= noise ? 0.f : float(value);
    }
    times_length(out, out, sweep, planes, bin);
  }

  void back(float* image, const float* in, const float* view, const float* bin) {
    if (std::all_of(in, in + sweep.planes, [](float value) { return value == 0.f; })) return;
    totals.clear(), sums.clear();
    times_length(scaled, in, sweep, planes, bin);
    double magnitude = 0;
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane& plane = planes[p];
      const double value = scaled[p];
      totals[plane.last_slice] += value, magnitude += fabs(value);
      sums[plane.slot] = plane.rise_mm < 0.f ? -value : value;
    }
    for (int k = 1; k < sweep.slots; ++k) spread[k] = sums[k] - sums[k - 1];
    apply_taps(integrals, totals, grid.nz);
    apply_taps(sums, spread - 2 * sweep.reach, sweep.slots);

    const float noise = float(kRounding * magnitude);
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
  static constexpr int kAhead = 8;  // terms between fetching a column and using it

  // out += in, in whole groups of kMargin.
  GR_INLINE static void add(double* out, const double* in, int count) {
    for (int k = 0; k < count; k += kMargin) {
      for (int j = 0; j < kMargin; j += Simd<double>::width) vector_at(out + k + j) += vector_at(in + k + j);
    }
  }

  // The taps are symmetric, so with `in` moved back by their length this is its own transpose.
  GR_INLINE void apply_taps(double* out, const double* in, int size) const {
    std::fill_n(out, size, 0.0);
    for (int k = 0; k <= 2 * sweep.reach; ++k) {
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
};
