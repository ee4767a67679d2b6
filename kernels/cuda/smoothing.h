// Smoothing three axes in one pass on a GPU. A thread owns one z of four y, and marches along x.
//
// At each x it smooths along y as it loads, along z from its neighbours' results in shared memory, and along x by
// adding to the sums, in registers, of the voxels within reach. The first of those is then complete.
//
// A block's threads take consecutive pairs of (four y, z), and the `reach` threads at either end only serve the others.
// The launch has the blocks that cover one x for each march, and two float4 of shared memory a thread.
#pragma once
#include "../mirrors.h"

constexpr int kSmoothedRows = 4;

template <int kReach>
GR_INLINE void smooth_within(float* out, const float* in, Sides sides, const float* weights, int adds, float* cleared) {
  const int nx = sides.nx, ny = sides.ny, nz = sides.nz, thread = threadIdx.x, owners = blockDim.x - 2 * kReach;
  const int items = (ny + kSmoothedRows - 1) / kSmoothedRows * nz, tiles = (items + owners - 1) / owners;
  const int marches = gridDim.x / tiles, length = (nx + marches - 1) / marches;
  const int first = blockIdx.x / tiles * length, last = smaller(first + length, nx);
  const int wanted = blockIdx.x % tiles * owners + thread - kReach, item = clamped(wanted, 0, items - 1);
  const int y = item / nz * kSmoothedRows, z = item % nz, plane = ny * nz;
  const bool owns = wanted == item && kReach <= thread && thread < kReach + owners;
  if (first >= last) return;

  float w[3][kReach + 1], sums[2 * kReach][kSmoothedRows] = {};
  int rows[kSmoothedRows + 2 * kReach], lanes[2 * kReach + 1];
#pragma unroll
  for (int k = 0; k < 3 * (kReach + 1); ++k) w[k / (kReach + 1)][k % (kReach + 1)] = weights[k];
#pragma unroll
  for (int k = 0; k < kSmoothedRows + 2 * kReach; ++k) rows[k] = mirrored(y + k - kReach, ny) * nz + z;
#pragma unroll
  for (int k = 0; k <= 2 * kReach; ++k) lanes[k] = thread + mirrored(z + k - kReach, nz) - z;

  for (int x = first - kReach; x < last + kReach; ++x) {
    const float* const source = in + Index(mirrored(x, nx)) * plane;
    const Index done = Index(x - kReach) * plane + y * nz + z;
    const int written = owns && x - kReach >= first ? ny - y : 0;
    float values[kSmoothedRows + 2 * kReach], own[kSmoothedRows], before[kSmoothedRows];
#pragma unroll
    for (int k = 0; k < kSmoothedRows + 2 * kReach; ++k) values[k] = source[rows[k]];
#pragma unroll
    for (int j = 0; j < kSmoothedRows; ++j) {
      before[j] = adds && j < written ? out[done + j * nz] : 0.f;
      own[j] = w[1][0] * values[j + kReach];
#pragma unroll
      for (int k = 1; k <= kReach; ++k) own[j] += w[1][k] * (values[j + kReach - k] + values[j + kReach + k]);
    }

    float4* const shared = shared_words + (x & 1) * blockDim.x;  // With two in turn, one barrier is enough.
    shared[thread] = make_float4(own[0], own[1], own[2], own[3]);
    __syncthreads();
    if (!owns) continue;
#pragma unroll
    for (int j = 0; j < kSmoothedRows; ++j) own[j] *= w[2][0];
#pragma unroll
    for (int k = 1; k <= kReach; ++k) {
      const float4 below = shared[lanes[kReach - k]], above = shared[lanes[kReach + k]];
      own[0] += w[2][k] * (below.x + above.x), own[1] += w[2][k] * (below.y + above.y);
      own[2] += w[2][k] * (below.z + above.z), own[3] += w[2][k] * (below.w + above.w);
    }

#pragma unroll
    for (int j = 0; j < kSmoothedRows; ++j) {
      if (j < written) out[done + j * nz] = before[j] + (sums[0][j] + w[0][kReach] * own[j]);
      if (j < written && cleared) cleared[done + j * nz] = 0.f;
#pragma unroll
      for (int k = 1; k < 2 * kReach; ++k)
        sums[k - 1][j] = sums[k][j] + w[0][k < kReach ? kReach - k : k - kReach] * own[j];
      sums[2 * kReach - 1][j] = w[0][kReach] * own[j];
    }
  }
}
