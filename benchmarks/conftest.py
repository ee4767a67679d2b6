"""pytest benchmarks [--quick]. Peers that are found are timed in the same run, and a table of ratios ends it."""

import pytest

import gpurecon as gr
from gpurecon.backends import get_backend

_rows = []


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="tiny sizes, on every backend: this only shows that the suite runs"
    )


@pytest.fixture(scope="session")
def quick(request):
    return request.config.getoption("--quick")


@pytest.fixture(params=["cuda", "cpu", "numpy"])
def backend(request, quick):
    if request.param == "numpy" and not quick:
        pytest.skip("it would take hours")
    try:
        return get_backend(request.param).name
    except gr.BackendError as error:
        pytest.skip(str(error))


@pytest.fixture
def note():
    """Adds a row to the table."""
    return lambda *cells: _rows.append(cells)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(get_backend("cpu").device)
    for cells in _rows:
        terminalreporter.line("| " + " | ".join(cells) + " |")
