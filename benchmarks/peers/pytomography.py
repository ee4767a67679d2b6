"""PyTomography's SPECT model, on the CPU. Its lengths are in cm, and its arrays have our order."""

import importlib.util


def find():
    return importlib.util.find_spec("pytomography")


def load(threads):
    """Import it, which is not timed."""
    import pytomography.algorithms
    import pytomography.projectors.SPECT
    import torch

    pytomography.set_device("cpu")
    torch.set_num_threads(threads)


def osem(geometry, grid, counts, mu, collimator, iterations, subsets):
    """The image, in our unit: its projector sums voxels where ours sums mm."""
    import torch
    from pytomography.algorithms import OSEM
    from pytomography.likelihoods import PoissonLogLikelihood
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta, SPECTPSFMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

    sides, views = [side / 10 for side in grid.voxel_size], geometry.shape[0]
    physics = [
        SPECTAttenuationTransform(torch.from_numpy(mu)),
        SPECTPSFTransform(SPECTPSFMeta((collimator.slope, collimator.sigma0 / 10))),
    ]
    radii = [geometry.radius / 10] * views
    angles = [(angle + 180) % 360 for angle in geometry.angles]  # Its head starts on the other side.
    camera = SPECTProjMeta(geometry.shape[1:], sides[1:], angles, radii)
    system = SPECTSystemMatrix(physics, [], SPECTObjectMeta(sides, grid.shape), camera)
    image = OSEM(PoissonLogLikelihood(system, torch.from_numpy(counts)))(n_iters=iterations, n_subsets=subsets)
    return image.numpy() / grid.voxel_size[0]
