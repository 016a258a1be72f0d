"""When a run has arrived, and what to tell the user if it has not."""

import math
from typing import NamedTuple

from fastsb._method.bregman import History
from fastsb._operators.encoding import Coverage
from fastsb._settings import Settings
from fastsb._types import warn

_FEWEST_ITERATIONS = 5  # the Bregman variables take a few to build up, during which the steps are short
_RESTLESS = 3  # times the step that counts as settled
_RESTLESS_IN_ANY_RUN = 0.03  # of the brightness
_LEAST_CENTRE = 0.05
_GROWTH = 1.5  # of the data residual, over its least
_RESOLVED_RESIDUAL = 0.01  # growth below this is of no concern


class Evidence(NamedTuple):
    """What the steps' lengths say about a run."""

    unit: float  # the length of a step that moves every pixel by the image's bright level
    settled_step: float  # in that unit; 0 for a run of fixed length

    def last_step(self, history: History) -> float:
        return math.sqrt(history.moved[-1]) / self.unit

    def has_settled(self, history: History) -> bool:
        return len(history.moved) >= _FEWEST_ITERATIONS and self.last_step(history) < self.settled_step

    def is_restless(self, history: History) -> bool:
        if self.settled_step:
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


def doubt_settling(history: History, evidence: Evidence, residuals: list[float], chose_length: bool) -> None:
    """`chose_length` is False where the user has fixed the number of iterations."""
    late = residuals[_FEWEST_ITERATIONS - 1 :]
    if not late:
        return
    worst, least = max(late[-3:]), min(late[: max(len(late) - 2, 1)])
    # From a fit that explains too much, the residual rightly rises, in ever shorter steps.
    slows_down = max(history.moved[-3:]) <= min(history.moved[:-3])
    if worst > _RESOLVED_RESIDUAL and worst > _GROWTH * least and not slows_down:
        warn(
            f"the run did not converge: its data residual grew or swung, from {least:.3f} to {worst:.3f}. Check "
            "that the maps fit the data; then try less smoothing (--smoothing 0.5) or more PCG steps (--max-pcg 3)"
        )
    elif chose_length and evidence.is_restless(history):
        warn(
            f"the image had not settled after {len(residuals)} iterations: it still moved by "
            f"{evidence.last_step(history):.2%} of its brightness in each. Allow more, as with "
            "Settings(n_outer=200) or --n-outer 200, and check the maps"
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
