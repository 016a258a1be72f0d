"""Field maps from files, matched to the scan that they go with."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastsb._findings import warn
from fastsb._io import formats, scan_images
from fastsb._io.arrays import stored
from fastsb._io.errors import reading
from fastsb._io.readers import nifti
from fastsb._io.scan import Geometry, Scan
from fastsb._runtime.centred import with_edges_continued
from fastsb._types import Array

_Reader = Callable[[int], Array]
_MARGIN = 1.0  # voxels of the map, beyond its outermost, in which the scan's middle may still lie


def load_field_map(source: str, scan: Scan) -> _Reader:
    """A reader of each frame's field map, on `scan.grid`."""
    if scan.is_cartesian:
        raise ValueError("--field-map is for a scan with a trajectory, and this one is Cartesian")
    path, variable = formats.split_variable(source)
    with reading(path):
        format, arrays = formats.arrays(path, variable, formats.FIELD_MAPS)
        _, array = stored.choose(arrays, variable, "FILE:NAME", "field map")
        if format == formats.NIFTI.name:
            fields = _from_nifti(path, array.read_all(), scan)
        else:
            is_bart, grids = format == formats.CFL, (scan.grid, scan.image_grid)
            fitted = (scan_images.from_array(array, is_bart, scan, grid) for grid in grids)
            fields = _one_each(next(filter(None, fitted), None))
        if fields is None:
            raise ValueError(
                f"a field map of shape {array.shape} does not fit the scan. It must have the grid {scan.image_grid}, "
                f"once in all, for each slice, or for each of the {len(scan)} frames; resample it first"
            )

    def read(frame: int) -> Array:
        with reading(path):
            return with_edges_continued(fields(frame), scan.grid)

    return read


def _one_each(images: scan_images.Reader | None) -> _Reader | None:
    return None if images is None or len(images(0)) > 1 else lambda frame: _filled(images(frame)[0])


def _filled(field: Array) -> Array:
    """A masked map is NaN outside the object, where the nearest value serves best."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    missing = np.isnan(field)
    if not missing.any() or missing.all():
        return field
    return np.asarray(field[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))])


def _from_nifti(path: Path, values: Array, scan: Scan) -> _Reader | None:
    affine, geometry = nifti.affine(path), scan.geometry
    # An identity, or voxel sizes alone, is what a script writes when it knows no place.
    if affine is not None and (affine != np.diag(affine.diagonal())).any():
        if geometry is not None and geometry.directions is not None:
            return _resampled(values.reshape(*(*values.shape, 1)[:3], -1), affine, scan, geometry)
        warn(f"the scan's orientation is unknown, so {path.name} must have its voxels in the order of a NIfTI output's")
    return _one_each(scan_images.from_nifti(values, None, scan))


def _resampled(volumes: Array, affine: Array, scan: Scan, geometry: Geometry) -> _Reader | None:
    """The field at the place of each of the scan's voxels. A scanner measures it on a grid of its own."""
    from scipy.ndimage import map_coordinates

    assert geometry.directions is not None and geometry.positions is not None
    slices, to_map = len(geometry.positions), np.linalg.inv(affine)
    if volumes.shape[3] not in (1, len(scan) // slices):
        return None
    steps = geometry.directions * np.reshape(geometry.voxel, (3, 1)) @ to_map[:3, :3].T
    middles = geometry.positions @ to_map[:3, :3].T + to_map[:3, 3]
    if ((middles < -_MARGIN) | (middles > np.subtract(volumes.shape[:3], 1 - _MARGIN))).any():
        raise ValueError("by its orientation, the field map does not cover the middle of each of the scan's slices")
    fields = [_filled(volume.astype(np.result_type(volume, float))) for volume in np.moveaxis(volumes, 3, 0)]

    def read(frame: int) -> Array:
        volume, own = divmod(frame, slices)
        offsets = np.moveaxis(np.indices(scan.grid), 0, -1) - np.array(scan.grid) // 2
        places = middles[own] + offsets[..., ::-1] @ steps[own, : len(scan.grid)]
        return np.asarray(
            map_coordinates(fields[volume % len(fields)], np.moveaxis(places, -1, 0), order=1, mode="nearest")
        )

    return read
