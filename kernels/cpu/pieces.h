// A bin's transaxial line, from u = 0 to 1, cut into pieces wherever one of its rays changes column, and the columns'
// integrals over each piece.
#pragma once
#include <vector>

#include "columns.h"
#include "sweep.h"
#include "sweep_walk.h"

class Pieces {
 public:
  Pieces(const Grid& grid_, const Sweep& sweep, const float* taps_)
      : grid(grid_),
        rays(sweep.rays),
        reach(sweep.reach),
        taps(taps_),
        steps(rays),
        ends(2 + rays * (grid.nx + grid.ny + kLanes + 1)),
        firsts(ends.size(), kAhead),
        terms(2 * kAhead + rays * ends.size()),
        plain(round_up(grid.nz, kLanes), 2 * reach + kLanes) {
    for (int ray = 0; ray < rays; ++ray) walks.emplace_back(grid);
  }

  // Returns the number of pieces, which is 0 if no ray meets the grid. The first starts where a ray enters it, and the
  // last goes on from where all have left.
  int trace(const float* view, const float* bin) {
    float from = kHuge, exit = 0.f;
    for (int ray = 0; ray < rays; ++ray) {
      LineWalk& walk = walks[ray];
      walk.trace(bin_line(grid, view, bin, ray, rays), bin[kHalfLength], {0, grid.nx, 0, grid.ny});
      if (walk.steps) from = smaller(from, walk.edges[0]), exit = larger(exit, walk.edges[walk.steps]);
      walk.edges[walk.steps + 1] = kHuge, walk.columns[-1] = walk.columns[walk.steps] = -1, steps[ray] = -1;
    }
    if (!(from < exit)) return 0;

    Term* term = &terms[kAhead];
    int piece = 0;
    for (ends[0] = from; from < 1.f; ends[++piece] = from, firsts[piece] = int(term - terms.data())) {
      float to = 1.f;
      for (int ray = 0; ray < rays; ++ray) {
        const float* const leaves = walks[ray].edges + 1;
        steps[ray] += leaves[steps[ray]] <= from;
        while (leaves[steps[ray]] <= from) ++steps[ray];  // Seldom, so the branch is foreseen.
        to = smaller(to, leaves[steps[ray]]);
      }
      // Rays that follow each other in one column share a term.
      for (int ray = 0, previous = -1; ray < rays; ++ray) {
        const int column = walks[ray].columns[steps[ray]];
        if (column < 0) continue;
        const bool shared = column == previous, leaves = walks[ray].edges[steps[ray] + 1] == to;
        term -= shared;
        *term = {previous = column, float(shared) * term->length + (to - from), leaves || (shared && term->fresh)};
        ++term;
      }
      from = to;
    }
    return piece;
  }

  // Where a piece ends, or for piece -1 where the first starts.
  GR_INLINE float end(int piece) const { return ends[piece + 1]; }

  // Writes the integral of each slice over a piece, summed over the bin's rays, to a scratch column that is `reach`
  // taller at each end. With `Opposite`, it is that of the line reflected in the grid's middle.
  template <bool Opposite = false>
  GR_INLINE void read(float* tall, const float* image, int piece) {
    float* const sum = reach ? plain : tall;
    const int nz = grid.nz;
    const Term *term = &terms[firsts[piece]], *const last = &terms[firsts[piece + 1]];
    if (term == last) std::fill_n(sum, nz, 0.f);
    for (bool first = true; term < last; ++term, first = false) {
      if (term[kAhead].fresh) prefetch(image + place<Opposite>(term[kAhead]), nz);
      const float *const column = image + place<Opposite>(*term), length = term->length;
      first ? read_column<false>(sum, column, length, nz) : read_column<true>(sum, column, length, nz);
    }
    if (reach) thicken(tall, sum, nz, taps, reach);
  }

  // Its transpose, for pieces that are taken from the last to the first.
  template <bool Opposite = false>
  GR_INLINE void add(float* image, const float* tall, int piece) {
    const int nz = grid.nz;
    if (reach) thin_down(plain, tall, nz, taps, reach);
    const float* const values = reach ? plain : tall;
    for (const Term *term = &terms[firsts[piece + 1]], *const first = &terms[firsts[piece]]; term-- > first;) {
      if (term[-kAhead].fresh) prefetch(image + place<Opposite>(term[-kAhead]), nz);
      add_to_column(image + place<Opposite>(*term), values, term->length, nz);
    }
  }

 private:
  static constexpr int kAhead = 8;  // terms between fetching a column and using it

  struct Term {
    int column;
    float length;  // in u, summed over the rays
    bool fresh;    // whether a ray leaves the column here, which marks each visit once
  };

  template <bool Opposite>
  GR_INLINE Index place(const Term& term) const {
    return Index(Opposite ? grid.nx * grid.ny - 1 - term.column : term.column) * grid.nz;
  }

  const Grid grid;
  const int rays, reach;
  const float* const taps;
  std::vector<LineWalk> walks;
  std::vector<int> steps;  // that each ray has reached; -1 before the grid
  std::vector<float> ends;
  std::vector<int> firsts;
  std::vector<Term> terms;
  Scratch<float> plain;
};
