"""The one way from k-space to an image. Single calls, series, batches, files and `Solver` all take it."""

import contextlib
import dataclasses
import math
import time

import numpy as np

from fastsb._calibration.espirit import Estimate, estimate_maps
from fastsb._calibration.pooling import Pooled
from fastsb._calibration.support import Thumbnail
from fastsb._checks import arguments
from fastsb._findings import Code, collect_warnings, warn
from fastsb._method import footprint
from fastsb._method.audit import Review, audit
from fastsb._method.ghosts import remove_ghosts
from fastsb._method.sampling import CartesianSampling
from fastsb._method.solve import make_plan, solve
from fastsb._method.start import Problem, Start
from fastsb._pipeline.acquisition import acquire
from fastsb._pipeline.candidates import REPAIRS, correct_gradient_delays, repaired, without_density_weights
from fastsb._pipeline.inputs import Inputs, Request, SharedMaps, checked_inputs, set_axis
from fastsb._pipeline.model import Model
from fastsb._pipeline.outer_signal import without_outer_signal
from fastsb._pipeline.planner import Group, SliceCalibration
from fastsb._result import Result, empty_result
from fastsb._runtime import team as teams
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.progress import announce, portion
from fastsb._runtime.team import Team
from fastsb._settings import makes_fit, prior_notes
from fastsb._types import Shape

_MOST_LEFT_OUT = 0.2  # of the samples; if more disagree, those that are left may be no better


def run_stages(inputs: Inputs, request: Request) -> Result:
    """Reconstruct checked inputs."""
    began = time.perf_counter()
    require_memory(inputs, request)
    inputs = with_shared_maps(inputs, request)
    with teams.team(thread_count(inputs, request.threads)) as team:
        with single_threaded_blas():  # but not for the user's callback and denoiser
            model = without_density_weights(_first_model(team, inputs, request))
            # Gradient delays come before signal from outside the field of view, for which they would pass.
            model, done = without_outer_signal(repaired(model, [correct_gradient_delays]))
        with portion(done, 1):
            with single_threaded_blas():
                maps_began = time.perf_counter()
                timings = {"maps": time.perf_counter() - maps_began if model.source and model.estimate else 0.0}
                start, review = _reviewed(repaired(model, REPAIRS), inputs, request)
            del model  # whose first fit and calibration data may be as large as the scan
            timings["preconditioner"] = 0.0 if start.problem is inputs.maps else start.problem.preconditioner_seconds
            result = _solved(team, start, review, inputs, request)
    result.timings.update(timings, total=time.perf_counter() - began)
    result.timings["setup"] = result.timings["total"] - timings["maps"] - result.timings["iterations"]
    return result


def _reviewed(model: Model, inputs: Inputs, request: Request) -> tuple[Start, Review]:
    """Collect what is known of the repaired model. A separate reference scan may then improve its fit."""
    start, delays, settings = model.start, model.acquisition.delays, request.settings
    if start.is_empty:
        reason = "the maps are zero wherever there is signal" if model.acquisition.peak else "kspace is all zero"
        warn(f"{reason}, so the image is zero")
        return start, Review(None, False)
    notes = [*prior_notes(settings), *start.problem.sampling.notes(inputs.dtype), *([delays.note] if delays else [])]
    notes += model.notes
    finding, misfit = None, model.misfit if start.fit else None
    if model.source or isinstance(model.maps, Estimate):
        estimate, has_tried_two = model.estimate, request.sets is None and model.may_be_repaired
        folds = estimate.overlaps and not (has_tried_two or estimate.maps.open_axes or start.problem.maps.sets > 1)
        notes += estimate.notes
        finding = estimate.finding or (Code.FOLD_OVER() if folds else None)
    if (share := model.left_out) > _MOST_LEFT_OUT and (cause := start.problem.sampling.cause_of_misfit(start.kspace)):
        finding = Code.MUCH_LEFT_OUT(share=share, cause=cause)
    if start.units.merges_sets:
        notes.append("the object folds over, so a second set of maps has been used, and merged with the first")
    starts_from_fit = start.problem.settings.start == "fit" and request.initial is None
    reference = _reference(model, inputs) if settings.repair and starts_from_fit else None
    if reference and remove_ghosts(model.team, start, reference):
        notes.append("the coils alone left ghosts, which the separate calibration scan has helped to put back in place")
    return start, Review(misfit, isinstance(inputs.maps, np.ndarray | Problem), finding, tuple(notes))


def _solved(team: Team, start: Start, review: Review, inputs: Inputs, request: Request) -> Result:
    """Plan the run, solve, and audit the image."""
    if start.is_empty:
        problem = start.problem
        return empty_result(
            np.zeros(start.units.shape, problem.dtype), inputs.grid, problem.settings, problem.copy_maps
        )
    start.problem.maps.release_sketch()  # few audits need it again
    start = start.with_first_image(team, request.initial)
    plan = make_plan(team, start, inputs.noise, has_denoiser=request.denoiser is not None)
    run = solve(team, start, plan, request.callback, request.denoiser)
    misfit, notes = audit(team, start, plan, run, review)
    return Result(
        run.image, run.settings, run.history.pcg_iterations, run.history.residuals, run.data_residuals, run.timings,
        start.maps_of_result(), notes, misfit.on_grid,
    )  # fmt: skip


def _reference(model: Model, inputs: Inputs) -> Thumbnail | None:
    """Return the picture of the object by a separate calibration scan, if there is one, whoever made the maps."""
    if inputs.reference is None or inputs.shape[0] == 1:
        return None
    if model.source is not None or isinstance(model.maps, Estimate):
        return model.estimate.thumbnail
    with collect_warnings(), contextlib.suppress(ValueError):  # given maps need no usable reference
        return dataclasses.replace(model, source=acquire(model.team, inputs.reference)).estimate.thumbnail
    return None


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
    sets = math.prod(set_axis(inputs.maps, inputs.grid, min(request.sets or 1, inputs.shape[0])))
    footprint.require_reconstruction(inputs.shape, sets, inputs.dtype, request.settings, copies, len(inputs.kspace))


def _first_model(team: Team, inputs: Inputs, request: Request) -> Model:
    """Return the data as they are, with given or shared maps, or else with the data for estimating some."""
    data, maps, sets = acquire(team, inputs), inputs.maps, request.sets
    sampling, coils, grid = data.sampling, inputs.shape[0], inputs.grid
    model = Model(team, data, sampling, None, None, sets, request.settings, set_axis(maps, grid, sets))
    # Estimating maps looks at the data. With given ones, the coils may still be last in both arrays.
    needs_check = coils > grid[-1] if isinstance(maps, np.ndarray) else coils == 1 and not isinstance(maps, Problem)
    if isinstance(sampling, CartesianSampling) and needs_check:
        sampling.warn_of_appearance(data.kspace)
    if isinstance(maps, np.ndarray):
        maps = arguments.as_complex("maps", maps, inputs.dtype).reshape(-1, coils, *grid)
        if sets not in (None, 1, len(maps)):
            raise ValueError(f"sets={sets} is for estimating maps, and the given ones have {len(maps)}")
    if isinstance(maps, np.ndarray | Problem):
        return dataclasses.replace(model, maps=maps)
    arguments.integer("sets (at most one for each coil)", sets or 1, 1, coils)
    if coils == 1:
        return dataclasses.replace(model, maps=np.ones((1, 1, *grid), inputs.dtype))
    if maps is None:
        return dataclasses.replace(model, source=acquire(team, inputs.reference) if inputs.reference else data)
    assert isinstance(maps, SharedMaps)
    return dataclasses.replace(model, acquisition=data.delayed(maps.delays), maps=maps.estimate)


def with_shared_maps(inputs: Inputs, request: Request) -> Inputs:
    """Return the inputs with the maps of their slice, which its first frame estimates for all."""
    if not isinstance(inputs.maps, SliceCalibration) or inputs.shape[0] == 1:
        return inputs
    sets, may_repair = request.sets, request.settings.repair and makes_fit(request.settings)
    arguments.integer("sets (at most one for each coil)", sets or 1, 1, inputs.shape[0])

    def estimate(pooled: Pooled) -> SharedMaps:
        with teams.team(thread_count(inputs, request.threads)) as team, single_threaded_blas():
            return _for_slice(team, inputs.grid, sets, may_repair, pooled)

    return dataclasses.replace(inputs, maps=inputs.maps.maps((sets, may_repair), estimate))


def _for_slice(team: Team, grid: Shape, sets: int | None, may_repair: bool, pooled: Pooled) -> SharedMaps:
    """Find the maps and the gradient delays for all frames of a slice. One frame tests them."""
    announce("maps")
    source = acquire(team, checked_inputs(Group([pooled.data]), "calibration"))
    source = dataclasses.replace(source, contrast=pooled.contrast)
    estimate = estimate_maps(team, source.calibration, grid, sets or 1)
    if pooled.example is None or not may_repair:
        return SharedMaps(estimate)
    with collect_warnings():  # they come up when it is the frame's own turn
        data = acquire(team, checked_inputs(Group([dataclasses.replace(pooled.example, calibration=None, grid=grid)])))
    model = repaired(Model(team, data, data.sampling, source, estimate, sets), [correct_gradient_delays, *REPAIRS])
    return SharedMaps(model.estimate, model.acquisition.delays)
