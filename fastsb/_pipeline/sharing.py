"""The maps that the frames of one slice share, estimated once and kept while they are needed."""

import collections
import dataclasses
import functools
import os
import threading
import weakref
from collections.abc import Callable, Collection, Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.espirit import espirit, pooled_maps
from fastsb._calibration.preparation import compression_matrix, mix_coils
from fastsb._checks import arguments
from fastsb._io.scan import Frame, Scan
from fastsb._pipeline.axes import TIME_AXES, FrameAxes, frames_along, sharing_axes, within_slice
from fastsb._pipeline.pooling import Pooled, Reader, has_calibration_region, pool_frames
from fastsb._types import Array, collect_warnings, warn

_KEPT_BYTES = 1 << 28  # of maps, for a scan whose frames the caller may ask for in any order


def maps_of(frame: Frame, sets: int, threads: int | None, mask: ArrayLike | None = None) -> Array:
    """ESPIRiT on a frame's own calibration data."""
    if frame.trajectory is not None:
        return espirit(frame.kspace, sets=sets, threads=threads, trajectory=frame.trajectory, grid=frame._grid)
    return espirit(frame.kspace, sets=sets, threads=threads, mask=mask, calibration=frame.calibration)


class SliceCalibration:
    """Made by the first frame that needs it, while the others wait."""

    def __init__(self, pooled: Pooled | None = None) -> None:
        self.pooled, self._is_pooled = pooled, pooled is not None
        self._lock = threading.Lock()
        self._compressed: tuple[Array, SliceCalibration] | None = None
        self._maps: dict[int, tuple[Array, list[str]]] = {}

    def fill(self, pool: Callable[[], Pooled | None]) -> None:
        with self._lock, collect_warnings():  # each frame repeats those of its reading
            if not self._is_pooled:
                self.pooled, self._is_pooled = pool(), True

    def maps(self, frame: Frame, sets: int, threads: int | None) -> Array:
        with self._lock:
            if sets not in self._maps:
                with collect_warnings() as messages:
                    self._maps[sets] = self._estimate(frame, sets, threads), messages
        maps, messages = self._maps[sets]
        for message in messages:
            warn(message)
        return maps

    def _estimate(self, frame: Frame, sets: int, threads: int | None) -> Array:
        assert self.pooled is not None
        data = self.pooled.data
        if data.trajectory is not None:
            return maps_of(data, sets, threads)
        return pooled_maps(data.kspace, self.pooled.contrast, frame.kspace, sets, threads)

    def compressed(self, coils: int | None, energy: float | None) -> "tuple[Array, SliceCalibration]":
        """One compression for the whole slice, and the calibration of its virtual coils."""
        assert self.pooled is not None
        with self._lock:
            if self._compressed is None:
                data = self.pooled.data
                matrix = compression_matrix(data.kspace, coils, energy)
                data = dataclasses.replace(data, kspace=mix_coils(matrix, data.kspace))
                self._compressed = matrix, SliceCalibration(self.pooled._replace(data=data))
        return self._compressed

    def __reduce__(self) -> tuple[Any, ...]:
        return SliceCalibration, (self.pooled,)


class CalibrationCache:
    """Keeps the slices that were used last."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._slices: collections.OrderedDict[Hashable, SliceCalibration] = collections.OrderedDict()

    def entry(self, key: Hashable) -> SliceCalibration:
        with self._lock:
            entry = self._slices.setdefault(key, SliceCalibration())
            self._slices.move_to_end(key)
            if len(self._slices) > self._size:
                self._slices.popitem(last=False)
        return entry


@dataclasses.dataclass(frozen=True)
class FrameGroups:
    """Frames that can be read by number, and which of them share their maps."""

    read: Reader
    axes: FrameAxes
    cache: CalibrationCache
    shared_axes: Collection[str]
    is_cartesian: bool = True
    variant: Hashable = None  # tells apart, in one cache, the ways of reading the same frames

    def sharing_with(self, number: int) -> list[int]:
        return frames_along(self.axes, number, self.shared_axes)

    def _calibration(self, number: int, varying: Collection[str]) -> SliceCalibration | None:
        numbers = frames_along(self.axes, number, varying)
        if len(numbers) == 1:
            return None
        in_time = frames_along(self.axes, numbers[0], set(varying) & {*TIME_AXES, "frame"})
        entry = self.cache.entry((numbers[0], *varying, self.variant))
        entry.fill(functools.partial(pool_frames, self.read, numbers, in_time, self.is_cartesian))
        return None if entry.pooled is None else entry

    def calibration(self, number: int, frame: Frame) -> SliceCalibration | None:
        """What the frame shares, or borrows from its slice for want of a calibration region. None if it has its own."""
        if self.shared_axes:
            return self._calibration(number, self.shared_axes)
        if not within_slice(self.axes) or has_calibration_region(frame) or not frame.kspace.any():
            return None
        borrowed = self._calibration(number, within_slice(self.axes))
        if borrowed is not None and borrowed.pooled is not None and has_calibration_region(borrowed.pooled.data):
            warn("it has no calibration region of its own, so its maps come from the pooled frames of its slice")
            return borrowed
        return None


_caches: "weakref.WeakKeyDictionary[Scan, CalibrationCache]" = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_caches.clear)  # another thread may have held their locks


def masked(frame: Frame, mask: Array | None) -> Frame:
    return frame if mask is None else dataclasses.replace(frame, kspace=np.where(mask, frame.kspace, 0))


def groups_of(scan: Scan, mask: ArrayLike | None = None, share_maps: bool | None = None) -> FrameGroups:
    """A scan's frames, of which only the data within `mask` count."""
    slice_bytes = 8 * scan.coils * int(np.prod(scan.grid))
    cache = _caches.setdefault(scan, CalibrationCache(max(_KEPT_BYTES // slice_bytes, 1)))
    kept = None if mask is None or not scan._is_cartesian else arguments.mask_array(mask, scan.grid)
    variant = None if kept is None else np.packbits(kept).tobytes()

    def read(number: int) -> Frame:
        return masked(scan[number], kept)

    return FrameGroups(
        read, scan.frame_axes, cache, sharing_axes(scan.frame_axes, share_maps), scan._is_cartesian, variant
    )


@dataclasses.dataclass(frozen=True, eq=False)
class SentFrame(Frame):
    """A frame that has left its scan behind, as for another process, and carries what it needs of it."""

    _shared: SliceCalibration | None = dataclasses.field(default=None, repr=False)


def sent(frame: Frame, calibration: SliceCalibration | None) -> SentFrame:
    return SentFrame(frame.kspace, frame.calibration, frame.noise, frame.trajectory, frame._grid, None, calibration)


def _is_as_read(frame: Frame, scan: Scan, number: int) -> bool:
    """Samples may have been left out, but not changed: the maps of the file's coils would not fit mixed ones."""
    with collect_warnings():
        original = scan[number].kspace
    kspace = np.asarray(frame.kspace)
    return kspace.shape == original.shape and bool(((kspace == original) | (kspace == 0)).all())


def calibration_for(
    frame: Frame, mask: ArrayLike | None = None, share_maps: bool | None = None, *, is_fresh: bool = False
) -> SliceCalibration | None:
    """What a frame shares with the others of its scan. One that `is_fresh` has not been in the caller's hands."""
    if isinstance(frame, SentFrame):
        return None if share_maps is False else frame._shared
    if frame._origin is None:
        return None
    scan, number = frame._origin
    if scan.coils == 1 or not within_slice(scan.frame_axes):
        return None
    groups = groups_of(scan, mask, share_maps)
    if not groups.shared_axes and has_calibration_region(frame):
        return None
    if is_fresh or _is_as_read(frame, scan, number):
        return groups.calibration(number, frame)
    if groups.shared_axes:
        warn("the frame's k-space is not as it was read, so it gets maps of its own, and a phase of its own with them")
    return None


def _pickled(frame: Frame) -> tuple[Any, ...]:
    with collect_warnings():
        calibration = calibration_for(frame)
    fields = (frame.kspace, frame.calibration, frame.noise, frame.trajectory, frame._grid)
    return (Frame, fields) if calibration is None else (SentFrame, (*fields, None, calibration))
