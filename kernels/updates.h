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

// out = a / b, and 0 where b is not positive.
GR_KERNEL divide(Index count, float* out, const float* a, const float* b) {
  for_each(count, [=](Index i) {
    const float ratio = a[i] / b[i];
    out[i] = b[i] > 0.f ? ratio : 0.f;
  });
}

// x = x back / (s + share g). A voxel that the subset does not see keeps its value.
GR_KERNEL em_update(Index count, float* x, float* back, const float* sensitivity, const float* gradient, float share) {
  for_each(count, [=](Index i) {
    const float s =
        gradient ? larger(sensitivity[i] + share * gradient[i], kLeastShare * sensitivity[i]) : sensitivity[i];
    const float old = x[i], updated = old * back[i] / s;
    x[i] = sensitivity[i] > 0.f ? updated : old;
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

// From the image `scale` x, go `h` times the way to the minimum of the surrogate with B = x back.
GR_KERNEL map_update(Index count, float* x, float* back, const float* sensitivity, const float* gradient,
                     const float* curvature, float scale, float h) {
  for_each(count, [=](Index i) {
    const float from = scale * x[i], g = gradient ? scale * gradient[i] : 0.f;
    const float to = map_root(from, x[i] * back[i], sensitivity[i], g, gradient ? curvature[i] : 0.f);
    x[i] = larger(to + (h - 1.f) * (to - from), 0.5f * to);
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

// The update from one subset's share alone: OSEM's, or with a prior its MAP form. Where that is blind, `slow`.
GR_KERNEL subset_estimate(Index count, float* out, const float* x, const float* slow, const float* own,
                          const float* own_sensitivity, const float* sensitivity, const float* gradient,
                          const float* curvature) {
  for_each(count, [=](Index i) {
    const float s = sensitivity[i], complete = own[i] * (s / own_sensitivity[i]);
    const float fast = map_root(x[i], complete, s, gradient ? gradient[i] : 0.f, gradient ? curvature[i] : 0.f);
    out[i] = own_sensitivity[i] > 0.f ? fast : slow[i];
  });
}

// Adds to *total how far COSEM's surrogate rises from x to z = a fast + (1 - a) slow.
GR_KERNEL blend_rise(Index count, const float* x, const float* fast, const float* slow, float a, const float* stale,
                     const float* fresh, const float* sensitivity, const float* gradient, const float* curvature,
                     double* total) {
  add_up(count, count, total, [=](Index, Index i) {
    const double z = a * double(fast[i]) + (1 - double(a)) * slow[i], step = z - x[i], complete = stale[i] + fresh[i];
    const double prior = gradient ? step * (gradient[i] + curvature[i] * step) : 0;
    return sensitivity[i] * step + prior - (x[i] > 0 && complete > 0 ? complete * log(larger(z / x[i], 1e-300)) : 0);
  });
}

// x += step x / s (subsets back - g), with back = H_l'(y / m - 1); if not `scaled`, s is left out.
// Given the curvature W, s is raised to 2 W x `longest`, so that the prior makes no step up to that long oscillate.
GR_KERNEL bsrem_update(Index count, float* x, float* back, const float* sensitivity, const float* gradient,
                       const float* curvature, float step, float longest, float subsets, int scaled) {
  for_each(count, [=](Index i) {
    const float s = sensitivity[i], old = x[i];
    const float divisor = larger(scaled ? s : 1.f, curvature ? 2.f * longest * curvature[i] * old : 0.f);
    const float factor = 1.f + step * (subsets * back[i] - (gradient ? gradient[i] : 0.f)) / divisor;
    x[i] = s > 0.f ? old * larger(factor, kLeastShare) : 0.f;
    back[i] = 0.f;
  });
}

// x = max(0, x + step (subsets back - g) / (d + 2 W)), with `back` the likelihood's descent and d its curvature.
// A voxel rises by at most itself plus `most`: a ray whose voxels were all clipped has a gradient without bound.
GR_KERNEL sps_update(Index count, float* x, float* back, const float* d, const float* gradient, const float* curvature,
                     float step, float subsets, float most) {
  for_each(count, [=](Index i) {
    const float descent = subsets * back[i] - (gradient ? gradient[i] : 0.f);
    const float change = step * descent / (d[i] + (gradient ? 2.f * curvature[i] : 0.f));
    x[i] = d[i] > 0.f ? larger(x[i] + smaller(change, x[i] + most), 0.f) : 0.f;
    back[i] = 0.f;
  });
}

// Turns a smoothed image u into SVRG's preconditioner, u / (s + 1.5 W u).
GR_KERNEL svrg_preconditioner(Index count, float* u, const float* sensitivity, const float* curvature) {
  for_each(count, [=](Index i) {
    const float value = u[i] / (sensitivity[i] + (curvature ? 1.5f * curvature[i] * u[i] : 0.f));
    u[i] = sensitivity[i] > 0.f ? value : 0.f;
  });
}

// x += step P (subsets (back - anchor) + anchors - s - g) + momentum * the last change. `anchor` is this subset's
// H_l'(y / m) at an earlier image, and `anchors` the sum of them all. The rise is bounded, for sps_update's reason.
GR_KERNEL svrg_update(Index count, float* x, float* back, float* last, const float* anchor, const float* anchors,
                      const float* sensitivity, const float* gradient, const float* preconditioner, float step,
                      float subsets, float momentum) {
  for_each(count, [=](Index i) {
    const float s = sensitivity[i], old = x[i], p = preconditioner[i];
    const float descent = subsets * (back[i] - anchor[i]) + (anchors[i] - s) - (gradient ? gradient[i] : 0.f);
    const float change = clamped(step * p * descent + momentum * last[i], (kLeastShare - 1.f) * old, old + p * s);
    x[i] = old + change, last[i] = change, back[i] = 0.f;
  });
}
