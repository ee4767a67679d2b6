// The words of CUDA at which threads meet, and the memory that they share. Each passes on its line, for messages.
#pragma once
#include "scheduler.h"
#include "words.h"

// With these, `extern __shared__ float4 shared_words[];` declares the scheduler's pointer.
#define __shared__
#define shared_words (*shared_memory)
extern float4 shared_words[];

// As on recent cards, a block's own words do not begin at address 0.
constexpr int kReservedBytes = 1024;
__forceinline__ size_t __cvta_generic_to_shared(const void* place) {
  return static_cast<const char*>(place) - reinterpret_cast<char*>(shared_words) + kReservedBytes;
}
__forceinline__ void* __cvta_shared_to_generic(unsigned address) {
  return reinterpret_cast<char*>(shared_words) + (int(address) - kReservedBytes);
}

__forceinline__ uint64_t result_after(Turn turn) {
  if (turn.to) switch_fibre(turn.from, turn.to);
  return results[threadIdx.x];
}

__forceinline__ void __syncthreads(int line = __builtin_LINE()) {
  result_after(arrive_in_block(kSyncThreads, 0, line));
}
__forceinline__ int __syncthreads_or(int vote, int line = __builtin_LINE()) {
  return result_after(arrive_in_block(kSyncThreadsOr, vote, line));
}

__forceinline__ int calling_lane() { return threadIdx.x % 32; }

__forceinline__ unsigned vote_in_warp(Primitive primitive, unsigned mask, bool vote, int line) {
  return result_after(arrive_in_warp(primitive, mask, vote, calling_lane(), line));
}
__forceinline__ void __syncwarp(unsigned mask = ~0u, int line = __builtin_LINE()) {
  vote_in_warp(kSyncWarp, mask, false, line);
}
__forceinline__ unsigned __ballot_sync(unsigned mask, int vote, int line = __builtin_LINE()) {
  return vote_in_warp(kBallot, mask, vote, line);
}
__forceinline__ int __any_sync(unsigned mask, int vote, int line = __builtin_LINE()) {
  return vote_in_warp(kAny, mask, vote, line) != 0;
}
__forceinline__ int __all_sync(unsigned mask, int vote, int line = __builtin_LINE()) {
  return vote_in_warp(kAll, mask, vote, line) == mask;
}

// A lane whose source lies past the end of its group of `width` lanes keeps its own value.
template <class T>
__forceinline__ T shuffle_in_warp(Primitive primitive, unsigned mask, T value, int source, int width, int line) {
  static_assert(std::is_arithmetic_v<T> && sizeof(T) >= 4, "a shuffle takes a number of 32 or 64 bits");
  if (width < 1 || width > 32 || (width & (width - 1))) fail("a shuffle has a width of %d, at line %d", width, line);
  if (source > (calling_lane() | (width - 1))) source = calling_lane();
  return same_bits<T>(result_after(arrive_in_warp(primitive, mask, same_bits<uint64_t>(value), source, line)));
}
template <class T>
__forceinline__ T __shfl_sync(unsigned mask, T value, int lane, int width = 32, int line = __builtin_LINE()) {
  return shuffle_in_warp(kShuffle, mask, value, (calling_lane() & -width) | (lane & (width - 1)), width, line);
}
template <class T>
__forceinline__ T __shfl_up_sync(unsigned mask, T value, unsigned by, int width = 32, int line = __builtin_LINE()) {
  const int source = calling_lane() - int(by % 32);
  return shuffle_in_warp(kUp, mask, value, source < (calling_lane() & -width) ? calling_lane() : source, width, line);
}
template <class T>
__forceinline__ T __shfl_down_sync(unsigned mask, T value, unsigned by, int width = 32, int line = __builtin_LINE()) {
  return shuffle_in_warp(kDown, mask, value, calling_lane() + int(by % 32), width, line);
}
template <class T>
__forceinline__ T __shfl_xor_sync(unsigned mask, T value, int flip, int width = 32, int line = __builtin_LINE()) {
  return shuffle_in_warp(kXor, mask, value, calling_lane() ^ (flip & 31), width, line);
}
