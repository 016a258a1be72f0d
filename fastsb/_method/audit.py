"""Judging a finished run, and telling the user if it has come out badly."""

import math

from fastsb._method import noise
from fastsb._method.bregman import History
from fastsb._method.noise_profile import noise_profile
from fastsb._method.plan import Plan
from fastsb._method.solve import Run
from fastsb._method.start import Start
from fastsb._method.stop import FEWEST_ITERATIONS, StoppingRule
from fastsb._settings import Settings, chooses_length
from fastsb._types import warn

_MOST_RESIDUAL, _ABOVE_NOISE = 0.4, 4  # of the data; times the energy of their noise
_GROWTH = 1.5  # of the data residual, over its least
_RESOLVED_RESIDUAL = 0.01  # growth below this is of no concern
_DENOISERS_RESIDUAL, _BEYOND_EXCUSE = 0.15, 2  # a denoiser that merely blurs leaves less
_CHECK_DENOISER = "Check that the denoiser keeps the image's units, orientation and phase, and amplifies nothing"


def audit(start: Start, plan: Plan, run: Run) -> None:
    """Warn of solves that failed, of a run that has not converged, and of an image that does not explain its data."""
    asked, residuals = start.problem.settings, run.data_residuals
    _warn_of_pcg(run.history, asked)
    if run.was_interrupted or run.history.breakdowns:
        return
    # The automatic mu fits all but the noise, given a few iterations.
    should_fit = asked.mu is None and asked.smoothing <= 2 and len(residuals) >= FEWEST_ITERATIONS
    if should_fit and run.has_denoiser and _is_denoisers_fault(start, residuals[-1]):
        warn(
            f"the run did not converge on the data: the denoiser keeps the image from explaining {residuals[-1]:.0%} "
            f"of them. {_CHECK_DENOISER}"
        )
        return
    if asked.mu is None or chooses_length(asked):
        warn_of_convergence(run.history, plan.stop, residuals, chooses_length(asked), run.has_denoiser)
    if should_fit:
        start.problem.sampling.warn_of_aliasing(len(start.kspace[0]))
        _warn_of_misfit(start, residuals[-1])


def _warn_of_misfit(start: Start, residual: float) -> None:
    data = start.data
    unexplained = (residual**2 * data.energy + data.discarded) / (data.energy + data.discarded)
    if unexplained < _MOST_RESIDUAL**2 or unexplained <= _ABOVE_NOISE * _noise_fraction(start):
        return
    if causes := start.problem.sampling.causes_of_misfit(start.kspace):
        fraction = math.sqrt(unexplained)
        warn(f"the image leaves {fraction:.0%} of the data unexplained, far more than their noise: {causes}")


def _noise_fraction(start: Start) -> float:
    """The fraction of the data's energy that is noise, by the samples alone: wrong maps raise the run's estimate."""
    sampling, kspace = start.problem.sampling, start.kspace
    level = noise.from_samples(sampling, kspace, noise_profile(sampling, kspace))
    return max(level, start.problem.settings.noise or 0) ** 2 / sampling.mean_power(kspace)


def _is_denoisers_fault(start: Start, residual: float) -> bool:
    """Whether the data residual is far more than noise, or maps that do not fit, account for."""
    assert start.fit is not None
    excusable = max(start.fit.misfit / start.data.energy, _noise_fraction(start))
    return residual**2 > _DENOISERS_RESIDUAL**2 + _BEYOND_EXCUSE * excusable


def warn_of_convergence(
    history: History, stop: StoppingRule, residuals: list[float], chose_length: bool, has_denoiser: bool = False
) -> None:
    """Warn of a data residual that grows; and, unless the user has fixed the length, of an image that still moves."""
    late = residuals[FEWEST_ITERATIONS - 1 :]
    if not late or stop.last_step(history) < stop.settled_step:
        return
    worst, least = max(late[-3:]), min(late[: max(len(late) - 2, 1)])
    # From a fit that explains too much, the residual rightly rises, in ever shorter steps.
    slows_down = max(history.moved[-3:]) <= min(history.moved[:-3])
    if worst > _RESOLVED_RESIDUAL and worst > _GROWTH * least and not slows_down:
        advice = "Check that any maps fit the data; then try less smoothing (--smoothing 0.5)"
        warn(
            f"the run did not converge: its data residual grew or swung, from {least:.3f} to {worst:.3f}. "
            + (_CHECK_DENOISER if has_denoiser else f"{advice} or more PCG steps (--max-pcg 3)")
        )
    elif chose_length and stop.is_still_moving(history):
        warn(
            f"the image had not settled after {len(residuals)} iterations: it still moved by "
            f"{stop.last_step(history):.2%} of its brightness in each. Allow more, as with "
            "Settings(n_outer=200) or --n-outer 200. " + (_CHECK_DENOISER if has_denoiser else "Check any maps too")
        )


def _warn_of_pcg(history: History, settings: Settings) -> None:
    solves = len(history.residuals)
    capped = [
        residual
        for residual, steps in zip(history.residuals, history.pcg_iterations, strict=True)
        if residual > settings.tol > 0 and steps == settings.max_pcg
    ]
    if history.breakdowns:
        warn(f"PCG broke down in {history.breakdowns} of {solves} solves: the system is singular. Raise gamma")
    elif capped:
        warn(
            f"PCG reached max_pcg={settings.max_pcg} before tol={settings.tol:g} in {len(capped)} of {solves} solves, "
            f"with a relative residual of up to {max(capped):.1e}"
        )
