// Loops over work items on a GPU: one thread an item, with a stride for grids smaller than the work.
#pragma once

#define GR_INLINE __device__ __forceinline__
#define GR_KERNEL extern "C" __global__ void
#define GR_NO_ALIAS

// Marks where a warp's lanes run together again. Only the host build that counts memory sectors gives it a meaning.
#ifndef GR_LANES_MEET
#define GR_LANES_MEET()
#endif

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
    const Index row = i / width, at = i - row * width;
    body(row, at, at + 1);
  });
}

// Adds body(row, at) over the same elements to *total.
template <class Body>
GR_INLINE void add_up(Index count, Index width, double* total, Body body) {
  double sum = 0;
  for_each_run(count, width, [&](Index row, Index at, Index) { sum += body(row, at); });
  if (sum != 0) atomicAdd(total, sum);
}

// Takes the fastest-running index, of `size` values, off a work item's number.
GR_INLINE int take_index(Index& item, int size) {
  const Index rest = item / size;
  const int index = int(item - rest * size);
  item = rest;
  return index;
}
