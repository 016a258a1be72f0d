"""The subspace that the windows of the calibration data span, and its operator in image space."""

import bisect
import functools
import math
import operator
from typing import Any

import numpy as np

from fastsb._calibration.support import coil_norm
from fastsb._coils import eigenpairs
from fastsb._kernels.matrices import Factoring, Table, leading_part, multiply
from fastsb._runtime.buffers import aligned_empty, whole_packs
from fastsb._runtime.centred import along_leading_axes
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_THRESHOLD_RANGE = (0.02, 0.2)  # of the largest singular value
_ABOVE_NOISE = 1.1
_MANY_COILS, _LONG_SIDE = 10, 400
_RIDGE = 50  # times the precision: the rounding of a Gram matrix
_FULLEST = 0.85  # the share of a trial subspace that the rank may take; its weakest directions are the least exact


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


@functools.lru_cache(16)
def _offsets(shape: Shape, kernel: Shape) -> tuple[Array, Array]:
    """Flat indices into a block of (coils, *sides): of a window's (*kernel, coils), and of each window's corner."""
    indices: Array = np.arange(math.prod(shape)).reshape(shape)
    entries = np.moveaxis(indices[:, *map(slice, kernel)], 0, -1).flatten()
    corners = tuple(slice(side - own + 1) for side, own in zip(shape[1:], kernel, strict=True))
    return entries, indices[0][corners].flatten()


def _leading_part(team: Team, windows: Table, seeds: Array) -> tuple[Table, Array, Array]:
    """Orthonormal combinations of the windows that hold most of them, and the `eigenpairs` of their Gram matrix."""
    dtype, lengths = windows.values.dtype, (len(windows.rows), len(windows.columns))
    pitch, precision = whole_packs(len(seeds), dtype), float(np.finfo(dtype).eps)
    tall, wide, squares = (aligned_empty((2, length, pitch), dtype) for length in (*lengths, pitch))
    buffers = Factoring(tall, wide, squares, np.arange(0, pitch * max(*lengths, pitch), pitch), np.arange(pitch))
    leading_part(team, windows, seeds, _RIDGE * precision, buffers)
    return Table(tall.ravel(), buffers.multiples[: lengths[0]], buffers.counting), *eigenpairs(squares[0])


def _noise_level(shape: Shape, energy: float, energies: list[float]) -> float:
    """The standard deviation of noise with the energy that the strongest singular values leave."""
    used = min(len(energies), min(shape) * 3 // 4)
    variance = max(energy - sum(energies[:used]), 0) / math.prod(side - used for side in shape)
    return math.sqrt(variance)


def _usual_size(kernel: Shape) -> int:
    """Half as much again as the rank, unless the maps are rough or overlap; in whole packs."""
    sides = [side + 3 for side in kernel if side > 1]
    return max(math.prod(sides) * (3 if len(sides) > 2 else 5) // 40, 1) * 8


def signal_subspace(team: Team, block: Array, kernel: Shape, threshold: float | None, ghost_level: float = 0) -> Array:
    """An orthonormal basis, (*kernel, coils, rank), of the windows of `block` that stand out from noise and ghosts.

    Zero vectors fill the rank up to whole packs.
    """
    entries, corners = _offsets(block.shape, kernel)
    windows, shape = Table(block.ravel(), entries, corners), (len(entries), len(corners))
    window_energies = np.square(coil_norm(block)).take(entries[:: len(block), None] + corners).sum(0)
    energy, strongest = float(window_energies.sum(dtype=np.float64)), corners[window_energies.argsort()[::-1]]
    size = _usual_size(kernel)
    while True:
        size = min(size, *shape)
        leading, eigenvalues, directions = _leading_part(team, windows, strongest[:size])
        energies = np.maximum(eigenvalues[:size], 0).tolist()
        largest_of_noise = _noise_level(shape, energy, energies) * sum(map(math.sqrt, shape))
        from_noise = max(_ABOVE_NOISE * largest_of_noise / math.sqrt(energies[0]), ghost_level)
        least = (threshold or min(max(from_noise, _THRESHOLD_RANGE[0]), _THRESHOLD_RANGE[1])) ** 2 * energies[0]
        rank = bisect.bisect_right(energies, -least, key=operator.neg)
        if rank <= _FULLEST * size or size == min(shape):
            break
        size += size // 2
    combinations = np.zeros((len(directions), whole_packs(rank, block.dtype)), block.dtype)
    combinations[:, :rank] = directions[:rank].conj().T * eigenvalues[:rank] ** -0.5
    basis = aligned_empty((len(entries), combinations.shape[1]), block.dtype)
    multiply(team, leading, 1.0, combinations, basis)
    return basis.reshape(*kernel, len(block), -1)


@functools.lru_cache(32)
def _to_positions(side: int, dtype: np.dtype[Any]) -> Array:
    """The transform from a kernel's side to as many evenly spaced positions as it has lags."""
    count = 2 * side - 1
    return np.asarray(np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(side)) / count) / math.sqrt(side), dtype)


def projector_samples(basis: Array) -> Array:
    """The operator whose eigenvectors at 1 are the maps, as (*positions, coils, coils), from the image's centre on.

    Its Fourier coefficients are correlations of the basis with itself, so these few positions determine it.
    """
    images = along_leading_axes([_to_positions(side, basis.dtype) for side in basis.shape[:-2]], basis)
    return np.asarray(images @ images.conj().swapaxes(-1, -2))
