"""ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014), fitted to whatever calibration region there is.

- At most 24 samples a side are used, or 16 in 3D. The kernel spans a third of that region along each axis, up to 6
  samples, or 5 in 3D, and one less with over 10 coils: a fixed kernel cuts holes in the object when the region is
  small. The singular-value threshold follows the noise.
- The subspace comes from one power step on the strongest windows, in the virtual coils that hold all but 0.01% of the
  energy.
- Maps are smooth, so their eigenvectors are found on a coarse grid and interpolated. Their phase refers to a
  combination of all coils that has no zero in the object.
- A coil with outlying noise is weighted down. The maps remain those of the coils as given.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._calibration import subspace, support
from fastsb._calibration.evolution import Contrast
from fastsb._calibration.region import dimensions_of, longest_side, usable_centre
from fastsb._calibration.subspace import fitting_kernel, projector_samples, signal_subspace
from fastsb._checks import appearance
from fastsb._coils import eigenpairs, mix_coils
from fastsb._findings import Code, Finding, warn
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.layout import unit_scale
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.centred import low_resolution
from fastsb._runtime.progress import announce
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

DEFAULT_CROP = 0.8
_COARSE_SIDE, _FINER_SIDE, _LONG_SIDE = 32, 48, 200
_LOST_ENERGY = 1e-4  # virtual coils that hold less, together, stay out of the estimate
_MOST_COILS = 32
_WHITENING = 0.85  # the power of a noisy coil's weight
_POWER_STEPS = 8
_GHOST_LEVEL = 0.05  # of the largest singular value: what is left of the ghosts of frames whose phase turns
_OVERLAP_EIGENVALUE, _OVERLAP_SHARE = 0.95, 0.04


class Calibration(NamedTuple):
    """Centred Cartesian k-space to estimate maps from."""

    kspace: Array
    mask: Array
    peak: float  # its largest real or imaginary part
    coil_weights: Array | None  # factors for coils with outlying noise
    contrast: Contrast = Contrast.STEADY  # of the frames that it is pooled from
    is_gridded: bool = False  # it comes from a trajectory, so nothing folds over
    is_diagnosed: bool = False  # the user knows of a fault in it, so its symptoms need no warnings
    finding: Finding | None = None  # why any maps from it may be wrong


class Estimate(NamedTuple):
    """Maps, and what else their calibration data have shown."""

    maps: CoarseMaps
    thumbnail: support.Thumbnail
    overlaps: bool = False  # whether those data speak for one more set of maps
    finding: Finding | None = None  # a warning, for the caller to give
    notes: tuple[str, ...] = ()  # on repairs


def estimate_maps(
    workers: Team,
    calibration: Calibration,
    grid: Shape,
    sets: int,
    kernel: int | None = None,
    threshold: float | None = None,
    crop: float = DEFAULT_CROP,
) -> Estimate:
    """Estimate the maps for `grid` on a coarser one. `fastsb.espirit` describes the options."""
    kspace, mask, peak, weights, contrast, is_gridded, is_diagnosed, finding = calibration
    coarse_grid = _coarse_grid(grid, dimensions_of(grid), sets)
    if peak == 0:
        vectors = np.zeros((sets, len(kspace), *coarse_grid), kspace.dtype)
        margins = np.zeros((sets, *coarse_grid), vectors.real.dtype)
        return Estimate(CoarseMaps(vectors, margins), support.Thumbnail(vectors[0], coarse_grid, margins[0]))
    region, echo = usable_centre(mask, grid, longest_side(grid), appearance.echo_centre(kspace, mask))
    firsts = tuple(side.start - at for side, at in zip(region, echo, strict=True))
    block = np.multiply(kspace[:, *region], unit_scale(peak, kspace.dtype), order="C")
    top = float(abs(block).max())
    _check_centred(top, is_diagnosed)
    block *= unit_scale(top, block.dtype)  # beside a spike, its squares could underflow
    if kernel is not None and any(min(kernel, n) > side for n, side in zip(grid, block.shape[1:], strict=True)):
        raise ValueError(f"kernel must fit in the calibration region of {block.shape[1:]}; got {kernel}")
    if weights is not None:
        weights = (
            weights.reshape(-1, *[1] * len(grid)) ** _WHITENING
        )  # in full, the coil would be too faint to get a map
        block *= weights
    with single_threaded_blas():
        matrix = _virtual_coils(block, sets)
        block = mix_coils(matrix, block)
        sides = fitting_kernel(block.shape[1:], grid, len(block)) if kernel is None else [min(kernel, n) for n in grid]
        ghost_level = _GHOST_LEVEL if contrast in (Contrast.OFF_RESONANT, Contrast.ERRATIC, Contrast.SHIFTED) else 0
        basis = signal_subspace(workers, block, tuple(sides), threshold, ghost_level)
        images = low_resolution(block, firsts, coarse_grid)
        thumbnail = support.Thumbnail(block, firsts, support.relative_magnitude(images))
        announce("maps")
        coils, signal = len(block), thumbnail.signal.ravel()
        tried = min(sets if is_gridded else max(sets, 2), coils)  # a spare set shows any overlap
        found = subspace.eigenvectors(
            workers, projector_samples(basis), images.reshape(coils, -1), coarse_grid, tried, _POWER_STEPS
        )
        vectors, values = found[:, :coils, : len(signal)], found[:, coils, : len(signal)].real.copy()
        overlaps = not is_diagnosed and _overlaps(values[sets:], signal, block, sides)
        margins = values[:sets] - crop
        support.include_tissue(thumbnail, grid, values[0], vectors[0], margins[0])
        subspace.smooth_the_phase(vectors[:sets], margins)
        vectors = (matrix.conj().T @ vectors[:sets]).reshape(sets, -1, *coarse_grid)
    if contrast is Contrast.SHIFTED:
        finding = Code.SHIFTED_BY_PHASE()
    elif contrast is Contrast.ERRATIC or (overlaps and contrast in (Contrast.EVOLVING, Contrast.OFF_RESONANT)):
        finding = Code.ERRATIC_FRAMES()  # the ghosts of pooled frames pass for an overlap
    finding = Code.ALREADY_REPORTED() if is_diagnosed else finding
    if weights is not None:  # back to the coils as given
        vectors /= weights
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-18)
    return Estimate(CoarseMaps(vectors, margins.reshape(sets, *coarse_grid)), thumbnail, overlaps, finding)


def _coarse_grid(grid: Shape, dimensions: int, sets: int) -> Shape:
    """Where sets meet, maps change abruptly, and need a finer grid."""
    if dimensions == 3:
        return tuple(min(length, _COARSE_SIDE * min(sets, 2)) for length in grid)
    finer = [sets > 1 or length > _LONG_SIDE for length in grid]
    sides = [_FINER_SIDE * min(sets, 2) if is_finer else _COARSE_SIDE for is_finer in finer]
    return tuple(map(min, grid, sides))


def _check_centred(top: float, is_diagnosed: bool) -> None:
    """`top` is the peak of the calibration region, where that of all k-space is about 1."""
    if not top:
        raise ValueError("kspace is zero at its centre, so there is nothing to estimate maps from; is it centred?")
    if appearance.is_faint(top, 1) and not is_diagnosed:
        warn("kspace is far stronger outside its centre than in it: it may hold spikes, or be uncentred")


def _virtual_coils(block: Array, sets: int) -> Array:
    """The matrix that forms the strongest, as `principal_coils` does, but in the block's own precision."""
    flat = block.reshape(len(block), -1)
    energies, rows = eigenpairs(flat @ flat.conj().T)
    remaining = np.cumsum(energies[::-1])
    return rows[: max(min(int(np.count_nonzero(remaining > _LOST_ENERGY * remaining[-1])), _MOST_COILS), sets)]


def _overlaps(spare_eigenvalues: Array, signal: Array, block: Array, kernel: Sequence[int]) -> bool:
    """Whether a spare set explains much of the signal too.

    Any set explains noise. And a kernel with a side of 2 blurs all places together, as if they overlapped.
    """
    if not len(spare_eigenvalues) or 2 in kernel:
        return False
    share = (signal * (spare_eigenvalues[0] > _OVERLAP_EIGENVALUE)).dot(signal) / signal.dot(signal)
    return bool(share > _OVERLAP_SHARE) and appearance.holds_signal(block)
