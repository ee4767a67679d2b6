// What the threads of a warp or a block do together. Blocks are whole warps, and every thread takes part.
#pragma once
#include "../portable.h"

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;

GR_INLINE int own_lane() { return int(threadIdx.x % kWarp); }
GR_INLINE int own_warp() { return int(threadIdx.x / kWarp); }
GR_INLINE int block_warps() { return int(blockDim.x / kWarp); }

// The whole quotient of two numbers below a million, at a fraction of a division's cost.
GR_INLINE int quotient(int a, int b) { return int(__fdividef(float(a) + 0.5f, float(b))); }

template <int Value>
struct Constant {
  static constexpr int value = Value;
};

// Calls body(i) for each i below Count, with no loop, so that arrays by i stay in registers.
template <int Count, class Body>
GR_INLINE void unrolled(Body body) {
#pragma unroll
  for (int i = 0; i < Count; ++i) body(i);
}

// The same, with each i as a Constant.
template <int Count, class Body>
GR_INLINE void for_constants(Body body) {
  if constexpr (Count > 0) for_constants<Count - 1>(body), body(Constant<Count - 1>());
}

template <class T>
GR_INLINE void load_four(T (&into)[4], const T* aligned) {
  struct alignas(16) Four {
    T values[4];
  };
  const Four four = *reinterpret_cast<const Four*>(aligned);
  unrolled<4>([&](int i) { into[i] = four.values[i]; });
}

// Hands out a block's shared memory in pieces of whole 16 bytes. The launcher adds up the same pieces.
struct SharedRoom {
  float4* next = shared_words;

  template <class T>
  GR_INLINE T* take(int count) {
    T* const piece = reinterpret_cast<T*>(next);
    next += (count * int(sizeof(T)) + 15) >> 4;
    return piece;
  }
};

// What all the block's threads would work out alike is made once, by `make`, and read from shared memory where it is
// needed. That leaves the registers to the inner loops. It must be the first piece, and takes kCommonWords.
constexpr int kCommonWords = 40;
template <class Make>
GR_INLINE const auto& common(SharedRoom& room, Make make) {
  using Made = decltype(make());
  static_assert(sizeof(Made) <= 4 * kCommonWords);
  Made* const made = reinterpret_cast<Made*>(room.take<float>(kCommonWords));
  if (threadIdx.x == 0) *made = make();
  __syncthreads();
  return *made;
}

// A place in shared memory, in bytes. Inner loops step these, as a pointer takes two registers and two additions.
GR_INLINE unsigned shared_address(const void* place) { return unsigned(__cvta_generic_to_shared(place)); }
template <class T>
GR_INLINE T* shared_at(unsigned address) {
  return static_cast<T*>(__cvta_shared_to_generic(address));
}

// The same value, which the compiler can then no longer choose to work out again inside a loop.
GR_INLINE float kept(float value) {
#ifdef __CUDA_ARCH__
  asm("" : "+f"(value));
#endif
  return value;
}
GR_INLINE unsigned kept(unsigned value) {
#ifdef __CUDA_ARCH__
  asm("" : "+r"(value));
#endif
  return value;
}

// These are worked out by here, side by side, and not each just before its use.
template <class T, int Count>
GR_INLINE void settle(const T (&values)[Count]) {
#ifdef __CUDA_ARCH__
  unrolled<Count>([&](int i) {
    if constexpr (sizeof(T) == 8)
      asm volatile("" ::"l"(values[i]));
    else if constexpr (T(0.5f) != T(0))
      asm volatile("" ::"f"(values[i]));
    else
      asm volatile("" ::"r"(values[i]));
  });
#endif
}

// Adds to the integer in shared memory that is Words past `address`.
template <int Words>
GR_INLINE void add_shared(unsigned address, int value) {
#ifdef __CUDA_ARCH__
  int unused;
  asm volatile("atom.shared.add.u32 %0, [%1+%2], %3;"
               : "=r"(unused)
               : "r"(address), "n"(4 * Words), "r"(value)
               : "memory");
#else
  atomicAdd(shared_at<int>(address) + Words, value);
#endif
}

// a * b + c, clipped to 0..1, in one instruction.
GR_INLINE float saturated_fma(float a, float b, float c) {
#ifdef __CUDA_ARCH__
  float result;
  asm("fma.rn.ftz.sat.f32 %0, %1, %2, %3;" : "=f"(result) : "f"(a), "f"(b), "f"(c));
  return result;
#else
  return __saturatef(fmaf(a, b, c));
#endif
}

// No load before this moves down to its first use, so all of them are in flight at once.
GR_INLINE void keep_loads_together() { __syncwarp(); }

// Calls body(i) for each i below `count`, sharing them among the block's threads.
template <class Body>
GR_INLINE void share_in_block(int count, Body body) {
#pragma unroll 1
  for (int i = int(threadIdx.x); i < count; i += int(blockDim.x)) body(i);
}

// The sum over this lane and those before it.
GR_INLINE int sum_up_to_lane(int value) {
#pragma unroll
  for (int apart = 1; apart < kWarp; apart *= 2) {
    const int before = __shfl_up_sync(kAllLanes, value, apart);
    if (own_lane() >= apart) value += before;
  }
  return value;
}

// The sum over each group of `lanes` neighbours, a power of two, in all of them.
GR_INLINE float sum_in_warp(float value, int lanes = kWarp) {
  for (int apart = lanes / 2; apart > 0; apart /= 2) value += __shfl_xor_sync(kAllLanes, value, apart);
  return value;
}

// The sum over the block, in all its threads and in a fixed order. `scratch` has a word for each warp.
GR_INLINE float sum_in_block(float value, float* scratch) {
  value = sum_in_warp(value);
  __syncthreads();
  if (own_lane() == 0) scratch[own_warp()] = value;
  __syncthreads();
  return sum_in_warp(own_lane() < block_warps() ? scratch[own_lane()] : 0.f);
}
