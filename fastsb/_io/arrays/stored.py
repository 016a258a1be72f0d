"""Arrays in files, described first and read a part at a time."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._checks import arguments
from fastsb._runtime import memory
from fastsb._types import Array, Shape

Index = tuple[int | slice, ...]
"""For each axis, one position or all of it."""

TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k_traj", "coord", "coords")
GRID_NAMES = ("grid", "shape", "matrix", "image_shape", "img_shape")
BESIDE_KSPACE = (*TRAJECTORY_NAMES, *GRID_NAMES)
_USUAL_NAMES = {
    "trajectory": TRAJECTORY_NAMES,
    "image": ("image", "reconstruction_rss", "reconstruction", "reference"),
    "field map": ("field_map", "fieldmap", "fmap", "b0", "B0"),
}
_LARGEST_WINDOW = 1 << 28


@dataclass(frozen=True)
class Stored:
    shape: Shape
    is_complex: bool
    read: Callable[[Index], Array]
    from_matlab: bool = False

    def require_samples(self) -> None:
        if 0 in self.shape:
            raise ValueError(f"the array is empty: its shape is {self.shape}")

    def read_all(self) -> Array:
        return arguments.numeric("the array", self.read((slice(None),) * len(self.shape)))


def require_room(shape: Shape, itemsize: int = 16) -> None:
    memory.require(math.prod(shape) * itemsize, f"reading an array of shape {shape}", "the header may be wrong")


def raw(path: Path, offset: int, shape: Shape, dtype: np.dtype[Any], fortran: bool) -> Stored:
    """Plain bytes in a file, mapped afresh for each part so that no more than that stays resident."""
    promised, present = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if promised > present:
        raise ValueError(
            f"it is truncated: the header promises {promised} bytes for shape {shape}, and {present} follow"
        )

    def read(index: Index) -> Array:
        require_room(tuple(n for n, part in zip(shape, index, strict=True) if isinstance(part, slice)))
        if fortran:
            return _read_part(path, offset, shape[::-1], dtype, index[::-1]).T
        return _read_part(path, offset, shape, dtype, index)

    return Stored(shape, dtype.kind in "cV", read)


def _read_part(path: Path, offset: int, shape: Shape, dtype: np.dtype[Any], index: Index) -> Array:
    """Read a part of a C-ordered array. Only a window is mapped at a time, as the address space may be limited."""
    if not math.prod(shape):
        return np.zeros(shape, dtype)[index]
    if math.prod(shape) * dtype.itemsize <= _LARGEST_WINDOW:
        return np.array(np.memmap(path, dtype, "r", offset, shape or (1,)).reshape(shape)[index])
    stride = math.prod(shape[1:]) * dtype.itemsize
    if not isinstance(index[0], slice):
        return _read_part(path, offset + index[0] * stride, shape[1:], dtype, index[1:])
    part = np.empty([n for n, own in zip(shape, index, strict=True) if isinstance(own, slice)], dtype)
    step = _LARGEST_WINDOW // stride
    for start in range(0, shape[0], step or 1):
        if step:
            window = (min(step, shape[0] - start), *shape[1:])
            part[start : start + step] = _read_part(path, offset + start * stride, window, dtype, index)
        else:
            part[start] = _read_part(path, offset + start * stride, shape[1:], dtype, index[1:])
    return part


def whole(shape: Shape, is_complex: bool, load: Callable[[], Array], from_matlab: bool = False) -> Stored:
    """An array that its format only lets be read at once."""

    @functools.cache
    def loaded() -> Array:
        require_room(shape)
        return load()

    return Stored(shape, is_complex, lambda index: loaded()[index].copy(), from_matlab)


def is_number(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc" or dtype.names in (("real", "imag"), ("r", "i"), ("re", "im"))


def is_named_trajectory(name: str) -> bool:
    return re.split("[./]", name.lower())[-1] in TRAJECTORY_NAMES


def choose(arrays: dict[str, Stored], variable: str | None, option: str, wanted: str) -> tuple[str, Stored]:
    """The named array, or the only one that could be what is `wanted`: kspace, maps, mask, noise and so on."""
    listing = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no numeric arrays"
    if variable is not None:
        for name in (variable, variable.strip("/"), variable.strip("/").replace("/", "."), variable.replace(".", "/")):
            if name in arrays:
                return name, arrays[name]
        raise ValueError(f"it has no array named {variable!r}; it holds {listing}")
    if len(arrays) == 1:
        return next(iter(arrays.items()))
    for name in _USUAL_NAMES.get(wanted, ()):
        if name in arrays:
            return name, arrays[name]
    least = 1 if wanted == "mask" else 2
    if wanted == "kspace" and any(map(is_named_trajectory, arrays)):
        arrays = {name: array for name, array in arrays.items() if not is_named_trajectory(name)}
        if sum(array.is_complex for array in arrays.values()) == 1:
            least = 1  # one coil's samples may be a list
    fitting = {name: array for name, array in arrays.items() if sum(n > 1 for n in array.shape) >= least}
    is_real = wanted in ("mask", "field map")  # all else is complex, unless nothing in the file is
    typed = {
        name: array
        for name, array in fitting.items()
        if (array.is_complex or (array.shape[-1] == 2 and len(array.shape) > 2)) != is_real
    }
    candidates = typed or fitting
    if len(candidates) > 1 and wanted != "kspace":
        candidates = {name: array for name, array in candidates.items() if name.lower() == wanted} or candidates
    if len(candidates) != 1:
        raise ValueError(f"cannot tell which array is the {wanted}; name one with {option}. It holds {listing}")
    return next(iter(candidates.items()))
