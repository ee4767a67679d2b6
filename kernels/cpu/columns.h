// Arithmetic on whole columns of z. Scratch columns are padded to whole vectors; those of an image are not.
#pragma once
#include "vectors.h"

template <int Nearness = 2>  // 3 fetches to the first cache, and 2 to the second
GR_INLINE void prefetch(const float* first, int size) {
  for (int k = 0; k < size; k += 16) __builtin_prefetch(first + k, 0, Nearness);
  __builtin_prefetch(first + size - 1, 0, Nearness);
  asm volatile("");  // GCC drops a function that does nothing but prefetch.
}

// Calls body(z, the lanes from z on that lie in the column) for each vector of a column.
template <class Body>
GR_INLINE void for_each_vector(int size, Body body) {
  if (size == 1) return body(0, FirstLane());
  int z = 0;
  for (; z + kLanes <= size; z += kLanes) body(z, AllLanes());
  if (z < size) body(z, SomeLanes{size - z});
}

// Calls body(z, a constant number of vectors from z on, the lanes of the last of them that lie in the column), so as to
// cover a column in blocks that fit the registers.
template <class Body>
GR_INLINE void for_each_block_of_vectors(int size, Body body) {
  const auto lanes = [=](int z, int vectors) { return SomeLanes{smaller(size - z - (vectors - 1) * kLanes, kLanes)}; };
  int z = 0;
  for (; z + 7 * kLanes < size; z += 8 * kLanes) body(z, std::integral_constant<int, 8>(), lanes(z, 8));
  if (z + 3 * kLanes < size) body(z, std::integral_constant<int, 4>(), lanes(z, 4)), z += 4 * kLanes;
  for (; z < size; z += kLanes) body(z, std::integral_constant<int, 1>(), lanes(z, 1));
}

// As for_each_block_of_vectors, where `lanes` holds for every vector of a group: a partial vector comes alone.
template <class Body>
GR_INLINE void for_each_group_of_vectors(int size, Body body) {
  const std::integral_constant<int, 1> one;
  if (size == 1) return body(0, one, FirstLane());
  int z = 0;
  for (; z + 8 * kLanes <= size; z += 8 * kLanes) body(z, std::integral_constant<int, 8>(), AllLanes());
  if (z + 4 * kLanes <= size) body(z, std::integral_constant<int, 4>(), AllLanes()), z += 4 * kLanes;
  for (; z + kLanes <= size; z += kLanes) body(z, one, AllLanes());
  if (z < size) body(z, one, SomeLanes{size - z});
}

// scratch = weight * column, plus scratch if `Add`.
template <bool Add>
GR_INLINE void read_column(float* scratch, const float* column, float weight, int size) {
  for_each_vector(size, [=](int z, auto lanes) {
    const Floats term = weight * lanes.load(column + z);
    vector_at(scratch + z) = Add ? vector_at(scratch + z) + term : term;
  });
}

// column += weight * scratch. The vectors follow the image's cache lines, as a store that straddles two costs several.
// Those at the ends overlap their neighbours, as AVX2's masked stores are slow on AMD's processors.
GR_INLINE void add_to_column(float* column, const float* scratch, float weight, int size) {
  const auto add = [=](int z, auto lanes) {
    lanes.store(column + z, lanes.load(column + z) + weight * vector_at(scratch + z));
  };
  if (size <= kLanes) return for_each_vector(size, add);
  const int end = size - kLanes;
  const Floats head = vector_at(column) + weight * vector_at(scratch);
  const Floats tail = vector_at(column + end) + weight * vector_at(scratch + end);
  for (int z = kLanes - int(reinterpret_cast<uintptr_t>(column) / sizeof(float) % kLanes); z < end; z += kLanes)
    add(z, AllLanes());
  vector_at(column) = head, vector_at(column + end) = tail;
}

struct Weighted {
  float weight;
  const float* column;
};

template <int Vectors, bool Add, class Term>
GR_INLINE void weighted_block(float* out, int z, int terms, const Term& term) {
  Floats sums[Vectors];
  for (int j = 0; j < Vectors; ++j) sums[j] = Add ? vector_at(out + z + j * kLanes) : Floats{};
  for (int k = 0; k < terms; ++k) {
    const Weighted own = term(k);
    for (int j = 0; j < Vectors; ++j) sums[j] += own.weight * vector_at(own.column + z + j * kLanes);
  }
  for (int j = 0; j < Vectors; ++j) vector_at(out + z + j * kLanes) = sums[j];
}

// out = the sum of the scratch columns term(0), term(1)..., plus out if `Add`. The sums stay in registers.
template <bool Add = false, class Term>
GR_INLINE void weighted_sum(float* out, int size, int terms, const Term& term) {
  int z = 0;
  for (; z + 7 * kLanes < size; z += 8 * kLanes) weighted_block<8, Add>(out, z, terms, term);
  if (z + 3 * kLanes < size) weighted_block<4, Add>(out, z, terms, term), z += 4 * kLanes;
  for (; z < size; z += kLanes) weighted_block<1, Add>(out, z, terms, term);
}

// out[z] = the sum over k of taps[k] * in[z + k].
GR_INLINE void convolve(float* out, const float* in, int size, const float* taps, int count) {
  weighted_sum(out, size, count, [=](int k) { return Weighted{taps[k], in + k}; });
}

// A column of `size` slices seen through planes that are `reach` slices thick to either side, which makes it taller
// by as many at each end. `column` has zeros beyond its ends. backends/ends.py has the table of taps.
GR_INLINE void thicken(float* tall, const float* column, int size, const float* taps, int reach) {
  const int count = 2 * reach + 1;
  convolve(tall, column - 2 * reach, size + 2 * reach, taps, count);
  const float* const beyond = taps + count;
  if (beyond[1] == 0.f) return;
  for (int k = 1; k < count; ++k) tall[count - 1 - k] += beyond[k] * column[0];
  for (int k = 1; k < count; ++k) tall[size - 1 + k] += beyond[k] * column[size - 1];
}

// The transpose of thicken.
GR_INLINE void thin_down(float* column, const float* tall, int size, const float* taps, int reach) {
  const int count = 2 * reach + 1;
  convolve(column, tall, size, taps, count);
  const float* const beyond = taps + count;
  if (beyond[1] == 0.f) return;
  for (int k = 1; k < count; ++k) column[0] += beyond[k] * tall[count - 1 - k];
  for (int k = 1; k < count; ++k) column[size - 1] += beyond[k] * tall[size - 1 + k];
}
