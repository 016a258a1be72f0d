"""Which frames are solved together, and what those of one slice share: their pooled calibration data and their maps."""

import collections
import dataclasses
import os
import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.preparation import compression_matrix
from fastsb._checks import arguments
from fastsb._pipeline.frame import Frame, masked, mixed, plain_fields
from fastsb._pipeline.frame_axes import (
    TIME_AXES,
    FrameAxes,
    first_along,
    frames_along,
    place_of,
    sharing_axes,
    within_slice,
)
from fastsb._pipeline.pooling import Pooled, Reader, has_calibration_region, pool_frames
from fastsb._pipeline.trajectory_inputs import sample_mask
from fastsb._types import Array, Shape, collect_warnings, warn

if TYPE_CHECKING:  # loading a scan does not wait for Numba
    from fastsb._calibration.espirit import Estimate


class _Once:
    """Values that the first thread to ask for them makes, while the others wait."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                with collect_warnings() as messages:
                    self._values[key] = make(), messages
        return self._values[key]


class SliceCalibration:
    """A slice's pooled calibration data, and what has been computed from them."""

    def __init__(self, pooled: Pooled) -> None:
        self.pooled, self._made = pooled, _Once()

    def maps(self, kind: Hashable, estimate: Callable[[Pooled], "Estimate"]) -> "Estimate":
        """The slice's one `estimate` of this `kind`. Every frame gets its warnings."""
        maps, messages = self._made.get(kind, lambda: estimate(self.pooled))
        for message in messages:
            warn(message)
        return maps

    def compression(self, coils: int | None, energy: float | None) -> Array:
        """The one compression matrix of the whole slice."""
        return self._made.get((coils, energy), lambda: compression_matrix([self.pooled.data.kspace], coils, energy))[0]

    def mixed(self, matrix: Array) -> "SliceCalibration":
        """The calibration of the coils that `matrix` makes."""

        def mix() -> SliceCalibration:
            data, witness = mixed(self.pooled.data, matrix), self.pooled.witness
            return SliceCalibration(self.pooled._replace(data=data, witness=witness and mixed(witness, matrix)))

        return self._made.get(matrix.tobytes(), mix)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return SliceCalibration, (self.pooled,)


class CalibrationCache:
    """The calibrations of the slices that were used last."""

    def __init__(self, size: int) -> None:
        self._size, self._lock, self._process = size, threading.Lock(), os.getpid()
        self._slices: collections.OrderedDict[Hashable, _Once] = collections.OrderedDict()

    def get(self, key: Hashable, pool: Callable[[], Pooled | None]) -> SliceCalibration | None:
        """The slice's calibration, or None if it is empty. Each frame repeats the warnings of its own reading."""
        if self._process != os.getpid():  # after a fork, a thread that is gone may hold the locks
            self._lock, self._process, self._slices = threading.Lock(), os.getpid(), collections.OrderedDict()
        with self._lock:
            entry = self._slices.setdefault(key, _Once())
            self._slices.move_to_end(key)
            if len(self._slices) > self._size:
                self._slices.popitem(last=False)
        return entry.get(key, lambda: (pooled := pool()) and SliceCalibration(pooled))[0]


class Group(NamedTuple):
    """The frames of one solve: a single frame, or a series."""

    frames: list[Frame]
    shared: SliceCalibration | None  # what its maps come from, unless from its own data


class Planner:
    """The one place that decides which frames of a scan are solved together, and which share their maps."""

    def __init__(
        self, scan: "FrameSource", read: Reader, share_maps: bool | None, series_axis: str | None = None,
        cache: CalibrationCache | None = None, variant: Hashable = None,
    ) -> None:  # fmt: skip
        """`read` gives the frames as they are to be solved. A `variant` tells such ways apart in one `cache`."""
        self.read, self.axes, self.series_axis = read, scan.frame_axes, series_axis
        shared = {*sharing_axes(self.axes, share_maps), series_axis}
        self.shared_axes = [name for name in self.axes if name in shared]
        self._scan, self._cache, self._variant = scan, cache or scan._calibrations, variant

    def schedule(self, numbers: Iterable[int]) -> list[list[int]]:
        """List the solves that give these frames. Those that share maps follow each other, so few maps are kept."""
        joined = [] if self.series_axis is None else [self.series_axis]
        slices: dict[int, dict[int, list[int]]] = {}
        for number in numbers:
            place = place_of(self.axes, number)
            solves = slices.setdefault(first_along(self.axes, place, self.shared_axes), {})
            if (first := first_along(self.axes, place, joined)) not in solves:
                solves[first] = frames_along(self.axes, number, joined)
        return [solve for solves in slices.values() for solve in solves.values()]

    def group(self, numbers: Sequence[int], needs_maps: bool) -> Group:
        """Read the frames of one solve. A series pools itself, unless its slice has more for the maps to go by."""
        frames = list(map(self.read, numbers))
        if needs_maps and self.series_axis is not None:
            shares_with_others = not set(frames_along(self.axes, numbers[0], self.shared_axes)) <= set(numbers)
            needs_maps = shares_with_others or any(frame.calibration is not None for frame in frames)
        return Group(frames, self.calibration(numbers[0], frames[0]) if needs_maps and self._scan.coils > 1 else None)

    def _pooled_along(self, number: int, varying: Collection[str]) -> SliceCalibration | None:
        if all(self.axes[name] == 1 for name in varying):
            return None
        first = first_along(self.axes, place_of(self.axes, number), varying)

        def pool() -> Pooled | None:
            in_time = frames_along(self.axes, first, set(varying) & {*TIME_AXES, "frame"})
            numbers = frames_along(self.axes, first, varying)
            return pool_frames(self.read, numbers, in_time, self._scan._is_cartesian, self._scan._reach)

        return self._cache.get((first, *varying, self._variant), pool)

    def calibration(self, number: int, frame: Frame) -> SliceCalibration | None:
        """What the frame shares, or borrows from its slice for want of a calibration region. None if it has its own."""
        if self.shared_axes:
            return self._pooled_along(number, self.shared_axes)
        if not within_slice(self.axes) or has_calibration_region(frame) or not frame.kspace.any():
            return None
        borrowed = self._pooled_along(number, within_slice(self.axes))
        if borrowed is not None and has_calibration_region(borrowed.pooled.data):
            warn("it has no calibration region of its own, so its maps come from the pooled frames of its slice")
            return borrowed
        return None


class FrameSource(Protocol):
    """What a `Scan` tells of its frames."""

    @property
    def frame_axes(self) -> FrameAxes: ...

    @property
    def coils(self) -> int: ...

    @property
    def grid(self) -> Shape: ...

    @property
    def _is_cartesian(self) -> bool: ...

    @property
    def _reach(self) -> int | None: ...

    @property
    def _sample_times(self) -> Callable[[int], Array] | None: ...

    @property
    def _calibrations(self) -> CalibrationCache: ...

    def __getitem__(self, index: int) -> Frame: ...


def within_masks(scan: FrameSource, masks: Callable[[int], ArrayLike | None]) -> Reader:
    """Return a reader of a scan's frames, of which only the data within each one's mask count."""
    fitted = arguments.mask_array if scan._is_cartesian else sample_mask

    def read(number: int) -> Frame:
        frame, mask = scan[number], masks(number)
        return frame if mask is None else masked(frame, fitted(mask, frame.kspace.shape[1:]))

    return read


@dataclasses.dataclass(frozen=True, eq=False)
class ScanFrame(Frame):
    """A frame that knows its scan and its number there, and so finds the others of its slice."""

    _origin: tuple[FrameSource, int] | None = dataclasses.field(default=None, repr=False)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        """A scan reads from its file and does not pickle, so its frame takes along what it shares with its slice."""
        with collect_warnings():
            shared = calibration_for(self)
        return SentFrame, (*plain_fields(self), None, shared)


@dataclasses.dataclass(frozen=True, eq=False)
class SentFrame(ScanFrame):
    """A frame that carries what it shares with its slice, as for another process."""

    _shared: SliceCalibration | None = dataclasses.field(default=None, repr=False)
    _as_sent: Array | None = dataclasses.field(default=None, repr=False)  # the k-space that `_shared` goes with

    def __post_init__(self) -> None:
        vars(self)["_as_sent"] = self.kspace if self._as_sent is None else self._as_sent


def sample_times_of(frame: Frame) -> Array | None:
    """The times of a frame's samples, if it knows a scan that states them."""
    if not isinstance(frame, ScanFrame) or frame._origin is None:
        return None
    scan, number = frame._origin
    return scan._sample_times(number) if scan._sample_times else None


def with_mixed_coils(frame: Frame, kspace: Array, matrix: Array) -> Frame:
    """The frame, whose checked samples are `kspace`, for other coils. It goes on sharing maps with its slice."""
    shared = calibration_for(frame)
    fields = plain_fields(mixed(dataclasses.replace(frame, kspace=kspace), matrix))
    if not isinstance(frame, ScanFrame):
        return Frame(*fields)
    return SentFrame(*fields, frame._origin, shared and shared.mixed(matrix))


def _is_as_read(frame: Frame, original: Array, is_shared: bool) -> bool:
    """Samples may have been left out, but not changed: the maps of the file's coils would not fit mixed ones."""
    kspace = np.asarray(frame.kspace)
    if kspace is original or (kspace.shape == original.shape and ((kspace == original) | (kspace == 0)).all()):
        return True
    if is_shared:
        warn("the frame's k-space is not as it was read, so it gets maps of its own, and a phase of its own with them")
    return False


def calibration_for(
    frame: Frame,
    mask: ArrayLike | None = None,
    share_maps: bool | None = None,
) -> SliceCalibration | None:
    """What a frame shares with the others of its scan."""
    if isinstance(frame, SentFrame):
        if share_maps is False or frame._shared is None:
            return None
        return frame._shared if frame._as_sent is None or _is_as_read(frame, frame._as_sent, True) else None
    if not isinstance(frame, ScanFrame) or frame._origin is None:
        return None
    scan, number = frame._origin
    if scan.coils == 1 or not within_slice(scan.frame_axes):
        return None
    kept = None if mask is None else arguments.numeric("mask", mask)
    variant = None if kept is None else (kept.shape, np.packbits(kept != 0).tobytes())
    groups = Planner(scan, within_masks(scan, lambda _: kept), share_maps, variant=variant)
    if not groups.shared_axes and has_calibration_region(frame):
        return None
    with collect_warnings():
        original = scan[number].kspace
    return groups.calibration(number, frame) if _is_as_read(frame, original, bool(groups.shared_axes)) else None
