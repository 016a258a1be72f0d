"""Coil images that agree with the samples, and that a first image completes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fastsb._method.start import Start
from fastsb._operators.encoding import Encoding
from fastsb._operators.maps import CoilMaps
from fastsb._operators.sketch import SKETCH_COILS
from fastsb._runtime.parallel import Team
from fastsb._runtime.progress import announce
from fastsb._types import Array

_COHERENT = 0.8  # the share of the frames' energy that their mean keeps, unless they cancel
_DARKEST = 1e-3  # of the peak


def frames_cancel(start: Start) -> bool:
    """Whether the mean of the frames loses much of their energy, as that of echoes does."""
    frames = start.system.x.reshape(start.problem.encoding.frames, -1)
    return bool(np.square(abs(frames.mean(0))).sum() < _COHERENT * np.square(abs(frames)).mean(0).sum())


def completed_coil_images(team: Team, start: Start, kspace: Sequence[Array], may_pool: bool) -> Iterator[Array]:
    """S x + F^H D (y - E x) for one set of maps, as (a few coils, *grid) at a time.

    Frames that fill each other's gaps count as one, which leaves the least to x. Others are summed without their own
    phase, so that none cancels another.
    """
    problem, layout, scale = start.problem, start.problem.maps.layout, start.units.scale
    maps, x = problem.maps.as_given(), start.with_linear_phase() * problem.maps.gains
    encode: Callable[[CoilMaps], Encoding] = problem.encoding.with_maps
    if may_pool and not frames_cancel(start) and (average := problem.sampling.as_one_frame(kspace)) is not None:
        encode, kspace, x = average[0].encoding, [average[1]], x.mean(0, keepdims=True)
    magnitude = np.linalg.norm(x, axis=0)
    phases = x.conj() / np.maximum(magnitude, _DARKEST * magnitude.max())
    for first in range(0, maps.shape[1], SKETCH_COILS):  # so few coils are their own sketch
        announce("maps")
        own = slice(first, first + SKETCH_COILS)
        encoding = encode(CoilMaps(team, layout, maps[:, own], normalize=False))
        measured = encoding.measure(team, [data[own] for data in kspace], scale).sketch
        residuals = encoding.sketched_residuals(team, x * encoding.maps.strength, measured)
        summed = np.einsum("fc...,f...->c...", residuals.reshape(len(x), -1, *layout.padded), phases)
        yield maps[0, own] * layout.unpack(magnitude) - layout.unpack(summed)
