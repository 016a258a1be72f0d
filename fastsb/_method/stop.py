"""When a run has converged: once an iteration's step is small beside the noise."""

import math
from typing import NamedTuple

import numpy as np

from fastsb._method.bregman import History
from fastsb._types import Array

FEWEST_ITERATIONS = 5  # the Bregman variables take a few to build up, during which the steps are short
_BLOCK = 4  # pixels along each side of the blocks that a step is averaged over
_FALL = 7  # from the first step to a settled one
_AFTER_GOOD_START = 0.5  # times the step that counts as settled
_STILL_MOVING = 3  # times the step that counts as settled
_STILL_MOVING_IN_ANY_RUN = 0.03  # of the brightness


def _smooth_share(step: Array) -> float:
    """Return the share of a step's length that is left after averaging it over small blocks."""
    images, rows, pitch = step.shape
    side = min(_BLOCK, rows)
    strips = step[:, : rows - rows % side].reshape(images, -1, side, pitch).sum(2)
    blocks = sum(strips[..., column::_BLOCK] for column in range(_BLOCK))
    smooth, whole = (np.square(each.view(step.real.dtype)).sum() for each in (np.asarray(blocks), step))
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
