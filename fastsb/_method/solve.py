"""From arrays to a result: the checks, the maps, and the run."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.espirit import estimate_coarse_maps
from fastsb._calibration.evolution import Contrast
from fastsb._calibration.pooling import Samples, with_pooled_centre
from fastsb._checks import arguments
from fastsb._checks.doubts import doubt_axes
from fastsb._method import footprint, inputs, outside
from fastsb._method.problem import Problem, Request
from fastsb._method.regularisers.base import Denoiser
from fastsb._method.sampling import CartesianSampling, Sampling
from fastsb._method.trajectory_problem import problem_type
from fastsb._method.trajectory_sampling import TrajectorySampling, masks_and_peak
from fastsb._method.whole_points import placement
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._result import Callback, Result
from fastsb._runtime.parallel import Team
from fastsb._runtime.team import team, useful_threads
from fastsb._settings import Settings
from fastsb._types import Array, Shape, collect_warnings, warn


def solve_arrays(
    kspace: ArrayLike,
    maps: ArrayLike | None,
    mask: ArrayLike | None,
    *,
    settings: Settings,
    threads: int | None,
    callback: Callback | None,
    stated_noise: float | None = None,
    initial: ArrayLike | None = None,
    denoiser: Denoiser | None = None,
    trajectory: ArrayLike | None = None,
    grid: Shape | None = None,
) -> Result:
    """One frame. `stated_noise` is the level that a file gives."""
    began = time.perf_counter()
    request = inputs.checked_request(Request(callback, stated_noise, initial, denoiser))
    return _solve(inputs.one_frame(kspace, maps, mask, trajectory, grid), 1, settings, threads, request, began)


def solve_series(
    kspace: ArrayLike | Sequence[ArrayLike],
    maps: ArrayLike | None,
    masks: Any,
    *,
    settings: Settings,
    threads: int | None,
    callback: Callback | None,
    stated_noise: float | None = None,
    trajectory: Any = None,
    grid: Shape | None = None,
    sets: int = 1,
) -> Result:
    """Frames that share their maps. Without `maps`, so many `sets` are estimated from the pooled frames."""
    began = time.perf_counter()
    request = inputs.checked_request(Request(callback, stated_noise))
    return _solve(inputs.series(kspace, maps, masks, trajectory, grid), sets, settings, threads, request, began)


def _solve(
    given: inputs.Inputs, sets: int, settings: Settings, threads: int | None, request: Request, began: float
) -> Result:
    if given.trajectories:
        needs_maps = given.maps is None and len(given.kspace[0]) > 1
        given = _as_cartesian(given) or within_field_of_view(given, sets, threads, needs_maps)
    return _run(given, sets, settings, threads, request, began)


def _as_cartesian(given: inputs.Inputs) -> inputs.Inputs | None:
    kspace = []
    for data, trajectory in zip(given.kspace, given.trajectories, strict=True):
        if (places := placement(trajectory, given.grid)) is None:
            return None
        kspace.append(places.placed(data))
    return given._replace(kspace=kspace, masks=[None] * len(kspace), trajectories=())


def within_field_of_view(given: inputs.Inputs, sets: int, threads: int | None, needs_maps: bool) -> inputs.Inputs:
    """The scan without any signal from outside the field of view."""
    if (wide := outside.widened(given, needs_maps)) is None:
        return given
    try:
        with collect_warnings():  # whatever concerns the user comes up again
            result = _run(wide, sets, Settings(), threads, Request(), time.perf_counter())
    except ValueError as error:
        if outside.widened(given) is not None:  # it does more than touch the edge
            warn(
                "the readouts see signal from outside the field of view, which may streak the image. It is left in, as "
                f"the wider grid {wide.grid} fails: {error}"
            )
        return given
    with team(useful_threads(arguments.thread_count(threads), (len(wide.kspace[0]), *wide.grid))) as workers:
        return outside.without_outside(workers, given, wide, result)


def _run(
    given: inputs.Inputs, sets: int, settings: Settings, threads: int | None, request: Request, began: float
) -> Result:
    frames, coils, dtype = len(given.kspace), len(given.kspace[0]), arguments.precision(given.kspace[0])
    maps_shape = (sets,) * (sets > 1) + (coils, *given.grid) if given.maps is None else given.maps.shape
    set_axis = maps_shape[: -len(given.grid) - 1]
    arrays = [array for array in (given.kspace[0], given.maps) if array is not None]
    copies = sum(not (array.dtype == dtype and array.flags.c_contiguous) for array in arrays)
    footprint.require_reconstruction((coils, *given.grid), math.prod(set_axis), dtype, settings, copies, frames)
    parts = useful_threads(arguments.thread_count(threads), (coils, frames, *given.grid))
    kspace = [arguments.as_complex("kspace", data, dtype) for data in given.kspace]
    with team(parts) as workers:
        sampling, peak = sampling_of(workers, given, kspace)
        if isinstance(sampling, TrajectorySampling):
            sampling.require_memory(coils, math.prod(set_axis), dtype, settings)
        maps_began = time.perf_counter()
        maps = _maps(workers, given, kspace, sampling, peak, sets)
        maps_seconds = time.perf_counter() - maps_began if given.maps is None else 0.0
        leading = (frames,) * given.is_series + set_axis
        weights = coil_weights(settings, sampling, kspace)
        problem = problem_type(sampling)(workers, maps, sampling, settings, dtype, leading, weights)
        del maps
        result = problem.solve(workers, kspace, peak, request, maps_copier(problem, maps_shape))
    total = time.perf_counter() - began
    result.timings.update(maps=maps_seconds, preconditioner=problem.preconditioner_seconds, total=total)
    result.timings["setup"] = total - maps_seconds - result.timings["iterations"]
    return result


def sampling_of(workers: Team, given: inputs.Inputs, kspace: list[Array]) -> tuple[Sampling, float]:
    """With the peak of the data."""
    if not given.trajectories:
        return CartesianSampling.of(workers, kspace, given.masks)
    trajectories, peak = masks_and_peak(workers, kspace, given.trajectories)
    return TrajectorySampling(trajectories, given.grid, workers.size), peak


def _maps(
    workers: Team, given: inputs.Inputs, kspace: list[Array], sampling: Sampling, peak: float, sets: int
) -> Array | CoarseMaps:
    """(sets, coils, *grid), or an estimate of that."""
    coils, grid, dtype = len(kspace[0]), sampling.grid, kspace[0].dtype
    if not given.trajectories and (given.maps is None or coils > grid[-1]):
        calibration = sampling.calibration(kspace, peak)
        doubt_axes(calibration.kspace, calibration.mask)
    if given.maps is not None:
        return arguments.as_complex("maps", given.maps, dtype).reshape(-1, coils, *grid)
    sets = arguments.integer("sets (at most one for each coil)", sets, 1, coils)
    if coils == 1:
        return np.ones((1, 1, *grid), dtype)
    try:
        if given.trajectories:
            return _maps_along_trajectory(workers, kspace, sampling, peak, sets)
        pooled, contrast = Samples(calibration.kspace, calibration.mask), Contrast.STEADY
        if isinstance(sampling, CartesianSampling) and len(kspace) > 1:
            pooled, contrast = with_pooled_centre(pooled, sampling.samples(kspace))
        return CoarseMaps(*estimate_coarse_maps(workers, *pooled, peak, grid, sets, contrast=contrast))
    except ValueError as error:
        if len(kspace) > 1:
            raise ValueError(f"with all {len(kspace)} frames pooled, {error}") from None
        raise


def _maps_along_trajectory(
    workers: Team, kspace: list[Array], sampling: Sampling, peak: float, sets: int
) -> CoarseMaps:
    """The gridded centre no longer shows which coil is noisy, so that is weighed down beforehand."""
    weights = sampling.coil_weights(kspace)
    if weights is not None:
        kspace = [(data.T * weights).T for data in kspace]
    calibration = sampling.calibration(kspace, peak)
    vectors, margins = estimate_coarse_maps(workers, *calibration[:3], sampling.grid, sets, gridded=True)
    if weights is not None:
        vectors = vectors / weights.reshape(-1, *[1] * len(sampling.grid))
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-18)
    return CoarseMaps(vectors, margins)


def coil_weights(settings: Settings, sampling: Sampling, kspace: Sequence[Array]) -> Array | None:
    """Only runs that go by the noise weigh the coils by it."""
    goes_by_noise = settings.mu is None or settings.start == "fit"
    return sampling.coil_weights(kspace) if goes_by_noise and len(kspace[0]) > 1 else None


def _reshaped(as_given: Callable[[], Array], shape: Shape) -> Array:
    return as_given().reshape(shape)


def maps_copier(problem: Problem, shape: Shape) -> Callable[[], Array]:
    """For a result, which then holds on to no more of the problem than that needs."""
    return functools.partial(_reshaped, problem.maps.as_given, shape)
