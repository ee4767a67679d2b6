// The matrix that turns a slab's slices into a camera's rows. Where both are equally far apart it has few diagonals,
// and vectors serve.
#pragma once
#include <vector>

#include "../camera.h"
#include "vectors.h"

class RowMatrix {
 public:
  RowMatrix(const Grid& grid, const Camera& camera_, const int* starts_, const float* weights_)
      : camera(camera_),
        nz(grid.nz),
        pitch(round_up(larger(nz, camera.rows), kLanes)),
        starts(starts_),
        weights(weights_) {
    int highest = -camera.rows, ones = 0;
    for_each_tap([&](int row, int z, float weight) {
      lowest = smaller(lowest, z - row), highest = larger(highest, z - row), ones += weight == 1.f;
    });
    is_identity = lowest == 0 && highest == 0 && ones == nz && nz == camera.rows;
    if (highest < lowest || highest - lowest >= kMostDiagonals) return;
    diagonals = highest - lowest + 1, margin = larger(-lowest, highest);
    by_row.resize(size_t(diagonals) * pitch), by_slice.resize(by_row.size());
    for_each_tap([&](int row, int z, float weight) {
      by_row[(z - row - lowest) * pitch + row] = by_slice[(z - row - lowest) * pitch + z] = weight;
    });
  }

  bool is_identity;
  int margin = 0;  // what may be read before a column, and after the longer of the two

  // Both may overwrite whole vectors, with zeros beyond the column.
  GR_INLINE void to_rows(float* rows, const float* slices) const {
    if (diagonals) return along_diagonals(rows, camera.rows, slices, by_row.data(), 1);
    std::fill_n(rows, camera.rows, 0.f);
    for_each_tap([=](int row, int z, float weight) { rows[row] += weight * slices[z]; });
  }
  GR_INLINE void to_slices(float* slices, const float* rows) const {
    if (diagonals) return along_diagonals(slices, nz, rows, by_slice.data(), -1);
    std::fill_n(slices, nz, 0.f);
    for_each_tap([=](int row, int z, float weight) { slices[z] += weight * rows[row]; });
  }

 private:
  static constexpr int kMostDiagonals = 8;

  template <class Body>
  GR_INLINE void for_each_tap(Body body) const {
    for (int row = 0; row < camera.rows; ++row) {
      for (int tap = 0; tap < camera.row_taps; ++tap) {
        const float weight = weights[row * camera.row_taps + tap];
        if (weight != 0.f) body(row, starts[row] + tap, weight);
      }
    }
  }

  void along_diagonals(float* out, int size, const float* in, const float* table, int sign) const {
    for (int z = 0; z < size; z += kLanes) {
      Floats sum{};
      for (int d = 0; d < diagonals; ++d)
        sum += vector_at(table + d * pitch + z) * vector_at(in + z + sign * (lowest + d));
      vector_at(out + z) = sum;
    }
  }

  const Camera camera;
  const int nz, pitch;
  const int* const starts;
  const float* const weights;
  int lowest = 1 << 30, diagonals = 0;  // A diagonal is a slice less its row.
  std::vector<float> by_row, by_slice;  // [diagonal][row or slice]
};
