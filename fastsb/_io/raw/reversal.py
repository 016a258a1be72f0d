"""Whether a trajectory has yet to be turned round for the readouts that are flagged as reversed.

One that is worked out from the gradients runs backwards already. One with a shot for each line does not.
"""

from collections.abc import Callable

import numpy as np

from fastsb._checks.coverage import spread_of_energy
from fastsb._findings import warn
from fastsb._io.raw.readouts import RawFile, kept_parts
from fastsb._runtime.spread import spread_indices
from fastsb._types import Array

Points = Callable[[Array, bool], list[Array]]
"""Each row's kept `(samples, axes)` in cycles per field of view, given whether reversed rows are to be turned."""

_COMPARED_READOUTS, _COMPARED_SAMPLES, _FEWEST_PAIRS = 48, 1024, 16
_PARALLEL = 0.9  # the cosine between a readout and the one before it
_RING, _SAME_PLACE = (0.75, 6.0), 0.3  # cycles per field of view
_DELAY = 2.0  # likewise: a gradient delay may move the signal so far, in either direction
_CLEARLY_LESS, _WRONG = 0.5, 0.05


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
