"""Reading the maps and images that release 0.1 saved."""

import re
from pathlib import Path
from typing import Any

from fastsb._io import cfl
from fastsb._io.scan import Scan
from fastsb._types import Shape


def may_be_cfl_of_0_1(path: Path) -> bool:
    """Whether a header is like 0.1's: 16 dimensions, each with a space after it, and nothing else."""
    with cfl.pair(path)[0].open("rb") as file:
        return re.fullmatch(rb"# Dimensions\r?\n([0-9]+ ){16}\r?\n", file.read(1024)) is not None


def has_false_orientation(header: Any) -> bool:
    """Whether a NIfTI file is of that release, which claimed RAS where it knew nothing."""
    return bool(bytes(header["descrip"]).startswith(b"fastsb 0.1") and header["sform_code"] != 1)


def grids_of_maps(scan: Scan) -> list[Shape]:
    """The grids on which a scan's maps may have been saved. That release made room for a point that overruns."""
    return [scan.grid] if scan.unwrapped_grid is None else [scan.grid, scan.unwrapped_grid]
