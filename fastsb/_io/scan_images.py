"""Images in files, such as a reference or a field map, on the grid of a scan and for each of its frames."""

from collections.abc import Callable

import numpy as np

from fastsb._io import matching
from fastsb._io.arrays import stored
from fastsb._io.arrays.named import Named
from fastsb._io.scan import Scan
from fastsb._types import Array, Shape

Reader = Callable[[int], Array]
"""Gives the images for a frame of the scan, as (sets and coils, *grid)."""

_ALIGNED = 0.99  # the cosine between two axes


def from_array(array: stored.Stored, is_bart: bool, scan: Scan, grid: Shape, coils: int = 1) -> Reader | None:
    """None if the array does not fit."""
    names, orders = matching.names_and_orders(array, is_bart, scan, grid, coils)
    if names is None or not orders:
        return None
    named = Named(array, names)
    number = matching.frame_numbers(named.frame_axes(keep=("set",)), scan)
    if number is None:
        return None

    def read(frame: int) -> Array:
        part = named.read(number(frame), ("set", "coil"))
        return part.reshape(-1, *(named.grid if is_bart else grid)).transpose(0, *(1 + axis for axis in orders[0]))

    return read


def from_nifti(values: Array, affine: Array | None, scan: Scan) -> Reader | None:
    """The file has the readout first, slices third and time fourth, unless its orientation says otherwise."""
    rank = len(scan.grid)
    values = _oriented_like(values.reshape(*(*values.shape, 1)[:3], -1), affine, scan)
    images = values.reshape(*values.shape[:rank], -1, order="F")
    images = images.T if scan.readout else np.moveaxis(images, -1, 0)
    counts = (1, scan.frame_axes.get("slice"), len(scan))  # slices count fastest
    if images.shape[1:] not in (scan.image_grid, scan.grid) or len(images) not in counts:
        return None
    return lambda frame: images[None, frame % len(images)]


def _oriented_like(values: Array, affine: Array | None, scan: Scan) -> Array:
    """A scanner's own image may have its axes in another order, or flipped. It is never resampled."""
    geometry, rank = scan.geometry, len(scan.grid)
    if affine is None or geometry is None or geometry.directions is None or geometry.positions is None:
        return values
    cosines = geometry.directions[0] @ affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    if not abs(cosines[:rank]).max(1).min() > _ALIGNED:
        raise ValueError("its planes are turned against the scan's; resample it to the scan's grid first")
    order = abs(cosines[:2]).argmax(1).tolist()
    order.append(3 - sum(order))
    centre = np.rint(np.linalg.pinv(affine) @ [*geometry.positions[0], 1])[order]
    values = values.transpose(*order, 3)
    for axis, length in enumerate(values.shape[:3]):
        if cosines[axis, order[axis]] < 0:
            values, centre[axis] = np.flip(values, axis), length - 1 - centre[axis]
        if axis < rank and abs(step := length // 2 - centre[axis]) == 1:  # an even axis has two middle voxels
            values = np.roll(values, int(step), axis)
    return values
