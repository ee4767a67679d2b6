"""The simulator is not part of CI, but what its results are checked against is."""

import numpy as np
import pytest
import samples
import simulated_projection
from reference import assert_close

import gpurecon as gr


@pytest.mark.parametrize("direction", ["forward", "back"])
def test_a_sample_of_scattered_bins_has_the_values_of_the_whole_scanner(machine, direction):
    sample = samples.some_bins(samples.workloads.discovery_mi(False), [34], np.array([200, 207, 367]))
    given = samples.inputs(sample)[direction == "back"]
    got = getattr(gr.Projector(*sample[:2], backend="cuda"), direction)(given, sample.views)
    assert_close(got, simulated_projection.on_the_cpu(sample, direction, None), 1e-4)
