// The rays of a bin, as the terms that both directions of the sweep by cuts take.
#pragma once
#include <utility>
#include <vector>

#include "quads.h"
#include "sweep_cuts.h"
#include "sweep_walk.h"

// A ray's terms from some one on. A term is the ray's length in a column, in u, within a piece and then within the next
// term's piece, which is the same or the one after. So all take the same work, and no branch waits on how columns and
// cuts alternate.
struct CutTerms {
  const Index* columns;  // the floats before each in the image
  const int* rows;       // each one's piece, times the floats from a row to the next
  const float* lengths;  // two a term

  GR_INLINE CutTerms operator+(Index count) const { return {columns + count, rows + count, lengths + 2 * count}; }
};

// The rays of one bin at a time.
class CutLine {
 public:
  static constexpr int kAhead = 8;  // terms between fetching a column and using it

  CutLine(const Grid& grid_, const Cuts& sweep_, const CutTables& tables_)
      : grid(grid_),
        sweep(sweep_),
        tables(tables_),
        most(grid.nx + grid.ny + 2 * kLanes + sweep.pieces),
        columns(sweep.rays * most, kAhead),
        rows(sweep.rays * most),
        numbers(most),
        pieces(most),
        lengths(2 * sweep.rays * most),
        places(2 * most, 1) {
    for (int ray = 0; ray < sweep.rays; ++ray) walks.emplace_back(grid);
  }

  // Follows the rays through a tile, between two u. Returns the u between which any is in it, which may be none.
  std::pair<float, float> trace(const float* view, const float* bin, const ColumnTile& tile, float from = 0.f,
                                float to = 1.f) {
    float enter = 1.f, exit = 0.f;
    for (int ray = 0; ray < sweep.rays; ++ray) {
      Line line = bin_line(grid, view, bin, ray, sweep.rays);
      // A little further, so that rounding leaves no gap at a cut.
      line.t0 = larger(line.t0, (2.f * from - 1.00001f) * bin[kHalfLength]);
      line.t1 = smaller(line.t1, (2.f * to - 0.99999f) * bin[kHalfLength]);
      LineWalk& walk = walks[ray];
      walk.trace(line, bin[kHalfLength], tile);
      if (walk.steps) enter = smaller(enter, walk.edges[0]), exit = larger(exit, walk.edges[walk.steps]);
    }
    return {larger(enter, from), smaller(exit, to)};
  }

  // Lists the terms, over the pieces first..last - 1, of each ray that was met, with their lengths times `scale`.
  void list_terms(int first, int last, int pitch, float scale) {
    rays.clear();
    for (const LineWalk& walk : walks) {
      if (walk.steps) rays.push_back(terms_of(walk, first, last, pitch, scale));
    }
  }

  // Where a piece starts, and the piece that holds a u.
  GR_INLINE float start_of(int piece) const { return piece ? tables.cuts[piece - 1].u : 0.f; }
  GR_INLINE int piece_at(float u) const {
    int piece = 0;
    for (int left = sweep.pieces; left > 1; left -= left / 2)
      piece += left / 2 * (tables.cuts[piece + left / 2 - 1].u <= u);
    return piece;
  }

  // Calls body(a span, the first of the slots that a tap weighs, the tap times the length of a ray over their number).
  template <class Body>
  GR_INLINE void for_each_tap(const float* bin, Body body) const {
    for (const PlaneSpan* span = tables.spans; span < tables.spans + sweep.spans; ++span) {
      const float length = sqrtf(4.f * bin[kHalfLength] * bin[kHalfLength] + span->rise_mm * span->rise_mm);
      for (int tap = 0; tap <= 2 * sweep.reach; ++tap)
        body(*span, span->slot + tap, tables.taps[tap] * length / float(sweep.rays));
    }
  }

  std::vector<CutTerms> rays;

 private:
  // Where a ray was not followed, its terms have no length, and stay at its first or last column.
  CutTerms terms_of(const LineWalk& walk, int first, int last, int pitch, float scale) {
    const Index listed = rays.size() * most;
    Index* const own_columns = columns + listed;
    int* const own_rows = rows + listed;
    float *const own_lengths = lengths + 2 * listed, *const ends = places, *const leaves = walk.edges + 1;
    // The last step is made to go on, until the lengths are cut back below.
    const float exit = std::exchange(leaves[walk.steps - 1], kHuge), enter = clamped(start_of(first), leaves[-1], exit);
    Index step = 0;
    while (leaves[step] < enter) ++step;
    const Index count = merge(walk, step, first, last);
    leaves[walk.steps - 1] = exit;

    const int *const met = numbers, nz = grid.nz;
    GR_NO_ALIAS
    for (Index k = 0; k < round_up(int(count), kLanes); ++k) own_columns[k] = Index(met[k]) * nz;
    for (Index k = 0; k <= count; k += kLanes) vector_at(own_rows + k) = pitch * vector_at(pieces + k);
    const auto inside = [=](Floats u) { return clamped(u, in_every_lane(enter), in_every_lane(exit)); };
    for (Index k = 0; k < 2 * count; k += kLanes)
      vector_at(own_lengths + k) = scale * (inside(vector_at(ends + k)) - inside(vector_at(ends + k - 1)));
    return {own_columns, own_rows, own_lengths};
  }

  // Lists each term's piece, its column's number, and the two places at which its lengths end. Returns their count.
  __attribute__((noinline)) Index merge(const LineWalk& walk, Index step, Index piece, Index last) {
    const float* const leaves = walk.edges + 1;
    const Cut* const cuts = tables.cuts;
    const int* const met = walk.columns;
    float* const ends = places;
    int *const listed = numbers, *const within = pieces;
    Index count = 0;
    for (; piece < last; ++count) {
      Four both;
      memcpy(&both, cuts + piece, sizeof both);
      both = smaller(leaves[step] - Four{}, both);
      memcpy(ends + 2 * count, &both, sizeof(Cut));
      listed[count] = met[step], within[count] = int(piece);
      // Each turn waits for these. No u is negative, so their bits compare as they do, and sooner.
      const unsigned leave = bits_at(leaves + step);
      step += leave < bits_at(&cuts[piece].reach);
      piece += leave >= bits_at(&cuts[piece].u);
    }
    within[count] = int(last);
    return count;
  }

  GR_INLINE static unsigned bits_at(const float* value) {
    unsigned bits;
    memcpy(&bits, value, sizeof bits);
    return bits;
  }

  const Grid grid;
  const Cuts sweep;
  const CutTables tables;
  const int most;
  std::vector<LineWalk> walks;
  Scratch<Index> columns;
  Scratch<int> rows, numbers, pieces;
  Scratch<float> lengths, places;
};
