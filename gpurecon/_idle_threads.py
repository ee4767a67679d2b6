"""Imported before NumPy, whose OpenBLAS reads this once."""

import os

# By default each of its threads, one a core, spins for 2^28 cycles when it starts and after every product. That takes
# the cores from our kernels.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
