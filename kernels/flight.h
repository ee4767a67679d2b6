// Time of flight. A bin's response at distance d from its centre, along the ray, is its box blurred by the timing's
// Gaussian. Its integral is tabulated, so the weight of any stretch is a difference of two look-ups, and the bins'
// weights add up to the stretch's length however sharp the timing.
#pragma once
#include "trace.h"

struct Flight {
  int bins;
  float bin_size;  // mm
  float reach;     // the response is zero further from the centre; the table covers -reach..reach
  float per_mm;    // entries of the table
};

// The integral of the response up to d.
GR_INLINE float response_below(const Flight& flight, const float* table, float d) {
  const float place = (clamped(d, -flight.reach, flight.reach) + flight.reach) * flight.per_mm;
  const int below = int(place);
  return table[below] + (place - float(below)) * (table[below + 1] - table[below]);
}

GR_INLINE float bin_centre(const Flight& flight, int bin) {
  return (float(bin) - 0.5f * float(flight.bins - 1)) * flight.bin_size;
}
