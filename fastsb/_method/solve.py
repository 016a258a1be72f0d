"""From arrays to a result: the checks, the maps, and the run."""

import time

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.espirit import estimate_maps
from fastsb._checks import arguments
from fastsb._checks.doubts import doubt_axes
from fastsb._method import footprint
from fastsb._method.problem import Problem
from fastsb._operators.layout import survey
from fastsb._result import Callback, Result
from fastsb._runtime.team import team, useful_threads
from fastsb._settings import Settings, filled_in


def solve_arrays(
    kspace: ArrayLike,
    maps: ArrayLike | None,
    mask: ArrayLike | None,
    *,
    settings: Settings,
    threads: int | None,
    callback: Callback | None,
    stated_noise: float | None = None,
) -> Result:
    """`stated_noise` is the level that a file gives."""
    began = time.perf_counter()
    if settings.noise is None and stated_noise is not None:
        settings = filled_in(settings, noise=stated_noise)
    kspace = arguments.coil_array("kspace", kspace)
    dtype, parts = arguments.precision(kspace), useful_threads(arguments.thread_count(threads), kspace.shape)
    maps = None if maps is None else arguments.maps_array(maps, kspace.shape)
    copies = sum(
        not (array.dtype == dtype and array.flags.c_contiguous) for array in (kspace, maps) if array is not None
    )
    footprint.require_reconstruction(
        kspace.shape, 1 if maps is None else maps.size // kspace.size, dtype, settings, copies
    )
    mask = None if mask is None else arguments.mask_array(mask, kspace.shape[1:])
    kspace = arguments.as_complex("kspace", kspace)
    with team(parts) as workers:
        mask, peak = survey(workers, kspace, mask)
        if maps is None or len(kspace) > kspace.shape[-1]:
            doubt_axes(kspace, mask)
        surveyed = time.perf_counter()
        if maps is None and len(kspace) == 1:
            maps = np.ones_like(kspace)
        elif maps is None:
            maps = estimate_maps(workers, kspace, mask, peak, kspace.shape[1:])[0]
        calibration_seconds = time.perf_counter() - surveyed
        problem = Problem(workers, maps, mask, settings, dtype)
        del maps  # estimated maps are as large as the k-space, and the problem has its own
        result = problem.solve(workers, kspace, peak, callback)
    total = time.perf_counter() - began
    result.timings.update(maps=calibration_seconds, preconditioner=problem.preconditioner_seconds, total=total)
    result.timings["setup"] = total - calibration_seconds - result.timings["iterations"]
    return result
