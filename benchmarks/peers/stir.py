"""STIR, through its program OSMAPOSL, which must be on the PATH."""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path

from measure import peak_megabytes

# One ray a bin, and otherwise STIR's defaults: it uses every symmetry and keeps the matrix's rows once it has them.
_PARAMETERS = """OSMAPOSLParameters :=
objective function type := PoissonLogLikelihoodWithLinearModelForMeanAndProjData
PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
  input file := {scan}
  additive sinogram := {background}
  projector pair type := Matrix
  Projector Pair Using Matrix Parameters :=
    Matrix type := Ray Tracing
    Ray tracing matrix parameters :=
      number of rays in tangential direction to trace for each bin := 1
    End Ray tracing matrix parameters :=
  End Projector Pair Using Matrix Parameters :=
  use subset sensitivities := 1
End PoissonLogLikelihoodWithLinearModelForMeanAndProjData Parameters :=
initial estimate := {initial}
output filename prefix := stir
number of subsets := {subsets}
number of subiterations := {subsets}
save estimates at subiteration intervals := {subsets}
END :=
"""


def find():
    return shutil.which("OSMAPOSL")


def osem(scan, background, initial, subsets, threads):
    """One iteration, in the working folder: its seconds and the peak MB. The image is stir_SUBSETS.hv.

    STIR reports the end of each subset, so the time is scaled up from the subsets after the first.
    """
    Path("stir.par").write_text(_PARAMETERS.format(scan=scan, background=background, initial=initial, subsets=subsets))
    environment, ends, peak, lines = os.environ | {"OMP_NUM_THREADS": str(threads)}, [], 0, []
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    with subprocess.Popen([find(), "stir.par"], env=environment, **pipes) as process:
        for line in process.stdout:
            lines.append(line)
            if re.search(r"subiteration #\d+ completed", line):
                ends.append(time.perf_counter())
                peak = max(peak, peak_megabytes(process.pid))
    assert process.returncode == 0 and len(ends) == subsets, "".join(lines[-20:])
    return (ends[-1] - ends[0]) * subsets / (subsets - 1), peak
