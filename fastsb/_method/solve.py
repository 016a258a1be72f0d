"""From the settings and what the scan shows to the numbers of one run, and from those to its image."""

import math
import time
from typing import NamedTuple

import numpy as np

from fastsb._checks.plausibility import warn_of_unsampled_centre
from fastsb._kernels.stencils import Weights
from fastsb._method import constants, noise, weights
from fastsb._method.bregman import History, StoppingRule, split_bregman
from fastsb._method.regularisers import regularisers_for
from fastsb._method.regularisers.base import Context, Denoiser, Regulariser
from fastsb._method.start import Start
from fastsb._method.units import Units
from fastsb._operators.system import LinearSystem
from fastsb._result import Callback, Progress
from fastsb._runtime.progress import announce
from fastsb._runtime.team import Team
from fastsb._settings import USUAL_ITERATIONS, Settings, filled_in
from fastsb._types import Array

MOST_ITERATIONS = 60  # of a run that stops once it has converged


class Plan(NamedTuple):
    """All that the solve goes by. Nothing is left to choose."""

    settings: Settings
    units: Units
    data_weight: float  # mu, for the maps and the sample weights that the kernels hold
    most_iterations: int
    stop: StoppingRule


def make_plan(team: Team, start: Start, stated_noise: float | None, has_denoiser: bool) -> Plan:
    """Fill in every weight that the settings leave open. `stated_noise` is the level by a noise scan."""
    problem, settings, units, settled_step = start.problem, start.problem.settings, start.units, 0.0
    sampling, encoding, smooth_step = problem.sampling, problem.encoding, math.inf
    stops_itself = settings.n_outer is None and settings.prior == "cosines" and settings.mu is None
    if settings.mu is None:
        assert start.fit is not None
        coverage, level = encoding.coverage(team).within_band(sampling.band.share), settings.noise
        if level is None:
            misfit = start.fit.misfit / sampling.weight_of_a_cell  # as if each cell of the grid held one sample
            level = noise.estimate(sampling, encoding, coverage, misfit, start.kspace, units.scale)
            level = noise.reconciled(stated_noise, level)
        warn_of_unsampled_centre((coverage if units.ramp is None else start.system.encoding.coverage(team)).centre)
        units = weights.rescale_for_sparse_image(units, level, start.system.x)
        traits = weights.traits_of(start.fit, units, level, coverage)
        laws = weights.laws_for(encoding.frames, len(encoding.layout.shape), has_denoiser)
        settings = weights.automatic(filled_in(settings, noise=level), laws, traits, units, sampling)
        settled_step = sampling.law_factors.settled_step * laws.settled_step.at(traits)
        smooth_step = settled_step * sampling.law_factors.smooth_step * laws.smooth_step.at(traits)
        smooth_step *= constants.FITTED.folded_smooth_step if sampling.folds > 1 else 1
    if encoding.frames > 1:
        settings = weights.with_time_weights(settings, units)
    pixels = encoding.frames * problem.maps.pixels()[0]
    return Plan(
        settings,
        units,
        data_weight=weights.data_weight(settings) * sampling.gain * problem.maps.strength**2,
        most_iterations=MOST_ITERATIONS if stops_itself else settings.n_outer or USUAL_ITERATIONS,
        stop=StoppingRule(units.level * math.sqrt(pixels), settled_step, stops_itself, start.is_given, smooth_step),
    )


class Run(NamedTuple):
    """An image, and how it was reached."""

    image: Array  # in the user's layout and units
    settings: Settings  # which repeat the run
    history: History
    data_residuals: list[float]
    timings: dict[str, float]
    has_denoiser: bool
    was_interrupted: bool  # by the callback


def solve(team: Team, start: Start, plan: Plan, callback: Callback | None, denoiser: Denoiser | None) -> Run:
    """Improve the start's image in place."""
    settings, system = plan.settings, start.system
    regularisers = _weigh(team, system, plan, denoiser)
    announce("iterations")
    began, residuals, was_interrupted = time.perf_counter(), [], False
    has_split = settings.start != "sos" or start.is_given
    for history in split_bregman(team, system, regularisers, settings, has_split):
        residuals.append(start.data.residual(history.explained[-1]))
        done = len(residuals)
        announce("iterations", min(done / (settings.n_outer or USUAL_ITERATIONS), 1))
        if callback is not None:
            was_interrupted = _wants_to_stop(callback, Progress(done, residuals[-1], plan.units.image(system.x)))
        if was_interrupted or done == plan.most_iterations or plan.stop.has_converged(history, system.direction):
            break
    del regularisers  # before the image adds to the memory
    image = plan.units.image(system.x)
    timings = {"iterations": time.perf_counter() - began, "pcg": history.pcg_seconds}
    settings = filled_in(settings, n_outer=len(residuals))
    return Run(image, settings, history, residuals, timings, denoiser is not None, was_interrupted)


def _wants_to_stop(callback: Callback, progress: Progress) -> bool:
    try:
        return isinstance(answer := callback(progress), bool | np.bool_) and bool(answer)
    except StopIteration:
        return True


def _weigh(team: Team, system: LinearSystem, plan: Plan, denoiser: Denoiser | None) -> list[Regulariser]:
    """Build the regularisers, and A from their terms and the data's."""
    settings = plan.settings
    unit = max(plan.data_weight, settings.lam, settings.gamma)
    context = Context(team, settings, plan.units, unit, system.encoding, system.x, system.timeline, denoiser)
    regularisers = regularisers_for(context)
    terms = [Weights(mu=plan.data_weight / unit), *(regulariser.weights for regulariser in regularisers)]
    system.weigh(Weights(*map(sum, zip(*terms, strict=True))), kind=settings.preconditioner)
    return regularisers
