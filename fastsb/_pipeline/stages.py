"""The one way from k-space to an image. Single calls, series, batches, files and `Solver` all take it."""

import dataclasses
import functools
import math
import time
from typing import NamedTuple

import numpy as np

from fastsb._calibration.espirit import Calibration, Estimate, estimate_maps
from fastsb._calibration.pooling import Pooled
from fastsb._checks import arguments
from fastsb._findings import collect_warnings, warn
from fastsb._io.scan import Frame
from fastsb._method import footprint
from fastsb._method.audit import Review, audit
from fastsb._method.ghosts import remove_ghosts
from fastsb._method.misfit import Misfit, measure_misfit
from fastsb._method.sampling import CartesianSampling
from fastsb._method.solve import make_plan, solve
from fastsb._method.start import Problem, Start, find_start
from fastsb._pipeline.acquisition import Acquisition, acquire, without_delays
from fastsb._pipeline.inputs import Inputs, Request, checked_inputs, set_axis
from fastsb._pipeline.outer_signal import without_outer_signal
from fastsb._pipeline.planner import Group, SliceCalibration
from fastsb._pipeline.repair import Attempt, Trials, foreseen, repaired
from fastsb._result import Result, empty_result
from fastsb._runtime import team as teams
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.progress import announce, portion
from fastsb._runtime.team import Team
from fastsb._settings import DEFAULTS, makes_fit, prior_notes
from fastsb._types import Array, Shape


def run_stages(inputs: Inputs, request: Request) -> Result:
    """Reconstruct checked inputs."""
    began = time.perf_counter()
    require_memory(inputs, request)
    with teams.team(thread_count(inputs, request.threads)) as team:
        acquisition = acquire(team, inputs)
        if request.settings.repair and makes_fit(request.settings):
            acquisition = without_delays(acquisition)
        acquisition, done = without_outer_signal(team, acquisition, request, _reconstruct)
        with portion(done, 1):
            result = _reconstruct(team, acquisition, request)
    timings = result.timings
    timings["total"] = time.perf_counter() - began
    timings["setup"] = timings["total"] - timings["maps"] - timings["iterations"]
    return result


def _reconstruct(team: Team, acquisition: Acquisition, request: Request) -> Result:
    """Calibration, start, repair, plan, solve, audit, result."""
    sets = set_axis(acquisition.maps, acquisition.sampling.grid, request.sets)
    trials = Trials.on(team, acquisition, request.settings, sets)
    with single_threaded_blas():  # but not for the user's callback and denoiser
        first = _calibrated_start(trials, request)
        start = first.start
        is_set_up = start.problem is acquisition.maps
        timings = {"maps": first.seconds, "preconditioner": 0.0 if is_set_up else start.problem.preconditioner_seconds}
        if start.is_empty:
            cause = "the maps are zero wherever there is signal" if acquisition.peak else "kspace is all zero"
            warn(f"{cause}, so the image is zero")
            image, problem = np.zeros(start.units.shape, start.problem.dtype), start.problem
            return empty_result(image, acquisition.sampling.grid, problem.settings, problem.copy_maps)
        start, review = _reviewed(trials, request, first)
    del first  # whose calibration data may be a whole frame
    start.problem.maps.release_sketch()  # few audits need it again
    start = start.with_first_image(team, request.initial)
    plan = make_plan(team, start, acquisition.noise, has_denoiser=request.denoiser is not None)
    run = solve(team, start, plan, request.callback, request.denoiser)
    misfit, notes = audit(team, start, plan, run, review)
    notes = (*prior_notes(request.settings), *acquisition.notes, *notes)
    return Result(
        run.image, run.settings, run.history.pcg_iterations, run.history.residuals, run.data_residuals,
        timings | run.timings, start.problem.copy_maps, notes, misfit.on_grid,
    )  # fmt: skip


class _First(NamedTuple):
    """The first image of a run."""

    start: Start
    estimate: Estimate | None = None  # of its maps
    misfit: Misfit | None = None  # if that has been measured already
    seconds: float = 0.0  # that the maps took


def _calibrated_start(trials: Trials, request: Request) -> _First:
    team, acquisition, settings = trials.team, trials.acquisition, request.settings
    kspace = acquisition.kspace
    if isinstance(kept := acquisition.maps, Problem):  # a `Solver`'s, which suits coils of equal noise
        if trials.coil_weights is None:
            return _First(find_start(team, kept, kspace, acquisition.peak, acquisition.is_series))
        acquisition = acquisition._replace(maps=kept.copy_maps())

    began = time.perf_counter()
    maps = calibrate(team, acquisition, request)
    seconds = 0.0 if isinstance(acquisition.maps, np.ndarray) else time.perf_counter() - began
    if not isinstance(maps, Estimate):
        return _First(trials.start_with(maps), seconds=seconds)
    if settings.repair and makes_fit(settings) and (mended := foreseen(trials, maps)):
        return _First(mended.start, mended.estimate, mended.misfit, seconds)
    return _First(trials.start_with(maps.maps), maps, seconds=seconds)


def _reviewed(trials: Trials, request: Request, first: _First) -> tuple[Start, Review]:
    """Check the fit against the data. Mend estimated maps, unless other frames share them, and then the fit."""
    team, acquisition = trials.team, trials.acquisition
    settings, source = request.settings, acquisition.maps
    start, estimate, misfit, _ = first
    if misfit is None and start.fit is not None:
        misfit = measure_misfit(team, start)
    if estimate is None or misfit is None:
        return start, Review(misfit, acquisition.has_users_maps, estimate and estimate.finding)
    if not isinstance(source, SliceCalibration):
        attempt = Attempt(estimate, start, misfit)
        estimate, start, misfit = repaired(trials, attempt, settings.repair, is_foreign=source is not None)
    starts_from_fit = start.problem.settings.start == "fit" and request.initial is None
    if settings.repair and starts_from_fit and estimate.is_separate and remove_ghosts(team, start, estimate.thumbnail):
        note = "the coils alone left ghosts, which the separate calibration scan has helped to put back in place"
        estimate = estimate._replace(notes=(*estimate.notes, note))
    return start, Review(misfit, False, estimate.finding, estimate.notes)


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


def calibrate(team: Team, acquisition: Acquisition, request: Request) -> Array | Estimate:
    """The maps as (sets, coils, *grid), or a coarse estimate of them. One that frames share is repaired already."""
    kspace, sampling, source, sets = acquisition.kspace, acquisition.sampling, acquisition.maps, request.sets
    coils, grid, dtype = len(kspace[0]), sampling.grid, kspace[0].dtype
    # Estimating maps looks at the data. With given ones, the coils may still be last in both arrays.
    if isinstance(sampling, CartesianSampling) and (coils > grid[-1] if isinstance(source, np.ndarray) else coils == 1):
        sampling.warn_of_appearance(kspace)
    if isinstance(source, np.ndarray):
        maps = arguments.as_complex("maps", source, dtype).reshape(-1, coils, *grid)
        if sets not in (1, len(maps)):
            raise ValueError(f"sets={sets} is for estimating maps, and the given ones have {len(maps)}")
        return maps
    arguments.integer("sets (at most one for each coil)", sets, 1, coils)
    if coils == 1:
        return np.ones((1, 1, *grid), dtype)
    announce("maps")
    try:
        if isinstance(source, SliceCalibration):
            may_repair = request.settings.repair if makes_fit(request.settings) else None
            return source.maps((sets, may_repair), functools.partial(_for_slice, team, grid, sets, may_repair))
        own = acquire(team, source) if isinstance(source, Inputs) else acquisition
        return estimate_maps(team, calibration_data(own), grid, sets)._replace(is_separate=own is not acquisition)
    except ValueError as error:
        if len(kspace) > 1:
            raise ValueError(f"with all {len(kspace)} frames pooled, {error}") from None
        raise


def _for_slice(team: Team, grid: Shape, sets: int, may_repair: bool | None, pooled: Pooled) -> Estimate:
    """The maps of all frames of a slice. They are checked on its witness, unless `may_repair` is None."""

    def acquired(frame: Frame, name: str) -> Acquisition:
        as_given = acquire(team, checked_inputs(Group([frame]), name))
        return without_delays(as_given) if may_repair else as_given

    data = calibration_data(acquired(pooled.data, "calibration"))
    estimate, witness = estimate_maps(team, data._replace(contrast=pooled.contrast), grid, sets), pooled.witness
    if witness is None or may_repair is None:
        return estimate
    estimate = estimate._replace(is_separate=witness.calibration is not None)
    with collect_warnings():  # they come up when it is the frame's own turn
        acquisition = acquired(dataclasses.replace(witness, calibration=None, grid=grid), "kspace")
    trials = Trials.on(team, acquisition, DEFAULTS, (sets,))
    first = trials.attempt(estimate)
    return estimate if first is None else repaired(trials, first, may_repair, is_foreign=True).estimate


def calibration_data(acquisition: Acquisition) -> Calibration:
    """The Cartesian k-space that an acquisition offers for estimating maps."""
    return acquisition.sampling.calibration(acquisition.kspace, acquisition.peak, acquisition.name)
