// The integral of a timing bin's response, from a table of cubics. It is short, so a warp's look-ups share a few
// sectors.
#pragma once
#include "../flight.h"

// `place` counts entries, and is not negative.
GR_INLINE float4 response_entry(const float* table, float place) {
  return __ldg(reinterpret_cast<const float4*>(table) + int(place));
}

GR_INLINE float response_from(float4 cubic, float place) {
  const float within = place - floorf(place);
  return fmaf(fmaf(fmaf(cubic.w, within, cubic.z), within, cubic.y), within, cubic.x);
}

GR_INLINE float response_at(const float* table, float place) {
  return response_from(response_entry(table, place), place);
}
