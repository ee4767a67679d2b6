"""The docs' examples run, their commands parse, and their links lead somewhere."""

import inspect
import re
import shlex
import tomllib
from pathlib import Path

import pytest

import gpurecon as gr
from gpurecon.batch.jobs_file import _table
from gpurecon.cli.arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_python_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(ROOT / "docs/python.md", "python")), names)
    assert names["result"].image.shape == (48, 48, 7)


def test_examples_of_extending(torch):
    names = {}
    exec("\n".join(blocks(ROOT / "docs/extending.md", "python")), names)
    assert names["result"].image.shape == (32, 32, 1)


def test_toml_examples(tmp_path):
    (tmp_path / "scan.toml").write_text(blocks(ROOT / "docs/files.md", "toml")[0])
    assert gr.read_geometry(tmp_path / "scan.toml").shape == (120, 128, 64)
    jobs = tomllib.loads(blocks(ROOT / "docs/batches.md", "toml")[0])
    assert _table(jobs["defaults"] | jobs["job"][0])["iterations"] == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_links(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    assert all(parse(shlex.split(line, comments=True)[1:]).command for line in lines if line.startswith("gpurecon "))
    assert [
        link
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
        if not (page.parent / link).exists()
    ] == []


def test_public_signatures_can_be_inspected():
    """That evaluates their annotations, so a name that is imported only for mypy must be quoted."""
    owners = [getattr(gr, name) for name in gr.__all__]
    members = [own for owner in owners for key, own in inspect.getmembers(owner) if key[0] != "_" or key == "__init__"]
    signatures = {own: inspect.signature(own) for own in owners + members if inspect.isfunction(own)}
    assert list(signatures[gr.Projector.as_linear_operator].parameters) == ["self", "views"]
