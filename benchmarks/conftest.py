"""pytest benchmarks [--quick] [--once] [--into FOLDER]. Peers that are found are timed in the same run."""

import pytest
from report import Report

import gpurecon as gr
from gpurecon.backends import get_backend

_report = Report()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="tiny sizes: this only shows that the suite runs")
    parser.addoption("--once", action="store_true", help="one turn, not three, beside a peer that takes minutes")
    parser.addoption("--into", default="build/benchmarks", help="the folder for speed.md and its chart")


@pytest.fixture(scope="session")
def quick(request):
    return request.config.getoption("--quick")


@pytest.fixture
def slow_turns(request, quick):
    return 1 if quick or request.config.getoption("--once") else 3


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def _usable(name):
    try:
        _report.devices[name] = get_backend(name).device
    except gr.BackendError as error:
        pytest.skip(str(error))
    return name


@pytest.fixture(params=["cuda", "cpu", "numpy"])
def backend(request):
    return _usable(request.param)


@pytest.fixture(params=["cuda", "cpu"])
def compiled(request):
    """A backend for workloads that would take numpy hours."""
    return _usable(request.param)


@pytest.fixture
def threads():
    """Those of the cpu backend, which peers get too."""
    return get_backend(_usable("cpu")).threads


@pytest.fixture
def report():
    return _report


def pytest_terminal_summary(terminalreporter, config):
    folder = config.invocation_params.dir / config.getoption("--into")
    _report.write(folder)
    terminalreporter.section(_report.hardware() or "numpy")
    for line in [*_report.tables(), "", f"These are in {folder / 'speed.md'}."]:
        terminalreporter.line(line)
