"""Steps before a reconstruction: estimating and normalising maps, compressing, whitening, and cropping."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fastsb import _coils
from fastsb._calibration.espirit import DEFAULT_CROP, estimate_maps
from fastsb._calls.reconstruct import as_frame
from fastsb._checks import appearance, arguments
from fastsb._coils import mix_coils
from fastsb._findings import Code, warn
from fastsb._io.scan import Frame, Scan
from fastsb._pipeline.acquisition import acquire
from fastsb._pipeline.candidates import correct_gradient_delays, repaired
from fastsb._pipeline.inputs import checked_inputs, coil_samples
from fastsb._pipeline.model import Model
from fastsb._pipeline.planner import Group, with_mixed_coils
from fastsb._pipeline.stages import thread_count
from fastsb._runtime import memory
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.team import team
from fastsb._types import Array, Shape

_FLAT_SAMPLES = 16  # two axes of which one is so much longer are no image, but a list of samples for each coil


def espirit(
    kspace: ArrayLike | Frame,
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

    This is ESPIRiT (Uecker et al., Magn Reson Med 71:990, 2014), as `reconstruct` runs it when it is given no maps.

    Parameters
    ----------
    kspace
        `(coils, *grid)`, or a `Frame` with its calibration data and trajectory, as for `reconstruct`.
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
        Where `kspace`, then `(coils, *samples)`, was sampled, as for `reconstruct`. Its centre is put on a grid first,
        with any gradient delays corrected.
    grid
        The grid of the maps, with a trajectory. None is the trajectory's extent.

    Returns
    -------
    ndarray
        `(coils, *grid)` for one set and `(sets, coils, *grid)` for more, in the precision of `kspace`.

    Examples
    --------
    >>> kspace = fastsb.simulate_kspace(fastsb.simulate_object((64, 64)), fastsb.simulate_maps((64, 64), 8), noise=0.01)
    >>> fastsb.espirit(kspace).shape
    (8, 64, 64)
    """
    frame = as_frame(kspace, trajectory, grid)
    if calibration is not None:
        frame = dataclasses.replace(frame, calibration=cast(Array, calibration))
    inputs = checked_inputs(Group([frame], masks=mask))
    shape, dtype = inputs.shape, inputs.dtype
    sets = arguments.integer("sets (at most one for each coil)", sets, 1, shape[0])
    kernel = None if kernel is None else arguments.integer("kernel", kernel, 2, 12)
    if threshold is not None and arguments.number("threshold", threshold, positive=True) >= 1:
        raise ValueError(f"threshold is a share of the largest singular value and must be below 1, not {threshold}")
    if arguments.number("crop", crop) >= 1:
        raise ValueError(f"crop is an eigenvalue and must be below 1, not {crop}")
    memory.require(2 * sets * math.prod(shape) * dtype.itemsize, f"maps of shape {shape}", "compress the coils first")
    with team(thread_count(inputs, threads)) as workers:
        source = acquire(workers, inputs.reference or inputs)
        if source.peak == 0:
            warn(f"{source.name} is all zero, so the maps are zero")
        with single_threaded_blas():
            source = repaired(Model(workers, source, source.sampling, source), [correct_gradient_delays]).acquisition
        estimate = estimate_maps(workers, source.calibration, inputs.grid, sets, kernel, threshold, crop)
        maps = estimate.maps.on_grid(workers, inputs.grid)
    if estimate.finding or estimate.overlaps:
        warn(estimate.finding or Code.FOLD_OVER())
    return maps[0] if sets == 1 else maps


def _values(name: str, value: ArrayLike) -> Array:
    return arguments.finite(name, arguments.as_complex(name, arguments.numeric(name, value)))


def _readout_axis(name: str, value: int, given: int, kspace: Array, first_of_grid: int = 1) -> int:
    """The axis of checked `kspace`, which had `given` axes before one coil got an axis of its own."""
    axis = arguments.integer(name, value, -given, given - 1) % given + kspace.ndim - given
    if axis < first_of_grid:
        raise ValueError(f"{name} must be the readout axis of kspace; axis {first_of_grid - 1} holds the coils")
    return axis


class _Coils:
    """K-space in any form that a reconstruction takes, and its maps. A noise scan may tell the `count` of coils."""

    def __init__(self, kspace: Any, maps: ArrayLike | None, count: int | None = None) -> None:
        if isinstance(kspace, Scan):
            raise TypeError("kspace must be in memory: pass one frame, such as scan[0], or a list of frames")
        self.maps = None if maps is None else _values("maps", maps)
        if self.maps is not None:
            self.maps = self.maps[None] if self.maps.ndim == 2 else self.maps
        self._is_one_frame = isinstance(kspace, Frame)
        items = kspace if isinstance(kspace, list | tuple) else [kspace]
        self.frames = list(items) if items and all(isinstance(item, Frame) for item in items) else []
        if self.frames:
            self.each = [_frame_samples(frame) for frame in self.frames]
        else:
            self.array = _values("kspace", kspace)
            self.axis = _coil_axis(self.array, self.maps, count)
            is_flat = self.array.ndim == 2 and self.array.shape[1] > _FLAT_SAMPLES * len(self.array)
            if not self.axis and not is_flat:
                self.array = arguments.coil_array("kspace", self.array)
            self.each = list(self.array) if self.axis else [self.array]
        if len(found := set(map(len, self.each))) > 1:
            raise ValueError(f"the frames must have the same coils; got {min(found)} and {max(found)}")

    @property
    def axis_of_maps(self) -> int:
        """The maps' axis of coils. Along a trajectory, the samples do not tell the maps' grid."""
        assert self.maps is not None
        maps, kspace = self.maps.shape, self.each[0].shape
        if kspace in (maps, maps[1:]):
            return len(maps) - len(kspace)
        for axis in (1, 0):
            if len(maps) - axis in (3, 4) and maps[axis] == kspace[0]:
                return axis
        raise ValueError(
            f"maps must be (coils, *grid) or (sets, coils, *grid), with kspace's {kspace[0]} coils; got {maps}"
        )

    def mixed(self, matrix: Array) -> Any:
        """The k-space in the form that was given, and any maps, for the coils that `matrix` makes."""
        kspace: Any
        if self.frames:
            kspace = [with_mixed_coils(*pair, matrix) for pair in zip(self.frames, self.each, strict=True)]
            kspace = kspace[0] if self._is_one_frame else kspace
        else:
            kspace = mix_coils(matrix, self.array, self.axis)
        return kspace if self.maps is None else (kspace, mix_coils(matrix, self.maps, self.axis_of_maps))


def _frame_samples(frame: Frame) -> Array:
    kspace = _values("kspace", frame.kspace)
    if frame.trajectory is None:
        return arguments.coil_array("kspace", kspace)
    return coil_samples("kspace", kspace, arguments.numeric("trajectory", frame.trajectory))


def _coil_axis(kspace: Array, maps: Array | None, count: int | None) -> int:
    """The axis of the coils is 1 in a series, and else 0. Four axes may be either, unless maps or a `count` tell."""
    if kspace.ndim != 4:
        return int(kspace.ndim == 5)
    if maps is not None and (maps.ndim != 4 or maps.shape == kspace.shape):
        return int(maps.ndim < 4)  # a volume's maps have more axes
    counts = (count,) if count or maps is None else maps.shape[:2]
    fitting = [axis for axis in (0, 1) if kspace.shape[axis] in counts]
    if len(fitting) == 1:
        return fitting[0]
    is_series = appearance.is_series(kspace)
    if is_series is not False:
        reading = "looks like a series, and is taken as (frames, coils, ...)"
        reading = reading if is_series else "is taken as (coils, ...), but may be a series"
        warn(f"kspace of shape {kspace.shape} {reading}. To settle it, pass one Frame, or a list of a series' frames")
    return int(bool(is_series))


def normalize_maps(maps: ArrayLike, *, axis: int = 0) -> Array:
    """Divide maps by their root sum of squares over the coil `axis`, as the paper does.

    Returns
    -------
    ndarray
        Complex maps of the same shape, of unit norm at each pixel. Zeros stay zero.

    Examples
    --------
    >>> fastsb.normalize_maps(np.array([3, 4]).reshape(2, 1, 1)).real.ravel()
    array([0.6, 0.8], dtype=float32)
    """
    maps = _values("maps", maps)
    axis = arguments.integer("axis", axis, -maps.ndim, maps.ndim - 1)
    return _coils.with_unit_norm(maps, axis)


def compress_coils(
    kspace: ArrayLike | Frame | Sequence[Frame],
    maps: ArrayLike | None = None,
    *,
    coils: int | None = None,
    energy: float | None = None,
    readout: int | None = None,
) -> Any:
    """Keep the strongest virtual coils of a singular value decomposition of the samples.

    Parameters
    ----------
    kspace
        What `reconstruct` or `reconstruct_series` takes: `(coils, *grid)`, `(coils, *samples)` along a trajectory,
        `(frames, coils, ...)`, a `Frame`, or a list of frames. All frames get the same virtual coils.
    maps
        To be compressed alike. They also tell which axis of `kspace` holds the coils.
    coils, energy
        Keep at most so many virtual coils, or enough for this share of the energy.
    readout
        The fully sampled axis of a Cartesian array. With it, each position along the readout has its own virtual
        coils, and fewer are needed: geometric coil compression.

    Returns
    -------
    kspace, or (kspace, maps)
        In the forms that were given.

    Examples
    --------
    >>> kspace = fastsb.simulate_kspace(fastsb.simulate_object((32, 32)), fastsb.simulate_maps((32, 32), 8))
    >>> fastsb.compress_coils(kspace, coils=3).shape
    (3, 32, 32)
    """
    given = _Coils(kspace, maps)
    if readout is None:
        return given.mixed(_coils.compression_matrix(given.each, coils, energy))
    if given.frames or (given.maps is not None and given.maps.shape[given.axis_of_maps :] != given.each[0].shape):
        raise ValueError(
            "readout is for an array of Cartesian k-space, with maps on its grid: a trajectory has no common readout "
            "axis, and a frame's calibration data have another"
        )
    axis = _readout_axis("readout", readout, np.ndim(kspace), given.array, given.axis + 1)  # type: ignore[arg-type]
    compressed, matrices = _coils.compress_along_readout(given.array.swapaxes(0, given.axis), axis, coils, energy)
    compressed = np.ascontiguousarray(compressed.swapaxes(0, given.axis))
    if given.maps is None:
        return compressed
    sets_axes = given.axis_of_maps
    return compressed, _coils.mix_along(matrices, given.maps, sets_axes, sets_axes + axis - given.axis)


def whiten(
    kspace: ArrayLike | Frame | Sequence[Frame],
    maps: ArrayLike | None = None,
    *,
    noise: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> Any:
    """Mix the coils so that their noise is independent and equal, keeping its mean variance and so the data's units.

    Parameters
    ----------
    kspace, maps
        As for `compress_coils`.
    noise, covariance
        Either a noise scan of `(coils, samples)`, or its covariance, the mean of n n^H.

    Returns
    -------
    kspace, or (kspace, maps)
        In the forms that were given.

    Examples
    --------
    >>> fastsb.whiten(np.ones((2, 4, 4)), covariance=np.diag([1, 7]))[:, 0, 0].real.round(2)
    array([2.  , 0.76], dtype=float32)
    """
    if noise is not None and covariance is None:
        stated = arguments.numeric("noise", noise)
    elif noise is None and covariance is not None:
        stated = arguments.numeric("covariance", covariance)
    else:
        raise ValueError("give either noise, a scan of (coils, samples), or covariance, a (coils, coils) matrix")
    given = _Coils(kspace, maps, len(stated) if stated.ndim else None)
    count = len(given.each[0])
    covariance = stated if noise is None else _coils.noise_covariance(stated, count)
    return given.mixed(_coils.whitening_matrix(covariance, count)[0])


def remove_oversampling(kspace: ArrayLike, *, axis: int = -1, factor: float = 2.0) -> Array:
    """Shrink the field of view along the readout `axis` of Cartesian `kspace` by `factor`.

    Returns
    -------
    ndarray
        The k-space of the central part of the image, in the same units. Points that were not sampled stay zero.

    Examples
    --------
    >>> fastsb.remove_oversampling(np.ones((8, 64, 128))).shape
    (8, 64, 64)
    """
    given = _values("kspace", kspace)
    kspace = arguments.coil_array("kspace", given)
    axis = _readout_axis("axis", axis, given.ndim, kspace)
    if not 1 <= arguments.number("factor", factor) <= kspace.shape[axis]:
        raise ValueError(f"factor must be from 1 to the readout's length, not {factor}")
    cropped = _coils.crop_readout(kspace, axis, round(kspace.shape[axis] / factor))
    return cropped[0] if given.ndim == 2 else cropped
