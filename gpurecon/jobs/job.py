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

    attenuation: Path | None = _flag("model", Path, "MU", "a map in 1/cm on any grid, or a folder with a CT series")
    factors: Path | None = _flag("model", Path, "FILE", "a sinogram that multiplies the projection")
    background: Path | None = _flag("model", Path, "FILE", "a sinogram of expected randoms and scatter")
    blank: Path | None = _flag("model", Path, "FILE", "the blank scan, which makes this a transmission scan")
    scatter: Path | None = _flag("model", Path, "FILE", "a sinogram of expected scatter, added to the background")
    randoms: bool = _flag("model", bool, "", "estimate randoms from mMR list mode's delayed events", False)
    norm: Path | None = _flag("model", Path, "FILE", "a Siemens mMR normalisation header")
    collimator: tuple[float, ...] | None = _flag(
        "model", float, "SLOPE SIGMA0", "SPECT blur: sigma = slope x distance + sigma0 (mm)"
    )
    collimator_holes: tuple[float, ...] | None = _flag(
        "model", float, "DIAMETER LENGTH FWHM", "SPECT blur from the holes and the intrinsic resolution, in mm"
    )
    resolution: float | None = _flag("model", float, "FWHM", "a Gaussian resolution model, in mm")
    energy: float | None = _flag(
        "model", float, "KEV", "of the photons, for a CT or --collimator-holes (default: from the file)"
    )
    rays_per_bin: int | None = _flag("model", int, "N", "default: about half a voxel apart")

    span: int | None = _flag("data", int, "N", "axial compression when list mode is histogrammed (default: 11)")
    list_mode: bool = _flag("data", bool, "", "reconstruct the events themselves, with no histogram", False)
    frames: tuple[float, ...] | None = _flag(
        "data", float, "SECONDS ...", "the length of each time frame of a list-mode file"
    )
    geometry: Path | None = _flag("data", Path, "FILE", "the .toml or header that describes a .npy scan")
    energy_window: int | None = _flag("data", int, "N", "which of a SPECT file's windows, from 1")
    scatter_windows: tuple[int, ...] | None = _flag(
        "data", int, "N ...", "one or two side windows, from which scatter is estimated"
    )
    start_angle: float | None = _flag("data", float, "DEGREES", "of the first SPECT view, in place of the file's")
    clip_negative: bool = _flag("data", bool, "", "set negative counts and background to zero", False)

    calibration: float | None = _flag("output", float, "C", "Bq/ml for each count/s/mm: the image is then in Bq/ml")
    duration: float | None = _flag("output", float, "SECONDS", "of the scan (default: from the file)")
    half_life: float | None = _flag("output", float, "SECONDS", "for decay correction (default: from the file)")
    report: Path | None = _flag("output", Path, "FILE.html", "one page with pictures, curves and every setting")

    backend: str | None = _flag("machine", str, "B", f"{', '.join(NAMES)} (default: the fastest here)")
    device: int | None = _flag("machine", int, "N", "which GPU, from 0")
    memory_limit: str | None = _flag("machine", str, "SIZE", "such as 8GB; what does not fit is streamed")
    deterministic: bool = _flag("machine", bool, "", "on a GPU, give the same bits on every run; it is slower", False)
    checkpoint: Path | None = _flag("machine", Path, "FILE", "save the run's state here, and resume from it")


FLAGS: dict[str, Flag] = {
    name: entry.metadata["flag"] for name, entry in Job.__dataclass_fields__.items() if entry.metadata
}


def dashed(name: str) -> str:
    return "--" + name.replace("_", "-")
