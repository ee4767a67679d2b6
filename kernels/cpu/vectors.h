// SIMD vectors as wide as the instruction set allows, and scratch arrays aligned for them.
#pragma once
#include <cstring>
#include <memory>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "../portable.h"

// With no such instructions, a build may choose any width: the sanitisers see more through plain code.
#if defined(__AVX512F__)
#define GR_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define GR_VECTOR_BYTES 32
#elif !defined(GR_VECTOR_BYTES)
#define GR_VECTOR_BYTES 16
#endif

template <class T>
struct Simd {
  typedef T Vector __attribute__((vector_size(GR_VECTOR_BYTES), aligned(sizeof(T))));
  static constexpr int width = GR_VECTOR_BYTES / sizeof(T);
};

typedef Simd<float>::Vector Floats;
typedef Simd<int>::Vector Ints;
constexpr int kLanes = Simd<float>::width;

// The vector that starts at `first`, aligned or not.
template <class T>
GR_INLINE typename Simd<T>::Vector& vector_at(T* first) {
  return *reinterpret_cast<typename Simd<T>::Vector*>(first);
}
template <class T>
GR_INLINE const typename Simd<T>::Vector& vector_at(const T* first) {
  return *reinterpret_cast<const typename Simd<T>::Vector*>(first);
}

GR_INLINE Floats in_every_lane(float value) { return value - Floats{}; }

GR_INLINE bool any_lane(Ints truths) {
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(truths), __m512i(truths));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(__m256(truths));
#else
  int any = 0;
  for (int lane = 0; lane < kLanes; ++lane) any |= truths[lane];
  return any;
#endif
}

GR_INLINE float sum_of_lanes(Floats vector) {
  typedef float Four __attribute__((vector_size(16)));
  Four parts[kLanes / 4];
  std::memcpy(parts, &vector, sizeof vector);
  for (int half = kLanes / 8; half > 0; half /= 2) {
    for (int k = 0; k < half; ++k) parts[k] += parts[k + half];
  }
  return (parts[0][0] + parts[0][2]) + (parts[0][1] + parts[0][3]);
}

template <class T>
GR_INLINE T sum_of_magnitudes(const T* values, int size) {
  constexpr int width = Simd<T>::width;
  typename Simd<T>::Vector lanes{};
  T sum = 0;
  int k = 0;
  for (; k + width <= size; k += width)
    lanes += vector_at(values + k) < 0 ? -vector_at(values + k) : vector_at(values + k);
  for (; k < size; ++k) sum += values[k] < 0 ? -values[k] : values[k];
  for (int lane = 0; lane < width; ++lane) sum += lanes[lane];
  return sum;
}

GR_INLINE Floats gather(const float* table, Ints places) {
#if defined(__AVX512F__)
  return _mm512_mask_i32gather_ps(_mm512_setzero_ps(), 0xffff, __m512i(places), table, 4);
#else
  Floats values;  // AVX2's own gather is no faster on most processors that have no AVX-512.
  for (int lane = 0; lane < kLanes; ++lane) values[lane] = table[places[lane]];
  return values;
#endif
}

// Conversions between a vector of floats and as many doubles in memory.
GR_INLINE void add_widened(double* out, Floats values) {
#if defined(__AVX512F__)
  vector_at(out) += _mm512_cvtps_pd(_mm512_castps512_ps256(values));
  vector_at(out + 8) += _mm512_cvtps_pd(_mm512_extractf32x8_ps(values, 1));
#elif defined(__AVX2__)
  vector_at(out) += _mm256_cvtps_pd(_mm256_castps256_ps128(values));
  vector_at(out + 4) += _mm256_cvtps_pd(_mm256_extractf128_ps(values, 1));
#else
  for (int lane = 0; lane < kLanes; ++lane) out[lane] += values[lane];
#endif
}

GR_INLINE Floats narrowed(const double* in) {
  typedef double Doubles __attribute__((vector_size(2 * GR_VECTOR_BYTES), aligned(sizeof(double))));
  return __builtin_convertvector(*reinterpret_cast<const Doubles*>(in), Floats);
}

// Reads and writes of a vector's lanes: all of them, only the first, or the first `count`. The others read as zero, and
// their memory is not touched.
struct AllLanes {
  GR_INLINE Floats load(const float* at) const { return vector_at(at); }
  GR_INLINE void store(float* at, Floats values) const { vector_at(at) = values; }
};

struct FirstLane {
  GR_INLINE Floats load(const float* at) const { return Floats{*at}; }
  GR_INLINE void store(float* at, Floats values) const { *at = values[0]; }
};

struct SomeLanes {
  int count;
#if defined(__AVX512F__)
  GR_INLINE __mmask16 mask() const { return __mmask16((1 << count) - 1); }
  GR_INLINE Floats load(const float* at) const { return _mm512_maskz_loadu_ps(mask(), at); }
  GR_INLINE void store(float* at, Floats values) const { _mm512_mask_storeu_ps(at, mask(), values); }
#elif defined(__AVX2__)
  GR_INLINE __m256i mask() const {
    const Ints lane{0, 1, 2, 3, 4, 5, 6, 7};
    return __m256i(lane < count);
  }
  GR_INLINE Floats load(const float* at) const { return _mm256_maskload_ps(at, mask()); }
  // In pieces, as the masked store takes a dozen cycles on AMD's processors.
  GR_INLINE void store(float* at, Floats values) const {
    if (count >= kLanes) return AllLanes().store(at, values);
    if (count <= 0) return;
    __m128 rest = _mm256_castps256_ps128(values);
    if (count & 4) _mm_storeu_ps(at, rest), rest = _mm256_extractf128_ps(values, 1), at += 4;
    if (count & 2) std::memcpy(at, &rest, 2 * sizeof(float)), rest = _mm_movehl_ps(rest, rest), at += 2;
    if (count & 1) *at = rest[0];
  }
#else
  GR_INLINE Floats load(const float* at) const {
    Floats values{};
    for (int lane = 0; lane < kLanes; ++lane) {
      if (lane < count) values[lane] = at[lane];
    }
    return values;
  }
  GR_INLINE void store(float* at, Floats values) const {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (lane < count) at[lane] = values[lane];
    }
  }
#endif
};

constexpr int round_up(int size, int multiple) { return (size + multiple - 1) / multiple * multiple; }

// A zeroed array that starts on a cache line, with at least `margin` more zeros before and after it.
template <class T>
class Scratch {
 public:
  explicit Scratch(Index size_, int margin = 0) : size(size_), memory(new T[size_ + 2 * margin + 32]()) {
    first = memory.get() + margin;
    while (reinterpret_cast<uintptr_t>(first) % 64) ++first;
  }
  operator T*() const { return first; }
  void clear() { std::memset(first, 0, size * sizeof(T)); }

 private:
  Index size;
  std::unique_ptr<T[]> memory;
  T* first;
};
