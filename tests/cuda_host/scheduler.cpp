// Runs a launch on the host: one block at a time, and one thread of it at a time.
//
// A thread runs until it ends or must wait for others. Only one that waits keeps a fibre, so a kernel with no barrier
// runs on one stack. Threads that are ready form a stack too, so a warp runs as far ahead of the others as it may.
//
// This is stricter than a card: a thread that has ended counts as missing from a barrier or a mask.
#include "scheduler.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include <algorithm>
#include <iterator>

#ifdef SANITISED
#include <sanitizer/asan_interface.h>
#else
#define __asan_poison_memory_region(...)
#define __asan_unpoison_memory_region(...)
#endif

Dim threadIdx, blockIdx, blockDim, gridDim;
float4 (*shared_memory)[];
unsigned shared_bytes;
uint64_t results[kMostThreads];

#ifndef RECORDED
void note_block() {}
void note_block_barrier() {}
void note_warp_barrier(int, unsigned) {}
#endif

namespace {

const char* const kNames[] = {"__syncthreads",    "__syncthreads_or", "__syncwarp",  "__ballot_sync",
                              "__any_sync",       "__all_sync",       "__shfl_sync", "__shfl_up_sync",
                              "__shfl_down_sync", "__shfl_xor_sync"};
constexpr size_t kStackBytes = (256 << 10) + 320;  // Not a power of two, or all their tops would share a cache set.
constexpr unsigned char kPoison = 0xff;            // NaN as a float or a double
constexpr int kFence = 4096;                       // bytes on each side of shared memory that are checked for stores

struct Meeting {
  Primitive primitive;
  int line;
  unsigned mask, arrived, votes;
};
struct Warp {
  int open;
  Meeting meetings[32];
  uint64_t offered[32];
  int sources[32];
};

alignas(16) char stacks[kMostThreads][kStackBytes];
alignas(128) unsigned char arena[2 * kSharedReach];
unsigned char* const shared = arena + kSharedReach;

Fibre launcher, fibres[kMostThreads];
Fibre* fibre_of[kMostThreads];  // null until the thread starts
int fibres_used, ready[kMostThreads], ready_count;
Warp warps[kMostThreads / 32];
Meeting barrier;  // `arrived` is a count here
unsigned ended;
uint64_t random_state;
void (*body)(void*);
void* arguments;
char message[400];

// Shuffles the threads that have become ready since there were `first`.
void shuffle_ready(int first) {
  if (!random_state) return;
  for (int at = ready_count - 1; at > first; --at) {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    std::swap(ready[at], ready[first + ((random_state >> 32) * (at - first + 1) >> 32)]);
  }
}

void ready_all_but(int running) {
  for (int thread = blockDim.x - 1; thread >= 0; --thread)
    if (thread != running) ready[ready_count++] = thread;
  shuffle_ready(0);
}

void report_deadlock() {
  for (const Warp& warp : warps) {
    if (!warp.open) continue;
    const Meeting& meeting = warp.meetings[0];
    fail("the mask %#x of a %s is not met: only lanes %#x of warp %d reach it with that mask, at line %d", meeting.mask,
         kNames[meeting.primitive], meeting.arrived, int(&warp - warps), meeting.line);
  }
  fail("some threads miss a barrier: %u of %u reach the %s at line %d", barrier.arrived, blockDim.x,
       kNames[barrier.primitive], barrier.line);
}

// A fibre's life: it runs threads from their start, until the next that is ready has a fibre of its own.
void run_threads() {
  Fibre* const self = &fibres[fibres_used - 1];
  do {
    fibre_of[threadIdx.x] = self;
    body(arguments);
    if (++ended == blockDim.x) switch_fibre(self, &launcher);
    if (!ready_count) report_deadlock();
    threadIdx.x = ready[--ready_count];
  } while (!fibre_of[threadIdx.x]);
  switch_fibre(self, fibre_of[threadIdx.x]);
}

inline Fibre* take_ready() {
  if (!ready_count) report_deadlock();
  threadIdx.x = ready[--ready_count];
  if (fibre_of[threadIdx.x]) return fibre_of[threadIdx.x];
  prepare(&fibres[fibres_used], stacks[fibres_used], kStackBytes, run_threads);
  return &fibres[fibres_used++];
}

inline Turn give_way() {
  Fibre* const from = fibre_of[threadIdx.x];
  return {from, take_ready()};
}

__attribute__((noinline)) void run_block(unsigned block) {
  blockIdx.x = block, fibres_used = ready_count = ended = 0;
  std::fill_n(fibre_of, blockDim.x, nullptr);
  memset(shared, kPoison, shared_bytes);
  note_block();
  ready_all_but(-1);
  switch_fibre(&launcher, take_ready());
}

// While this lives, a fault in a kernel ends the launch and not the process. The sanitisers say more, so they keep
// theirs.
struct CaughtFaults {
#ifndef SANITISED
  static constexpr int kSignals[] = {SIGSEGV, SIGBUS, SIGFPE};
  struct sigaction before[std::size(kSignals)];

  CaughtFaults() {
    struct sigaction action = {};
    action.sa_flags = SA_NODEFER | SA_ONSTACK;
    action.sa_handler = [](int number) {
      fail("thread %u %s", threadIdx.x,
           number == SIGFPE ? "divides an integer by zero" : "uses an illegal or misaligned address");
    };
    for (size_t at = 0; at < std::size(kSignals); ++at) sigaction(kSignals[at], &action, before + at);
  }
  ~CaughtFaults() {
    for (size_t at = 0; at < std::size(kSignals); ++at) sigaction(kSignals[at], before + at, nullptr);
  }
#endif
};

}  // namespace

void fail(const char* format, ...) {
  va_list values;
  va_start(values, format);
  vsnprintf(message, sizeof message, format, values);
  va_end(values);
  snprintf(message + strlen(message), sizeof message - strlen(message), ", in block %u", blockIdx.x);
  static Fibre abandoned;
  switch_fibre(&abandoned, &launcher);
}

Turn arrive_in_block(Primitive primitive, bool vote, int line) {
  if (!barrier.arrived) barrier = {primitive, line};
  if (barrier.primitive != primitive || barrier.line != line)
    fail("some threads miss a barrier: they wait at line %d, and others at line %d", line, barrier.line);
  barrier.votes |= vote;
  if (++barrier.arrived < blockDim.x) return give_way();
  barrier.arrived = 0;
  std::fill_n(results, blockDim.x, barrier.votes);
  note_block_barrier();
  ready_all_but(threadIdx.x);
  return {};
}

Turn arrive_in_warp(Primitive primitive, unsigned mask, uint64_t value, int source, int line) {
  const int lane = threadIdx.x % 32, first = threadIdx.x - lane;
  if (!(mask >> lane & 1))
    fail("lane %d is outside the mask %#x of its own %s, at line %d", lane, mask, kNames[primitive], line);
  if (!(mask >> source & 1))
    fail("lane %d reads lane %d, outside the mask %#x of a %s, at line %d", lane, source, mask, kNames[primitive],
         line);

  Warp& warp = warps[first / 32];
  Meeting *meeting = warp.meetings, *const end = meeting + warp.open;
  while (meeting != end && (meeting->mask != mask || meeting->primitive != primitive)) ++meeting;
  if (meeting == end) *meeting = {primitive, line, mask}, ++warp.open;
  warp.offered[lane] = value, warp.sources[lane] = source;
  meeting->votes |= unsigned(value & 1) << lane;
  if ((meeting->arrived |= 1u << lane) != mask) return give_way();

  const int ready_before = ready_count;
  for (unsigned left = mask; left; left &= left - 1) {
    const int other = __builtin_ctz(left);
    results[first + other] = primitive >= kShuffle ? warp.offered[warp.sources[other]] : meeting->votes;
    if (other != lane) ready[ready_count++] = first + other;
  }
  shuffle_ready(ready_before);
  *meeting = warp.meetings[--warp.open];
  if (primitive == kSyncWarp) note_warp_barrier(first / 32, mask);
  return {};
}

const char* run_launch(const Launch& launch, void (*body_)(void*), void* arguments_) {
  gridDim.x = launch.blocks, blockDim.x = launch.threads, random_state = launch.seed;
  shared_memory = reinterpret_cast<decltype(shared_memory)>(shared), shared_bytes = launch.shared_bytes;
  body = body_, arguments = arguments_, message[0] = 0, barrier = {};
  for (Warp& warp : warps) warp.open = 0;
  unsigned char* const fences[] = {shared - kFence, shared + shared_bytes};
  for (unsigned char* fence : fences) {
    memset(fence, kPoison, kFence);
    __asan_poison_memory_region(fence, kFence);
  }

  [[maybe_unused]] CaughtFaults caught;
  for (unsigned at = 0; at < launch.listed && !message[0]; ++at) run_block(launch.order ? launch.order[at] : at);

  if (message[0]) __asan_unpoison_memory_region(stacks, fibres_used * kStackBytes);  // Their frames were abandoned.
  for (unsigned char* fence : fences) {
    __asan_unpoison_memory_region(fence, kFence);
    if (!message[0] && std::count(fence, fence + kFence, kPoison) != kFence)
      snprintf(message, sizeof message, "a store is out of the bounds of %u bytes of shared memory", shared_bytes);
  }
  return message[0] ? message : nullptr;
}
