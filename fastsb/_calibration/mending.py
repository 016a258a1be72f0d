"""Changes to estimated maps, for the repair stage to try."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from fastsb._calibration import support
from fastsb._calibration.espirit import Calibration, estimate_maps
from fastsb._calibration.region import longest_side
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.centred import low_frequencies
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_BLENDED = 2  # nodes of the coarse grid, from the edge on, that mix the maps of both edges
_ROOM = 8  # a refit leaves room beyond each open edge: this part of the field of view


def with_tissue(maps: CoarseMaps, pixels: Sequence[Array], grid: Shape) -> CoarseMaps:
    """The maps, no longer cropped at or near some pixels, which are given by their indices along each axis."""
    margins, tissue = maps.margins.copy(), np.zeros(maps.margins.shape[1:], bool)
    tissue[maps.nearest_nodes(pixels, grid)] = True
    margins[0] = support.widened_margins(margins[0], tissue)
    return maps._replace(margins=margins)


def with_open_edges(maps: CoarseMaps, axes: Collection[int]) -> CoarseMaps:
    """One set of maps that goes on to the edges of `axes`. ESPIRiT's are periodic, and blend across those."""
    vectors, margins, widening = maps.vectors, maps.margins, [1.0] * (maps.margins.ndim - 1)
    for axis in axes:
        length = margins.shape[axis + 1]
        nodes = np.arange(-_BLENDED, length + _BLENDED)
        vectors = vectors.take(np.clip(nodes, _BLENDED, length - _BLENDED), axis + 2)
        margins = margins.take(nodes, axis + 1, mode="wrap")
        widening[axis] = len(nodes) / length
    return CoarseMaps(vectors, margins, tuple(widening))


def refitted(
    team: Team, coil_images: Iterable[Array], grid: Shape, open_axes: Collection[int], coil_weights: Array | None
) -> CoarseMaps:
    """One set of maps from whole coil images, which come a few at a time. They do not wrap along the `open_axes`."""
    wide = tuple(length + 2 * (length // _ROOM) * (axis in open_axes) for axis, length in enumerate(grid))
    sides = tuple(min(longest_side(grid), length) for length in wide)
    with single_threaded_blas():
        blocks = [low_frequencies(images, tuple(-(side // 2) for side in sides), sides, wide) for images in coil_images]
    block = np.concatenate(blocks)
    data = Calibration(block, np.ones(sides, bool), float(abs(block).max()), coil_weights, is_gridded=True)
    return estimate_maps(team, data, wide, 1).maps._replace(widening=tuple(np.divide(wide, grid).tolist()))
