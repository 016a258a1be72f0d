"""Matching the axes of an array, such as maps or a reference image, to the scan that it goes with."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from fastsb._checks import arguments
from fastsb._io import cfl, matching
from fastsb._io.arrays import stored
from fastsb._io.arrays.axes import PARTS, SKIPPED, SPATIAL, Named, Names
from fastsb._io.arrays.stored import Stored
from fastsb._io.scan import Scan, place_of
from fastsb._types import Array, Shape

_Layout = list[tuple[str, int]]
# Where an output in BART's format has an axis of frames that is called otherwise there.
_FROM_BART = {
    "coefficient": ("set",),
    "repetition": ("phase", "frame"),
    "phase": ("frame", "repetition"),
    "slice": ("frame",),
}

Reader = Callable[[int], Array]
"""Gives the images for a frame of the scan, as (sets and coils, *grid)."""

_ALIGNED = 0.99  # the cosine between two axes


def _layouts(scan: Scan, grid: Shape, coils: int, from_matlab: bool) -> Iterator[_Layout]:
    """The customary ones, the likeliest first. Python has the grid last, and MATLAB has it first."""
    each_axis = [("slice" if name == "slice" else f"{name} axis", n) for name, n in scan.frame_axes.items()]
    each_slice = [("slice", scan.frame_axes.get("slice", 1))]
    sides = list(zip(SPATIAL, grid, strict=False))
    counts = itertools.product(([("frame", len(scan))], [], each_axis, each_slice), range(1, arguments.MOST_SETS + 1))
    # Three or four slices are likelier than as many sets.
    by_likelihood = sorted(counts, key=lambda count: count[1] > 2)
    for (frames, sets), grid_first in itertools.product(by_likelihood, (from_matlab, not from_matlab)):
        others = [*frames, ("set", sets), ("coil", coils)]
        yield [(name, n) for name, n in (sides + others[::-1] if grid_first else others + sides) if n > 1]


def customary_names(array: Stored, scan: Scan, grid: Shape, coils: int) -> Names | None:
    """The names of the axes in the first customary layout that has the array's lengths."""
    names = [SKIPPED] * len(array.shape)
    axes = [axis for axis, length in enumerate(array.shape) if length > 1]
    may_have_parts = not array.is_complex and len(axes) > 2 and array.shape[axes[-1]] == 2
    # Maps are complex, so a last pair of reals is their parts. In an image it is more likely two frames.
    for has_parts in ((True, False) if coils > 1 else (False, True)) if may_have_parts else (False,):
        own = axes[:-1] if has_parts else axes
        for layout in _layouts(scan, grid, coils, array.from_matlab):
            if [n for _, n in layout] == [array.shape[axis] for axis in own]:
                for axis, name in zip(axes, (*(name for name, _ in layout), PARTS), strict=False):
                    names[axis] = name
                return tuple(names)
    return None


def bart_names(array: Stored, scan: Scan) -> Names:
    """The names of the dimensions of an array in BART's format, which may have its frames as `bart twixread` does."""
    axes, frames = scan.frame_axes, scan.bart_frames
    if frames is None and axes.get("set") != array.shape[cfl.CARDIAC_PHASES] == axes.get("phase"):
        frames = cfl.AS_TWIXREAD
    return cfl.renamed({f"{name} axis": dimension for name, dimension in (frames or {}).items()})


def _places_in_bart(scan: Scan) -> Shape:
    """The place of each axis of the grid among the axes of the same grid in BART's format."""
    dimensions = scan.bart_axes or range(len(scan.grid))
    return tuple(sorted(dimensions).index(dimension) for dimension in dimensions)


def order_by_bart_axes(other: Scan, scan: Scan) -> Shape:
    """The order in which the `other` scan's grid axes are this one's. Unchanged unless both formats tell."""
    if other.bart_axes is None or scan.bart_axes is None or len(other.grid) != len(scan.grid):
        return tuple(range(len(other.grid)))
    return tuple(map(_places_in_bart(other).index, _places_in_bart(scan)))


def bart_orders(array: Stored, scan: Scan, grid: Shape) -> list[Shape]:
    """The orders, of the grid axes of an array in BART's format, in which it has this grid.

    The scan's own order in BART comes first. Then comes the order in which the array is stored.
    """
    lengths, rank = Named(array, cfl.DIMENSIONS).grid, len(grid)
    orders = dict.fromkeys((_places_in_bart(scan), tuple(range(rank))) if len(lengths) == rank else ())
    return [order for order in orders if tuple(lengths[axis] for axis in order) == grid]


def names_and_orders(
    array: Stored, is_bart: bool, scan: Scan, grid: Shape, coils: int
) -> tuple[Names | None, list[Shape]]:
    """The names of an array's axes, and the orders of its grid's axes in which it fits `grid`."""
    if is_bart:
        return bart_names(array, scan), bart_orders(array, scan, grid)
    return customary_names(array, scan, grid, coils), [tuple(range(len(grid)))]


def frame_numbers(own: dict[str, int], scan: Scan) -> Callable[[int], int] | None:
    """A function from a frame of the scan to that of an array with the frame axes `own`, if they fit."""
    axes, count = scan.frame_axes, math.prod(own.values())

    def in_scan(name: str) -> str:
        name = name.removesuffix(" axis")
        spellings = (other for other in _FROM_BART.get(name, ()) if other not in own)
        return next((other for other in (name, *spellings) if other in axes), name)

    names = list(map(in_scan, own))
    if len(set(names)) == len(own) and [axes.get(name) for name in names] == list(own.values()):

        def by_name(frame: int) -> int:
            position = place_of(axes, frame)
            return int(np.ravel_multi_index([position[name] for name in names], tuple(own.values()))) if own else 0

        return by_name
    return (lambda frame: frame) if count == len(scan) else None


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
