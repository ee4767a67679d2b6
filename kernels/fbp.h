// Filtered back projection, over chunks of views as in sinograms.h. A thread owns whole elements of the first array.
#pragma once
#include "sinograms.h"

constexpr int kWidestGap = 8;  // bins without efficiency that are bridged

// Overwrites out[v][bin][slice] with line integrals. A slice sums the elements `columns` of each bin, from
// starts[slice] on; `weights` holds a pair for each, the first for its net counts and the second for its factor. In
// transmission the factors are the blank, and net counts are kept above `least`.
GR_KERNEL fbp_rebin(Index count, float* out, Index width, const int* rows, const void* counts, int counts_type,
                    const float* factors, const float* background, int bins, int slices, const int* starts,
                    const int* columns, const float* weights, int transmission, float least) {
  const Counts y{counts, counts_type};
  for_each_run(count, slices, [=](Index line, Index first, Index last) {
    const int bin = int(line % bins);
    const Index view = row_start(rows, line / bins, width), depth = width / bins;
    for (Index slice = first; slice < last; ++slice) {
      float net = 0.f, factor = 0.f;
      for (int gap = 0; gap <= kWidestGap && factor == 0.f; ++gap) {
        for (int other = bin - gap; other <= bin + gap; other += larger(2 * gap, 1)) {
          if (other < 0 || other >= bins) continue;
          for (int k = starts[slice]; k < starts[slice + 1]; ++k) {
            const Index j = view + other * depth + columns[k];
            const float f = factors ? factors[j] : 1.f;
            if (f > 0.f)
              net += weights[2 * k] * (y[j] - (background ? background[j] : 0.f)), factor += weights[2 * k + 1] * f;
          }
        }
      }
      const float value = transmission ? 10.f * logf(factor / larger(net, least)) : net / factor;
      out[line * slices + slice] = factor > 0.f ? value : 0.f;
    }
  });
}

// Overwrites out[v][sample][slice] with the sum over bins of filter[sample][bin] * in[v][bin][slice].
GR_KERNEL fbp_filter(Index count, float* out, const float* in, int bins, int samples, int slices, const float* filter) {
  for_each_run(count, slices, [=](Index line, Index first, Index last) {
    const int length = kRun > 1 ? int(last - first) : 1;
    const float *row = filter + line % samples * bins, *view = in + line / samples * bins * slices + first;
    float sums[kRun] = {};
    for (int bin = 0; bin < bins; ++bin) {
      for (int j = 0; j < length; ++j) sums[j] += row[bin] * view[Index(bin) * slices + j];
    }
    for (int j = 0; j < length; ++j) out[line * slices + first + j] = sums[j];
  });
}

// Adds the `size` filtered views to the image, interpolating between samples. A row of `table` gives, for a view, the
// sample under voxel (0, 0), its change with x and with y, and the view's weight. `inside` marks the columns to fill.
GR_KERNEL fbp_back(Index count, float* image, const float* filtered, const int* views, int size, int samples, int ny,
                   int nz, const float* table, const int* inside) {
  for_each_run(count, nz, [=](Index column, Index first, Index last) {
    if (!inside[column]) return;
    const int length = kRun > 1 ? int(last - first) : 1;
    const float x = float(column / ny), y = float(column % ny);
    float sums[kRun] = {};
    for (int v = 0; v < size; ++v) {
      const float* view = table + 4 * Index(views[v]);
      const float place = clamped(view[0] + x * view[1] + y * view[2], 0.f, float(samples - 1));
      const int below = smaller(int(place), samples - 2);
      const float upper = view[3] * (place - float(below)), lower = view[3] - upper;
      const float* values = filtered + (Index(v) * samples + below) * nz + first;
      for (int j = 0; j < length; ++j) sums[j] += lower * values[j] + upper * values[nz + j];
    }
    for (int j = 0; j < length; ++j) image[column * nz + first + j] += sums[j];
  });
}
