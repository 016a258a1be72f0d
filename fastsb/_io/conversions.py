"""The scans that options make of a scan: transformed, shifted, or with their spokes binned into a series."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np

from fastsb._checks import arguments
from fastsb._checks.trajectory import joined_lengths, listed_lengths
from fastsb._coils import cleared
from fastsb._io.raw.readouts import occurrences
from fastsb._io.scan import Frame, Geometry, Scan, first_along, place_of
from fastsb._runtime.centred import to_kspace
from fastsb._types import Array, Shape


def converted(scan: Scan, convert: Callable[[Array], Array]) -> Scan:
    def read(index: int) -> Frame:
        frame = scan.read(index)
        calibration = None if frame.calibration is None else convert(frame.calibration)
        return dataclasses.replace(frame, kspace=convert(frame.kspace), calibration=calibration)

    return dataclasses.replace(scan, read=read)


def from_coil_images(scan: Scan) -> Scan:
    return dataclasses.replace(
        converted(scan, lambda images: cleared(to_kspace(images, range(1, images.ndim)))), reach=None
    )


def centred(scan: Scan) -> Scan:
    return converted(scan, lambda kspace: np.fft.fftshift(kspace, tuple(range(1, kspace.ndim))))


def padded_around(scan: Scan, echo: Shape) -> Scan:
    """Zero-pad k-space that holds only its acquired part, so that the `echo` lies in the middle."""
    margins = [
        (max(n - 2 * at, 0), max(2 * at - n, 0)) if at != n // 2 else (0, 0)
        for at, n in zip(echo, scan.grid, strict=True)
    ]
    if not np.any(margins):
        return scan
    grid = tuple(length + sum(own) for length, own in zip(scan.grid, margins, strict=True))
    note = f"its echo lies at {echo}, as with partial Fourier, so it is zero-padded from {scan.grid} to {grid}"
    scan = converted(scan, lambda kspace: np.pad(kspace, [(0, 0), *margins]))
    return dataclasses.replace(scan, grid=grid, image_grid=grid, notes=(*scan.notes, note))


def _grid_axes(shift: str | Sequence[int], rank: int) -> list[int]:
    if isinstance(shift, str):
        if shift.strip().lower() == "all":
            return list(range(rank))
        words = shift.replace(",", " ").split()
        if not words or not all(re.fullmatch(r"-?[0-9]{1,9}", word) for word in words):
            raise ValueError(f"shift must be axes of the grid, such as '0,1', or 'all'; got {shift!r:.40}")
        shift = list(map(int, words))
    axes = [arguments.integer("each axis of shift", axis, -rank, rank - 1) for axis in np.ravel(shift).tolist()]
    return sorted({axis % rank for axis in axes})


def shifted(scan: Scan, shift: str | Sequence[int]) -> Scan:
    """The image is rolled as by `ifftshift`, which undoes what a plain `fft2` leaves, at odd lengths too."""
    axes = _grid_axes(shift, len(scan.grid))

    def move(kspace: Array) -> Array:
        for axis in axes:
            length, pixels = kspace.shape[1 + axis], scan.grid[axis]
            frequencies = np.arange(length) - length // 2
            ramp = np.exp(2j * np.pi * frequencies * (pixels // 2) / pixels) if pixels % 2 else (-1.0) ** frequencies
            kspace = kspace * ramp.astype(np.complex64).reshape(-1, *[1] * (len(scan.grid) - 1 - axis))
        return kspace

    note = f"image shifted by half its field of view along grid axes {','.join(map(str, axes))}"
    return dataclasses.replace(converted(scan, move), notes=(*scan.notes, note)) if axes else scan


def with_voxel_size(scan: Scan, voxel_size: Sequence[float]) -> Scan:
    sizes = [arguments.number("each of voxel_size", size, positive=True) for size in np.ravel(voxel_size).tolist()]
    rank = len(scan.grid)
    sizes = sizes * 3 if len(sizes) == 1 else sizes
    if len(sizes) not in (rank, 3):
        spacing = ", and may add the spacing of the slices" if rank == 2 else ""
        raise ValueError(f"voxel_size needs millimetres for the {rank} axes of the grid{spacing}; got {len(sizes)}")
    if scan.readout:  # which comes first in a geometry
        sizes[:rank] = sizes[:rank][::-1]
    stated = scan.geometry or Geometry((1.0, 1.0, 1.0))
    x, y, z = (*sizes, stated.voxel[2])[:3]
    return dataclasses.replace(scan, geometry=Geometry((x, y, z), spacing=stated.spacing if len(sizes) < 3 else None))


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
