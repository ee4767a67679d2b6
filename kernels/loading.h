// Kernels that make a sinogram's views where the iterations will read them. Both overwrite their part of `out`.
#pragma once
#include "sinograms.h"

struct PairSums {
  int crystals;  // in a ring
  int bins;
  int planes;
  int timings;  // which all get the same value
  int mash;     // the views that each merges
  int terms;    // the most pairs of rings in a plane
  int slots;    // in a row of `rings`
  int period;   // the columns of `interference`
};

// out[view, bin, plane] = geometric[bin, plane] times the sum, over the bin's pairs of crystals, of their efficiencies'
// product, weights[term, plane] and interference[bin, unmashed view % period]. Null tables are 1. A thread owns a
// plane.
//
// A row of `rings` holds the efficiencies at one place around the ring, laid out so that a segment's planes read
// consecutive slots, and each further term lies two slots lower at the ray's end and two higher at its start.
// `layout[plane]` has those two slots of the first term, and the plane after the segment's last.
//
// Checkpoints hash the result, so every backend must round it alike: `larger` keeps a product from fusing with the sum.
GR_KERNEL sum_pairs(Index count, float* out, const int* views, PairSums shape, const float* rings, const int* layout,
                    const float* weights, const float* geometric, const float* interference) {
  for_each_run(count, shape.planes, [=](Index line, Index first, Index last) {
    const int bin = int(line % shape.bins), radial = bin - shape.bins / 2, size = kRun > 1 ? int(last - first) : 1;
    const int first_view = views[line / shape.bins] * shape.mash;
    float sums[kRun] = {};
    for (int view = first_view; view < first_view + shape.mash; ++view) {
      const int one = (view + (radial >> 1) + shape.crystals) % shape.crystals;
      const int other = (view - ((radial + 1) >> 1) + shape.crystals / 2) % shape.crystals;
      const float scale = interference ? interference[bin * shape.period + view % shape.period] : 1.f;
      for (int done = 0, planes; done < size; done += planes) {
        const int plane = int(first) + done;
        const float* near = rings + Index(one) * shape.slots + layout[3 * plane];
        const float* far = rings + Index(other) * shape.slots + layout[3 * plane + 1];
        const float* weight = weights + plane;
        float* const sum = kRun > 1 ? sums + done : sums;
        planes = kRun > 1 ? smaller(layout[3 * plane + 2] - plane, size - done) : 1;
        for (int term = 0; term < shape.terms; ++term, near -= 2, far += 2, weight += shape.planes) {
          GR_NO_ALIAS
          for (int j = 0; j < planes; ++j) sum[j] += larger(near[j] * scale * far[j] * weight[j], 0.f);
        }
      }
    }
    if (geometric) {
      for (int j = 0; j < size; ++j) sums[j] *= geometric[Index(bin) * shape.planes + first + j];
    }
    float* const own = out + (line * shape.planes + first) * shape.timings;
    if (shape.timings == 1) {
      for (int j = 0; j < size; ++j) own[j] = sums[j];
      return;
    }
    for (int j = 0; j < size; ++j) {
      for (int timing = 0; timing < shape.timings; ++timing) own[j * shape.timings + timing] = sums[j];
    }
  });
}

// Where a block of `[view, bin, plane]` goes within each line of the output, in elements.
struct BlockPlace {
  int bins;
  int planes;
  int line;  // its length
  int first;
  int step;
};

template <class T>
GR_INLINE T* typed_like(const T*, void* values) {
  return static_cast<T*>(values);
}

// Copies `views` of a block whose axes lie in a file's order, with these strides. Both arrays have one type.
// A thread owns an element.
GR_KERNEL place_block(Index count, void* out, int out_type, const void* block, int block_type, const int* views,
                      BlockPlace place, Index view_stride, Index bin_stride, Index plane_stride) {
  with_counts(block, block_type, [=](auto values) {
    for_each_run(count, place.planes, [=](Index line, Index first, Index last) {
      const auto from = values + views[line / place.bins] * view_stride + line % place.bins * bin_stride;
      const auto to = typed_like(values, out) + line * place.line + place.first;
      for (Index plane = first; plane < last; ++plane) to[plane * place.step] = from[plane * plane_stride];
    });
  });
}
