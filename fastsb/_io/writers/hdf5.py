"""HDF5: the complex values, fastMRI's stack of magnitudes, and what describes them."""

import io
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io.stack import Stack
from fastsb._io.writers.sidecar import shared_settings
from fastsb._version import __version__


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


def write(stack: Stack, path: Path) -> None:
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
