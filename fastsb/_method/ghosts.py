"""Ghosts that leave no misfit.

Where two pixels alias and have like maps, the data cannot tell them apart, and the fit shares their signal evenly. A
separate reference scan can. Conjugate gradients that are weighted by its image share the signal as that does, and still
end at whatever the data do decide, so the reference may have another contrast and phase.
"""

import functools

import numpy as np

from fastsb._calibration.conjugate_gradients import RIDGE, conjugate_gradients
from fastsb._calibration.support import Thumbnail, relative_magnitude
from fastsb._method.start import Start
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.centred import low_frequencies, low_resolution
from fastsb._runtime.team import Team
from fastsb._types import Array

_TISSUE = 0.3  # of the reference's bright level; there it sets the scale
_UNLIKE = 1.3  # an image may be so many times brighter than the reference, without a ghost
_GHOST = 0.1  # of the image's bright level
_FULL_WEIGHT, _LEAST_WEIGHT = 0.5, 0.003  # the first is the reference's brightness from which pixels weigh the same
_STEPS = 24
_LOWER = 0.85  # what must be left of the ghost, at most
_SAME_MISFIT = 1.25  # times the energy that the plain fit leaves


def _ghost_level(start: Start, x: Array, reference: Thumbnail) -> float:
    """By how much an image outshines the reference at most, where both are as blurred."""
    maps = start.problem.maps
    images = maps.layout.unpack(x.reshape(-1, *maps.inside.shape) * maps.inside).reshape(-1, *maps.layout.grid)
    block = low_frequencies(images, reference.firsts, reference.block.shape[1:], maps.layout.grid)
    signal, wanted = (
        relative_magnitude(low_resolution(block, reference.firsts, reference.signal.shape)),
        reference.signal,
    )
    tissue = wanted > _TISSUE
    return float((signal - _UNLIKE * np.median(signal[tissue] / wanted[tissue]) * wanted).max())


def remove_ghosts(team: Team, start: Start, reference: Thumbnail) -> bool:
    """Fit again if the fit is bright where the reference is not, and say whether that has replaced it."""
    system, layout = start.system, start.problem.maps.layout
    assert start.fit is not None
    if not system.encoding.samples_frames_alike:  # then the frames unfold each other
        return False
    with single_threaded_blas():
        before = _ghost_level(start, system.x, reference)
        if not before > _GHOST:
            return False
        brightness = relative_magnitude(low_resolution(reference.block, reference.firsts, layout.grid))
        weights = np.minimum(brightness / _FULL_WEIGHT, 1) + _LEAST_WEIGHT
        weigh = functools.partial(np.multiply, layout.pack(team, weights.astype(layout.dtype)).real)
        ridge = RIDGE * start.problem.maps.norm**2
        x, left = conjugate_gradients(system.normal, system.measured, ridge, _STEPS, weigh)
        explained = float(np.vdot(x, system.measured + left).real)
        after = _ghost_level(start, x, reference)
    if after > _LOWER * before or start.data.energy - explained > _SAME_MISFIT * start.fit.misfit:
        return False
    system.start_from(x)
    return True
