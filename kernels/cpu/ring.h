// Ring PET without time of flight. sweep.h has the method.
#pragma once
#include "bands.h"
#include "sweep_columns.h"
#include "sweep_cuts.h"

// Calls body(a function that makes the sweeper which suits).
template <class Body>
void with_sweeper(const Grid& grid, const Sweep& sweep, const SweepTables& tables, Body body) {
  if (sweep.cuts)
    body([&] { return CutSweeper(grid, sweep, tables); });
  else if (sweep.stride == 1)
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
                       const SweptPlane* planes, const float* cuts, const float* taps) {
  with_sweeper(grid, sweep, {runs, lones, planes, cuts, taps}, [&](auto make) {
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
                    const SweptPlane* planes, const float* cuts, const float* taps) {
  with_sweeper(grid, sweep, {runs, lones, planes, cuts, taps}, [&](auto make) {
    for_each_line_apart(count, sweep.bins, bin_table, grid, sweep_work(grid, sweep), [&] {
      return [&, sweeper = make()](Index v, int bin) mutable {
        sweeper.back(image, sinogram + (v * sweep.bins + bin) * sweep.planes,
                     view_table + Index(views[v]) * kViewColumns, bin_table + bin * kBinColumns);
      };
    });
  });
}
