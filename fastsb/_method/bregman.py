"""Algorithm 1 of the paper, kept in image space so that only PCG transforms the coils; and when to stop it."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastsb._kernels.pcg import Feedback, Limits
from fastsb._method.regularisers.base import Regulariser
from fastsb._method.weights import feedback_of
from fastsb._operators.system import LinearSystem
from fastsb._runtime.team import Team
from fastsb._settings import Settings
from fastsb._types import Array

FEWEST_ITERATIONS = 5  # the Bregman variables take a few to build up, during which the steps are short
_BLOCK = 4  # pixels along each side of the blocks that a step is averaged over
_FALL = 7  # from the first step to a settled one
_AFTER_GOOD_START = 0.5  # times the step that counts as settled
_STILL_MOVING = 3  # times the step that counts as settled
_STILL_MOVING_IN_ANY_RUN = 0.03  # of the brightness


@dataclass
class History:
    pcg_iterations: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    explained: list[float] = field(default_factory=list)  # |y|² - |E x - y|², for each outer iteration
    moved: list[float] = field(default_factory=list)  # |step|², likewise
    pcg_seconds: float = 0.0
    breakdowns: int = 0


def _squared_distance(before: Array, after: Array) -> float:
    """The squared distance between two images. It overwrites `before`."""
    parts = np.subtract(before, after, out=before).view(before.real.dtype)
    return float(np.square(parts, out=parts).sum())


def split_bregman(
    team: Team, system: LinearSystem, regularisers: Sequence[Regulariser], settings: Settings, has_split: bool
) -> Iterator[History]:
    """Improve `system.x`, and yield after each outer iteration, for as long as asked. Comments give the paper's steps.

    `system` holds the start and N times it. Unless it `has_split`, d = b = 0 in the first solve. The right-hand side
    is never formed: its terms, less those of A x, go straight into the residual of PCG.
    """
    history = History()
    # A solve without a step would pass for convergence with the cosine prior's stop.
    limits = Limits(settings.max_pcg, settings.tol, 0.0, 0.0, fewest=int(settings.prior == "cosines"))
    system.restart()
    if not has_split:
        system.residual[:] = system.mu * system.measured - system.product(system.x, system.normal_x)  # 4
    # A solve reports the length of its last step alone, and the cosine prior's stop must see all of them.
    needs_whole_change = settings.prior == "cosines" and settings.n_inner * settings.max_pcg > 1
    for outer in itertools.count(1):  # 2
        before = system.x.copy() if needs_whole_change else None
        feedback = feedback_of(settings, outer)
        between_inner = Feedback(momentum=feedback.momentum)
        for inner in range(1, settings.n_inner + 1):  # 3
            for regulariser in regularisers if has_split else ():
                regulariser.step(team, system.x, system.residual)  # 6 to 11 for the last x, and 4
            has_split = True
            began = time.perf_counter()
            solve = system.solve(limits, feedback if inner == settings.n_inner else between_inner)  # 5, 13 to 15, 4
            history.pcg_seconds += time.perf_counter() - began
            history.pcg_iterations.append(solve.steps)
            history.residuals.append(solve.residual)
            history.breakdowns += not solve.is_sound
        history.explained.append(solve.explained)
        history.moved.append(solve.moved if before is None else _squared_distance(before, system.x))
        yield history


def _smooth_share(step: Array) -> float:
    """Return the share of a step's length that is left after averaging it over small blocks."""
    images, rows, pitch = step.shape
    side = min(_BLOCK, rows)
    strips = step[:, : rows - rows % side].reshape(images, -1, side, pitch).sum(2)
    blocks = sum(strips[..., column::_BLOCK] for column in range(_BLOCK))
    parts = (each.view(step.real.dtype) for each in (np.asarray(blocks), step))
    smooth, whole = (np.einsum("ijk,ijk->ij", each, each).sum() for each in parts)
    return math.sqrt(smooth / (side * _BLOCK * whole)) if whole else 0.0


class StoppingRule(NamedTuple):
    """What the steps' lengths say about a run."""

    unit: float  # the length of a step that moves every pixel by the image's bright level
    settled_step: float  # in that unit; 0 where no law gives one
    ends_run: bool = True  # False for a run of fixed length
    start_is_given: bool = False
    smooth_step: float = math.inf  # the same as `settled_step`, for the step after blurring

    def last_step(self, history: History) -> float:
        """The root mean square of the last change of the image, over its bright level."""
        return math.sqrt(history.moved[-1]) / self.unit

    def has_converged(self, history: History, direction: Array) -> bool:
        """Every start is first shrunk too far, and then restored by feedback. A good one takes shorter steps for that.

        A first step that is short itself shows a good start, and one that the user gives is taken to be good.

        Folded copies and missing low frequencies settle slowly, in steps that are as short as those of the noise, but
        smooth. The last step's `direction` tells them apart.
        """
        first_step = 0.0 if self.start_is_given else math.sqrt(history.moved[0]) / self.unit
        short = min(max(first_step / _FALL, _AFTER_GOOD_START * self.settled_step), self.settled_step)
        step = self.last_step(history)
        is_short = self.ends_run and len(history.moved) >= FEWEST_ITERATIONS and step < short
        return is_short and (step < self.smooth_step or step * _smooth_share(direction) < self.smooth_step)

    def is_still_moving(self, history: History) -> bool:
        """Whether the last step was far too long for a run that has converged."""
        if self.ends_run:
            return self.last_step(history) > max(_STILL_MOVING * self.settled_step, _STILL_MOVING_IN_ANY_RUN / 10)
        return self.last_step(history) > _STILL_MOVING_IN_ANY_RUN
