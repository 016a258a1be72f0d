"""A raw file's readouts with their trajectory, which the file stores or the caller supplies."""

from typing import NamedTuple

import numpy as np

from fastsb._checks.trajectory import PointCloud, as_floats, coordinates_last, joined_lengths, places_in_shots
from fastsb._checks.trajectory_units import Reading, Space, decide
from fastsb._coils import mix_coils
from fastsb._findings import warn
from fastsb._io.arrays.stored import require_room
from fastsb._io.arrays.trajectories import grids_of_maps
from fastsb._io.raw.geometry import place_slices
from fastsb._io.raw.header import Header
from fastsb._io.raw.readouts import (
    CALIBRATION,
    ByFrame,
    Frames,
    RawFile,
    is_imaging,
    kept_parts,
    label,
    measure_noise,
    occurrences,
    usable_counts,
)
from fastsb._io.raw.shots import Points, match_shots, must_turn
from fastsb._io.request import SUPPLY_TRAJECTORY, Request
from fastsb._io.scan import Frame, Geometry, Scan
from fastsb._runtime.centred import spread_indices
from fastsb._types import Array

_TELLING_ROWS = 64


def image_space(header: Header) -> Space:
    """The encoded x is often the samples of a readout, and y the number of shots. The reconstructed sizes are safer."""
    fov = np.where(header.recon_fov, header.recon_fov, header.encoded_fov).astype(float)
    oversampling = header.oversampling(0)
    x = header.recon[0] or round(header.encoded[0] / oversampling)
    y = header.recon[1] or (round(x * fov[1] / fov[0]) if fov[:2].all() else x)
    resolved = min(header.encoded[0] / oversampling / x, 1.0) if x and header.encoded[0] else 1.0
    z = max(header.encoded[2], header.recon[2])
    if header.encoded[2] > 1:  # slab oversampling is reconstructed, and cropped afterwards
        z, fov[2] = header.encoded[2], header.encoded_fov[2] or fov[2]
    return Space(np.array([z, y, x]), fov[::-1], np.array([z, y * resolved, x * resolved]), oversampling)


class _Trajectory(NamedTuple):
    points: Points
    reading: Reading  # whose grid lacks the axis of a stack that only the partition counter makes


def non_cartesian_scan(raw: RawFile, request: Request, notes: list[str]) -> Scan:
    if usable_counts(raw.rows[is_imaging(raw.rows)]).min() < 1:
        raise ValueError("a readout has no samples left once the discarded ones are dropped")
    is_stored = request.trajectory is None
    points_of, reading = _stored(raw, request) if is_stored else _supplied(raw, request, notes)
    header, image = raw.header, raw.rows[is_imaging(raw.rows)]
    coils, frames = int(image["coils"][0]), Frames(image)
    turn = must_turn(raw, image, points_of, is_stored)
    grid, centre = reading.grid, None
    if len(grid) == 2 and np.ptp(image["partition"]):
        length, centre = _stack(raw, image)
        grid = (length, *grid)
    if request.grid is not None:
        if len(request.grid) != len(grid) or (centre is not None and request.grid[0] < grid[0]):
            raise ValueError(f"grid {request.grid} does not fit its trajectory, which needs one like {grid}")
        grid = request.grid
    whitening, level = measure_noise(raw, image, is_oversampled=True)
    imaging, has_dwell = ByFrame(image), ((image["dwell"] > 0) & np.isfinite(image["dwell"])).all()

    def own_rows(index: int) -> Array:
        # A shot of a stack comes with all its partitions, so that runs of shots make frames.
        rows = imaging.own(frames.counters(index))
        return rows[np.argsort(occurrences(rows["partition"]), kind="stable")]

    def read(index: int) -> Frame:
        rows = own_rows(index)
        if not len(rows):
            warn(f"{raw.path} has no readouts for frame {index}")
            return Frame(
                np.zeros((coils, 1, 1), np.complex64), None, None, np.zeros((1, 1, len(grid))), grid, np.zeros(1)
            )
        require_room((coils, int(rows["samples"].sum())))
        counts = usable_counts(rows)
        kspace = np.empty((coils, counts.sum()), np.complex64)
        for end, kept, data in zip(counts.cumsum().tolist(), kept_parts(rows), raw.fetch(rows), strict=True):
            kspace[:, end - (kept.stop - kept.start) : end] = data[:, kept]
        points = np.concatenate(pieces := points_of(rows, turn))
        times = _sample_times(rows, pieces, header.is_from_sequence) if has_dwell else None
        if reading.stacked_axis is not None:  # whole numbers spare the transforms an axis
            heights = points[:, reading.stacked_axis]
            np.rint(heights, out=heights, where=abs(heights - np.rint(heights)) < 1e-2)
        if centre is not None:
            points = np.column_stack([np.repeat(rows["partition"] - centre, counts), points])
        shots = 1 if np.ptp(counts) else len(rows)
        kspace = kspace.reshape(coils, shots, -1)
        positions = np.ascontiguousarray(points, np.float32).reshape(shots, -1, len(grid))
        if not np.isfinite(kspace.view(np.float32)).all():
            raise ValueError("its readouts contain NaN or infinity")
        kspace = kspace if whitening is None else mix_coils(whitening, kspace)
        return Frame(kspace, None, level, positions, grid, times)

    geometry, image_grid = None, grid
    if reading.fov is not None:
        depth = reading.fov[0] if len(reading.fov) == 3 else image_space(header).fov[0]
        x, y, z = np.array([*reading.fov[:-3:-1], depth]) / (*grid[::-1], 1)[:3]
        geometry = Geometry((x, y, z or 1.0))
        # A supplied trajectory need not have the file's axes, and Siemens' converter gives its own another sign.
        if is_stored and not header.is_siemens:
            geometry = place_slices(header, image, frames, geometry.voxel, len(grid) == 3, notes)
    if len(grid) == 3 and header.encoded[2] > 1:
        slab = 2 if reading.stacked_axis == 2 else 0
        image_grid = (*grid[:slab], max(round(grid[slab] / header.oversampling(2)), 1), *grid[slab + 1 :])
    origin = "the file's own" if is_stored else "as supplied"
    done = {
        "axes: coil, shot, readout": True,
        f"trajectory: {origin}, in {reading.unit}": True,
        "the trajectory is turned round for the readouts that are flagged as reversed": turn,
        f"a stack of {grid[0]} partitions": centre is not None,
        "coils whitened with the noise scan": whitening is not None,
        "calibration readouts left out": (raw.rows["kind"] == CALIBRATION).any(),
    }
    return Scan(
        raw.path,
        raw.format,
        coils,
        grid,
        frames.axes,
        image_grid,
        read,
        (*filter(done.get, done), *reading.notes, *notes),
        whitening,
        geometry=geometry,
        echo_times=frames.echo_times(header),
        is_cartesian=False,
        readout_lengths=(lambda index: usable_counts(own_rows(index))) if np.ptp(usable_counts(image)) else None,
    )


def _sample_times(rows: Array, points: list[Array], is_from_sequence: bool) -> Array:
    """Return the seconds at which a frame's samples were taken, as (1, readout) if all readouts agree.

    A sequence tells when each readout starts. Without one, the `points` show which readouts continue a shot.
    """
    counts, dwells = usable_counts(rows).astype(np.int64), rows["dwell"].astype(float) / 1e6
    earlier = np.zeros(len(rows))  # samples of the same shot
    if not is_from_sequence:
        order = np.argsort(rows["partition"], kind="stable")
        shots = joined_lengths(np.concatenate([points[row] for row in order]), counts[order])
        earlier[order] = places_in_shots(shots)[np.cumsum(counts[order]) - counts[order]]
    starts = rows["elapsed"] + dwells * (rows["discard_pre"] + earlier)
    times = np.repeat(starts, counts) + np.repeat(dwells, counts) * places_in_shots(counts)
    times = times.reshape(1 if np.ptp(counts) else len(rows), -1)
    return np.asarray(times if np.ptp(times, axis=0).any() else times[:1])


def _stack(raw: RawFile, image: Array) -> tuple[int, int]:
    """The length of a stack's Cartesian axis, and the counter of its centre."""
    low, high = int(image["partition"].min()), int(image["partition"].max())
    stated = raw.header.encoded[2] if raw.header.encoded[2] > high - low else high + 1
    # Siemens' converter states a centre of 0 for any stack, and its partial Fourier drops the first partitions.
    centre = raw.header.centres[1] or (stated // 2 if raw.header.encoded[2] > high else (low + high + 1) // 2)
    if not low <= centre <= high:
        centre = (low + high + 1) // 2
    return max(stated, 2 * (centre - low), 2 * (high - centre)), centre


def _stored(raw: RawFile, request: Request) -> _Trajectory:
    image, fetch = raw.rows[is_imaging(raw.rows)], raw.fetch_trajectory
    assert fetch is not None
    rank = 2 + _has_kz(image)

    lacks_readout = not np.ptp(image["extent"], axis=1).any() and not image["extent"][..., 0].any()
    if lacks_readout and not (rank == 3 and abs(image["extent"]).max() <= 0.5):
        raise ValueError(f"its trajectory does not move along the readout; {SUPPLY_TRAJECTORY}")

    def stored(rows: Array, turn: bool) -> list[Array]:
        shots = [each[:, rank - 1 :: -1] for each in fetch(rows)]
        for shot, centre in zip(shots, rows["centre"].tolist(), strict=True) if lacks_readout else ():
            # SIRF leaves out the Cartesian readout of its radial phase encoding.
            shot[:, -1] = (np.arange(len(shot)) - (centre or len(shot) // 2)) / max(len(shot), raw.header.encoded[0])
        return _kept(shots, rows, turn, has_discarded=True)

    reading = _decide(raw, request, stored(_telling_rows(image), False), is_stored=True)
    return _Trajectory(lambda rows, turn: list(map(reading.in_cycles, stored(rows, turn))), reading)


def _has_kz(image: Array) -> bool:
    """Whether the third column of a stored trajectory is a coordinate, and not empty or density weights."""
    least, most = image["extent"][..., 2].T
    if least.min() < 0 or np.ptp(image["partition"]):
        return bool(least.min() < 0)
    is_stack = (least == most).all() and np.ptp(most) > 0
    return bool(is_stack or most.min() < 0.1 * np.median(most))  # every readout has some weight


def _telling_rows(image: Array) -> Array:
    """Enough readouts to judge a stored trajectory by: the farthest, the most central, and one of each plane."""
    extents, in_plane = image["extent"].reshape(len(image), -1), image["extent"][..., :2]
    if not np.isfinite(in_plane).all():
        raise ValueError("its trajectory contains NaN or infinity")
    distinct = np.unique(label(*in_plane.reshape(-1, 4).T), return_index=True)[1]
    central = distinct[np.argsort(np.linalg.norm(in_plane[distinct].sum(1), axis=1), kind="stable")[:_TELLING_ROWS]]
    planes = np.unique(extents[:, 2], return_index=True)[1][:_TELLING_ROWS]
    spread = spread_indices(len(image), _TELLING_ROWS)
    return image[np.unique(np.concatenate([extents.argmin(0), extents.argmax(0), central, planes, spread]))]


def _supplied(raw: RawFile, request: Request, notes: list[str]) -> _Trajectory:
    assert request.trajectory is not None
    given = as_floats(coordinates_last(request.trajectory.squeeze()))
    shots = match_shots(raw, given[..., ::-1] if request.trajectory_is_barts else given, notes)
    reading = _decide(raw, request, [shots.points], is_stored=False)
    listed = reading.in_cycles(shots.points).reshape(-1, len(reading.axes))

    def points(rows: Array, turn: bool) -> list[Array]:
        counts = rows["samples"] if shots.has_discarded else usable_counts(rows)
        pairs = zip(map(shots.starts.__getitem__, rows["source"].tolist()), counts.tolist(), strict=True)
        return _kept([listed[start : start + count] for start, count in pairs], rows, turn, shots.has_discarded)

    return _Trajectory(points, reading)


def _kept(shots: list[Array], rows: Array, turn: bool, has_discarded: bool) -> list[Array]:
    """The points of the rows' kept samples. The samples stay in the order of time, so it is the points that turn."""
    parts = kept_parts(rows) if has_discarded else [slice(None)] * len(rows)
    each = zip(shots, rows["reversed"].tolist(), parts, strict=True)
    return [(shot[::-1] if turn and is_reversed else shot)[part] for shot, is_reversed, part in each]


def _decide(raw: RawFile, request: Request, pieces: list[Array], is_stored: bool) -> Reading:
    """A plane's trajectory is read on the last two axes of a stack's grid."""
    image = raw.rows[is_imaging(raw.rows)]
    rank = pieces[0].shape[-1] - (PointCloud(pieces).unused_axis is not None)
    is_stack = rank == 2 and bool(np.ptp(image["partition"]))
    maps = [grid[-rank:] for grid in grids_of_maps(request, int(image["coils"][0]), rank + is_stack, is_raw=True)]
    grid = request.grid and request.grid[-rank:]
    return decide(pieces, grid, image_space(raw.header), is_stored=is_stored, maps=maps)
