"""One call from k-space to an image."""

import time

import numpy as np
from numpy.typing import ArrayLike

from fastsb import _checks, _memory
from fastsb._calibration.espirit import estimate_maps
from fastsb._doubts import doubt_axes
from fastsb._operators.layout import survey
from fastsb._problem import Problem
from fastsb._result import Callback, Result
from fastsb._settings import Settings, checked_settings
from fastsb._solver import check_callback
from fastsb._team import team, useful_threads


def reconstruct(
    kspace: ArrayLike,
    maps: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    settings: Settings | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> Result:
    """Reconstruct undersampled Cartesian k-space by Split Bregman with total variation and wavelets.

    Parameters
    ----------
    kspace
        `(coils, *grid)` on a 2D or 3D grid, or one coil's 2D array. It is centred at `n // 2`, the FFT is
        orthonormal, and unsampled points are zero. complex128 is solved in double precision, all else in single.
    maps
        `(coils, *grid)`, or `(sets, coils, *grid)` for an image of `(sets, *grid)`. None estimates one set with
        `espirit`; one coil gets a map of ones.
    mask
        Ones where k-space is sampled and zeros elsewhere; it broadcasts to the grid, and data outside it are
        ignored. None means wherever any coil is not zero.
    settings
        None means `Settings()`.
    threads
        The most threads to use. None means every core that this process may run on.
    callback
        Called with a `Progress` after each outer iteration. Return True, or raise StopIteration, to end there.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, which the message names.
    MemoryError
        At once, for a job that cannot fit.
    """
    began = time.perf_counter()
    settings = checked_settings(settings)
    check_callback(callback)
    kspace = _checks.coil_array("kspace", kspace)
    dtype, parts = _checks.precision(kspace), useful_threads(threads, kspace.shape)
    maps = None if maps is None else _checks.maps_array(maps, kspace.shape)
    copies = sum(
        not (array.dtype == dtype and array.flags.c_contiguous) for array in (kspace, maps) if array is not None
    )
    _memory.require_reconstruction(
        kspace.shape, 1 if maps is None else maps.size // kspace.size, dtype, settings, copies
    )
    mask = None if mask is None else _checks.mask_array(mask, kspace.shape[1:])
    kspace = _checks.as_complex("kspace", kspace)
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
