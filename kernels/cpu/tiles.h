// Rectangles of columns. One that fits the cache serves every view of a call before the next is read from memory.
#pragma once
#include <utility>

#include "../trace.h"

// The columns x0..x1 - 1 by y0..y1 - 1.
struct ColumnTile {
  int x0, x1, y0, y1;

  GR_INLINE void clip(Line& line) const {
    line.x.clip(x0, x1, line.t0, line.t1);
    line.y.clip(y0, y1, line.t0, line.t1);
  }

  // The range of a view's bins whose rays may meet it.
  std::pair<int, int> bins_of(const Grid& grid, const float* view, const float* bin_table, int bins) const {
    const float along_x = view[kAcrossX] / grid.per_mm_x, along_y = view[kAcrossY] / grid.per_mm_y;
    const float middle =
        (0.5f * float(x0 + x1) - grid.axis_x) * along_x + (0.5f * float(y0 + y1) - grid.axis_y) * along_y;
    const float half = 0.5f * (float(x1 - x0 + 1) * fabsf(along_x) + float(y1 - y0 + 1) * fabsf(along_y));
    const auto is_beyond = [&](int bin) {
      const float* const own = bin_table + bin * kBinColumns;
      return fabsf(own[kOffset] - middle) > half + own[kWidth];
    };
    int first = 0;
    while (first < bins && is_beyond(first)) ++first;
    while (bins > first && is_beyond(bins - 1)) --bins;
    return {first, bins};
  }
};

// A grid cut evenly into tiles of at most `side` columns a side.
class ColumnTiles {
 public:
  ColumnTiles(const Grid& grid, int side)
      : nx(grid.nx), ny(grid.ny), along_x((nx - 1) / side + 1), along_y((ny - 1) / side + 1) {}

  // That of a tile of 7 MB, which leaves most of a usual last cache to the sinogram and to other cores.
  static int cached_side(const Grid& grid) { return int(sqrt(7e6 / (sizeof(float) * grid.nz))) + 1; }

  int count() const { return along_x * along_y; }

  ColumnTile operator[](int number) const {
    const int x = number / along_y, y = number % along_y;
    return {x * nx / along_x, (x + 1) * nx / along_x, y * ny / along_y, (y + 1) * ny / along_y};
  }

  // With those at the grid's edge going on outwards, so that every point lies in one.
  ColumnTile unbounded(int number) const {
    constexpr int far = 1 << 30;
    const ColumnTile own = (*this)[number];
    return {own.x0 ? own.x0 : -far, own.x1 < nx ? own.x1 : far, own.y0 ? own.y0 : -far, own.y1 < ny ? own.y1 : far};
  }

 private:
  int nx, ny, along_x, along_y;
};
