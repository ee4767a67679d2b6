// Filling and copying large arrays. New memory costs most when it is first touched, so the threads share that.
#pragma once
#include "../portable.h"

// A thread takes several huge pages at once, as threads that touch one together would each have it cleared.
GR_KERNEL fill_floats(Index count, float* out, float value) {
  constexpr Index kEach = 1 << 21;
  share_tasks((count + kEach - 1) / kEach, double(count), [&] {
    return [=](Index task) { std::fill(out + task * kEach, out + smaller(count, (task + 1) * kEach), value); };
  });
}

// Copies `count` columns of `size` floats, which start a pitch apart.
GR_KERNEL copy_columns(Index count, float* out, Index out_pitch, const float* in, Index in_pitch, int size) {
  const Index each = (1 << 18) / size + 1;
  share_tasks((count + each - 1) / each, double(count) * size, [&] {
    return [=](Index task) {
      for (Index at = task * each; at < smaller(count, (task + 1) * each); ++at)
        std::copy_n(in + at * in_pitch, size, out + at * out_pitch);
    };
  });
}
