"""BART's arrays, whose dimensions have fixed meanings."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from fastsb._checks.trajectory import used_axes
from fastsb._io import cfl
from fastsb._io.arrays import stored
from fastsb._io.arrays.axes import SKIPPED, SPATIAL, Named, Names
from fastsb._io.arrays.trajectories import Shots
from fastsb._io.request import Request
from fastsb._io.scan import Scan
from fastsb._types import Shape

FORMAT = "BART cfl"
_LONGEST_HEADER = 1 << 20
_MOST_FLOW_ENCODINGS = 7  # a cine has more phases
_SETS = cfl.DIMENSIONS.index("set")


def matches(path: Path, start: bytes) -> bool:
    """The data have no signature, and are found by their header's name."""
    return path.suffix.lower() in (".cfl", ".hdr")


def _header(path: Path) -> bytes:
    with cfl.pair(path)[0].open("rb") as file:
        return file.read(_LONGEST_HEADER)


def arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    header, data = cfl.pair(path)
    for part in (header, data):
        if not part.is_file():
            raise ValueError(f"a BART array is two files, and {part.name} is missing")
    shape = cfl.parse_header(_header(path))
    size, described = data.stat().st_size, 8 * math.prod(shape)
    if size > described:
        raise ValueError(f"{data.name} has {size} bytes, and its header describes {described}")
    return {"": stored.raw(data, 0, shape, np.dtype("<c8"), fortran=True)}


def _dimensions(shape: tuple[int, ...]) -> str:
    return re.sub("( x 1)+$", "", " x ".join(map(str, shape)))


def _is_trajectory(named: Named) -> bool:
    """Three real coordinates in dimension 0, and no coils."""
    if named.array.shape[0] != 3 or named.length("coil") > 1:
        return False
    values = named.read(0)
    return bool(values.any() and not values.imag.any())


def _kspace_names(path: Path, shape: Shape) -> Names:
    """Dimension 11 is a second time, unless cardiac phases or a longer time show that it holds flow encodings."""
    encodings = shape[cfl.FLOW_ENCODINGS]
    is_of_flow = encodings <= _MOST_FLOW_ENCODINGS and 1 < encodings < shape[cfl.TIME]
    is_twixreads = is_of_flow or shape[cfl.CARDIAC_PHASES] > 1 or re.search(rb"(?m)^\S*\btwixread ", _header(path))
    return cfl.renamed({SKIPPED: _SETS} | (cfl.AS_TWIXREAD if is_twixreads else {}))


def scan(path: Path, request: Request) -> Scan | None:
    if request.axes is not None:
        return None
    _, array = stored.choose(arrays(path, None), request.variable, "--var", "kspace")
    if array.shape[_SETS] > 1:
        raise ValueError("it has several sets along BART's dimension 4, so it holds maps or images, not k-space")
    named = Named(array, _kspace_names(path, array.shape))
    frames = {name: named.names.index(name) for name in named.frame_axes()}
    if _is_trajectory(named):
        raise ValueError("it holds a trajectory, not k-space; pass it with --trajectory, and the k-space as the input")
    if request.trajectory is None:
        found = named.scan(path, FORMAT, (f"axes: {named.describe()}",))
        bart_axes = tuple(map(SPATIAL.index, named.spatial))
        return dataclasses.replace(found, bart_axes=bart_axes, bart_frames=frames, sources=cfl.pair(path))
    points = request.trajectory
    if not request.trajectory_is_barts or array.shape[0] > 1:
        return None
    if points.shape[0] != 3 or any(own not in (1, n) for own, n in zip(points.shape[1:], array.shape[1:], strict=True)):
        raise ValueError(
            f"the trajectory's dimensions, {_dimensions(points.shape)}, do not fit k-space of "
            f"{_dimensions(array.shape)}; BART has them as 3 x samples x shots and 1 x samples x shots x coils"
        )
    names = ("z", "x", "y", *named.names[3:])  # dimensions 1 and 2 are now the readout and the shots
    point_names = tuple(name for name, length in zip(names[1:], points.shape[1:], strict=True) if length > 1)
    coordinates = np.moveaxis(points.real, 0, -1).squeeze()
    found = Shots(Named(array, names), coordinates, point_names).scan(path, FORMAT, request)
    bart_axes = tuple(used_axes(coordinates) if len(found.grid) == 2 else range(3))
    return dataclasses.replace(found, bart_axes=bart_axes, bart_frames=frames, sources=cfl.pair(path))
