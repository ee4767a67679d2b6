// SIMD vectors as wide as the instruction set allows, and scratch arrays aligned for them.
#pragma once
#include <cstring>
#include <memory>

#include "../portable.h"

#ifndef GR_VECTOR_BYTES
#if defined(__AVX512F__)
#define GR_VECTOR_BYTES 64
#elif defined(__AVX__)
#define GR_VECTOR_BYTES 32
#else
#define GR_VECTOR_BYTES 16
#endif
#endif

template <class T>
struct Simd {
  typedef T Vector __attribute__((vector_size(GR_VECTOR_BYTES), aligned(sizeof(T))));
  static constexpr int width = GR_VECTOR_BYTES / sizeof(T);
};

// The vector that starts at `first`, aligned or not.
template <class T>
GR_INLINE typename Simd<T>::Vector& vector_at(T* first) {
  return *reinterpret_cast<typename Simd<T>::Vector*>(first);
}
template <class T>
GR_INLINE const typename Simd<T>::Vector& vector_at(const T* first) {
  return *reinterpret_cast<const typename Simd<T>::Vector*>(first);
}

GR_INLINE float sum_of_lanes(Simd<float>::Vector vector) {
  typedef float Four __attribute__((vector_size(16)));
  Four parts[Simd<float>::width / 4];
  std::memcpy(parts, &vector, sizeof vector);
  for (int half = Simd<float>::width / 8; half > 0; half /= 2) {
    for (int k = 0; k < half; ++k) parts[k] += parts[k + half];
  }
  return (parts[0][0] + parts[0][2]) + (parts[0][1] + parts[0][3]);
}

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

GR_INLINE void prefetch(const float* first, int size) {
  for (int k = 0; k < size; k += 16) __builtin_prefetch(first + k, 0, 2);
  __builtin_prefetch(first + size - 1, 0, 2);
  asm volatile("");  // GCC drops a function that does nothing but prefetch.
}

// out = weight * in, plus out if `Add`, in whole vectors: the last overlaps the one before, and is computed first.
template <bool Add>
GR_INLINE void scale_column(float* out, const float* in, float weight, int size) {
  const int last = size - Simd<float>::width;
  if (last < 0) {
    for (int z = 0; z < size; ++z) out[z] = Add ? out[z] + weight * in[z] : weight * in[z];
    return;
  }
  const auto at = [=](int z) {
    return Add ? vector_at(out + z) + weight * vector_at(in + z) : weight * vector_at(in + z);
  };
  const Simd<float>::Vector end = at(last);
  for (int z = 0; z < last; z += Simd<float>::width) vector_at(out + z) = at(z);
  vector_at(out + last) = end;
}
