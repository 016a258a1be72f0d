"""From a path to a scan."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastsb._checks import appearance, arguments
from fastsb._coils import cleared, sampled_points
from fastsb._findings import Code, warn
from fastsb._io import cfl, companions, conversions, formats
from fastsb._io.arrays import axes as axis_names
from fastsb._io.arrays import stored, trajectories
from fastsb._io.arrays.axes import Named
from fastsb._io.errors import FileError, reading
from fastsb._io.raw.assembly import assemble_array
from fastsb._io.readers import pulseq
from fastsb._io.request import SUPPLY_TRAJECTORY, Request
from fastsb._io.scan import Scan
from fastsb._types import Array, PathLike, Shape


def load_for_maps(
    path: PathLike, maps: str | None, variable: str | None = None, axes: str | Sequence[str] | None = None,
    coil_images: bool = False, uncentred: bool = False, shift: str | Sequence[int] | None = None,
    trajectory: PathLike | None = None, grid: Sequence[int] | None = None, voxel_size: Sequence[float] | None = None,
    may_pad: bool = True,
) -> Scan:  # fmt: skip
    """Open a scan as `load` describes. A trajectory whose grid is not stated takes that of the file of `maps`."""
    path = Path(path)
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be a name or None, not {variable!r}")
    if arguments.flag("coil_images", coil_images) & arguments.flag("uncentred", uncentred):
        raise ValueError("coil_images and uncentred exclude each other")
    if not isinstance(axes, Sequence | None):
        raise TypeError(f"axes must be text such as 'coil,y,x', not {axes!r}")
    if not isinstance(trajectory, str | os.PathLike | None):
        raise TypeError("trajectory must name a file, as FILE or FILE:VARIABLE; reconstruct takes an array")
    request = Request(variable, axes, coil_images, grid=None if grid is None else arguments.grid_shape("grid", grid))
    if maps is not None:
        request = dataclasses.replace(request, open_maps=lambda: companions.open_maps(maps))
    sources: tuple[Path, ...] = ()
    if trajectory is not None:
        request, sources = _with_trajectory(request, os.fspath(trajectory))
    with reading(path):
        scan = open_scan(path, request)
        if scan.is_cartesian and request.grid not in (None, scan.grid):
            raise ValueError(f"it is Cartesian, on a grid of {scan.grid}; --grid is for scans with a trajectory")
        if not scan.is_cartesian and (coil_images or uncentred or shift is not None):
            raise ValueError("it has a trajectory, and --coil-images, --uncentred and --shift are for Cartesian scans")
    scan = dataclasses.replace(scan, sources=(*scan.sources, *sources))
    if coil_images or uncentred:
        scan = conversions.from_coil_images(scan) if coil_images else conversions.centred(scan)
    elif scan.is_cartesian and scan.format not in formats.RAW and request.sequence is None:
        scan, echo = _checked(scan)
        if may_pad and voxel_size is None and scan.geometry is None and not _maps_fit(request, scan):
            scan = conversions.padded_around(scan, echo)
    if shift is not None:
        scan = conversions.shifted(scan, shift)
    return scan if voxel_size is None else conversions.with_voxel_size(scan, voxel_size)


def _with_trajectory(request: Request, source: str) -> tuple[Request, tuple[Path, ...]]:
    """The request with the points that `source` holds, and the files that they are from."""
    path, variable = formats.split_variable(source)
    with reading(path):
        if formats.is_sequence(path):
            return dataclasses.replace(request, sequence=pulseq.read(path)), (path,)
        format, arrays = formats.arrays(path, variable, formats.TRAJECTORIES)
        array = None if variable else _by_coordinates(arrays)
        array = array or stored.choose(arrays, variable, "FILE:NAME", "trajectory")[1]
        points, grid = array.read_all(), request.grid or _stored_grid(arrays)
    is_barts = format == formats.CFL
    request = dataclasses.replace(request, trajectory=points, trajectory_is_barts=is_barts, grid=grid)
    return request, cfl.pair(path) if is_barts else (path,)


def _by_coordinates(arrays: dict[str, stored.Stored]) -> stored.Stored | None:
    """The trajectory of a file that has an array for each coordinate, in the order (z, y, x)."""
    named = {name.lower(): array for name, array in arrays.items()}
    if not {"kx", "ky"} <= set(named) or any(map(stored.is_named_trajectory, named)):
        return None
    parts = [named[name] for name in ("kz", "ky", "kx") if name in named and named[name].shape == named["kx"].shape]
    if len(parts) < 2 + ("kz" in named):
        raise ValueError("its coordinates kx, ky and any kz differ in shape")
    return stored.whole((*parts[0].shape, len(parts)), False, lambda: np.stack([part.read_all() for part in parts], -1))


def _stored_grid(arrays: dict[str, stored.Stored]) -> Shape | None:
    for name, array in arrays.items():
        if name.lower() in stored.GRID_NAMES and math.prod(array.shape) in (2, 3) and not array.is_complex:
            lengths = array.read_all().ravel()
            if (lengths == np.rint(lengths)).all() and (lengths >= 1).all() and (lengths > 1).sum() >= 2:
                return tuple(int(length) for length in lengths if length > 1)
    return None


def open_scan(path: Path, request: Request) -> Scan:
    """Open a file by the first format that takes it, which is a plain array if it does not describe itself."""
    for format in formats.candidates(path):
        may_describe = request.sequence is None or format.name in formats.RAW
        if format.scan is not None and may_describe and (scan := format.scan(path, request)) is not None:
            return scan
        if format.arrays is not None:
            scan = _array_scan(path, format.name, format.arrays(path, request.variable), request)
            return dataclasses.replace(scan, sources=cfl.pair(path) if format.name == formats.CFL else ())
    raise ValueError("it holds no k-space")


def _array_scan(path: Path, format: str, arrays: dict[str, stored.Stored], request: Request) -> Scan:
    name, array = stored.choose(arrays, request.variable, "--var", "kspace")
    notes: tuple[str, ...] = (f"variable: {name}",) if name else ()
    if request.sequence is not None:
        scan = assemble_array(path, format, array, request, is_fortran=array.from_matlab or format == formats.CFL)
        return dataclasses.replace(scan, notes=(*notes, *scan.notes))
    is_assumed = request.axes is None
    if request.trajectory is None and (own := _own_trajectory(arrays, array)):
        request = dataclasses.replace(request, trajectory=own[1], grid=request.grid or _stored_grid(arrays))
        notes += (f"trajectory: {own[0]}",)
    if request.trajectory is not None:
        shots = trajectories.match(array, request)
        if shots is None:
            raise ValueError(
                f"the trajectory of shape {request.trajectory.shape} does not fit k-space of shape {array.shape}; "
                "it needs 2 or 3 coordinates for each sample of one coil"
            )
        scan = shots.scan(path, format, request, is_assumed)
        return dataclasses.replace(scan, notes=(*notes, *scan.notes))
    doubts: list[str] = []
    if request.axes is None:
        named = Named(array, axis_names.infer(array, request.holds_images, name, doubts))
    else:
        named = Named(array, axis_names.parse(request.axes, array.shape))
    return named.scan(path, format, (*notes, f"axes{' assumed' * is_assumed}: {named.describe()}", *doubts))


def _own_trajectory(arrays: dict[str, stored.Stored], kspace: stored.Stored) -> tuple[str, Array] | None:
    """An array beside the k-space that is named as a trajectory, and has a coordinate for each sample of a readout."""
    for name, array in arrays.items():
        lengths = [length for length in array.shape if length > 1]
        has_coordinates = len(lengths) > 1 and (array.is_complex or bool({lengths[0], lengths[-1]} & {2, 3}))
        if not stored.is_named_trajectory(name) or array is kspace or not has_coordinates:
            continue
        points = array.read_all()
        if (points != np.rint(points)).any() or (points.real < 0).any():  # or else it lists the order of the lines
            return name, points
    return None


def _maps_fit(request: Request, scan: Scan) -> bool:
    return any(
        sorted(grid) == sorted(scan.grid) for grid in trajectories.grids_of_maps(request, scan.coils, len(scan.grid))
    )


def _checked(scan: Scan) -> tuple[Scan, Shape]:
    """Return the scan without round-off in its gaps, and its centre. Warn of what `load`'s own options correct."""
    kspace, middle = scan[len(scan) // 2].kspace, tuple(length // 2 for length in scan.grid)
    if not np.isfinite(kspace).all():
        return scan, middle
    cause = appearance.diagnose(exact := cleared(kspace), mask := sampled_points(exact))
    if cause is not None and cause.code in (Code.COIL_IMAGES, Code.UNCENTRED):
        warn(Code.NOT_KSPACE(name=scan.path, cause=cause))
    elif cause is not None and cause.code is Code.NOT_CARTESIAN and kspace.ndim == 3:
        raise FileError(
            f"{scan.path}: every readout crosses the centre of k-space, so it is a radial or spiral scan; "
            f"{SUPPLY_TRAJECTORY}. If it is Cartesian, name its axes with --axes"
        )
    if cause is not None and cause.code is not Code.SPLIT_OBJECT:  # which leaves the magnitudes as they are
        return scan, middle
    return scan if exact is kspace else conversions.converted(scan, cleared), appearance.partial_echo(exact, mask)
