// An image whose faces are mirrors.
#pragma once
#include "portable.h"

struct Sides {
  int nx;
  int ny;
  int nz;
};

// The voxel whose reflection lies at `at`. Beyond one reflection, where no weight falls, it is the nearest.
GR_INLINE int mirrored(int at, int size) {
  return at < 0 ? smaller(-1 - at, size - 1) : at >= size ? larger(2 * size - 1 - at, 0) : at;
}
