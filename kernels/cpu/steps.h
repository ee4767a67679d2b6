// The steps of a bin's rays through columns, laid out for vectors.
//
// Every step takes a ray to the next diagonal of the grid, x + y counted in the ray's direction. The step of ray r on
// diagonal d is number d * rays + r, so a vector holds steps that lie close together, and a step ends at the edge at
// which the one `rays` further on begins. Where a ray has no step, it has one of no length.
#pragma once
#include <vector>

#include "../trace.h"
#include "vectors.h"

class Steps {
 public:
  Steps(const Grid& grid_, int rays_)
      : most(round_up((grid_.nx + grid_.ny) * rays_, kLanes)),
        columns(most + kLanes),
        edges(most + rays_ + kLanes),
        per_length(most),
        start(most / kLanes),
        earliest(most / kLanes),
        latest(most / kLanes),
        grid(grid_),
        rays(rays_) {}

  // Returns whether any ray meets the grid.
  bool trace(const float* view, const float* bin) {
    int first = grid.nx + grid.ny, last = 0;
    found.clear();
    for (int ray = 0; ray < rays; ++ray) {
      const Line line = bin_line(grid, view, bin, ray, rays);
      walk_columns(line, grid, [&](int column, float enter, float leave) {
        const int x = column / grid.ny, y = column % grid.ny;
        const int diagonal = (line.x.step > 0 ? x : grid.nx - 1 - x) + (line.y.step > 0 ? y : grid.ny - 1 - y);
        found.push_back({diagonal * rays + ray, column, enter, leave});
        first = smaller(first, diagonal), last = larger(last, diagonal + 1);
      });
    }
    if (found.empty()) return false;
    vectors = round_up((last - first) * rays, kLanes) / kLanes;
    lay_out(first * rays);
    return true;
  }

  const int most;
  int vectors = 0;
  std::vector<int> columns;  // -1 for a step of no length
  Scratch<float> edges, per_length;
  std::vector<float> start;             // the t at which each vector's steps begin
  std::vector<float> earliest, latest;  // bounds on the t of each vector's steps, which never fall
  float longest = 0.f;                  // the most t that a vector spans

 private:
  struct Found {
    int number, column;
    float enter, leave;
  };

  void lay_out(int first) {
    const int size = vectors * kLanes;
    std::fill_n(columns.begin(), size + kLanes, -1);
    std::fill_n(per_length + 0, size, 0.f);
    std::fill_n(edges + 0, size + rays + kLanes, -kHuge);
    std::fill_n(start.begin(), vectors, kHuge), std::fill_n(latest.begin(), vectors, -kHuge);
    for (const Found& step : found) {
      const int at = step.number - first, v = at / kLanes;
      for (int before = at; before >= 0 && edges[before] == -kHuge; before -= rays) edges[before] = step.enter;
      edges[at + rays] = step.leave, columns[at] = step.column;
      per_length[at] = smaller(1.f / (step.leave - step.enter), kHuge);
      start[v] = smaller(start[v], step.enter), latest[v] = larger(latest[v], step.leave);
    }
    for (int at = 0; at < size + rays + kLanes; ++at) {
      if (edges[at] == -kHuge) edges[at] = at < rays ? 0.f : edges[at - rays];
    }
    longest = 0.f;
    for (int v = 0; v < vectors; ++v) {
      longest = larger(longest, latest[v] - start[v]);
      if (v) latest[v] = larger(latest[v], latest[v - 1]);
    }
    for (int v = vectors - 1; v >= 0; --v) {
      earliest[v] = v + 1 < vectors ? smaller(start[v], earliest[v + 1]) : start[v];
      if (start[v] == kHuge) start[v] = 0.f;
    }
  }

  const Grid grid;
  const int rays;
  std::vector<Found> found;
};
