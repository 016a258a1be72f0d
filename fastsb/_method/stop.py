"""When a run has converged: once an iteration's step is small beside the noise."""

import math
from typing import NamedTuple

from fastsb._method.bregman import History

FEWEST_ITERATIONS = 5  # the Bregman variables take a few to build up, during which the steps are short
_FALL = 7  # from the first step to a settled one
_AFTER_GOOD_START = 0.5  # times the step that counts as settled
_STILL_MOVING = 3  # times the step that counts as settled
_STILL_MOVING_IN_ANY_RUN = 0.03  # of the brightness


class StoppingRule(NamedTuple):
    """What the steps' lengths say about a run."""

    unit: float  # the length of a step that moves every pixel by the image's bright level
    settled_step: float  # in that unit; 0 where no law gives one
    ends_run: bool = True  # False for a run of fixed length
    start_is_given: bool = False

    def last_step(self, history: History) -> float:
        """The root mean square of the last change of the image, over its bright level."""
        return math.sqrt(history.moved[-1]) / self.unit

    def has_converged(self, history: History) -> bool:
        """Every start is first shrunk too far, and then restored by feedback. A good one takes shorter steps for that.

        A first step that is short itself shows a good start, and one that the user gives is taken to be good.
        """
        first_step = 0.0 if self.start_is_given else math.sqrt(history.moved[0]) / self.unit
        short = min(max(first_step / _FALL, _AFTER_GOOD_START * self.settled_step), self.settled_step)
        return self.ends_run and len(history.moved) >= FEWEST_ITERATIONS and self.last_step(history) < short

    def is_still_moving(self, history: History) -> bool:
        """Whether the last step was far too long for a run that has converged."""
        if self.ends_run:
            return self.last_step(history) > max(_STILL_MOVING * self.settled_step, _STILL_MOVING_IN_ANY_RUN / 10)
        return self.last_step(history) > _STILL_MOVING_IN_ANY_RUN
