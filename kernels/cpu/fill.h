// Filling and copying large arrays. New memory costs most when it is first touched, so the threads share that.
#pragma once
#include "../portable.h"
#include "groups.h"

// A thread takes several huge pages at once, as threads that touch one together would each have it cleared.
GR_KERNEL fill_floats(Index count, float* out, float value) {
  constexpr Index kEach = 1 << 21;
  share_tasks((count + kEach - 1) / kEach, double(count), [&] {
    return [=](Index task) { std::fill(out + task * kEach, out + smaller(count, (task + 1) * kEach), value); };
  });
}

// Copies `count` columns of `size` floats, which start a pitch apart, or if it `adds`, adds them. The processor does
// not fetch ahead across the gaps by itself.
GR_KERNEL copy_columns(Index count, float* out, Index out_pitch, const float* in, Index in_pitch, int size, int adds) {
  constexpr int kAhead = 4, kLine = 16;
  const Index each = (1 << 16) / size + 1;
  share_tasks((count + each - 1) / each, double(count) * size, [&] {
    return [=](Index task) {
      for (Index at = task * each; at < smaller(count, (task + 1) * each); ++at) {
        const Index later = smaller(at + kAhead, count - 1);
        for (int z = 0; z < size; z += kLine)
          fetch_line(in + later * in_pitch + z), fetch_line(out + later * out_pitch + z);
        const float* const from = in + at * in_pitch;
        float* const to = out + at * out_pitch;
        if (adds)
          std::transform(from, from + size, to, to, std::plus<>());
        else
          std::copy_n(from, size, to);
      }
    };
  });
}
