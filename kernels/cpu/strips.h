// Arbitrary rays, sorted by where they lie: into views of nearly one transaxial direction, strips across each, and
// cells within each strip. Two strips of a view with a third between them share no voxel, and the rays of a cell share
// cache lines and take about as many steps.
//
// Each batch of rays is sorted into strips by itself, within the cache. Whoever traces a strip collects its part of
// every batch, and sorts those into cells.
#pragma once
#include <vector>

#include "ray_lanes.h"

struct SortedRay {
  int row;    // in the table
  int place;  // in the sinogram
};

class Strips {
 public:
  // A view is one of `slopes` equal ranges of the slope, from -1 to 1, of y against x or of x against y. Between its
  // middle and its end, a ray drifts at most longest / (2 slopes) from its view's direction, and a voxel is 2 wide
  // across that direction. So a strip is at least twice that drift wide, plus 2, plus 1 for rounding.
  Strips(const RayTable& table_, const int* listed, Index count)
      : table(table_),
        side(float(larger(table.grid.nx, table.grid.ny))),
        longest(longest_ray(table, side)),
        slopes(clamped(int(smaller(sqrtf(float(count)) / 16.f, longest / 8.f)), 1, kMostSlopes)),
        per_width(1.f / larger(longest / float(slopes) + 3.f, 2.f * side / kMostStrips)),
        strips(int(2.f * side * per_width) + 1),
        slabs(clamped(table.grid.nz / kSlabSlices, 1, kMostSlabs)),
        batches((count + kBatch - 1) / kBatch),
        entries(new Entry[count]),
        starts(batches * (missing() + 2)) {
    share_tasks(batches, 20.0 * count, [&] {
      return [&, keys = std::vector<int>(smaller(count, kBatch) + kLanes)](Index batch) mutable {
        sort_batch(batch, listed + batch * kBatch, int(smaller(count - batch * kBatch, kBatch)), keys.data());
      };
    });
  }

  int views() const { return 2 * slopes; }
  int in_a_view() const { return strips; }
  // The number of one more strip, after those of the views, which holds the rays that miss the grid.
  int missing() const { return views() * strips; }

  // A thread's room for the rays of one strip at a time.
  class Reader {
   public:
    explicit Reader(const Strips& all_) : all(all_) {}

    const std::vector<SortedRay>& rays_of(Index strip) {
      Index count = 0;
      for (Index batch = 0; batch < all.batches; ++batch) count += all.part(batch, strip)[1] - *all.part(batch, strip);
      rays.resize(count);
      if (!count) return rays;
      int merged = 0;  // Few rays are not worth a pass over many cells.
      while (all.cells() >> merged > 8 * count) ++merged;
      firsts.assign((all.cells() >> merged) + 2, 0);
      all.for_entries(strip, [&](SortedRay, int cell) { ++firsts[(cell >> merged) + 1]; });
      std::partial_sum(firsts.begin(), firsts.end(), firsts.begin());
      all.for_entries(strip, [&](SortedRay ray, int cell) { rays[firsts[cell >> merged]++] = ray; });
      return rays;
    }

   private:
    const Strips& all;
    std::vector<int> firsts;
    std::vector<SortedRay> rays;
  };

 private:
  static constexpr Index kBatch = 1 << 16;
  static constexpr int kMostSlopes = 32, kMostStrips = 256;
  // A cell's digits, from the first: a slab of the grid, a steepness, a place across the strip, one along it, and a
  // height in the slab.
  static constexpr int kSlabSlices = 48, kMostSlabs = 8, kTilts = 4, kAcross = 4, kAlong = 16, kHeights = 8;
  static constexpr int kCellBits = 14, kCellMask = (1 << kCellBits) - 1;
  static_assert(kMostSlabs * kTilts * kAcross * kAlong * kHeights <= 1 << kCellBits);

  struct Entry {
    int row;
    unsigned short place, cell;  // in its batch, and in its strip
  };

  // In voxels, along x or y.
  static float longest_ray(const RayTable& table, float side) {
    const float reach = table.flight.reach * larger(table.grid.per_mm_x, table.grid.per_mm_y);
    return table.response ? smaller(2.f * reach, side) : side;
  }

  int cells() const { return slabs * kTilts * kAcross * kAlong * kHeights; }

  // Where a strip's entries begin in a batch, followed by where they end.
  const int* part(Index batch, Index strip) const { return starts.data() + batch * (missing() + 2) + strip; }

  template <class Visit>
  GR_INLINE void for_entries(Index strip, Visit visit) const {
    for (Index batch = 0; batch < batches; ++batch) {
      const Entry* const first = entries.get() + batch * kBatch;
      const Entry* const last = first + part(batch, strip)[1];
      for (const Entry* entry = first + *part(batch, strip); entry < last; ++entry)
        visit(SortedRay{entry->row, int(batch * kBatch + entry->place)}, entry->cell);
    }
  }

  void sort_batch(Index batch, const int* rows, int size, int* keys) {
    for (int at = 0; at < size; at += kLanes) {
      const float* rays[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) rays[lane] = table.row(rows[smaller(at + lane, size - 1)]);
      vector_at(keys + at) = keys_of(RayLanes(table, rays));
    }
    int* const ends = starts.data() + batch * (missing() + 2);
    Entry* const sorted = entries.get() + batch * kBatch;
    for (int at = 0; at < size; ++at) ++ends[keys[at] >> kCellBits];
    std::partial_sum(ends, ends + missing() + 2, ends);
    for (int at = size - 1; at >= 0; --at)
      sorted[--ends[keys[at] >> kCellBits]] = {rows[at], (unsigned short)(at), (unsigned short)(keys[at] & kCellMask)};
  }

  // Each ray's strip, above its cell.
  GR_INLINE Ints keys_of(const RayLanes& rays) const {
    const Floats middle = 0.5f * (rays.t0 + rays.t1), x = rays.x.at(middle), y = rays.y.at(middle);
    const Ints along_y = magnitude(rays.y.rate) > magnitude(rays.x.rate);
    const Floats along = along_y ? y : x, across = along_y ? x : y;
    const Floats mm_a_voxel = along_y ? rays.y.inverse : rays.x.inverse;
    const Floats slope = (along_y ? rays.x.rate : rays.y.rate) * mm_a_voxel;
    const Ints view = cell_at((slope + 1.f) * (0.5f * float(slopes)), slopes);
    const Floats view_slope = (as_floats(view) + 0.5f) * (2.f / float(slopes)) - 1.f;
    const Floats offset = (across + view_slope * (0.5f * side - along) + 0.5f * side) * per_width;
    const Floats height = rays.z.at(middle) * (float(slabs) / float(table.grid.nz));
    const Ints strip = cell_at(offset, strips), slab = cell_at(height, slabs);

    Ints cell = slab;
    const auto append = [&](Floats share, int size) { cell = cell * size + cell_at(share * float(size), size); };
    append(magnitude(rays.z.rate * mm_a_voxel), kTilts);
    append(offset - as_floats(strip), kAcross);
    append(along * (1.f / side), kAlong);
    append(height - as_floats(slab), kHeights);
    const Ints key = (((along_y & slopes) + view) * strips + strip) << kCellBits | cell;
    return rays.t0 < rays.t1 ? key : Ints{} + (missing() << kCellBits);
  }

  const RayTable table;
  const float side, longest;
  const int slopes;
  const float per_width;
  const int strips, slabs;
  const Index batches;
  const std::unique_ptr<Entry[]> entries;
  std::vector<int> starts;  // [batch][strip]
};
