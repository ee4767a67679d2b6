// The work of ring_flight_back.cu is [line][window][phase][share][part]. Each block takes an equal stretch of it, a
// piece at a time: some parts of one share, in one of its line's passes.
#pragma once
#include "timed_lane.h"
#include "timed_survey.cu"

constexpr int kShareParts = 128;

// Where a block has got to.
struct Stretch {
  Index left;      // parts
  int line, item;  // The items of a line are its windows' phases' shares.
  int part, pass;

  // A warp works this out, with some neighbouring lines to each lane. `counts` are the lines' windows.
  GR_INLINE Stretch(const int* counts, int lines, const WindowRing& ring) : pass(0) {
    const int items_a_window = ring.phases * ring.shares;
    const int each = (lines + kWarp - 1) / kWarp, end = min((own_lane() + 1) * each, lines);
    int own = 0;
#pragma unroll 1
    for (line = own_lane() * each; line < end; ++line) own += counts[line];
    const int through = sum_up_to_lane(own);
    const Index parts = Index(__shfl_sync(kAllLanes, through, kWarp - 1)) * items_a_window * kShareParts;
    const Index most = ((parts + gridDim.x - 1) / gridDim.x + ring.grain - 1) & -ring.grain;
    const Index first = most * blockIdx.x, passed = first / kShareParts;
    const int lane = min(__popc(__ballot_sync(kAllLanes, Index(through) * items_a_window <= passed)), kWarp - 1);
    left = smaller(most, parts - first), part = int(first % kShareParts), line = lane * each;
    item = int(passed - Index(__shfl_sync(kAllLanes, through - own, lane)) * items_a_window);
  }
};

// What a block's pieces are made from. It lies in shared memory, so that nothing worked out from it is kept in
// registers through the inner loops.
struct PieceTerms {
  WindowRing ring;
  Flight flight;
  float gain;
};

struct Piece {
  Slots slots;
  Climb climb;
  Band band;
  Storey storey;
  Index window;           // its number among the survey's
  Index sinogram;         // its line's first value
  int first_bin;          // that of the first slot. It may lie before the sinogram's.
  int first_part, parts;  // among those of all shares

  // Takes the next from a stretch. It has no parts if none is left.
  GR_INLINE void take(Stretch& at, const int* counts, const LaneWindow* windows, const LineBand* bands,
                      const Storey* storeys, PieceTerms terms) {
    const auto& [ring, flight, gain] = terms;
    const int own_parts = parts = int(smaller(at.left, Index(kShareParts - at.part)));
    if (own_parts <= 0) return;
    const int items_a_window = ring.phases * ring.shares;
#pragma unroll 1
    for (int items; at.item >= (items = counts[at.line] * items_a_window); ++at.line) at.item -= items;
    const int share = at.item % ring.shares, phase = at.item / ring.shares % ring.phases;
    const Index number = Index(at.line) * ring.windows + at.item / items_a_window;
    const LaneWindow::Span span = windows[number].span;
    const LineBand pass = bands[Index(at.line) * kMostBands + at.pass];
    storey = storeys[share], first_part = share * kShareParts + at.part;
    window = number, sinogram = Index(at.line) * ring.planes * flight.bins;

    const float spacing = flight.bin_size * float(ring.stride);
    const float passed = floorf(__fdividef(span.start - flight.reach - bin_centre(flight, phase), spacing));
    const int bin = first_bin = phase + ring.stride * (int(passed) + 1);
    // Row 1 of the cubics begins where the slot before the first stops responding.
    const float middle = spacing - flight.reach - bin_centre(flight, bin);
    const float row = fmaf(middle, flight.per_mm, 0.5f), share_a_mm = __fdividef(1.f / (kWarp - kOwnSlots), spacing);
    const float first_share = (middle - 0.5f * spacing) * share_a_mm;
    slots = {row, flight.per_mm, -spacing * flight.per_mm, first_share, share_a_mm, span.per_length};
    climb = {span.length, span.per_length, pass.is_signed ? -1.f : 1.f};
    Band own{pass.low, pass.high};
    own.set_unit(pass.total * __fdividef(span.longest, gain * float(ring.rays)));
    band = own;
    if (pass.low)
      ++at.pass;
    else
      at.left -= own_parts, ++at.item, at.part = at.pass = 0;
  }
};
