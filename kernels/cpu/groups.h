// Loops whose counts are constants, so that what they hold stays in registers.
#pragma once
#include <type_traits>

#include "vectors.h"

// For a lambda in an inner loop, which compilers otherwise call once it is used in several places.
#define GR_INLINED __attribute__((always_inline))

// Calls body(`number` as a constant), which is from 1 to Most.
template <int Most, class Body>
GR_INLINE void with_constant(int number, Body body) {
  if (Most == 1 || number == Most) return body(std::integral_constant<int, Most>());
  if constexpr (Most > 1) with_constant<Most - 1>(number, body);
}

// Calls body(z, lanes) on each vector of a column, `Lines` cache lines at a time, and ahead(z) on each of those lines.
template <int Lines, class Ahead, class Body>
GR_INLINE void for_each_vector_ahead(Index size, Ahead ahead, Body body) {
  constexpr int line = 16;
  Index z = 0;
  for (; z + Lines * line <= size; z += Lines * line) {
    for (int j = 0; j < Lines * line; j += line) ahead(z + j);
    for (int j = 0; j < Lines * line; j += kLanes) body(z + j, AllLanes());
  }
  for (; z + kLanes <= size; z += kLanes) ahead(z), body(z, AllLanes());
  if (z < size) ahead(z), body(z, SomeLanes{int(size - z)});
}

GR_INLINE void fetch_line(const float* at) {
  __builtin_prefetch(at);
  asm volatile("");  // GCC drops a function that does nothing but prefetch.
}
