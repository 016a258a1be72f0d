"""Non-Cartesian k-space in a plain array, matched to its trajectory.

Among the names of its axes, x is the readout, y the shots, and z the partitions, or the lines of a blade.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastsb._checks import appearance, arguments
from fastsb._checks.trajectory import as_floats, coordinates_last, spread_of_energy, used_axes
from fastsb._checks.trajectory_units import decide
from fastsb._coils import sampled_points
from fastsb._findings import Code
from fastsb._io import cfl
from fastsb._io.arrays import axes as axis_names
from fastsb._io.arrays.axes import PARTS, SKIPPED, SPATIAL, Named, Names
from fastsb._io.arrays.stored import Stored
from fastsb._io.request import Request
from fastsb._io.scan import Frame, Scan, place_of
from fastsb._types import Array, Shape

_SAMPLE_AXES = ("y", "z", "x")  # a shot of a stack comes with all its partitions, so that runs of shots make frames
_CLEARLY_LESS = 0.8
_PARALLEL = 1 - 1e-5  # a cosine


def is_radial(kspace: Array) -> bool:
    """Whether finite `(coils, *grid)` is in truth a list of readouts that all cross the centre."""
    diagnosis = appearance.diagnose(kspace, sampled_points(kspace)) if kspace.ndim == 3 else None
    return diagnosis is not None and diagnosis.code is Code.NOT_CARTESIAN


def grids_of_maps(request: Request, coils: int, rank: int, is_raw: bool = False) -> list[Shape]:
    """The grids of this rank that the request's maps may have, the likeliest first."""
    if request.open_maps is None:
        return []
    array, is_bart = request.open_maps()
    if is_bart:
        grid = Named(array, cfl.DIMENSIONS).grid
        return [grid[::-1], grid][not is_raw :] if len(grid) == rank else []
    lengths = tuple(length for length in array.shape if length > 1)
    if not array.is_complex and len(lengths) > rank and lengths[-1] == 2:  # real and imaginary parts
        lengths = lengths[:-1]
    # The coils are next to the grid, which Python has last, and MATLAB first.
    layouts = [(lengths[-rank:], lengths[-rank - 1 : -rank]), (lengths[:rank], lengths[rank : rank + 1])]
    layouts = layouts[:: -1 if array.from_matlab else 1]
    grids = [grid for grid, beside in layouts if len(grid) == rank and (coils == 1 or beside == (coils,))]
    return grids[:1]


@dataclasses.dataclass(frozen=True, eq=False)
class Shots:
    kspace: Named
    points: Array  # with the coordinates last
    point_names: Names  # of its other axes

    def scan(self, path: Path, format: str, request: Request, assumed: bool = False) -> Scan:
        kspace, names, grid = self.kspace, self.point_names, request.grid
        lengths = {name: kspace.length(name) for name in _SAMPLE_AXES}
        if any(length > 1 and name not in names for name, length in lengths.items() if name != "z"):
            raise ValueError(f"the trajectory lacks the readout or the shots of k-space with {kspace.describe()}")
        is_stack = lengths["z"] > 1 and "z" not in names
        if is_stack and grid is not None and len(grid) == 3 and grid[0] != lengths["z"]:
            raise ValueError(f"grid {grid} does not fit a stack of {lengths['z']} partitions, which come first")
        rank, coils = len(used_axes(self.points)), kspace.length("coil")
        if is_stack and rank == 3:
            raise ValueError(f"a 3D trajectory must cover all the samples of k-space with {kspace.describe()}")
        maps = [each[-rank:] for each in grids_of_maps(request, coils, rank + is_stack)]
        by_readout = as_floats(np.moveaxis(self.points, names.index("x"), -2))
        reading = decide([by_readout], grid[-2:] if is_stack and grid else grid, maps=maps)
        points = np.moveaxis(reading.in_cycles(by_readout), -2, names.index("x")).astype(np.float32, copy=False)
        image_grid = (lengths["z"], *reading.grid) if is_stack else reading.grid
        frame_axes = kspace.frame_axes()

        def read(index: int) -> Frame:
            position = place_of(frame_axes, index)
            own = points[tuple(position.get(name, slice(None)) for name in names)]
            own = _in_sample_order(own, [name for name in names if name in SPATIAL])
            data = _in_sample_order(np.moveaxis(kspace.read(index), 0, -1), list(kspace.spatial))
            if is_stack:
                partitions = np.arange(lengths["z"], dtype=np.float32) - lengths["z"] // 2
                own = np.insert(np.broadcast_to(own, (*lengths.values(), 2)), 0, 0, -1)
                own[..., 0] = partitions[:, None]
            data = np.ascontiguousarray(np.moveaxis(data, -1, 0)).reshape(-1, len(data) * lengths["z"], lengths["x"])
            return Frame(data, trajectory=own.reshape(-1, lengths["x"], len(image_grid)).copy(), grid=image_grid)

        words = {"x": "readout", "y": "shot", "z": "partition" if len(image_grid) == 3 else "line"}
        pairs = zip(kspace.names, kspace.array.shape, strict=True)
        described = ", ".join(f"{words.get(name, name)} {length}" for name, length in pairs if length > 1)
        notes = (f"axes{' assumed' * assumed}: {described}", f"trajectory's unit: {reading.unit}", *reading.notes)
        return Scan(path, format, coils, image_grid, frame_axes, image_grid, read, notes, is_cartesian=False)


def _in_sample_order(array: Array, names: list[str]) -> Array:
    """Rearrange an array whose axes have these names, and one more, to all the sample axes and that one."""
    missing = [name for name in _SAMPLE_AXES if name not in names]
    array = array.reshape(*[1] * len(missing), *array.shape)
    return array.transpose(*((*missing, *names).index(name) for name in _SAMPLE_AXES), -1)


def match(array: Stored, request: Request) -> Shots | None:
    """Pair the axes of k-space with the trajectory's, by their lengths. None if they do not fit."""
    assert request.trajectory is not None
    points = coordinates_last(request.trajectory.squeeze())
    given = None if request.axes is None else axis_names.parse(request.axes, array.shape, least_spatial=1)
    names = list(given or [SKIPPED] * len(array.shape))
    axes = [axis for axis, length in enumerate(array.shape) if length > 1 and names[axis] not in (PARTS, "coil")]
    if given is None and not array.is_complex and len(axes) > 1 and array.shape[axes[-1]] == 2:
        names[axes.pop()] = PARTS
    required = {axis for axis in axes if names[axis] in ("x", "y")}
    groups = [group for count in range(len(axes)) for group in itertools.combinations(axes, count + 1)]
    # Each language keeps its samples together in memory.
    groups = [group for group in groups[:: 1 if array.from_matlab else -1] if required <= set(group)]
    for chosen, candidate in itertools.chain(_alike(array, groups, points), _reshaped(array, groups, points)):
        if given is None:
            _name_axes(array, names, axes, chosen, candidate[..., used_axes(candidate)])
        elif "x" not in given:
            raise ValueError("with a trajectory, axes must name the readout, as in 'coil,shot,readout'")
        return Shots(Named(array, tuple(names)), candidate, tuple(names[axis] for axis in chosen))
    return None


def _alike(array: Stored, groups: list[Shape], points: Array) -> Iterator[tuple[Shape, Array]]:
    """Each group of axes that has the trajectory's lengths, with the trajectory in that order."""
    for candidate in (points, np.moveaxis(points.T, 0, -1)):
        for group in groups:
            if tuple(array.shape[axis] for axis in group) == candidate.shape[:-1]:
                yield group, candidate


def _reshaped(array: Stored, groups: list[Shape], points: Array) -> Iterator[tuple[Shape, Array]]:
    """The same where either side is one list of samples. The list's order is the one that centres the signal."""
    rank, best = points.shape[-1], None
    for group in groups:
        lengths = [array.shape[axis] for axis in group]
        if math.prod(lengths) * rank != points.size or min(len(group), points.ndim - 1) > 1:
            continue
        if points.ndim > 2:
            candidates = [each.reshape(-1, rank) for each in (points, np.moveaxis(points.T, 0, -1))]
        else:
            candidates = [
                points.reshape(*(lengths[axis] for axis in order), rank).transpose(*np.argsort(order), -1)
                for order in itertools.permutations(range(len(group)))
            ]
        samples = array.read(tuple(slice(None) if axis in group else n // 2 for axis, n in enumerate(array.shape)))
        for candidate in candidates[:: -1 if array.from_matlab else 1]:
            spread = spread_of_energy(arguments.numeric("the array", samples)[None], candidate)
            if best is None or spread < _CLEARLY_LESS * best[0]:
                best = spread, group, candidate
    if best is not None:
        yield best[1:]


def _are_blades(points: Array) -> bool:
    """Whether (..., groups, lines, readout, axes) has parallel lines in each group, and turns between groups."""
    groups = points[(0,) * (points.ndim - 4)]
    travel = groups[:, :, -1] - groups[:, :, 0]
    directions = travel / np.maximum(np.linalg.norm(travel, axis=-1, keepdims=True), 1e-12)
    cosines = abs(directions @ directions[0, 0])
    return bool(cosines[0].min() > _PARALLEL > cosines[:, 0].min())


def _name_axes(array: Stored, names: list[str], axes: list[int], chosen: tuple[int, ...], points: Array) -> None:
    """Fill in `names`, given the axes that the trajectory has too."""
    radius = np.nan_to_num(np.linalg.norm(points, axis=-1))
    changes = [radius.std(axis).mean() for axis in range(radius.ndim)]
    customary, other = (0, -1) if array.from_matlab else (-1, 0)
    is_customary = changes[other] <= 2 * changes[customary]  # a readout runs towards the centre, or from it
    outwards = chosen if is_customary == array.from_matlab else chosen[::-1]
    is_volume = points.shape[-1] == 3 and len(chosen) > 2 and abs(outwards[2] - outwards[1]) == 1
    shared = ["x", "y", *["z"] * is_volume, "repetition"]
    if len(chosen) > 2 and not is_volume and _are_blades(points.transpose(*map(chosen.index, outwards[::-1]), -1)):
        shared = ["x", "z", "y", "repetition"]
    rest = [axis for axis in axes if axis not in chosen]
    if points.shape[-1] == 2 and len(rest) > 1:
        peaked = dict(zip(axes, axis_names.peak_grades(array, axes), strict=True))
        for axis in [axis for axis in rest if peaked[axis] >= 1][:1]:
            names[axis] = "z"
            rest.remove(axis)
    if len(chosen) > len(shared) or len(rest) > 2 - ("repetition" in shared[: len(chosen)]):
        raise ValueError(
            f"cannot tell what the axes of shape {array.shape} are; say so with --axes, from the names readout, shot, "
            "partition, coil, slice and time"
        )
    rest.sort(key=lambda axis: abs(axis - outwards[0]))  # custom keeps the coils beside the samples
    for axis, name in (*zip(outwards, shared, strict=False), *zip(rest, ("coil", "frame"), strict=False)):
        names[axis] = name
