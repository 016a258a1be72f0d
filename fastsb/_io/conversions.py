"""The scans that `load`'s options make of a scan."""

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np

from fastsb._checks import arguments
from fastsb._io.scan import Frame, Geometry, Scan
from fastsb._runtime.centred import to_kspace
from fastsb._types import Array

_ROUNDING = 3e-7  # of the peak of k-space, after two FFTs in single precision


def _converted(scan: Scan, convert: Callable[[Array], Array]) -> Scan:
    def read(index: int) -> Frame:
        frame = scan.read(index)
        calibration = None if frame.calibration is None else convert(frame.calibration)
        return dataclasses.replace(frame, kspace=convert(frame.kspace), calibration=calibration)

    return dataclasses.replace(scan, read=read)


def from_coil_images(scan: Scan) -> Scan:
    def transform(images: Array) -> Array:
        kspace = to_kspace(images, range(1, images.ndim))
        peaks = abs(kspace).max(0)
        kspace[:, peaks < _ROUNDING * peaks.max()] = 0  # never sampled, which only zeros show
        return kspace

    return dataclasses.replace(_converted(scan, transform), reach=None)


def centred(scan: Scan) -> Scan:
    return _converted(scan, lambda kspace: np.fft.fftshift(kspace, tuple(range(1, kspace.ndim))))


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
    return dataclasses.replace(_converted(scan, move), notes=(*scan.notes, note)) if axes else scan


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
