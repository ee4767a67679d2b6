// The sweep for runs of neighbouring slices whose crossings fall at few places, the cuts: merged planes on the
// scanner's own slices. The cuts part a line into pieces, and a row holds a value for each slice of a piece. The rows
// of a stretch, a few centimetres of the line, fit the first cache. backends/cpu/cuts.py makes these tables.
#pragma once

struct Cuts {
  int bins;
  int planes;
  int rays;
  int reach;  // slices on either side of a plane that its axial rays cover; a run has as many more slots at each end
  int pieces;
  int stretches;
  int runs;
  int stacked;  // the most planes that may lie in one slice
  float steepest_mm;
  int spans;
  int slots;   // of all runs, with more than a column of zeros around each
  int rows;    // the most pieces in a stretch
  int margin;  // zeros on either side of a row, as far as a run reads
  int pitch;   // floats from a row to the next
};

// Where a piece ends, and how far a term that starts in it may reach: to the end of the next piece of its stretch. One
// more follows the last, here and in the next two tables.
struct Cut {
  float u;
  float reach;
};

// A piece's stretch, and its first change.
struct CutPiece {
  int stretch;
  int change;
};

// Its first piece and its first pass.
struct Stretch {
  int piece;
  int pass;
  float middle;  // in u
};

// Slots of one slope, a slice apart.
struct CutRun {
  int slot;
  int count;
  int rises;
};

// The slots of a run that meet the image in a stretch. A place in the rows is that of the first of them.
struct RunPass {
  int slot;
  int count;
  int rises;
  int end;   // in the last row
  int face;  // where its crossings are listed: each is the slice below the face, in the row that ends there
  int faces;
};

// After the piece of `row`, up to two runs move on by a slice. Their slots from these on then change slice 0 and up.
struct RunChange {
  int row;
  int one;
  int other;
};

// Planes of one slope whose slots follow each other.
struct PlaneSpan {
  int plane;
  int count;
  int slot;
  float rise_mm;
};

struct CutTables {
  const Cut* cuts;
  const CutPiece* pieces;
  const Stretch* stretches;
  const CutRun* runs;
  const int* lowest;  // [piece][run]: the slice of the run's first slot
  const RunPass* passes;
  const int* faces;
  const RunChange* changes;
  const PlaneSpan* spans;
  const float* taps;
};
