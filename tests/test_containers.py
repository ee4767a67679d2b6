"""The scripts of docker/, with mocks for the programs that they call. docker/build.sh tries the image itself."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

DOCKER = Path(__file__).parents[1] / "docker"
HOSTS = dict(PYTHONPATH="/host/python", PYTHONHOME="/host", CUDA_VISIBLE_DEVICES="2,3")


@pytest.fixture
def run(tmp_path):
    """Runs a script with programs that only record their calls, and that fail on the words given for each."""
    (tmp_path / "bin").mkdir()

    def run(shell, script, *arguments, programs, **environment):
        for name, failing in programs.items():
            (tmp_path / "bin" / name).write_text(
                f"#!{sys.executable} -IS\nimport json, os, sys\n"
                f"with open({str(tmp_path / 'calls')!r}, 'a') as calls:\n"
                f"    print(json.dumps([[{name!r}, *sys.argv[1:]], dict(os.environ)]), file=calls)\n"
                f"sys.exit(sys.argv[1] in {failing!r})"
            )
            (tmp_path / "bin" / name).chmod(0o755)
        (tmp_path / "calls").write_text("")
        environment["PATH"] = f"{tmp_path / 'bin'}:{os.defpath}"
        ended = subprocess.run(
            [shell, DOCKER / script, *arguments], env=environment, cwd=tmp_path, capture_output=True, text=True
        )
        return ended, [json.loads(line) for line in (tmp_path / "calls").read_text().splitlines()]

    return run


@pytest.mark.parametrize("exists", [True, False])
def test_slurm_binds_its_scratch_folder_and_keeps_the_hosts_python_out(run, tmp_path, exists):
    (tmp_path / "jobs.toml").touch()
    scratch = tmp_path / "job 7"
    if exists:
        scratch.mkdir()
    _, ((words, seen),) = run(
        "bash", "slurm.sh", "a.sif", "jobs.toml", programs=dict(apptainer=[]), TMPDIR=str(scratch), **HOSTS
    )
    binds = ["--bind", str(tmp_path)] + ["--bind", str(scratch)] * exists
    assert words == ["apptainer", "run", "--nv", *binds, "a.sif", "batch", str(tmp_path / "jobs.toml")]
    assert seen.get("TMPDIR") == (str(scratch) if exists else None)
    assert seen.keys() & HOSTS.keys() == {"CUDA_VISIBLE_DEVICES"}


@pytest.mark.parametrize("arguments", [["a.sif"], ["a.sif", "lost.toml"]])
def test_slurm_gives_its_usage(run, arguments):
    ended, calls = run("bash", "slurm.sh", *arguments, programs=dict(apptainer=[]))
    assert (ended.returncode, calls) == (2, []) and ended.stderr.startswith("usage: sbatch")


@pytest.mark.parametrize("name", ["TMPDIR", "CUPY_CACHE_DIR", "MPLCONFIGDIR"])
def test_the_entry_point_replaces_a_folder_that_cannot_be_made(run, tmp_path, name):
    (tmp_path / "a file").touch()
    given = dict(HOSTS, CUDA_PATH="/host/cuda", TMPDIR=str(tmp_path)) | {name: str(tmp_path / "a file/scratch")}
    ended, ((words, seen),) = run("sh", "entry.sh", "batch", "my jobs.toml", programs=dict(gpurecon=[]), **given)
    assert words == ["gpurecon", "batch", "my jobs.toml"]
    assert all(Path(seen[own]).is_dir() for own in ("TMPDIR", "CUPY_CACHE_DIR", "MPLCONFIGDIR"))
    assert ended.stderr.count("warning") == 1 and f"{name} is {given[name]}, which cannot be written" in ended.stderr
    assert seen.keys() & {*HOSTS, "CUDA_PATH"} == {"CUDA_VISIBLE_DEVICES"}


def test_the_entry_point_keeps_folders_that_work(run, tmp_path):
    given = dict(TMPDIR=str(tmp_path), CUPY_CACHE_DIR=str(tmp_path / "new/cache"))
    ended, ((words, seen),) = run("sh", "entry.sh", "dask", "scheduler", programs=dict(dask=[]), **given)
    assert words == ["dask", "scheduler"] and given.items() <= seen.items() and not ended.stderr
    assert os.listdir(tmp_path / "new/cache") == []


def test_compose_builds_its_image_once_and_pulls_none():
    services = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
    (builder,) = (name for name, service in services.items() if "build" in service)
    for name, service in services.items():
        assert (service["image"], service["pull_policy"]) == (services[builder]["image"], "never")
        assert name == builder or builder in service["depends_on"]


def test_the_build_passes_over_a_client_with_no_engine(run):
    ended, calls = run("bash", "build.sh", "cpu", programs=dict(docker=["info"], podman=[]), BASE="mine:12")
    _, _, build, trial = (words for words, _ in calls)
    assert build[:2] == ["podman", "build"] and {"cpu", "gpurecon:cpu", "BASE=mine:12"} <= set(build)
    assert trial[:2] == ["podman", "run"] and (DOCKER / "trial.py").read_text().strip() in trial
    assert ended.returncode == 0


@pytest.mark.parametrize(
    ("target", "failing", "message"),
    [
        ("tpu", [], "unknown target 'tpu'"),
        ("gpu", ["info"], "no engine works here"),
        ("gpu", ["build"], "gpurecon:gpu was not built"),
        ("gpu", ["run"], "gpurecon:gpu was built, but failed its trial"),
    ],
)
@pytest.mark.parametrize("engine", ["docker", "buildah"])
def test_the_build_says_what_failed(run, engine, target, failing, message):
    ended, _ = run("bash", "build.sh", target, programs={engine: failing}, ENGINE=engine)
    assert ended.returncode == 1 and message in ended.stderr and not ended.stdout
