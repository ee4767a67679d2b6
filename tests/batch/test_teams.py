"""Runs that are shared among a team, beside the same runs in one piece."""

import itertools
import os
import sys
import threading

import numpy as np
import pytest
from teams import in_a_team, led

import gpurecon as gr
from gpurecon.algorithms import ALGORITHMS
from gpurecon.algorithms import shared_state as state
from gpurecon.algorithms.pairings import IN_SLABS
from gpurecon.batch.sharing import memory
from gpurecon.batch.sharing.links import Links, Lost
from gpurecon.objectives.dealing import owners_of
from gpurecon.objectives.sparse import choice

GRID = gr.ImageGrid((11, 9, 5), (9, 10, 7), (3, -2, 0))
GEOMETRY = gr.ParallelGeometry(np.arange(20) * 18, 12, 8.0, 5, 7.0, radius=120)
RANDOM = np.random.default_rng(0)
KAPPA, ANATOMY, START = (0.5 + RANDOM.random(GRID.shape, np.float32) for _ in range(3))
FACTORS = 0.5 + RANDOM.random(GEOMETRY.shape, np.float32)
COUNTS = RANDOM.poisson(FACTORS * gr.Projector(GEOMETRY, GRID).forward(ANATOMY**3 / 4) + 2)
HUBER = gr.HuberPrior(3, delta=0.1, neighbors=26, kappa=KAPPA)


def reconstructed(name, prior=None, backend="cpu", limit=None, **settings):
    projector = gr.Projector(GEOMETRY, GRID, backend=backend, memory_limit=limit)
    problem = gr.EmissionProblem(projector, COUNTS, FACTORS, 2, prior)
    subsets = {} if name in ("mlem", "map_em", "map_aem") or "schedule" in settings else dict(subsets=5)
    return ALGORITHMS[name](problem, **dict(iterations=4, objective=True) | subsets | settings)


def assert_alike(result, alone):
    """Only the order of float32 sums differs."""
    np.testing.assert_allclose(result.image, alone.image, atol=2e-5 * alone.image.max(), equal_nan=False)
    ours, theirs = ([(own.objective, own.deviance, own.change or 0) for own in run.history] for run in (result, alone))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, equal_nan=False)
    np.testing.assert_allclose(np.array(ours)[:, 0], np.array(theirs)[:, 0], rtol=1e-6)


@pytest.mark.parametrize("near", ["all", "some", "none"])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 7])
def test_sums_and_gathers(size, near, monkeypatch):
    """With 7 members, some have no plane. An image is larger than a socket's buffer."""
    taken, turns = memory.taken, itertools.count()
    shares = dict(all=lambda: True, some=lambda: next(turns) % 7 > 0, none=lambda: False)[near]
    monkeypatch.setattr(memory, "taken", lambda *arguments: taken(*arguments) if shares() else None)
    shape = (5, 3, 4) if size > 2 else (5, 600, 700)
    parts = np.random.default_rng(size).integers(0, 100, (size, 2, *shape), np.int8)

    def member(team):
        exchange = team.exchange(shape)
        for turn in range(2):
            exchange.sums += parts[team.rank, turn]
            exchange.add_up()
            exchange.gather(exchange.sums[exchange.own])
            exchange.sums[exchange.own] = 0
            assert np.array_equal(exchange.whole, parts[:, turn].sum(axis=0)) and not exchange.sums.any()
        return team.tell(team.rank * "é")

    assert led(size, member) == [rank * "é" for rank in range(size)]


def test_each_subset_and_all_the_views_are_dealt_evenly():
    subsets = [np.arange(first, 252, 21) for first in range(21)]
    for members in 2, 5, 64:
        owners = owners_of(subsets, 252, members)
        assert all(np.ptp(np.bincount(owners[own], minlength=members)) <= 1 for own in [*subsets, np.arange(252)])


CASES = [
    *((name, None, {}) for name in IN_SLABS if name != "kernel_em"),
    *((name, HUBER, {}) for name in ("osl", "cosem", "ecosem", "map_aem", "bsrem", "os_sps", "svrg", "saga")),
    ("kernel_em", None, dict(anatomy=ANATOMY)),
    ("osem", None, dict(schedule=(10, 4, 1), rescale=True, post_filter=15, initial=START, tolerance=0.03)),
    ("osem", None, dict(cumulative=True, post_filter=200)),
    ("bsrem", gr.RelativeDifferencePrior(2), dict(original=True)),
    ("saga", gr.QuadraticPrior(5, anatomy=ANATOMY), dict(initial=START)),
    ("cosem", gr.QuadraticPrior(5), dict(backend="numpy", iterations=1)),
]


@pytest.mark.parametrize(("name", "prior", "settings"), CASES, ids=[case[0] for case in CASES])
def test_a_team_gives_the_image_of_one_process(name, prior, settings):
    shared = led(3, lambda team: reconstructed(name, prior, **settings))
    assert_alike(shared, reconstructed(name, prior, **settings))


@pytest.mark.parametrize("name", ["osem", "bsrem", "svrg", "saga"])
def test_few_counts_that_only_some_members_list(name, monkeypatch):
    ring = gr.RingGeometry(crystals=24, radius=90, bins=11, ring_positions=[-16, -5, 5, 16], span=3)
    counts = np.random.default_rng(0).poisson(0.2, ring.shape)
    counts[::3] += 1  # the leader's

    def run(team=None):
        problem = gr.EmissionProblem(gr.Projector(ring, GRID, backend="cpu"), counts, 2, 0.01)
        result = ALGORITHMS[name](problem, 3, 2 * [range(12)], objective=True)
        assert team is None or bool(problem.terms.share.problem.terms.sparse) == (team.rank > 0)
        return result

    monkeypatch.setattr(choice, "most_listed", lambda backend, model: 0.7)
    shared = led(3, run)
    monkeypatch.setattr(choice, "most_listed", lambda backend, model: 0)
    assert_alike(shared, run())


@pytest.mark.parametrize("size", [6, 21])
def test_more_members_than_a_subset_has_views_or_than_there_are_views_and_planes(size):
    shared = led(size, lambda team: reconstructed("svrg", HUBER, iterations=2))
    assert_alike(shared, reconstructed("svrg", HUBER, iterations=2))


def test_a_member_holds_its_share_of_the_data_and_of_the_subsets_images():
    def held(team):
        problem = gr.EmissionProblem(gr.Projector(GEOMETRY, GRID, backend="cpu"), COUNTS, FACTORS, FACTORS)
        gr.osem(problem, 1, 5)
        assert problem.terms.measured.resident is None
        data = problem.terms.share.problem.terms.measured.resident
        return [len(own) for own in data], problem.terms.sensitivities.of_subsets.whole_shape

    assert in_a_team(2, held) == [([10, 10, 10], (5, planes, 9, 5)) for planes in (5, 6)]


@pytest.mark.parametrize("name", ["osem", "cosem", "svrg", "saga", "ecosem"])
def test_a_checkpoint_resumes_with_any_number_of_members(name, tmp_path):
    prior, path = None if name == "osem" else HUBER, tmp_path / "run"
    led(3, lambda team: reconstructed(name, prior, iterations=1, checkpoint=path))
    reconstructed(name, prior, iterations=2, checkpoint=path)
    resumed = led(2, lambda team: reconstructed(name, prior, checkpoint=path))
    assert_alike(resumed, reconstructed(name, prior))


@pytest.mark.parametrize(("lost", "first_step"), [({0}, 10), ({1}, 10), ({3}, 10), ({0, 2}, 10), ({1, 2}, 0)])
@pytest.mark.parametrize("name", ["cosem", "saga"])
def test_survivors_go_on_from_their_copies_if_those_cover_the_image(name, lost, first_step, monkeypatch):
    monkeypatch.setattr(state, "_WORK_PER_COPY", 0)
    kept, steps = [{} for _ in range(4)], []

    def dying(team):
        def progress(stage, done, total):
            if stage == name and done == 12 and team.rank in lost:
                raise Lost

        return reconstructed(name, HUBER, progress=progress)

    assert all(isinstance(own, Lost) for own in in_a_team(4, dying, kept))
    kept = [own for rank, own in enumerate(kept) if rank not in lost]
    result = led(len(kept), lambda team: reconstructed(name, HUBER, progress=lambda *step: steps.append(step)), kept)
    assert min(done for stage, done, _ in steps if stage == name) == first_step
    assert_alike(result, reconstructed(name, HUBER))


def test_on_cards(machine, tmp_path, monkeypatch):
    """The stand-in serves one thread at a time."""
    turn, wait = threading.Lock(), Links._wait

    def waiting(*arguments):
        turn.release()
        try:
            wait(*arguments)
        finally:
            turn.acquire()

    def member(team):
        with turn:
            return reconstructed("saga", HUBER, "cuda", iterations=iterations, checkpoint=tmp_path / "run")

    monkeypatch.setattr(Links, "_wait", waiting)
    for iterations in 1, 2:  # noqa: B007
        result = led(2, member)
    assert result.backend == "cuda"
    assert_alike(result, reconstructed("saga", HUBER, iterations=2))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares memory")
def test_memory_is_shared_with_any_build_of_python(monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    own, place = memory.offered((2, 3))
    memory.taken(place, (2, 3))[1, 2] = 7
    assert own.tolist() == [[0, 0, 0], [0, 0, 7]]
