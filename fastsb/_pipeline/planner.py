"""The planner: it alone decides which frames are solved together, and which of them share their maps."""

import dataclasses
import functools
import math
import os
import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.pooling import Pooled, has_calibration_region, pool_frames
from fastsb._checks import arguments
from fastsb._coils import compression_matrix
from fastsb._findings import collect_warnings, warn
from fastsb._io.scan import (
    TIME_AXES,
    Frame,
    FrameReader,
    Scan,
    first_along,
    frames_along,
    masked,
    mixed,
    place_of,
    sharing_axes,
    within_slice,
)
from fastsb._types import Array

_KEPT_BYTES = 1 << 28  # of calibration data, at most, where the frames may be asked for in any order
_PROBE_STEP = 101  # one sample in so many shows whether a frame has been changed


class _Once:
    """Values that the first thread to ask for them makes, while the others wait."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                with collect_warnings() as findings:
                    self._values[key] = make(), findings
        return self._values[key]


class SliceCalibration:
    """A slice's pooled calibration data, and what has been computed from them."""

    def __init__(self, pooled: Pooled) -> None:
        self.pooled, self._made = pooled, _Once()

    def maps(self, kind: Hashable, estimate: Callable[[Pooled], Any]) -> Any:
        """The slice's one `estimate` of this `kind`. Every frame gets its warnings."""
        maps, findings = self._made.get(kind, lambda: estimate(self.pooled))
        for finding in findings:
            warn(finding)
        return maps

    def compression(self, coils: int | None, energy: float | None) -> Array:
        """The one compression matrix of the whole slice."""
        return self._made.get((coils, energy), lambda: compression_matrix([self.pooled.data.kspace], coils, energy))[0]

    def mixed(self, matrix: Array) -> "SliceCalibration":
        """The calibration of the coils that `matrix` makes."""

        def mix() -> SliceCalibration:
            data, example = mixed(self.pooled.data, matrix), self.pooled.example
            return SliceCalibration(self.pooled._replace(data=data, example=example and mixed(example, matrix)))

        return self._made.get(matrix.tobytes(), mix)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return SliceCalibration, (self.pooled,)


class Group(NamedTuple):
    """All that one solve is given: a single frame or a series, and the arguments that go with it, still unchecked."""

    frames: list[Frame]
    maps: Any = None
    masks: Any = None
    is_series: bool = False
    shared: SliceCalibration | None = None  # what its maps come from, unless from its own data
    field_map: Any = None
    sample_times: Any = None  # in place of the frames' own
    mixing: Array | None = None  # the matrix that has made these coils of the file's
    weights: Any = None


class Planner:
    """Divides a scan into groups, and pools the calibration data of each slice once."""

    def __init__(
        self, scan: Scan, read: FrameReader, share_maps: bool | None, series_axis: str | None = None,
        kept_slices: int | None = None,
    ) -> None:  # fmt: skip
        """`read` gives the frames as they are to be solved. The calibrations of the last `kept_slices` are kept."""
        self._scan, self._read, self._axes, self._series_axis = scan, read, scan.frame_axes, series_axis
        shared = {*sharing_axes(self._axes, share_maps), series_axis}
        self.shared_axes = [name for name in self._axes if name in shared]
        kept = kept_slices or max(_KEPT_BYTES // (8 * scan.coils * math.prod(scan.grid)), 1)
        self._slot = functools.lru_cache(kept)(lambda *key: _Once())

    def schedule(self, numbers: Iterable[int]) -> list[list[int]]:
        """List the solves that give these frames. Those that share maps follow each other, so few maps are kept."""
        joined = [] if self._series_axis is None else [self._series_axis]
        slices: dict[int, dict[int, list[int]]] = {}
        for number in numbers:
            place = place_of(self._axes, number)
            solves = slices.setdefault(first_along(self._axes, place, self.shared_axes), {})
            if (first := first_along(self._axes, place, joined)) not in solves:
                solves[first] = frames_along(self._axes, number, joined)
        return [solve for solves in slices.values() for solve in solves.values()]

    def group(self, numbers: Sequence[int], needs_maps: bool) -> Group:
        """Read the frames of one solve. A series pools itself, unless its slice has more for the maps to go by."""
        frames, is_series = list(map(self._read, numbers)), self._series_axis is not None
        if needs_maps and is_series:
            shares_with_others = not set(frames_along(self._axes, numbers[0], self.shared_axes)) <= set(numbers)
            needs_maps = shares_with_others or any(frame.calibration is not None for frame in frames)
        return Group(frames, is_series=is_series, shared=self.calibration(numbers[0]) if needs_maps else None)

    def calibration(self, number: int) -> SliceCalibration | None:
        """Find what a frame shares, or borrows for want of a calibration region. None means that it has its own."""
        if self._scan.coils == 1 or not within_slice(self._axes):
            return None
        if self.shared_axes:
            return self._pooled_along(number, self.shared_axes)
        with collect_warnings():  # the frame's own reading gives them
            frame = self._read(number)
        if has_calibration_region(frame) or not frame.kspace.any():
            return None
        borrowed = self._pooled_along(number, within_slice(self._axes))
        if borrowed is not None and has_calibration_region(borrowed.pooled.data):
            warn("it has no calibration region of its own, so its maps come from the pooled frames of its slice")
            return borrowed
        return None

    def _pooled_along(self, number: int, varying: Collection[str]) -> SliceCalibration | None:
        first = first_along(self._axes, place_of(self._axes, number), varying)

        def pool() -> SliceCalibration | None:
            in_time = frames_along(self._axes, first, set(varying) & {*TIME_AXES, "frame"})
            numbers = frames_along(self._axes, first, varying)
            pooled = pool_frames(self._read, numbers, in_time, self._scan.is_cartesian, self._scan.reach)
            return pooled and SliceCalibration(pooled)

        # After a fork, a thread that is gone may hold the lock of the parent's slot.
        return self._slot(os.getpid(), first).get(None, pool)[0]


def within_masks(scan: Scan, masks: Callable[[int], ArrayLike | None]) -> FrameReader:
    """Return a reader of a scan's frames, of which only the data within each one's mask count."""
    fitted = arguments.mask_array if scan.is_cartesian else arguments.sample_mask

    def read(number: int) -> Frame:
        frame, mask = scan[number], masks(number)
        return frame if mask is None else masked(frame, fitted(mask, frame.kspace.shape[1:]))

    return read


class Origin(NamedTuple):
    """What lets a frame that is reconstructed on its own get the maps of its slice."""

    slice: int
    probe: Array  # some of its samples as they were read
    shared: SliceCalibration | None = None
    find: Callable[[ArrayLike | None, bool | None], SliceCalibration | None] | None = None  # if that is yet to be read

    def calibration(self, mask: ArrayLike | None = None, share_maps: bool | None = None) -> SliceCalibration | None:
        if self.find is not None:
            return self.find(mask, share_maps)
        return None if share_maps is False else self.shared

    def __reduce__(self) -> tuple[Any, ...]:
        """A scan reads from its file and does not pickle, so a frame takes along what it shares with its slice."""
        with collect_warnings():
            return Origin, (self.slice, self.probe, self.calibration())


def with_origin(frame: Frame, slice: int, shared: SliceCalibration | None = None, find: Any = None) -> Frame:
    return dataclasses.replace(frame, origin=Origin(slice, frame.kspace.flat[::_PROBE_STEP], shared, find))


def with_origins(scan: Scan) -> Scan:
    """Return the scan with frames that can each find the others of their slice."""

    @functools.lru_cache(2)
    def planner(share_maps: bool | None, shape: tuple[int, ...] | None = None, content: bytes = b"") -> Planner:
        mask = None if shape is None else np.frombuffer(content, bool).reshape(shape)
        return Planner(scan, within_masks(scan, lambda _: mask), share_maps)

    def find(number: int, mask: ArrayLike | None, share_maps: bool | None) -> SliceCalibration | None:
        if mask is None:
            return planner(share_maps).calibration(number)
        kept = arguments.numeric("mask", mask) != 0
        return planner(share_maps, kept.shape, kept.tobytes()).calibration(number)

    def read(number: int) -> Frame:
        place = place_of(scan.frame_axes, number)
        return with_origin(scan.read(number), place.get("slice", 0), find=functools.partial(find, number))

    return dataclasses.replace(scan, read=read)


def calibration_for(
    frame: Frame, mask: ArrayLike | None = None, share_maps: bool | None = None
) -> SliceCalibration | None:
    """Find what a frame shares with its slice. Samples may have been left out, but the coils must be the file's."""
    if frame.origin is None or (shared := frame.origin.calibration(mask, share_maps)) is None:
        return None
    probe, as_read = np.asarray(frame.kspace).flat[::_PROBE_STEP], frame.origin.probe
    if probe.shape == as_read.shape and ((probe == as_read) | (probe == 0) | np.isnan(as_read)).all():
        return shared  # type: ignore[no-any-return]
    warn("the frame's k-space is not as it was read, so it gets maps of its own, and a phase of its own with them")
    return None


def with_mixed_coils(frame: Frame, kspace: Array, matrix: Array) -> Frame:
    """Return the frame, whose checked samples are `kspace`, for other coils. It goes on sharing its slice's maps."""
    shared, result = calibration_for(frame), mixed(dataclasses.replace(frame, kspace=kspace), matrix)
    return result if frame.origin is None else with_origin(result, frame.origin.slice, shared and shared.mixed(matrix))
