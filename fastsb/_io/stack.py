"""What a writer is given: images that arrive one frame at a time, and what describes them."""

import functools
import math
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fastsb._io.scan import Scan, place_of
from fastsb._settings import Settings
from fastsb._types import Array, Shape

PLAYED_AXES = ("time", "repetition", "phase", "contrast")


def readout_is_last(scan: Scan | None) -> bool:
    """Whether the grid's axes are those of the scan's geometry in reverse."""
    return scan is not None and bool(scan.readout)


@dataclass(frozen=True)
class Stack:
    frames: Iterable[Array]  # each of (*inner, *grid)
    frame_axes: dict[str, int]  # slowest first
    inner: dict[str, int]  # "set" and "coil", where a frame has them
    grid: Shape
    dtype: np.dtype[np.generic]
    scan: Scan | None = None
    settings: list[Settings] = field(default_factory=list)  # of each frame; complete once the frames have been read
    phase: bool = False  # also write the phase, where the format holds only magnitudes, and the sidecars
    sidecar: bool = False  # also write a JSON file that describes the image
    notes: list[str] = field(default_factory=list)  # the writer adds what the user should know about its output
    identity: uuid.UUID = field(default_factory=uuid.uuid4)  # ties the files of magnitude and phase together

    @property
    def count(self) -> int:
        return math.prod(self.frame_axes.values())

    @property
    def frame_shape(self) -> Shape:
        return (*self.inner.values(), *self.grid)

    @property
    def shape(self) -> Shape:
        """All frames along one axis, which a single frame goes without."""
        return (self.count,) * (self.count > 1) + self.frame_shape

    @property
    def holds_maps(self) -> bool:
        return "coil" in self.inner

    @property
    def slices(self) -> int:
        """How many frames in a row are the slices or slabs of one moment. Frames of unknown kind count as such."""
        fastest = next(reversed(self.frame_axes), None)
        if fastest not in ("slice", "frame"):
            return 1
        return self.frame_axes[fastest]

    def position(self, frame: int) -> dict[str, int]:
        """A frame's index along each of the frame axes."""
        return place_of(self.frame_axes, frame)

    def echo_time(self, frame: int) -> float | None:
        """A frame's echo time in seconds, if the scan gives one for each contrast."""
        times = None if self.scan is None else self.scan.echo_times
        if times is None or len(times) != self.frame_axes.get("contrast", 1):
            return None
        return float(times[self.position(frame).get("contrast", 0)])

    @property
    def interval(self) -> float | None:
        """Seconds from one volume to the next, if they lie along one axis of time, whose step the scan gives."""
        others = [name for name in self.frame_axes if name != "slice"]
        intervals = {} if self.scan is None else self.scan.intervals or {}
        return intervals.get(others[0]) if len(others) == 1 else None

    def magnitude(self, frame: Array) -> Array:
        """float32 on the grid: the root sum of squares over any sets or coils."""
        try:
            with np.errstate(over="raise", under="ignore"):
                return functools.reduce(np.hypot, abs(frame).astype(np.float32, copy=False).reshape(-1, *self.grid))
        except FloatingPointError:
            raise ValueError("the image's magnitude is too large for single precision; write .npy") from None

    def angle(self, frame: Array) -> Array:
        """float32 radians on the grid, of the first set: the others hold only what is folded over it."""
        first = frame.reshape(-1, *self.grid)[0]
        return np.where(first == 0, 0, np.angle(first)).astype(np.float32)  # a zero with a sign has an angle of pi
