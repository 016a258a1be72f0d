"""The inverse of A's preconditioner. The circulant one keeps the diagonal of F A F^H, with F the FFT in space.

Along time, or along a readout that N leaves alone, that is tridiagonal without an FFT, and is solved as such.
"""

import functools
import math
from typing import Any

import numpy as np

from fastsb._kernels.pcg import Circulant, Inverse, Tridiagonal
from fastsb._kernels.stencils import Weights
from fastsb._kernels.tridiagonal import Factors, factorise
from fastsb._operators.encoding import Encoding
from fastsb._operators.fourier import Transform, shared_transform
from fastsb._runtime.buffers import aligned_empty, aligned_zeros
from fastsb._runtime.fft import convolution_length, fast_length
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

_WEAKEST_EIGENVALUE = 1e-6  # of the largest; without a multiple of I, A can be singular
_WORTH_PADDING = 80
_WEAKEST_BESIDE_COUPLING = 1e-5  # less would be lost to rounding in the tridiagonal factors


@functools.lru_cache(4)
def _laplacian_eigenvalues(shape: Shape, real: np.dtype[Any]) -> tuple[Array, ...]:
    """The eigenvalues of D^H D along each periodic axis, zero frequency first, shaped to add up to those of all."""
    return np.ix_(*((4 * np.sin(np.pi * np.arange(length) / length) ** 2).astype(real) for length in shape))


def _reciprocal(values: Array) -> Array:
    """The values are overwritten."""
    return np.asarray(np.reciprocal(np.maximum(values, _WEAKEST_EIGENVALUE * values.max(), out=values), out=values))


def _padded_length(length: int) -> int:
    """FFTW takes several times as long at an awkward length, such as 368, as at the next good one."""
    return length if length < _WORTH_PADDING else fast_length(length)


def _interpolated(spectra: Array, lengths: Shape) -> Array:
    """Interpolate (count, ...) to other frequencies; linearly, so that it stays positive."""
    for axis, (old, new) in enumerate(zip(spectra.shape[1:], lengths, strict=True), 1):
        if old != new:
            below, fraction = np.divmod(np.arange(new) * old / new, 1)
            lower, upper = (spectra.take(below.astype(np.intp) + step, axis, mode="wrap") for step in (0, 1))
            spectra = lower + (upper - lower) * fraction.astype(spectra.dtype).reshape(-1, *[1] * (len(lengths) - axis))
    return spectra


class Preconditioner:
    """The preconditioners of one solve, and their buffers. An `Inverse` is good until the next is made.

    Unless it must be `exact`, long and awkward axes are zero-padded a little, and the weak differences along a
    fully sampled axis are left out. That preconditions nearly as well, and each thread keeps to its own rows.
    """

    def __init__(self, team: Team, encoding: Encoding, periodic: bool, exact: bool = True) -> None:
        self._team, self.encoding, self._periodic, self._exact = team, encoding, periodic, exact
        self._prepared: dict[tuple[Shape, Shape], tuple[Transform, Circulant]] = {}
        self._nothing = np.empty((0, 0, 0), encoding.layout.real)

    def none(self, any_circulant: Circulant) -> Inverse:
        """A placeholder of the right type."""
        return Inverse(self._nothing, any_circulant)

    def inverse(self, kind: str, weights: Weights, any_circulant: Circulant) -> Inverse:
        encoding, layout = self.encoding, self.encoding.layout
        if kind != "circulant":
            return Inverse(self._inverse_diagonal(kind, weights), any_circulant)
        shape = layout.shape[-layout.rank :]
        if encoding.frames > 1:
            return self._tridiagonal(weights, layout.shape if self._exact else shape, weights.lam_time, self._periodic)
        if layout.separates and weights.lam and self._exact:
            return self._tridiagonal(weights, layout.shape[1:], weights.lam, True)
        frequencies = shape if self._exact else tuple(map(_padded_length, shape))
        eigenvalues = _interpolated(self._eigenvalues(weights, shape), frequencies)
        lengths = tuple(map(convolution_length, frequencies))
        transform, circulant = self._prepare(shape, lengths, layout.padded[0])
        inverse = transform.weights(_reciprocal(eigenvalues))
        return self.none(circulant._replace(weights=inverse))

    def _inverse_diagonal(self, kind: str, weights: Weights) -> Array:
        layout = self.encoding.layout
        if kind == "none":
            return np.ones((1, *layout.padded), layout.real)
        neighbours = 2 * sum(length > 1 for length in layout.shape)
        others = weights.lam * neighbours + 2 * weights.lam_time + weights.gamma
        return _reciprocal(weights.mu * self.encoding.diagonal() + others)

    def _prepare(self, shape: Shape, lengths: Shape, rows: int) -> tuple[Transform, Circulant]:
        """Plan the FFT over the last axes, `shape`, of every image."""
        if (shape, lengths) not in self._prepared:
            layout = self.encoding.layout
            transform = shared_transform(shape, layout.dtype, lengths)
            items = self.encoding.images * math.prod(layout.shape) // math.prod(shape)
            circulant = Circulant(transform.sweep(self._team.size, items), transform.unit_coil(rows), self._nothing)
            self._prepared[shape, lengths] = transform, circulant
        return self._prepared[shape, lengths]

    def _eigenvalues(self, weights: Weights, shape: Shape) -> Array:
        """The (frames or 1, *shape) eigenvalues of the terms of A that act on those last axes."""
        encoded = self.encoding.fourier_diagonal(self._team)
        values = np.empty((len(encoded), *shape[::-1]), encoded.dtype)
        values = values.transpose(0, *range(len(shape), 0, -1))  # in memory as the sweeps lay spectra out
        np.multiply(encoded[(slice(None),) + (None,) * (values.ndim - encoded.ndim)], weights.mu, out=values)
        first, *others = _laplacian_eigenvalues(shape, encoded.dtype)
        values += weights.gamma + weights.lam * first
        for along_axis in others if weights.lam else ():
            values += weights.lam * along_axis
        return values

    def _tridiagonal(self, weights: Weights, shape: Shape, coupling: float, periodic: bool) -> Inverse:
        """FFTs over the last axes, `shape`, and sweeps along the frames or else along the first axis."""
        encoding, layout = self.encoding, self.encoding.layout
        lengths = shape if self._exact else tuple(map(_padded_length, shape))
        transform, circulant = self._prepare(shape, lengths, layout.padded[0])
        eigenvalues = _interpolated(self._eigenvalues(weights, shape), lengths)
        scale = math.prod(lengths)  # of the unnormalised FFTs
        largest = float(eigenvalues.max())
        weakest = max(_WEAKEST_EIGENVALUE * largest, _WEAKEST_BESIDE_COUPLING * coupling)
        diagonals = np.full((len(eigenvalues), *transform.spectrum_shape), scale * max(largest, 1), layout.real)
        np.multiply(np.maximum(eigenvalues, weakest), scale, out=transform.unpadded(diagonals))
        diagonals = diagonals.reshape(len(diagonals), -1)

        # Each image has a spectrum for each of its rows or planes. The last FFT of rows runs over a whole batch.
        each = math.prod(layout.shape) // math.prod(shape) + transform.batch * (len(shape) == 1)
        length, systems, strides = layout.shape[0], encoding.maps.sets, (each, 1)
        if encoding.frames > 1:
            length, systems, strides = encoding.frames, systems * each, (1, systems * each)
        pivots, last_row = aligned_empty((2, length, diagonals.shape[1]), layout.real)
        factors = Factors(float(scale * coupling), pivots, last_row, strides, systems)
        factorise(self._team, diagonals, periodic, factors)
        spectra = aligned_zeros((encoding.images * each, *transform.spectrum_shape), layout.dtype)
        if len(shape) == 1:
            spectra = spectra.reshape(encoding.images, each, -1)
        return Inverse(self._nothing, circulant, Tridiagonal(factors, spectra))
