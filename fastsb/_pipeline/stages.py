"""The one way from k-space to an image. Single calls, series, batches, files and `Solver` all take it."""

import math
import time

import numpy as np

from fastsb._checks import arguments
from fastsb._method import footprint
from fastsb._method.audit import audit
from fastsb._method.plan import make_plan
from fastsb._method.problem import Problem, coil_weights
from fastsb._method.solve import solve
from fastsb._method.start import find_start
from fastsb._pipeline.acquisition import Acquisition, acquire
from fastsb._pipeline.calibration import calibrate
from fastsb._pipeline.inputs import Inputs, Request, set_axis
from fastsb._pipeline.outer_signal import without_outer_signal
from fastsb._result import Result, empty_result
from fastsb._runtime import team as teams
from fastsb._runtime.parallel import Team
from fastsb._runtime.progress import announce, portion
from fastsb._settings import prior_notes
from fastsb._types import warn


def run_stages(inputs: Inputs, request: Request) -> Result:
    """Reconstruct checked inputs."""
    began = time.perf_counter()
    require_memory(inputs, request)
    with teams.team(thread_count(inputs, request.threads)) as team:
        acquisition = acquire(team, inputs)
        acquisition, done = without_outer_signal(team, acquisition, request.sets, _reconstruct)
        with portion(done, 1):
            result = _reconstruct(team, acquisition, request)
    timings = result.timings
    timings["total"] = time.perf_counter() - began
    timings["setup"] = timings["total"] - timings["maps"] - timings["iterations"]
    return result


def _reconstruct(team: Team, acquisition: Acquisition, request: Request) -> Result:
    """Calibration, start, plan, solve, audit, result."""
    problem, timings = _calibrated_problem(team, acquisition, request)
    start = find_start(team, problem, acquisition.kspace, acquisition.peak, acquisition.is_series, request.initial)
    if start.is_empty:
        cause = "the maps are zero wherever there is signal" if acquisition.peak else "kspace is all zero"
        warn(f"{cause}, so the image is zero")
        return empty_result(np.zeros(start.units.shape, problem.dtype), problem.settings, problem.copy_maps)
    plan = make_plan(team, start, acquisition.noise, has_denoiser=request.denoiser is not None)
    run = solve(team, start, plan, request.callback, request.denoiser)
    audit(start, plan, run)
    return Result(
        run.image, run.settings, run.history.pcg_iterations, run.history.residuals, run.data_residuals,
        timings | run.timings, problem.copy_maps, prior_notes(request.settings),
    )  # fmt: skip


def _calibrated_problem(team: Team, acquisition: Acquisition, request: Request) -> tuple[Problem, dict[str, float]]:
    """The maps and the operators, and the seconds that they took. A `Solver` has kept them, for equal coils."""
    kspace, sampling, settings = acquisition.kspace, acquisition.sampling, request.settings
    weights = coil_weights(settings, sampling, kspace)
    if isinstance(kept := acquisition.maps, Problem):
        if weights is None:
            return kept, {"maps": 0.0, "preconditioner": 0.0}
        acquisition = acquisition._replace(maps=kept.copy_maps())
    sets = set_axis(acquisition.maps, sampling.grid, request.sets)
    sampling.require_memory(len(kspace[0]), math.prod(sets), kspace[0].dtype, settings)
    began = time.perf_counter()
    maps = calibrate(team, acquisition, request.sets)
    seconds = 0.0 if isinstance(acquisition.maps, np.ndarray) else time.perf_counter() - began
    announce("set-up")
    problem = Problem(team, maps, sampling, settings, kspace[0].dtype, sets, weights)
    return problem, {"maps": seconds, "preconditioner": problem.preconditioner_seconds}


def thread_count(inputs: Inputs, threads: int | None) -> int:
    """The threads that are worth starting for these inputs, of those that the caller allows."""
    coils, *grid = inputs.shape
    return teams.useful_threads(arguments.thread_count(threads), (coils, len(inputs.kspace), *grid))


def require_memory(inputs: Inputs, request: Request) -> None:
    """Refuse a job that cannot fit, before anything is copied. A `Solver` has done so already."""
    if isinstance(inputs.maps, Problem):
        return
    arrays = [array for array in (inputs.kspace[0], inputs.maps) if isinstance(array, np.ndarray)]
    copies = sum(not (array.dtype == inputs.dtype and array.flags.c_contiguous) for array in arrays)
    sets = math.prod(set_axis(inputs.maps, inputs.grid, min(request.sets, inputs.shape[0])))
    footprint.require_reconstruction(inputs.shape, sets, inputs.dtype, request.settings, copies, len(inputs.kspace))


def blank_result(inputs: Inputs, request: Request) -> Result:
    """What stands in for a frame without maps, so that the others of its scan keep their places."""
    warn("it has no calibration region, nor has the rest of its slice, so its image is left zero")
    sets, dtype = set_axis(None, inputs.grid, request.sets), inputs.dtype
    maps_shape = (*sets, *inputs.shape)
    return empty_result(np.zeros((*sets, *inputs.grid), dtype), request.settings, lambda: np.zeros(maps_shape, dtype))
