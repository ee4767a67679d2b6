// Ring PET with few slopes, on the scanner's own slices: sinogram[v][bin][plane] = sum over voxels of length * image,
// averaged over the bin's rays.
//
// A run is a row of planes of one slope, one slice apart, so all of them cross z faces at the same places along every
// line. A warp owns a part of one line, and its lanes hold the 128 slices of a column, four each, and their running
// integrals. At a crossing, what those have gained since the slope's last one is handed to the planes that rise and to
// those that fall, shifted by each run's present slice. So a voxel is loaded once for all planes.
//
// The lanes first trace 32 pieces between crossings, one each, into a list of terms in shared memory. The integrals
// start afresh with each list and never fall, so zeros stay zeros. Back projection is the transpose, in reverse.
#include "bins.h"
#include "order.cu"
#include "sink.h"

constexpr int kRunSlopes = 5;
constexpr int kRunChunks = 4;  // of 32 slices; only the last may be cut short by the image's end
constexpr int kRunSlices = kRunChunks * kWarp;
constexpr int kRunWarps = 4;  // neighbouring lines in a block
constexpr int kRunAhead = 3;  // terms between loading a column and using it

// The chunks of 32 planes that a slope's runs may have. Steeper runs are shorter.
GR_INLINE constexpr int run_chunks(int slope) { return slope < 2 ? 4 - slope : 5 - slope; }

struct Runs {
  int bins;
  int planes;
  int rays;
  int parts;
  int pieces;     // of each part
  int terms;      // the most that 32 lanes can list
  int words;      // of a warp's row of slices or, in back projection, of planes
  float longest;  // the longest stretch between two crossings of a slope, in half lengths
};

// From and to, in half lengths from the middle. `crossing` is 0 if there is none at its end. Otherwise its bits from 28
// on are the slope's number plus one; 0 to 13 and 14 to 27 are the bytes into a warp's row for the two runs.
struct RunPiece {
  float from;
  float to;
  unsigned crossing;
};

// The rising and the falling run of each slope, and then the level one. `word` is a place in a warp's row.
struct Run {
  int first;
  int planes;
  int word;
  float rise_mm;
};

// A column, by the bytes before its first voxel, and a ray's length in it before and after a crossing.
struct alignas(16) RunTerm {
  unsigned bytes;
  float before, after;
  unsigned crossing;
};

struct RunWork {
  int view, bin, part;

  GR_INLINE RunWork(int item, const Runs& runs) {
    const int bundles = (runs.bins + kRunWarps - 1) / kRunWarps;
    part = item % runs.parts, bin = item / runs.parts % bundles * kRunWarps, view = item / runs.parts / bundles;
  }
};

// The length of a ray for each mm of its line, over the number of rays, in the run of this lane's number.
GR_INLINE float own_run_scale(const Run* run_table, const Bin& bin) {
  const float rise = run_table[min(own_lane(), 2 * kRunSlopes)].rise_mm;
  const float slope = bin.half_length() > 0.f ? 0.5f * rise / bin.half_length() : 0.f;
  return sqrtf(1.f + slope * slope) / float(bin.rays);
}

// Where a crossing's two runs are read, given the address of the lane's place in its warp's row.
GR_INLINE const float* rising_at(unsigned row, unsigned crossing) {
  return shared_at<float>(row + (crossing & 0x3fff));
}
GR_INLINE const float* falling_at(unsigned row, unsigned crossing) {
  return shared_at<float>(row + (crossing >> 14 & 0x3fff));
}

// Calls body(the slope that crosses, as a constant), so that arrays by slope stay in registers. Steep slopes cross
// most.
template <int Slope = kRunSlopes - 1, class Body>
GR_INLINE void with_slope(unsigned crossing, Body body) {
  if constexpr (Slope > 0) {
    if (crossing < (Slope + 1) << 28) return with_slope<Slope - 1>(crossing, body);
  }
  body(Constant<Slope>());
}

// Lists the terms of 32 pairs of a piece and a ray, from pair `first` on, and returns their number. Rays take turns
// there and back, so that a column often continues across a crossing.
GR_INLINE int list_terms(RunTerm* terms, const Bin& bin, const Runs& runs, const RunPiece* pieces, int first) {
  const int pair = first + own_lane(), number = quotient(pair, bin.rays);
  const int turn = pair - number * bin.rays;
  const RunPiece piece = pieces[min(number, runs.pieces - 1)];
  // Were these products fused into the differences below, a piece of no length could come out negative.
  const float half = bin.half_length(), from = __fmul_rn(piece.from, half), to = __fmul_rn(piece.to, half);
  const bool needed = number < runs.pieces && to >= bin.t0 && from <= bin.t1 + runs.longest * half;
  if (!__any_sync(kAllLanes, needed)) return 0;

  const unsigned crossing = needed && turn == bin.rays - 1 ? piece.crossing : 0;
  const float2 origin = bin.origin(number & 1 ? bin.rays - 1 - turn : turn), last = bin.cell(origin, to);
  float2 cell = bin.cell(origin, from);
  float t = from;
  const auto step = [&] {
    const float2 exits = bin.exits(origin, cell);
    const float enter = t;
    t = fmaxf(fminf(fminf(exits.x, exits.y), to), t);
    cell.x += exits.x <= exits.y ? bin.steps().x : 0.f, cell.y += exits.x <= exits.y ? 0.f : bin.steps().y;
    return t - enter;
  };
  const auto term = [&](int column, float before, float after, unsigned crossing) {
    return column < 0 ? RunTerm{0, 0.f, 0.f, crossing} : RunTerm{4u * column * bin.grid.nz, before, after, crossing};
  };

  // A piece's first step goes with the term that ends the piece before, if that is in the same column.
  int count = needed ? 1 + int(fabsf(last.x - cell.x) + fabsf(last.y - cell.y)) : 0;
  const int last_column = bin.column(last), offered = __shfl_up_sync(kAllLanes, crossing ? last_column : -2, 1);
  float given = 0.f;
  if (own_lane() > 0 && count > 1 && offered == bin.column(cell)) given = step(), --count;
  const float taken = __shfl_down_sync(kAllLanes, given, 1);

  const int end = sum_up_to_lane(count), total = __shfl_sync(kAllLanes, end, kWarp - 1);
  __syncwarp();
#pragma unroll 1
  for (RunTerm* at = terms + (end - count); at < terms + (end - 1); ++at) {
    const int column = bin.column(cell);
    *at = term(column, step(), 0.f, 0);
  }
  if (count > 0) terms[end - 1] = term(last_column, to - t, own_lane() < kWarp - 1 ? taken : 0.f, crossing);
  if (own_lane() < 2 * kRunAhead) terms[total + own_lane()] = {0, 0.f, 0.f, 0};
  __syncwarp();
  return total;
}

// Gives each block of a launch the key of the tile in which its part of the line is centred.
GR_KERNEL runs_places(Index count, int* places, int* counts, const int* views, Grid grid, Runs runs,
                      const float* view_table, const float* bin_table, int tiles) {
  for_each(count, [=](Index item) {
    const RunWork work(int(item), runs);
    const float* const bin = bin_table + work.bin * kBinColumns;
    const Line line = bin_line(grid, view_table + Index(views[work.view]) * kViewColumns, bin, 0, 1);
    const float t = bin[kHalfLength] * (float(2 * work.part + 1) / float(runs.parts) - 1.f);
    const auto tile = [&](const Axis& axis, int size) {
      return int(clamped((axis.origin + t * axis.rate) / float(size), 0.f, 0.999f) * float(tiles));
    };
    take_place(places, counts, item, winding(tile(line.x, grid.nx), tile(line.y, grid.ny), tiles));
  });
}

// Adds to the sinogram.
GR_KERNEL __launch_bounds__(kRunWarps* kWarp, 4)
    runs_forward(Index count, float* sinogram, const float* __restrict__ image, const int* views, const int* order,
                 Grid grid, Runs runs, const float* view_table, const float* bin_table, const RunPiece* piece_table,
                 const Run* run_table) {
  const RunWork work(order ? order[blockIdx.x] : int(blockIdx.x), runs);
  const int lane = own_lane(), number = work.bin + own_warp();
  if (number >= runs.bins) return;
  const Bin bin(grid, view_table + Index(views[work.view]) * kViewColumns, bin_table + number * kBinColumns, runs.rays);
  SharedRoom room;
  RunTerm* const terms = room.take<RunTerm>(kRunWarps * runs.terms) + own_warp() * runs.terms;
  // A column's slices, with zeros on either side for planes that are outside the image.
  float* const row = room.take<float>(kRunWarps * runs.words) + own_warp() * runs.words + lane;
  for (int word = 0; word < runs.words; word += kWarp) row[word] = 0.f;

  constexpr int kLast = kRunChunks - 1;
  const bool inside = kLast * kWarp + lane < grid.nz;
  const char* const near = reinterpret_cast<const char*>(image + lane);
  const Index far = 4 * (min(kLast * kWarp + lane, grid.nz - 1) - lane);
  const auto load = [&](float (&column)[kRunChunks], unsigned bytes) {
    const char* const first = near + bytes;
#pragma unroll
    for (int j = 0; j < kLast; ++j) column[j] = reinterpret_cast<const float*>(first)[j * kWarp];
    column[kLast] = *reinterpret_cast<const float*>(first + far);
  };
  float* const last_in_row = row + (inside ? kRunSlices + kLast * kWarp : 3 * kRunSlices);  // Nothing reads the end.
  const auto put_in_row = [&](const float (&slices)[kRunChunks]) {
#pragma unroll
    for (int j = 0; j < kLast; ++j) row[kRunSlices + j * kWarp] = slices[j];
    *last_in_row = slices[kLast];
    __syncwarp();
  };

  float integral[kRunChunks] = {}, level[kRunChunks] = {}, handed[kRunSlopes][kRunChunks] = {};
  float rising[kRunSlopes][kRunChunks] = {}, falling[kRunSlopes][kRunChunks] = {};
  const unsigned own_row = kept(shared_address(row));
  const auto cross = [&](unsigned crossing) {
    const float *const up = rising_at(own_row, crossing), *const down = falling_at(own_row, crossing);
    with_slope(crossing, [&](auto constant) {
      constexpr int slope = decltype(constant)::value;
      float gained[kRunChunks], shifted[2][kRunChunks];
#pragma unroll
      for (int j = 0; j < kRunChunks; ++j) gained[j] = integral[j] - handed[slope][j], handed[slope][j] = integral[j];
      put_in_row(gained);
#pragma unroll
      for (int j = 0; j < run_chunks(slope); ++j) shifted[0][j] = up[j * kWarp], shifted[1][j] = down[j * kWarp];
      __syncwarp();
#pragma unroll
      for (int j = 0; j < run_chunks(slope); ++j) rising[slope][j] += shifted[0][j], falling[slope][j] += shifted[1][j];
    });
  };

#pragma unroll 1
  for (int first = 0; first < runs.pieces * runs.rays; first += kWarp) {
    const int listed = list_terms(terms, bin, runs, piece_table + work.part * runs.pieces, first);
    if (listed == 0) continue;
    RunTerm held[kRunAhead];
    float columns[kRunAhead][kRunChunks];
#pragma unroll
    for (int k = 0; k < kRunAhead; ++k) held[k] = terms[k];
#pragma unroll
    for (int k = 0; k < kRunAhead; ++k) load(columns[k], held[k].bytes);
#pragma unroll 1
    for (const RunTerm* next = terms + kRunAhead; next < terms + listed + kRunAhead; next += kRunAhead) {
#pragma unroll
      for (int k = 0; k < kRunAhead; ++k) {
        const RunTerm coming = next[k];
#pragma unroll
        for (int j = 0; j < kRunChunks; ++j) integral[j] += held[k].before * columns[k][j];
        if (held[k].crossing) {
          cross(held[k].crossing);
#pragma unroll
          for (int j = 0; j < kRunChunks; ++j) integral[j] += held[k].after * columns[k][j];
        }
        held[k] = coming;
        load(columns[k], held[k].bytes);
      }
    }
#pragma unroll
    for (int j = 0; j < kRunChunks; ++j) {
#pragma unroll
      for (int slope = 0; slope < kRunSlopes; ++slope) handed[slope][j] -= integral[j];
      level[j] += integral[j], integral[j] = 0.f;
    }
  }

  float* const out = sinogram + (Index(work.view) * runs.bins + number) * runs.planes + lane;
  const float scales = own_run_scale(run_table, bin);
  const auto write = [&](int r, const float (&sums)[kRunChunks]) {
    const float scale = __shfl_sync(kAllLanes, scales, r);
    float* const planes = out + run_table[r].first;
    const int left = run_table[r].planes - lane;
#pragma unroll
    for (int j = 0; j < run_chunks(r / 2 % kRunSlopes); ++j)
      if (j * kWarp < left) atomicAdd(planes + j * kWarp, scale * sums[j]);
  };
#pragma unroll
  for (int slope = 0; slope < kRunSlopes; ++slope)
    write(2 * slope, rising[slope]), write(2 * slope + 1, falling[slope]);
  __syncwarp();
  put_in_row(level);
#pragma unroll
  for (int j = 0; j < kRunChunks; ++j) level[j] = row[run_table[2 * kRunSlopes].word + j * kWarp];
  write(2 * kRunSlopes, level);
}

// Adds to the image. A warp's row holds the line's runs, with zeros between them; the level run lies by its slices.
GR_KERNEL __launch_bounds__(kRunWarps* kWarp, 4)
    runs_back(Index count, float* image, int* peaks, Index* sums, const float* __restrict__ sinogram, const int* views,
              const int* order, Grid grid, Runs runs, const float* view_table, const float* bin_table,
              const RunPiece* piece_table, const Run* run_table) {
  const RunWork work(order ? order[blockIdx.x] : int(blockIdx.x), runs);
  const int lane = own_lane(), number = work.bin + own_warp();
  if (number >= runs.bins) return;
  const Bin bin(grid, view_table + Index(views[work.view]) * kViewColumns, bin_table + number * kBinColumns, runs.rays);
  SharedRoom room;
  RunTerm* const terms = room.take<RunTerm>(kRunWarps * runs.terms) + own_warp() * runs.terms;
  float* const row = room.take<float>(kRunWarps * runs.words) + own_warp() * runs.words + lane;
  for (int word = 3 * lane; word < runs.words - lane; word += 4 * kWarp) *reinterpret_cast<float4*>(row + word) = {};

  const float* const in = sinogram + (Index(work.view) * runs.bins + number) * runs.planes + lane;
  float values[2 * kRunSlopes + 1][kRunChunks], most = 0.f;
#pragma unroll
  for (int r = 0; r <= 2 * kRunSlopes; ++r) {
#pragma unroll
    for (int j = 0; j < run_chunks(r / 2 % kRunSlopes); ++j)
      values[r][j] = j * kWarp + lane < run_table[r].planes ? in[run_table[r].first + j * kWarp] : 0.f;
  }
  const float scales = own_run_scale(run_table, bin);
  __syncwarp();
#pragma unroll
  for (int r = 0; r <= 2 * kRunSlopes; ++r) {
    const float scale = __shfl_sync(kAllLanes, scales, r);
#pragma unroll
    for (int j = 0; j < run_chunks(r / 2 % kRunSlopes); ++j) {
      if (j * kWarp + lane < run_table[r].planes) row[run_table[r].word + j * kWarp] = scale * values[r][j];
      most += fabsf(values[r][j]);
    }
  }
  __syncwarp();
  if (__all_sync(kAllLanes, most == 0.f)) return;

  // What each slope's planes give each slice, and the sums of those: a crossing renews only the sums that it changes.
  float level[kRunChunks], given[kRunSlopes][kRunChunks] = {}, gentle[kRunChunks] = {}, steep[kRunChunks] = {};
  float total[kRunChunks] = {};
#pragma unroll
  for (int j = 0; j < kRunChunks; ++j) level[j] = row[kRunSlices + j * kWarp];
  const unsigned own_row = kept(shared_address(row));
  const auto cross = [&](unsigned crossing) {
    const float *const up = rising_at(own_row, crossing), *const down = falling_at(own_row, crossing);
    float shifted[2][kRunChunks];
#pragma unroll
    for (int j = 0; j < kRunChunks; ++j) shifted[0][j] = up[j * kWarp], shifted[1][j] = down[j * kWarp];
    keep_loads_together();
    with_slope(crossing, [&](auto constant) {
      constexpr int slope = decltype(constant)::value;
#pragma unroll
      for (int j = 0; j < kRunChunks; ++j) {
        given[slope][j] = shifted[0][j] + shifted[1][j];
        if (slope == 0) given[0][j] += level[j];
        if (slope < 3) gentle[j] = given[0][j] + given[1][j] + given[2][j];
        if (slope >= 3) steep[j] = given[3][j] + given[4][j];
      }
    });
#pragma unroll
    for (int j = 0; j < kRunChunks; ++j) total[j] = gentle[j] + steep[j];
  };

  const Sink sink{image, peaks, sums};
#pragma unroll 1
  for (int first = (runs.pieces * runs.rays - 1) / kWarp * kWarp; first >= 0; first -= kWarp) {
    const int listed = list_terms(terms, bin, runs, piece_table + work.part * runs.pieces, first);
#pragma unroll 1
    for (const RunTerm* at = terms + listed; at > terms;) {
      const RunTerm term = *--at;
      float amounts[kRunChunks];
#pragma unroll
      for (int j = 0; j < kRunChunks; ++j) amounts[j] = term.after * total[j];
      if (term.crossing) cross(term.crossing);
      if (term.before + term.after == 0.f) continue;
#pragma unroll
      for (int j = 0; j < kRunChunks; ++j) amounts[j] += term.before * total[j];
      sink.add_chunks(term.bytes / 4 + lane, amounts, grid.nz - lane);
    }
  }
}
