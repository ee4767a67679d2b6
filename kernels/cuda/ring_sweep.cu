// Ring PET with planes of any slope and place: sinogram[v][bin][plane] = sum over voxels of length * image, averaged
// over the bin's rays.
//
// A block owns a line, and each thread up to four of its planes. For a window along the line, and for two rays at a
// time, the block tabulates each slice's integral from the window's start, which is linear within each step. A plane
// then costs one look-up for each z face that it crosses, not one for each voxel. A thread builds a patch of the table:
// a few steps of one slice.
//
// Integrals are subtracted, but only within one slice and one window, so zeros stay zeros. Back projection is the
// transpose, and takes its differences in integers.
#include "sink.h"
#include "sweep_table.h"

// The first rays overwrite the sinogram, and the others add to it. `zeros` is a column of them.
GR_KERNEL __launch_bounds__(kSweepThreads, 2)
    sweep_forward(Index count, float* sinogram, const float* image, const float* zeros, const int* views, Grid grid,
                  RingSweep sweep, const float* view_table, const float* bin_table, const float* plane_table,
                  const int* dealt) {
  SharedRoom room;
  const SweepLine& line = own_line(room, views, grid, sweep, view_table, bin_table);
  const Bin& bin = line.bin;
  const Windows& windows = line.windows;
  // An entry is the integral's value at the window's start, were it linear throughout, and its slope.
  const SweepTable<float> table(room, sweep, grid.nz);
  const unsigned ray_bytes = sweep.ray_bytes, lowest = table.lowest();
  share_in_block(min(sweep.rays, 2) * sweep.rows + 1,
                 [&](int row) { *shared_at<float2>(lowest + row * sweep.row_bytes) = {}; });

  float sums[kSweepPlanes] = {}, least = 0.f;
  with_rays(sweep, [&](auto constant) {
    if (bin.empty()) return;
    constexpr int rays = decltype(constant)::value;
    Climber climbers[kSweepPlanes];
#pragma unroll
    for (int p = 0; p < kSweepPlanes; ++p) {
      climbers[p].slice = lowest;
      if (line.plane(dealt, p) >= 0) climbers[p].start(plane_table + line.plane(dealt, p) * kPlaneColumns, bin);
    }
    const auto list_steps = [&](int window) {
      table.list_steps<rays>(
          bin, sweep.first_ray, line.last_thread, windows, window, [&](int column, float enter, float length) {
            return PatchStep{Index(column < 0 ? size_t(zeros) : size_t(image + Index(column) * grid.nz)), enter,
                             length};
          });
    };
#pragma unroll 1
    for (int window = 0; window < 2; ++window) list_steps(window);
    __syncthreads();

#pragma unroll 1
    for (int window = 0; window < windows.count; ++window) {
      const unsigned row_bytes = line.row_bytes;
      float slopes[rays][kPatchSteps] = {};
      const auto own_steps = [&](int ray) { return table.listed<rays>(window, ray) + table.patch * kPatchSteps; };
      if (table.builds()) {
        Index columns[kPatchSteps];
#pragma unroll
        for (int r = 0; r < rays; ++r) {
#pragma unroll
          for (int k = 0; k < kPatchSteps; ++k) columns[k] = own_steps(r)[k].column;
#pragma unroll
          for (int k = 0; k < kPatchSteps; ++k)
            slopes[r][k] = __ldg(reinterpret_cast<const float*>(columns[k]) + table.z);
        }
#pragma unroll
        for (int r = 0; r < rays; ++r) {
          float total = 0.f;
#pragma unroll
          for (int k = 0; k < kPatchSteps; ++k) total = fmaf(own_steps(r)[k].length, slopes[r][k], total);
          table.total(r, table.patch) = total;
        }
      }
      __syncthreads();
      if (table.builds()) {
        // Every patch adds the same totals in the same order, so the integral takes no jump between two.
        float before[rays] = {}, gained[rays] = {};
#pragma unroll 1
        for (int patch = 0; patch < table.patch; ++patch) {
#pragma unroll
          for (int r = 0; r < rays; ++r) before[r] += table.total(r, patch);
        }
#pragma unroll
        for (int r = 0; r < rays; ++r) {
          float2 spans[kPatchSteps];
#pragma unroll
          for (int k = 0; k < kPatchSteps; ++k) spans[k] = *reinterpret_cast<const float2*>(&own_steps(r)[k].enter);
          unsigned entry = table.own_entry(r, row_bytes);
#pragma unroll
          for (int k = 0; k < kPatchSteps; ++k, entry += row_bytes) {
            *shared_at<float2>(entry) =
                make_float2(fmaf(-spans[k].x, slopes[r][k], before[r] + gained[r]), slopes[r][k]);
            gained[r] = fmaf(spans[k].y, slopes[r][k], gained[r]), least = fminf(least, slopes[r][k]);
          }
          if (table.patch == sweep.patches - 1) *shared_at<float>(entry) = before[r] + gained[r];
        }
      }
      const float2 starts[] = {table.starts[(window & 1) * 2], table.starts[(window & 1) * 2 + rays - 1]};
      __syncthreads();
      list_steps(window + 2);

      const float length = windows.length;
      const float2 rates = make_float2(kept(fabsf(bin.rate_x)), kept(fabsf(bin.rate_y)));
#pragma unroll
      for (int p = 0; p < kSweepPlanes; ++p) {
        float at_entry = 0.f;
        climbers[p].climb(length, lowest, lowest + row_bytes, [&](float t, unsigned rise) {
          float2 left[rays], entered[rays];
#pragma unroll
          for (int r = 0; r < rays; ++r) {
            const unsigned entry = climbers[p].slice + r * ray_bytes + step_number(starts[r], rates, t) * row_bytes;
            left[r] = *shared_at<float2>(entry), entered[r] = *shared_at<float2>(entry + rise);
          }
          const auto at_t = [&](const float2(&entries)[rays]) {
            const float first = fmaf(t, entries[0].y, entries[0].x);
            return rays == 1 ? first : first + fmaf(t, entries[rays - 1].y, entries[rays - 1].x);
          };
          sums[p] += at_t(left) - at_entry, at_entry = at_t(entered);
        });
        const unsigned last = climbers[p].slice + (ray_bytes - row_bytes);
        const float whole =
            rays == 1 ? *shared_at<float>(last) : *shared_at<float>(last) + *shared_at<float>(last + ray_bytes);
        sums[p] += whole - at_entry;
      }
    }
  });

  // Rounding may take a ray that grazes a voxel below zero, which no image without negative values can give.
  const bool signed_image = __syncthreads_or(least < 0.f);
#pragma unroll
  for (int p = 0; p < kSweepPlanes; ++p) {
    const int plane = line.plane(dealt, p);
    if (plane < 0) continue;
    const float sum = sums[p] < 0.f && !signed_image ? 0.f : sums[p];
    float* const out = sinogram + Index(line.number) * sweep.planes + plane;
    *out = fmaf(sum, plane_scale(plane_table + plane * kPlaneColumns, bin), sweep.first_ray ? *out : 0.f);
  }
}

// Adds to the image.
GR_KERNEL __launch_bounds__(kSweepThreads, 2)
    sweep_back(Index count, float* image, int* peaks, Index* sums, const float* sinogram, const int* views, Grid grid,
               RingSweep sweep, const float* view_table, const float* bin_table, const float* plane_table,
               const int* dealt) {
  SharedRoom room;
  const SweepLine& line = own_line(room, views, grid, sweep, view_table, bin_table);
  const Bin& bin = line.bin;
  const Windows& windows = line.windows;
  if (bin.empty()) return;
  // An entry is what rises through a slice's lower face: in the mean over the step, and in all. Sums may wrap.
  const SweepTable<unsigned> table(room, sweep, grid.nz);
  const unsigned ray_bytes = sweep.ray_bytes, lowest = table.lowest();
  const Sink sink{image, peaks, sums};

  const auto value_of = [&](int p) {
    const int plane = line.plane(dealt, p);
    if (plane < 0) return 0.f;
    return sinogram[Index(line.number) * sweep.planes + plane] * plane_scale(plane_table + plane * kPlaneColumns, bin);
  };
  const auto survey = [&](Extremes(&extremes)[kSweepPlanes], const Band& band) {
#pragma unroll
    for (int p = 0; p < kSweepPlanes; ++p) band.note(extremes[p], value_of(p));
  };

  for (Band band; band.next<kSweepPlanes>(table.scratch, survey); band = *table.band) {
    with_rays(sweep, [&](auto constant) {
      constexpr int rays = decltype(constant)::value;
      __syncthreads();
      if (threadIdx.x == 0) *table.band = band;
      share_in_block(rays * ray_bytes / 8 + 1, [&](int i) { shared_at<int2>(lowest)[i] = {}; });
      __syncthreads();
      // The first ray's spare row holds each slice's level at the window's start: x and y take turns.
      const unsigned levels = ray_bytes - sweep.row_bytes;
      Climber climbers[kSweepPlanes];
      float rising[kSweepPlanes];
#pragma unroll
      for (int p = 0; p < kSweepPlanes; ++p) {
        const float units = rintf(band.in_units(value_of(p)));
        climbers[p].slice = lowest;
        if (units != 0.f) climbers[p].start(plane_table + line.plane(dealt, p) * kPlaneColumns, bin);
        const unsigned slice = (climbers[p].slice - lowest) / 8 - 1;
        if (slice < unsigned(grid.nz)) atomicAdd(shared_at<int>(climbers[p].slice + levels), __float2int_rn(units));
        if (climbers[p].apart > 0.f) climbers[p].slice += 8;  // From here on it is that of the next face.
        rising[p] = climbers[p].apart > 0.f ? units : -units;
      }
      // A step is kept as its column's first voxel, or a negative one; where it ends; and 1 / its length.
      const auto list_steps = [&](int window) {
        table.list_steps<rays>(
            bin, sweep.first_ray, line.last_thread, windows, window, [&](int column, float enter, float length) {
              const bool real = column >= 0 && length > 1e-9f;
              return PatchStep{real ? Index(column) * grid.nz : -1, enter + length, 1.f / fmaxf(length, 1e-9f)};
            });
      };
      list_steps(0);

#pragma unroll 1
      for (int window = 0; window < windows.count; ++window) {
        __syncthreads();
        const float2 starts[] = {table.starts[(window & 1) * 2], table.starts[(window & 1) * 2 + rays - 1]};
        const float length = windows.length;
        const float2 rates = make_float2(kept(fabsf(bin.rate_x)), kept(fabsf(bin.rate_y)));
        const unsigned row_bytes = line.row_bytes, spans = kept(shared_address(&table.listed<rays>(window, 0)->enter));
#pragma unroll
        for (int p = 0; p < kSweepPlanes; ++p) {
          climbers[p].climb(length, lowest, lowest + row_bytes + 8, [&](float t, unsigned) {
            int numbers[rays];
            float2 met[rays];
#pragma unroll
            for (int r = 0; r < rays; ++r) {
              numbers[r] = step_number(starts[r], rates, t);
              met[r] = *shared_at<float2>(spans + 16 * (r * sweep.rows + numbers[r]));
            }
#pragma unroll
            for (int r = 0; r < rays; ++r) {
              int* const entry = shared_at<int>(climbers[p].slice + r * ray_bytes + numbers[r] * row_bytes);
              atomicAdd(entry + 1, __float2int_rn(rising[p]));
              atomicAdd(entry, __float2int_rn(rising[p] * __saturatef((met[r].x - t) * met[r].y)));
            }
          });
        }
        list_steps(window + 1);
        __syncthreads();

#pragma unroll 1
        for (int r = 0; r < rays; ++r) {
          unsigned means[kPatchSteps] = {}, gained = 0;
          if (table.builds()) {
            unsigned entry = table.own_entry(r, row_bytes);
#pragma unroll
            for (int k = 0; k < kPatchSteps; ++k, entry += row_bytes) {
              const int2 below = shared_at<int2>(entry)[0], above = shared_at<int2>(entry)[1];
              means[k] = gained + unsigned(below.x) - unsigned(above.x);
              gained += unsigned(below.y) - unsigned(above.y);
            }
            table.total(r, table.patch) = gained;
          }
          __syncthreads();
          if (!table.builds()) continue;

          const float unit = table.band->unit;
          unsigned* const level = shared_at<unsigned>(lowest + levels + 8 + 8 * table.z);
          unsigned before = level[window & 1], entry = table.own_entry(r, row_bytes);
#pragma unroll 1
          for (int patch = 0; patch < table.patch; ++patch) before += table.total(r, patch);
          if (r == 0 && table.patch == sweep.patches - 1) level[~window & 1] = before + gained;
#pragma unroll
          for (int k = 0; k < kPatchSteps; ++k, entry += row_bytes) {
            const PatchStep step = table.listed<rays>(window, r)[table.patch * kPatchSteps + k];
            shared_at<int2>(entry)[0] = {};
            if (table.z == grid.nz - 1) shared_at<int2>(entry)[1] = {};
            const float amount = __fdividef(float(int(before + means[k])) * unit, step.length);
            if (step.column >= 0 && amount != 0.f) sink.add(step.column + table.z, amount);
          }
        }
      }
    });
  }
}
