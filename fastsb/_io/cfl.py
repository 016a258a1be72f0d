"""BART's pair of files: a text header of dimensions, and complex64 values with the first dimension fastest."""

import math
import re
from pathlib import Path

from fastsb._types import Shape

DIMENSIONS = (
    "x", "y", "z", "coil", "set", "contrast", "coefficient", "coefficient2", "iteration", "shift", "repetition",
    "phase", "level", "slice", "average", "batch",
)  # fmt: skip
CARDIAC_PHASES, TIME, FLOW_ENCODINGS = 6, 10, 11  # as bart twixread fills them
AS_TWIXREAD = {"phase": CARDIAC_PHASES, "set": FLOW_ENCODINGS}


def file_pair(path: Path, description: str, data: str) -> tuple[Path, Path]:
    """The files with these suffixes that either of them, or their bare stem, names. Suffixes may be in any case."""
    given = path.suffix if path.suffix.lower() in (description, data) else ""

    def sibling(suffix: str) -> Path:
        if suffix == given.lower():
            return path
        endings = [suffix.upper(), suffix] if given.isupper() else [suffix, suffix.upper()]
        spellings = [path.with_name(path.name.removesuffix(given) + ending) for ending in (*endings, suffix.title())]
        return next((spelling for spelling in spellings if spelling.exists()), spellings[0])

    return sibling(description), sibling(data)


def renamed(dimensions: dict[str, int], names: tuple[str, ...] = DIMENSIONS) -> tuple[str, ...]:
    """The `names` of all dimensions, with these in their places."""
    by_dimension = {dimension: name for name, dimension in dimensions.items()}
    return tuple(by_dimension.get(dimension, name) for dimension, name in enumerate(names))


def pair(path: Path) -> tuple[Path, Path]:
    """The .hdr and .cfl that either of them, or their bare stem, names."""
    return file_pair(path, ".hdr", ".cfl")


def parse_header(content: bytes) -> Shape:
    lines = [line.strip() for line in content.decode("utf-8-sig", "replace").splitlines() if line.strip()]
    starts = [number for number, line in enumerate(lines[:-1]) if re.fullmatch(r"#\s*dimensions\s*:?", line.lower())]
    if len(starts) != 1:
        raise ValueError("a BART header needs one '# Dimensions' line, with the lengths on the next")
    words = lines[starts[0] + 1].split()
    if not all(re.fullmatch("[0-9]{1,18}", word) and int(word) > 0 for word in words):
        raise ValueError(f"the header's dimensions must be positive integers; got {' '.join(words)[:80]!r}")
    shape = tuple(map(int, words))
    if math.prod(shape[len(DIMENSIONS) : 1000]) > 1 or len(shape) > 1000:
        raise ValueError(f"the header has more than BART's {len(DIMENSIONS)} dimensions")
    return (shape + (1,) * len(DIMENSIONS))[: len(DIMENSIONS)]


def header_text(shape: Shape) -> str:
    """The header has no space at its end, which `_migrations` goes by."""
    return f"# Dimensions\n{' '.join(map(str, shape))}\n"
