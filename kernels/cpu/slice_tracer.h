// A parallel-hole camera with one row on an image of one slice. There is nothing along z to fill a vector, so its lanes
// hold neighbouring bins. As in bin_tracer.h, each bin keeps one value for each distance that blur reaches.
#pragma once
#include "bin_tracer.h"

// One thread's state.
class SliceTracer {
 public:
  SliceTracer(const Grid& grid_, const Camera& camera_, const CameraTables& tables_)
      : grid(grid_),
        camera(camera_),
        tables(tables_),
        pitch(round_up(camera.bins, kLanes) + camera.blur_taps),
        slabs(Index(camera.slabs) * kLanes),
        at_distance(Index(camera.blur_taps) * pitch, camera.blur_taps + kLanes) {}

  // Overwrites a view's projection.
  void forward(float* projection, const float* image, int view) {
    at_distance.clear();
    for (int bin = 0; bin < camera.bins; bin += kLanes) {
      for_each_slab(
          view, bin, [&](int slab) { vector_at(slabs + slab * kLanes) = Floats{}; },
          [&](Bundle bundle) {
            Floats start{};
            follow(bundle, [&](const BundleCut& cut, int slab, const Floats* weights, bool is_first) {
              if (is_first) start = gather(image, cut.columns[0]);
              const Floats middle = gather(image, cut.columns[1]), end = gather(image, cut.columns[2]);
              vector_at(slabs + slab * kLanes) += weights[0] * start + weights[1] * middle + weights[2] * end;
              start = end;
            });
          },
          [&](int slab) {
            const Blur across = blur(slab, kAlongBins);
            const Floats sum = blur(slab, kAlongRows).weights[0] * vector_at(slabs + slab * kLanes);
            for (int k = 0; k <= across.reach; ++k) vector_at(at_distance + k * pitch + bin) += across.weights[k] * sum;
          });
    }
    for_each_vector(camera.bins, [&](int bin, auto lanes) {
      Floats sum = vector_at(at_distance + bin);
      for (int k = 1; k < camera.blur_taps; ++k)
        sum += vector_at(at_distance + k * pitch + bin - k) + vector_at(at_distance + k * pitch + bin + k);
      lanes.store(projection + bin, sum);
    });
  }

  void back(float* image, const float* projection, int view) {
    at_distance.clear();
    std::copy_n(projection, camera.bins, at_distance + 0);
    for (int k = 1; k < camera.blur_taps; ++k) {
      for (int bin = 0; bin < camera.bins; bin += kLanes)
        vector_at(at_distance + k * pitch + bin) = vector_at(at_distance + bin - k) + vector_at(at_distance + bin + k);
    }
    for (int bin = 0; bin < camera.bins; bin += kLanes) {
      for_each_slab(
          view, bin,
          [&](int slab) {
            const Blur across = blur(slab, kAlongBins);
            Floats sum{};
            for (int k = 0; k <= across.reach; ++k) sum += across.weights[k] * vector_at(at_distance + k * pitch + bin);
            vector_at(slabs + slab * kLanes) = blur(slab, kAlongRows).weights[0] * sum;
          },
          [&](Bundle bundle) {
            Floats owed{};  // to the column in which each ray is
            Ints last{};
            follow(bundle, [&](const BundleCut& cut, int slab, const Floats* weights, bool) {
              const Floats value = vector_at(slabs + slab * kLanes);
              scatter(image, cut.columns[0], owed + weights[0] * value);
              scatter(image, cut.columns[1], weights[1] * value);
              owed = weights[2] * value, last = cut.columns[2];
            });
            scatter(image, last, owed);
          },
          [](int) {});
    }
  }

 private:
  GR_INLINE Blur blur(int slab, BlurAxis axis) const {
    return slab_blur(camera, tables.blur_weights, tables.blur_reaches, slab, axis);
  }

  GR_INLINE static void scatter(float* image, Ints columns, Floats values) {
    for (int lane = 0; lane < kLanes; ++lane) image[columns[lane]] += values[lane];
  }

  // Calls before(slab) on the slabs that the bins from `bin` on pass, trace(bundle) on their rays, and after(slab).
  template <class Before, class Trace, class After>
  GR_INLINE void for_each_slab(int view, int bin, Before before, Trace trace, After after) {
    int first = camera.slabs, last = -1;
    bundles.clear();
    for (int ray = 0; ray < camera.rays; ++ray) {
      const Bundle bundle(grid, camera, tables.view_table + Index(view) * kViewColumns, tables.bin_table, bin, ray);
      if (bundle.first > bundle.last) continue;
      first = smaller(first, slab_of(camera, bundle.first)), last = larger(last, slab_of(camera, bundle.last));
      bundles.push_back(bundle);
    }
    for (int slab = first; slab <= last; ++slab) before(slab);
    for (const Bundle& bundle : bundles) trace(bundle);
    for (int slab = first; slab <= last; ++slab) after(slab);
  }

  // Calls visit(cut, slab, the weights of its pieces, whether it is the first) away from the head.
  template <class Visit>
  GR_INLINE void follow(Bundle bundle, Visit visit) const {
    const Camera own = camera;
    const float* const mu = tables.mu;
    Floats survival = in_every_lane(tables.row_weights[0] / float(own.rays)), mus[3] = {};
    for (int number = bundle.first; number <= bundle.last; ++number) {
      const BundleCut cut = bundle.advance(number);
      if (mu) {
        mus[0] = number == bundle.first ? gather(mu, cut.columns[0]) : mus[2];
        mus[1] = gather(mu, cut.columns[1]), mus[2] = gather(mu, cut.columns[2]);
      }
      Floats weights[3];
      if (any_lane(mus[0] + mus[1] + mus[2] > 0.f)) {
        for (int piece = 0; piece < 3; ++piece) {
          const Floats unscathed = cut.lengths[piece] * escaping(mus[piece] * cut.lengths[piece]);
          weights[piece] = survival * unscathed, survival *= 1.f - mus[piece] * unscathed;
        }
      } else {
        for (int piece = 0; piece < 3; ++piece) weights[piece] = survival * cut.lengths[piece];
      }
      visit(cut, slab_of(own, number), weights, number == bundle.first);
    }
  }

  const Grid grid;
  const Camera camera;
  const CameraTables tables;
  const Index pitch;
  std::vector<Bundle> bundles;
  Scratch<float> slabs, at_distance;  // [slab][lane], and [distance][bin] with zeros between
};
