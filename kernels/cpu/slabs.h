// The steps of a camera bin's rays, handed out a slab at a time, from the head outwards.
#pragma once
#include <vector>

#include "../camera.h"

struct SlabStep {
  int column, slab;
  float length;
};

class Slabs {
 public:
  static constexpr int kSpare = 8;  // steps that may be read beyond a ray's last

  struct Steps {
    const SlabStep *first, *last;
    const SlabStep* begin() const { return first; }
    const SlabStep* end() const { return last; }
  };

  // `attenuates` marks the columns of matter, and may be null.
  Slabs(const Grid& grid_, const Camera& camera_, const int* attenuates_)
      : grid(grid_), camera(camera_), attenuates(attenuates_), starts(camera.rays), rays(camera.rays) {}

  void trace(const float* view, const float* bin) {
    int nearest = kEnd, farthest = -1;
    steps.clear();
    for (int ray = 0; ray < camera.rays; ++ray) {
      starts[ray] = steps.size();
      walk_slabs(bin_line(grid, view, bin, ray, camera.rays), grid, camera, view[kHeadRadius],
                 [&](int column, int slab, float length) {
                   steps.emplace_back() = {column, slab, length};
                   if (attenuates && attenuates[column])
                     nearest = smaller(nearest, slab), farthest = larger(farthest, slab);
                 });
      steps.push_back({0, kEnd, 0.f});
    }
    steps.resize(steps.size() + kSpare);
    for (int ray = 0; ray < camera.rays; ++ray) rays[ray].last = &steps[starts[ray]];
    first_matter = nearest, last_matter = farthest;
  }

  // Moves to the next slab that a ray passes, if there is one.
  GR_INLINE bool advance() {
    int next = kEnd;
    for (const Steps& ray : rays) next = smaller(next, ray.last->slab);
    if (next == kEnd) return false;
    for (Steps& ray : rays) {
      const SlabStep* step = ray.first = ray.last;
      while (step->slab == next) ++step;
      ray.last = step;
    }
    current = next;
    return true;
  }

  GR_INLINE int number() const { return current; }
  GR_INLINE Steps steps_of(int ray) const { return rays[ray]; }
  GR_INLINE bool before_matter() const { return current < first_matter; }
  GR_INLINE bool in_air() const { return before_matter() || current > last_matter; }

 private:
  static constexpr int kEnd = 1 << 30;  // the slab of a ray's last step, which is no step

  const Grid grid;
  const Camera camera;
  const int* const attenuates;
  std::vector<SlabStep> steps;
  std::vector<size_t> starts;
  std::vector<Steps> rays;
  int current = 0, first_matter = 0, last_matter = 0;
};
