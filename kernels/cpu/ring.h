// Ring PET without time of flight. sweep.h has the method.
#pragma once
#include "bands.h"
#include "ring_cuts.h"
#include "sweep_columns.h"
#include "sweep_mirrors.h"

// Calls body(a function that makes the sweeper which suits).
template <class Body>
void with_sweeper(const Grid& grid, const Sweep& sweep, const SweepTables& tables, Body body) {
  if (sweep.stride == 1)
    body([&] { return ColumnSweeper<1>(grid, sweep, tables); });
  else if (sweep.stride == 2)
    body([&] { return ColumnSweeper<2>(grid, sweep, tables); });
  else
    body([&] { return ColumnSweeper<0>(grid, sweep, tables); });
}

inline double sweep_work(const Grid& grid, const Sweep& sweep) {
  return double(grid.nx) * sweep.rays * (grid.nz + 50) + 20.0 * sweep.run_crossings + sweep.lone_crossings;
}

// Overwrites the sinogram of `count` views.
GR_KERNEL ring_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Sweep sweep,
                       const float* view_table, const float* bin_table, const Crossing* runs, const Crossing* lones,
                       const SweptPlane* planes, const float* taps) {
  with_sweeper(grid, sweep, {runs, lones, planes, taps}, [&](auto make) {
    for_each_line(count, sweep.bins, sweep_work(grid, sweep), [&] {
      return [&, sweeper = make()](Index v, int bin) mutable {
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
  with_sweeper(grid, sweep, {runs, lones, planes, taps}, [&](auto make) {
    for_each_line_apart(count, sweep.bins, bin_table, grid, sweep_work(grid, sweep), [&] {
      return [&, sweeper = make()](Index v, int bin) mutable {
        sweeper.back(image, sinogram + (v * sweep.bins + bin) * sweep.planes,
                     view_table + Index(views[v]) * kViewColumns, bin_table + bin * kBinColumns);
      };
    });
  });
}

// Calls share(a number of bins, the work of each, make), where make() gives a worker for each of those bins of a view.
// It calls sweep_pair(a sweeper, the bin's values, the opposite bin's or null, the view, the bin).
template <class Values, class Share, class SweepPair>
void share_pairs(Values* sinogram, const int* views, const Grid& grid, const Sweep& sweep, const float* view_table,
                 const float* bin_table, const MirrorTables& tables, Share share, SweepPair sweep_pair) {
  const bool paired = 2.f * grid.axis_x == float(grid.nx) && 2.f * grid.axis_y == float(grid.ny);
  share(paired ? sweep.bins / 2 + 1 : sweep.bins, 4 * sweep_work(grid, sweep), [&] {
    return [&, sweeper = MirrorSweeper(grid, sweep, tables)](Index v, int bin) mutable {
      const float* const view = view_table + Index(views[v]) * kViewColumns;
      const auto at = [&](int own) { return sinogram + (v * sweep.bins + own) * sweep.planes; };
      const int other = sweep.bins / 2 * 2 - bin;
      const bool two = paired && other != bin && other < sweep.bins;
      const bool together = two && is_mirrored(grid, view, bin_table + bin * kBinColumns, sweep.rays);
      sweep_pair(sweeper, at(bin), together ? at(other) : nullptr, view, bin_table + bin * kBinColumns);
      if (two && !together) sweep_pair(sweeper, at(other), nullptr, view, bin_table + other * kBinColumns);
    };
  });
}

// Overwrites the sinogram of `count` views.
GR_KERNEL mirrors_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Sweep sweep,
                          const float* view_table, const float* bin_table, const FoldedCrossing* crossings,
                          const SweptPlane* planes, const float* taps) {
  share_pairs(
      sinogram, views, grid, sweep, view_table, bin_table, {crossings, planes, taps},
      [&](int bins, double work, auto make) { for_each_line(count, bins, work, make); },
      [&](MirrorSweeper& sweeper, float* out, float* other, const float* view, const float* bin) {
        sweeper.forward(out, other, image, view, bin);
      });
}

// Adds to the image. Bands that are apart on one side of the axis are as far apart on the other.
GR_KERNEL mirrors_back(Index count, float* image, const float* sinogram, const int* views, Grid grid, Sweep sweep,
                       const float* view_table, const float* bin_table, const FoldedCrossing* crossings,
                       const SweptPlane* planes, const float* taps) {
  share_pairs(
      sinogram, views, grid, sweep, view_table, bin_table, {crossings, planes, taps},
      [&](int bins, double work, auto make) { for_each_line_apart(count, bins, bin_table, grid, work, make); },
      [&](MirrorSweeper& sweeper, const float* in, const float* other, const float* view, const float* bin) {
        sweeper.back(image, in, other, view, bin);
      });
}
