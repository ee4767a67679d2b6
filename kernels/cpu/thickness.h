// A plane's thickness, as a blur of the whole image along z. The tall image has `reach` more slices at each end.
#pragma once
#include "columns.h"

// Calls body(column, scratch for a plain one, scratch for a tall one) on each column.
template <class Body>
void for_each_column(Index count, int slices, int reach, Body body) {
  constexpr Index kTogether = 256;
  const int tall = slices + 2 * reach, margin = 2 * reach + kLanes;
  share_tasks((count + kTogether - 1) / kTogether, double(count) * tall, [&] {
    return [&, plain = Scratch<float>(tall, margin), spread = Scratch<float>(tall, margin)](Index task) {
      for (Index at = task * kTogether; at < smaller((task + 1) * kTogether, count); ++at) body(at, plain, spread);
    };
  });
}

// Overwrites the `count` columns of the tall image.
GR_KERNEL thicken_image(Index count, float* tall, const float* image, int slices, const float* taps, int reach) {
  for_each_column(count, slices, reach, [=](Index column, float* plain, float* spread) {
    std::copy_n(image + column * slices, slices, plain);
    thicken(spread, plain, slices, taps, reach);
    std::copy_n(spread, slices + 2 * reach, tall + column * (slices + 2 * reach));
  });
}

// Its transpose, which adds to the image.
GR_KERNEL thin_image(Index count, float* image, const float* tall, int slices, const float* taps, int reach) {
  for_each_column(count, slices, reach, [=](Index column, float* plain, float* spread) {
    std::copy_n(tall + column * (slices + 2 * reach), slices + 2 * reach, spread);
    thin_down(plain, spread, slices, taps, reach);
    for (int z = 0; z < slices; ++z) image[column * slices + z] += plain[z];
  });
}
