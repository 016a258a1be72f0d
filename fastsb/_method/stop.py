"""When a run has arrived, and what to tell the user if it has not."""

import math
from typing import NamedTuple

from fastsb._method.bregman import History
from fastsb._operators.encoding import Coverage
from fastsb._settings import Settings
from fastsb._types import warn

_FEWEST_ITERATIONS = 5  # the Bregman variables take a few to build up, during which the steps are short
_FALL = 7  # from the first step to a settled one
_AFTER_GOOD_START = 0.5  # times the step that counts as settled
_RESTLESS = 3  # times the step that counts as settled
_RESTLESS_IN_ANY_RUN = 0.03  # of the brightness
_LEAST_CENTRE = 0.05
_GROWTH = 1.5  # of the data residual, over its least
_RESOLVED_RESIDUAL = 0.01  # growth below this is of no concern
_DENOISERS_RESIDUAL, _BEYOND_EXCUSE = 0.15, 2  # a denoiser that merely blurs leaves less
_CHECK_DENOISER = "Check that the denoiser keeps the image's units, orientation and phase, and amplifies nothing"


class Evidence(NamedTuple):
    """What the steps' lengths say about a run."""

    unit: float  # the length of a step that moves every pixel by the image's bright level
    settled_step: float  # in that unit; 0 where no law gives one
    ends_run: bool = True  # False for a run of fixed length
    start_is_given: bool = False

    def last_step(self, history: History) -> float:
        return math.sqrt(history.moved[-1]) / self.unit

    def has_settled(self, history: History) -> bool:
        """Every start is first shrunk too far, and then restored by feedback. A good one takes shorter steps for that.

        A first step that is short itself shows a good start, and one that the user gives is taken to be good.
        """
        first_step = 0.0 if self.start_is_given else math.sqrt(history.moved[0]) / self.unit
        short = min(max(first_step / _FALL, _AFTER_GOOD_START * self.settled_step), self.settled_step)
        return self.ends_run and len(history.moved) >= _FEWEST_ITERATIONS and self.last_step(history) < short

    def is_restless(self, history: History) -> bool:
        if self.ends_run:
            return self.last_step(history) > max(_RESTLESS * self.settled_step, _RESTLESS_IN_ANY_RUN / 10)
        return self.last_step(history) > _RESTLESS_IN_ANY_RUN


def doubt_centre(coverage: Coverage) -> None:
    """Steps in the lowest frequencies are then too short to show, and the run would seem to have settled."""
    if coverage.centre < _LEAST_CENTRE:
        warn(
            "the centre of k-space is not sampled, and lies too far from any sample for these coils to reach it, so "
            "the image may have bright and dark patches. Include the central line, or the calibration lines, in the "
            "data; more iterations (--n-outer 200) help a little"
        )


def doubt_denoiser(residual: float, excusable: float) -> bool:
    """Whether it has warned. Noise, or maps that do not fit, account for the share `excusable` of the data's energy."""
    is_at_fault = residual**2 > _DENOISERS_RESIDUAL**2 + _BEYOND_EXCUSE * excusable
    if is_at_fault:
        warn(
            f"the run did not converge on the data: the denoiser keeps the image from explaining {residual:.0%} of "
            f"them. {_CHECK_DENOISER}"
        )
    return is_at_fault


def doubt_settling(
    history: History, evidence: Evidence, residuals: list[float], chose_length: bool, has_denoiser: bool = False
) -> None:
    """`chose_length` is False where the user has fixed the number of iterations."""
    late = residuals[_FEWEST_ITERATIONS - 1 :]
    if not late or evidence.last_step(history) < evidence.settled_step:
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
    elif chose_length and evidence.is_restless(history):
        warn(
            f"the image had not settled after {len(residuals)} iterations: it still moved by "
            f"{evidence.last_step(history):.2%} of its brightness in each. Allow more, as with "
            "Settings(n_outer=200) or --n-outer 200. " + (_CHECK_DENOISER if has_denoiser else "Check any maps too")
        )


def doubt_solves(history: History, settings: Settings) -> None:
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
