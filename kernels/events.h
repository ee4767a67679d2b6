// Events of 12 bytes, made into rows of the table of arbitrary rays. gpurecon/geometry/packed.py gives their layout.
#pragma once
#include "trace.h"

// The grid's middle in mm, its voxels to a mm, and half its sides in voxels.
struct Box {
  float x;
  float y;
  float z;
  float per_mm_x;
  float per_mm_y;
  float per_mm_z;
  float half_x;
  float half_y;
  float half_z;
};

constexpr unsigned kCrystalBits = 0xFFFFFF;
constexpr float kParallel = 1e-7f;  // A ray with a smaller component than this runs along the faces across that axis.

struct Point {
  float x, y, z;
};

GR_INLINE unsigned mixed(unsigned bits) {
  bits = (bits ^ bits >> 15) * 0x85EBCA6Bu;
  bits = (bits ^ bits >> 15) * 0xC2B2AE35u;
  return bits ^ bits >> 16;
}

// Two 16-bit coordinates on a crystal's face.
GR_INLINE unsigned spot_on_face(unsigned own, unsigned other, unsigned variant) {
  return mixed(mixed(own + variant * 0x9E3779B1u) ^ other);
}

GR_INLINE Point point_on_face(const float* face, unsigned spot) {
  const float u = (float(int(spot & 0xFFFF)) - 32767.5f) * (1.f / 65536.f);
  const float v = (float(int(spot >> 16)) - 32767.5f) * (1.f / 65536.f);
  return {face[0] + u * face[3] + v * face[6], face[1] + u * face[4] + v * face[7],
          face[2] + u * face[5] + v * face[8]};
}

// A long scanner's faces outgrow a core's cache.
constexpr int kFacesAhead = 16;
GR_INLINE void ask_for_face([[maybe_unused]] const float* face) {
#ifndef __CUDACC__
  __builtin_prefetch(face), __builtin_prefetch(face + 8);
#endif
}

GR_INLINE Point posed(const float* pose, Point p) {
  const auto row = [=](int at) { return pose[at] * p.x + pose[at + 1] * p.y + pose[at + 2] * p.z + pose[at + 3]; };
  return {row(0), row(4), row(8)};
}

// One axis of a ray, in voxels from the grid's middle.
struct Along {
  float origin, rate, half;

  GR_INLINE Along(float from_middle, float direction, float per_mm, float half_)
      : origin(from_middle * per_mm), rate(fabsf(direction) < kParallel ? 0.f : direction * per_mm), half(half_) {}

  GR_INLINE void clip(float& first, float& last) const {
    const float inverse = 1.f / (rate == 0.f ? 1.f : rate), middle = -origin * inverse;
    const float reach = rate == 0.f ? kHuge : fabsf(half * inverse);
    first = larger(first, middle - reach), last = smaller(last, middle + reach);
  }

  GR_INLINE float at(float t) const { return clamped(origin + t * rate, -half - 2.f, half + 2.f) + half; }
};

// Writes column k of the ray's row to ray[k * kRun].
GR_INLINE void write_ray(float* ray, Point start, Point end, float centre, const Box& box, float reach) {
  const float dx = end.x - start.x, dy = end.y - start.y, dz = end.z - start.z;
  const float length = sqrtf(dx * dx + dy * dy + dz * dz), per_length = 1.f / larger(length, 1e-3f);
  const Along x(0.5f * (start.x + end.x) - box.x, dx * per_length, box.per_mm_x, box.half_x);
  const Along y(0.5f * (start.y + end.y) - box.y, dy * per_length, box.per_mm_y, box.half_y);
  const Along z(0.5f * (start.z + end.z) - box.z, dz * per_length, box.per_mm_z, box.half_z);
  float first = larger(-0.5f * length, centre - reach), last = smaller(0.5f * length, centre + reach);
  x.clip(first, last), y.clip(first, last), z.clip(first, last);

  const bool meets = (first < last) & (length > 1e-3f);
  const float half = meets ? 0.5f * (last - first) : 0.f, middle = meets ? first + half : centre;
  ray[kPointX * kRun] = x.at(middle), ray[kPointY * kRun] = y.at(middle), ray[kPointZ * kRun] = z.at(middle);
  ray[kRateX * kRun] = x.rate, ray[kRateY * kRun] = y.rate, ray[kRateZ * kRun] = z.rate;
  ray[kFirst * kRun] = -half, ray[kLast * kRun] = half, ray[kCentre * kRun] = centre - middle;
}

// Overwrites the table with the rays of the blocks `rows` (or of the first blocks), each of 1 << `shift` events.
// `poses` may be null. A ray is kept within `reach` of its timing bin's centre.
//
// The look-ups have loops of their own, so that a CPU has many in flight and does the arithmetic in vectors.
GR_KERNEL expand_events(Index count, float* ray_table, const int* words, const int* rows, int shift, const float* faces,
                        const float* poses, Box box, float reach) {
  for_each_run(count, Index(1) << shift, [=](Index block, Index from, Index to) {
    const int size = kRun > 1 ? int(to - from) : 1;
    const int* const own = words + 3 * (((rows ? rows[block] : block) << shift) + from);
    unsigned crystals[2][kRun], spots[2][kRun];
    float centres[kRun], ends[2][3][kRun], rays[kRayColumns * kRun];
    for (int j = 0; j < size; ++j) {
      const unsigned a = own[3 * j], b = own[3 * j + 1], variant = a >> 24 | b >> 24 << 8;
      crystals[0][j] = a & kCrystalBits, spots[0][j] = spot_on_face(a & kCrystalBits, b & kCrystalBits, variant);
      crystals[1][j] = b & kCrystalBits, spots[1][j] = spot_on_face(b & kCrystalBits, a & kCrystalBits, variant);
      centres[j] = float(short(own[3 * j + 2] & 0xFFFF)) * (1.f / 16.f);
    }
    for (int end = 0; end < 2; ++end) {
      for (int j = 0; j < size; ++j) {
        if (j + kFacesAhead < size) ask_for_face(faces + 9 * int(crystals[end][j + kFacesAhead]));
        Point point = point_on_face(faces + 9 * int(crystals[end][j]), spots[end][j]);
        if (poses) point = posed(poses + 12 * (unsigned(own[3 * j + 2]) >> 16), point);
        ends[end][0][j] = point.x, ends[end][1][j] = point.y, ends[end][2][j] = point.z;
      }
    }
    for (int j = 0; j < size; ++j) {
      const auto point = [&](int end) { return Point{ends[end][0][j], ends[end][1][j], ends[end][2][j]}; };
      write_ray(rays + j, point(0), point(1), centres[j], box, reach);
    }
    float* const table = ray_table + ((block << shift) + from) * kRayColumns;
    for (int j = 0; j < size; ++j) {
      for (int k = 0; k < kRayColumns; ++k) table[j * kRayColumns + k] = rays[k * kRun + j];
    }
  });
}
