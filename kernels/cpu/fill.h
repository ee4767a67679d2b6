// Filling a large array. New memory costs most when it is first touched, so the threads share that.
#pragma once
#include "../portable.h"

// A thread takes several huge pages at once, as threads that touch one together would each have it cleared.
GR_KERNEL fill_floats(Index count, float* out, float value) {
  constexpr Index kEach = 1 << 21;
  share_tasks((count + kEach - 1) / kEach, double(count), [&] {
    return [=](Index task) { std::fill(out + task * kEach, out + smaller(count, (task + 1) * kEach), value); };
  });
}
