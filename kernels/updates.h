// Image updates. Each is one pass in which a thread owns whole voxels.
//
// `back` holds the back projection for one subset. An update leaves it zeroed, ready for the next. `gradient` and
// `curvature` come from priors.h, beta included, and are null without a prior. A voxel with no sensitivity is 0.
#pragma once
#include "portable.h"

// A step shrinks a voxel by no more than this, which keeps it positive at any scale.
constexpr float kLeastShare = 0.1f;

// out = a x + b y. A null y is zero.
GR_KERNEL combine(Index count, float* out, float a, const float* x, float b, const float* y) {
  for_each(count, [=](Index i) { out[i] = a * x[i] + (y ? b * y[i] : 0.f); });
}

// Adds the sum of x y to *total. A null y is one.
GR_KERNEL dot(Index count, const float* x, const float* y, double* total) {
  add_up(count, count, total, [=](Index, Index i) { return double(x[i]) * (y ? y[i] : 1.f); });
}

GR_KERNEL clip_below(Index count, float* x, float least) {
  for_each(count, [=](Index i) { x[i] = larger(x[i], least); });
}

// Zeroes the voxels that no ray sees.
GR_KERNEL keep_seen(Index count, float* x, const float* sensitivity) {
  for_each(count, [=](Index i) { x[i] = sensitivity[i] > 0.f ? x[i] : 0.f; });
}

// x = x back / s. A voxel that the subset does not see keeps its value.
GR_KERNEL em_update(Index count, float* x, float* back, const float* sensitivity) {
  for_each(count, [=](Index i) {
    const float s = sensitivity[i], old = x[i], updated = old * back[i] / s;
    x[i] = s > 0.f ? updated : old;
    back[i] = 0.f;
  });
}

// The z that minimises s z - B log z + g (z - x) + W (z - x)^2: the positive root of 2 W z^2 + b z - B.
// It is solved for z / (B / s), in whichever form does not cancel, so that no scale of the image can overflow it.
GR_INLINE float map_root(float x, float complete, float s, float g, float w) {
  const float per_s = 1.f / s, em = complete * per_s, a = w * per_s, b = 1.f + g * per_s - 2.f * a * x;
  const float root = sqrtf(b * b + 8.f * a * em);
  const float z = (b > 0.f ? 2.f * em : root - b) / (b > 0.f ? b + root : 4.f * a);
  return s > 0.f ? z : 0.f;
}

// x = the minimum of the surrogate with B = x back.
GR_KERNEL map_update(Index count, float* x, float* back, const float* sensitivity, const float* gradient,
                     const float* curvature) {
  for_each(count, [=](Index i) {
    x[i] = map_root(x[i], x[i] * back[i], sensitivity[i], gradient ? gradient[i] : 0.f, gradient ? curvature[i] : 0.f);
    back[i] = 0.f;
  });
}

// Renews a subset's share of the complete data, own = x back, and writes the surrogate's minimum to `out`, if given.
// The shares' sum B is kept in two parts, `fresh` from this pass and `stale` from the one before, so that rounding
// cannot build up: at the end of a pass, which `last` marks, B is a plain sum again.
GR_KERNEL cosem_update(Index count, float* out, const float* x, float* back, float* own, float* stale, float* fresh,
                       int last, const float* sensitivity, const float* gradient, const float* curvature) {
  for_each(count, [=](Index i) {
    const float share = x[i] * back[i], renewed = fresh[i] + share, rest = larger(stale[i] - own[i], 0.f);
    own[i] = share, back[i] = 0.f;
    stale[i] = last ? renewed : rest;
    fresh[i] = last ? 0.f : renewed;
    if (!out) return;
    out[i] = map_root(x[i], last ? renewed : renewed + rest, sensitivity[i], gradient ? gradient[i] : 0.f,
                      gradient ? curvature[i] : 0.f);
  });
}

// x += step x / s (subsets back - g), with back = H_l'(y / m - 1).
// Given the curvature W, a voxel's step is cut to s / (2 W x), beyond which the prior would make it oscillate.
GR_KERNEL bsrem_update(Index count, float* x, float* back, const float* sensitivity, const float* gradient,
                       const float* curvature, float step, float subsets) {
  for_each(count, [=](Index i) {
    const float s = sensitivity[i], old = x[i];
    const float divisor = larger(s, curvature ? 2.f * step * curvature[i] * old : 0.f);
    const float factor = 1.f + step * (subsets * back[i] - (gradient ? gradient[i] : 0.f)) / divisor;
    x[i] = s > 0.f ? old * larger(factor, kLeastShare) : 0.f;
    back[i] = 0.f;
  });
}
