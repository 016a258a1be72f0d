"""ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014), fitted to whatever calibration region there is."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration import coarse
from fastsb._calibration.preparation import mix_coils, principal_coils
from fastsb._calibration.region import region_shape, usable_centre
from fastsb._calibration.subspace import fitting_kernel, projector_lags, signal_subspace
from fastsb._calibration.support import holes
from fastsb._checks import arguments
from fastsb._checks.doubts import doubt_axes
from fastsb._operators.layout import survey, unit_scale
from fastsb._runtime import memory
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.team import team, useful_threads
from fastsb._types import Array, Shape, announce, warn

DEFAULT_CROP = 0.8
_LONGEST_SIDE = {2: 32, 3: 20}  # of the calibration region, by dimension; more adds time and nothing else
_COARSE_SIDE = {2: 48, 3: 32}
_LOST_ENERGY = 1e-4  # virtual coils that hold less, together, stay out of the estimate
_MOST_COILS = 32
_POWER_STEPS = 10
_STEERING_STEPS = 10
_CLEAR_SIGNAL = 0.1  # of the low-resolution image's bright level; it is inside the object whatever the eigenvalue says
_OVERLAP_EIGENVALUE, _OVERLAP_SHARE = 0.95, 0.04
_PEAK_ABOVE_NOISE = 6


def espirit(
    kspace: ArrayLike,
    *,
    sets: int = 1,
    threads: int | None = None,
    mask: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    kernel: int | None = None,
    threshold: float | None = None,
    crop: float = DEFAULT_CROP,
) -> Array:
    """Estimate coil maps of unit norm, zero outside the object, from the fully sampled centre of k-space.

    Parameters
    ----------
    kspace
        `(coils, *grid)`, as for `reconstruct`.
    sets
        2 describes an object that is larger than the field of view, and so overlaps itself.
    threads
        The most threads to use. None means every core that this process may run on.
    mask
        Where `kspace` is sampled. None means wherever any coil is not zero.
    calibration
        Centred k-space of the same coils and field of view, acquired separately and of any size, to use instead.
    kernel
        The side of the k-space kernel. None fits it to the calibration region.
    threshold
        Singular values below this share of the largest count as noise. None sets it from the noise.
    crop
        The maps are zero where their eigenvalue is below this, unless there is clear signal.

    Returns
    -------
    `(coils, *grid)` for one set and `(sets, coils, *grid)` for more, in the precision of `kspace`.
    """
    kspace = arguments.coil_array("kspace", kspace)
    coils, grid, dtype = len(kspace), kspace.shape[1:], arguments.precision(kspace)
    sets = arguments.integer("sets (at most one for each coil)", sets, 1, coils)
    kernel = None if kernel is None else arguments.integer("kernel", kernel, 2, 12)
    if threshold is not None and arguments.number("threshold", threshold, positive=True) >= 1:
        raise ValueError(f"threshold is a share of the largest singular value and must be below 1, not {threshold}")
    if arguments.number("crop", crop) >= 1:
        raise ValueError(f"crop is an eigenvalue and must be below 1, not {crop}")
    parts = useful_threads(arguments.thread_count(threads), kspace.shape)
    memory.require(2 * sets * kspace.size * dtype.itemsize, f"maps of shape {kspace.shape}", "compress the coils first")
    name, sampled = "kspace", None if mask is None else arguments.mask_array(mask, grid)
    if calibration is not None:
        name, sampled, kspace = "calibration", None, arguments.coil_array("calibration", calibration)
        if len(kspace) != coils or kspace.ndim != len(grid) + 1:
            raise ValueError(
                f"calibration must be ({coils} coils, *a {len(grid)}D grid), as kspace is; got {kspace.shape}"
            )
    kspace = arguments.as_complex(name, kspace, dtype)
    with team(parts) as workers:
        sampled, peak = survey(workers, kspace, sampled, name)
        if peak == 0:
            warn(f"{name} is all zero, so the maps are zero")
        if calibration is None:
            doubt_axes(kspace, sampled)
        maps = estimate_maps(workers, kspace, sampled, peak, grid, sets, kernel, threshold, crop)
    return maps[0] if sets == 1 else maps


def estimate_maps(
    workers: Array,
    kspace: Array,
    mask: Array,
    peak: float,
    grid: Shape,
    sets: int = 1,
    kernel: int | None = None,
    threshold: float | None = None,
    crop: float = DEFAULT_CROP,
) -> Array:
    """(sets, coils, *grid) from checked k-space, its mask and its peak."""
    with single_threaded_blas():
        vectors, margins = estimate_coarse_maps(workers, kspace, mask, peak, grid, sets, kernel, threshold, crop)
        return coarse.refine(workers, vectors, margins, grid)


def estimate_coarse_maps(
    workers: Array,
    kspace: Array,
    mask: Array,
    peak: float,
    grid: Shape,
    sets: int = 1,
    kernel: int | None = None,
    threshold: float | None = None,
    crop: float = DEFAULT_CROP,
) -> tuple[Array, Array]:
    """Unit vectors, (sets, coils, *coarse), and margins, (sets, *coarse), that are positive inside the object."""
    announce("maps")
    dimensions = max(sum(length > 1 for length in grid), 2)
    coarse_grid = tuple(min(length, _COARSE_SIDE[dimensions] * min(sets, 2)) for length in grid)
    if peak == 0:
        vectors = np.zeros((sets, len(kspace), *coarse_grid), kspace.dtype)
        return vectors, np.zeros((sets, *coarse_grid), vectors.real.dtype)
    region = usable_centre(mask, grid, _LONGEST_SIDE[dimensions])
    block = kspace[:, *region] * unit_scale(peak, kspace.dtype)
    _check_centred(block)
    sides = fitting_kernel(region_shape(region)) if kernel is None else tuple(min(kernel, n) for n in grid)
    if any(side > length for side, length in zip(sides, region_shape(region), strict=True)):
        raise ValueError(f"kernel must fit in the calibration region of {region_shape(region)}; got {kernel}")
    with single_threaded_blas():
        matrix = _virtual_coils(block, sets)
        block = mix_coils(matrix, block)
        lags = projector_lags(signal_subspace(block, sides, threshold))
        images = coarse.low_resolution(block, region, mask.shape, coarse_grid)
        # Inside the object, the coil images are nearly the first eigenvector. A spare set shows any overlap.
        start = np.zeros((min(max(sets, 2), len(block)), *images.shape), images.dtype)
        start[0] = images
        for extra in range(1, len(start)):
            start[extra] = np.exp(1j * extra * np.arange(len(block)) ** 2).reshape(-1, *[1] * len(grid))
        vectors, values = coarse.eigenvectors(workers, lags, start, _POWER_STEPS)
        signal = np.linalg.norm(images, axis=0)
        signal /= max(np.percentile(signal, 99), 0.1 * signal.max())
        if len(values) > sets and _overlaps(values[sets], signal, block):
            warn(
                "one set of maps cannot explain the calibration data, as when the object is larger than the field of "
                "view; expect a fold-over band. Use two: maps=espirit(kspace, sets=2), or --sets 2"
            )
        margins = values[:sets] - crop
        margins[0] = np.maximum(margins[0], signal - _CLEAR_SIGNAL)
        margins[0][holes(margins[0] > 0)] = _CLEAR_SIGNAL
        vectors = np.stack(
            [_smooth_phase(vector, margin > 0) for vector, margin in zip(vectors, margins, strict=False)]
        )
        return mix_coils(matrix.conj().T, vectors, 1), margins


def _check_centred(block: Array) -> None:
    """`block` is scaled so that the peak of all k-space is about 1."""
    if not block.any():
        raise ValueError("kspace is zero at its centre, so there is nothing to estimate maps from; is it centred?")
    if abs(block).max() < 0.05:
        warn("kspace is far stronger outside its centre than in it: it may be uncentred, or hold spikes")


def _overlaps(spare_eigenvalues: Array, signal: Array, block: Array) -> bool:
    """Whether a spare set explains much of the signal too. Any set explains noise, whose k-space has no peak."""
    share = np.average(spare_eigenvalues > _OVERLAP_EIGENVALUE, weights=signal**2)
    return bool(share > _OVERLAP_SHARE and abs(block).max() > _PEAK_ABOVE_NOISE * np.median(abs(block)))


def _virtual_coils(block: Array, sets: int) -> Array:
    energies, matrix = principal_coils(block)
    remaining = np.cumsum(energies[::-1])[::-1]
    return matrix[: max(min(int((remaining > _LOST_ENERGY * remaining[0]).sum()), _MOST_COILS), sets)]


def _smooth_phase(vectors: Array, inside: Array) -> Array:
    """Refer the phase to one fixed combination of all coils, which is steered away from zeros inside the object."""
    samples = vectors[:, inside] if inside.any() else vectors.reshape(len(vectors), -1)
    reference = np.zeros(len(vectors), vectors.dtype)
    reference[0] = 1
    for _ in range(_STEERING_STEPS):
        overlap = reference.conj() @ samples
        reference += samples @ (overlap.conj() / (abs(overlap) ** 2 + 0.01)) / math.prod(overlap.shape)
        reference /= np.linalg.norm(reference)
    return vectors * np.exp(-1j * np.angle(np.tensordot(reference.conj(), vectors, 1)))
