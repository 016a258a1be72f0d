"""From a path to a scan."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastsb._checks import arguments
from fastsb._io import axes as axis_names
from fastsb._io import fastmri, formats, ismrmrd, plain, stored, twix
from fastsb._io.domain import doubt, from_coil_images
from fastsb._io.errors import reading
from fastsb._io.scan import Frame, Scan
from fastsb._types import PathLike, warn


def load(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    coil_images: bool = False,
    uncentred: bool = False,
    shift: str | Sequence[int] | None = None,
    trajectory: PathLike | None = None,
    grid: Sequence[int] | None = None,
    voxel_size: Sequence[float] | None = None,
) -> Scan:
    """Open k-space in npy, npz, MATLAB, BART, fastMRI, ISMRMRD or Siemens twix format, recognised by content.

    Parameters
    ----------
    variable
        Which array to read where the file holds several, such as "raw" or "scan.data".
    axes
        A name for each axis of a plain array, such as "coil,y,x" or "x,y,slice,coil". None infers them.
    coil_images
        The file holds coil images, to be transformed to k-space.
    uncentred
        The file's k-space has its zero frequency at index 0.

    Raises
    ------
    ValueError
        For a file that is damaged, unsupported or ambiguous; the message says what to do.
    """
    path = Path(path)
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be a name or None, not {variable!r}")
    if arguments.flag("coil_images", coil_images) & arguments.flag("uncentred", uncentred):
        raise ValueError("coil_images and uncentred exclude each other")
    if not isinstance(axes, Sequence | None):
        raise TypeError(f"axes must be text such as 'coil,y,x', not {axes!r}")
    if any(value is not None for value in (shift, trajectory, grid, voxel_size)):
        raise NotImplementedError("shift, trajectory, grid and voxel_size are not read yet")
    with reading(path):
        scan = _open(path, variable, axes, coil_images)
    spatial = tuple(range(1, 1 + len(scan.grid)))

    def converted(index: int) -> Frame:
        kspace = scan[index].kspace
        return Frame(from_coil_images(kspace) if coil_images else np.fft.fftshift(kspace, spatial))

    if coil_images or uncentred:
        return dataclasses.replace(scan, _read=converted)
    if scan.format not in (formats.TWIX, ismrmrd.FORMAT) and (suspicion := doubt(scan[len(scan) // 2].kspace)):
        warn(f"{path} {suspicion}")
    return scan


def _open(path: Path, variable: str | None, axes: str | Sequence[str] | None, holds_images: bool) -> Scan:
    format = formats.recognise(path)
    if format == formats.TWIX:
        if variable is not None or axes is not None:
            raise ValueError("a twix file describes itself, so --var and --axes do not apply")
        return twix.twix_scan(path)
    if format == formats.HDF5 and axes is None:
        scan = ismrmrd.ismrmrd_scan(path, variable)
        if scan is None and variable in (None, "kspace"):
            scan = fastmri.fastmri_scan(path)
        if scan is not None:
            return scan
    name, array = stored.choose(formats.arrays(path, format, variable), variable, "--var", "kspace")
    if format == formats.CFL and axes is None:
        return plain.bart_scan(path, array)
    named = plain.Named(
        array, axis_names.infer(array, holds_images) if axes is None else axis_names.parse(axes, array.shape)
    )
    notes = (f"variable: {name}",) * bool(name) + (f"axes{' assumed' * (axes is None)}: {named.describe()}",)
    return named.scan(path, format, notes)
