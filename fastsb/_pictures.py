"""Magnitudes as pictures in 8-bit grey, for files and for notebooks."""

import base64
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from fastsb._findings import collect_warnings
from fastsb._runtime.centred import root_sum_of_squares
from fastsb._runtime.nonuniform import density_compensation
from fastsb._types import Array, Shape

_WHITE_PERCENTILE = 99.9
WHITE_MISFIT = 0.5  # the same in every picture, so that a sound scan looks dark

if TYPE_CHECKING:
    from fastsb._io.scan import Frame, Scan

_MOST_TILES = 9
_SHOWN_PIXELS = 320  # along the longer side
_MOST_PIXELS = 2 * _SHOWN_PIXELS  # a notebook's file holds the picture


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


def _chosen_planes(image: Array) -> list[Array]:
    """A few planes, evenly spread. Of several volumes, the middle plane of each."""
    if image.ndim > 3:
        volumes = [planes(image[index]) for index in np.ndindex(image.shape[:-3])]
        every = [volume[len(volume) // 2] for volume in volumes]
    else:
        every = list(planes(np.atleast_2d(image)))
    count = min(len(every), _MOST_TILES)
    return [every[int((index + 0.5) * len(every) / count)] for index in range(count)]


def _picture(image: Array, aspect: float, name: str, white: float | None = None) -> str:
    from PIL import Image

    tiles = [np.nan_to_num(abs(plane).astype(float), posinf=0) for plane in _chosen_planes(image)]
    picture = Image.fromarray(to_grey(tiled(tiles), white or brightest_white(tiles) or 1))
    size = np.array([picture.width, picture.height * aspect])
    width, height = np.ceil(size / size.max() * _SHOWN_PIXELS).astype(int)
    picture.thumbnail((_MOST_PIXELS, _MOST_PIXELS))
    png = io.BytesIO()
    picture.save(png, "PNG")
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return f'<img src="{source}" alt="{name}" title="{name}" style="width:{width}px;height:{height}px">'


def _row(name: str, value: object) -> str:
    text = f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
    return f'<tr><th>{escape(name)}</th><td style="text-align:left">{escape(text)}</td></tr>'


def html(image: Array | None, summary: Mapping[str, object], aspect: float = 1.0, misfit: Array | None = None) -> str:
    """The HTML of a picture of any image and misfit, and a table. `aspect` is a pixel's height over its width."""
    picture = "" if image is None else _picture(np.asarray(image), aspect, "magnitude")
    if misfit is not None:
        picture += _picture(misfit, aspect, f"misfit, white at {WHITE_MISFIT}", WHITE_MISFIT)
    rows = "".join(_row(name, value) for name, value in summary.items())
    layout = "display:flex;flex-wrap:wrap;gap:1em;align-items:flex-start"
    return f'<div style="{layout}">{picture}<table>{rows}</table></div>'


def scan_html(scan: "Scan") -> str:
    """Show the middle frame's zero-filled image, beside what is known of the scan."""
    counted = ", ".join(f"{name} {length}" for name, length in scan.frame_axes.items())
    summary: dict[str, object] = {"file": scan.path.name, "format": scan.format, "coils": scan.coils}
    summary |= {"grid": " x ".join(map(str, scan.grid)), "frames": counted or 1}
    if scan.geometry is not None:
        summary["voxel"] = " x ".join(f"{size:.3g}" for size in scan.geometry.voxel) + " mm"
    try:
        with collect_warnings():
            frame = scan[len(scan) // 2]
    except (OSError, ValueError, MemoryError) as error:
        return html(None, summary | {"error": error})
    if frame.trajectory is None:
        summary |= {"sampled": f"{frame.kspace.any(0).mean():.0%}", "picture": "zero-filled"}
    else:
        summary |= {"shots": " of ".join(map(str, frame.kspace.shape[1:])) + " samples", "picture": "gridded"}
    with np.errstate(all="ignore"):
        image = scan.crop(_rough_image(frame, scan.grid))
    return html(image, summary | {"notes": "; ".join(scan.notes)}, scan.pixel_aspect)


def _rough_image(frame: "Frame", grid: Shape) -> Array:
    """Put each sample on its nearest point of the grid, which needs no FINUFFT, and combine the coils."""
    if frame.trajectory is None:
        return root_sum_of_squares(frame.kspace)
    points = frame.trajectory.reshape(-1, len(grid))
    nearest = (np.rint(points).astype(int) + np.array(grid) // 2) % grid
    weighted = frame.kspace.reshape(len(frame.kspace), -1) * density_compensation(points, grid, [True] * len(grid))
    kspace = np.zeros((len(weighted), *grid), np.complex64)
    np.add.at(kspace, (slice(None), *nearest.T), weighted)  # type: ignore[arg-type]
    return root_sum_of_squares(kspace)


_LABEL_HEIGHT = 22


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
