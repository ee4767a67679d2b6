// What the sweeps of ring PET share: sinogram[v][bin][plane] = sum over voxels of length * image, averaged over the
// bin's rays.
//
// All the planes of a bin lie over one transaxial line, which is traced once. With u running from 0 to 1 along it, let
// F[z](u) be the integral of slice z so far. A ray's sum is F[its last slice](1), plus F[from](u) - F[to](u) at each z
// face that it crosses. So after one sweep along the line a ray costs one step a face, not one a voxel. The u of those
// crossings are the same for every line, and come sorted in tables. Planes of equal slope that lie a whole number of
// slices apart cross together: they form a run, and share vectors. Back projection is the same sweep, transposed and in
// reverse.
//
// The sweeps by columns and by mirrors keep those sums in float64, as they are subtracted. What rounding leaves where a
// sum should vanish is set to zero, so that zeros stay zeros and nothing turns negative. The sweep by cuts has its own
// ways to that, and its own tables.
#pragma once
#include "../trace.h"

struct Sweep {
  int bins;
  int planes;
  int rays;
  int reach;       // slices on either side of a plane that its axial rays cover; columns grow by as many at each end
  int stride;      // slices between the planes of a run
  int phase_size;  // face f is kept at (f % stride) * phase_size + kMargin + f / stride, so that runs are contiguous
  int slots;       // the planes, with each run padded to whole vectors
  int run_crossings;
  int lone_crossings;
};

// At u, the `count` planes from `slot` on cross the faces kept from `face` on.
struct Crossing {
  float u;
  int face;
  int slot;
  int count;
};

struct SweptPlane {
  int slot;
  int last_slice;  // one past the end for a ray that ends outside the image
  float rise_mm;
};

constexpr int kMargin = 8;           // doubles in the widest vector
constexpr double kRounding = 1e-13;  // of the sum of a line's magnitudes

struct SweepTables {
  const Crossing *runs, *lones;
  const SweptPlane* planes;
  const float* taps;
};

// The length of each plane's rays, over their number.
GR_INLINE void find_lengths(float* out, const Sweep& sweep, const SweptPlane* planes, const float* bin) {
  const float flat = 4.f * bin[kHalfLength] * bin[kHalfLength], share = 1.f / float(sweep.rays);
  GR_NO_ALIAS
  for (int p = 0, count = sweep.planes; p < count; ++p)
    out[p] = share * sqrtf(flat + planes[p].rise_mm * planes[p].rise_mm);
}
