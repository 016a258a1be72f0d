"""Steps before a reconstruction: normalising maps, compressing coils, whitening noise, removing oversampling."""

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration import geometric
from fastsb._checks import arguments
from fastsb._runtime.centred import crop, to_images, to_kspace
from fastsb._types import Array

_CHUNK = 1 << 15  # points at a time, which bounds the double-precision copies
_DEAD = 1e-10  # of the strongest noise variance


def _coils(name: str, value: ArrayLike) -> Array:
    return arguments.finite(name, arguments.as_complex(name, arguments.coil_array(name, value)))


def sampled_points(kspace: Array) -> Array:
    """Wherever any coil is not zero."""
    return np.asarray(kspace.any(0))


def coil_gram(samples: Array) -> Array:
    """The double-precision sum of y y^H over the points of (coils, ...)."""
    flat = samples.reshape(len(samples), -1)
    gram = np.zeros((len(flat), len(flat)), np.complex128)
    for start in range(0, flat.shape[1], _CHUNK):
        chunk = flat[:, start : start + _CHUNK].astype(np.complex128)
        gram += chunk @ chunk.conj().T
    return gram


def principal_coils(samples: Array) -> tuple[Array, Array]:
    """The energies of the virtual coils, strongest first, and the unitary matrix that forms them."""
    energies, vectors = np.linalg.eigh(coil_gram(samples))
    # Each vector's phase is arbitrary; fix it, so that the order of the coils changes nothing.
    vectors *= np.exp(-1j * np.angle(vectors[abs(vectors).argmax(0), np.arange(len(vectors))]))
    return np.maximum(energies[::-1], 0), vectors[:, ::-1].conj().T


def mix_coils(matrix: Array, array: Array, axis: int = 0) -> Array:
    """Apply a (new coils, coils) matrix along `axis`."""
    mixed = matrix.astype(array.dtype) @ array.reshape(*array.shape[: axis + 1], -1)
    return mixed.reshape(*mixed.shape[:-1], *array.shape[axis + 1 :])


def _checked_maps(maps: ArrayLike, kspace: Array) -> Array:
    return arguments.finite("maps", arguments.as_complex("maps", arguments.maps_array(maps, kspace.shape)))


def _readout_axis(name: str, value: int, kspace: Array, single: bool) -> int:
    """The axis of checked `kspace`, which came without an axis of coils if `single`."""
    rank = kspace.ndim - single
    axis = arguments.integer(name, value, -rank, rank - 1) % rank + single
    if axis == 0:
        raise ValueError(f"{name} must be the readout axis of kspace; axis 0 holds the coils")
    return axis


def _whole_readouts(sampled: Array, axis: int) -> Array:
    """Isolated zeros along the last axis are data; only a readout's ends, as of an asymmetric echo, are missing."""
    begun = np.logical_or.accumulate(sampled, -1)
    unfinished = np.logical_or.accumulate(sampled[..., ::-1], -1)[..., ::-1]
    within = begun & unfinished
    if (within & ~sampled).sum() > 0.2 * within.sum():
        raise ValueError(f"kspace is undersampled along axis {axis}, so that is not its readout")
    return np.asarray(within)


def _mix_alike(matrix: Array, kspace: Array, maps: ArrayLike | None) -> Array | tuple[Array, Array]:
    if maps is None:
        return mix_coils(matrix, kspace)
    maps = _checked_maps(maps, kspace)
    return mix_coils(matrix, kspace), mix_coils(matrix, maps, maps.ndim - kspace.ndim)


def normalize_maps(maps: ArrayLike, *, axis: int = 0) -> Array:
    """Divide maps by their root sum of squares over the coil `axis`, as the paper does. Zeros stay zero."""
    maps = arguments.finite("maps", arguments.as_complex("maps", arguments.numeric("maps", maps)))
    axis = arguments.integer("axis", axis, -maps.ndim, maps.ndim - 1)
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


def compression_matrix(kspace: Array, coils: int | None, energy: float | None) -> Array:
    energies, matrix = principal_coils(kspace)
    return matrix[: _kept_count(energies, coils, energy)]


def compress_coils(
    kspace: ArrayLike,
    maps: ArrayLike | None = None,
    *,
    coils: int | None = None,
    energy: float | None = None,
    readout: int | None = None,
) -> Array | tuple[Array, Array]:
    """Keep the strongest virtual coils of an SVD: at most `coils` of them, or enough for a share of the `energy`.

    `readout` is the fully sampled axis of `kspace`, whose axis 0 holds the coils. With it, each position along the
    readout has its own virtual coils, and fewer are needed: geometric coil compression.

    Returns the k-space, or `(kspace, maps)` compressed alike when maps are given.
    """
    single = np.ndim(kspace) == 2
    kspace = _coils("kspace", kspace)
    if readout is None:
        return _mix_alike(compression_matrix(kspace, coils, energy), kspace, maps)
    axis = _readout_axis("readout", readout, kspace, single)
    maps = None if maps is None else _checked_maps(maps, kspace)
    sampled = np.moveaxis(sampled_points(kspace), axis - 1, -1)
    _whole_readouts(sampled, axis)  # refuses an undersampled axis
    lines = sampled.any(-1)
    hybrid = to_images(np.moveaxis(kspace, axis, -1)[:, lines], [-1])
    energies, matrices = geometric.principal_coils_along(hybrid)
    matrices = geometric.aligned(matrices[:, : _kept_count(energies.sum(0), coils, energy)], energies.sum(1))
    compressed = np.zeros((matrices.shape[1], *kspace.shape[1:]), kspace.dtype)
    mixed = to_kspace(geometric.mix_along(matrices, hybrid, 0, 2), [-1])
    np.moveaxis(compressed, axis, -1)[:, lines] = mixed * sampled[lines]
    if maps is None:
        return compressed
    sets_axes = maps.ndim - kspace.ndim
    return compressed, geometric.mix_along(matrices, maps, sets_axes, sets_axes + axis)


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


def whiten(
    kspace: ArrayLike,
    maps: ArrayLike | None = None,
    *,
    noise: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> Array | tuple[Array, Array]:
    """Mix the coils so that their noise is independent and equal, keeping its mean variance and so the data's units.

    Give `noise`, a scan of `(coils, samples)`, or its `covariance`, the mean of n n^H. Returns the k-space, or
    `(kspace, maps)` mixed alike when maps are given.
    """
    kspace = _coils("kspace", kspace)
    if noise is not None and covariance is None:
        covariance = noise_covariance(arguments.numeric("noise", noise), len(kspace))
    elif noise is not None or covariance is None:
        raise ValueError("give either noise, a scan of (coils, samples), or covariance, a (coils, coils) matrix")
    return _mix_alike(whitening_matrix(arguments.numeric("covariance", covariance), len(kspace))[0], kspace, maps)


def crop_readout(kspace: Array, axis: int, length: int) -> Array:
    """Keep the central `length` pixels of the image along `axis`. Points that were not sampled stay zero."""
    kspace = np.moveaxis(kspace, axis, -1)
    full = kspace.shape[-1]
    cropped = np.stack([to_kspace(crop(to_images(coil, [-1]), (length,)), [-1]) for coil in kspace])
    nearest = np.clip(np.rint((np.arange(length) - length // 2) * full / length).astype(int) + full // 2, 0, full - 1)
    cropped *= _whole_readouts(sampled_points(kspace), axis)[..., nearest]
    return np.ascontiguousarray(np.moveaxis(cropped, -1, axis))


def remove_oversampling(kspace: ArrayLike, *, axis: int = -1, factor: float = 2.0) -> Array:
    """Shrink the field of view along the readout `axis` of `kspace` by `factor`, keeping the image's units."""
    single = np.ndim(kspace) == 2
    kspace = _coils("kspace", kspace)
    axis = _readout_axis("axis", axis, kspace, single)
    if not 1 <= arguments.number("factor", factor) <= kspace.shape[axis]:
        raise ValueError(f"factor must be from 1 to the readout's length, not {factor}")
    cropped = crop_readout(kspace, axis, round(kspace.shape[axis] / factor))
    return cropped[0] if single else cropped
