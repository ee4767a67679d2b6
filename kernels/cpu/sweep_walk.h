// Siddon's traversal of one ray, in vectors, with u running from 0 to 1 along its line.
//
// Every step takes a ray to the next diagonal of the grid. The faces of each axis are evenly spaced, so the number of
// the first p steps that cross the slower axis is the floor of a linear function of p, and no step waits for the last.
#pragma once
#include "tiles.h"
#include "vectors.h"

class LineWalk {
 public:
  static constexpr int kSpare = 32;  // edges and columns that may be read beyond either end

  explicit LineWalk(const Grid& grid_)
      : edges(grid_.nx + grid_.ny + kLanes + 2, kSpare), columns(grid_.nx + grid_.ny + kLanes, kSpare), grid(grid_) {}

  // Of the part of a line, already clipped to the grid, that lies in a tile.
  void trace(Line line, float half_length, const ColumnTile& tile) {
    tile.clip(line);
    steps = 0, edges[0] = 0.f;
    if (line.empty()) return;
    line.x.start(line.t0), line.y.start(line.t0);
    const bool along_x = fabsf(line.x.rate) >= fabsf(line.y.rate);
    const Faces x(line.x, tile.x0, tile.x1, grid.ny), y(line.y, tile.y0, tile.y1, 1);
    const Faces fast = along_x ? x : y, slow = along_x ? y : x;

    // Doubles, as a ray that is nearly parallel to the faces must change cells at the very step where it crosses one.
    const double gap = fabsf(fast.inverse), period = gap + fabsf(slow.inverse), each = gap / period;
    const double first = clamped(1 + (double(fast.exit(0)) - slow.exit(0) - gap) / period, 0.0, 1 - 1e-15);
    const float end = line.t1, per_length = 0.5f / half_length;
    const float most = (end - line.t0) * (fabsf(line.x.rate) + fabsf(line.y.rate)) + 4.f;
    const int count = round_up(smaller(int(most), grid.nx + grid.ny), kLanes);
    const auto u_of = [=](float t) { return clamped(0.5f + t * per_length, 0.f, 1.f); };
    float* const leaves = edges + 1;
    int* const places = columns;
    GR_NO_ALIAS
    for (int p = 0; p < count; ++p) {
      const int across = int(first + each * p), along = p - across;
      leaves[p] = u_of(smaller(smaller(fast.exit(along), slow.exit(across)), end));
      places[p] = fast.place(along) + slow.place(across);
    }
    edges[0] = u_of(line.t0);
    for (steps = count; steps > 0 && edges[steps - 1] == edges[steps];) --steps;
  }

  // Step i passes through columns[i], from edges[i] to edges[i + 1]. Rounding may leave a step no length.
  int steps = 0;
  Scratch<float> edges;
  Scratch<int> columns;

 private:
  // An axis of a ray that has started, after it has crossed `n` faces.
  struct Faces {
    float origin, inverse;
    int cell, face, step, first, last, pitch;

    // A ray that runs along the faces is given one that it never reaches.
    Faces(const Axis& axis, int low, int high, int pitch_)
        : origin(axis.rate != 0.f ? axis.origin : float(axis.cell + 1)),
          inverse(axis.rate != 0.f ? axis.inverse : -1e9f),
          cell(axis.cell),
          face(axis.cell + (axis.step > 0)),
          step(axis.step),
          first(low),
          last(high - 1),
          pitch(pitch_) {}

    GR_INLINE float exit(int n) const { return (float(face + n * step) - origin) * inverse; }
    GR_INLINE int place(int n) const { return clamped(cell + n * step, first, last) * pitch; }
  };

  const Grid grid;
};
