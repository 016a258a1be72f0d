"""MATLAB's version 5 file, with frames, sets and coils last. SciPy writes it in one piece."""

import json
import math
from pathlib import Path

import numpy as np

from fastsb._io.stack import Stack
from fastsb._io.writers.sidecar import shared_settings
from fastsb._version import __version__

_LARGEST_BYTES = 2**31


def write(stack: Stack, path: Path) -> None:
    import scipy.io

    if math.prod(stack.shape) * stack.dtype.itemsize >= _LARGEST_BYTES:
        raise ValueError("a .mat variable is limited to 2 GB; write .h5 or .npy")
    images = np.empty((stack.count, *stack.frame_shape), stack.dtype)
    for target, frame in zip(images, stack.frames, strict=True):
        target[...] = frame
    leading = len(stack.shape) - len(stack.grid)
    grid_first = np.moveaxis(images.reshape(stack.shape), range(leading), range(-1, -leading - 1, -1))
    variables = {
        "maps" if stack.holds_maps else "image": grid_first,
        "settings": json.dumps(shared_settings(stack)),
        "fastsb_version": __version__,
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, variables)
