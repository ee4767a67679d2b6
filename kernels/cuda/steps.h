// A ray's steps through columns, each found from its number alone, so that threads need not walk the ray in order.
//
// Mirror the axes so that the ray rises along both, and count cells from the one that it is in at a window's start.
// Step n is then the cell whose two numbers add up to n, and the ray is in that cell when x + y = n + 1.
#pragma once
#include "bins.h"

// Here and below, t counts from the window's start.
struct Step {
  int column;  // -1 outside the grid
  float enter;
};

struct Steps {
  float2 first;   // the mirrored cell of step 0
  float2 within;  // where in that cell the ray starts, from 0 to 1: small numbers, which round finely

  GR_INLINE Steps(const Bin& bin, float2 origin, float from) {
    const auto rebase = [&](float mirrored, float rate, float& cell, float& place) {
      cell = floorf(fmaf(from, rate, mirrored));
      place = fmaf(from, rate, mirrored - cell);
      cell += floorf(place), place = fminf(place - floorf(place), 0x1.fffffep-1f);
    };
    rebase(origin.x * bin.steps().x, fabsf(bin.rate_x), first.x, within.x);
    rebase(origin.y * bin.steps().y, fabsf(bin.rate_y), first.y, within.y);
  }

  GR_INLINE Step operator()(const Bin& bin, int number) const {
    const float n = float(number), t = __fdividef(n + 1.f - within.x - within.y, bin.faces_per_mm());
    const float x = bin.rate_y != 0.f ? floorf(fmaf(t, fabsf(bin.rate_x), within.x)) : n, y = n - x;
    const auto cell = [](float mirrored, float step) { return step > 0.f ? mirrored : -1.f - mirrored; };
    return {bin.column(make_float2(cell(first.x + x, bin.steps().x), cell(first.y + y, bin.steps().y))),
            fmaxf((x - within.x) * fabsf(bin.inverse_x), (y - within.y) * fabsf(bin.inverse_y))};
  }
};

// The number of the step that holds t >= 0, from Steps::within and the sizes of the two rates.
GR_INLINE int step_number(float2 within, float2 rates, float t) {
  return __float2int_rd(fmaf(t, rates.x, within.x)) + __float2int_rd(fmaf(t, rates.y, within.y));
}

// Equal windows along a line, as few as hold at most `steps` steps each, which is more than 3.
struct Windows {
  float length;
  int count;

  GR_INLINE Windows(const Bin& bin, int steps) {
    const float stretch = bin.t1 - bin.t0;
    count = stretch > 0.f ? int(__fdividef(stretch * bin.faces_per_mm(), float(steps) - 2.1f)) + 1 : 0;
    length = stretch / float(max(count, 1));
  }
};
