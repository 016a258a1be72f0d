"""Which part of a trajectory each readout of a raw file took, and in which direction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastsb._checks.trajectory import PointCloud, spread_of_energy
from fastsb._findings import warn
from fastsb._io.raw.readouts import (
    IGNORED,
    Frames,
    RawFile,
    by_length,
    describe_lengths,
    is_imaging,
    kept_parts,
    label,
    occurrences,
    usable_counts,
)
from fastsb._runtime.centred import spread_indices
from fastsb._types import Array

_WINDING, _FINE = 1.5, 8  # an arm's length over its extent; and that much of it over its longest step

Points = Callable[[Array, bool], list[Array]]
"""Each row's kept `(samples, axes)` in cycles per field of view, given whether reversed rows are to be turned."""

_COMPARED_READOUTS, _COMPARED_SAMPLES, _FEWEST_PAIRS = 48, 1024, 16
_PARALLEL = 0.9  # the cosine between a readout and the one before it
_RING, _SAME_PLACE = (0.75, 6.0), 0.3  # cycles per field of view
_DELAY = 2.0  # likewise: a gradient delay may move the signal so far, in either direction
_CLEARLY_LESS, _WRONG = 0.5, 0.05


class Shots(NamedTuple):
    points: Array  # (shots, samples, axes), or (samples, axes) where the readouts differ in length
    starts: dict[int, int]  # for each readout's source, the place of its first point among all
    has_discarded: bool  # whether there are points for the samples that are discarded


def match_shots(raw: RawFile, given: Array, notes: list[str]) -> Shots:
    """Match `(*samples, axes)` to the imaging readouts. Those of a length that it does not cover become ignored."""
    image = raw.rows[is_imaging(raw.rows)]
    ways = ((image["samples"], True), (usable_counts(image), False))
    for counts, has_discarded in ways:
        if np.ptp(counts) and given.ndim == 2 and (starts := _starts_in_list(len(given), image, counts)) is not None:
            return Shots(given, dict(zip(image["source"].tolist(), starts.tolist(), strict=True)), has_discarded)
    refusals = []
    for counts, has_discarded in sorted(ways, key=lambda way: np.ptp(way[0]) > 0):
        for length, _ in by_length(counts):
            if (shots := _as_shots(given, length)) is None:
                continue
            own = image[counts == length]
            try:
                starts = length * _shots_taken(shots, own, notes)
            except ValueError as refusal:
                refusals.append(refusal)
                continue
            if len(own) < len(image):
                raw.rows["kind"][np.isin(raw.rows["source"], image["source"][counts != length])] = IGNORED
                others = describe_lengths(counts[counts != length])
                warn(f"the trajectory has shots of {length} samples, so {others} are left out")
            return Shots(shots, dict(zip(own["source"].tolist(), starts.tolist(), strict=True)), has_discarded)
    if refusals and not np.ptp(usable_counts(image)):
        raise refusals[0]
    raise ValueError(f"trajectory of shape {given.shape} does not fit its {describe_lengths(usable_counts(image))}")


def _starts_in_list(total: int, image: Array, counts: Array) -> Array | None:
    """Where each readout starts in a list of the whole file's points, or of each frame's, or of each line's."""
    counts = counts.astype(np.int64)
    frames = label(*(image[name] for name in ("repetition", "set", "phase", "contrast", "slice", "average")))
    for shots in (np.arange(len(image)), occurrences(frames), label(image["line"])):
        lengths = counts[np.unique(shots, return_index=True)[1]]
        if lengths.sum() == total and (lengths[shots] == counts).all():
            return np.asarray(np.cumsum(lengths) - lengths)[shots]
    return None


def _as_shots(given: Array, length: int) -> Array | None:
    """The given trajectory as (shots, samples, axes), if it can be one of readouts of this length."""
    rank = given.shape[-1]
    if given.ndim == 2:
        if len(given) % length:
            return None
        usual, other = given.reshape(-1, length, rank), given.reshape(length, -1, rank).swapaxes(0, 1)
        paths = [abs(np.diff(layout, axis=1)).sum() for layout in (usual, other)]
        return other if 2 * paths[1] < paths[0] else usual  # the list goes through the shots first
    layouts = [given, np.moveaxis(given.T, 0, -1)]  # the second is MATLAB's and BART's
    fitting = [layout for layout in layouts if layout.shape[-2] == length]
    fitting = fitting or [layout for layout in layouts if _is_split_arm(layout, length)]
    # The distance from the centre changes along a readout, and hardly from shot to shot.
    best = max(fitting, key=lambda layout: np.linalg.norm(layout, axis=-1).std(-1).mean(), default=None)
    return None if best is None else best.reshape(-1, length, rank)


def _is_split_arm(shots: Array, length: int) -> bool:
    """Whether a scanner may have stored each shot as several readouts of this length. It never splits a spoke."""
    first = shots[(0,) * (shots.ndim - 2)]
    if len(first) % length:
        return False
    steps = np.linalg.norm(np.diff(first, axis=0), axis=1)
    return bool(steps.sum() > _WINDING * np.linalg.norm(np.ptp(first, axis=0)) > _FINE * steps.max())


def _shots_taken(shots: Array, image: Array, notes: list[str]) -> Array:
    """The shot that each readout took. In a stack, the partition counter chooses the plane, whatever the order."""
    frames, partitions = Frames(image), label(image["partition"])
    if shots.shape[-1] == 3 and partitions.any() and (axis := PointCloud([shots]).stacked_axis) is not None:
        heights = shots[:, 0, axis]
        planes = label(np.round(heights / (abs(heights).max() or 1), 3))
        is_as_acquired = len(shots) == len(image) and label(planes, partitions).max() == partitions.max()
        if planes.max() == partitions.max() and not is_as_acquired:
            taken = np.empty(len(image), np.int64)
            for plane in range(planes.max() + 1):
                own, rows = np.flatnonzero(planes == plane), partitions == plane
                taken[rows] = own[_shot_numbers(len(own), image[rows], frames)]
            notes.append("the trajectory's shots are matched to the readouts by the partition counter")
            return taken
    taken = _shot_numbers(len(shots), image, frames)
    if len(shots) == len(image):  # listed frame by frame, or as acquired, with the echoes of a line together
        as_acquired = np.arange(len(image))
        if 2 * _wander(shots, image, as_acquired) < _wander(shots, image, taken):
            notes.append("the trajectory's shots are matched to the readouts in the order of acquisition")
            return as_acquired
    return taken


def _wander(shots: Array, image: Array, taken: Array) -> float:
    """How far the ends of a line's shots lie from those of its first, in either direction."""
    lines, ends = label(image["line"], image["partition"]), shots[:, [0, -1]][taken]
    firsts = ends[np.unique(lines, return_index=True)[1][lines]]
    return float(np.minimum(*(abs(ends - each).sum((1, 2)) for each in (firsts, firsts[:, ::-1]))).sum())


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


def must_turn(raw: RawFile, image: Array, points: Points, is_stored: bool) -> bool:
    """The directions of the shots tell, or else the samples. A file's own trajectory is believed until they object."""
    if not image["reversed"].any():
        return False
    candidates = image[image["reversed"]]
    middle = candidates[np.argsort(candidates["partition"], kind="stable")[len(candidates) // 2]]
    rows = image[(image["slice"] == middle["slice"]) & (image["partition"] == middle["partition"])]
    flagged, plain = rows[rows["reversed"]], rows[~rows["reversed"]]
    flagged = flagged[spread_indices(len(flagged), _COMPARED_READOUTS)]
    cosine = 0.0
    if len(plain):
        plain = plain[np.maximum(np.searchsorted(plain["source"], flagged["source"]) - 1, 0)]
        ours, theirs = (np.array([each[-1] - each[0] for each in points(own, False)]) for own in (flagged, plain))
        sizes = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        cosine = float(np.median((ours * theirs).sum(1) / np.maximum(sizes, 1e-9)))
        if cosine < -_PARALLEL or (cosine > _PARALLEL and not is_stored):
            return cosine > 0
    samples, choices = _samples(raw, flagged), [np.concatenate(points(flagged, turn)) for turn in (False, True)]
    scores = [_DELAY + spread_of_energy(samples, choice) for choice in choices]
    if not _is_clear(scores) and len(plain):
        others = _near_centre(_samples(raw, plain), np.concatenate(points(plain, False)))
        scores = [_disagreement(*_near_centre(samples, choice), *others) for choice in choices]
    if _is_clear(scores):
        return scores[1] < scores[0]
    if not is_stored:
        warn(
            f"{len(candidates)} readouts are flagged as reversed, and are taken to run backwards along the trajectory; "
            "if it runs backwards there already, reverse those shots of it"
        )
    elif cosine > _PARALLEL:
        warn(
            f"{len(candidates)} readouts are flagged as reversed, but their trajectory runs forwards, and is taken as "
            "it is stored; if their image is turned by 180 degrees, supply the trajectory with --trajectory"
        )
    return not is_stored


def _is_clear(scores: list[float]) -> bool:
    return min(scores) < _CLEARLY_LESS * max(scores) and max(scores) > _WRONG


def _samples(raw: RawFile, rows: Array) -> Array:
    pairs = zip(kept_parts(rows), raw.fetch(rows), strict=True)
    return np.concatenate([data[:, kept] for kept, data in pairs], 1).astype(complex)


def _near_centre(samples: Array, points: Array) -> tuple[Array, Array]:
    """The samples around the centre of k-space. At the centre itself, both directions agree."""
    radii = np.linalg.norm(points, axis=1)
    near = np.flatnonzero((radii >= _RING[0]) & (radii <= _RING[1]))
    near = near[np.argsort(radii[near], kind="stable")[:_COMPARED_SAMPLES]]
    return samples[:, near], points[near]


def _disagreement(samples: Array, points: Array, other_samples: Array, other_points: Array) -> float:
    """The share of the samples' energy that the others at the same places leave unexplained; NaN if few are."""
    distances = np.linalg.norm(points[:, None] - other_points, axis=-1)
    paired = np.flatnonzero(distances.min(1, initial=np.inf) < _SAME_PLACE)
    if len(paired) < _FEWEST_PAIRS:
        return np.nan
    ours, theirs = samples[:, paired], other_samples[:, distances[paired].argmin(1)]
    return float(1 - (abs(np.vdot(ours, theirs)) / (np.linalg.norm(ours) * np.linalg.norm(theirs) or 1)) ** 2)
