"""Magnitudes as 8-bit grey, for files and notebooks alike."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from fastsb._types import Array, Shape

_WHITE_PERCENTILE = 99.9
WHITE_MISFIT = 0.5  # the same in every picture, so that a sound scan looks dark


def white_level(magnitude: Array) -> float:
    return float(np.percentile(magnitude, _WHITE_PERCENTILE) or magnitude.max() or 1)


def brightest_white(magnitudes: Iterable[Array]) -> float:
    """One white level for several planes. Empty ones have no say in it, and it is 0 if all are."""
    return max((white_level(plane) for plane in magnitudes if plane.any()), default=0.0)


def to_grey(magnitude: Array, white: float) -> Array:
    return np.rint(np.minimum(magnitude, white) / white * 255).astype(np.uint8)


def plane_axes(grid: Shape) -> list[int]:
    """The axes that a picture shows, as rows and columns: a volume is cut across its shortest axis."""
    across = int(np.argmin(grid)) if len(grid) == 3 else None
    return [axis for axis in range(len(grid)) if axis != across]


def planes(volume: Array) -> Array:
    """The array as (planes, rows, columns)."""
    return volume[None] if volume.ndim == 2 else np.moveaxis(volume, plane_axes(volume.shape), (1, 2))


def tiled(tiles: Sequence[Array], columns: int | None = None) -> Array:
    """Planes of one size, row by row on a sheet that is by default about as many wide as high."""
    height, width = tiles[0].shape
    columns = columns or math.ceil(math.sqrt(len(tiles)))
    rows = math.ceil(len(tiles) / columns)
    sheet = np.zeros((rows, height, columns, width), tiles[0].dtype)
    for index, tile in enumerate(tiles):
        sheet[index // columns, :, index % columns] = tile
    return sheet.reshape(rows * height, columns * width)
