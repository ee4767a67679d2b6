// What kernels and the recorder see of scheduler.cpp.
#pragma once
#include "fibres.h"

struct float4;

// As build.py declares it.
struct Launch {
  unsigned blocks, threads, shared_bytes;
  unsigned seed;          // of the order of a block's threads; 0 for the natural one
  unsigned listed;        // how many blocks to run
  const unsigned* order;  // which, or null for the first `listed`
};

struct Dim {
  unsigned x;
};

enum Primitive { kSyncThreads, kSyncThreadsOr, kSyncWarp, kBallot, kAny, kAll, kShuffle, kUp, kDown, kXor };

// A thread that must wait switches from one fibre to the other. Its result is ready when it runs again.
struct Turn {
  Fibre *from, *to;
};

constexpr int kMostThreads = 1024;
// Addresses this near to the start of shared memory are taken to be meant for it.
constexpr long kSharedReach = 1 << 22;

#pragma GCC visibility push(hidden)
extern Dim threadIdx, blockIdx, blockDim, gridDim;
extern float4 (*shared_memory)[];
extern unsigned shared_bytes;
extern uint64_t results[kMostThreads];

Turn arrive_in_block(Primitive primitive, bool vote, int line);
// A shuffle offers `value` and takes that of lane `source`. The other primitives take the ballot of their values.
Turn arrive_in_warp(Primitive primitive, unsigned mask, uint64_t value, int source, int line);
// Calls body(arguments) once for each thread. Returns null, or what went wrong.
const char* run_launch(const Launch& launch, void (*body)(void*), void* arguments);
// Abandons the launch.
void fail(const char* format, ...) __attribute__((format(printf, 1, 2)));

// recorder.cpp, in the builds that have it.
void note_block(), note_block_barrier(), note_warp_barrier(int warp, unsigned mask);
#pragma GCC visibility pop
