// Arbitrary rays, sorted by where they lie: into views of nearly one transaxial direction, and strips across each.
// The rays of a strip share cache lines, and two strips of a view with a third between them share no voxel.
#pragma once
#include <vector>

#include "../trace.h"

class Strips {
 public:
  // A view is one of `slopes` equal ranges of the slope, from -1 to 1, of y against x or of x against y. Between the
  // grid's middle and its edge, a ray drifts at most side / (2 slopes) from its view's direction, and a voxel is 2 wide
  // across that direction. So a strip is twice that drift wide, plus 2, plus 1 for rounding.
  Strips(const Grid& grid, const float* ray_table, const int* listed, Index count)
      : side(larger(grid.nx, grid.ny)),
        slopes(clamped(int(sqrtf(float(count))) / 16, 1, larger(side / 8, 1))),
        per_width(1.f / (float(side) / float(slopes) + 3.f)),
        strips(int(2.f * float(side) * per_width) + 1),
        order(count),
        starts(views() * strips + 2) {
    std::vector<int> keys(count);
    for_each(count, [=, key = keys.data()](Index i) { key[i] = key_of(ray_table + Index(listed[i]) * kRayColumns); });
    for (int key : keys) ++starts[key + 2];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (Index i = 0; i < count; ++i) order[starts[keys[i] + 1]++] = int(i);
  }

  Index views() const { return 2 * slopes; }
  Index in_a_view() const { return strips; }

  // The places in `listed` of a strip's rays run from here to the first of the next.
  const int* first_of(Index view, Index strip) const { return order.data() + starts[view * strips + strip]; }

 private:
  GR_INLINE int key_of(const float* ray) const {
    const int along = fabsf(ray[kRateY]) > fabsf(ray[kRateX]), across = 1 - along;
    const float slope = ray[kRateX + along] != 0.f ? ray[kRateX + across] / ray[kRateX + along] : 0.f;
    const float half = 0.5f * float(side), middle = ray[kPointX + across] + slope * (half - ray[kPointX + along]);
    const int view = along * slopes + smaller(int(0.5f * (slope + 1.f) * float(slopes)), slopes - 1);
    return view * strips + clamped(int((middle + half) * per_width), 0, strips - 1);
  }

  const int side, slopes;
  const float per_width;
  const int strips;
  std::vector<int> order, starts;
};
