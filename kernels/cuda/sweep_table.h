// What both directions of ring_sweep.cu share: a block's line, its table for a window, and a plane's way through it.
#pragma once
#include "bands.h"
#include "steps.h"

constexpr int kSweepPlanes = 4;  // of a thread
constexpr int kSweepThreads = 384;
constexpr int kPatchSteps = 7;

struct RingSweep {
  int bins;
  int planes;
  int rays;
  int first_ray;  // A launch takes this ray and the next.
  int shares;     // blocks among which a line's planes are dealt
  int patches;    // along a window
  int rows;       // of a ray's table: one for each step, and one more
  int row_bytes;  // A zero parts each row from the next.
  int ray_bytes;
  int entries_at;  // bytes into shared memory. The launcher works these out, which spares their registers.
  int totals_at;
};

// A step, clipped to its window. What `column` holds is up to the kernel.
struct alignas(16) PatchStep {
  Index column;
  float enter, length;
};

// The block's shared memory, and the patch of it that this thread builds.
template <class Number>
struct SweepTable {
  const RingSweep& sweep;
  float2* starts;  // [parity of the window][ray]: Steps::within
  float* scratch;
  Band* band;
  PatchStep* steps;  // [parity][ray][step]
  int patch, z;

  GR_INLINE SweepTable(SharedRoom& room, const RingSweep& sweep_, int nz)
      : sweep(sweep_),
        starts(room.take<float2>(4)),
        scratch(room.take<float>(kSweepThreads / kWarp)),
        band(room.take<Band>(1)),
        steps(room.take<PatchStep>(0)),
        patch(quotient(threadIdx.x, nz)),
        z(threadIdx.x - patch * nz) {}

  GR_INLINE bool builds() const { return patch < sweep.patches; }

  // The entries are [ray][row][slice], of 8 bytes each, and begin with the zero below the first row.
  GR_INLINE unsigned lowest() const { return shared_address(shared_words) + sweep.entries_at; }
  GR_INLINE unsigned own_entry(int ray, unsigned row_bytes) const {
    return lowest() + 8 + 8 * z + kept(unsigned(patch)) * kPatchSteps * row_bytes + ray * sweep.ray_bytes;
  }

  // What a ray's patch adds in this thread's slice: [slice][patch][ray].
  GR_INLINE Number& total(int ray, int which) const {
    const unsigned first = shared_address(shared_words) + sweep.totals_at;
    return shared_at<Number>(first + 8 * (kept(unsigned(z)) * sweep.patches + which))[ray];
  }

  template <int Rays>
  GR_INLINE PatchStep* listed(int window, int ray) const {
    return steps + ((window & 1) * Rays + ray) * sweep.rows;
  }

  // The block's last threads list a window's steps, one each. place(column, enter, length) gives what is kept.
  template <int Rays, class Place>
  GR_INLINE void list_steps(const Bin& bin, int first_ray, int last_thread, const Windows& windows, int window,
                            Place place) const {
    const int item = last_thread - int(threadIdx.x), number = item / Rays, ray = item % Rays;
    if (number >= sweep.rows - 1) return;
    const Steps own(bin, bin.origin(first_ray + ray), fmaf(windows.length, float(window), bin.t0));
    const Step step = own(bin, number);
    const float enter = fminf(fmaxf(step.enter, 0.f), windows.length);
    const float leave = fminf(fmaxf(own(bin, number + 1).enter, enter), windows.length);
    listed<Rays>(window, ray)[number] = place(step.column, enter, leave - enter);
    if (number == 0) starts[(window & 1) * 2 + ray] = own.within;
  }
};

// A plane's way through the faces 0..nz. Its slice is -1 or nz while it is outside the image.
struct Climber {
  float next = kHuge;  // the t of the next face, from the window's start
  float apart = 0.f;   // from one face to the next; negative if it falls
  unsigned slice;      // the address of its entry in the first row

  GR_INLINE void start(const float* plane, const Bin& bin) {
    const float rate = __fdividef(0.5f * plane[kRise], bin.half_length());
    const float z = fmaf(bin.t0, rate, plane[kMiddle]) + (rate != 0.f ? 0.f : kOnFace);
    const float cell = fminf(fmaxf(floorf(z), -1.f), float(bin.grid.nz));
    slice += 8 * int(cell + 1.f);
    if (rate == 0.f) return;
    apart = 1.f / rate;
    next = fmaxf((cell + (rate > 0.f ? 1.f : 0.f) - z) * apart, 0.f);
  }

  // Calls visit(t, the bytes to the next slice) for each face that it crosses in a window, and moves on to the next.
  // It stops for good at the address `lowest` or `highest`.
  template <class Visit>
  GR_INLINE void climb(float window, unsigned lowest, unsigned highest, Visit visit) {
    // These follow from `end`, so that the compiler does not keep them in registers from window to window.
    const unsigned end = kept(apart > 0.f ? highest : lowest), rise = kept(end == lowest ? -8u : 8u);
    const float step = kept(end == lowest ? -apart : apart);
#pragma unroll 1
    for (; (next <= window) & (slice != end); next += step, slice += rise) visit(next, rise);
    next -= window;
  }
};

struct SweepLine {
  Bin bin;
  Windows windows;
  int number, share;
  // Read from here in each window, these two keep the many addresses that follow from them out of the registers.
  unsigned row_bytes;
  int last_thread;

  // One of this thread's planes, or a negative number.
  GR_INLINE int plane(const int* dealt, int p) const {
    return dealt[(share * kSweepPlanes + p) * blockDim.x + threadIdx.x];
  }
};

GR_INLINE const SweepLine& own_line(SharedRoom& room, const int* views, const Grid& grid, const RingSweep& sweep,
                                    const float* view_table, const float* bin_table) {
  return common(room, [&] {
    const int number = blockIdx.x / sweep.shares;
    const Bin bin = sinogram_bin(grid, views, view_table, bin_table, number, sweep.bins, sweep.rays);
    return SweepLine{bin,
                     Windows(bin, sweep.patches * kPatchSteps),
                     number,
                     int(blockIdx.x % sweep.shares),
                     unsigned(sweep.row_bytes),
                     int(blockDim.x) - 1};
  });
}

// Calls body(the number of this launch's rays, as a constant).
template <class Body>
GR_INLINE void with_rays(const RingSweep& sweep, Body body) {
  if (sweep.first_ray + 1 < sweep.rays)
    body(Constant<2>());
  else
    body(Constant<1>());
}
