// A bin's transaxial line, from u = 0 to 1, cut into pieces, with the columns that the bin's rays pass in each.
#pragma once
#include <vector>

#include "../trace.h"

struct Term {
  int column;
  float length;  // in u, summed over the rays
  bool fresh;    // whether a ray leaves the column here, which marks each visit once
};

class Pieces {
 public:
  static constexpr int kSpare = 16;  // terms that may be read beyond either end

  // Pieces end at the `cuts`, of which the last is 1. With none, they end wherever a ray changes column.
  Pieces(const Grid& grid_, int rays_, const float* cuts_, int cut_count_)
      : grid(grid_),
        rays(rays_),
        most(grid.nx + grid.ny + 2),
        cuts(cuts_),
        cut_count(cut_count_),
        steps(rays * most),
        cursors(rays),
        ends(1 + (cut_count ? cut_count : rays * most)),
        firsts(ends.size(), kSpare),
        terms(2 * kSpare + rays * (most + ends.size())) {}

  // Returns the number of pieces.
  int trace(const float* view, const float* bin) {
    if (!(bin[kHalfLength] > 0.f)) return 0;
    const float per_length = 0.5f / bin[kHalfLength];
    for (int ray = 0; ray < rays; ++ray) {
      Step* step = cursors[ray] = &steps[ray * most];
      const Line line = bin_line(grid, view, bin, ray, rays);
      float reached = 0.f;
      const auto add = [&](float t, int column) {
        const float leave = 0.5f + t * per_length;
        if (leave > reached) *step++ = {reached = leave, column};
      };
      if (!line.empty()) add(line.t0, -1);
      walk_columns(line, grid, [&](int column, float, float leave) { add(leave, column); });
      *step = {kHuge, -1};
    }

    Term* term = &terms[kSpare];
    int piece = 0;
    for (float from = 0.f; from < 1.f;) {
      float to = cut_count ? cuts[piece] : 1.f;
      for (int ray = 0; !cut_count && ray < rays; ++ray) to = smaller(to, cursors[ray]->leave);
      term = collect(term, from, to);
      ends[++piece] = from = to;
      firsts[piece] = int(term - terms.data());
    }
    return piece;
  }

  // Where a piece ends; piece -1 ends at 0.
  GR_INLINE float end(int piece) const { return ends[piece + 1]; }
  GR_INLINE const Term* terms_of(int piece) const { return &terms[firsts[piece]]; }

 private:
  struct Step {
    float leave;
    int column;  // -1 outside the grid
  };

  // Appends the terms of from..to. Rays that follow each other in one column share a term.
  GR_INLINE Term* collect(Term* term, float from, float to) {
    int previous = -1;
    const auto add = [&](int column, float length, bool leaves) {
      if (column >= 0 && column == previous)
        term[-1].length += length, term[-1].fresh |= leaves;
      else if (column >= 0)
        *term++ = {previous = column, length, leaves};
    };
    for (int ray = 0; ray < rays; ++ray) {
      Step* step = cursors[ray];
      float at = from;
      for (; step->leave <= to; at = step++->leave) add(step->column, step->leave - at, true);
      if (at < to) add(step->column, to - at, false);
      cursors[ray] = step;
    }
    return term;
  }

  const Grid grid;
  const int rays, most;
  const float* const cuts;
  const int cut_count;
  std::vector<Step> steps;
  std::vector<Step*> cursors;
  std::vector<float> ends;
  std::vector<int> firsts;
  std::vector<Term> terms;
};
