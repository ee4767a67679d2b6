// Priors on neighbouring voxels: beta / 2 * sum over j, and over k near j, of w_jk kappa_j kappa_k psi(x_j, x_k).
// w is the x voxel size over the distance between centres. A null kappa is one. A thread owns whole voxels.
#pragma once
#include "portable.h"

enum PriorKind { kQuadratic, kHuber, kLogCosh, kRelativeDifference };

struct Prior {
  int kind;
  int nx;
  int ny;
  int nz;
  int reach;     // the most axes along which a neighbour is displaced: 1 for faces, 3 for the whole cube
  float side_y;  // in x voxel sizes
  float side_z;
  float beta;
  float scale;  // delta, sigma or gamma
  float epsilon;
};

// Each potential gives psi(a, b), its slope in a, and a curvature: psi'(d) / d, which bounds it from above, or, for the
// relative difference, which has no such bound, the second derivative in a.
struct Terms {
  float slope, curvature;
};

struct Quadratic {
  GR_INLINE double value(double a, double b) const { return (a - b) * (a - b) / 2; }
  GR_INLINE Terms terms(float a, float b) const { return {a - b, 1.f}; }
};

struct Huber {
  float delta;
  GR_INLINE double value(double a, double b) const {
    const double d = fabs(a - b), inner = smaller(d, double(delta));
    return inner * (d - inner / 2);
  }
  GR_INLINE Terms terms(float a, float b) const {
    return {clamped(a - b, -delta, delta), delta / larger(fabsf(a - b), delta)};
  }
};

struct LogCosh {
  float sigma;
  GR_INLINE double value(double a, double b) const {
    const double u = fabs(a - b) / sigma;
    return u + log1p(expm1(-2 * u) / 2);
  }
  GR_INLINE Terms terms(float a, float b) const {
    const float u = (a - b) / sigma, t = tanhf(u);
    return {t / sigma, (fabsf(u) > 1e-4f ? t / u : 1.f) / sigma / sigma};
  }
};

// psi = d^2 / D, with D = a + b + gamma |d| + epsilon. Only ratios to D are formed, as D^2 would underflow.
struct RelativeDifference {
  float gamma, epsilon;
  GR_INLINE double value(double a, double b) const {
    const double divisor = a + b + gamma * fabs(a - b) + epsilon;
    return divisor > 0 ? (a - b) * (a - b) / divisor : 0;
  }
  GR_INLINE Terms terms(float a, float b) const {
    const float per = 1.f / larger(a + b + gamma * fabsf(a - b) + epsilon, 1.f / kHuge);
    const float q = (a - b) * per, p = (2.f * b + epsilon) * per;
    return {q * (2.f - q - gamma * fabsf(q)), 2.f * p * p * per};
  }
};

template <class Body>
GR_INLINE void with_potential(const Prior& prior, Body body) {
  switch (prior.kind) {
    case kQuadratic:
      return body(Quadratic());
    case kHuber:
      return body(Huber{prior.scale});
    case kLogCosh:
      return body(LogCosh{prior.scale});
    default:
      return body(RelativeDifference{prior.scale, prior.epsilon});
  }
}

// Two bits an axis: whether a voxel lies at its low or high end, or whether a neighbour lies towards it.
GR_INLINE int ends(int at, int size) { return (at == 0) + 2 * (at == size - 1); }
GR_INLINE int towards(int step) { return (step < 0) + 2 * (step > 0); }

// Fills faces[k] with the faces of the grid that voxel first + k touches.
GR_INLINE void touched_faces(int* faces, Index first, int size, const Prior& prior) {
  const Index column = first / prior.nz;
  int z = int(first - column * prior.nz), y = int(column % prior.ny), x = int(column / prior.ny);
  for (int k = 0; k < size; z = 0) {
    const int outer = 16 * ends(x, prior.nx) + 4 * ends(y, prior.ny), inside = smaller(size - k, prior.nz - z);
    for (int j = 0; j < inside; ++j) faces[kRun > 1 ? k + j : 0] = outer + ends(z + j, prior.nz);
    k += inside;
    if (++y == prior.ny) y = 0, ++x;
  }
}

// Calls body(offset in the image, w, the faces that rule it out) for the neighbours from number `first` of 27 on.
template <class Body>
GR_INLINE void for_each_neighbour(const Prior& prior, int first, Body body) {
  for (int number = first; number < 27; ++number) {
    const int i = number / 9 - 1, j = number / 3 % 3 - 1, k = number % 3 - 1, axes = i * i + j * j + k * k;
    if (axes == 0 || axes > prior.reach || (k && prior.nz == 1)) continue;
    const float y = float(j) * prior.side_y, z = float(k) * prior.side_z;
    body((Index(i) * prior.ny + j) * prior.nz + k, 1.f / sqrtf(float(i * i) + y * y + z * z),
         16 * towards(i) + 4 * towards(j) + towards(k));
  }
}

// Overwrites the gradient and, if it is given, the curvature: the weighted sums of the potential's two terms.
GR_KERNEL prior_terms(Index count, float* gradient, float* curvature, const float* x, const float* kappa, Prior prior) {
  with_potential(prior, [=](auto potential) {
    for_each_run(count, count, [=](Index, Index first, Index last) {
      const int size = kRun > 1 ? int(last - first) : 1;
      int faces[kRun];
      float slopes[kRun] = {}, curvatures[kRun] = {};
      touched_faces(faces, first, size, prior);
      for_each_neighbour(prior, 0, [&](Index offset, float w, int barred) {
        const Index other = first + offset;
        const int from = int(clamped<Index>(-other, 0, size)), to = int(clamped<Index>(count - other, 0, size));
        for (int k = from; k < to; ++k) {
          const int own = kRun > 1 ? k : 0;
          const Terms terms = potential.terms(x[first + k], x[other + k]);
          const float weighted = kappa ? w * kappa[other + k] : w, weight = faces[own] & barred ? 0.f : weighted;
          slopes[own] += weight * terms.slope, curvatures[own] += weight * terms.curvature;
        }
      });
      GR_NO_ALIAS
      for (int k = 0; k < size; ++k) {
        const float strength = kappa ? prior.beta * kappa[first + k] : prior.beta;
        gradient[first + k] = strength * slopes[k];
        if (curvature) curvature[first + k] = smaller(strength * curvatures[k], kHuge);
      }
    });
  });
}

// Adds to *total, without beta, the prior's value or, given a direction, its surrogate's curvature along that.
GR_KERNEL prior_value(Index count, const float* x, const float* direction, const float* kappa, Prior prior,
                      double* total) {
  with_potential(prior, [=](auto potential) {
    add_up(count, count, total, [=](Index, Index i) {
      int faces;
      double sum = 0;
      touched_faces(&faces, i, 1, prior);
      for_each_neighbour(prior, 14, [&](Index offset, float w, int barred) {
        if (faces & barred) return;
        const Index k = i + offset;
        const double apart = direction ? direction[i] - direction[k] : 0.f;
        const double term =
            direction ? potential.terms(x[i], x[k]).curvature * apart * apart : potential.value(x[i], x[k]);
        sum += term * w * (kappa ? kappa[k] : 1.f);
      });
      return kappa ? sum * kappa[i] : sum;
    });
  });
}
