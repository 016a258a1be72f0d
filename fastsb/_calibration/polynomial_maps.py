"""Coil images under maps that are too stiff to follow a ghost."""

import functools
import itertools

import numpy as np

from fastsb._types import Array, Shape

_DEGREE = 4
_PLAIN_FITS, _ROBUST_FITS = 2, 4
_OWN_MISFIT, _PEAK_MISFIT = 0.03, 0.01  # of a pixel's signal and of the brightest; beyond them its weight falls


@functools.lru_cache(8)
def _monomials(grid: Shape) -> Array:
    """The monomials of the pixels' coordinates, as (terms, pixels)."""
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, side) for side in grid), indexing="ij")).reshape(len(grid), -1)
    powers = itertools.product(*(range(min(_DEGREE + 1, side)) for side in grid))
    return np.stack([np.prod(places.T**power, 1) for power in powers if sum(power) <= _DEGREE])


def _combination(maps: Array, images: Array) -> Array:
    return np.asarray((maps.conj() * images).sum(0) / np.maximum((abs(maps) ** 2).sum(0), 1e-30))


def under_polynomial_maps(images: Array) -> Array:
    """The part of `images`, (coils, *grid), that is one object times polynomials. The first coil is the strongest."""
    terms, pixels = _monomials(images.shape[1:]), images.reshape(len(images), -1)
    signal = np.linalg.norm(pixels, axis=0)
    tolerated = _OWN_MISFIT * signal + _PEAK_MISFIT * signal.max()
    combined, weights = pixels[0].astype(complex), np.ones(len(signal))
    for fit in range(1, _PLAIN_FITS + _ROBUST_FITS + 1):
        gram = (terms * (weights * abs(combined) ** 2)) @ terms.T
        maps = (weights * combined.conj() * pixels) @ terms.T @ np.linalg.pinv(gram, hermitian=True) @ terms
        combined = _combination(maps, pixels)
        if fit >= _PLAIN_FITS:
            weights = 1 / (1 + (np.linalg.norm(pixels - maps * combined, axis=0) / tolerated) ** 2)
    return np.asarray((maps * combined).reshape(images.shape), images.dtype)
