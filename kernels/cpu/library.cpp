// The CPU backend's shared library: every kernel, and the few calls that manage them.
#include "../algebraic.h"
#include "../blends.h"
#include "../conjugate.h"
#include "../events.h"
#include "../fbp.h"
#include "../layers.h"
#include "../links.h"
#include "../loading.h"
#include "../mlaa.h"
#include "../priors.h"
#include "../scatter.h"
#include "../sinograms.h"
#include "../smoothing.h"
#include "../transmission.h"
#include "../updates.h"
#include "fill.h"
#include "frustum.h"
#include "listed.h"
#include "parallel.h"
#include "rays.h"
#include "ring.h"
#include "ring_flight.h"
#include "thickness.h"

#define GR_EXPORT extern "C" __attribute__((visibility("default")))

GR_EXPORT const char* source_digest() { return GR_SOURCE_DIGEST; }

// 0 for baseline, 1 for AVX2, 2 for AVX-512: the best that this processor and its system can run.
GR_EXPORT int instruction_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
              __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"));
#else
  return 0;
#endif
}

GR_EXPORT void begin_kernel(int threads) { thread_limit = threads, out_of_memory = false; }
GR_EXPORT int kernel_ran_out_of_memory() { return out_of_memory; }
