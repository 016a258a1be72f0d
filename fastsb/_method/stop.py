"""When a run has arrived, and what to tell the user if it has not."""

import math
from typing import NamedTuple

from fastsb._method.bregman import History
from fastsb._settings import Settings
from fastsb._types import warn

_FEWEST_ITERATIONS = 5  # the Bregman variables take a few to build up, during which the steps are short
_FAR_FROM_SETTLED = 0.01  # of the brightness, in one step
_GROWTH = 1.5  # of the data residual, over its least
_RESOLVED_RESIDUAL = 0.01  # growth below this is of no concern


class Evidence(NamedTuple):
    """The steps' lengths that tell whether a run has settled, as |step|² in the kernels' units."""

    settled: float  # 0 for a run of fixed length
    restless: float

    @classmethod
    def for_image(cls, pixels: int, level: float, settled_step: float, stops: bool) -> "Evidence":
        """`settled_step` is a root mean square, over the image's bright `level`."""
        restless_step = max(_FAR_FROM_SETTLED, 2 * settled_step)
        return cls(pixels * (settled_step * level) ** 2 * stops, pixels * (restless_step * level) ** 2)

    def has_settled(self, history: History) -> bool:
        return len(history.moved) >= _FEWEST_ITERATIONS and history.moved[-1] < self.settled


def doubt_settling(history: History, evidence: Evidence, residuals: list[float], chose_length: bool) -> None:
    """`chose_length` is False where the user has fixed the number of iterations."""
    late = residuals[_FEWEST_ITERATIONS - 1 :]
    if not late:
        return
    worst = max(late[-3:])
    if worst > _RESOLVED_RESIDUAL and worst > _GROWTH * min(late[: max(len(late) - 2, 1)]):
        warn(
            f"the run did not converge: its data residual grew or swung, from {min(late):.3f} to {worst:.3f}. Check "
            "that the maps fit the data; then try less smoothing (--smoothing 0.5) or more PCG steps (--max-pcg 3)"
        )
    elif chose_length and history.moved[-1] > evidence.restless:
        excess = math.sqrt(history.moved[-1] / evidence.restless)
        warn(
            f"the image had not settled after {len(residuals)} iterations: its last step was {excess:.1f} times what "
            "counts as settled. Allow more, as with Settings(n_outer=200) or --n-outer 200, and check the maps"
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
