// Siddon's traversal of a ray in each lane of a vector, in integers.
//
// Distance along a ray is counted in ticks, so the faces across an axis lie a whole number of ticks apart. A step then
// takes only integer minima and sums, which are quicker than those of floats, and no rounding can lead a ray out of
// the grid. With time of flight, ticks count from the start of the response's table, so their top bits index it.
#pragma once
#include <vector>

#include "ray_lanes.h"

// No ray is longer, and the sum of two such numbers fits an int.
constexpr float kMostTicks = (1 << 30) - 64;

// The table of ../flight.h as straight pieces over ticks, so that one load fetches all that a lane needs.
class TickedResponse {
 public:
  struct Piece {
    float base, slope;
  };

  explicit TickedResponse(const RayTable& table) {
    if (!table.response) return;
    const int count = int(2.f * table.flight.reach * table.flight.per_mm) + 1;
    while (count << (shift + 1) < int(kMostTicks)) ++shift;
    ticks_a_mm = table.flight.per_mm * float(1 << shift), last = float(count << shift);
    for (int k = 0; k <= count; ++k) {
      const double rise = double(table.response[k + 1]) - table.response[k];
      pieces.push_back({float(table.response[k] - k * rise), float(rise / (1 << shift))});
    }
  }

  // The integral of the response up to each tick. `numbers` are those of their pieces.
  static GR_INLINE Floats below(const Piece* pieces, const int* numbers, Ints ticks) {
#if GR_VECTOR_BYTES == 32 && defined(__AVX2__)
    const auto piece = [=](int lane) { return reinterpret_cast<const __m128i*>(pieces + numbers[lane]); };
    const auto two = [=](int lane) {
      return _mm_loadh_pi(_mm_castsi128_ps(_mm_loadl_epi64(piece(lane))),
                          reinterpret_cast<const __m64*>(piece(lane + 1)));
    };
    const __m256 some = _mm256_set_m128(two(4), two(0)), others = _mm256_set_m128(two(6), two(2));
    const Floats base = _mm256_shuffle_ps(some, others, 0x88), slope = _mm256_shuffle_ps(some, others, 0xdd);
#else
    const Ints places = 2 * vector_at(numbers);
    const Floats base = gather(&pieces->base, places), slope = gather(&pieces->slope, places);
#endif
    return base + slope * as_floats(ticks);
  }

  std::vector<Piece> pieces;
  int shift = 0;  // from a tick to the number of its piece
  float ticks_a_mm = 0.f;
  float last = kMostTicks;  // the tick at which the table ends
};

// The ticks at which rays cross the faces across one axis. They are odd, and a ray's end is even, so a ray that has
// ended crosses no more.
struct Crossings {
  Ints cell, next, apart;
  Ints stride;  // in the image

  Crossings() = default;

  // The rays start at t0, which is tick `start`. Brings `end` forward to before they cross the grid's far face.
  GR_INLINE Crossings(const AxisLanes& axis, int voxels_apart, Floats t0, Ints start, Floats ticks_a_mm, Ints& end) {
    const Floats most = in_every_lane(kMostTicks);
    const Ints moves = axis.rate != 0.f, rises = (axis.rate > 0.f) & 1, step = 2 * rises - 1;
    cell = cell_at(axis.at(t0), axis.size);
    const Ints not_yet_entered = moves & (axis.crossing(as_floats(cell + 1 - rises)) > t0);
    const Ints already_left = moves & (axis.crossing(as_floats(cell + rises)) <= t0);
    cell = clamped(cell - (not_yet_entered & step) + (already_left & step), Ints{}, Ints{} + (axis.size - 1));
    const Floats wait = (axis.crossing(as_floats(cell + rises)) - t0) * ticks_a_mm;
    next = (start + truncated(moves ? clamped(wait, Floats{}, most) : most)) | 1;
    apart = 2 * truncated(clamped(0.5f * magnitude(axis.inverse) * ticks_a_mm + 0.5f, in_every_lane(1.f), 0.5f * most));
    stride = step * voxels_apart;

    const Ints remaining = rises ? axis.size - 1 - cell : cell;
    const Ints fits = as_floats(next) + as_floats(remaining) * as_floats(apart) < 1.5f * most;
    end = fits ? smaller(end, next + (fits & remaining) * apart - 1) : end;
  }

  // How many come before `end`, or now and then one more.
  GR_INLINE Ints before(Ints end) const {
    return truncated(larger(as_floats(end - next) / as_floats(apart) * 1.000001f + 1.f, Floats{}));
  }

  // Advances the lanes that cross a face at this tick. Returns how far that moves them in the image.
  GR_INLINE Ints advance(Ints tick) {
    const Ints crosses = next == tick;
    next += crosses & apart;
    return crosses & stride;
  }
};

// The part of a vector of rays that lies in the grid.
class RayWalk {
 public:
  __attribute__((noinline)) RayWalk(const RayTable& table, const TickedResponse& response, const float* const* rows)
      : pieces(table.response ? response.pieces.data() : nullptr), shift(response.shift), slices(table.grid.nz) {
    const RayLanes rays(table, rows);
    const Floats length = larger(rays.t1 - rays.t0, Floats{}), last = in_every_lane(response.last);
    const Floats ticks_a_mm =
        table.response ? in_every_lane(response.ticks_a_mm) : kMostTicks / larger(length, in_every_lane(1e-9f));
    const auto even_tick = [&](Floats mm) { return truncated(clamped(mm * ticks_a_mm, Floats{}, last)) & ~1; };
    start = table.response ? even_tick(rays.t0 - rays.centre + table.flight.reach) : Ints{};
    end = smaller(start + even_tick(length), truncated(last));
    x = Crossings(rays.x, table.grid.ny * slices, rays.t0, start, ticks_a_mm, end);
    y = Crossings(rays.y, slices, rays.t0, start, ticks_a_mm, end);
    z = Crossings(rays.z, 1, rays.t0, start, ticks_a_mm, end);
    column = x.cell * table.grid.ny + y.cell, mm_a_tick = 1.f / ticks_a_mm;
    const Ints counts = x.before(end) + y.before(end) + z.before(end) + 1;
    for (int lane = 0; lane < kLanes; ++lane) steps = larger(steps, unsigned(counts[lane]));
  }

  // Calls visit(voxels, weights) at each step. A ray that has ended stays in its last voxel, with no weight.
  // `voxels` are the low 32 bits of their numbers.
  //
  // Rays with no time of flight are long, and share little of the cache. They ask `image` for their voxels some steps
  // ahead, unless that is null.
  template <class Visit>
  GR_INLINE void visit_steps(const float* image, Visit visit) const {
    pieces ? walk<true>(image, visit) : walk<false>(image, visit);
  }

  Index first_voxel(int lane) const { return Index(column[lane]) * slices + z.cell[lane]; }

 private:
  typedef Simd<unsigned>::Vector Unsigneds;

  template <bool kTimed, class Visit>
  GR_INLINE void walk(const float* image, Visit visit) const {
    Unsigneds voxel = Unsigneds(column) * unsigned(slices) + Unsigneds(z.cell);
    Crossings a = x, b = y, c = z;

    // Steps are found a few turns before they are visited, and wait in memory. Loading one lane from there costs less
    // than taking it out of a register.
    constexpr unsigned kAhead = kTimed ? 4 : 7, kKept = 8;
    alignas(64) unsigned voxels[kKept][kLanes];
    alignas(64) int ticks[kKept][kLanes], numbers[kKept][kLanes];
    const auto find = [&, end = end, shift = shift](unsigned slot) __attribute__((always_inline)) {
      const Ints tick = smaller(smaller(a.next, b.next), smaller(c.next, end));
      vector_at(voxels[slot]) = voxel;
      voxel += Unsigneds(a.advance(tick) + b.advance(tick) + c.advance(tick));
      vector_at(ticks[slot]) = tick;
      if (kTimed) vector_at(numbers[slot]) = tick >> shift;
    };

    vector_at(numbers[0]) = start >> shift;
    const TickedResponse::Piece* const table = pieces;
    Floats before = kTimed ? TickedResponse::below(table, numbers[0], start) : Floats{};
    Ints entered = start;
    for (unsigned slot = 0; slot < kAhead; ++slot) find(slot);
    for (unsigned step = 0, count = steps; step < count; ++step) {
      find((step + kAhead) % kKept);
      const unsigned slot = step % kKept;
      const Ints left = vector_at(ticks[slot]);
      if constexpr (kTimed) {
        const Floats after = larger(TickedResponse::below(table, numbers[slot], left), before);
        visit(voxels[slot], after - before), before = after;
      } else {
        if (image) {
          for (unsigned coming : voxels[(step + kAhead - 1) % kKept]) __builtin_prefetch(image + coming);
        }
        visit(voxels[slot], as_floats(left - entered) * mm_a_tick), entered = left;
      }
    }
  }

  const TickedResponse::Piece* const pieces;  // null without time of flight
  const int shift, slices;
  Crossings x, y, z;
  Ints column, start, end;
  Floats mm_a_tick;
  unsigned steps = 0;
};
