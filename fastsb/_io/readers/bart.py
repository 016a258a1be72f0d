"""BART's arrays, whose dimensions have fixed meanings."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from fastsb._checks.trajectory import used_axes
from fastsb._io import cfl
from fastsb._io.arrays import stored
from fastsb._io.arrays.axes import SPATIAL
from fastsb._io.arrays.named import Named
from fastsb._io.arrays.trajectories import Shots
from fastsb._io.request import Request
from fastsb._io.scan import Scan

FORMAT = "BART cfl"
_LONGEST_HEADER = 1 << 20
# With a trajectory, dimensions 1 and 2 are the readout and the shots.
_NON_CARTESIAN_DIMENSIONS = ("z", "x", "y", *cfl.DIMENSIONS[3:])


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


def scan(path: Path, request: Request) -> Scan | None:
    if request.axes is not None:
        return None
    _, array = stored.choose(arrays(path, None), request.variable, "--var", "kspace")
    named = Named(array, cfl.DIMENSIONS)
    if named.length("set") > 1:
        raise ValueError("it has several sets along BART's dimension 4, so it holds maps or images, not k-space")
    if _is_trajectory(named):
        raise ValueError("it holds a trajectory, not k-space; pass it with --trajectory, and the k-space as the input")
    if request.trajectory is None:
        found = named.scan(path, FORMAT, (f"axes: {named.describe()}",))
        bart_axes = tuple(map(SPATIAL.index, named.spatial))
        return dataclasses.replace(found, _bart_axes=bart_axes, _sources=cfl.pair(path))
    points = request.trajectory
    if not request.trajectory_is_barts or array.shape[0] > 1:
        return None
    if points.shape[0] != 3 or any(own not in (1, n) for own, n in zip(points.shape[1:], array.shape[1:], strict=True)):
        raise ValueError(
            f"the trajectory's dimensions, {_dimensions(points.shape)}, do not fit k-space of "
            f"{_dimensions(array.shape)}; BART has them as 3 x samples x shots and 1 x samples x shots x coils"
        )
    names = _NON_CARTESIAN_DIMENSIONS
    point_names = tuple(name for name, length in zip(names[1:], points.shape[1:], strict=True) if length > 1)
    coordinates = np.moveaxis(points.real, 0, -1).squeeze()
    found = Shots(Named(array, names), coordinates, point_names).scan(path, FORMAT, request)
    bart_axes = tuple(used_axes(coordinates) if len(found.grid) == 2 else range(3))
    return dataclasses.replace(found, _bart_axes=bart_axes, _sources=cfl.pair(path))
