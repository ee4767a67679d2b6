// One bin of a parallel-hole camera after another.
//
// The bin's rays are summed a slab at a time, and a group of slabs is combined into a few bases
// (backends/cpu/camera.py). A base's column is turned into rows and blurred along them. Blur along the bins is
// symmetric, so the bin keeps one column for each distance, summed over its bases, and only those reach the projection.
#pragma once
#include "columns.h"
#include "row_blur.h"
#include "slab_rows.h"
#include "slab_sums.h"

struct CameraTables {
  const float *view_table, *bin_table;
  const int* row_starts;
  const float *row_weights, *mu, *peaks, *blur_weights;
  const int *blur_reaches, *bases;
  const float* shares;
};

// One thread's state.
class BinTracer {
 public:
  BinTracer(const Grid& grid, const Camera& camera_, const CameraTables& tables_)
      : camera(camera_),
        tables(tables_),
        matrix(grid, camera, tables.row_starts, tables.row_weights),
        sums(grid, camera, tables.mu, tables.peaks),
        size(dealt_size(camera.rows)),
        pitch(size * kLanes),
        slice_pitch(round_up(grid.nz, kLanes)),
        is_plain(matrix.is_identity && pitch == slice_pitch),
        columns(kMostSlabs * slice_pitch + pitch, matrix.margin),
        slices(round_up(larger(grid.nz, camera.rows), kLanes), matrix.margin),
        rows(larger(pitch, slice_pitch), matrix.margin),
        sharp(pitch, camera.blur_taps * kLanes),
        soft(kBatch * pitch),
        at_distance(camera.blur_taps * pitch) {}

  // Adds the bin's line to a view's projection.
  void forward(float* projection, const float* image, int view, int bin) {
    if (!begin(view, bin)) return;
    at_distance.clear(), rows.clear();
    for_each_group([&](const Slab* slab, int count, const int* bases, int base_count) {
      read_slabs(image, slab, count);
      for (int base = 0; base < base_count; ++base) {
        const float* own = columns;
        if (count > 1 || base_count > 1) {
          float shares[kMostSlabs];
          for (int k = 0; k < count; ++k) shares[k] = shares_of(slab[k])[base];
          sum_columns<false>(slices, columns, slice_pitch, count, shares), own = slices;
        }
        if (!is_plain) matrix.to_rows(rows, own), own = rows;
        deal(sharp, own, size);
        blur_rows(soft + waiting * pitch, bases[base]);
        blurs[waiting] = blur(bases[base], kAlongBins);
        if (++waiting == kBatch) add_batch();
      }
    });
    add_batch();
    for (int distance = 0; distance < camera.blur_taps; ++distance) {
      collect(rows, at_distance + distance * pitch, size);
      for_each_neighbour(bin, distance,
                         [&](Index first) { add_to_column(projection + first, rows, 1.f, camera.rows); });
    }
  }

  void back(float* image, const float* projection, int view, int bin) {
    if (!begin(view, bin)) return;
    for (int distance = 0; distance < camera.blur_taps; ++distance) {
      rows.clear();
      for_each_neighbour(bin, distance,
                         [&](Index first) { read_column<true>(rows, projection + first, 1.f, camera.rows); });
      deal(at_distance + distance * pitch, rows, size);
    }
    for_each_group([&](const Slab* slab, int count, const int* bases, int base_count) {
      for (int base = 0; base < base_count; ++base) {
        const Blur across = blur(bases[base], kAlongBins);
        sum_columns<false>(sharp, at_distance, pitch, across.reach + 1, across.weights);
        blur_rows(soft, bases[base]);
        float* const own = columns + base * slice_pitch;
        collect(is_plain ? own : rows, soft, size);
        if (!is_plain) matrix.to_slices(own, rows);
      }
      add_slabs(image, slab, count, base_count);
    });
  }

 private:
  static constexpr int kMostSlabs = 16, kMostBases = 5;  // of a group
  static constexpr int kBatch = 8;                       // bases that are added to `at_distance` together

  // Returns whether the bin's rays meet the grid.
  bool begin(int view, int bin) {
    sums.begin(tables.view_table + Index(view) * kViewColumns, tables.bin_table, bin);
    return sums.slabs.first != sums.slabs.last;
  }

  // Calls body(the first slab, their number, the bases, their number) for each group, as far as the bin's rays pass it.
  template <class Body>
  GR_INLINE void for_each_group(Body body) const {
    for (const Slab *first = sums.slabs.first, *last = first; first != sums.slabs.last; first = last) {
      const int* const bases = tables.bases + first->number * kMostBases;
      while (last != sums.slabs.last && tables.bases[last->number * kMostBases] == bases[0]) ++last;
      body(first, int(last - first), bases, int(std::find(bases, bases + kMostBases, -1) - bases));
    }
  }

  void read_slabs(const float* image, const Slab* slab, int count) {
    for (int k = 0; k < count; ++k) sums.read(columns + k * slice_pitch, image, slab[k]);
  }

  void add_slabs(float* image, const Slab* slab, int count, int base_count) {
    for (int k = 0; k < count; ++k) {
      if (base_count > 1) sum_columns<false>(slices, columns, slice_pitch, base_count, shares_of(slab[k]));
      sums.add(image, base_count > 1 ? slices : columns, slab[k]);
    }
  }

  GR_INLINE const float* shares_of(const Slab& slab) const { return tables.shares + slab.number * kMostBases; }

  GR_INLINE Blur blur(int slab, BlurAxis axis) const {
    return slab_blur(camera, tables.blur_weights, tables.blur_reaches, slab, axis);
  }

  // From `sharp`.
  GR_INLINE void blur_rows(float* out, int slab) {
    const Blur along = blur(slab, kAlongRows);
    continue_ends(sharp, size, along.reach);
    blur_dealt(out, sharp, size, along);
  }

  // out = the weighted sum of `count` columns that are each `length` long, plus out if `Add`.
  template <bool Add>
  static void sum_columns(float* out, const float* columns, Index length, int count, const float* weights) {
    weighted_sum<Add>(out, int(length), count, [=](int k) { return Weighted{weights[k], columns + k * length}; });
  }

  // Adds the bases that wait in `soft` to the column for each distance. A kernel's weights are zero beyond its reach.
  void add_batch() {
    int reach = -1;
    for (int k = 0; k < waiting; ++k) reach = larger(reach, blurs[k].reach);
    for (int distance = 0; distance <= reach; ++distance) {
      float weights[kBatch];
      for (int k = 0; k < waiting; ++k) weights[k] = blurs[k].weights[distance];
      sum_columns<true>(at_distance + distance * pitch, soft, pitch, waiting, weights);
    }
    waiting = 0;
  }

  // Calls body(the first pixel) for the bins at this distance from `bin`.
  template <class Body>
  GR_INLINE void for_each_neighbour(int bin, int distance, Body body) const {
    if (bin - distance >= 0) body(Index(bin - distance) * camera.rows);
    if (distance > 0 && bin + distance < camera.bins) body(Index(bin + distance) * camera.rows);
  }

  const Camera camera;
  const CameraTables tables;
  const RowMatrix matrix;
  SlabSums sums;
  const int size;     // of a dealt column, in vectors
  const Index pitch;  // and in floats
  const Index slice_pitch;
  const bool is_plain;  // whether a column of slices can be dealt as it is
  Blur blurs[kBatch];   // along the bins, of the bases that wait
  int waiting = 0;
  Scratch<float> columns;  // of a group's slabs, or going back, of its bases
  Scratch<float> slices, rows;
  Scratch<float> sharp, soft, at_distance;  // dealt
};
