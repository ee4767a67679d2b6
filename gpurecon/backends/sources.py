"""Finding and assembling the kernels' source."""

import hashlib
import re
from os.path import normpath
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel; beside it in a checkout.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels" / "portable.h").exists() else _PACKAGE.parent / "kernels"


def inlined(entry: str) -> str:
    """The text of `entry` with the project's own includes pasted in, each once, and the other target's left out."""
    root = KERNELS.resolve()
    target = Path(entry).parts[0]
    seen: set[Path] = set()

    def paste(path: Path) -> str:
        if path in seen or path.parent not in (root, root / target):
            return ""
        seen.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(
            r'^#include "(.+)"$', lambda m: paste(Path(normpath(path.parent / m[1]))), text, flags=re.MULTILINE
        )

    return paste(root / entry)


def cpu_digest() -> str:
    """The digest that CMakeLists.txt builds into the CPU library."""
    paths = [path for pattern in ("*.h", "cpu/*.h", "cpu/*.cpp") for path in KERNELS.glob(pattern)]
    digests = (hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(paths, key=str))
    return hashlib.sha256("".join(digests).encode()).hexdigest()
