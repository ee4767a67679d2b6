// The transpose of ring_flight.cu. It adds to the image.
//
// A block takes one window of a line after another, and sums its voxels in shared memory. Each lane owns four steps,
// and keeps their weights for the 10 timing bins that respond there in registers, while its warp takes the planes of
// one steepness. So no weight passes through memory, and warps wait for each other only between windows.
#include "timed_pairs.h"
#include "timed_pieces.h"

constexpr int kWindowThreads = 256, kWindowWarps = kWindowThreads / kWarp;

// `counts`, `windows` and `bands` are timed_survey's. Each share has a storey, and `cuts` has its first hand for each
// warp of each part. `gain` is the whole integral of a bin's response, over the number of rays.
GR_KERNEL __launch_bounds__(kWindowThreads, 2)
    timed_back(Index count, float* image, int* peaks, Index* sums, const float* sinogram, const int* counts,
               const int* windows, const int* bands, int lines, Grid grid, WindowRing ring, const int* storeys,
               const int* cuts, const int* hands, Flight flight, const float* cubics, float gain) {
  SharedRoom room;
  Piece& piece = *room.take<Piece>(1);
  Stretch& stretch = *room.take<Stretch>(1);
  PieceTerms& terms = *room.take<PieceTerms>(1);
  float2* const stages = room.take<float2>(2 * kWindowThreads);
  float4* const own_cubics = room.take<float4>(ring.cubics);
  int* const sums_table = room.take<int>(0);
  const LaneWindow* const listed = reinterpret_cast<const LaneWindow*>(windows);
  if (own_warp() == 0) {
    const Stretch own(counts, lines, ring);
    if (own_lane() == 0) stretch = own, terms = {ring, flight, gain};
  } else if (own_warp() == 1) {
    // Blocks begin at different places, or all would queue for the same sectors.
#pragma unroll 1
    for (int i = own_lane(); i < ring.cubics; i += kWarp) {
      const unsigned own = (i + blockIdx.x * kWarp) % ring.cubics;
      own_cubics[own] = reinterpret_cast<const float4*>(cubics)[own];
    }
  }
#pragma unroll 1
  for (;;) {
    if (threadIdx.x == 0) {
      Stretch own = stretch;
      piece.take(own, counts, listed, reinterpret_cast<const LineBand*>(bands),
                 reinterpret_cast<const Storey*>(storeys), terms);
      stretch = own;
    }
    if (own_warp() > 0) StepTable::clear(sums_table, ring.height, own_warp() - 1, kWindowWarps - 1);
    __syncthreads();
    if (piece.parts <= 0) return;

    const int* const cut = cuts + (piece.first_part * kWindowWarps + piece.parts * own_warp());
    const Hand* hand = reinterpret_cast<const Hand*>(hands) + cut[0];
    int left = cut[piece.parts] - cut[0];
    float2* const stage = stages + own_warp() * 2 * kWarp;
    const int bin = piece.first_bin + ring.stride * own_lane();
    PairFeed feed(stage, sinogram + piece.sinogram, bin, flight.bins, ring.ray_bytes, piece.band, hand);
    const WeightSources sources(piece.slots, piece.climb, listed + piece.window, stage, own_cubics);
    const StepTable table(sums_table, ring);
#pragma unroll 1
    while (left > 0) {
      const int alike = min(hand->alike, left);
      const LaneSteps steps(sources, hand, table);
      const Hand* const end = stepped(hand, alike, sizeof(Hand));
      add_hands(steps, hand, end, feed, table);
      hand = end, left -= alike;
    }
    __syncthreads();
    StepTable::add_to({image, peaks, sums}, sums_table, listed[piece.window], grid.nz, piece.storey,
                      piece.band.unit * gain);
    __syncthreads();
  }
}
