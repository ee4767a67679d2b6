// Loops over work items on the CPU: threads take blocks of items, and the compiler vectorises within a block.
// Blocks do not depend on the number of threads, so neither do results.
#pragma once
#include <math.h>

#include <numeric>
#include <vector>

#include "threads.h"

#define GR_INLINE inline __attribute__((always_inline))
#define GR_KERNEL extern "C" __attribute__((visibility("default"))) void
#define GR_LANES_MEET()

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

// Adds body(row, at) over the same elements to *total.
template <class Body>
void add_up(Index count, Index width, double* total, Body body) {
  std::vector<double> sums((count + kBlock - 1) / kBlock);
  for_each_block(count, [=, out = sums.data()](Index first, Index last) {
    double lanes[kRun] = {};  // One running sum would make each addition wait for the last.
    cut_into_runs(first, last, width, [&](Index row, Index from, Index to) {
      GR_NO_ALIAS
      for (Index at = from; at < to; ++at) lanes[at - from] += body(row, at);
    });
    out[first / kBlock] = std::accumulate(lanes, lanes + kRun, 0.0);
  });
  *total += std::accumulate(sums.begin(), sums.end(), 0.0);
}
