"""The `gpurecon` command."""

import atexit
import gc
import sys
from collections.abc import Sequence

from .commands import bare_parsers

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    if words and words[0] in ("-h", "--help", "--version"):  # These end here, before files and jobs are imported.
        bare_parsers()[0].parse_args(words[:1])
    from .running import run

    atexit.register(gc.freeze)  # Python would search every module for garbage as it exits.
    return run(words)
