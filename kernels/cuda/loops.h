// Loops over work items on a GPU: one thread an item, with a stride for grids smaller than the work.
#pragma once

#define GR_INLINE __device__ __forceinline__
#define GR_KERNEL extern "C" __global__ void
#define GR_NO_ALIAS

// A block's shared memory, of the size that its launch asks for.
extern __shared__ float4 shared_words[];

// The most z that one call of for_each_run's body covers.
constexpr int kRun = 1;

template <class Body>
GR_INLINE void for_each(Index count, Body body) {
  const Index stride = Index(gridDim.x) * blockDim.x;
  for (Index i = Index(blockIdx.x) * blockDim.x + threadIdx.x; i < count; i += stride) body(i);
}

// Calls body(row, first, last) so as to cover an array of `count` elements in rows of `width`.
template <class Body>
GR_INLINE void for_each_run(Index count, Index width, Body body) {
  for_each(count, [&](Index i) {
    Index row = 0;
    if (width != count) row = i / width;
    const Index at = i - row * width;
    body(row, at, at + 1);
  });
}

GR_INLINE double sum_of_warp(double value) {
  for (int apart = 16; apart > 0; apart /= 2) value += __shfl_xor_sync(~0u, value, apart);
  return value;
}

// Calls body(row, first, last, sums) over the same elements, and adds sums[k] to total[k]. The body adds the terms of
// its j-th element to sums[k][j].
//
// The order of additions depends on the launch's shape alone, so every run gives the same bits. A launch of several
// blocks overwrites total[k][block] instead, for add_partials. It needs kSums doubles of shared memory a warp.
template <class T, int kSums, class Body>
GR_INLINE void add_up_runs(Index count, Index width, double* total, Body body) {
  T sums[kSums][kRun] = {};
  for_each_run(count, width, [&](Index row, Index first, Index last) { body(row, first, last, sums); });
  double* const of_warps = reinterpret_cast<double*>(shared_words);
#pragma unroll
  for (int k = 0; k < kSums; ++k) {
    const double sum = sum_of_warp(sums[k][0]);
    if (threadIdx.x % 32 == 0) of_warps[threadIdx.x / 32 * kSums + k] = sum;
  }
  __syncthreads();
  if (threadIdx.x >= kSums) return;
  double sum = gridDim.x == 1 ? total[threadIdx.x] : 0;
  for (unsigned warp = 0; warp < blockDim.x / 32; ++warp) sum += of_warps[warp * kSums + threadIdx.x];
  total[threadIdx.x * gridDim.x + blockIdx.x] = sum;
}

// a / b to two units in the last place, for b below 8e37.
GR_INLINE float quotient(float a, float b) { return __fdividef(a, b); }

GR_INLINE int bits_of(float value) { return __float_as_int(value); }
GR_INLINE float float_of(int bits) { return __int_as_float(bits); }

// Takes the fastest-running index, of `size` values, off a work item's number.
GR_INLINE int take_index(Index& item, int size) {
  const Index rest = item / size;
  const int index = int(item - rest * size);
  item = rest;
  return index;
}
