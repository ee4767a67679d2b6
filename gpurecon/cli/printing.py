"""Reports as text for people."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ..backends.memory import describe_bytes

if TYPE_CHECKING:
    from ..batch.worker import Outcome
    from .selftest.checks import Report

_UNITS = dict.fromkeys(("voxel_size", "center", "radius", "ring_spacing", "bin_size", "row_size", "offset"), " mm")
_UNITS |= dict.fromkeys(("angles", "view_offset"), " degrees")
_UNITS |= dict(duration=" s", half_life=" s", origin=" mm", energy=" keV", tof_bin_size=" mm", tof_resolution=" ps")
_UNITS |= dict(timing_resolution=" ps")


def _shown(value: object) -> str:
    if isinstance(value, tuple | list):
        words = [_shown(item) for item in value]
        return ", ".join(words if len(words) <= 6 else [*words[:3], "...", words[-1]])
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def fact_lines(facts: Mapping[str, object]) -> Iterator[str]:
    for name, value in facts.items():
        if value is not None and (name, value) != ("seconds", facts.get("duration")):  # Events state it twice.
            yield f"{name.replace('_', ' '):<21}{_shown(value)}{_UNITS.get(name, '')}"


def selftest_lines(report: Report) -> Iterator[str]:
    yield from fact_lines(
        {
            name: "none" if value is None else value
            for name, value in report.items()
            if name not in ("backends", "passed")
        }
    )
    for name, own in report["backends"].items():
        yield f"\n{name}: " + (f"usable, on {own['device']}" if own["usable"] else f"not usable: {own['reason']}")
        if own.get("differences"):
            yield f"  {own['kernels']} kernels differ from numpy by at most {max(own['differences'].values()):.1e}"
        if own.get("families"):
            yield f"  a plain copy moves {own['bandwidth'] / 1e9:.0f} GB/s; the shares below are of that"
            yield f"  {'':<24}{'forward':>19}{'back':>19}  differs by"
        for title, times in own.get("families", {}).items():
            cells = (f"{1e3 * times[way]:>9.2f} ms {times[way + '_share']:>6.1%}" for way in ("forward", "back"))
            yield f"  {title:<24}{''.join(cells)}  {times['difference']:.0e}"
        yield from (f"  FAILED {failure}" for failure in own.get("failures", ()))
    yield (
        "\npassed" if report["passed"] else "\nFAILED; attach the output of `gpurecon selftest --json` to a bug report"
    )


def batch_lines(results: list[Outcome]) -> Iterator[str]:
    names = [Path(result["scan"]).name for result in results]
    width = max(map(len, names))
    for name, result in zip(names, results, strict=True):
        note = result.get("error") or ", ".join(result["output"])
        if "seconds" in result:
            note = f"{result['seconds']:.1f} s  {note}"
        if "memory" in result:
            note = (
                f"{describe_bytes(result['memory'])} (streamed, at least "
                f"{describe_bytes(result['least_memory'])})  {note}"
            )
        yield f"{name:<{width}}  {result['status']:<7}  {note}"
    yield ", ".join(f"{count} {status}" for status, count in Counter(result["status"] for result in results).items())
