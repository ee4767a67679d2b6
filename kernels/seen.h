// The voxels that some ray sees, which for a ring are two thirds of its square grid.
//
// The `plane` voxels of one x lie together. Those seen are among the ones from seen[2 x] to before seen[2 x + 1], and a
// kernel that takes `seen` may skip any of the others. A null `seen` covers all.
#pragma once
#include "portable.h"

// Overwrites marks[column] with whether any of its `nz` voxels has a sensitivity.
GR_KERNEL mark_seen_columns(Index count, float* marks, const float* sensitivity, int nz) {
  for_each(count, [=](Index column) {
    int z = 0;
    while (z < nz && !(sensitivity[column * nz + z] > 0.f)) ++z;
    marks[column] = z < nz;
  });
}

// Overwrites `seen` from those marks. A thread owns one x.
GR_KERNEL find_seen(Index count, int* seen, const float* marks, int ny, int nz) {
  for_each(count, [=](Index x) {
    int first = 0, last = ny;
    while (last > 0 && marks[x * ny + last - 1] == 0.f) --last;
    while (first < last && marks[x * ny + first] == 0.f) ++first;
    seen[2 * x] = first * nz, seen[2 * x + 1] = last * nz;
  });
}

// Narrows a run of voxels to those seen, unless it has more than one x, and says whether any are left.
GR_INLINE bool narrow_to_seen(const int* seen, int plane, Index& first, Index& last) {
  if (!seen) return true;
  const Index x = first / plane, start = x * plane, from = start + seen[2 * x], to = start + seen[2 * x + 1];
  if (kRun == 1) return from <= first && first < to;
  if (last <= start + plane) first = larger(first, from), last = smaller(last, to);
  return first < last;
}

template <class Body>
GR_INLINE void for_each_seen(Index count, const int* seen, int plane, Body body) {
  for_each_run(count, count, [=](Index, Index first, Index last) {
    if (!narrow_to_seen(seen, plane, first, last)) return;
    const int size = kRun > 1 ? int(last - first) : 1;
    GR_NO_ALIAS
    for (int j = 0; j < size; ++j) body(first + j);
  });
}
