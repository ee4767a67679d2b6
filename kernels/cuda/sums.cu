// The second launch of a sum.
#pragma once
#include "../portable.h"

// Adds partials[k][0..blocks) to total[k]. A block is one warp, and owns one k.
GR_KERNEL add_partials(Index count, const double* partials, int blocks, double* total) {
  double sum = 0;
  for (int at = threadIdx.x; at < blocks; at += 32) sum += partials[blockIdx.x * blocks + at];
  sum = sum_of_warp(sum);
  if (threadIdx.x == 0) total[blockIdx.x] += sum;
}
