// Ring PET without time of flight, by cuts. That is quicker than memory could feed it, so it goes a tile at a time.
#pragma once
#include "bands.h"
#include "sweep_cuts_back.h"
#include "sweep_cuts_forward.h"

inline double sweep_work(const Grid& grid, const Cuts& sweep) {
  return (double(grid.nx) * sweep.rays + sweep.pieces) * (grid.nz + 20);
}

// Overwrites the sinogram of `count` views. Threads share each tile's lines.
GR_KERNEL cuts_forward(Index count, float* sinogram, const float* image, const int* views, Grid grid, Cuts sweep,
                       const float* view_table, const float* bin_table, const Cut* cuts, const CutPiece* pieces,
                       const Stretch* stretches, const CutRun* runs, const int* lowest, const RunPass* passes,
                       const int* faces, const RunChange* changes, const PlaneSpan* spans, const float* taps) {
  const CutTables tables{cuts, pieces, stretches, runs, lowest, passes, faces, changes, spans, taps};
  const ColumnTiles tiles(grid, ColumnTiles::cached_side(grid));
  std::vector<char> written(count * sweep.bins);
  for (int number = 0; number < tiles.count(); ++number) {
    const ColumnTile tile = tiles.unbounded(number);
    for_each_line(count, sweep.bins, sweep_work(grid, sweep) / tiles.count(), [&] {
      return [&, projector = CutProjector(grid, sweep, tables)](Index v, int bin) mutable {
        const Index line = v * sweep.bins + bin;
        float* const out = sinogram + line * sweep.planes;
        written[line] = projector.forward(out, written[line], image, view_table + Index(views[v]) * kViewColumns,
                                          bin_table + bin * kBinColumns, tile);
        if (!written[line] && number + 1 == tiles.count()) std::fill_n(out, sweep.planes, 0.f);
      };
    });
  }
}

// Adds to the image. A thread owns a tile.
GR_KERNEL cuts_back(Index count, float* image, const float* sinogram, const int* views, Grid grid, Cuts sweep,
                    const float* view_table, const float* bin_table, const Cut* cuts, const CutPiece* pieces,
                    const Stretch* stretches, const CutRun* runs, const int* lowest, const RunPass* passes,
                    const int* faces, const RunChange* changes, const PlaneSpan* spans, const float* taps) {
  const CutTables tables{cuts, pieces, stretches, runs, lowest, passes, faces, changes, spans, taps};
  const double work = sweep_work(grid, sweep) * sweep.bins * count;
  int side = smaller(ColumnTiles::cached_side(grid), larger(grid.nx, grid.ny));
  while (side > 8 && ColumnTiles(grid, side).count() < 4 * (threads_for(work) - 1)) --side;
  const ColumnTiles tiles(grid, side);
  share_tasks(tiles.count(), work, [&] {
    return [&, projector = CutBackProjector(grid, sweep, tables)](Index task) mutable {
      // From the middle outwards, so that those with the least work come last.
      const ColumnTile tile = tiles[tiles.count() / 2 + int(task % 2 ? -1 - task / 2 : task / 2)];
      for (Index v = 0; v < count; ++v) {
        const float* const view = view_table + Index(views[v]) * kViewColumns;
        const auto [first, last] = tile.bins_of(grid, view, bin_table, sweep.bins);
        for (int bin = first; bin < last; ++bin)
          projector.back(image, sinogram + (v * sweep.bins + bin) * sweep.planes, view, bin_table + bin * kBinColumns,
                         tile);
      }
    };
  });
}
