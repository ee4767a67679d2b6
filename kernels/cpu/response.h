// The time-of-flight response of ../flight.h, a vector at a time.
#pragma once
#include "../flight.h"
#include "vectors.h"

GR_INLINE Floats response_below(const Flight& flight, const float* table, Floats d) {
  const Floats reach = in_every_lane(flight.reach), place = (clamped(d, -reach, reach) + reach) * flight.per_mm;
  const Ints below = __builtin_convertvector(place, Ints);
  const Floats low = gather(table, below);
  return low + (place - __builtin_convertvector(below, Floats)) * (gather(table + 1, below) - low);
}
