// Every kernel of the CUDA backend. Python inlines these includes, as CuPy's disk cache does not see included files.
#include "../priors.h"
#include "../sinograms.h"
#include "../updates.h"
#include "parallel.cu"
#include "rays.cu"
#include "ring.cu"
