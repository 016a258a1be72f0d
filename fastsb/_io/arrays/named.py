"""Frames out of an array whose axes have names."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from fastsb._checks import arguments
from fastsb._io.arrays.axes import PARTS, SKIPPED, SPATIAL, Names
from fastsb._io.arrays.stored import Stored
from fastsb._io.scan import Frame, Scan, place_of
from fastsb._types import Array

_SINGLE = np.dtype(np.complex64)


@dataclasses.dataclass(frozen=True)
class Named:
    """The grid keeps the order in which the file has its axes, so an image is indexed as its k-space was."""

    array: Stored
    names: Names

    def __post_init__(self) -> None:
        self.array.require_samples()
        if PARTS in self.names and self.array.is_complex:
            raise ValueError("axes names an axis of real and imaginary parts, but the array is complex already")

    def length(self, name: str) -> int:
        return self.array.shape[self.names.index(name)] if name in self.names else 1

    @functools.cached_property
    def spatial(self) -> Names:
        names = [name for name in self.names if name in SPATIAL]
        singletons = [name for name in names if self.length(name) == 1]
        return tuple(name for name in names if len(names) < 3 or name not in singletons[-1:])

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(self.length, self.spatial))

    def frame_axes(self, *, keep: Names = ()) -> dict[str, int]:
        """Slices count fastest."""
        names = [name for name in self.names if name not in (*SPATIAL, "coil", PARTS, SKIPPED, *keep)]
        return {
            name: self.length(name) for name in sorted(names, key=lambda name: name == "slice") if self.length(name) > 1
        }

    def read(self, frame: int, leading: Names = ("coil",)) -> Array:
        """One frame as complex64 (*leading, *grid)."""
        position = place_of(self.frame_axes(keep=leading), frame)
        kept = [name for name in self.names if name in (*leading, *self.spatial, PARTS)]
        part = self.array.read(tuple(slice(None) if name in kept else position.get(name, 0) for name in self.names))
        order = [kept.index(name) for name in (PARTS, *leading, *self.spatial) if name in kept]
        part = arguments.numeric("the array", part).transpose(order)
        if PARTS in kept:
            part = part[0] + np.complex64(1j) * part[1]
        return arguments.as_complex("the array", part, _SINGLE).reshape(*map(self.length, leading), *self.grid)

    def describe(self) -> str:
        return ", ".join(f"{name} {n}" for name, n in zip(self.names, self.array.shape, strict=True) if n > 1)

    def scan(self, path: Path, format: str, notes: tuple[str, ...]) -> Scan:
        def read(index: int) -> Frame:
            return Frame(self.read(index))

        return Scan(path, format, self.length("coil"), self.grid, self.frame_axes(), self.grid, read, notes)
