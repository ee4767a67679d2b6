"""The CUDA source, compiled by NVRTC and executed on the host. Every kernel is covered, with no list to keep."""

import pytest
from cuda_host import checks, nvrtc

from gpurecon.backends import get_backend, sources
from gpurecon.backends.cuda.backend import OPTIONS
from gpurecon.backends.signatures import KERNEL
from gpurecon.cli.selftest.checks import check_kernels

SOURCE = sources.inlined("cuda/module.cu")


@pytest.fixture
def compiled(missing):
    if nvrtc.library() is None:
        missing("NVRTC")
    return lambda architecture, source=SOURCE: nvrtc.compile_kernels(source, architecture, OPTIONS)


def faults(kernels):
    """Only sums, whose last parameter is `total`, may use float64."""
    sums = [found["name"] for found in KERNEL.finditer(SOURCE) if found["parameters"].endswith("double* total")]
    return [name for name, k in kernels.items() if k.stack or k.spills or (k.float64 and name not in sums)]


def test_every_kernel_compiles_cleanly_and_takes_what_the_launcher_packs(compiled, machine):
    kernels = compiled(80)
    assert not faults(kernels)
    for case in checks.cases().values():
        case("cuda")
    assert {name: sizes for name, _, sizes in machine.log} == {name: k.parameters for name, k in kernels.items()}


@pytest.mark.thorough
@pytest.mark.parametrize("architecture", [own for own in nvrtc.ARCHITECTURES if own != 80])
def test_every_kernel_compiles_cleanly_for_the_other_architectures(compiled, architecture):
    kernels = compiled(architecture)
    assert kernels.keys() == {found["name"] for found in KERNEL.finditer(SOURCE)} and not faults(kernels)


def test_the_compile_check_sees_a_double_and_a_stack_frame(compiled):
    planted = """
    extern "C" __global__ void doubled(float* x) { x[0] *= 0.1; }
    extern "C" __global__ void stacked(float* x, int n) {
      float t[99];
      for (int i = 0; i < n; ++i) t[i] = x[i];
      x[0] = t[n / 2];
    }
    """
    assert sorted(faults(compiled(80, planted))) == ["doubled", "stacked"]


def test_the_module_holds_every_kernel_file():
    for path in [*sources.KERNELS.glob("*.h"), *sources.KERNELS.glob("cuda/*")]:
        assert path.read_text().splitlines()[0] in SOURCE, path


@pytest.mark.parametrize(("block", "most_blocks", "multiprocessors"), [(32, 3, 1), (96, None, 108), (1024, None, 4)])
def test_any_block_size_card_size_and_thread_order(block, most_blocks, multiprocessors):
    assert checks.failures(block, most_blocks=most_blocks, shuffle=True, multiprocessors=multiprocessors) == []


@pytest.mark.thorough
def test_sanitisers_find_nothing():
    result = checks.run_sanitised(sources.KERNELS, 32, 160)
    assert result.returncode == 0, result.stderr


@pytest.mark.thorough
def test_no_two_threads_race():
    assert checks.failures(mode="recorded") == []


def test_a_kernel_that_no_case_launches_is_a_failure(machine):
    get_backend("cuda").signatures.kernels["forgotten"] = []
    assert check_kernels("cuda", checks.reference())["failures"] == ["forgotten: never launched"]
