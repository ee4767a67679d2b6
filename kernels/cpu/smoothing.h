// Smoothing three axes in one pass on the CPU. A task is a band of y at some x, which stays in the cache between axes.
#pragma once
#include "../mirrors.h"

// Calls store(j, the weighted sum of element j of the rows source(-kReach) to source(kReach)), for j below `size`.
template <int kReach, class Source, class Store>
GR_INLINE void weigh_rows(int size, const float* weights, Source source, Store store) {
  const float* rows[2 * kReach + 1];
  float w[kReach + 1];
  for (int k = -kReach; k <= kReach; ++k) rows[kReach + k] = source(k), w[abs(k)] = weights[abs(k)];
  GR_NO_ALIAS
  for (int j = 0; j < size; ++j) {
    float sum = w[0] * rows[kReach][j];
    for (int k = 1; k <= kReach; ++k) sum += w[k] * (rows[kReach - k][j] + rows[kReach + k][j]);
    store(j, sum);
  }
}

template <int kReach>
void smooth_within(float* out, const float* in, Sides sides, const float* weights, int adds, float* cleared) {
  const int nx = sides.nx, ny = sides.ny, nz = sides.nz, band = smaller(larger(8192 / nz, 4 * kReach), ny);
  const Index plane = Index(ny) * nz;
  share_tasks(Index((ny + band - 1) / band) * nx, 3.0 * nx * plane, [=] {
    return [=, wide = std::vector<float>((band + 2 * kReach) * nz),
            padded = std::vector<float>(nz + 2 * kReach)](Index task) mutable {
      const int x = int(task % nx), y = int(task / nx) * band, rows = smaller(band, ny - y);
      const int low = larger(y - kReach, 0), high = smaller(y + rows + kReach, ny);
      const auto row = [&](int at) { return wide.data() + (at - y + kReach) * nz; };
      float *const along_x = row(low), *const along_y = padded.data() + kReach;
      weigh_rows<kReach>((high - low) * nz, weights, [&](int k) { return in + mirrored(x + k, nx) * plane + low * nz; },
                         [=](int j, float sum) { along_x[j] = sum; });
      for (int at = y - kReach; at < y + rows + kReach; ++at) {
        if (at < 0 || at >= ny) std::copy_n(row(mirrored(at, ny)), nz, row(at));
      }

      const int step = nz > 1 ? 1 : rows, size = step * nz;  // One slice needs no smoothing along z.
      for (int at = y; at < y + rows; at += step) {
        float* const target = out + x * plane + at * nz;
        const auto write = [=](int j, float sum) { target[j] = adds ? target[j] + sum : sum; };
        const auto beside = [&](int k) { return row(at + k); };
        if (nz == 1) {
          weigh_rows<kReach>(size, weights + kReach + 1, beside, write);
          continue;
        }
        weigh_rows<kReach>(size, weights + kReach + 1, beside, [=](int j, float sum) { along_y[j] = sum; });
        for (int k = 1; k <= kReach; ++k) {
          along_y[-k] = along_y[mirrored(-k, nz)], along_y[nz - 1 + k] = along_y[mirrored(nz - 1 + k, nz)];
        }
        weigh_rows<kReach>(size, weights + 2 * (kReach + 1), [=](int k) { return along_y + k; }, write);
      }
      if (cleared) std::fill_n(cleared + x * plane + y * nz, rows * nz, 0.f);
    };
  });
}
