// Forward projection by cuts. A row holds each slice's running integral F at the end of a piece, from the start of its
// stretch. A run adds up the rows at its crossings, in one slot for each slice that its planes touch, and the
// difference across a face is taken once, from those sums.
//
// That is all float32. Where a difference would leave a ray too few digits, because something hot lies beside it, the
// run's stretch is summed again from each piece's own integral. So zeros stay zeros, and nothing turns negative.
#pragma once
#include "blocks.h"
#include "columns.h"
#include "sweep_terms.h"

// One thread's state.
class CutProjector {
 public:
  CutProjector(const Grid& grid_, const Cuts& sweep_, const CutTables& tables_)
      : grid(grid_),
        nz(grid.nz),
        sweep(sweep_),
        tables(tables_),
        line(grid, sweep, tables),
        running((sweep.rows + 1) * sweep.pitch, sweep.margin),
        alone(sweep.rows * sweep.pitch, sweep.margin),
        sums(sweep.slots) {}

  // Projects the stretches whose middles lie in a tile. It overwrites `out`, unless that has been `written`. Returns
  // whether it has been now.
  bool forward(float* out, bool written, const float* image, const float* view, const float* bin,
               const ColumnTile& tile) {
    const auto [first, last] = trace(view, bin, tile);
    if (first == last) return written;
    line.list_terms(first->piece, last->piece, sweep.pitch, 1.f);
    prefetch(out, sweep.planes);
    for (const CutRun* run = tables.runs; run < tables.runs + sweep.runs; ++run)
      std::fill_n(sums + run->slot, run->count + kLanes, 0.f);
    for (const Stretch* stretch = first; stretch < last; ++stretch) {
      starts = line.rays, alone_is_read = false;
      line.rays[0] = read<false>(image, starts[0], stretch);
      for (size_t ray = 1; ray < starts.size(); ++ray) line.rays[ray] = read<true>(image, starts[ray], stretch);
      for (const RunPass* pass = tables.passes + stretch[0].pass; pass < tables.passes + stretch[1].pass; ++pass) {
        Floats above{};
        for_each_even_block(vectors_in(pass->count + 1), [&](int first, auto vectors) {
          if (!add_differences<vectors>(*pass, first * kLanes, above))
            add_pieces(image, stretch, *pass, first * kLanes, vectors * kLanes);
        });
      }
    }
    if (!written) std::fill_n(out, sweep.planes, 0.f);
    line.for_each_tap(bin, [&](const PlaneSpan& span, int slot, float weight) {
      add_to_column(out + span.plane, sums + slot, weight, span.count);
    });
    return true;
  }

 private:
  static constexpr float kMostLost = 1024;  // the most that may be subtracted, over what a ray has so far

  // Follows the rays through those of the stretches that also meet the grid, and returns the range of them.
  std::pair<const Stretch*, const Stretch*> trace(const float* view, const float* bin, const ColumnTile& tile) {
    Line middle = bin_line(grid, view, bin, 0, 1);
    middle.t0 = -bin[kHalfLength], middle.t1 = kHuge;
    tile.clip(middle);
    if (middle.empty()) return {};
    const auto from = [&](float t) {
      const auto is_before = [&](const Stretch& own) { return (2.f * own.middle - 1.f) * bin[kHalfLength] < t; };
      return tables.stretches + std::count_if(tables.stretches, tables.stretches + sweep.stretches, is_before);
    };
    const Stretch *first = from(middle.t0), *last = from(middle.t1);
    if (first == last) return {};
    const auto [enter, exit] =
        line.trace(view, bin, {0, grid.nx, 0, grid.ny}, line.start_of(first->piece), line.start_of(last->piece));
    if (!(enter < exit)) return {};
    while (line.start_of(first[1].piece) <= enter) ++first;
    while (line.start_of(last[-1].piece) >= exit) --last;
    return {first, last};
  }

  // Writes, or adds, a ray's running integrals to the rows. Returns its next stretch's terms.
  template <bool Add>
  CutTerms read(const float* image, const CutTerms terms, const Stretch* stretch) {
    const Index start = stretch[0].piece * sweep.pitch, end = stretch[1].piece * sweep.pitch,
                spare = start + sweep.rows * sweep.pitch;
    Index count = 0;
    for_each_even_block(vectors_in(nz), [&](int first, auto vectors) {
      constexpr int n = vectors;
      const float* const columns = image + first * kLanes;
      float* const rows = running + first * kLanes;
      const SomeLanes lanes{smaller(nz - (first + n - 1) * kLanes, kLanes)};
      Floats sum[n] = {};
      Index term = 0;
      for (Index own; (own = terms.rows[term]) < end; ++term) {
        prefetch<3>(opaque(columns + terms.columns[term + CutLine::kAhead]), n * kLanes);
        const float* const column = opaque(columns + terms.columns[term]);
        const Floats before = in_every_lane(terms.lengths[2 * term]),
                     after = in_every_lane(terms.lengths[2 * term + 1]);
        // The last term of a piece ends at its cut. The others' sums are overwritten by it, or added to a spare row.
        if (Add) own += (spare - own) & -Index(terms.rows[term + 1] == own);
        float* const row = opaque(rows + (own - start));
        for (int j = 0; j < n; ++j) {
          const Floats values = j < n - 1 ? vector_at(column + j * kLanes) : lanes.load(column + j * kLanes);
          sum[j] += before * values;
          vector_at(row + j * kLanes) = Add ? vector_at(row + j * kLanes) + sum[j] : sum[j];
          sum[j] += after * values;
        }
      }
      count = term;
    });
    return terms + count;
  }

  // Adds a stretch to some of a pass's slots, unless that would lose too many digits. `above` carries the sums of the
  // crossings from a block of slots to the one below it.
  template <int Vectors>
  GR_INLINE bool add_differences(const RunPass& pass, int first, Floats& above) {
    const float* const rows = running + first;
    Floats crossed[Vectors + 1] = {};
    for (const int *face = tables.faces + pass.face, *const last = face + pass.faces; face < last; ++face) {
      const float* const row = opaque(rows + *face);
      for (int j = 0; j < Vectors; ++j) crossed[j] += vector_at(row + j * kLanes);
    }
    crossed[Vectors] = std::exchange(above, crossed[0]);

    float* const out = opaque(sums + pass.slot + first);
    const float* const last_row = opaque(rows + pass.end);
    Ints lost{}, signs{};
    const auto subtract = [&](int j, Floats left, Floats entered) {
      const Floats gain = (left + vector_at(last_row + j * kLanes)) - entered;
      crossed[j] = vector_at(out + j * kLanes) + gain;
      const Ints in_run = j < Vectors - 1 ? Ints{} - 1 : lane_numbers() < pass.count - first - j * kLanes;
      lost |= Ints(crossed[j] * kMostLost - entered) & in_run, signs |= Ints(gain) & in_run;
    };
    if (pass.rises) {
      for (int j = 0; j < Vectors; ++j) subtract(j, crossed[j], one_lane_on(crossed[j], crossed[j + 1]));
    } else {
      for (int j = 0; j < Vectors; ++j) subtract(j, one_lane_on(crossed[j], crossed[j + 1]), crossed[j]);
    }
    // In an image of both signs, any sum may cancel.
    if (any_lane(lost < 0) && !any_lane(signs < 0)) return false;
    for (int j = 0; j < Vectors; ++j) vector_at(out + j * kLanes) = crossed[j];
    return true;
  }

  // The same with no difference, from the last piece to the first.
  __attribute__((noinline)) void add_pieces(const float* image, const Stretch* stretch, const RunPass& pass, int first,
                                            int count) {
    if (!std::exchange(alone_is_read, true)) read_alone(image, stretch);
    const int *const faces = tables.faces + pass.face, *face = faces + pass.faces;
    places.clear();
    for (int row = stretch[1].piece - stretch[0].piece, place = pass.end; row-- > 0; place -= sweep.pitch) {
      for (; face > faces && face[-1] == place - pass.rises; --face) place += pass.rises ? -1 : 1;
      places.push_back(alone + place + first);
    }
    weighted_sum<true>(sums + pass.slot + first, count, int(places.size()),
                       [&](int k) { return Weighted{1.f, places[k]}; });
  }

  // Writes the rows of each piece's own integral.
  void read_alone(const float* image, const Stretch* stretch) {
    const int start = stretch[0].piece * sweep.pitch, end = stretch[1].piece * sweep.pitch;
    for (int row = start; row < end; row += sweep.pitch) std::fill_n(alone + (row - start), nz, 0.f);
    for (CutTerms terms : starts) {
      for (; terms.rows[0] < end; terms = terms + 1) {
        for (int side : {0, 1}) {
          if (terms.lengths[side] > 0.f)
            read_column<true>(alone + (terms.rows[side] - start), image + terms.columns[0], terms.lengths[side], nz);
        }
      }
    }
  }

  const Grid grid;
  const int nz;
  const Cuts sweep;
  const CutTables tables;
  CutLine line;
  std::vector<CutTerms> starts;      // of each ray's terms in this stretch
  std::vector<const float*> places;  // where a pass lies in each of the rows `alone`
  bool alone_is_read = false;
  Scratch<float> running, alone, sums;
};
