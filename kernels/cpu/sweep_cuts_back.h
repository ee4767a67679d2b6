// Back projection by cuts. A row holds, for each slice, the sum of the values of the planes that lie in it over a
// piece. From a piece to the next, that changes by the differences between neighbouring planes of the runs that cross
// there.
//
// The values are scaled to integers, so the differences cancel exactly: zeros stay zeros, and nothing turns negative.
// Values that would keep too few digits beside the line's largest are left for a second sweep, at their own scale.
#pragma once
#include <climits>

#include "blocks.h"
#include "columns.h"
#include "sweep_terms.h"

// One thread's state.
class CutBackProjector {
 public:
  CutBackProjector(const Grid& grid, const Cuts& sweep_, const CutTables& tables_)
      : nz(grid.nz),
        sweep(sweep_),
        tables(tables_),
        line(grid, sweep, tables),
        rows((sweep.rows + 1) * kRowPitch),
        wholes(sweep.slots),
        differences(sweep.slots) {}

  // Adds to the columns of a tile.
  void back(float* image, const float* in, const float* view, const float* bin, const ColumnTile& tile) {
    const auto [enter, exit] = line.trace(view, bin, tile);
    if (!(enter < exit)) return;
    const auto [least, largest] = magnitudes(in, INT_MAX);
    if (largest == 0.f) return;
    const int first = line.piece_at(enter), last = line.piece_at(exit) + 1;
    to_fetch = in + sweep.planes, last_to_fetch = to_fetch + sweep.planes;
    const float split = largest * (kFewestUnits / kMostUnits) * float(sweep.stacked);
    if (!(least < split)) return sweep_line(image, first, last, take_values<false>(in, bin, 0.f, largest));
    sweep_line(image, first, last, take_values<true>(in, bin, split, largest));
    sweep_line(image, first, last, take_values<true>(in, bin, 0.f, magnitudes(in, bits_of(split) - 1).second));
  }

 private:
  static constexpr int kRowPitch = kMostVectors * kLanes;
  static constexpr float kFewestUnits = 4096;   // of a value that is swept with the largest
  static constexpr float kMostUnits = 2.14e9f;  // of a slice's sum
  typedef Simd<unsigned>::Vector Wholes;        // unsigned, as differences may wrap round

  template <class Body>
  GR_INLINE void for_each_run(Body body) const {
    for (int run = 0; run < sweep.runs; ++run) body(CutRun(tables.runs[run]));
  }

  // The least and the largest magnitude of the values that are not zero, among those whose bits are at most `limit`.
  // NaN counts as the largest.
  GR_INLINE std::pair<float, float> magnitudes(const float* in, int limit) const {
    Ints most{};
    Wholes least = Wholes{} - 1;
    for_each_vector(sweep.planes, [&](int k, auto lanes) {
      Ints bits = Ints(lanes.load(in + k)) & INT_MAX;
      if (limit < INT_MAX) bits &= bits <= limit;
      most = bits > most ? bits : most, least = Wholes(bits) - 1 < least ? Wholes(bits) - 1 : least;
    });
    for (int lane = 1; lane < kLanes; ++lane)
      most[0] = larger(most[0], most[lane]), least[0] = smaller(least[0], least[lane]);
    return {float_of(int(least[0] + 1)), float_of(most[0])};
  }

  // Fills `wholes` and `differences` from the values, or only `Some` whose magnitudes lie in least..largest. Returns
  // the unit, which a value that is not finite spoils.
  template <bool Some>
  float take_values(const float* in, const float* bin, float least, float largest) {
    const float longest = sqrtf(4.f * bin[kHalfLength] * bin[kHalfLength] + sweep.steepest_mm * sweep.steepest_mm);
    const float unit = larger(1e-35f, largest * (float(sweep.stacked) / kMostUnits));
    const float per_weight = float(sweep.rays) / longest;
    for_each_run([&](const CutRun& run) { std::fill_n(wholes + run.slot, run.count, 0); });
    line.for_each_tap(bin, [&](const PlaneSpan& span, int slot, float weight) {
      const float *const own = in + span.plane, scale = weight * per_weight / unit;
      unsigned* const out = wholes + slot;
      for_each_vector(span.count, [=](int k, auto lanes) {
        Floats values = lanes.load(own + k);
        const Floats sizes = Floats(Ints(values) & INT_MAX);
        if (Some) values = Floats(Ints(values) & (sizes >= least) & (sizes <= largest));
        vector_at(out + k) += Wholes(__builtin_convertvector(scale * values, Ints));
      });
    });
    for_each_run([&](const CutRun& run) {
      // A run that rises leaves the next slot's value behind, and one that falls that of the slot before.
      const unsigned *const taken = wholes + run.slot - run.rises, *const behind = taken + 2 * run.rises - 1;
      unsigned* const out = differences + run.slot - run.rises;
#pragma GCC unroll 4
      for (int k = 0; k <= run.count; k += kLanes) vector_at(out + k) = vector_at(taken + k) - vector_at(behind + k);
    });
    return unit / per_weight;
  }

  // Over the pieces first..last - 1.
  void sweep_line(float* image, int first, int last, float unit) {
    line.list_terms(first, last, kRowPitch, unit);
    for_each_even_block(vectors_in(nz), [&](int first_vector, auto vectors) {
      const int z = first_vector * kLanes;
      Wholes sums[vectors] = {};
      for (int run = 0; run < sweep.runs; ++run) {
        const unsigned* const own = wholes + tables.runs[run].slot - tables.lowest[first * sweep.runs + run] + z;
        for (int j = 0; j < vectors; ++j) sums[j] += vector_at(own + j * kLanes);
      }
      left = line.rays;
      const Stretch* stretch = tables.stretches + tables.pieces[first].stretch;
      for (int from = first; from < last; from = (++stretch)->piece) {
        const int to = smaller(stretch[1].piece, last);
        write_rows(sums, z, from, to);
        for (CutTerms& terms : left)
          terms = add_rows<vectors>(image, z, terms, stretch->piece * kRowPitch, to * kRowPitch);
      }
    });
  }

  // Those of the pieces from..to - 1 of one stretch, for a block of slices from z on.
  template <int Vectors>
  GR_INLINE void write_rows(Wholes (&sums)[Vectors], int z, int from, int to) {
    const unsigned* const changes = differences + z;
    float* const first_row = rows;
    const float* next = to_fetch;
    const RunChange* const last = tables.changes + tables.pieces[to].change;
    for (const RunChange* change = tables.changes + tables.pieces[from].change; change < last; ++change) {
      const unsigned *const one = opaque(changes + change->one), *const other = opaque(changes + change->other);
      float* const row = opaque(first_row + Index(change->row) * kRowPitch);
      __builtin_prefetch(next = smaller(next + 16, last_to_fetch), 0, 2);
      for (int j = 0; j < Vectors; ++j) {
        vector_at(row + j * kLanes) = __builtin_convertvector(Ints(sums[j]), Floats);
        Wholes sum = sums[j] + vector_at(one + j * kLanes);
#if defined(__AVX2__)
        asm("" : "+v"(sum));  // Adding the two changes first would take another instruction.
#endif
        sums[j] = sum + vector_at(other + j * kLanes);
      }
    }
    to_fetch = next;
  }

  // Adds them to the columns of a ray, up to the piece `end`. Returns the terms that are left.
  template <int Vectors>
  GR_INLINE CutTerms add_rows(float* image, int z, const CutTerms terms, Index start, Index end) {
    const SomeLanes lanes{smaller(nz - z - (Vectors - 1) * kLanes, kLanes)};
    // The last vector overlaps the one before, if there is one: AVX2's masked stores are slow on AMD's processors.
    const Index last = Vectors > 1 ? (Vectors - 2) * kLanes + lanes.count : 0;
    const auto at = [=](int j) { return j < Vectors - 1 ? j * kLanes : last; };
    const float* const first_row = rows;
    float* const columns = image + z;
    // Adds a term, from the row that is `held`, and holds the next term's. The order lets both share their registers.
    Index term = 0;
    const auto add = [&](const Floats(&held)[Vectors], Floats(&next)[Vectors], bool upwards) {
      prefetch<3>(opaque(columns + terms.columns[term + CutLine::kAhead]), Vectors * kLanes);
      float* const column = opaque(columns + terms.columns[term]);
      const Floats before = in_every_lane(terms.lengths[2 * term]), after = in_every_lane(terms.lengths[2 * term + 1]);
      const Index own = terms.rows[++term];
      const float* const row = opaque(first_row + (own - start));
      const auto plus_term = [&](int j, Floats old) {
        const Floats sum = old + before * held[j];
        return sum + after * (next[j] = vector_at(row + at(j)));
      };
      if (Vectors == 1) return lanes.store(column, plus_term(0, lanes.load(column))), own < end;
      const Floats tail = plus_term(Vectors - 1, vector_at(column + last));
      for (int k = 0; k < Vectors - 1; ++k) {
        const int j = upwards ? k : Vectors - 2 - k;
        vector_at(column + at(j)) = plus_term(j, vector_at(column + at(j)));
      }
      vector_at(column + last) = tail;
      return own < end;
    };
    Floats one[Vectors], other[Vectors];
    for (int j = 0; j < Vectors; ++j) one[j] = vector_at(first_row + (terms.rows[0] - start) + at(j));
    while (add(one, other, true) && add(other, one, false)) continue;
    return terms + term;
  }

  const int nz;
  const Cuts sweep;
  const CutTables tables;
  CutLine line;
  std::vector<CutTerms> left;  // of each ray
  Scratch<float> rows;
  const float *to_fetch = nullptr, *last_to_fetch = nullptr;  // the next bin's values, a little at a time
  Scratch<unsigned> wholes, differences;
};
