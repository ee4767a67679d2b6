// The few words in which kernels are written for both CUDA and the CPU.
//
// A kernel is a GR_KERNEL function whose first parameter counts its work items. It covers them with one of the loops of
// cuda/loops.h or cpu/loops.h. Python reads each kernel's parameters, and the structs that it takes by value, from this
// source: keep to one `type name` a parameter or field, and say `const` wherever the kernel only reads.
#pragma once

typedef long long Index;

constexpr float kHuge = 1e30f;

#ifdef __CUDACC__
#include "cuda/loops.h"
#else
#include "cpu/loops.h"
#endif

// These compile to one instruction on both sides, which fminf and fmaxf do not.
template <class T>
GR_INLINE T smaller(T a, T b) {
  return a < b ? a : b;
}
template <class T>
GR_INLINE T larger(T a, T b) {
  return a > b ? a : b;
}
template <class T>
GR_INLINE T clamped(T value, T low, T high) {
  return smaller(larger(value, low), high);
}

// Adds body(row, at), over an array of `count` elements in rows of `width`, to *total. A kernel that sums takes `total`
// last, by which its launcher knows it.
template <class Body>
GR_INLINE void add_up(Index count, Index width, double* total, Body body) {
  add_up_runs<double, 1>(count, width, total, [=](Index row, Index first, Index last, auto& sums) {
    const int size = kRun > 1 ? int(last - first) : 1;
    GR_NO_ALIAS
    for (int j = 0; j < size; ++j) sums[0][j] += body(row, first + j);
  });
}
