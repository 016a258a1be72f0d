"""The one path from a frame to an image. Single calls, batches, files and the command all take it."""

import time

import numpy as np
from numpy.typing import ArrayLike

from fastsb._io.scan import Frame
from fastsb._method.regularisers.base import Denoiser
from fastsb._method.solve import solve_arrays
from fastsb._pipeline.pooling import has_calibration_region, is_incomplete
from fastsb._pipeline.sharing import SliceCalibration, maps_of, masked
from fastsb._result import Callback, Result
from fastsb._settings import Settings
from fastsb._types import Array, Shape, warn


class NoMapsError(ValueError):
    """Nothing is wrong with the frame but that maps cannot be estimated for it. The rest of its scan can go on."""


def grid_of(frame: Frame) -> Shape:
    return frame._grid or np.shape(frame.kspace)[1:]


def frame_maps(
    frame: Frame, shared: SliceCalibration | None, sets: int, threads: int | None, mask: ArrayLike | None = None
) -> Array | None:
    """None leaves it to the solver, which needs less memory for maps that it estimates itself."""
    if sets == 1 and shared is None and frame.calibration is None:
        return None
    if sets == 1 and len(frame.kspace) == 1:  # one coil gets a map of ones
        return None
    return maps_of(frame, sets, threads, mask) if shared is None else shared.maps(frame, sets, threads)


def _lacks_calibration(frame: Frame, shared: SliceCalibration | None, mask: ArrayLike | None) -> bool:
    kspace = frame.kspace
    has_coils = isinstance(kspace, np.ndarray) and kspace.ndim >= 3 and len(kspace) > 1
    if not has_coils or kspace.dtype.kind not in "iufc" or not np.isfinite(kspace).all():
        return False
    if shared is not None and shared.pooled is not None:
        return not has_calibration_region(shared.pooled.data)
    is_plain_mask = mask is not None and np.shape(mask) == kspace.shape[1:]
    return not has_calibration_region(masked(frame, np.asarray(mask) if is_plain_mask else None))


def solve_frame(
    frame: Frame,
    maps: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    settings: Settings,
    threads: int | None,
    callback: Callback | None = None,
    shared: SliceCalibration | None = None,
    sets: int = 1,
    initial: ArrayLike | None = None,
    denoiser: Denoiser | None = None,
) -> Result:
    """Without `maps`, they come from what the frame has `shared` with its slice, or else from its own data."""
    began, estimates_maps = time.perf_counter(), maps is None
    if shared is not None and shared.pooled is not None and is_incomplete(frame, shared.pooled.usual_samples):
        warn("it is incomplete: it lacks the centre of k-space or most of the samples that the other frames have")
    try:
        if estimates_maps:
            maps = frame_maps(frame, shared, sets, threads, mask)
        maps_seconds = time.perf_counter() - began
        result = solve_arrays(
            frame.kspace, maps, mask, settings=settings, threads=threads, callback=callback, stated_noise=frame.noise,
            initial=initial, denoiser=denoiser, trajectory=frame.trajectory, grid=frame._grid,
        )  # fmt: skip
    except MemoryError:  # our estimate is a ValueError too, and looking for another cause would take memory
        raise
    except ValueError as error:
        if estimates_maps and _lacks_calibration(frame, shared, mask):
            raise NoMapsError(*error.args) from None
        raise
    if estimates_maps and maps is not None:
        result.timings["maps"] += maps_seconds
        result.timings["total"] += maps_seconds
    return result


def blank_result(frame: Frame, settings: Settings, sets: int = 1) -> Result:
    """What stands in for a frame without maps, so that the others keep their places."""
    warn("it has no calibration region, nor has the rest of its slice, so its image is left zero")
    leading, grid = (sets,) * (sets > 1), grid_of(frame)
    maps_shape = (*leading, len(frame.kspace), *grid)
    timings = dict.fromkeys(("maps", "setup", "preconditioner", "iterations", "pcg", "total"), 0.0)
    return Result(
        np.zeros((*leading, *grid), np.complex64), settings, [], [], [], timings,
        lambda: np.zeros(maps_shape, np.complex64),
    )  # fmt: skip
