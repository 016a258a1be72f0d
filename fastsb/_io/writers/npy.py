"""NumPy's array file, with all frames along its first axis."""

from pathlib import Path

import numpy as np

from fastsb._io.stack import Stack


def write(stack: Stack, path: Path) -> None:
    with path.open("wb") as file:
        header = {"descr": stack.dtype.str, "fortran_order": False, "shape": stack.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for frame in stack.frames:
            file.write(np.ascontiguousarray(frame, stack.dtype).data)
