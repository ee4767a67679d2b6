// A pool of worker threads. It is used in place of OpenMP, whose runtime hangs in a forked child and follows
// OMP_NUM_THREADS, which cluster schedulers set to 1.
#pragma once
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>
#include <vector>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

// While it lives, this thread flushes subnormal floats to zero, as the GPU does. They are a hundred times slower.
class FlushToZero {
#if defined(__x86_64__)
  const unsigned saved = _mm_getcsr();

 public:
  FlushToZero() { _mm_setcsr(saved | 0x8040); }
  ~FlushToZero() { _mm_setcsr(saved); }
#elif defined(__aarch64__)
  uint64_t saved;

 public:
  FlushToZero() {
    asm volatile("mrs %0, fpcr" : "=r"(saved));
    asm volatile("msr fpcr, %0" : : "r"(saved | (1u << 24)));
  }
  ~FlushToZero() { asm volatile("msr fpcr, %0" : : "r"(saved)); }
#endif
};

class Pool {
 public:
  // Each calling thread has its own pool, so callers never wait for each other. A forked child inherits none of the
  // workers, so it leaves its parent's pool behind and starts anew.
  static Pool& mine() {
    thread_local struct Owner {
      Pool* pool = nullptr;
      ~Owner() {
        if (pool && pool->process == getpid()) delete pool;
      }
    } owner;
    if (!owner.pool || owner.pool->process != getpid()) owner.pool = new Pool;
    return *owner.pool;
  }

  // Runs job on `threads` threads, this one among them, or on fewer if the system refuses more.
  void run(int threads, const std::function<void()>& job) {
    std::unique_lock<std::mutex> lock(mutex);
    try {
      while (int(workers.size()) < threads - 1) workers.emplace_back([this] { serve(); });
    } catch (const std::system_error&) {
    }
    current = &job;
    wanted = std::min(threads - 1, int(workers.size()));
    lock.unlock();
    wake.notify_all();
    job();
    lock.lock();
    wanted = 0;  // The job is shared out on demand, so a worker that has not woken yet would find nothing left.
    wait_until(idle, lock, [this] { return busy == 0; });
  }

  ~Pool() {
    {
      std::lock_guard<std::mutex> lock(mutex);
      closing = true;
    }
    wake.notify_all();
    for (std::thread& worker : workers) worker.join();
  }

 private:
  // Waking from sleep takes as long as a small problem's kernel, so a thread first looks out for about as long as
  // Python takes between two launches. It yields meanwhile to any other that has work.
  template <class Ready>
  static void wait_until(std::condition_variable& signal, std::unique_lock<std::mutex>& lock, Ready ready) {
    lock.unlock();
    const auto end = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
    while (!ready() && std::chrono::steady_clock::now() < end) std::this_thread::yield();
    lock.lock();
    signal.wait(lock, ready);
  }

  void serve() {
    std::unique_lock<std::mutex> lock(mutex);
    for (;;) {
      wait_until(wake, lock, [this] { return wanted > 0 || closing; });
      if (closing) return;
      --wanted, ++busy;
      lock.unlock();
      (*current)();
      lock.lock();
      if (--busy == 0) idle.notify_one();
    }
  }

  const pid_t process = getpid();
  std::mutex mutex;
  std::condition_variable wake, idle;
  std::vector<std::thread> workers;
  const std::function<void()>* current = nullptr;
  std::atomic<int> wanted{0}, busy{0};  // These three change only under the mutex.
  std::atomic<bool> closing{false};
};

// Set by the caller before each kernel, and read by it afterwards.
inline thread_local int thread_limit = 1;
inline thread_local bool out_of_memory = false;

// The threads worth waking for about `work` simple operations.
inline int threads_for(double work) { return int(std::clamp(work / 1e5, 1.0, double(thread_limit))); }

// Calls make() once on each thread, and the function that it returns on each of the tasks that the thread takes.
template <class Make>
void share_tasks(Index tasks, double work, Make make) {
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  const auto job = [&] {
    [[maybe_unused]] const FlushToZero flush;
    try {
      auto perform = make();
      for (Index task; (task = next.fetch_add(1, std::memory_order_relaxed)) < tasks;) perform(task);
    } catch (const std::bad_alloc&) {
      failed = true;
    }
  };
  const int threads = int(std::min<Index>(threads_for(work), tasks));
  if (threads > 1)
    Pool::mine().run(threads, job);
  else
    job();
  out_of_memory |= failed;
}
