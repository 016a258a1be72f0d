"""A raw file's readouts with their trajectory, which the file stores or the caller supplies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastsb._calibration.preparation import mix_coils
from fastsb._checks.trajectory import standard_trajectory
from fastsb._io.arrays.stored import require_room
from fastsb._io.arrays.trajectories import used_coordinates
from fastsb._io.geometry import Geometry
from fastsb._io.raw import units
from fastsb._io.raw.noise import measure_noise
from fastsb._io.raw.orientation import place_slices
from fastsb._io.raw.readouts import (
    CALIBRATION,
    ByFrame,
    Frames,
    RawFile,
    is_imaging,
    kept_parts,
    label,
    occurrences,
    usable_counts,
)
from fastsb._io.request import Request
from fastsb._io.scan import Scan
from fastsb._pipeline.frame import Frame
from fastsb._types import Array, Shape, warn


class _Trajectory(NamedTuple):
    points: Callable[[Array], Array]  # of all the rows, (samples, axes) in cycles per field of view, x last
    grid: Shape  # without the axis of a stack
    spans_header_fov: bool
    note: str


def non_cartesian_scan(raw: RawFile, request: Request, notes: list[str]) -> Scan:
    header, image = raw.header, raw.rows[is_imaging(raw.rows)]
    coils, frames, space = int(image["coils"][0]), Frames(image), units.image_space(raw.header)
    if usable_counts(image).min() < 1:
        raise ValueError("a readout has no samples left once the discarded ones are dropped")
    if request.trajectory is None:
        trajectory = _stored(raw, image, space, request.grid)
    else:
        trajectory = _supplied(request, image, frames, space)
    grid, centre = trajectory.grid, None
    if len(grid) == 2 and np.ptp(image["partition"]):
        length, centre = _stack(raw, image)
        grid = (length, *grid)
    if request.grid is not None:
        if len(request.grid) != len(grid) or (centre is not None and request.grid[0] < grid[0]):
            raise ValueError(f"grid {request.grid} does not fit its trajectory, which needs one like {grid}")
        grid = request.grid
    whitening, level = measure_noise(raw, image, is_oversampled=True)
    imaging = ByFrame(image)

    def own_rows(index: int) -> Array:
        # A shot of a stack comes with all its partitions, so that runs of shots make frames.
        rows = imaging.own(frames.counters(index))
        return rows[np.argsort(occurrences(rows["partition"]), kind="stable")]

    def read(index: int) -> Frame:
        rows = own_rows(index)
        if not len(rows):
            warn(f"{raw.path} has no readouts for frame {index}")
            return Frame(np.zeros((coils, 1, 1), np.complex64), trajectory=np.zeros((1, 1, len(grid))), grid=grid)
        require_room((coils, int(rows["samples"].sum())))
        counts = usable_counts(rows)
        kspace = np.empty((coils, counts.sum()), np.complex64)
        for end, kept, data in zip(counts.cumsum().tolist(), kept_parts(rows), raw.fetch(rows), strict=True):
            kspace[:, end - (kept.stop - kept.start) : end] = data[:, kept]
        points = trajectory.points(rows)
        if centre is not None:
            points = np.column_stack([np.repeat(rows["partition"] - centre, counts), points])
        shots = 1 if np.ptp(counts) else len(rows)
        kspace = kspace.reshape(coils, shots, -1)
        positions = np.ascontiguousarray(points, np.float32).reshape(shots, -1, len(grid))
        if not np.isfinite(kspace.view(np.float32)).all():
            raise ValueError("its readouts contain NaN or infinity")
        kspace = kspace if whitening is None else mix_coils(whitening, kspace)
        return Frame(kspace, noise=level, trajectory=positions, grid=grid)

    geometry, image_grid = None, grid
    if trajectory.spans_header_fov and space.fov[:2].all():
        x, y, z = space.fov / (*grid[::-1], 1)[:3]
        geometry = Geometry((x, y, z or 1.0))
        # A supplied trajectory need not have the file's axes, and Siemens' converter gives its own another sign.
        if request.trajectory is None and not header.is_siemens:
            geometry = place_slices(header, image, frames, geometry.voxel, len(grid) == 3, notes)
    if len(grid) == 3 and header.encoded[2] > 1:
        image_grid = (max(round(grid[0] / header.oversampling(2)), 1), *grid[1:])
    done = {
        "axes: coil, shot, readout": True,
        trajectory.note: True,
        f"a stack of {grid[0]} partitions": centre is not None,
        "coils whitened with the noise scan": whitening is not None,
        "calibration readouts left out": (raw.rows["kind"] == CALIBRATION).any(),
    }
    has_dwell = ((image["dwell"] > 0) & np.isfinite(image["dwell"])).all()
    return Scan(
        raw.path,
        raw.format,
        coils,
        grid,
        frames.axes,
        image_grid,
        read,
        (*filter(done.get, done), *notes),
        whitening,
        _geometry=geometry,
        _echo_times=frames.echo_times(header),
        _is_cartesian=False,
        _sample_times=(lambda index: _sample_times(own_rows(index))) if has_dwell else None,
    )


def _sample_times(rows: Array) -> Array:
    """The seconds at which a frame's samples were taken, as (shots, readout), or (1, readout) if all shots agree."""
    if not len(rows):
        return np.zeros((1, 1))
    counts, dwells = usable_counts(rows), rows["dwell"].astype(float) / 1e6
    starts = rows["elapsed"] + dwells * rows["discard_pre"]
    if np.ptp(counts):  # the frame is then one list of samples
        places = np.concatenate([np.arange(count) for count in counts])
        return np.asarray(np.repeat(starts, counts) + np.repeat(dwells, counts) * places)[None]
    shots = slice(None if np.ptp(starts) or np.ptp(dwells) else 1)
    return np.asarray(starts[shots, None] + dwells[shots, None] * np.arange(counts[0]))


def _stack(raw: RawFile, image: Array) -> tuple[int, int]:
    """The length of a stack's Cartesian axis, and the counter of its centre."""
    low, high = int(image["partition"].min()), int(image["partition"].max())
    stated = raw.header.encoded[2] if raw.header.encoded[2] > high - low else high + 1
    # Siemens' converter states a centre of 0 for any stack, and its partial Fourier drops the first partitions.
    centre = raw.header.centres[1] or (stated // 2 if raw.header.encoded[2] > high else (low + high + 1) // 2)
    if not low <= centre <= high:
        centre = (low + high + 1) // 2
    return max(stated, 2 * (centre - low), 2 * (high - centre)), centre


def _stored(raw: RawFile, image: Array, space: units.Space, grid: Shape | None) -> _Trajectory:
    lowest, highest = image["extent"][:, 0].min(0), image["extent"][:, 1].max(0)
    reach = np.maximum(-lowest, highest).astype(float)
    if not np.isfinite(reach[:2]).all():
        raise ValueError("its trajectory contains NaN or infinity")
    if (lowest[:2] >= 0).all():
        raise ValueError("its trajectory has no negative coordinates; it must be centred on 0")
    has_kz = lowest[2] < 0 < highest[2]  # or else the third column is density weights, or empty
    space = _completed(space, reach, has_kz, grid)
    unit = units.choose_unit(space, reach, [0, 1])
    scale = unit.scale[: 2 + has_kz].astype(float)
    if has_kz and not 0.4 <= reach[2] * scale[2] / (space.encoded[2] / 2) <= 1.03:
        scale[2] = units.choose_unit(space, reach, [2]).scale[2]  # partitions are often counted
    is_stack = has_kz and not np.ptp(image["extent"][..., 2], axis=1).any()
    if grid is not None and (reach[: len(scale)] * scale)[::-1][-2:].max() > 1.03 * max(grid[-2:]) / 2:
        raise ValueError(f"its trajectory reaches beyond the grid {grid}; it needs {space.matrix[1::-1]}")

    def points(rows: Array) -> Array:
        assert raw.fetch_trajectory is not None
        pairs = zip(kept_parts(rows), raw.fetch_trajectory(rows), strict=True)
        joined = np.concatenate([stored[kept, : len(scale)] for kept, stored in pairs]) * scale
        if is_stack:
            heights = joined[:, 2]
            np.rint(heights, out=heights, where=abs(heights - np.rint(heights)) < 1e-2)
        return np.asarray(joined[:, ::-1])

    matrix = tuple(int(length) for length in space.matrix[: len(scale)][::-1])
    return _Trajectory(points, matrix, True, f"trajectory: the file's own, in {unit.name}")


def _completed(space: units.Space, reach: Array, has_kz: bool, grid: Shape | None) -> units.Space:
    """The encoded space, with the sizes that the header leaves out."""
    matrix, fov = space.matrix.copy(), space.fov.copy()
    if not matrix[:2].all():
        if grid is None and reach[:2].max() < 4:
            raise ValueError("neither its header nor its trajectory tells the size of the image; pass --grid (grid=)")
        matrix[:2] = 2 * np.ceil(reach[:2].max() - 0.25) if grid is None else grid[:-3:-1]
    if has_kz and matrix[2] <= 1:
        matrix[2], fov[2] = matrix[0], fov[0]
    return space._replace(matrix=matrix, fov=fov, encoded=np.where(matrix == space.matrix, space.encoded, matrix))


def _supplied(request: Request, image: Array, frames: Frames, space: units.Space) -> _Trajectory:
    assert request.trajectory is not None
    given = used_coordinates(request.trajectory)
    if request.trajectory_is_barts:
        given = given[..., ::-1]
    shots, whole = _as_shots(given, image, request.trajectory.shape)
    which = dict(zip(image["source"].tolist(), _shot_numbers(len(shots), image, frames).tolist(), strict=True))
    rank = shots.shape[-1]
    reach = np.pad(abs(shots).max((0, 1))[::-1], (0, 3 - rank))
    found = units.likeliest_units(space, reach, list(range(rank)))
    grid = None if request.grid is None else request.grid[-rank:]
    fits_header = bool(found) and units.is_exact(found[0])
    if fits_header:  # a header may say anything of a Pulseq scan, so only a close fit counts
        shots = shots * found[0].scale[:rank][::-1]
        grid = grid or tuple(int(length) for length in space.matrix[:rank][::-1])
    shots, grid = standard_trajectory(shots, shots.shape[:-1], grid)

    def points(rows: Array) -> Array:
        parts = kept_parts(rows) if whole else [slice(None)] * len(rows)
        pairs = zip(rows["source"].tolist(), parts, strict=True)
        return np.concatenate([shots[which[source], part] for source, part in pairs])

    return _Trajectory(
        points, grid, fits_header, "trajectory: as supplied" + (f", in {found[0].name}" if fits_header else "")
    )


def _as_shots(given: Array, image: Array, shape: Shape) -> tuple[Array, bool]:
    """The given trajectory as (shots, samples, axes), and whether the discarded samples are among them."""
    kept = usable_counts(image)
    for counts, whole in ((image["samples"], True), (kept, False)):
        length = int(counts[0])
        if np.ptp(counts):
            continue
        if given.ndim == 2 and len(given) % length == 0:
            return given.reshape(-1, length, given.shape[-1]), whole
        layouts = [given, np.moveaxis(given.T, 0, -1)]  # the second is MATLAB's and BART's
        fitting = [layout for layout in layouts if layout.ndim > 2 and layout.shape[-2] == length]
        if fitting:  # the distance from the centre changes along a readout, and hardly from shot to shot
            best = max(fitting, key=lambda layout: np.linalg.norm(layout, axis=-1).std(-1).mean())
            return best.reshape(-1, length, given.shape[-1]), whole
    raise ValueError(f"trajectory of shape {shape} does not fit its {len(image)} readouts of {kept.max()} samples")


def _shot_numbers(count: int, image: Array, frames: Frames) -> Array:
    """The shot of the trajectory that each readout took."""
    lines = image["line"].astype(np.int64)
    times = np.zeros(len(image), np.int64)
    for name, values in frames.values.items():
        if name != "slice":
            times = times * len(values) + np.searchsorted(values, image[name])
    if count == lines.max() + 1:
        return lines
    if count == len(image) and frames.count == 1:
        return np.arange(count)
    if count == (times.max() + 1) * (lines.max() + 1):  # a trajectory for each frame
        return times * (lines.max() + 1) + lines
    if count == len(image):
        return np.arange(count)
    for groups in ((image["slice"], image["partition"]), (image["slice"], times, image["partition"], image["average"])):
        turns = occurrences(label(*groups))
        if count == turns.max() + 1:
            return turns
    raise ValueError(
        f"the trajectory has {count} shots, and the file {len(image)} readouts in {frames.count} frames, with line "
        f"counters up to {lines.max()}; expected a shot for each line counter, or for each readout"
    )
