// Vectors of two and of four, whatever the instruction set.
#pragma once
#include "vectors.h"

typedef double Quad __attribute__((vector_size(32), aligned(8)));
typedef double Pair __attribute__((vector_size(16), aligned(8)));
typedef float Four __attribute__((vector_size(16), aligned(4)));

GR_INLINE Quad& quad_at(double* first, int number) { return reinterpret_cast<Quad*>(first)[number]; }
GR_INLINE Pair& pair_at(double* first, int number) { return reinterpret_cast<Pair*>(first)[number]; }
GR_INLINE Four& four_at(float* first) { return *reinterpret_cast<Four*>(first); }
GR_INLINE Quad& in_bytes(double* first, Index bytes) {
  return *reinterpret_cast<Quad*>(reinterpret_cast<char*>(first) + bytes);
}
GR_INLINE Four reversed(Four values) { return Four{values[3], values[2], values[1], values[0]}; }

// A macro, as builds with narrower registers have no agreed way to return a Quad.
#if defined(__AVX2__)
#define GR_WIDENED(four) Quad(_mm256_cvtps_pd(four))
#else
#define GR_WIDENED(four) __builtin_convertvector(four, Quad)
#endif

template <class Vector>
GR_INLINE Vector magnitude(Vector values) {
  return larger(values, -values);
}

GR_INLINE void transpose(Four (&rows)[4]) {
#if defined(__AVX2__)
  _MM_TRANSPOSE4_PS(rows[0], rows[1], rows[2], rows[3]);
#else
  const Four a = rows[0], b = rows[1], c = rows[2], d = rows[3];
  for (int k = 0; k < 4; ++k) rows[k] = Four{a[k], b[k], c[k], d[k]};
#endif
}
