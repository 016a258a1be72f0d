"""Judging a finished run, and telling the user if it has come out badly.

A warning takes a misfit of 0.4, or 40% of the data and far more than their noise. Along a trajectory it takes 0.6, or
0.3 near the edges. Given maps that fail only near the edges earn a note.
"""

import math
from typing import NamedTuple

from fastsb._findings import Code, Finding, warn
from fastsb._method import noise
from fastsb._method.bregman import FEWEST_ITERATIONS, History, StoppingRule
from fastsb._method.misfit import GRAVE, Misfit, measure_misfit
from fastsb._method.noise import noise_profile
from fastsb._method.solve import Plan, Run
from fastsb._method.start import Start
from fastsb._runtime.team import Team
from fastsb._settings import Settings

_MOST_RESIDUAL, _ABOVE_NOISE = 0.4, 4  # of the data; times the energy of their noise
_MOST_MISFIT = 0.4  # of the bright level; sound scans stay under 0.3
_LIKE_THE_FIT = 2  # times the energy that the fit leaves
_LIKE_ITS_ALIAS = 0.8  # of the peak; what is missing shows in its aliases too
_GROWTH = 1.5  # of the data residual, over its least
_RESOLVED_RESIDUAL = 0.01  # growth below this is of no concern
_DENOISERS_RESIDUAL, _BEYOND_EXCUSE = 0.15, 2  # a denoiser that merely blurs leaves less


class Review(NamedTuple):
    """What is known of a run before it is solved."""

    misfit: Misfit | None  # of the least-squares fit, if there is one
    has_users_maps: bool
    finding: Finding | None = None  # about estimated maps
    notes: tuple[str, ...] = ()


def audit(team: Team, start: Start, plan: Plan, run: Run, review: Review) -> tuple[Misfit, tuple[str, ...]]:
    """Find the image's misfit, and warn of the one likeliest cause if it is bad."""
    notes = review.notes
    _warn_of_pcg(run.history, start.problem.settings)
    fault = review.finding
    if fault is None and not (run.was_interrupted or run.history.breakdowns):
        fault = _fault_of_fit(start, review)
        if fault is not None and fault.code is Code.MISFIT_AT_EDGE:
            notes, fault = (*notes, str(fault)), None
        fault = fault or _fault_of_run(start, plan, run, review.has_users_maps)
    if fault is not None:
        warn(fault)
    return _misfit_of_image(team, start, run, review.misfit), notes


def _misfit_of_image(team: Team, start: Start, run: Run, of_fit: Misfit | None) -> Misfit:
    """An image that leaves little more than the fit does leaves the same signal, and some more of the noise."""
    left = run.data_residuals[-1] ** 2 * start.data.energy
    if of_fit is not None and start.fit is not None and left < _LIKE_THE_FIT * start.fit.misfit:
        return of_fit
    return measure_misfit(team, start)


def _fault_of_run(start: Start, plan: Plan, run: Run, has_users_maps: bool) -> Finding | None:
    """A warning of what the fit has not shown. With few coils, that explains any data."""
    asked, residuals = start.problem.settings, run.data_residuals
    # The automatic mu fits all but the noise, given a few iterations.
    should_fit = asked.mu is None and asked.smoothing <= 2 and len(residuals) >= FEWEST_ITERATIONS
    if should_fit and run.has_denoiser and _is_denoisers_fault(start, residuals[-1]):
        return Code.DENOISER_RESISTS(share=residuals[-1])
    fault = start.problem.sampling.shortfall(len(start.kspace[0])) if should_fit else None
    if not fault and (asked.mu is None or asked.n_outer is None):
        fault = convergence_fault(run.history, plan.stop, residuals, asked.n_outer is None, run.has_denoiser)
    if not fault and should_fit:
        fault = _widespread_fault(start, residuals[-1] ** 2 * start.data.energy, has_users_maps)
    return fault


def _widespread_fault(start: Start, left: float, has_users_maps: bool) -> Finding | None:
    """A warning if an image has `left` much of the data's energy, and far more than their noise."""
    unexplained = (left + start.data.discarded) / (start.data.energy + start.data.discarded)
    if unexplained < _MOST_RESIDUAL**2 or unexplained <= _ABOVE_NOISE * _noise_fraction(start):
        return None
    cause = _cause(start, has_users_maps)
    return Code.WIDESPREAD_MISFIT(share=math.sqrt(unexplained), cause=cause) if cause else Code.ALREADY_REPORTED()


def _fault_of_fit(start: Start, review: Review) -> Finding | None:
    """Judge what the least-squares fit leaves, for which no weight or denoiser is to blame."""
    misfit, has_users_maps = review.misfit, review.has_users_maps
    if misfit is None or start.fit is None:
        return None
    if fault := _widespread_fault(start, start.fit.misfit, has_users_maps):
        return fault
    factors = start.problem.sampling.law_factors
    if misfit.peak <= GRAVE:
        return None
    outside = misfit.outside(start.problem.maps)
    is_cropped = (misfit.beyond_noise() * outside).max() > _LIKE_ITS_ALIAS * misfit.peak
    is_lost = is_cropped and misfit.is_compact and not has_users_maps
    if misfit.peak <= _MOST_MISFIT * (factors.edge_misfit if misfit.peaks_at_edge else factors.misfit) and not is_lost:
        return None
    pixel = misfit.worst_pixel(outside if is_cropped else True)
    if has_users_maps and misfit.is_confined_to_edges and not is_cropped:
        return Code.MISFIT_AT_EDGE(peak=misfit.peak, pixel=pixel)
    if (cause := _cause(start, has_users_maps)) is None:
        return Code.ALREADY_REPORTED()
    return Code.LOCAL_MISFIT(peak=misfit.peak, pixel=pixel, cause=Code.MAPS_CROP(cause=cause) if is_cropped else cause)


def _cause(start: Start, has_users_maps: bool) -> Finding | None:
    """List the likely reasons why no image explains the data. None means that the user has been told."""
    cause = start.problem.sampling.cause_of_misfit(start.kspace)
    cause = cause if start.problem.settings.repair or not cause else Code.REPAIRS_ARE_OFF(cause=cause)
    return Code.WRONG_MAPS(cause=cause) if cause and has_users_maps else cause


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


def convergence_fault(
    history: History, stop: StoppingRule, residuals: list[float], chose_length: bool, has_denoiser: bool = False
) -> Finding | None:
    """A warning of a data residual that grows; or, unless the user has fixed the length, of an image that moves on."""
    late = residuals[FEWEST_ITERATIONS - 1 :]
    if not late or stop.last_step(history) < stop.settled_step:
        return None
    worst, least = max(late[-3:]), min(late[: max(len(late) - 2, 1)])
    # From a fit that explains too much, the residual rightly rises, in ever shorter steps.
    slows_down = max(history.moved[-3:]) <= min(history.moved[:-3])
    advice = Code.CHECK_DENOISER() if has_denoiser else Code.CHECK_MAPS()
    if worst > _RESOLVED_RESIDUAL and worst > _GROWTH * least and not slows_down:
        return Code.DIVERGED(least=least, worst=worst, advice=advice)
    if chose_length and stop.is_still_moving(history):
        return Code.NOT_SETTLED(iterations=len(residuals), step=stop.last_step(history), advice=advice)
    return None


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
