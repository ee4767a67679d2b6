// A block's sums in ring_flight_back.cu, as integers: [row][step of a lane][lane]. Each lane has a bank to itself.
#pragma once
#include "in_order.h"
#include "sink.h"
#include "timed_window.h"

// The slices that a table holds.
struct alignas(8) Storey {
  int floor, slices;
};

// Face f lies between rows f and f + 1.
struct StepTable {
  static constexpr int kSpareRows = 2;  // at each end, which take what lies beyond the storey
  static constexpr unsigned kRowBytes = 4 * kWindowSteps;
  unsigned start;  // of this lane's words, less what kRoundingBits add
  float last_face, per_face;

  GR_INLINE StepTable(const int* table, const WindowRing& ring)
      : start(kept(shared_address(table + own_lane()) - kRoundingBits * kRowBytes)),
        last_face(ring.last_face),
        per_face(ring.per_face) {}

  // Of the row below a face, which is given as rounded_bits.
  GR_INLINE unsigned address(unsigned face) const { return whole_fma<kRowBytes>(face, start); }

  template <bool Above, int Step>
  GR_INLINE static void add(unsigned address, int part) {
    add_shared<Above * kWindowSteps + Step * kWarp>(address, part);
  }

  // One of several warps does its share of this.
  GR_INLINE static void clear(int* table, int height, int warp, int warps) {
    const unsigned first = shared_address(table), end = first + kRowBytes * (height + 2 * kSpareRows);
#pragma unroll 1
    for (unsigned at = first + 16 * (warp * kWarp + own_lane()); at < end; at += 16 * kWarp * warps)
      *shared_at<int4>(at) = {};
  }

  // The block adds a table to the image. All of a column lies in one bank, so only half a warp shares four of them.
  GR_INLINE static void add_to(const Sink& sink, const int* table, const LaneWindow& window, int nz, Storey storey,
                               float unit) {
    constexpr int kHalf = kWarp / 2;
#pragma unroll 1
    for (int first = threadIdx.x / kHalf * 4; first < kWindowSteps; first += blockDim.x / kHalf * 4) {
      int columns[4];
      load_four(columns, &window.columns[0][0] + first);
      // A step that has no column adds nothing to a neighbour's, which is quicker than a branch.
      const int neighbour = max(max(columns[0], columns[1]), max(columns[2], columns[3])), own = threadIdx.x % kHalf;
      if (neighbour < 0) continue;
      float units[4], *places[4];
      unrolled<4>([&](int j) {
        units[j] = columns[j] < 0 ? 0.f : unit;
        places[j] = stepped(sink.image + (storey.floor + own), columns[j] < 0 ? neighbour : columns[j], 4 * nz);
      });
      unsigned entry = shared_address(table + (own + kSpareRows) * kWindowSteps + first);
#pragma unroll 1
      for (int z = own; z < storey.slices; z += kHalf, entry += kRowBytes * kHalf) {
        int found[4];
        float amounts[4];
        load_four(found, shared_at<int>(entry));
        unrolled<4>([&](int j) { amounts[j] = float(found[j]); });
        settle(amounts);
        unrolled<4>([&](int j) { amounts[j] *= units[j]; });
        sink.add_at(places, amounts);
        unrolled<4>([&](int j) { places[j] += kHalf; });
      }
    }
  }
};
