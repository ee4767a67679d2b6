"""Each check of the CUDA path bites: a fault is planted in the product, and the check that passes without it fails."""

import numpy as np
import pytest
import test_cuda_backend
from cuda_host import checks

from gpurecon import BackendError
from gpurecon.backends import signatures, sources
from gpurecon.backends.cuda import backend as cuda


def test_a_python_float_for_a_float_parameter(monkeypatch):
    by_value = signatures._by_value
    monkeypatch.setattr(
        signatures, "_by_value", lambda dtype, value: float(value) if dtype == "f4" else by_value(dtype, value)
    )
    assert any("takes arguments of" in failure for failure in checks.failures())


def test_a_transposed_array(machine):
    machine.cupy.ascontiguousarray = lambda array, dtype=None: array
    with pytest.raises(TypeError, match="contiguous"):
        test_cuda_backend.test_a_transposed_device_array_is_read_by_its_strides(machine)


def test_a_host_array_in_a_device_expression(monkeypatch):
    monkeypatch.setattr(cuda, "on_gpu", lambda values: True)
    monkeypatch.setattr(cuda.CudaBackend, "upload", lambda self, values, dtype=None: np.asarray(values, dtype))
    with pytest.raises(BackendError, match="must be a contiguous"):
        checks.failures()


def an_edited_header_takes_effect(plant):
    assert checks.failures() == []
    plant("updates.h", "updated = old * back[i] / s", "updated = 2.f * old * back[i] / s")
    assert any(failure.startswith("osem: differs") for failure in checks.failures())


def test_an_edited_header_is_never_served_from_the_cache(plant):
    an_edited_header_takes_effect(plant)


def test_a_stale_header(plant, monkeypatch):
    """With a header included and not inlined, a cache that goes by the text serves the old kernel."""
    header = sources.KERNELS / "updates.h"
    plant("updates.h", '#include "portable.h"\n', "")
    declarations = (
        "/*\n"
        + "".join(f"GR_KERNEL {text.split(')')[0]})\n" for text in header.read_text().split("\nGR_KERNEL ")[1:])
        + "*/"
    )
    plant("cuda/module.cu", '#include "../updates.h"', f"#include <{header}>\n{declarations}")
    with pytest.raises(AssertionError, match="assert False"):
        an_edited_header_takes_effect(plant)
