"""Magnitude images as 8-bit pictures, in true proportions."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fastsb._io.stack import Stack
from fastsb._runtime.grey import planes, to_grey, white_level
from fastsb._types import Array, Shape

_LABEL_HEIGHT = 22


def tile_size(plane: Shape, aspect: float, most_pixels: float) -> tuple[int, int]:
    """Height and width with square pixels: the coarser axis is stretched, and both are reduced if they are too many."""
    height = plane[0] * max(aspect, 1)
    width = plane[1] / min(aspect, 1)
    reduction = math.ceil(math.sqrt(height * width / most_pixels))
    return max(round(height / reduction), 1), max(round(width / reduction), 1)


def resized(magnitudes: Iterable[Array], size: tuple[int, int]) -> Iterator[Array]:
    """Each float32 plane at this height and width."""
    from PIL import Image

    for plane in magnitudes:
        picture = Image.fromarray(np.ascontiguousarray(plane))
        yield np.asarray(picture.resize(size[::-1], Image.Resampling.BILINEAR))


def stack_tiles(stack: Stack, most_pixels: float) -> Iterator[Array]:
    """Every plane of every frame, where one frame's planes together may have `most_pixels`."""
    for frame in stack.frames:
        cuts = planes(stack.magnitude(frame))
        size = tile_size(cuts.shape[1:], stack.scan.pixel_aspect if stack.scan else 1.0, most_pixels / len(cuts))
        yield from resized(cuts, size)


def side_by_side(panels: dict[str, Array]) -> Any:
    """Labelled 2D images, on the grey scale of the first."""
    from PIL import Image, ImageDraw, ImageFont

    first = abs(next(iter(panels.values())))
    height, width = first.shape
    sheet = Image.new("L", (len(panels) * width, height + _LABEL_HEIGHT))
    for index, (label, image) in enumerate(panels.items()):
        sheet.paste(Image.fromarray(to_grey(abs(image), white_level(first))), (index * width, _LABEL_HEIGHT))
        middle = ((index + 0.5) * width, _LABEL_HEIGHT / 2)
        ImageDraw.Draw(sheet).text(middle, label, 255, ImageFont.load_default(14), "mm")
    return sheet
