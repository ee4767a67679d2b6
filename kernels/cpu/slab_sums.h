// The attenuated integrals of one bin's rays over a slab, with the slices in the lanes of vectors, and their transpose.
// One pass over the slices serves several columns: those of a ray's cut, or before any matter, those of all the rays.
#pragma once
#include <array>

#include "groups.h"
#include "slabs.h"

class SlabSums {
 public:
  // `peaks` is the largest mu in each column. Both may be null.
  SlabSums(const Grid& grid, const Camera& camera, const float* mu_, const float* peaks_)
      : slabs(grid, camera, peaks_),
        nz(grid.nz),
        rays(camera.rays),
        pitch(round_up(grid.nz, kLanes)),
        mu(mu_),
        peaks(peaks_),
        survival(rays * pitch),
        zeros(pitch) {}

  Slabs slabs;

  // Starts a bin, whose slabs must then be taken in their order.
  void begin(const float* view, const float* bin_table, int bin) {
    std::fill_n(survival + 0, rays * pitch, 1.f / float(rays));
    slabs.choose(view, bin_table, bin);
  }

  // Overwrites whole vectors.
  GR_INLINE void read(float* sums, const float* image, const Slab& slab) {
    const float* so_far = zeros;
    follow(image, slab, [&](auto pass) GR_INLINED {
      pass([=](Index z, auto lanes, const auto& columns, auto weight, Floats common) GR_INLINED {
        Floats sum = weight(0) * lanes.load(columns[0] + z);
        for (int k = 1; k < int(columns.size()); ++k) sum += weight(k) * lanes.load(columns[k] + z);
        vector_at(sums + z) = vector_at(so_far + z) + common * sum;
      });
      so_far = sums;
    });
  }

  GR_INLINE void add(float* image, const float* values, const Slab& slab) {
    follow(image, slab, [&](auto pass) GR_INLINED {
      pass([=](Index z, auto lanes, const auto& columns, auto weight, Floats common) GR_INLINED {
        const Floats value = common * vector_at(values + z);
        for (int k = 0; k < int(columns.size()); ++k)
          lanes.store(columns[k] + z, lanes.load(columns[k] + z) + weight(k) * value);
      });
    });
  }

 private:
  static constexpr int kAhead = 4;     // cuts between fetching a column and using it
  static constexpr int kTogether = 4;  // the most columns in a pass
  // Up to this optical length, which few cuts exceed, a cubic gives `escaping` within 1.2e-7.
  static constexpr float kThin = 0.2f;

  // Calls each(pass) for the passes of a slab. pass(visit) calls visit(z, lanes, columns, weight, common) on each
  // vector. Column k weighs weight(k) * common there, and the weights must be asked for once, in their order.
  template <class T, class Each>
  GR_INLINE void follow(T* image, const Slab& slab, Each each) {
    const Index lane = slabs.lane;
    for (int number = slab.first; number < slab.last; ++number) {
      // The last ray meets the columns that the bin before has not.
      const BundleCut& later = slabs.of_ray(smaller(number + kAhead, slabs.size - 1), rays - 1);
      if (number < slabs.clear) {
        const Shared *next = slabs.shared_of(number), *const last = next + larger(slabs.shared_count(number), 1);
        for (int size; (size = smaller(int(last - next), kTogether)) > 0; next += size) {
          each([&](auto visit) GR_INLINED {
            with_constant<kTogether>(
                size, [&](auto count) GR_INLINED { pass_clear<decltype(count)::value>(image, next, later, visit); });
          });
        }
        continue;
      }
      for (int ray = 0; ray < rays; ++ray) {
        const BundleCut& cut = slabs.of_ray(number, ray);
        const Index ahead = later.columns[2 - ray % 2][lane] * nz;
        each([&](auto visit) GR_INLINED {
          if (bits_of(cut.lengths[2][lane]))
            pass_ray<3>(image, cut, ahead, survival + ray * pitch, visit);
          else
            pass_ray<2>(image, cut, ahead, survival + ray * pitch, visit);
        });
      }
    }
  }

  template <int Count, class T, class Visit>
  GR_INLINE void pass_clear(T* image, const Shared* shared, const BundleCut& later, Visit visit) const {
    const Index lane = slabs.lane;
    const T *const one = image + later.columns[1][lane] * nz, *const other = image + later.columns[2][lane] * nz;
    std::array<T*, Count> columns;
    float lengths[Count];
    for (int k = 0; k < Count; ++k)
      columns[k] = image + shared[k].column[lane] * nz, lengths[k] = shared[k].length[lane];
    for_each_vector_ahead<2>(
        nz, [=](Index z) { fetch_line(one + z), fetch_line(other + z); },
        [&](Index z, auto lanes)
            GR_INLINED { visit(z, lanes, columns, [&](int k) { return lengths[k]; }, in_every_lane(1.f)); });
  }

  // `alive` is the ray's survival, and `ahead` the first voxel of a column to fetch.
  template <int Count, class T, class Visit>
  GR_INLINE void pass_ray(T* image, const BundleCut& cut, Index ahead, float* alive, Visit visit) const {
    const Index lane = slabs.lane;
    std::array<T*, Count> columns;
    float lengths[Count], whole = 0.f;
    int peak = 0;  // as bits, which are ordered as the values are
    for (int k = 0; k < Count; ++k) {
      columns[k] = image + cut.columns[k][lane] * nz, whole += lengths[k] = cut.lengths[k][lane];
      peak = larger(peak, bits_of(peaks[cut.columns[k][lane]]));
    }
    if (peak == 0) {
      return for_each_vector_ahead<2>(
          nz, [=](Index z) { fetch_line(image + ahead + z); },
          [&](Index z, auto lanes)
              GR_INLINED { visit(z, lanes, columns, [&](int k) { return lengths[k]; }, vector_at(alive + z)); });
    }
    // weigh(k, mu, survival) is as `attenuated`.
    const auto through_matter = [&, map = mu](auto weigh) GR_INLINED {
      for_each_vector_ahead<1>(
          nz, [=](Index z) { fetch_line(image + ahead + z), fetch_line(map + ahead + z); },
          [&](Index z, auto lanes) GR_INLINED {
            alignas(64) Floats left = vector_at(alive + z);
            const auto weight = [&](int k)
                                    GR_INLINED { return weigh(k, lanes.load(map + (columns[k] - image) + z), left); };
            visit(z, lanes, columns, weight, in_every_lane(1.f));
            vector_at(alive + z) = left;
          });
    };
    if (float_of(peak) * whole > kThin)
      return through_matter([&](int k, Floats own, auto& left)
                                GR_INLINED { return attenuated(lengths[k], own, left); });
    float terms[Count][3];  // The cubic's, with the powers of the length.
    for (int k = 0; k < Count; ++k) {
      const float square = lengths[k] * lengths[k];
      terms[k][0] = -0.49998862f * square, terms[k][1] = 0.16631809f * square * lengths[k];
      terms[k][2] = -0.03860955f * square * square;
    }
    through_matter([&](int k, Floats own, auto& left) GR_INLINED {
      const Floats weight = left * (lengths[k] + own * (terms[k][0] + own * (terms[k][1] + own * terms[k][2])));
      left -= own * weight;
      return weight;
    });
  }

  const Index nz;
  const int rays;
  const Index pitch;
  const float *const mu, *const peaks;
  Scratch<float> survival, zeros;  // [ray][slice], and one column
};
