"""ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014), fitted to whatever calibration region there is."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration import coarse, support
from fastsb._calibration.coil_noise import noisy_coil_weights
from fastsb._calibration.evolution import Contrast
from fastsb._calibration.preparation import mix_coils, principal_coils
from fastsb._calibration.region import dimensions_of, longest_side, usable_centre
from fastsb._calibration.subspace import fitting_kernel, projector_lags, signal_subspace
from fastsb._calibration.trajectory_centre import calibration_block
from fastsb._checks import appearance, arguments
from fastsb._checks.doubts import doubt_axes
from fastsb._checks.trajectory import standard_trajectory
from fastsb._operators.peaks import mask_and_peak, unit_scale
from fastsb._operators.sample_points import Trajectory
from fastsb._runtime import memory
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.parallel import Team
from fastsb._runtime.team import team, useful_threads
from fastsb._types import Array, Shape, announce, warn

DEFAULT_CROP = 0.8
_COARSE_SIDE, _FINER_SIDE, _LONG_SIDE = 32, 48, 200
_LOST_ENERGY = 1e-4  # virtual coils that hold less, together, stay out of the estimate
_MOST_COILS = 32
_POWER_STEPS = 8
_STEERING_STEPS = 10
_GHOST_LEVEL = 0.05  # of the largest singular value: what is left of the ghosts of frames whose phase turns
_WELL_FITTED = 0.9  # an eigenvalue
_OVERLAP_EIGENVALUE, _OVERLAP_SHARE = 0.95, 0.04
_EVERYWHERE, _ONE_COIL = 0.4, 0.9  # the share of the image with an overlap, and of one coil that the sets span there
_OTHER_MAPS = "Pass maps (--maps), or estimate them from a separate scan (--calibration)"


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
    trajectory: ArrayLike | None = None,
    grid: Shape | None = None,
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
    trajectory
        Where `kspace`, then `(coils, *samples)`, was sampled, as for `reconstruct`. Its centre is put on a grid first.
    grid
        That of the maps, with a trajectory. None is the trajectory's extent.

    Returns
    -------
    `(coils, *grid)` for one set and `(sets, coils, *grid)` for more, in the precision of `kspace`.
    """
    kspace, points, grid = _checked_data(kspace, trajectory, grid)
    coils, dtype = len(kspace), arguments.precision(kspace)
    kernel = None if kernel is None else arguments.integer("kernel", kernel, 2, 12)
    if threshold is not None and arguments.number("threshold", threshold, positive=True) >= 1:
        raise ValueError(f"threshold is a share of the largest singular value and must be below 1, not {threshold}")
    if arguments.number("crop", crop) >= 1:
        raise ValueError(f"crop is an eigenvalue and must be below 1, not {crop}")
    sets, parts = _checked_work((coils, *grid), dtype, sets, threads)
    name, sampled = "kspace", None if mask is None else arguments.mask_array(mask, kspace.shape[1:])
    if calibration is not None:
        name, sampled, kspace = "calibration", None, arguments.coil_array("calibration", calibration)
        if len(kspace) != coils or kspace.ndim != len(grid) + 1:
            raise ValueError(
                f"calibration must be ({coils} coils, *a {len(grid)}D grid), as kspace is; got {kspace.shape}"
            )
    elif points is not None:
        kspace = calibration_block([arguments.as_complex(name, kspace)], [Trajectory(points, sampled)], grid)
        sampled = None
    kspace = arguments.as_complex(name, kspace, dtype)
    with team(parts) as workers:
        sampled, peak = mask_and_peak(workers, kspace, sampled, name)
        if peak == 0:
            warn(f"{name} is all zero, so the maps are zero")
        gridded = points is not None and calibration is None
        if not gridded:
            doubt_axes(kspace, sampled, name)
        maps = estimate_maps(workers, kspace, sampled, peak, grid, sets, kernel, threshold, crop, gridded)
    return maps[0] if sets == 1 else maps


def pooled_maps(centre: Array, contrast: Contrast, kspace: ArrayLike, sets: int, threads: int | None) -> Array:
    """As `espirit(kspace, calibration=centre)`, for a centre that is pooled from frames like `kspace`."""
    if contrast is Contrast.STEADY:
        return espirit(kspace, sets=sets, threads=threads, calibration=centre)
    kspace = arguments.coil_array("kspace", kspace)
    grid, centre = kspace.shape[1:], arguments.as_complex("calibration", centre, arguments.precision(kspace))
    sets, parts = _checked_work(kspace.shape, centre.dtype, sets, threads)
    with team(parts) as workers, single_threaded_blas():
        mask, peak = mask_and_peak(workers, centre, None, "calibration")
        vectors, margins = estimate_coarse_maps(workers, centre, mask, peak, grid, sets, contrast=contrast)
        maps = coarse.refine(workers, vectors, margins, grid)
    return maps[0] if sets == 1 else maps


def _checked_work(shape: Shape, dtype: np.dtype[Any], sets: int, threads: int | None) -> tuple[int, int]:
    """How many sets and threads there are to be, for maps of `shape` that must fit in memory."""
    sets = arguments.integer("sets (at most one for each coil)", sets, 1, shape[0])
    parts = useful_threads(arguments.thread_count(threads), shape)
    memory.require(2 * sets * math.prod(shape) * dtype.itemsize, f"maps of shape {shape}", "compress the coils first")
    return sets, parts


def _checked_data(
    kspace: ArrayLike, trajectory: ArrayLike | None, grid: Shape | None
) -> tuple[Array, Array | None, Shape]:
    if trajectory is None:
        kspace = arguments.coil_array("kspace", kspace)
        if grid is not None and arguments.grid_shape("grid", grid) != kspace.shape[1:]:
            raise ValueError(f"grid is for a trajectory; without one it is that of kspace, {kspace.shape[1:]}")
        return kspace, None, kspace.shape[1:]
    kspace = arguments.numeric("kspace", kspace)
    if kspace.ndim < 2:
        raise ValueError(f"kspace must be (coils, *samples) with a trajectory; got {kspace.shape}")
    return kspace, *standard_trajectory(trajectory, kspace.shape[1:], grid)


def estimate_maps(
    workers: Team,
    kspace: Array,
    mask: Array,
    peak: float,
    grid: Shape,
    sets: int = 1,
    kernel: int | None = None,
    threshold: float | None = None,
    crop: float = DEFAULT_CROP,
    gridded: bool = False,
) -> Array:
    """(sets, coils, *grid) from checked k-space, its mask and its peak."""
    with single_threaded_blas():
        vectors, margins = estimate_coarse_maps(
            workers, kspace, mask, peak, grid, sets, kernel, threshold, crop, gridded
        )
        return coarse.refine(workers, vectors, margins, grid)


def estimate_coarse_maps(
    workers: Team,
    kspace: Array,
    mask: Array,
    peak: float,
    grid: Shape,
    sets: int = 1,
    kernel: int | None = None,
    threshold: float | None = None,
    crop: float = DEFAULT_CROP,
    gridded: bool = False,
    contrast: Contrast = Contrast.STEADY,
) -> tuple[Array, Array]:
    """Unit vectors, (sets, coils, *coarse), and margins, (sets, *coarse), that are positive inside the object.

    `gridded` says that `kspace` comes from `cartesian_centre`, where nothing folds over. `contrast` is that of the
    frames that it is pooled from.
    """
    announce("maps")
    coarse_grid = _coarse_grid(grid, dimensions_of(grid), sets)
    if peak == 0:
        vectors = np.zeros((sets, len(kspace), *coarse_grid), kspace.dtype)
        return vectors, np.zeros((sets, *coarse_grid), vectors.real.dtype)
    region, echo = usable_centre(mask, grid, longest_side(grid), appearance.echo_centre(kspace, mask))
    firsts = tuple(side.start - at for side, at in zip(region, echo, strict=True))
    block = kspace[:, *region] * unit_scale(peak, kspace.dtype)
    _check_centred(block, kspace, mask)
    if kernel is not None and any(min(kernel, n) > side for n, side in zip(grid, block.shape[1:], strict=True)):
        raise ValueError(f"kernel must fit in the calibration region of {block.shape[1:]}; got {kernel}")
    weights = noisy_coil_weights(kspace, mask)
    if weights is not None:
        weights = weights.reshape(-1, *[1] * len(grid))
        block *= weights
        if not appearance.diagnose(kspace, mask):
            _warn_of_noise(weights)
    with single_threaded_blas():
        matrix = _virtual_coils(block, sets)
        block = mix_coils(matrix, block)
        sides = fitting_kernel(block.shape[1:], grid, len(block)) if kernel is None else [min(kernel, n) for n in grid]
        ghost_level = _GHOST_LEVEL if contrast in (Contrast.OFF_RESONANT, Contrast.ERRATIC) else 0
        basis = signal_subspace(block, tuple(sides), threshold, ghost_level)
        images = support.low_resolution(block, firsts, coarse_grid)
        start = _start(images, sets if gridded else max(sets, 2))  # a spare set shows any overlap
        vectors, values = coarse.eigenvectors(workers, projector_lags(basis), start, _POWER_STEPS)
        signal = support.coil_norm(images)
        signal /= support.signal_level(signal)
        if contrast is Contrast.ERRATIC:
            warn(
                "the maps may be wrong, and leave ghosts: the frames have too small a calibration region of their own, "
                f"and their contrast or phase changes too fast to pool them. {_OTHER_MAPS}"
            )
        elif _overlaps(values[sets:], signal, block, sides) and not appearance.diagnose(kspace, mask):
            _explain_overlap(mix_coils(matrix.conj().T, vectors, 1), values[sets], contrast)
        vectors, margins = vectors[:sets], values[:sets] - crop

        # The subspace leaves out what is faint beside the rest. There the coil images themselves are the better maps.
        tissue, images = support.faint_tissue(block, firsts, coarse_grid, grid)
        missed = tissue & (values[0] < _WELL_FITTED)
        vectors[0][:, missed] = images[:, missed] / np.linalg.norm(images[:, missed], axis=0)
        margins[0] = support.object_margins(margins[0], signal, tissue)

        vectors = np.stack([_smooth_phase(vector, margin > 0) for vector, margin in zip(vectors, margins, strict=True)])
        vectors = mix_coils(matrix.conj().T, vectors, 1)
    if weights is not None:  # back to the coils as given
        vectors /= weights
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-18)
    return vectors, margins


def _coarse_grid(grid: Shape, dimensions: int, sets: int) -> Shape:
    """Where sets meet, maps change abruptly, and need a finer grid."""
    if dimensions == 3:
        return tuple(min(length, _COARSE_SIDE * min(sets, 2)) for length in grid)
    finer = [sets > 1 or length > _LONG_SIDE for length in grid]
    sides = [_FINER_SIDE * min(sets, 2) if is_finer else _COARSE_SIDE for is_finer in finer]
    return tuple(map(min, grid, sides))


def _check_centred(block: Array, kspace: Array, mask: Array) -> None:
    """`block` is scaled so that the peak of all k-space is about 1."""
    top = float(abs(block).max())
    if not top:
        raise ValueError("kspace is zero at its centre, so there is nothing to estimate maps from; is it centred?")
    if appearance.is_faint(top, 1) and not appearance.diagnose(kspace, mask):
        warn("kspace is far stronger outside its centre than in it: it may hold spikes, or be uncentred")


def _virtual_coils(block: Array, sets: int) -> Array:
    energies, matrix = principal_coils(block)
    remaining = np.cumsum(energies[::-1])[::-1]
    count = min(int((remaining > _LOST_ENERGY * remaining[0]).sum()), _MOST_COILS)
    return matrix[: max(count, sets)]


def _start(images: Array, sets: int) -> Array:
    """Inside the object, the coil images are nearly the first eigenvector."""
    coils = len(images)
    start = np.empty((min(sets, coils), *images.shape), images.dtype)
    start[0] = images
    for extra in range(1, len(start)):
        chirp = np.exp(1j * extra * np.arange(coils) ** 2)
        start[extra] = chirp.reshape(coils, *[1] * (images.ndim - 1))
    return start


def _warn_of_noise(weights: Array) -> None:
    coils = ", ".join(map(str, np.flatnonzero(weights < 1)))
    warn(
        f"coil {coils} (counted from 0) has up to {1 / weights.min():.0f} times the noise of the others, and is given "
        "less weight; whitening with a noise scan does better still"
    )


def _overlaps(spare_eigenvalues: Array, signal: Array, block: Array, kernel: Sequence[int]) -> bool:
    """Whether a spare set explains much of the signal too.

    Any set explains noise. And a kernel with a side of 2 blurs all places together, as if they overlapped.
    """
    if not len(spare_eigenvalues) or 2 in kernel:
        return False
    energy = signal**2
    share = energy[spare_eigenvalues[0] > _OVERLAP_EIGENVALUE].sum() / energy.sum()
    return bool(share > _OVERLAP_SHARE) and appearance.holds_signal(block)


def _explain_overlap(vectors: Array, spare_eigenvalues: Array, contrast: Contrast) -> None:
    """The sets span a coil's own noise all over the image. A fold-over is a band, and mixes all coils."""
    overlap = spare_eigenvalues > _OVERLAP_EIGENVALUE
    shares = (abs(vectors[:, :, overlap]) ** 2).sum(0).mean(1)
    if len(shares) > len(vectors) and overlap.mean() > _EVERYWHERE and shares.max() > _ONE_COIL:
        warn(
            f"coil {shares.argmax()} (counted from 0) holds noise or interference that the others do not, which spoils "
            "the maps; whiten with a noise scan, or leave that coil out"
        )
    elif contrast is not Contrast.STEADY:
        warn(
            "one set of maps cannot explain the pooled frames. If the object is larger than the field of view, use two "
            f"(sets=2, or --sets 2). If not, their contrast or phase changes too fast to pool them. {_OTHER_MAPS}"
        )
    else:
        warn(
            "one set of maps cannot explain the calibration data, as when the object is larger than the field of "
            "view; expect a fold-over band. Use two: maps=espirit(kspace, sets=2), or --sets 2"
        )


def _smooth_phase(vectors: Array, inside: Array) -> Array:
    """Refer the phase to one fixed combination of all coils, which is steered away from zeros inside the object."""
    flat = vectors.reshape(len(vectors), -1)
    samples = flat[:, inside.ravel()] if inside.any() else flat
    reference = np.zeros(len(vectors), vectors.dtype)
    reference[0] = 1
    for _ in range(_STEERING_STEPS):
        overlap = reference.conj() @ samples
        reference += samples @ (overlap.conj() / (abs(overlap) ** 2 + 0.01)) / len(overlap)
        reference /= np.vdot(reference, reference).real ** 0.5
    phase = np.angle(reference.conj() @ flat).reshape(inside.shape)
    return vectors * np.exp(-1j * phase)
