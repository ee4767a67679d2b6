"""Each check of the CUDA path bites: a fault is planted in the product, and the check that passes without it fails."""

import inspect

import numpy as np
import pytest
import test_cuda_backend
import test_cuda_indices
import test_cuda_streaming
from cuda_host import checks, stand_in, streams

from gpurecon import BackendError
from gpurecon.backends import get_backend, signatures, sources
from gpurecon.backends.cuda import backend as cuda
from gpurecon.backends.cuda import streaming


@pytest.fixture
def few_kernels(plant):
    """A module with no projections, which builds sooner."""
    files = "../priors.h", "../sinograms.h", "../updates.h"
    (sources.KERNELS / "cuda/module.cu").write_text("".join(f'#include "{name}"\n' for name in files))


def test_a_python_float_for_a_float_parameter(monkeypatch):
    by_value = signatures.by_value
    monkeypatch.setattr(
        signatures, "by_value", lambda dtype, value: float(value) if dtype == "f4" else by_value(dtype, value)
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


def test_the_grid_stride_loop_removed(plant, few_kernels, machine):
    plant("cuda/loops.h", "i += stride", "i = count")
    with pytest.raises(AssertionError, match="Mismatched elements: 616 "):
        test_cuda_indices.test_a_grid_smaller_than_the_work(machine)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("cuda/loops.h", "Index(blockIdx.x) * blockDim.x", "blockIdx.x * blockDim.x"),
        ("cuda/loops.h", "row = i / width", "row = int(i) / width"),
        ("sinograms.h", "const Index own =", "const int own ="),
        ("sinograms.h", "Index row_start(", "int row_start("),
    ],
)
def test_a_32_bit_element_index(plant, few_kernels, machine, name, old, new):
    plant(name, old, new)
    with pytest.raises((AssertionError, streams.LaunchError), match=r"Not equal to tolerance|illegal"):
        test_cuda_indices.test_bins_beyond_two_to_the_32(test_cuda_indices.Huge(machine), "emission_ratio", [1])


def test_a_wait_that_does_nothing(machine, monkeypatch):
    monkeypatch.setattr(cuda.CudaBackend, "wait", lambda self: None)
    with pytest.raises(AssertionError):
        test_cuda_backend.test_wait_returns_when_the_card_is_idle(machine)
    with pytest.raises(AssertionError):
        test_cuda_backend.test_an_iteration_s_time_includes_its_kernels(machine, monkeypatch)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("buffer.copied.synchronize()", "pass", "pinned buffer is reused before its copy ends"),
        ("kernels.record(last.released)", "pass", "a copy from the host uses memory without waiting for copy_factors"),
        ("self.copies.wait_event(buffer.released)", "pass", "a copy from the host uses memory without waiting"),
        ("kernels.wait_event(", "(", "copy_factors uses memory without waiting for a copy"),
    ],
)
def test_a_buffer_reused_before_its_copy_or_its_kernels_end(monkeypatch, old, new, message):
    text, edited = inspect.getsource(streaming), dict(vars(streaming))
    assert old in text
    exec(text.replace(old, new), edited)
    monkeypatch.setattr(cuda, "Streamer", edited["Streamer"])
    with pytest.raises(streams.LaunchError, match=message), stand_in.installed():
        test_cuda_streaming.reconstruct()


def an_edited_header_takes_effect(plant):
    def clipped():
        with stand_in.installed():
            backend = get_backend("cuda")
            backend.run("clip_below", values := backend.zeros((1,)), 3)
            return backend.download(values)[0]

    assert clipped() == 3
    plant("updates.h", "larger(x[i], least)", "larger(x[i], 2.f * least)")
    assert clipped() == 6, "the edit had no effect"


def test_an_edited_header_is_never_served_from_the_cache(plant, few_kernels):
    an_edited_header_takes_effect(plant)


def test_a_wrong_value(monkeypatch):
    by_value = signatures.by_value
    monkeypatch.setattr(
        signatures, "by_value", lambda dtype, value: by_value(dtype, 1.01 * value if dtype == "f4" else value)
    )
    assert any(failure.startswith("osem: differs") for failure in checks.failures())
    assert checks.failures(only=["osem"])[0].startswith("osem: differs")


def test_a_stale_header(plant, few_kernels):
    """With a header included and not inlined, a cache that goes by the text serves the old kernel."""
    header = sources.KERNELS / "updates.h"
    plant("updates.h", '#include "priors.h"\n', "")
    declarations = "/*\n" + "".join(f"{found[0]}\n" for found in signatures.KERNEL.finditer(header.read_text())) + "*/"
    plant("cuda/module.cu", '#include "../updates.h"', f"#include <{header}>\n{declarations}")
    with pytest.raises(AssertionError, match="the edit had no effect"):
        an_edited_header_takes_effect(plant)
