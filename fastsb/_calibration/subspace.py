"""The subspace that the windows of the calibration data span, and its operator in image space."""

import functools
import math
from typing import Any

import numpy as np

from fastsb._runtime.centred import along_leading_axes
from fastsb._types import Array, Shape

_THRESHOLD_RANGE = (0.02, 0.2)  # of the largest singular value
_ABOVE_NOISE = 1.1
_MANY_COILS, _LONG_SIDE = 10, 400


def fitting_kernel(region: Shape, grid: Shape, coils: int) -> Shape:
    """A third of the region, which leaves enough windows to span the subspace; too few cut holes in the object.

    Many coils relate neighbours in many ways, and do as well with a shorter side, except along an oversampled readout.
    """
    is_volume = sum(side > 1 for side in region) > 2
    kernel = []
    for side, length in zip(region, grid, strict=True):
        largest = 5 if is_volume else 6
        if coils > _MANY_COILS and length < _LONG_SIDE:
            largest -= 1
        kernel.append(min(max(round(side / 3), min(side, 2)), largest))
    return tuple(kernel)


def _leading_part(matrix: Array, seeds: Array) -> Array:
    """Orthonormal combinations of the columns that hold most of the matrix: a power step from the columns `seeds`."""
    span = (seeds.conj().T @ matrix).astype(np.complex128)
    span /= np.maximum(np.linalg.norm(span, axis=1, keepdims=True), 1e-100)
    gram = span @ span.conj().T
    ridge = 1e-13 * len(span) * np.eye(len(span))  # noise-free data have a lower rank
    orthonormal = np.linalg.inv(np.linalg.cholesky(gram + ridge)) @ span
    return matrix @ orthonormal.astype(matrix.dtype).conj().T


def _noise_level(shape: Shape, energy: float, energies: Array) -> float:
    """The standard deviation of noise with the energy that the strongest singular values leave."""
    used = min(len(energies), min(shape) * 3 // 4)
    variance = max(energy - energies[:used].sum(), 0) / math.prod(side - used for side in shape)
    return math.sqrt(variance)


def signal_subspace(block: Array, kernel: Shape, threshold: float | None, ghost_level: float = 0) -> Array:
    """An orthonormal basis, (*kernel, coils, rank), of the windows of `block` that stand out from noise and ghosts."""
    windows = np.lib.stride_tricks.sliding_window_view(block, kernel, axis=tuple(range(1, block.ndim)))
    matrix = np.ascontiguousarray(np.moveaxis(windows, 0, -1)).reshape(-1, math.prod(kernel) * len(block)).T
    parts = matrix.T.view(matrix.real.dtype)
    window_energies = np.einsum("ij,ij->i", parts, parts)
    energy, strongest = float(window_energies.sum(dtype=np.float64)), np.argsort(window_energies)[::-1]
    size = math.prod(side + 3 for side in kernel if side > 1)  # the rank, unless the maps are rough or overlap
    while True:
        size = min(size, *matrix.shape)
        leading = _leading_part(matrix, matrix[:, strongest[:size]])
        energies, directions = np.linalg.eigh(leading.conj().T @ leading)
        energies, directions = np.maximum(energies[::-1], 0).astype(np.float64), directions[:, ::-1]
        values = np.sqrt(energies)
        noise = _noise_level(matrix.shape, energy, energies)
        largest_of_noise = noise * sum(map(math.sqrt, matrix.shape))
        from_noise = np.clip(max(_ABOVE_NOISE * largest_of_noise / values[0], ghost_level), *_THRESHOLD_RANGE)
        rank = int((values >= (threshold or from_noise) * values[0]).sum())
        if rank <= 0.85 * size or size == min(matrix.shape):
            basis = leading @ (directions[:, :rank] / values[:rank]).astype(matrix.dtype)
            return basis.reshape(*kernel, len(block), rank)
        size *= 2


@functools.lru_cache(32)
def _lag_transforms(side: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The transforms from a kernel's side to as many positions as it has lags, and from those to the lags."""
    count = 2 * side - 1
    waves = np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(count) - count // 2) / count)
    return waves[:, side - 1 :].astype(dtype), (waves.conj().T / (count * side)).astype(dtype)


def projector_lags(basis: Array) -> Array:
    """The Fourier coefficients, (*lags, coils, coils), of the operator whose eigenvectors at 1 are the maps.

    They are correlations of the basis with itself, and so products in image space.
    """
    to_positions, to_lags = zip(*(_lag_transforms(side, basis.dtype) for side in basis.shape[:-2]), strict=True)
    images = along_leading_axes(to_positions, basis)
    return along_leading_axes(to_lags, images @ images.conj().swapaxes(-1, -2))
