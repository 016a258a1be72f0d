"""Binning the spokes of a continuous scan into the frames of a series."""

import dataclasses
import functools

import numpy as np

from fastsb._checks.shot_ends import joined_lengths, listed_lengths
from fastsb._io.raw.readouts import occurrences
from fastsb._io.scan import Frame, Scan, first_along, place_of
from fastsb._types import Array


def _ranks(trajectory: Array, starts: Array) -> Array:
    """Each shot's place in time. In a stack of stars, the spokes of each partition are counted apart."""
    if trajectory.shape[-1] == 3:
        spans = np.maximum.reduceat(trajectory, starts) - np.minimum.reduceat(trajectory, starts)
        if len(stacked := np.flatnonzero(spans.max(0) < 1e-3)):
            return occurrences(np.rint(2 * trajectory[starts, stacked[0]]))
    return np.arange(len(starts))


class _Sorted:
    """A frame whose shots are sorted into bins once, so that taking a bin costs no more than its own shots."""

    def __init__(self, frame: Frame, spokes: int, lengths: Array | None) -> None:
        """`lengths` has each readout's number of samples, if they may differ."""
        trajectory = np.asarray(frame.trajectory)
        self._frame, self._kspace = frame, frame.kspace.reshape(len(frame.kspace), -1)
        self._trajectory, self._shape = trajectory.reshape(-1, trajectory.shape[-1]), trajectory.shape[:-1]
        if lengths is None or not len(lengths):
            rows = len(self._trajectory) // self._shape[-1]
            lengths = np.full(rows, self._shape[-1]) if rows > 1 else listed_lengths(self._trajectory)
        lengths = joined_lengths(self._trajectory, lengths)
        self._lengths, self._starts = lengths, np.cumsum(lengths) - lengths
        ranks = _ranks(self._trajectory, self._starts)
        self.spokes = int(ranks.max()) + 1
        self._order = np.argsort(ranks // spokes, kind="stable")
        self._bins = ranks[self._order] // spokes

    def _samples(self, number: int) -> Array:
        """The flat indices of a bin's samples: (shots, readout), or one row if its readouts differ in length."""
        shots = self._order[slice(*np.searchsorted(self._bins, (number, number + 1)))]
        lengths, places = self._lengths[shots, None], np.arange(self._lengths[shots].max(initial=1))
        samples = self._starts[shots, None] + places
        return samples if (lengths == len(places)).all() else samples[places < lengths][None]

    def bin(self, number: int) -> Frame:
        samples = self._samples(number)
        if (times := self._frame.sample_times) is not None:
            times = np.broadcast_to(times, self._shape)[np.unravel_index(samples, self._shape)]
        kspace, trajectory = self._kspace.take(samples, 1), self._trajectory[samples]
        return dataclasses.replace(self._frame, kspace=kspace, trajectory=trajectory, sample_times=times)


def binned(scan: Scan, spokes: int, frames_at_once: int = 1) -> Scan:
    """Each frame becomes several repetitions, of `spokes` consecutive spokes each."""

    @functools.lru_cache(max(frames_at_once, 2))
    def whole_frame(number: int) -> _Sorted:
        return _Sorted(scan[number], spokes, None if scan.readout_lengths is None else scan.readout_lengths(number))

    available = whole_frame(0).spokes
    bins, left_over = divmod(available, spokes)
    if bins == 0:
        raise ValueError(f"--spokes-per-frame is {spokes}, and the scan has only {available} spokes")
    others = {name: length for name, length in scan.frame_axes.items() if name != "repetition"}
    axes = {"repetition": bins * scan.frame_axes.get("repetition", 1)} | others

    def read(number: int) -> Frame:
        place = place_of(axes, number)
        place["repetition"], own_bin = divmod(place["repetition"], bins)
        return whole_frame(first_along(scan.frame_axes, place, ())).bin(own_bin)

    note = f"{available} spokes binned into {bins} frame{'s' * (bins > 1)} of {spokes}"
    if left_over:
        note += f"; the last {left_over} are left out"
    frame_axes = {name: length for name, length in axes.items() if length > 1}
    notes = (*scan.notes, note)
    return dataclasses.replace(
        scan, frame_axes=frame_axes, notes=notes, read=read, readout_lengths=None, intervals=None
    )
