"""What a writer is given: images that arrive one frame at a time, what describes them, and where their voxels lie."""

import functools
import math
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Self

import numpy as np
from numpy.typing import DTypeLike

from fastsb._io.scan import Scan, place_of
from fastsb._settings import Settings
from fastsb._types import Array, Shape

PLAYED_AXES = ("time", "repetition", "phase", "contrast")

UNKNOWN_ORIENTATION = "the output claims no orientation, since none is known: do not trust a viewer's left and right"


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


def voxel_size(stack: Stack) -> tuple[float, float, float] | None:
    """Millimetres for (readout, phase, slice), or in the grid's order where the readout is unknown."""
    if stack.scan is None or stack.scan.geometry is None or stack.scan.spacing is None:
        return None
    return stack.scan.geometry.voxel


def slice_spacing(stack: Stack) -> float | None:
    """Millimetres between slices that have no positions, if the scan states them."""
    return None if stack.scan is None or stack.scan.geometry is None else stack.scan.geometry.spacing


def frame_affines(stack: Stack) -> Array | None:
    """The (frames, 4, 4) affines from (readout, phase, slice) indices to LPS millimetres. None if unknown."""
    geometry = None if stack.scan is None else stack.scan.geometry
    voxel = voxel_size(stack)
    if geometry is None or voxel is None or geometry.directions is None or geometry.positions is None:
        return None
    if len(geometry.positions) not in (stack.frame_axes.get("slice", 1), stack.count):
        return None
    # Files round their directions; these are the nearest that are at right angles.
    left, _, right = np.linalg.svd(geometry.directions)
    steps = (left @ right) * np.reshape(voxel, (3, 1))
    centre = np.array((*stack.grid[::-1], 1)[:3]) // 2
    affines = np.tile(np.eye(4), (len(steps), 1, 1))
    affines[:, :3, :3] = steps.transpose(0, 2, 1)
    affines[:, :3, 3] = geometry.positions - centre @ steps
    return affines[np.arange(stack.count) % len(affines)]


class Spool:
    """Arrays that wait on disk. The file is made when first needed and has no name, so a kill leaves nothing."""

    def __init__(self, folder: Path, dtype: DTypeLike) -> None:
        self._folder, self._dtype = folder, np.dtype(dtype)
        self._file: IO[bytes] | None = None
        self._stored: dict[int, tuple[int, Shape]] = {}  # for each position, the offset in the file and the shape
        self._end = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._file is not None:
            self._file.close()

    def put(self, position: int, array: Array) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 - closed by __exit__
        self._stored[position] = self._end, array.shape
        self._file.seek(self._end)
        self._end += self._file.write(np.ascontiguousarray(array, self._dtype).data)

    def append(self, array: Array) -> None:
        self.put(len(self._stored), array)

    def get(self, position: int) -> Array:
        assert self._file is not None
        offset, shape = self._stored[position]
        self._file.seek(offset)
        content = self._file.read(self._dtype.itemsize * math.prod(shape))
        return np.frombuffer(content, self._dtype).reshape(shape)

    def __iter__(self) -> Iterator[Array]:
        return map(self.get, sorted(self._stored))

    def in_order(self, arrays: Iterable[tuple[int, Array]]) -> Iterator[Array]:
        """Arrays by their positions. Only those that come early touch the disk."""
        due = 0
        for position, array in arrays:
            if position != due:
                self.put(position, array)
                continue
            yield array
            due += 1
            while due in self._stored:
                yield self.get(due)
                due += 1
