"""Coil maps on their own, by the first two stages of a reconstruction."""

import dataclasses
import math
from typing import cast

from numpy.typing import ArrayLike

from fastsb._calibration.espirit import DEFAULT_CROP, estimate_maps
from fastsb._calls.single import as_frame
from fastsb._checks import arguments
from fastsb._findings import warn
from fastsb._io.scan import Frame
from fastsb._pipeline.acquisition import acquire, without_delays
from fastsb._pipeline.calibration import calibration_data
from fastsb._pipeline.inputs import Inputs, checked_inputs
from fastsb._pipeline.planner import Group
from fastsb._pipeline.stages import thread_count
from fastsb._runtime import memory
from fastsb._runtime.team import team
from fastsb._types import Array, Shape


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
        source = without_delays(acquire(workers, inputs.maps if isinstance(inputs.maps, Inputs) else inputs))
        if source.peak == 0:
            warn(f"{source.name} is all zero, so the maps are zero")
        estimate = estimate_maps(workers, calibration_data(source), inputs.grid, sets, kernel, threshold, crop)
        maps = estimate.maps.on_grid(workers, inputs.grid)
    if estimate.finding:
        warn(estimate.finding)
    return maps[0] if sets == 1 else maps
