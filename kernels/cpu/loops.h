// Loops over work items on the CPU: threads take blocks of items, and the compiler vectorises within a block.
// Blocks do not depend on the number of threads, so neither do results.
#pragma once
#include <math.h>
#include <string.h>

#include <numeric>
#include <vector>

#include "threads.h"

#define GR_INLINE inline __attribute__((always_inline))
#define GR_KERNEL extern "C" __attribute__((visibility("default"))) void
#define __launch_bounds__(...)

// Promises that no turn of the next loop depends on another.
#ifdef __clang__
#define GR_NO_ALIAS _Pragma("clang loop vectorize(assume_safety)")
#else
#define GR_NO_ALIAS _Pragma("GCC ivdep")
#endif

// The most z that one call of for_each_run's body covers.
constexpr int kRun = 256;
constexpr Index kBlock = 1 << 15;

// Calls body(first, last) on blocks of 0..count. Each thread has its own copy of body, which nothing can alias.
template <class Body>
void for_each_block(Index count, const Body& body) {
  share_tasks((count + kBlock - 1) / kBlock, double(count), [&] {
    return [&](Index block) __attribute__((flatten)) {
      const Body own = body;
      own(block * kBlock, std::min(count, (block + 1) * kBlock));
    };
  });
}

template <class Body>
void for_each(Index count, Body body) {
  for_each_block(count, [=](Index first, Index last) {
    GR_NO_ALIAS
    for (Index i = first; i < last; ++i) body(i);
  });
}

template <class Body>
GR_INLINE void cut_into_runs(Index first, Index last, Index width, const Body& body) {
  for (Index row = first / width, at = first % width; first < last;) {
    const Index size = std::min({last - first, width - at, Index(kRun)});
    body(row, at, at + size);
    first += size, at += size;
    if (at == width) ++row, at = 0;
  }
}

// Calls body(row, first, last) so as to cover an array of `count` elements in rows of `width`.
template <class Body>
void for_each_run(Index count, Index width, Body body) {
  for_each_block(count, [=](Index first, Index last) { cut_into_runs(first, last, width, body); });
}

// Calls body(row, first, last, sums) over the same elements, and adds sums[k] to total[k]. The body adds the terms of
// its j-th element to sums[k][j], as one running sum would make each addition wait for the last.
template <class T, int kSums, class Body>
void add_up_runs(Index count, Index width, double* total, Body body) {
  const Index blocks = (count + kBlock - 1) / kBlock;
  std::vector<double> of_blocks(kSums * blocks);
  for_each_block(count, [=, out = of_blocks.data()](Index first, Index last) {
    T sums[kSums][kRun] = {};
    cut_into_runs(first, last, width, [&](Index row, Index from, Index to) { body(row, from, to, sums); });
    for (int k = 0; k < kSums; ++k) out[k * blocks + first / kBlock] = std::accumulate(sums[k], sums[k] + kRun, 0.0);
  });
  for (int k = 0; k < kSums; ++k) {
    total[k] += std::accumulate(of_blocks.begin() + k * blocks, of_blocks.begin() + (k + 1) * blocks, 0.0);
  }
}

GR_INLINE float quotient(float a, float b) { return a / b; }

GR_INLINE int bits_of(float value) {
  int bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}
GR_INLINE float float_of(int bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}
