"""Maps, masks, calibration and noise from array files, matched to the k-space that they go with."""

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastsb._calibration.preparation import noise_covariance
from fastsb._checks import arguments
from fastsb._io import cfl, formats, stored
from fastsb._io.axes import PARTS, SKIPPED, SPATIAL, Names
from fastsb._io.errors import reading
from fastsb._io.plain import Named
from fastsb._io.scan import Scan
from fastsb._types import Array

_MOST_SETS = 4


def split_variable(source: str) -> tuple[Path, str | None]:
    """A companion is named as FILE, or as FILE:VARIABLE."""
    file, colon, variable = source.rpartition(":")
    if colon and not Path(source).exists() and Path(file).is_file():
        return Path(file), variable
    return Path(source), None


def _open(source: str, wanted: str) -> tuple[stored.Stored, bool]:
    path, variable = split_variable(source)
    format = formats.recognise(path)
    _, array = stored.choose(formats.arrays(path, format, variable), variable, "FILE:NAME", wanted)
    return array, format == formats.CFL


def _whole(array: stored.Stored) -> Array:
    return arguments.numeric("the array", array.read((slice(None),) * len(array.shape)))


def _matching_layout(array: stored.Stored, scan: Scan) -> Names:
    """The first customary layout whose lengths are the scan's."""
    names = [SKIPPED] * len(array.shape)
    axes = [axis for axis, length in enumerate(array.shape) if length > 1]
    if not array.is_complex and len(axes) > 2 and array.shape[axes[-1]] == 2:
        names[axes.pop()] = PARTS
    lengths = [array.shape[axis] for axis in axes]
    grid = list(zip(SPATIAL, scan.grid, strict=False))
    for frames, sets, coil_last in itertools.product(
        (len(scan), 1), range(1, _MOST_SETS + 1), (array.from_matlab, not array.from_matlab)
    ):
        others = [("frame", frames), ("set", sets), ("coil", scan.coils)]
        layout = [(name, n) for name, n in (grid + others[::-1] if coil_last else others + grid) if n > 1]
        if [n for _, n in layout] == lengths:
            for axis, (name, _) in zip(axes, layout, strict=True):
                names[axis] = name
            return tuple(names)
    raise ValueError(f"maps of shape {array.shape} do not fit k-space of {scan.coils} coils on a grid of {scan.grid}")


def load_maps(source: str, scan: Scan) -> tuple[Callable[[int], Array], int]:
    """A reader of each frame's (sets, coils, *grid), and the number of sets."""
    with reading(Path(source)):
        array, is_bart = _open(source, "maps")
        named = Named(array, cfl.DIMENSIONS if is_bart else _matching_layout(array, scan))
        own = named.frame_axes(keep=("set",))
        count = int(np.prod(list(own.values())))
        per_slice = list(own.items()) == list(scan.frame_axes.items())[-1:]
        if (named.length("coil"), named.grid) != (scan.coils, scan.grid) or not (count in (1, len(scan)) or per_slice):
            raise ValueError(
                f"maps of {named.describe()} do not fit {len(scan)} frames of {scan.coils} coils on {scan.grid}"
            )

    def read(frame: int) -> Array:
        with reading(Path(source)):
            return named.read(frame % count, ("set", "coil"))

    return read, named.length("set")


def load_mask(source: str, scan: Scan) -> Callable[[int], Array]:
    """A reader of each frame's mask."""
    with reading(Path(source)):
        array, is_bart = _open(source, "mask")
        if is_bart:
            named = Named(array, cfl.DIMENSIONS)
            dimensions = scan._bart_axes or range(len(scan.grid))
            frames = [named.read(frame) for frame in range(int(np.prod(list(named.frame_axes().values()))))]
            sides = [array.shape[dimension] for dimension in dimensions]
            fits = np.prod(sides) == np.prod(named.grid)
            masks = [frame.reshape(-1, *(sides if fits else named.grid)) for frame in frames]
        else:
            mask = _whole(array)
            lengths = tuple(n for n in mask.shape if n > 1)
            if lengths == (*scan.grid, scan.coils) and (array.from_matlab or lengths != (scan.coils, *scan.grid)):
                mask = np.moveaxis(mask.reshape(lengths), -1, 0)
            elif lengths == scan.grid:
                mask = mask.reshape(lengths)
            per_frame = len(scan) > 1 and mask.ndim > len(scan.grid) and len(mask) == len(scan)
            masks = list(mask) if per_frame else [mask]
        if len(masks) not in (1, len(scan)):
            raise ValueError(f"it holds {len(masks)} masks, and the scan has {len(scan)} frames")
        masks = [arguments.mask_array(_along_its_axis(mask, scan), scan.grid) for mask in masks]
    return lambda frame: masks[frame % len(masks)]


def _along_its_axis(mask: Array, scan: Scan) -> Array:
    """A vector of lines goes along the one axis that has its length."""
    axes = [
        axis
        for axis, length in enumerate(scan.grid)
        if length == mask.size == max(mask.shape) and axis != scan._readout
    ]
    return mask.reshape([-1 if axis == axes[0] else 1 for axis in range(len(scan.grid))]) if len(axes) == 1 else mask


def load_covariance(source: str, coils: int) -> Array:
    """A noise covariance, stored as such or as a noise scan with the coils along its first or last axis."""
    with reading(Path(source)):
        noise = np.squeeze(_whole(_open(source, "noise")[0]))
        if noise.size == coils * coils:
            return noise.reshape(coils, coils)
        if coils > 1 and coils not in (noise.shape[0], noise.shape[-1]):
            raise ValueError(f"noise of shape {noise.shape} has no first or last axis of {coils} coils")
        return noise_covariance((noise if len(noise) == coils else noise.T).reshape(coils, -1), coils)
