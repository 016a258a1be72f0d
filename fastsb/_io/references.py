"""The images that a reconstruction is compared with: the user's own, or those of a fully sampled scan."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastsb._checks import appearance, arguments
from fastsb._coils import mix_coils
from fastsb._findings import warn
from fastsb._io import formats, matching
from fastsb._io.arrays import stored
from fastsb._io.errors import reading
from fastsb._io.load import open_scan
from fastsb._io.readers import foreign, image_files
from fastsb._io.request import Request
from fastsb._io.scan import Scan
from fastsb._runtime.centred import root_sum_of_squares
from fastsb._types import Array, Shape

_Reader = Callable[[int], Array]
_FULLY_SAMPLED = 0.6  # of the grid; partial Fourier and a shutter stay above it


class Reference(NamedTuple):
    """Each frame's reference, as a float32 magnitude."""

    read: _Reader
    is_of_coils: bool  # the root sum of squares of coil images, which the coils' sensitivities shade


def load_reference(source: str, scan: Scan) -> Reference:
    """Open a reference, and crop it to `scan.image_grid`."""
    path, variable = formats.split_variable(source)
    with reading(path):
        whole = _reader(path, variable, scan)

    def read(frame: int) -> Array:
        with reading(path):
            return arguments.finite("the reference", scan.crop(whole.read(frame)))

    return whole._replace(read=read)


def _magnitude(images: Array) -> Array:
    return np.hypot.reduce(abs(images), dtype=np.float32)


def _reader(path: Path, variable: str | None, scan: Scan) -> Reference:
    if foreign.is_dicom(path):
        raise ValueError("a reference is not read from DICOM; convert it to NIfTI first, as with dcm2niix")
    if formats.candidates(path, formats.IMAGES)[0] is formats.NIFTI:
        return _from_nifti(path, scan)
    if formats.describes_itself(path, variable):
        return _from_scan(open_scan(path, Request(variable)), scan)
    format, arrays = formats.arrays(path, variable)
    _, array = stored.choose(arrays, variable, "FILE:NAME", "image")
    for coils in dict.fromkeys((1, scan.coils)):
        for grid in dict.fromkeys((scan.image_grid, scan.grid)):
            if (reader := _from_array(array, format == formats.CFL, scan, grid, coils)) is not None:
                return reader
    if array.is_complex and sum(length > 1 for length in array.shape) > 2:
        return _from_scan(open_scan(path, Request(variable)), scan)
    raise ValueError(_misfit(f"an image of shape {array.shape}", scan))


def _misfit(reference: str, scan: Scan) -> str:
    return f"{reference} is no reference for {len(scan)} frame{'s' * (len(scan) > 1)} of {scan.image_grid}"


def _from_array(array: stored.Stored, is_bart: bool, scan: Scan, grid: Shape, coils: int) -> Reference | None:
    if (values := matching.from_array(array, is_bart, scan, grid, coils)) is None:
        return None
    middle = values(len(scan) // 2)
    if not middle.imag.any() or not appearance.is_kspace(middle):
        return Reference(lambda frame: _magnitude(values(frame)), coils > 1)
    warn_if_undersampled(middle)
    return Reference(lambda frame: _combined(values(frame), None, scan), True)


def warn_if_undersampled(kspace: Array) -> None:
    """Warn if k-space that serves as a reference is not fully sampled."""
    if (sampled := kspace.any(0).mean()) < _FULLY_SAMPLED:
        warn(f"only {sampled:.0%} of the reference's k-space is sampled, so it is no true reference")


def _combined(kspace: Array, whitening: Array | None, scan: Scan) -> Array:
    """The combined image, with the coils weighted as the scan's are, which shades it alike."""
    if len(kspace) == scan.coils:
        if whitening is not None:
            kspace = mix_coils(np.linalg.pinv(whitening), kspace)
        if scan.whitening is not None:
            kspace = mix_coils(scan.whitening, kspace)
    return root_sum_of_squares(kspace)


def _from_scan(full: Scan, scan: Scan) -> Reference:
    if not full.is_cartesian:
        raise ValueError("it has a trajectory; reconstruct it first, and pass that image as the reference")
    order = matching.order_by_bart_axes(full, scan)
    grid = tuple(full.grid[axis] for axis in order)
    number = matching.frame_numbers(full.frame_axes, scan)
    fits = len(grid) == len(scan.grid) and all(
        length in (kept, whole, 2 * whole) for length, kept, whole in zip(grid, scan.image_grid, scan.grid, strict=True)
    )
    if number is None or not fits:
        raise ValueError(_misfit(f"a scan with {len(full)} of {full.grid}", scan))
    warn_if_undersampled(full[len(full) // 2].kspace)

    def read(frame: int) -> Array:
        return _combined(full[number(frame)].kspace, full.whitening, scan).transpose(order)

    return Reference(read, True)


def _from_nifti(path: Path, scan: Scan) -> Reference:
    values = image_files.nifti_arrays(path, None)[""].read_all()
    if (images := matching.from_nifti(values, image_files.nifti_affine(path), scan)) is None:
        raise ValueError(_misfit(f"an image of shape {values.shape}", scan))
    return Reference(lambda frame: _magnitude(images(frame)), False)
