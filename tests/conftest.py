import os

os.environ.setdefault(
    "OPENBLAS_NUM_THREADS", "1"
)  # Its idle threads spin, and would starve tests that run in parallel.
os.environ["GPURECON_CACHE"] = ""  # No test may find what an earlier run left.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("GPURECON_THREADS", "1")

import shutil
from pathlib import Path

import pytest
from cuda_host import build, stand_in
from hypothesis import HealthCheck, settings

from gpurecon.backends import sources
from gpurecon.backends.cuda.discovery import cupy_installed, gpu_visible
from gpurecon.cli import main

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "torch" in item.fixturenames:
            item.add_marker("thorough")


@pytest.fixture(scope="session")
def missing():
    """Skips a test for want of something; in CI, fails it."""
    return lambda what: (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


@pytest.fixture(scope="session")
def data(missing):
    if not DATA.is_dir():
        missing(f"the reference data in {DATA}")
    return DATA


@pytest.fixture(scope="session")
def torch(missing):
    try:
        import torch
    except ImportError:
        missing("PyTorch")
    torch.set_num_threads(1)
    return torch


@pytest.fixture
def machine():
    with stand_in.installed() as machine:
        yield machine


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """Edits a copy of the kernels, which the backend then uses. It runs once, so it is built without optimising."""
    for mode, (flags, common) in build.MODES.items():
        monkeypatch.setitem(build.MODES, mode, ([*flags, "-O0"], common))
    monkeypatch.setattr(sources, "KERNELS", shutil.copytree(sources.KERNELS, tmp_path / "kernels"))

    def edit(name, old, new):
        text = (sources.KERNELS / name).read_text()
        assert old in text
        (sources.KERNELS / name).write_text(text.replace(old, new))

    return edit


@pytest.fixture(params=["cuda", "cpu", "numpy"])
def backend(request):
    """Each backend. `cuda` runs on a real card where there is one, and on the stand-in elsewhere."""
    if request.param == "cuda" and not (cupy_installed() and gpu_visible()):
        request.getfixturevalue("machine")
    return request.param


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder. It returns the output, or with `fails` the one line of the error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        run.out, run.err = capsys.readouterr()
        assert bool(status) == fails, run.err
        if not fails:
            return run.out
        assert run.err.count("gpurecon: error: ") == 1
        return run.err.splitlines()[-1]

    return run
