"""BART's pair of files: a text header of dimensions, and complex64 values with the first dimension fastest."""

import codecs
import math
import re
from pathlib import Path

from fastsb._io.file_pairs import file_pair
from fastsb._types import Shape

DIMENSIONS = (
    "x", "y", "z", "coil", "set", "contrast", "coefficient", "coefficient2", "iteration", "shift", "repetition",
    "phase", "level", "slice", "average", "batch",
)  # fmt: skip
CARDIAC_PHASES, TIME, FLOW_ENCODINGS = 6, 10, 11  # as bart twixread fills them
AS_TWIXREAD = {"phase": CARDIAC_PHASES, "set": FLOW_ENCODINGS}


def renamed(dimensions: dict[str, int], names: tuple[str, ...] = DIMENSIONS) -> tuple[str, ...]:
    """The `names` of all dimensions, with these in their places."""
    by_dimension = {dimension: name for name, dimension in dimensions.items()}
    return tuple(by_dimension.get(dimension, name) for dimension, name in enumerate(names))


def pair(path: Path) -> tuple[Path, Path]:
    """The .hdr and .cfl that either of them, or their bare stem, names."""
    return file_pair(path, ".hdr", ".cfl")


def parse_header(content: bytes) -> Shape:
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    lines = [line.strip() for line in content.decode(encoding, "replace").splitlines()]
    lines = [line for line in lines if line]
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
    """The header has no space at its end, which `old_files` goes by."""
    return f"# Dimensions\n{' '.join(map(str, shape))}\n"
