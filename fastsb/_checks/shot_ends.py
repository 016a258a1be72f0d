"""Where shots begin, which is not always where readouts do. Points are in cycles per field of view."""

import numpy as np

from fastsb._types import Array

_LONGEST_STEP, _SCATTERED = 1.5, 2.5  # along a readout; and the usual step of a list that follows none
_ALIGNED, _LONGEST_PAUSE = 0.9, 8  # the cosine between steps across the seam of two readouts, and its length in steps
_SAME_START = 2.0


def joined_lengths(points: Array, lengths: Array) -> Array:
    """The samples of each shot, for (samples, axes) in readouts of these `lengths`. A scanner splits a long spiral."""
    if lengths.min() < 2:
        return lengths
    starts = np.cumsum(lengths) - lengths
    seams = starts[1:]
    steps = np.diff(points[seams + np.arange(-2, 2)[:, None]], axis=0)  # before each seam, across it, and after it
    sizes = np.linalg.norm(steps, axis=-1)
    goes_on = ((steps * steps[1]).sum(-1) > _ALIGNED * sizes * sizes[1]).all(0) & (sizes[1] < _LONGEST_PAUSE * sizes[0])
    # A ring or a petal ends where the next shot starts, too.
    goes_on &= np.linalg.norm(np.diff(points[starts], axis=0), axis=1) > _SAME_START
    return np.add.reduceat(lengths, np.flatnonzero(np.append(True, ~goes_on)))


def listed_lengths(points: Array) -> Array:
    """The samples of each shot in one list of (samples, axes), by its jumps."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if len(steps) and np.median(steps) > _SCATTERED:
        raise ValueError("its samples are not listed in the order of time; store them as (coils, shots, readout)")
    jumps = 2 + np.flatnonzero(steps[1:] > np.maximum(_LONGEST_STEP, 2 * steps[:-1]))
    return np.diff([0, *jumps, len(points)])


def places_in_shots(lengths: Array) -> Array:
    """How many samples of its shot come before each."""
    return np.asarray(np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths))
