"""Field maps from files, matched to the scan that they go with."""

from collections.abc import Callable

from fastsb._io import formats, scan_images
from fastsb._io.arrays import stored
from fastsb._io.errors import reading
from fastsb._io.scan import Scan
from fastsb._runtime.centred import with_edges_continued
from fastsb._types import Array


def load_field_map(source: str, scan: Scan) -> Callable[[int], Array]:
    """A reader of each frame's field map, on `scan.grid`."""
    path, variable = formats.split_variable(source)
    with reading(path):
        format, arrays = formats.arrays(path, variable, formats.FIELD_MAPS)
        _, array = stored.choose(arrays, variable, "FILE:NAME", "field map")
        if format == formats.NIFTI.name:
            images = scan_images.from_nifti(path, array.read_all(), scan)
        else:
            fitted = (
                scan_images.from_array(array, format == formats.CFL, scan, grid)
                for grid in (scan.grid, scan.image_grid)
            )
            images = next(filter(None, fitted), None)
        if images is None or len(images(0)) > 1:
            raise ValueError(
                f"a field map of shape {array.shape} does not fit the scan. It must have the grid {scan.image_grid}, "
                f"once in all, for each slice, or for each of the {len(scan)} frames; resample it first"
            )

    def read(frame: int) -> Array:
        with reading(path):
            return with_edges_continued(images(frame)[0], scan.grid)

    return read
