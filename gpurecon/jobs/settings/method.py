"""The algorithm and its prior."""

from pathlib import Path

from ...algorithms import ALGORITHMS
from ...algorithms.analytic import WINDOWS
from ...objectives.priors import PRIORS, OwnPrior, PairPrior, Prior
from .flags import IMAGE, ImageSource, flag, part_of_job


@part_of_job
class MethodSettings:
    algorithm: str | None = flag(
        "method", str, "NAME", f"{', '.join(ALGORITHMS)} (default: osem, saga with a prior, qs_pcg with --blank)"
    )
    iterations: int | None = flag("method", int, "N", "passes over the data (default: by algorithm)")
    subsets: int | None = flag("method", int, "L", "default: from the views and the counts")
    initial: ImageSource | None = flag(
        "method",
        Path,
        "IMAGE",
        "the start: an image, or the word fbp (default: uniform)",
        objects=IMAGE,
        words=("fbp",),
    )
    tolerance: float | None = flag(
        "method", float, "T", "stop once an iteration changes the image by less than this share"
    )
    post_filter: float | None = flag("method", float, "FWHM", "smooth the result with a Gaussian this wide, in mm")
    objective: bool = flag("method", bool, "", "print the objective and the deviance after each iteration", False)
    schedule: tuple[int, ...] | None = flag(
        "method", int, "L ...", "osem: a pass with each of these numbers of subsets"
    )
    cumulative: bool = flag("method", bool, "", "osem: each subset holds those before it", False)
    rescale: str | None = flag("method", str, "TO", "osem, osl: counts; map_aem: objective (default) or counts")
    step: tuple[float, ...] | None = flag(
        "method", float, "A ...", "ramla, bsrem, os_sps, svrg: each iteration's; the last repeats"
    )
    original: bool = flag("method", bool, "", "bsrem: the original form, not the modified", False)
    h: float | None = flag("method", float, "H", "map_aem: the over-relaxation (default: 2)")
    curvature: str | None = flag("method", str, "KIND", "qs_psd, qs_pcg: mod (default) or pc")
    group_spacing: int | None = flag("method", int, "N", "coordinate_ascent: of a group's voxels (default: 3)")
    tissue: float | None = flag("method", float, "MU", "mlaa: the known tissue's attenuation in 1/cm (default: 0.096)")
    tissue_region: ImageSource | None = flag(
        "method", Path, "IMAGE", "mlaa: a mask of that tissue (default: the body's commonest value)", objects=IMAGE
    )
    attenuation_output: Path | None = flag("output", Path, "IMAGE", "mlaa: write the map that it finds", written=True)
    window: str | None = flag("method", str, "NAME", f"fbp: {', '.join(WINDOWS)} (default: hann)")
    cutoff: float | None = flag("method", float, "C", "fbp: where the window ends, as a share of Nyquist's frequency")

    prior: str | Prior | None = flag("prior", str, "NAME", ", ".join(PRIORS), objects=(PairPrior, OwnPrior))
    beta: float | None = flag("prior", float, "B", "the prior's strength")
    neighbors: int | None = flag("prior", int, "N", "of each voxel in the prior: 6 (default) or 26")
    delta: float | None = flag("prior", float, "D", "where the huber prior turns linear")
    sigma: float | None = flag("prior", float, "S", "the scale of the log-cosh prior")
    gamma: float | None = flag("prior", float, "G", "edge keeping of the relative-difference prior (default: 2)")
    epsilon: float | None = flag(
        "prior", float, "E", "added to the relative difference's divisor (default: 0); where total variation is rounded"
    )
    kappa: ImageSource | None = flag(
        "prior",
        Path,
        "IMAGE",
        "weights for the prior, or the word auto: those for even resolution",
        objects=IMAGE,
        words=("auto",),
    )
    target_resolution: float | None = flag("prior", float, "FWHM", "find the beta that gives this resolution, in mm")
    anatomy: ImageSource | None = flag(
        "prior", Path, "IMAGE", "an MR or CT on any grid, to guide the prior or kernel_em", objects=IMAGE
    )
    alike: int | None = flag(
        "prior", int, "N", "the neighbours that --anatomy chooses, of 26 (default: 6; kernel_em: 13)"
    )
