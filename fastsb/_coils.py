"""Operations on the coils of k-space: compression, whitening, and removing the oversampling of the readout."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from fastsb._checks import arguments
from fastsb._runtime.centred import nearest_indices, to_images, to_kspace
from fastsb._types import Array

_ROUND_OFF = 3e-7  # of the peak of k-space, after two FFTs in single precision
_FEW = 0.02  # a share of the points
_CHUNK = 1 << 15  # points at a time, which bounds the double-precision copies
_DEAD = 1e-10  # of the strongest noise variance
_NEXT_COIL = 0.1  # how much less each coil counts in the phase of a virtual one than the coil before


def sampled_points(kspace: Array) -> Array:
    """Wherever any coil is not zero."""
    return np.asarray(kspace.any(0))


def above_round_off(peaks: Array) -> Array:
    """Tell which points are sampled, by their greatest magnitude. Gaps may hold the round-off of an FFT.

    A smooth object without noise gets as faint, but gradually.
    """
    least, sampled = _ROUND_OFF * peaks.max(), peaks > 0
    strong = peaks > least
    fewer = min(np.count_nonzero(strong), np.count_nonzero(sampled & ~strong))
    has_gaps = fewer > _FEW * peaks.size and np.count_nonzero(strong & (peaks < 3 * least)) < _FEW * fewer
    return np.asarray(strong if has_gaps else sampled)


def cleared(kspace: Array) -> Array:
    """Return k-space with exact zeros in any gaps that hold only round-off. Two coils show those."""
    peaks = np.maximum(abs(kspace[0]), abs(kspace[len(kspace) // 2]))
    gaps = (peaks > 0) & ~above_round_off(peaks)
    return np.where(gaps, 0, kspace) if gaps.any() else kspace


def coil_gram(samples: Array) -> Array:
    """The double-precision sum of y y^H over the points of (coils, ...)."""
    flat = samples.reshape(len(samples), -1)
    gram = np.zeros((len(flat), len(flat)), np.complex128)
    for start in range(0, flat.shape[1], _CHUNK):
        chunk = flat[:, start : start + _CHUNK].astype(np.complex128)
        gram += chunk @ chunk.conj().T
    return gram


def eigenpairs(gram: Array) -> tuple[Array, Array]:
    """Return the energies of the principal components, strongest first, and the unitary matrix that forms them.

    `gram` is a Gram matrix, or a stack of them.
    """
    energies, vectors = np.linalg.eigh(gram)
    rows = vectors[..., ::-1].conj().mT
    # Each row's phase is arbitrary. That of the first coil with any share in it changes smoothly from slice to slice.
    anchor = rows @ _NEXT_COIL ** np.arange(rows.shape[-1], dtype=energies.dtype).clip(max=8)
    return np.maximum(energies[..., ::-1], 0), rows / np.where(anchor, np.sign(anchor), 1)[..., None]


def principal_coils(*frames: Array) -> tuple[Array, Array]:
    """Return the `eigenpairs` of the coils' Gram matrix over all frames."""
    return eigenpairs(functools.reduce(np.add, map(coil_gram, frames)))


def mix_coils(matrix: Array, array: Array, axis: int = 0) -> Array:
    """Apply a (new coils, coils) matrix along `axis`."""
    mixed = matrix.astype(array.dtype, copy=False) @ array.reshape(*array.shape[: axis + 1], -1)
    return mixed.reshape(*mixed.shape[:-1], *array.shape[axis + 1 :])


def whole_readouts(sampled: Array, axis: int) -> Array:
    """Isolated zeros along the last axis are data; only a readout's ends, as of an asymmetric echo, are missing."""
    begun = np.logical_or.accumulate(sampled, -1)
    unfinished = np.logical_or.accumulate(sampled[..., ::-1], -1)[..., ::-1]
    within = begun & unfinished
    if (within & ~sampled).sum() > 0.2 * within.sum():
        raise ValueError(f"kspace is undersampled along axis {axis}, so that is not its readout")
    return np.asarray(within)


def with_unit_norm(maps: Array, axis: int = 0) -> Array:
    """The maps over their root sum of squares along the coil `axis`. Zeros stay zero."""
    norm = np.zeros((), maps.real.dtype)
    for sensitivity in np.moveaxis(maps, axis, 0):
        norm = np.hypot(norm, abs(sensitivity))
    return maps / np.expand_dims(np.where(norm > 0, norm, 1), axis)


def _kept_count(energies: Array, coils: int | None, energy: float | None) -> int:
    if (coils is None) == (energy is None):
        raise ValueError("give either coils, a count, or energy, a share such as 0.99")
    if energy is None:
        return min(arguments.integer("coils", coils, 1), len(energies))
    if arguments.number("energy", energy, positive=True) > 1:
        raise ValueError(f"energy must be a share of at most 1, not {energy}")
    kept = np.cumsum(energies)
    return int(np.searchsorted(kept, energy * kept[-1])) + 1


def compression_matrix(frames: Sequence[Array], coils: int | None, energy: float | None) -> Array:
    """The (new coils, coils) that keeps at most `coils` virtual coils, or enough for a share of the `energy`."""
    energies, matrix = principal_coils(*frames)
    return matrix[: _kept_count(energies, coils, energy)]


def _aligned(matrices: Array, energies: Array) -> Array:
    """Turn each position's virtual coils among themselves to match its neighbour's, so that their maps are smooth.

    It works outwards from the strongest position, and so never has to cross the noise beyond the object.
    """
    matrices, first = matrices.copy(), int(energies.argmax())
    for step, stop in ((1, len(matrices)), (-1, -1)):
        for position in range(first + step, stop, step):
            left, _, right = np.linalg.svd(matrices[position - step] @ matrices[position].conj().T)
            matrices[position] = left @ right @ matrices[position]
    return matrices


def mix_along(matrices: Array, array: Array, coil_axis: int, readout_axis: int) -> Array:
    """Apply (positions, new coils, coils) to an array that is in image space along its readout."""
    array = np.moveaxis(array, (readout_axis, coil_axis), (0, 1))
    mixed = matrices.astype(array.dtype) @ np.ascontiguousarray(array).reshape(*array.shape[:2], -1)
    mixed = mixed.reshape(*mixed.shape[:2], *array.shape[2:])
    return np.ascontiguousarray(np.moveaxis(mixed, (0, 1), (readout_axis, coil_axis)))


def compress_along_readout(kspace: Array, axis: int, coils: int | None, energy: float | None) -> tuple[Array, Array]:
    """Geometric coil compression of (coils, ...), and its (positions, new coils, coils) along the readout `axis`.

    See Zhang et al., Magn Reson Med 69:571 (2013).
    """
    sampled = np.moveaxis(sampled_points(kspace), axis - 1, -1)
    whole_readouts(sampled, axis)  # refuses an undersampled axis
    lines = sampled.any(-1)
    hybrid = to_images(np.moveaxis(kspace, axis, -1)[:, lines], [-1])
    energies, matrices = eigenpairs(np.stack([coil_gram(lines) for lines in np.moveaxis(hybrid, -1, 0)]))
    matrices = _aligned(matrices[:, : _kept_count(energies.sum(0), coils, energy)], energies.sum(1))
    compressed = np.zeros((matrices.shape[1], *kspace.shape[1:]), kspace.dtype)
    mixed = to_kspace(mix_along(matrices, hybrid, 0, 2), [-1])
    np.moveaxis(compressed, axis, -1)[:, lines] = mixed * sampled[lines]
    return compressed, matrices


def noise_covariance(noise: Array, coils: int) -> Array:
    if noise.ndim < 2 or len(noise) != coils or noise[0].size <= coils:
        raise ValueError(f"noise must be ({coils} coils, samples), with more samples than coils; got {noise.shape}")
    return coil_gram(arguments.finite("noise", noise)) / noise[0].size


def whitening_matrix(covariance: Array, coils: int) -> tuple[Array, float]:
    """The matrix that leaves every live coil with independent noise of the mean variance, and that noise's level."""
    if covariance.shape != (coils, coils):
        raise ValueError(f"covariance must be ({coils}, {coils}), one row for each coil; got {covariance.shape}")
    covariance = arguments.finite("covariance", covariance).astype(np.complex128)
    variances, vectors = np.linalg.eigh(covariance)
    hermitian = abs(covariance - covariance.conj().T).max() <= 1e-4 * abs(covariance).max()
    if not hermitian or variances[-1] <= 0 or variances[0] < -1e-5 * variances[-1]:
        raise ValueError("the noise covariance must be Hermitian and positive semi-definite, and not zero")
    live = variances > _DEAD * variances[-1]
    level = float(np.sqrt(variances[live].mean()))
    return (vectors[:, live] * (level / np.sqrt(variances[live]))) @ vectors[:, live].conj().T, level


def crop_lines(lines: Array, kept: int) -> Array:
    """Return the k-space of the central `kept` pixels along the last axis."""
    from fastsb._runtime.fft import transform_rows  # FFTW takes a third of NumPy's time, and is slow to import

    length, pixels = lines.shape[-1], transform_rows(lines, is_forward=False)
    central = np.concatenate([pixels[..., : kept - kept // 2], pixels[..., length - kept // 2 :]], -1)
    # One factor for each pixel stands for the centring and the scale of both transforms.
    turns = np.fft.ifftshift(np.arange(kept) - kept // 2) * (kept // 2 / kept - length // 2 / length)
    central *= (np.exp(2j * np.pi * turns) / math.sqrt(length * kept)).astype(lines.dtype)
    return transform_rows(central, is_forward=True)


def crop_readout(kspace: Array, axis: int, length: int) -> Array:
    """Keep the central `length` pixels of the image along `axis`. Points that were not sampled stay zero."""
    kspace = np.moveaxis(kspace, axis, -1)
    cropped = np.stack([crop_lines(coil, length) for coil in kspace])
    cropped *= whole_readouts(sampled_points(kspace), axis)[..., nearest_indices(kspace.shape[-1], length)]
    return np.ascontiguousarray(np.moveaxis(cropped, -1, axis))
