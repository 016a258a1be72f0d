"""Binning the spokes of a continuous scan into the frames of a series."""

import dataclasses
import functools

import numpy as np

from fastsb._io.raw.readouts import occurrences
from fastsb._io.scan import Scan
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.frame_axes import first_along, place_of
from fastsb._types import Array


def _shots(frame: Frame) -> tuple[Array, Array]:
    """The frame's k-space as (coils, shots, readout), and its trajectory as (shots, readout, axes)."""
    trajectory = np.asarray(frame.trajectory)
    if trajectory.ndim < 3:
        raise ValueError("--spokes-per-frame needs samples of (spokes, readout), and these are one list of points")
    readout = trajectory.shape[-2]
    return frame.kspace.reshape(len(frame.kspace), -1, readout), trajectory.reshape(-1, *trajectory.shape[-2:])


def _ranks(trajectory: Array) -> Array:
    """Each shot's place in time. In a stack of stars, the spokes of each partition are counted apart."""
    if trajectory.shape[-1] == 3 and len(stacked := np.flatnonzero(np.ptp(trajectory, axis=1).max(0) < 1e-3)):
        return occurrences(np.rint(2 * trajectory[:, 0, stacked[0]]))
    return np.arange(len(trajectory))


class _Sorted:
    """A frame whose shots are sorted into bins once, so that taking a bin costs no more than its own shots."""

    def __init__(self, frame: Frame, spokes: int) -> None:
        self._frame, (self._kspace, self._trajectory) = frame, _shots(frame)
        ranks = _ranks(self._trajectory)
        self.spokes = int(ranks.max()) + 1
        self._order = np.argsort(ranks // spokes, kind="stable")
        self._bins = ranks[self._order] // spokes

    def shots(self, number: int) -> Array:
        return self._order[slice(*np.searchsorted(self._bins, (number, number + 1)))]

    def bin(self, number: int) -> Frame:
        chosen = self.shots(number)
        return dataclasses.replace(self._frame, kspace=self._kspace[:, chosen], trajectory=self._trajectory[chosen])


def binned(scan: Scan, spokes: int, frames_at_once: int = 1) -> Scan:
    """Each frame becomes several repetitions, of `spokes` consecutive spokes each."""
    whole_frame = functools.lru_cache(max(frames_at_once, 2))(lambda number: _Sorted(scan[number], spokes))
    available = whole_frame(0).spokes
    bins, left_over = divmod(available, spokes)
    if bins == 0:
        raise ValueError(f"--spokes-per-frame is {spokes}, and the scan has only {available} spokes")
    others = {name: length for name, length in scan.frame_axes.items() if name != "repetition"}
    axes = {"repetition": bins * scan.frame_axes.get("repetition", 1)} | others

    def source(number: int) -> tuple[int, int]:
        """The scan's frame that this one is from, and its bin there."""
        place = place_of(axes, number)
        place["repetition"], own_bin = divmod(place["repetition"], bins)
        return first_along(scan.frame_axes, place, ()), own_bin

    def read(number: int) -> Frame:
        whole, own_bin = source(number)
        return whole_frame(whole).bin(own_bin)

    def sample_times(number: int) -> Array:
        assert scan._sample_times is not None
        whole, own_bin = source(number)
        times = scan._sample_times(whole)
        return times if len(times) == 1 else times[whole_frame(whole).shots(own_bin)]

    note = f"{available} spokes binned into {bins} frame{'s' * (bins > 1)} of {spokes}"
    if left_over:
        note += f"; the last {left_over} are left out"
    frame_axes = {name: length for name, length in axes.items() if length > 1}
    times = None if scan._sample_times is None else sample_times
    return dataclasses.replace(scan, frame_axes=frame_axes, _read=read, _sample_times=times, notes=(*scan.notes, note))
