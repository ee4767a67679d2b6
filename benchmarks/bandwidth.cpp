// Prints the GB/s at which THREADS threads read, each summing its own BYTES bytes in the widest vectors.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif
typedef float Floats __attribute__((vector_size(kBytes)));
struct Block {
  Floats vectors[8];
};

void read(const std::vector<Block>& blocks, long passes) {
  Floats sums[8] = {};
  for (long pass = 0; pass < passes; ++pass) {
    for (const Block& block : blocks) {
      for (int j = 0; j < 8; ++j) sums[j] += block.vectors[j];
    }
  }
  volatile Floats kept = sums[0] + sums[1] + sums[2] + sums[3] + sums[4] + sums[5] + sums[6] + sums[7];
}

int main(int, char** arguments) {
  const long threads = atol(arguments[1]), bytes = atol(arguments[2]), passes = std::max(1000000000 / bytes, 1L);
  const std::vector<std::vector<Block>> arrays(threads, std::vector<Block>(bytes / sizeof(Block)));
  double best = 0;
  for (int round = 0; round < 5; ++round) {
    const auto started = std::chrono::steady_clock::now();
    std::vector<std::thread> readers;
    for (const auto& blocks : arrays) readers.emplace_back([&] { read(blocks, passes); });
    for (std::thread& reader : readers) reader.join();
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - started;
    best = std::max(best, 1e-9 * threads * bytes * passes / taken.count());
  }
  printf("%g\n", best);
}
