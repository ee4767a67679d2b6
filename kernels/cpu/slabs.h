// The rays of a few neighbouring bins of a camera, traced together and listed by slab from the head outwards.
#pragma once
#include <vector>

#include "bundle.h"

struct Slab {
  int number;       // in the camera's tables
  int first, last;  // its cuts
};

// A column, and the mean length of a bin's rays in it, for each bin.
struct Shared {
  Ints column;
  Floats length;
};

class Slabs {
 public:
  // `peaks` is the largest attenuation in each column, and may be null.
  Slabs(const Grid& grid_, const Camera& camera_, const float* peaks_) : grid(grid_), camera(camera_), peaks(peaks_) {}

  int lane = 0;                                  // the chosen bin's, in every vector
  const Slab *first = nullptr, *last = nullptr;  // those that its rays pass
  int clear = 0;                                 // the number of cuts before it meets any matter
  int size = 0;                                  // the number of all cuts

  // The next few bins are traced with this one, so choose a view's bins in their order.
  void choose(const float* view, const float* bin_table, int bin) {
    if (view != traced_view || bin < traced_bin || bin >= traced_bin + kLanes) trace(view, bin_table, bin);
    lane = bin - traced_bin, clear = clear_cuts[lane];
    first = slabs.data(), last = first + slabs.size();
    while (first != last && first->last <= entries[lane]) ++first;
    while (first != last && last[-1].first >= exits[lane]) --last;
  }

  GR_INLINE const BundleCut& of_ray(int cut, int ray) const { return cuts[size_t(ray) * size + cut]; }
  // In a clear cut all rays weigh the same, so the pieces that lie in one column are listed as one.
  GR_INLINE const Shared* shared_of(int cut) const { return &shared[size_t(cut) * 3 * camera.rays]; }
  GR_INLINE int shared_count(int cut) const { return counts[size_t(cut) * kLanes + lane]; }

 private:
  void trace(const float* view, const float* bin_table, int bin) {
    traced_view = view, traced_bin = bin;
    int nearest = Bundle::kNoCut, farthest = -Bundle::kNoCut;
    bundles.clear(), slabs.clear();
    for (int ray = 0; ray < camera.rays; ++ray) {
      const Bundle& bundle = bundles.emplace_back(grid, camera, view, bin_table, bin, ray);
      nearest = smaller(nearest, bundle.first), farthest = larger(farthest, bundle.last);
    }
    size = nearest <= farthest ? farthest - nearest + 1 : 0;
    for (int cut = 0; cut < size; ++cut) {
      const int number = slab_of(camera, nearest + cut);
      if (slabs.empty() || slabs.back().number != number) slabs.push_back({number, cut, cut});
      ++slabs.back().last;
    }
    const size_t most = size_t(size) * camera.rays;
    if (cuts.size() < most) cuts.resize(most), shared.resize(3 * most), counts.resize(size_t(size) * kLanes);
    BundleCut* own = cuts.data();
    for (Bundle bundle : bundles) {
      for (int cut = 0; cut < size; ++cut) own[cut] = bundle.advance(nearest + cut);
      if (camera.cuts_per_mm == 0.f) join_pieces(own, size);
      own += size;
    }
    find_ends(), share_pieces();
  }

  // Where the camera asks for no cuts, the last piece in each column takes over the others.
  static void join_pieces(BundleCut* cuts, int size) {
    for (int number = 0; number + 1 < size; ++number) {
      BundleCut* const cut = cuts + number;
      for (int piece = 0; piece < 2; ++piece) {
        const Floats moved = cut->columns[piece] == cut->columns[piece + 1] ? cut->lengths[piece] : Floats{};
        cut->lengths[piece] -= moved, cut->lengths[piece + 1] += moved;
      }
      cut[1].lengths[0] += cut->lengths[2], cut->lengths[2] = Floats{};
    }
  }

  void find_ends() {
    entries = Ints{} + size, exits = Ints{};
    for (int ray = 0; ray < camera.rays; ++ray) {
      for (int cut = 0; cut < size; ++cut) {
        const Floats* const lengths = of_ray(cut, ray).lengths;
        const Ints inside = lengths[0] + lengths[1] + lengths[2] > 0.f, here = Ints{} + cut;
        entries = inside & (here < entries) ? here : entries, exits = inside & (here >= exits) ? here + 1 : exits;
      }
    }
  }

  void share_pieces() {
    const float share = 1.f / float(camera.rays);
    Ints is_clear = Ints{} - 1;
    clear_cuts = Ints{};
    for (int cut = 0; cut < size && any_lane(is_clear); ++cut) {
      Shared *const start = &shared[size_t(cut) * 3 * camera.rays], *end = start;
      for (int ray = 0; ray < camera.rays; ++ray) {
        const BundleCut& own = of_ray(cut, ray);
        for (int piece = 0; piece < 3; ++piece) {
          const Ints column = own.columns[piece];
          Floats left = share * own.lengths[piece];
          for (Shared* place = start; place != end; ++place) {
            const Ints fits = (place->column == column) | (place->length == 0.f);
            const Floats taken = fits ? left : Floats{};
            place->column = fits ? column : place->column, place->length += taken, left -= taken;
          }
          *end = {column, left};
          end += any_lane(left > 0.f);
        }
      }
      Ints count{};
      for (const Shared* place = start; place != end; ++place) {
        count -= place->length > 0.f;
        if (peaks) is_clear &= (gather(peaks, place->column) == 0.f) | (place->length == 0.f);
      }
      clear_cuts -= is_clear, vector_at(&counts[size_t(cut) * kLanes]) = count;
    }
  }

  const Grid grid;
  const Camera camera;
  const float* const peaks;
  const float* traced_view = nullptr;
  int traced_bin = 0;
  Ints entries{}, exits{}, clear_cuts{};  // each bin's first cut, the one after its last, and `clear`
  std::vector<Bundle> bundles;
  std::vector<BundleCut> cuts;  // [ray][cut]
  std::vector<Slab> slabs;
  std::vector<Shared> shared;  // [cut][up to all its pieces]
  std::vector<int> counts;     // [cut][lane] of those
};
