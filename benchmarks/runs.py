"""What is run in a process of its own, so that its peak memory is its own."""

import json
import math
import time
from pathlib import Path

import cylinder_events
import numpy as np
import workloads
from measure import peak_megabytes, seconds

import gpurecon as gr
import gpurecon.cli
from gpurecon.algorithms.emission import EmissionRun
from gpurecon.corrections.efficiencies import Efficiencies
from gpurecon.geometry import lines_of
from gpurecon.geometry.ring import plane_ends
from gpurecon.projectors.events import sensitivity
from gpurecon.scans.histogram import Histogram
from gpurecon.scans.normalisation import Normalisation


def command(*arguments):
    """`gpurecon ARGUMENTS`, and the seconds that its sensitivities took."""
    untimed, spent = EmissionRun._sensitivities, []

    def timed(run, *rest):
        started, images = time.perf_counter(), untimed(run, *rest)
        run.backend.wait()
        spent.append(time.perf_counter() - started)
        return images

    EmissionRun._sensitivities = timed
    assert gpurecon.cli.main([*map(str, arguments), "--quiet"]) == 0
    return dict(sensitivities=sum(spent))


def long_scan(by_command, backend, subsets, grid_flags):
    """One iteration from long.cdh to long.nii: the seconds of the sensitivity image and of the iteration. In Python,
    the caller holds all the events in memory.
    """
    untimed, spent = sensitivity.of_crystals, []

    def timed(*arguments):
        started, image = time.perf_counter(), untimed(*arguments)
        spent.append(time.perf_counter() - started)
        return image

    sensitivity.of_crystals = timed
    settings = dict(attenuation="water.nii", memory_limit="4GB", iterations=1, subsets=subsets, backend=backend)
    settings |= grid_flags
    if by_command:
        flags = [own for name, value in settings.items() for own in (f"--{name.replace('_', '-')}", *np.ravel(value))]
        command("reconstruct", "long.cdh", "--crystals", "crystals.npy", *flags, "-o", "long.nii")
    else:
        rows, resolution = (
            np.fromfile("long.cdf", cylinder_events.ROW),
            workloads.long_scanner(True).geometry.tof.resolution,
        )
        detectors = gr.Detectors(np.load("crystals.npy"))
        gr.reconstruct(
            gr.Events(detectors, rows["first"], rows["second"], rows["difference"], resolution),
            output="long.nii",
            **settings,
        )
    (record,) = json.loads(Path("long.nii.json").read_text())["history"]
    return dict(sensitivity=sum(spent), iteration=record["seconds"])


def spect(quick, backend, threads, views, subsets):
    """Four iterations of OSEM from counts.npy to NAME.npy, by one of our backends or by "pytomography"."""
    (geometry, grid, mu), counts = workloads.spect(quick, views), np.load("counts.npy")
    if backend == "pytomography":
        from peers import pytomography

        pytomography.load(threads)
        started = time.perf_counter()
        image = pytomography.osem(geometry, grid, counts, mu, workloads.COLLIMATOR, 4, subsets)
    else:
        gr.Projector(geometry, grid, backend=backend).forward(mu, [0])  # On a GPU this compiles.
        started = time.perf_counter()
        projector = gr.Projector(geometry, grid, attenuation=mu, collimator=workloads.COLLIMATOR, backend=backend)
        image = gr.osem(gr.EmissionProblem(projector, counts), 4, subsets).image
    spent = time.perf_counter() - started
    np.save(f"{backend}.npy", image)
    return dict(seconds=spent)


def projections(quick, backend, span, ring_difference, views, rounds):
    """Forward and back on the mMR: the best seconds, and the MB that were taken before."""
    before, grid = peak_megabytes(), workloads.mmr(quick).grid
    geometry = gr.RingGeometry.from_scanner("siemens-mmr", span, ring_difference, bins=9 if quick else 344)
    projector, image = gr.Projector(geometry, grid, rays_per_bin=1, backend=backend), np.ones(grid.shape, np.float32)
    views = np.linspace(0, geometry.views, views, endpoint=False).astype(int)
    best = min(seconds(lambda: projector.back(projector.forward(image, views), views)) for _ in range(rounds))
    return dict(seconds=best, before=before, planes=geometry.shape[2])


def long_sinogram(quick, backend, count):
    """Events of a cylinder, histogrammed at span 19 up to a ring difference of 85, with five views mashed into one."""
    geometry, grid, _ = workloads.long_scanner(quick, max_ring_difference=85)
    scanner = cylinder_events.Scanner(geometry)
    rows = np.concatenate(list(scanner.events(count)))
    detectors, resolution = gr.Detectors(scanner.positions), geometry.tof.resolution
    events = gr.Events(detectors, rows["first"], rows["second"], rows["difference"], resolution)
    one_line = gr.RingGeometry(
        crystals=2, radius=1, bins=1, ring_positions=geometry.ring_positions, segments=geometry.segments
    )
    pairs = Efficiencies(one_line, Normalisation(np.ones((len(geometry.ring_positions), 2), np.float32))).load()
    # A pair of crystals sees less, the longer its ray and the more obliquely that meets their faces.
    lines, (start, end) = lines_of(geometry), plane_ends(geometry)
    level = lines.half_lengths[:, None] ** 2
    factors = np.float32(pairs * (level / (level + (end - start) ** 2 / 4)) ** 2)[..., None]

    projector = gr.Projector(geometry, grid, attenuation=scanner.water(), backend=backend, memory_limit="4GB")
    started = time.perf_counter()
    problem = gr.EmissionProblem(projector, Histogram(events, geometry), factors)
    listed = time.perf_counter()
    result = gr.osem(problem, 1, 4)
    iteration, sparse = result.history[0].seconds, problem.terms.sparse
    return dict(
        counts=float(sparse.occupied.counts[np.arange(sparse.occupied.blocks)].sum()) if sparse else count,
        bins=math.prod(geometry.shape),
        listing=listed - started,
        sensitivities=time.perf_counter() - listed - iteration,
        iteration=iteration,
        unevenness=0 if quick else cylinder_events.unevenness(gr.Image(grid, result.image), 10, 4),
    )
