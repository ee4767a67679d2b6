// The sweep for planes that form no runs, on a grid that shares the scanner's middle along z. It is the sweep by
// columns, with four symmetric rays in the lanes of a vector.
//
// Plane `planes - 1 - p` is plane p mirrored along z, so the upper half of a column is folded onto the lower, and only
// the lower faces' crossings are listed. If the grid is centred on the axis too, the opposite radial bin is this one's
// line reflected in the axis and run backwards: it shares the trace, with the ends of every plane swapped.
#pragma once
#include "pieces.h"
#include "quads.h"

// At u, a plane crosses a face. Both are given as the bytes before their Quad.
struct FoldedCrossing {
  float u;
  int face;
  int plane;
};

struct MirrorTables {
  const FoldedCrossing* crossings;  // between one before the line's start and one beyond its end
  const SweptPlane* planes;         // whose `slot` is the plane with the same ends in the other order
  const float* taps;
};

// One thread's state. The lanes of a Quad are this bin and the opposite one in the lower half of a column, and then in
// the upper half.
class MirrorSweeper {
 public:
  MirrorSweeper(const Grid& grid, const Sweep& sweep_, const MirrorTables& tables)
      : sweep(sweep_),
        crossings(tables.crossings),
        planes(tables.planes),
        slices(grid.nz + 2 * sweep.reach),
        faces(round_up(slices / 2 + 1, 4)),
        pieces(grid, sweep, tables.taps),
        jump(4 * (faces + 1), 16),
        slope(4 * (faces + 1), 16),
        sums(4 * sweep.planes),
        totals(2 * (slices + 1)),
        own(round_up(slices, kLanes), 4),
        opposite(round_up(slices, kLanes), 4),
        lengths(sweep.planes) {}

  // `other` is the opposite bin's, or null.
  void forward(float* out, float* other, const float* image, const float* view, const float* bin) {
    const int count = pieces.trace(view, bin);
    jump.clear(), sums.clear();
    double *const g = jump, *const e = slope, *const sum = sums;
    const FoldedCrossing* crossing = count ? first_after(pieces.end(-1)) : nullptr;
    for (int i = 0; i < count; ++i) {
      pieces.read(own, image, i);
      if (other) pieces.read<true>(opposite, image, i);
      const double to = pieces.end(i), per_length = 1 / (to - pieces.end(i - 1));
      Quad below{};
      for (int f = 0; f < faces; f += 4) {
        Four folded[] = {four_at(own + f), four_at(opposite + f), reversed(four_at(own + (slices - 4 - f))),
                         reversed(four_at(opposite + (slices - 4 - f)))};
        transpose(folded);
        for (int k = 0; k < 4; ++k) {
          const Quad above = GR_WIDENED(folded[k]), change = below - above;
          quad_at(g, f + k) += change, quad_at(e, f + k) = change * per_length, below = above;
        }
      }
      for (const int last = bits_of(float(to)); bits_of(crossing->u) <= last; ++crossing) {
        const FoldedCrossing c = *crossing;
        in_bytes(sum, c.plane) += in_bytes(g, c.face) + (GR_WIDENED(c.u - Four{}) - to) * in_bytes(e, c.face);
      }
    }

    Quad total{};
    for (int z = 0; 2 * z < slices; ++z) {
      total -= quad_at(g, z);
      pair_at(totals, z) = Pair{total[0], total[1]}, pair_at(totals, slices - 1 - z) = Pair{total[2], total[3]};
    }
    Pair noise{};
    for (int z = 0; z < slices; ++z) noise += kRounding * magnitude(pair_at(totals, z));
    find_lengths(lengths, sweep, planes, bin);
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane plane = planes[p];
      const Pair crossed = pair_at(sum, 2 * p) - pair_at(sum, 2 * (sweep.planes - p) - 1);
      const Pair value = pair_at(totals, plane.last_slice) + (plane.rise_mm < 0.f ? -crossed : crossed);
      const Pair kept = double(lengths[p]) * (magnitude(value) <= noise ? Pair{} : value);
      out[p] = float(kept[0]);
      if (other) other[plane.slot] = float(kept[1]);
    }
  }

  void back(float* image, const float* in, const float* other, const float* view, const float* bin) {
    const auto is_empty = [&](const float* values) {
      return !values || std::all_of(values, values + sweep.planes, [](float value) { return value == 0.f; });
    };
    const int count = is_empty(in) && is_empty(other) ? 0 : pieces.trace(view, bin);
    if (count == 0) return;
    const Four noise = start_back(in, other, bin);
    double *const g = jump, *const e = slope, *const sum = sums;
    const FoldedCrossing* crossing = crossings + sweep.lone_crossings;
    for (int i = count - 1; i >= 0; --i) {
      const double from = pieces.end(i - 1), length = pieces.end(i) - from, per_length = 1 / length;
      for (int f = 0; 2 * f <= slices; ++f) quad_at(e, f) = length * quad_at(g, f);
      for (const int first = bits_of(float(from)); bits_of(crossing->u) > first; --crossing) {
        const FoldedCrossing c = *crossing;
        const Quad value = in_bytes(sum, c.plane);
        in_bytes(g, c.face) += value;
        in_bytes(e, c.face) += (GR_WIDENED(c.u - Four{}) - from) * value;
      }
      unfold(e);
      for (int z = 0; z < faces; z += 4) {
        Four folded[4];
        for (int k = 0; k < 4; ++k) {
          const Quad value = per_length * (quad_at(e, z + k + 1) - quad_at(e, z + k));
          folded[k] = __builtin_convertvector(value, Four);
          folded[k] = magnitude(folded[k]) <= noise ? Four{} : folded[k];
        }
        transpose(folded);
        four_at(own + z) = folded[0], four_at(opposite + z) = folded[1];
        four_at(own + (slices - 4 - z)) = reversed(folded[2]),
                                    four_at(opposite + (slices - 4 - z)) = reversed(folded[3]);
      }
      pieces.add(image, own, i);
      if (other) pieces.add<true>(image, opposite, i);
    }
  }

 private:
  const FoldedCrossing* first_after(float u) const {
    const FoldedCrossing* const first = crossings + 1;
    return std::partition_point(first, first + sweep.lone_crossings, [=](const auto& own) { return own.u <= u; });
  }

  // Fills `sums` and `jump` as they are at the line's end. Returns what rounding may leave of each lane's values.
  Four start_back(const float* in, const float* other, const float* bin) {
    find_lengths(lengths, sweep, planes, bin);
    totals.clear();
    Pair noise{}, total{};
    for (int p = 0; p < sweep.planes; ++p) {
      const SweptPlane plane = planes[p];
      const Pair value{in[p] * lengths[p], other ? other[plane.slot] * lengths[p] : 0.f};
      const Pair crossed = plane.rise_mm < 0.f ? -value : value;
      pair_at(totals, plane.last_slice) += value, noise += kRounding * magnitude(value);
      pair_at(sums, 2 * p) = crossed, pair_at(sums, 2 * (sweep.planes - p) - 1) = -crossed;
    }
    jump.clear();
    for (int f = slices - 1; f >= 0; --f) {
      total -= pair_at(totals, f);
      if (2 * f <= slices)
        pair_at(jump, 2 * f) = total;
      else
        pair_at(jump, 2 * (slices - f) + 1) = -total;
    }
    return Four{float(noise[0]), float(noise[1]), float(noise[0]), float(noise[1])};
  }

  // Gives the faces from the middle on their whole values, from the lanes of the faces that they mirror.
  GR_INLINE void unfold(double* e) const {
    for (int f = (slices + 1) / 2; f <= faces; ++f) {
      const Quad values = quad_at(e, slices - f), own_part = 2 * f == slices ? values : Quad{};
      quad_at(e, f) = own_part - Quad{values[2], values[3], values[0], values[1]};
    }
  }

  const Sweep sweep;
  const FoldedCrossing* const crossings;
  const SweptPlane* const planes;
  const int slices, faces;
  Pieces pieces;
  Scratch<double> jump, slope, sums, totals;
  Scratch<float> own, opposite, lengths;
};

// Whether a bin's reflection in the axis passes the reflections of its columns. A ray that lies in a face belongs to
// the column above it, and so does the opposite ray.
GR_INLINE bool is_mirrored(const Grid& grid, const float* view, const float* bin, int rays) {
  const auto is_in_face = [](const Axis& axis) {
    return axis.rate == 0.f && fabsf(axis.origin - roundf(axis.origin)) < 2 * kOnFace;
  };
  for (int ray = 0; ray < rays; ++ray) {
    const Line line = bin_line(grid, view, bin, ray, rays);
    if (is_in_face(line.x) || is_in_face(line.y)) return false;
  }
  return true;
}
