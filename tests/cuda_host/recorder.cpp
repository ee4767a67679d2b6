// Watches every access that kernels make to their arrays. They are compiled with -fsanitize=thread, which makes each
// load and store call a hook, and linked with these hooks in place of the sanitiser's.
//
// Races: two threads of a launch touch one word, and at least one stores to it, or one adds atomically as the other
// reads. Sectors: a warp's lanes make one request when they pass the same instruction for the same time since they last
// met. That needs threads in their natural order.
#include <stddef.h>
#include <stdint.h>

#include <map>
#include <set>
#include <tuple>
#include <unordered_map>
#include <vector>

namespace {

enum Kind { kLoad, kStore, kAtomic };
constexpr long long kNobody = -1, kSeveral = -2;

struct Users {
  long long of[3] = {kNobody, kNobody, kNobody};
};
struct Request {
  int lanes = 0;
  std::set<uintptr_t> sectors;
};
struct Array {
  uintptr_t first, end;
  long long requests = 0, lanes = 0, sectors = 0;
};

std::vector<Array> arrays;
std::unordered_map<uintptr_t, Users> users;
std::map<std::tuple<size_t, long long, void*, int>, Request> warp;
std::map<void*, int> passes;
long long thread = 0, meetings = 0, races = 0;
bool counting = false;

void close_warp() {
  for (const auto& [key, request] : warp) {
    Array& array = arrays[std::get<0>(key)];
    array.requests += 1, array.lanes += request.lanes, array.sectors += request.sectors.size();
  }
  warp.clear();
}

void note(const void* pointer, Kind kind, void* instruction) {
  const auto address = reinterpret_cast<uintptr_t>(pointer);
  size_t array = 0;
  while (array < arrays.size() && (address < arrays[array].first || address >= arrays[array].end)) ++array;
  if (array == arrays.size()) return;
  if (counting) {
    Request& request = warp[{array, meetings, instruction, passes[instruction]++}];
    ++request.lanes;
    request.sectors.insert((address - arrays[array].first) / 32);  // A device allocation starts on a sector.
    return;
  }
  Users& word = users[address];
  for (int other = kLoad; other <= kAtomic; ++other) {
    races += (other != kind || kind == kStore) && word.of[other] != kNobody && word.of[other] != thread;
  }
  word.of[kind] = word.of[kind] == kNobody || word.of[kind] == thread ? thread : kSeveral;
}

}  // namespace

extern "C" {
void begin_launch(int count_sectors) { arrays.clear(), users.clear(), races = 0, counting = count_sectors; }
void watch(uintptr_t first, uintptr_t bytes) { arrays.push_back({first, first + bytes}); }
void lanes_meet() { ++meetings, passes.clear(); }
void end_launch() { close_warp(); }
long long races_found() { return races; }
void note_atomic(void* address) { note(address, kAtomic, __builtin_return_address(0)); }

void begin_thread(long long number) {
  if (number % 32 == 0) close_warp();
  thread = number, meetings = 0, passes.clear();
}

void array_counts(int array, long long* out) {
  out[0] = arrays[array].requests, out[1] = arrays[array].lanes, out[2] = arrays[array].sectors;
}

#define HOOKS(size)                                                                            \
  void __tsan_read##size(void* address) { note(address, kLoad, __builtin_return_address(0)); } \
  void __tsan_write##size(void* address) { note(address, kStore, __builtin_return_address(0)); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) HOOKS(_range) void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
}
