"""The field of view and the matrix of a sequence whose samples lie on no lattice."""

import math

import numpy as np

from fastsb._io.sequences.coverage import Coverage
from fastsb._types import Array

_WIDEST_BORE = 0.5  # metres
_MOST_ACCELERATION = 5
_MOST_EVENTS = 1024  # that are looked at


def field_of_view(coverage: Coverage, chosen: Array, axes: list[int], header: float) -> tuple[Array, str]:
    """Metres along the axes, and where they are from. A `header` may say anything, so the sampling has to agree."""
    sequence = coverage.sequence
    if (stated := sequence.fov[axes]).any():
        return np.where(stated > 0, stated, stated.max()), "as the sequence defines it"
    tracks = [sequence.points(adc)[:, axes] for adc in sequence.adcs[chosen][:_MOST_EVENTS]]
    fov = float(1 / np.median(np.concatenate([np.linalg.norm(np.diff(track, axis=0), axis=1) for track in tracks])))
    if coverage.is_straight[chosen].all():
        oversampling = fov / header if header else 0
        agrees = oversampling > 0.5 and math.isclose(oversampling, round(oversampling), rel_tol=0.02)
    else:
        between_turns = _between_turns(tracks) if len(axes) == 2 else math.inf
        least = between_turns if between_turns < _WIDEST_BORE else 0  # or else the arms are dense enough for any
        fov = min(fov, between_turns, _WIDEST_BORE)
        agrees = header > 0 and 0.9 * least <= header <= _MOST_ACCELERATION * fov
    source = "the file's header" if agrees else "the spacing of the samples"
    return np.full(len(axes), header if agrees else fov), f"by {source}, since the sequence defines none"


def _between_turns(tracks: list[Array]) -> float:
    """The field of view that the spacing of a spiral's inner turns allows."""
    crossings = []
    for x, y in (track.T for track in tracks):
        at = np.flatnonzero((y[:-1] < 0) != (y[1:] < 0))
        crossings.append(x[at] + (x[at + 1] - x[at]) * y[at] / (y[at] - y[at + 1]))
    places = np.sort(np.concatenate(crossings))
    reach = abs(places).max(initial=0)
    gaps = np.diff(places[abs(places) < reach / 2])
    gaps = gaps[gaps > 1e-4 * reach]
    return float(1 / np.median(gaps)) if len(gaps) else math.inf


def matrix(coverage: Coverage, chosen: Array, axes: list[int], fov: Array) -> list[int]:
    """Even lengths that hold the samples. Axes that reach about as far get the same resolution."""
    reach = np.maximum(-coverage.low[chosen], coverage.high[chosen]).max(0)[axes]
    reach = np.where(reach > 0.8 * reach.max(), reach.max(), reach)
    return [max(2 * math.ceil(0.995 * cycles - 0.1), 2) for cycles in reach * fov]
