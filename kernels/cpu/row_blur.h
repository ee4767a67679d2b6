// Blur along a column of rows. A load that straddles two vectors costs double, so the column is first dealt out: with
// `size` vectors, lane l of vector j holds row l * size + j. A row's neighbours are then the neighbouring vectors.
#pragma once
#include <array>
#include <utility>

#include "../camera.h"
#include "groups.h"

// The vectors that a column of this many rows is dealt into.
inline int dealt_size(int rows) { return larger((rows + kLanes - 1) / kLanes, 4); }

#if defined(__AVX2__)
// Each four lanes of four vectors are a matrix, which this transposes.
GR_INLINE void transpose_fours(Floats (&v)[4]) {
#if defined(__AVX512F__)
  const auto low = [](Floats a, Floats b) { return Floats(_mm512_maskz_unpacklo_ps(0xffff, a, b)); };
  const auto high = [](Floats a, Floats b) { return Floats(_mm512_maskz_unpackhi_ps(0xffff, a, b)); };
#else
  const auto low = [](Floats a, Floats b) { return Floats(_mm256_unpacklo_ps(a, b)); };
  const auto high = [](Floats a, Floats b) { return Floats(_mm256_unpackhi_ps(a, b)); };
#endif
  const Floats a = low(v[0], v[2]), b = high(v[0], v[2]), c = low(v[1], v[3]), d = high(v[1], v[3]);
  v[0] = low(a, c), v[1] = high(a, c), v[2] = low(b, d), v[3] = high(b, d);
}

// A vector whose fours lie `pitch` apart in memory.
GR_INLINE Floats load_fours(const float* at, int pitch) {
  const auto two = [=](const float* own) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(own)), _mm_loadu_ps(own + pitch), 1);
  };
#if defined(__AVX512F__)
  return _mm512_insertf32x8(_mm512_castps256_ps512(two(at)), two(at + 2 * pitch), 1);
#else
  return two(at);
#endif
}

GR_INLINE void store_fours(float* at, int pitch, Floats values) {
  const auto two = [=](float* own, __m256 eight) {
    _mm_storeu_ps(own, _mm256_castps256_ps128(eight)), _mm_storeu_ps(own + pitch, _mm256_extractf128_ps(eight, 1));
  };
#if defined(__AVX512F__)
  two(at, _mm512_extractf32x8_ps(values, 0)), two(at + 2 * pitch, _mm512_extractf32x8_ps(values, 1));
#else
  two(at, values);
#endif
}
#else
GR_INLINE void transpose_fours(Floats (&v)[4]) {
  const Floats old[4] = {v[0], v[1], v[2], v[3]};
  for (int k = 0; k < 4; ++k) {
    Floats own;
    for (int lane = 0; lane < kLanes; ++lane) own[lane] = old[lane % 4][lane / 4 * 4 + k];
    v[k] = own;
  }
}

GR_INLINE Floats load_fours(const float* at, int pitch) {
  Floats values;
  for (int lane = 0; lane < kLanes; ++lane) values[lane] = at[lane / 4 * pitch + lane % 4];
  return values;
}

GR_INLINE void store_fours(float* at, int pitch, Floats values) {
  for (int lane = 0; lane < kLanes; ++lane) at[lane / 4 * pitch + lane % 4] = values[lane];
}
#endif

// Calls body(j) for fours of vectors that cover `size`. The last may overlap the one before.
template <class Body>
GR_INLINE void for_each_four(int size, Body body) {
  for (int j = 0; j < size; j += 4) body(smaller(j, size - 4));
}

GR_INLINE void deal(float* dealt, const float* rows, int size) {
  for_each_four(size, [=](int j) {
    Floats four[4];
    for (int k = 0; k < 4; ++k) four[k] = load_fours(rows + k * size + j, 4 * size);
    transpose_fours(four);
    for (int k = 0; k < 4; ++k) vector_at(dealt + (j + k) * kLanes) = four[k];
  });
}

// Its inverse.
GR_INLINE void collect(float* rows, const float* dealt, int size) {
  for_each_four(size, [=](int j) {
    Floats four[4];
    for (int k = 0; k < 4; ++k) four[k] = vector_at(dealt + (j + k) * kLanes);
    transpose_fours(four);
    for (int k = 0; k < 4; ++k) store_fours(rows + k * size + j, 4 * size, four[k]);
  });
}

// Writes `reach` vectors beyond each end of a dealt column. They are those of its other end, a lane further on.
GR_INLINE void continue_ends(float* dealt, int size, int reach) {
  Ints lane;
  for (int k = 0; k < kLanes; ++k) lane[k] = k;
  float* const end = dealt + size * kLanes;
  for (int j = 0; j < reach; ++j) {
    const Floats before = vector_at(end - (j + 1) * kLanes - 1), after = vector_at(dealt + j * kLanes + 1);
    vector_at(dealt - (j + 1) * kLanes) = lane > 0 ? before : Floats{};
    vector_at(end + j * kLanes) = lane < kLanes - 1 ? after : Floats{};
  }
}

// Where `reach` is a constant, each vector is loaded once for four results.
template <class Reach>
GR_INLINE void blur_fours(float* __restrict__ out, const float* in, int size, const float* weights, Reach reach) {
  for_each_four(size, [=](int j) GR_INLINED {
    const float* const own = in + j * kLanes;
    Floats sum[4];
    for (int i = 0; i < 4; ++i) sum[i] = weights[0] * vector_at(own + i * kLanes);
    for (int k = 1; k <= reach; ++k) {
      for (int i = 0; i < 4; ++i)
        sum[i] += weights[k] * (vector_at(own + (i - k) * kLanes) + vector_at(own + (i + k) * kLanes));
    }
    for (int i = 0; i < 4; ++i) vector_at(out + (j + i) * kLanes) = sum[i];
  });
}

template <int... Reach>
constexpr auto blurs_by_reach(std::integer_sequence<int, Reach...>) {
  return std::array{+[](float* out, const float* in, int size, const float* weights) {
    blur_fours(out, in, size, weights, std::integral_constant<int, Reach>());
  }...};
}

// From a dealt column whose ends have been continued, to another.
GR_INLINE void blur_dealt(float* out, const float* in, int size, Blur blur) {
  static constexpr auto known = blurs_by_reach(std::make_integer_sequence<int, 17>());
  if (blur.reach < int(known.size())) return known[blur.reach](out, in, size, blur.weights);
  blur_fours(out, in, size, blur.weights, blur.reach);
}
