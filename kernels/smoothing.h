// Separable smoothing of an image. Its ends are mirrors, so sums and constants are kept and it is its own transpose.
#pragma once
#include "mirrors.h"

#ifdef __CUDACC__
#include "cuda/smoothing.h"
#else
#include "cpu/smoothing.h"
#endif

// All three axes in one pass, for kernels that reach up to 4 or 8 voxels. weights[axis][0..reach] are half of each,
// padded with zeros. `out` is overwritten or, with `adds`, added to. `cleared` is another image to zero, or null.
GR_KERNEL smooth_within_4(Index count, float* out, const float* in, Sides sides, const float* weights, int adds,
                          float* cleared) {
  smooth_within<4>(out, in, sides, weights, adds, cleared);
}

GR_KERNEL smooth_within_8(Index count, float* out, const float* in, Sides sides, const float* weights, int adds,
                          float* cleared) {
  smooth_within<8>(out, in, sides, weights, adds, cleared);
}

// One axis, for wider kernels. It overwrites `out`. The axis has `size` voxels `stride` apart, `weights` are half a
// kernel, and reach <= size.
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
