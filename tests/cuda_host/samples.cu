// Small kernels on which the host build's own checks are tested. `fault` picks a mistake to make; 0 is none.
#define GR_KERNEL extern "C" __global__ void
typedef long long Index;

extern __shared__ float4 shared_words[];

constexpr unsigned kAllLanes = 0xffffffffu;
constexpr int kSampleBlock = 96;

__device__ __forceinline__ Index own_item() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }

// Reverses each block's values and doubles them, and negates them if any is negative.
GR_KERNEL __launch_bounds__(kSampleBlock, (1 + 1))
    reverse(Index count, float* __restrict__ out, const float* __restrict__ in, int fault) {
  float* tile = reinterpret_cast<float*>(shared_words);
  const int own = threadIdx.x, opposite = blockDim.x - 1 - own;
  if (fault == 1 && own == 40) return;
  if (fault != 2 || own != 7) tile[own + (fault == 3) - (fault == 4)] = in[own_item()];
  if (fault == 5 && own < 32) {
    __syncthreads();
  } else if (fault == 6) {
    __syncwarp();
  } else {
    __syncthreads();
  }
  const float value = tile[opposite];
  if (fault != 7) __syncthreads();
  tile[own] = 2.f * value;
  const int negative = __syncthreads_or(value < 0.f);
  out[own_item()] = negative ? -tile[own] : tile[own];
}

// Each lane takes its neighbour's value through `exchange`, or through shared memory if that is null.
GR_KERNEL swap_in_warp(Index count, float* out, float* exchange, int fault) {
  float* slots = exchange ? exchange + blockIdx.x * blockDim.x : reinterpret_cast<float*>(shared_words);
  const int lane = threadIdx.x % 32;
  slots[threadIdx.x] = out[own_item()];
  if (fault == 0) __syncwarp(lane < 16 ? 0xffffu : 0xffff0000u);
  if (fault == 1) __shfl_sync(kAllLanes, 0, 0);
  if (fault == 2) __syncwarp(lane % 2 ? 0xaaaaaaaau : 0x55555555u);
  out[own_item()] = slots[threadIdx.x ^ 1];
}

// Lane 0's value reaches lane 2 by way of two barriers that lane 1 shares with each.
GR_KERNEL relay(Index count, float* out, int fault) {
  if (threadIdx.x == 0) out[0] = 5.f;
  if (fault == 1 && (threadIdx.x == 1 || threadIdx.x == 2)) __syncwarp(6);
  if (threadIdx.x < 2) __syncwarp(3);
  if (fault == 0 && (threadIdx.x == 1 || threadIdx.x == 2)) __syncwarp(6);
  if (threadIdx.x == 2) out[2] = out[0];
}

// Eight results a thread.
GR_KERNEL shuffles(Index count, double* out, const int* in, int width) {
  const int value = in[own_item()];
  out += 8 * own_item();
  out[0] = __shfl_sync(kAllLanes, value, 37, width);
  out[1] = __shfl_up_sync(kAllLanes, float(value), 3, width);
  out[2] = __shfl_down_sync(kAllLanes, value + 1e-9, 3, width);
  out[3] = __shfl_xor_sync(kAllLanes, unsigned(value), 9, width);
  const unsigned odd = __ballot_sync(kAllLanes, value % 2);
  out[4] = odd;
  out[5] = value % 2 ? __shfl_sync(odd, value, __ffs(odd) - 1) : -1;
  out[6] = __any_sync(kAllLanes, value == 50);
  out[7] = __all_sync(kAllLanes, value != 3);
}

GR_KERNEL masks(Index count, int* out, int fault) {
  const int lane = threadIdx.x % 32;
  if (fault == 1 && lane < 20) out[lane] = __shfl_sync(kAllLanes, lane, 0);
  if (fault == 2) out[lane] = __ballot_sync(0xffffu, 1);
  if (fault == 3 && lane < 16) out[lane] = __shfl_down_sync(0xffffu, lane, 1);
  if (fault == 4) out[lane] = lane < 16 ? __shfl_xor_sync(kAllLanes, lane, 1) : __any_sync(kAllLanes, 1);
  if (fault == 5 && lane != 9) __syncwarp();
  if (fault == 6) out[lane] = __shfl_sync(kAllLanes, lane, 0, 12);
}

// Counts values below 8 in shared memory, and adds each block's counts to `out`.
GR_KERNEL histogram(Index count, unsigned* out, const int* in, int fault) {
  unsigned* counts = reinterpret_cast<unsigned*>(shared_words);
  if (threadIdx.x < 8 && (fault != 1 || blockIdx.x == 0)) counts[threadIdx.x] = 0;
  __syncthreads();
  if (own_item() < count || fault == 2) {
    if (fault == 3) ++counts[in[own_item()]];
    if (fault != 3) atomicAdd(counts + in[own_item()] % 8, 1u);
  }
  if (fault != 4) __syncthreads();
  if (threadIdx.x >= 8) return;
  if (fault == 5) out[threadIdx.x] += counts[threadIdx.x];
  if (fault != 5) atomicAdd(out + threadIdx.x, counts[threadIdx.x]);
}

// Threads write neighbouring bytes, and then read whole words.
GR_KERNEL pack_bytes(Index count, unsigned* out, int fault) {
  reinterpret_cast<unsigned char*>(shared_words)[threadIdx.x] = threadIdx.x;
  if (fault == 0) __syncthreads();
  if (threadIdx.x % 4 == 3) out[threadIdx.x / 4] = reinterpret_cast<unsigned*>(shared_words)[threadIdx.x / 4];
}

GR_KERNEL copy_vectors(Index count, float* out, const float* in, Index out_offset, Index in_offset) {
  if (const Index i = own_item(); i < count) {
    const float4 v = __ldg(reinterpret_cast<const float4*>(in + in_offset) + i);
    reinterpret_cast<float2*>(out + out_offset)[i] = make_float2(v.x + v.y, v.z + v.w);
  }
}

// Notes the order in which threads pass each side of a barrier.
GR_KERNEL take_tickets(Index count, int* order, int* next) {
  order[atomicAdd(next, 1)] = int(own_item());
  __syncthreads();
  order[atomicAdd(next, 1)] = int(own_item());
}

// Eight results a thread.
GR_KERNEL plain_words(Index count, double* out, const float* in, unsigned bits) {
  if (const Index i = own_item(); i < count) {
    const float x = in[i];
    double* own = out + 8 * i;
    own[0] = __float2int_rn(x), own[1] = __float2int_rd(x), own[2] = __float2int_ru(x), own[3] = __float2ll_rn(x);
    own[4] = __saturatef(x), own[5] = __fadd_rd(x, 12582912.f), own[6] = __umulhi(__float_as_uint(x), bits);
    own[7] = __popc(bits) + 100 * __clz(bits >> 4);
  }
}
