"""ESPIRiT's linear algebra: the subspace of the calibration windows, and its eigenvectors on a coarse grid."""

import bisect
import functools
import itertools
import math
import operator
from typing import Any

import numpy as np

from fastsb._coils import eigenpairs
from fastsb._kernels.eigenmaps import Iteration, leading_eigenvectors
from fastsb._runtime.buffers import aligned_empty, aligned_zeros, pack_length, whole_packs
from fastsb._runtime.team import Team, in_portions
from fastsb._types import Array, Shape

_THRESHOLD_RANGE = (0.02, 0.2)  # of the largest singular value
_ABOVE_NOISE = 1.1
_MANY_COILS, _LONG_SIDE = 10, 400
_RIDGE = 1e-12  # of a vector's energy; weaker directions are lost in the rounding of single precision
_FULLEST = 0.85  # the share of a trial subspace that the rank may take; its weakest directions are the least exact

_STEERING_STEPS = 10
_NEAR_ZERO = 0.01  # the squared overlap below which a point counts as a zero of the reference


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


def _product(team: Team, left: Array, right: Array) -> Array:
    """Multiply two matrices on the team's threads, since those of BLAS would compete with them."""
    out, rows = np.empty((len(left), right.shape[1]), left.dtype), -(-len(left) // team.size)
    strips = [slice(first, first + rows) for first in range(0, len(left), rows)]
    in_portions(team, lambda own: np.matmul(left[strips[own.start]], right, out[strips[own.start]]), len(strips))
    return out


def _orthonormal(team: Team, vectors: Array) -> Array:
    """Orthonormalise the columns by Cholesky QR. Directions that are lost in rounding fade, and are not amplified."""
    exact = vectors.astype(complex)
    gram = _product(team, exact.conj().T, exact)
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + _RIDGE) + 1e-30
    return _product(team, vectors, np.linalg.inv(np.linalg.cholesky(gram)).conj().T.astype(vectors.dtype))


def _noise_level(shape: Shape, energy: float, energies: list[float]) -> float:
    """The standard deviation of noise with the energy that the strongest singular values leave."""
    used = min(len(energies), min(shape) * 3 // 4)
    variance = max(energy - sum(energies[:used]), 0) / math.prod(side - used for side in shape)
    return math.sqrt(variance)


def _usual_size(kernel: Shape) -> int:
    """Half as much again as the rank, unless the maps are rough or overlap."""
    sides = [side + 3 for side in kernel if side > 1]
    return max(math.prod(sides) * (3 if len(sides) > 2 else 5) // 40, 1) * 8


def signal_subspace(team: Team, block: Array, kernel: Shape, threshold: float | None, ghost_level: float = 0) -> Array:
    """Return an orthonormal basis, (*kernel, coils, rank), of the windows that stand out from noise and ghosts.

    It takes one power step from the strongest windows, in place of the SVD of all.
    """
    views = np.lib.stride_tricks.sliding_window_view(np.moveaxis(block, 0, -1).copy(), (*kernel, len(block)))
    windows = views.reshape(-1, math.prod(kernel) * len(block))
    window_energies, shape = np.vecdot(windows, windows).real, windows.shape
    energy, strongest = float(window_energies.sum(dtype=np.float64)), window_energies.argsort()[::-1]
    size = _usual_size(kernel)
    while True:
        size = min(size, *shape)
        combinations = _orthonormal(team, _product(team, windows, windows[strongest[:size]].T.conj()))
        leading = _product(team, windows.T, combinations.conj())
        eigenvalues, directions = eigenpairs(_product(team, leading.conj().T, leading))
        energies = eigenvalues.tolist()
        largest_of_noise = _noise_level(shape, energy, energies) * sum(map(math.sqrt, shape))
        from_noise = max(_ABOVE_NOISE * largest_of_noise / math.sqrt(energies[0]), ghost_level)
        least = (threshold or min(max(from_noise, _THRESHOLD_RANGE[0]), _THRESHOLD_RANGE[1])) ** 2 * energies[0]
        rank = bisect.bisect_right(energies, -least, key=operator.neg)
        if rank <= _FULLEST * size or size == min(shape):
            break
        size += size // 2
    basis = leading @ (directions[:rank].conj().T * eigenvalues[:rank] ** -0.5)
    return np.asarray(basis).reshape(*kernel, len(block), rank)


@functools.lru_cache(32)
def _to_positions(side: int, dtype: np.dtype[Any]) -> Array:
    """The transform from a kernel's side to as many evenly spaced positions as it has lags."""
    count = 2 * side - 1
    return np.asarray(np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(side)) / count) / math.sqrt(side), dtype)


def projector_samples(basis: Array) -> Array:
    """The operator whose eigenvectors at 1 are the maps, as (*positions, coils, coils), from the image's centre on.

    Its Fourier coefficients are correlations of the basis with itself, so these few positions determine it.
    """
    images = basis
    for axis, side in enumerate(basis.shape[:-2]):
        before, after = images.shape[:axis], images.shape[axis + 1 :]
        images = (_to_positions(side, basis.dtype) @ images.reshape(*before, side, -1)).reshape(*before, -1, *after)
    return np.asarray(images @ images.conj().swapaxes(-1, -2))


@functools.lru_cache(32)
def _interpolation(count: int, length: int, dtype: np.dtype[Any]) -> Array:
    """The exact weights, (count, pitch), from an odd count of a period's even samples to a centred grid."""
    distances = (np.arange(length) - length // 2) / length - np.arange(count)[:, None] / count
    weights = aligned_zeros((count, whole_packs(length, dtype)), np.finfo(dtype).dtype)
    weights[:, :length] = np.cos(2 * np.pi * distances[..., None] * (np.arange(count) - count // 2)).mean(-1)
    return weights


@functools.lru_cache(32)
def _chirps(count: int, coils: int, dtype: np.dtype[Any]) -> Array:
    """Starts for the sets after the first, which no array of coils is likely to miss."""
    return np.asarray(np.exp(1j * np.outer(np.arange(1, count + 1), np.arange(coils) ** 2)), dtype)


def eigenvectors(team: Team, samples: Array, images: Array, coarse: Shape, sets: int, steps: int) -> Array:
    """The leading eigenvectors at each point and then their eigenvalues, as (sets, coils + 1, points in whole packs).

    `samples` has the matrices as `projector_samples` gives them. The first set starts from the coil `images`,
    (coils, points), which inside the object are nearly the eigenvector.
    """
    (coils, points), dtype, (rows, columns) = images.shape, images.dtype, coarse[-2:]
    *across, along_x = map(_interpolation, samples.shape, coarse, itertools.repeat(dtype))
    matrices = aligned_empty((team.size, coils + 1, coils, pack_length(dtype)), dtype)
    vectors = aligned_zeros((team.size, sets, coils + 1, pack_length(dtype)), dtype)
    start = Iteration(images, _chirps(sets - 1, coils, dtype), steps, matrices, vectors)
    out = aligned_zeros((sets, coils + 1, whole_packs(points, dtype)), dtype)
    parts = samples.reshape(len(samples), -1).view(along_x.dtype)
    for plane, origin in enumerate(range(0, points, rows * columns)):
        of_plane = (across[0][:, plane] @ parts).reshape(len(across[1]), -1) if len(coarse) == 3 else parts
        of_rows = (across[-1][:, :rows].T @ of_plane).view(dtype).reshape(rows, -1, coils, coils)
        leading_eigenvectors(team, of_rows, along_x, (origin, columns), start, out)
    return out


def smooth_the_phase(vectors: Array, margins: Array) -> None:
    """Refer the phase of (sets, coils, points) to one combination of the coils, which has no zeros within the margins.

    It starts as the first coil, and climbs the mean logarithm of the overlaps, which steers it away from zeros.
    """
    for own, margin in zip(vectors, margins, strict=True):
        inside, reference = own.compress(margin > 0, 1), np.eye(len(own), dtype=own.dtype)[0]
        for _ in range(_STEERING_STEPS if inside.size else 0):
            overlap = reference.conj() @ inside
            reference += inside @ (overlap.conj() / (np.square(abs(overlap)) + _NEAR_ZERO)) / len(overlap)
            reference /= abs(np.vdot(reference, reference)) ** 0.5
        own *= np.sign(reference.conj() @ own + 1e-18).conj()
