// Smoothing an image along one axis. Its ends are mirrors, so sums and constants are kept and it is its own transpose.
#pragma once
#include "portable.h"

GR_INLINE int mirrored(int at, int size) { return at < 0 ? -1 - at : at >= size ? 2 * size - 1 - at : at; }

// Overwrites `out`. The axis has `size` voxels `stride` apart; `weights` are half a kernel, and reach <= size.
GR_KERNEL smooth_axis(Index count, float* out, const float* in, int size, Index stride, const float* weights,
                      int reach) {
  const Index width = stride > 1 ? stride : size;
  for_each_run(count, width, [=](Index row, Index first, Index last) {
    const int length = kRun > 1 ? int(last - first) : 1, at = int(stride > 1 ? row % size : first);
    const float* own = in + row * width + first;
    float sums[kRun] = {};
    for (int k = -reach; k <= reach; ++k) {
      const float weight = weights[k < 0 ? -k : k];
      if (stride > 1) {
        const float* other = own + (mirrored(at + k, size) - at) * stride;
        for (int j = 0; j < length; ++j) sums[j] += weight * other[j];
      } else {
        for (int j = 0; j < length; ++j) sums[j] += weight * own[mirrored(at + j + k, size) - at];
      }
    }
    for (int j = 0; j < length; ++j) out[row * width + first + j] = sums[j];
  });
}
