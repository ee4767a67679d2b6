"""Each command's flags."""

import argparse
import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

from ..io import SCAN_SUFFIXES
from ..jobs.job import FLAGS
from ..jobs.pet.normalise import NORMALISE_FLAGS, WATER
from ..jobs.results.saving import IMAGE_SUFFIXES
from ..jobs.settings.camera import CameraSettings
from ..jobs.settings.flags import dashed
from .commands import bare_parsers


def _card_or_all(word: str) -> int | str:
    try:
        return word if word == "all" else int(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give the number of a GPU, or all, not {word!r}") from None


def _add_flags(
    parser: argparse.ArgumentParser, names: Collection[str], several: bool = False
) -> Mapping[str, argparse._ArgumentGroup]:
    """Returns the groups, by title."""
    groups = {title: parser.add_argument_group(title) for title in dict.fromkeys(FLAGS[name].group for name in names)}
    for name in names:
        flag, words = FLAGS[name], tuple(FLAGS[name].metavar.split())
        add = partial(groups[flag.group].add_argument, dashed(name), help=flag.help, default=argparse.SUPPRESS)
        if flag.kind is bool:
            add(action="store_true")
        elif words[-1] == "..." or (several and flag.several):
            add(type=flag.kind, metavar=words[0], nargs="+")
        else:
            add(type=flag.kind, metavar=words, nargs=len(words) if flag.takes_list else None)
    return groups


def _parsers(several: bool = False) -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    parser, commands = bare_parsers()

    def output(own: argparse.ArgumentParser, metavar: str, suffixes: Sequence[str]) -> None:
        text = f"{', '.join(suffixes)}; may be repeated"
        own.add_argument("-o", "--output", type=Path, action="append", required=True, metavar=metavar, help=text)

    own = commands["demo"]
    own.add_argument(
        "-o", "--output", type=Path, default=Path("gpurecon-demo"), metavar="FOLDER", help="default: %(default)s"
    )
    _add_flags(own, ["backend", "device"])

    own = commands["reconstruct"]
    own.usage = "%(prog)s SCAN [SCAN ...] -o IMAGE [options]"
    own.add_argument(
        "scans",
        type=Path,
        nargs="+",
        metavar="SCAN",
        help="counts or list mode; several are the beds or photopeaks of one study",
    )
    output(own, "IMAGE", IMAGE_SUFFIXES)
    machine = _add_flags(own, [name for name in FLAGS if name != "device"], several)["machine"]
    text = "which GPU, from 0; or all, to share the scan among them"
    machine.add_argument("--device", type=_card_or_all, metavar="N", help=text, default=argparse.SUPPRESS)
    machine.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask scheduler, whose workers share the scan")

    own = commands["project"]
    own.usage = "%(prog)s IMAGE --like HEADER -o SCAN [options]"
    own.add_argument("image", type=Path, metavar="IMAGE")
    own.add_argument(
        "--like",
        dest="scan",
        type=Path,
        required=True,
        metavar="HEADER",
        help="gives the geometry; its data are not read",
    )
    output(own, "SCAN", SCAN_SUFFIXES)
    own.add_argument("--counts", type=float, metavar="N", help="scale to this total and add Poisson noise")
    own.add_argument("--seed", type=int, metavar="S", help="of the noise")
    model = "voxel_size", "attenuation", "resolution", "energy", "rays_per_bin", "radius", "span"
    _add_flags(
        own, [*model, *CameraSettings.__dataclass_fields__, "backend", "device", "memory_limit", "deterministic"]
    )

    own = commands["normalise"]
    own.add_argument("cylinder", type=Path, metavar="SCAN", help="of a cylinder that is longer than the scanner")
    own.add_argument("-o", "--output", dest="normalisation", type=Path, required=True, metavar="FILE.npz")
    own.add_argument("--diameter", type=float, required=True, metavar="MM", help="the cylinder's inner one")
    own.add_argument("--mu", type=float, default=WATER, help="its attenuation in 1/cm (default: water's, %(default)s)")
    own.add_argument("--concentration", type=float, metavar="C", help="in Bq/ml at the start; it adds a calibration")
    _add_flags(own, NORMALISE_FLAGS)

    own = commands["info"]
    own.add_argument("file", type=Path, metavar="FILE")
    own.add_argument("--json", action="store_true", help="print JSON")

    own = commands["batch"]
    own.add_argument("jobs", type=Path, metavar="JOBS.toml")
    own.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a Dask scheduler (default: this machine's GPUs, or its cores)"
    )
    own.add_argument("--dry-run", action="store_true", help="list the jobs and the memory that each needs")
    own.add_argument(
        "--summary", type=Path, metavar="FILE", help="where the JSON summary goes (default: JOBS.summary.json)"
    )

    own = commands["selftest"]
    own.add_argument("--json", action="store_true", help="print JSON, to attach to a bug report")
    _add_flags(own, ["backend", "device"])
    return parser, commands


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser, commands = _parsers()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:  # A flag takes one value if it can, so that SCAN may follow it.
        arguments, unknown = _parsers(several=True)[0].parse_known_args(argv)
    own = commands.get(arguments.command, parser)
    if unknown:
        near = difflib.get_close_matches(unknown[0].split("=")[0], re.findall(r"--[\w-]+", own.format_help()), n=1)
        own.error(f"unknown argument {unknown[0]!r}" + (f" (did you mean {near[0]}?)" if near else ""))
    if arguments.command is None:
        parser.print_help()
        parser.exit(2)
    return arguments
