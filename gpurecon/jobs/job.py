"""The description of one reconstruction. Its fields are the flags of `gpurecon reconstruct`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..algorithms import ALGORITHMS
from ..algorithms.analytic import WINDOWS
from ..backends import NAMES
from ..objectives.priors import PRIORS


class Flag(NamedTuple):
    group: str
    kind: type
    metavar: str  # one word a value, or ending in ... for any number
    help: str


def _flag(group: str, kind: type, metavar: str, help: str, default: Any = None) -> Any:
    return field(default=default, metadata={"flag": Flag(group, kind, metavar, help)})


@dataclass(frozen=True, kw_only=True)
class Job:
    scan: Path
    output: tuple[Path, ...]

    algorithm: str | None = _flag(
        "method", str, "NAME", f"{', '.join(ALGORITHMS)} (default: osem, or qs_pcg with --blank)"
    )
    iterations: int | None = _flag("method", int, "N", "passes over the data (default: by algorithm)")
    subsets: int | None = _flag("method", int, "L", "default: from the views and the counts")
    initial: Path | None = _flag("method", Path, "IMAGE", "the start: an image, or the word fbp (default: uniform)")
    tolerance: float | None = _flag(
        "method", float, "T", "stop once an iteration changes the image by less than this share"
    )
    post_filter: float | None = _flag("method", float, "FWHM", "smooth the result with a Gaussian this wide, in mm")
    objective: bool = _flag("method", bool, "", "print the objective and the deviance after each iteration", False)
    schedule: tuple[int, ...] | None = _flag(
        "method", int, "L ...", "osem: a pass with each of these numbers of subsets"
    )
    cumulative: bool = _flag("method", bool, "", "osem: each subset holds those before it", False)
    rescale: str | None = _flag("method", str, "TO", "osem, osl: counts; map_aem: objective (default) or counts")
    step: tuple[float, ...] | None = _flag(
        "method", float, "A ...", "ramla, bsrem, os_sps, svrg: each iteration's; the last repeats"
    )
    original: bool = _flag("method", bool, "", "bsrem: the original form, not the modified", False)
    h: float | None = _flag("method", float, "H", "map_aem: the over-relaxation (default: 2)")
    curvature: str | None = _flag("method", str, "KIND", "qs_psd, qs_pcg: mod (default) or pc")
    window: str | None = _flag("method", str, "NAME", f"fbp: {', '.join(WINDOWS)} (default: hann)")
    cutoff: float | None = _flag("method", float, "C", "fbp: where the window ends, as a share of Nyquist's frequency")

    prior: str | None = _flag("prior", str, "NAME", ", ".join(PRIORS))
    beta: float | None = _flag("prior", float, "B", "the prior's strength")
    neighbors: int | None = _flag("prior", int, "N", "of each voxel in the prior: 6 (default) or 26")
    delta: float | None = _flag("prior", float, "D", "where the huber prior turns linear")
    sigma: float | None = _flag("prior", float, "S", "the scale of the log-cosh prior")
    gamma: float | None = _flag("prior", float, "G", "edge keeping of the relative-difference prior (default: 2)")
    epsilon: float | None = _flag("prior", float, "E", "added to the relative difference's divisor (default: 0)")
    kappa: Path | None = _flag("prior", Path, "IMAGE", "weights for the prior")

    shape: tuple[int, ...] | None = _flag("image", int, "NX NY NZ", "default: covers the field of view")
    voxel_size: tuple[float, ...] | None = _flag(
        "image", float, "DX DY DZ", "in mm (default: from the bins and planes)"
    )
    center: tuple[float, ...] | None = _flag("image", float, "X Y Z", "in mm from the scanner's centre")

    attenuation: Path | None = _flag("model", Path, "MU", "a map in 1/cm, on any grid")
    factors: Path | None = _flag("model", Path, "FILE", "a sinogram that multiplies the projection")
    background: Path | None = _flag("model", Path, "FILE", "a sinogram of expected randoms and scatter")
    blank: Path | None = _flag("model", Path, "FILE", "the blank scan, which makes this a transmission scan")
    norm: Path | None = _flag("model", Path, "FILE", "a Siemens mMR normalisation header")
    collimator: tuple[float, ...] | None = _flag(
        "model", float, "SLOPE SIGMA0", "SPECT blur: sigma = slope x distance + sigma0 (mm)"
    )
    rays_per_bin: int | None = _flag("model", int, "N", "default: about half a voxel apart")

    span: int | None = _flag("data", int, "N", "axial compression when list mode is histogrammed (default: 11)")
    clip_negative: bool = _flag("data", bool, "", "set negative counts and background to zero", False)

    backend: str | None = _flag("machine", str, "B", f"{', '.join(NAMES)} (default: the fastest here)")
    device: int | None = _flag("machine", int, "N", "which GPU, from 0")
    memory_limit: str | None = _flag("machine", str, "SIZE", "such as 8GB; what does not fit is streamed")
    checkpoint: Path | None = _flag("machine", Path, "FILE", "save the run's state here, and resume from it")


FLAGS: dict[str, Flag] = {
    name: entry.metadata["flag"] for name, entry in Job.__dataclass_fields__.items() if entry.metadata
}


def dashed(name: str) -> str:
    return "--" + name.replace("_", "-")
