"""The formats that hold a plain array of complex values: NumPy, MATLAB and HDF5."""

import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io.stack import Stack
from fastsb._io.writers.sidecar import shared_settings
from fastsb._version import __version__

_LARGEST_BYTES = 2**31


def write_npy(stack: Stack, path: Path) -> None:
    """Write NumPy's array file, with all frames along its first axis."""
    with path.open("wb") as file:
        header = {"descr": stack.dtype.str, "fortran_order": False, "shape": stack.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for frame in stack.frames:
            file.write(np.ascontiguousarray(frame, stack.dtype).data)


def write_mat(stack: Stack, path: Path) -> None:
    """Write MATLAB's version 5 file, with frames, sets and coils last. SciPy writes it in one piece."""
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


class _DeferredErrorFile(io.FileIO):
    """A file that keeps write errors, such as a full disk, for `check`: HDF5 can crash after it has met one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error.with_traceback(None)
            return 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def __exit__(self, *details: Any) -> None:
        self.close()
        self.check()


def write_hdf5(stack: Stack, path: Path) -> None:
    """Write HDF5: the complex values, fastMRI's stack of magnitudes, and what describes them."""
    import h5py

    with _DeferredErrorFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        name = "maps" if stack.holds_maps else "image"
        values = file.create_dataset(name, (stack.count, *stack.frame_shape), stack.dtype)
        planes = math.prod(stack.grid[:-2])
        if not stack.holds_maps:
            magnitudes = file.create_dataset("reconstruction", (stack.count * planes, *stack.grid[-2:]), np.float32)
        for index, frame in enumerate(stack.frames):
            raw.check()
            values[index] = frame
            if not stack.holds_maps:
                magnitudes[index * planes : (index + 1) * planes] = stack.magnitude(frame)
        file.attrs["fastsb_version"] = __version__
        file.attrs["settings"] = json.dumps(shared_settings(stack))
        file.attrs["frame_axes"] = json.dumps(stack.frame_axes)
        for name in ("mu", "noise") if stack.settings else ():
            file[name] = np.array([getattr(settings, name) for settings in stack.settings], float)
