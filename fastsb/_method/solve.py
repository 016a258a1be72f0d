"""Carrying out a plan: Algorithm 1 until the stop, with the user's callback and denoiser."""

import time
from typing import NamedTuple

from fastsb._kernels.stencils import Weights
from fastsb._method.bregman import History, split_bregman
from fastsb._method.callback import wants_to_stop
from fastsb._method.plan import Plan
from fastsb._method.regularisers import regularisers_for
from fastsb._method.regularisers.base import Context, Denoiser, Regulariser
from fastsb._method.start import Start
from fastsb._operators.system import LinearSystem
from fastsb._result import Callback
from fastsb._runtime.parallel import Team
from fastsb._runtime.progress import announce
from fastsb._settings import USUAL_ITERATIONS, Settings, filled_in
from fastsb._types import Array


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
            was_interrupted = wants_to_stop(callback, done, residuals[-1], lambda: plan.units.image(system.x))
        if was_interrupted or done == plan.most_iterations or plan.stop.has_converged(history, system.direction):
            break
    del regularisers  # before the image adds to the memory
    image = plan.units.image(system.x, team)
    timings = {"iterations": time.perf_counter() - began, "pcg": history.pcg_seconds}
    settings = filled_in(settings, n_outer=len(residuals))
    return Run(image, settings, history, residuals, timings, denoiser is not None, was_interrupted)


def _weigh(team: Team, system: LinearSystem, plan: Plan, denoiser: Denoiser | None) -> list[Regulariser]:
    """Build the regularisers, and A from their terms and the data's."""
    settings = plan.settings
    unit = max(plan.data_weight, settings.lam, settings.gamma)
    context = Context(team, settings, plan.units, unit, system.encoding, system.x, system.timeline, denoiser)
    regularisers = regularisers_for(context)
    terms = [Weights(mu=plan.data_weight / unit), *(regulariser.weights for regulariser in regularisers)]
    system.weigh(Weights(*map(sum, zip(*terms, strict=True))), kind=settings.preconditioner)
    return regularisers
