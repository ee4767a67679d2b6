// Sharing lines among threads.
#pragma once
#include <vector>

#include "../trace.h"

// Calls a worker(v, bin) from make() on every line, in any order. A thread takes neighbours, which share columns.
template <class Make>
void for_each_line(Index views, int bins, double work_a_line, Make make) {
  const int each = int(clamped<Index>(views * bins / (8 * thread_limit), 1, 32)), groups = (bins + each - 1) / each;
  share_tasks(views * groups, work_a_line * bins * views, [&] {
    return [=, worker = make()](Index task) mutable {
      const int first = int(task % groups) * each;
      for (int bin = first; bin < smaller(first + each, bins); ++bin) worker(task / groups, bin);
    };
  });
}

// Calls a worker(v, band) from make(), which adds to the image, on every band of every view. Two bands of a view with a
// third between them must share no voxel: threads take the even bands, then the odd. That needs no atomics and no
// copies of the image, and each voxel receives its terms in an order that timing cannot change.
template <class Make>
void for_each_band(Index views, Index bands, int threads, Make make) {
  // Tasks are taken in order. Each waits for the tasks of earlier rounds that could touch its voxels: an even band for
  // the whole of the view before, an odd band for its two neighbours.
  const Index evens = (bands + 1) / 2;
  std::atomic<Index> done{0};
  std::atomic<bool> failed{false};
  std::vector<std::atomic<Index>> views_done(bands);
  share_tasks(views * bands, threads * 1e5, [&] {
    return [&, worker = make()](Index task) mutable {
      const Index v = task / bands, turn = task % bands, band = turn < evens ? 2 * turn : 2 * (turn - evens) + 1;
      const auto ready = [&] {
        if (band % 2 == 0) return done >= v * bands;
        return views_done[band - 1] > v && (band + 1 == bands || views_done[band + 1] > v);
      };
      while (!ready()) std::this_thread::yield();
      try {
        worker(v, band);
      } catch (const std::bad_alloc&) {
        failed = true;  // Others wait for this task, so it must count as done.
      }
      ++views_done[band], ++done;
    };
  });
  out_of_memory |= failed;
}

// As for_each_line, for workers that add to the image. A view's lines are parallel, so bands of bins keep them apart.
template <class Make>
void for_each_line_apart(Index views, int bins, const float* bin_table, const Grid& grid, double work_a_line,
                         Make make) {
  const int threads = threads_for(work_a_line * bins / 2), each = threads > 1 ? larger(bins / (12 * threads), 1) : bins;
  const float diagonal = 1.01f * hypotf(1.f / grid.per_mm_x, 1.f / grid.per_mm_y);
  const auto edge = [&](int bin, float side) {
    return bin_table[bin * kBinColumns + kOffset] + side * bin_table[bin * kBinColumns + kWidth];
  };
  std::vector<int> starts{0};
  for (int bin = 1; bin < bins; ++bin) {
    const int first = starts.back();
    if (bin - first >= each && edge(bin, -0.5f) - edge(larger(first - 1, 0), 0.5f) > diagonal) starts.push_back(bin);
  }
  starts.push_back(bins);
  for_each_band(views, Index(starts.size()) - 1, threads, [&] {
    return [&, worker = make()](Index v, Index band) mutable {
      for (int bin = starts[band]; bin < starts[band + 1]; ++bin) worker(v, bin);
    };
  });
}
