// Blocks of vectors that stay in registers, for loops that are bound by their number of instructions.
#pragma once
#include <type_traits>

#include "vectors.h"

constexpr int kMostVectors = 8;

// Calls body(the first of some vectors, their number as a constant) so as to cover `vectors` in blocks that are as
// even as can be and fit the registers, from the last block to the first.
template <class Body>
GR_INLINE void for_each_even_block(int vectors, Body body) {
  for (unsigned blocks = (vectors + kMostVectors - 1) / kMostVectors; blocks > 0; --blocks) {
    const int size = blocks <= 2 ? vectors >> (blocks - 1) : vectors / blocks;
    vectors -= size;
    switch (size) {
      case 1:
        body(vectors, std::integral_constant<int, 1>());
        break;
      case 2:
        body(vectors, std::integral_constant<int, 2>());
        break;
      case 3:
        body(vectors, std::integral_constant<int, 3>());
        break;
      case 4:
        body(vectors, std::integral_constant<int, 4>());
        break;
      case 5:
        body(vectors, std::integral_constant<int, 5>());
        break;
      case 6:
        body(vectors, std::integral_constant<int, 6>());
        break;
      case 7:
        body(vectors, std::integral_constant<int, 7>());
        break;
      default:
        body(vectors, std::integral_constant<int, 8>());
    }
  }
}

GR_INLINE Ints lane_numbers() {
  Ints numbers;
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// The lanes of `low` from its second on, and then the first of `high`.
GR_INLINE Floats one_lane_on(Floats low, Floats high) {
#if defined(__AVX512F__)
  return Floats(_mm512_maskz_alignr_epi32(0xffff, __m512i(high), __m512i(low), 1));
#elif defined(__AVX2__)
  return Floats(_mm256_alignr_epi8(__m256i(_mm256_permute2f128_ps(low, high, 0x21)), __m256i(low), 4));
#else
  Floats moved;
  for (int lane = 0; lane < kLanes; ++lane) moved[lane] = lane + 1 < kLanes ? low[lane + 1] : high[0];
  return moved;
#endif
}

constexpr int vectors_in(int size) { return (size + kLanes - 1) / kLanes; }

// Returns a pointer that the compiler knows nothing of. It then reaches each vector of a block by a constant offset,
// where it would have spent instructions on addresses.
template <class T>
GR_INLINE T* opaque(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}
