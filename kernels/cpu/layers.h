// blur_layers on the CPU. A task is one layer. Registers hold the sums of two vectors of rows in each of four bins, so
// that each load serves four taps.
#pragma once
#include "columns.h"
#include "groups.h"

constexpr int kBlurredBins = 4, kBlurredVectors = 2;

// Adds one strip to the sums from `bin` on. `in` is their first row in bin 0, and bins lie `pitch` apart.
GR_INLINE void add_strip(Floats (&sums)[kBlurredBins][kBlurredVectors], const float* in, int pitch, int bin, int bins,
                         const int* strip, const float* weights) {
  const int reach = strip[kReach], first = larger(bin - reach, 0), last = smaller(bin + kBlurredBins + reach, bins);
  const float* tap = weights + (strip[kFirstWeight] + reach + first - bin);
  const float* own = in + (first * pitch + strip[kShift]);
  // Adds one bin to the sums from..to - 1.
  const auto add = [&](int from, int to) GR_INLINED {
    Floats values[kBlurredVectors];
    for (int j = 0; j < kBlurredVectors; ++j) values[j] = vector_at(own + j * kLanes);
    for (int i = from; i < to; ++i) {
      for (int j = 0; j < kBlurredVectors; ++j) sums[i][j] += tap[-i] * values[j];
    }
    ++tap, own += pitch;
  };
  // The first three bins and the last three reach only some of the sums, unless the layer's edge cuts them off.
  const bool opens = reach > 0 && first == bin - reach && last - first >= 3;
  const bool closes = reach > 0 && last == bin + kBlurredBins + reach && last - first >= 6;
  if (opens) add(0, 1), add(0, 2), add(0, 3);
  for (int left = last - first - 3 * (opens + closes); left > 0; --left) add(0, kBlurredBins);
  if (closes) add(1, 4), add(2, 4), add(3, 4);
}

template <class Find>
void for_each_blurred(Index count, float* out, const float* in, const Layers& shape, const float* weights, Find find) {
  constexpr int width = kBlurredVectors * kLanes;
  const Index pixels = Index(shape.bins) * shape.rows, images = count / (shape.bundles * shape.rows);
  // A bin's zeros serve the next bin too. An odd number of cache lines spreads the bins over the cache's sets.
  const int pitch = round_up(shape.rows + shape.margin, 16) | 16;
  share_tasks(images, 50. * double(images * pixels), [&] {
    return [&, padded = Scratch<float>(Index(shape.bins) * pitch, pitch + width)](Index image) mutable {
      const Index v = image / shape.layers;
      const float* const source = in + (shape.sources > 1 ? image : v) * pixels;
      for (int bin = 0; bin < shape.bins; ++bin)
        std::copy_n(source + bin * shape.rows, shape.rows, padded + bin * pitch);
      const KernelStrips strips = find(v, int(image % shape.layers));
      for (int bin = 0; bin < shape.bins; bin += kBlurredBins) {
        for (int row = 0; row < shape.rows; row += width) {
          Floats sums[kBlurredBins][kBlurredVectors] = {};
          for (int k = 0; k < strips.count; ++k)
            add_strip(sums, padded + row, pitch, bin, shape.bins, strips.first + k * kStripColumns, weights);
          float finished[kBlurredBins][width];
          for (int i = 0; i < kBlurredBins; ++i) {
            for (int j = 0; j < kBlurredVectors; ++j) vector_at(finished[i] + j * kLanes) = sums[i][j];
          }
          for (int i = 0; i < kBlurredBins; ++i)
            std::copy_n(finished[i], smaller(width, shape.rows - row),
                        out + image * pixels + (bin + i) * shape.rows + row);
        }
      }
    };
  });
}
