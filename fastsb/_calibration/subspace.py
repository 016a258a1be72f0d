"""The subspace that the windows of the calibration data span, and its operator in image space."""

import itertools
import math

import numpy as np

from fastsb._types import Array, Shape

_THRESHOLD_RANGE = (0.02, 0.2)  # of the largest singular value
_ABOVE_NOISE = 1.1


def fitting_kernel(region: Shape) -> Shape:
    """A third of the region, which leaves enough windows to span the subspace; too few cut holes in the object."""
    largest = 6 if sum(side > 1 for side in region) < 3 else 5
    return tuple(min(max(round(side / 3), min(side, 2)), largest) for side in region)


def _leading_part(matrix: Array, size: int) -> Array:
    """`size` orthonormal combinations of the columns that hold most of the matrix, by a randomised range finder."""
    probes = np.random.default_rng(0).standard_normal((matrix.shape[1], 2 * size), matrix.real.dtype).view(matrix.dtype)
    span = ((matrix @ probes).conj().T @ matrix).astype(np.complex128)
    gram = span @ span.conj().T
    ridge = 1e-13 * gram.trace().real * np.eye(size)  # noise-free data have a lower rank than `size`
    orthonormal = np.linalg.inv(np.linalg.cholesky(gram + ridge)) @ span
    return matrix @ orthonormal.astype(matrix.dtype).conj().T


def _noise_edge(shape: Shape, energy: float, energies: Array) -> float:
    """The largest singular value of noise with the energy that the strongest singular values leave."""
    used = min(len(energies), min(shape) * 3 // 4)
    variance = max(energy - energies[:used].sum(), 0) / math.prod(side - used for side in shape)
    return math.sqrt(variance) * sum(map(math.sqrt, shape))


def signal_subspace(block: Array, kernel: Shape, threshold: float | None) -> Array:
    """An orthonormal basis, (*kernel, coils, rank), of the windows of `block` that stand out from its noise."""
    windows = np.lib.stride_tricks.sliding_window_view(block, kernel, axis=tuple(range(1, block.ndim)))
    matrix = np.moveaxis(windows, 0, -1).reshape(-1, math.prod(kernel) * len(block)).T
    energy = float(np.sum(abs(matrix) ** 2, dtype=np.float64))
    size = math.prod(side + 3 for side in kernel if side > 1)  # the rank, unless the maps are rough or overlap
    while True:
        size = min(size, *matrix.shape)
        leading = _leading_part(matrix, size)
        energies, directions = np.linalg.eigh(leading.conj().T @ leading)
        energies, directions = np.maximum(energies[::-1], 0).astype(np.float64), directions[:, ::-1]
        values = np.sqrt(energies)
        from_noise = np.clip(_ABOVE_NOISE * _noise_edge(matrix.shape, energy, energies) / values[0], *_THRESHOLD_RANGE)
        rank = int((values >= (threshold or from_noise) * values[0]).sum())
        if rank <= 0.85 * size or size == min(matrix.shape):
            basis = leading @ (directions[:, :rank] / values[:rank]).astype(matrix.dtype)
            return basis.reshape(*kernel, len(block), rank)
        size *= 2


def projector_lags(basis: Array) -> Array:
    """The Fourier coefficients, (*lags, coils, coils), of the operator whose eigenvectors at 1 are the maps."""
    *kernel, coils, rank = basis.shape
    flat = basis.reshape(-1, rank)
    projector = (flat @ flat.conj().T).reshape(*kernel, coils, *kernel, coils)
    lags = np.zeros((*(2 * side - 1 for side in kernel), coils, coils), basis.dtype)
    for point in itertools.product(*map(range, kernel)):
        reversed_window = tuple(
            slice(at + side - 1, at - 1 if at else None, -1) for at, side in zip(point, kernel, strict=True)
        )
        lags[reversed_window] += np.moveaxis(projector[point], 0, -2)
    lags /= math.prod(kernel)
    return lags
