// Watches every access that kernels make to their arrays and to shared memory. They are compiled with
// -fsanitize=thread,alignment, which makes each load and store call a hook, and linked with these hooks in place of the
// sanitisers'.
//
// Two accesses to a byte clash unless both are loads or both are atomics. A clash is a race unless one thread made
// both, or a barrier that both threads passed lies between them: __syncthreads, or a chain of __syncwarp. So a race is
// found whichever order the threads ran in.
#include <stdio.h>

#include <algorithm>
#include <array>
#include <bitset>
#include <memory>
#include <unordered_map>
#include <vector>

#include "scheduler.h"

namespace {

enum Kind { kLoad, kStore, kAtomic };
const char* const kKinds[] = {"a load", "a store", "an atomic"};
constexpr int kSeveralWarps = -1;
constexpr uintptr_t kPageWords = 256;

// For each lane of a warp, a count of the __syncwarps that it has passed.
using Clock = std::array<unsigned, 32>;

// The accesses of one kind to one cell. A phase is the time between two of a block's barriers; they count from 1.
struct Users {
  uint64_t phase = 0;  // of the latest; the fields below describe that phase
  bool earlier_block = false;
  int warp;
  unsigned lanes;
  unsigned times;  // the entry of `times` that says when each of those lanes last came
};
using Cell = std::array<Users, 3>;
// A word is one cell until something touches only a part of it.
struct Word {
  Cell whole;
  std::unique_ptr<Cell[]> bytes;
};
struct Array {
  uintptr_t first, end;
  int argument;
};

std::vector<Array> arrays;
std::unordered_map<uintptr_t, std::array<Word, kPageWords>> pages;
std::bitset<kSharedReach> written;
std::vector<Clock> times;
Clock clocks[kMostThreads];           // what each thread knows of its warp's lanes
uint64_t phase = 0, first_phase = 0;  // now, and when this block began

// Who, among `users`, is not ordered before the running thread; or null.
const char* unordered(const Users& users, bool is_shared) {
  if (!is_shared && users.phase && (users.earlier_block || users.phase < first_phase)) return "another block";
  if (users.phase != phase) return nullptr;
  if (users.warp != int(threadIdx.x / 32)) return "another warp";
  for (unsigned left = users.lanes & ~(1u << threadIdx.x % 32); left; left &= left - 1) {
    const int lane = __builtin_ctz(left);
    if (times[users.times][lane] >= clocks[threadIdx.x][lane]) return "another lane of its warp";
  }
  return nullptr;
}

void join(Users& users) {
  const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
  if (users.phase != phase) {
    users = {phase, users.earlier_block || (users.phase && users.phase < first_phase), warp, 0, unsigned(times.size())};
    times.emplace_back();
  }
  if (users.warp != warp) users.warp = kSeveralWarps;
  users.lanes |= 1u << lane;
  times[users.times][lane] = clocks[threadIdx.x][lane];
}

// `array` is null for shared memory.
void touch(Cell& cell, Kind kind, const Array* array, long offset) {
  for (const Kind other : {kLoad, kStore, kAtomic}) {
    const char* const who = other != kind || kind == kStore ? unordered(cell[other], !array) : nullptr;
    if (!who) continue;
    char place[32] = "shared memory";
    if (array) snprintf(place, sizeof place, "argument %d", array->argument);
    fail("threads race on byte %ld of %s: %s by thread %u and %s by %s have no barrier between them", offset, place,
         kKinds[kind], threadIdx.x, kKinds[other], who);
  }
  join(cell[kind]);
}

void split(Word& word) {
  word.bytes.reset(new Cell[4]{word.whole, word.whole, word.whole, word.whole});
  for (int byte = 0; byte < 4; ++byte) {
    for (Users& users : word.bytes[byte]) {
      if (users.phase != phase) continue;
      times.push_back(times[users.times]);
      users.times = times.size() - 1;
    }
  }
}

void check_shared(long offset, long size, bool reads) {
  if (offset < 0 || offset + size > long(shared_bytes))
    fail("thread %u uses byte %ld, out of the bounds of %u bytes of shared memory", threadIdx.x, offset, shared_bytes);
  for (long at = offset; at < offset + size; ++at) {
    if (reads && !written[at]) fail("thread %u reads byte %ld of shared memory before it is written", threadIdx.x, at);
    written[at] = true;
  }
}

void note(const void* pointer, long size, Kind kind, bool reads) {
  const auto address = reinterpret_cast<uintptr_t>(pointer);
  long offset = address - reinterpret_cast<uintptr_t>(shared_memory);
  const Array* array = nullptr;
  if (-kSharedReach <= offset && offset < kSharedReach) {
    check_shared(offset, size, reads);
  } else {
    for (const Array& candidate : arrays)
      if (candidate.first <= address && address < candidate.end) array = &candidate;
    if (!array) return;
    offset = address - array->first;
  }
  for (uintptr_t at = address, end = address + size; at < end;) {
    Word& word = pages[at / 4 / kPageWords][at / 4 % kPageWords];
    if (!word.bytes && (at % 4 || end - at < 4)) split(word);
    touch(word.bytes ? word.bytes[at % 4] : word.whole, kind, array, offset + (at - address));
    at += word.bytes ? 1 : 4;
  }
}

}  // namespace

void note_block() {
  note_block_barrier();
  first_phase = phase;
  for (unsigned at = 0; at < shared_bytes; ++at) written[at] = false;
  std::fill_n(clocks, blockDim.x, Clock{});
}

void note_block_barrier() { ++phase, times.clear(); }

void note_warp_barrier(int warp, unsigned mask) {
  Clock known{};
  for (int lane = 0; lane < 32; ++lane) {
    if (!(mask >> lane & 1)) continue;
    Clock& own = clocks[32 * warp + lane];
    ++own[lane];
    for (int other = 0; other < 32; ++other) known[other] = std::max(known[other], own[other]);
  }
  for (int lane = 0; lane < 32; ++lane)
    if (mask >> lane & 1) clocks[32 * warp + lane] = known;
}

void note_atomic(const void* address, int bytes, bool reads) { note(address, bytes, kAtomic, reads); }

extern "C" {
void forget_arrays() { arrays.clear(), pages.clear(); }
void watch(uintptr_t first, uintptr_t bytes, int argument) { arrays.push_back({first, first + bytes, argument}); }

#define HOOKS(size)                                                           \
  void __tsan_read##size(void* address) { note(address, size, kLoad, true); } \
  void __tsan_write##size(void* address) { note(address, size, kStore, false); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) void __tsan_read_range(void* address, size_t size) {
  note(address, size, kLoad, true);
}
void __tsan_write_range(void* address, size_t size) { note(address, size, kStore, false); }
void __tsan_init() {}

struct Mismatch {
  const char* file;
  unsigned line, column;
  const void* type;
  unsigned char log_alignment;
};
void __ubsan_handle_type_mismatch_v1(const Mismatch* mismatch, uintptr_t) {
  fail("thread %u makes a misaligned access, which needs a multiple of %d bytes", threadIdx.x,
       1 << mismatch->log_alignment);
}
}
