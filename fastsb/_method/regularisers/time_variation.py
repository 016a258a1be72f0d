"""Total variation in time."""

from fastsb._kernels.stencils import Timeline, Weights, time_step
from fastsb._method.regularisers.base import Context
from fastsb._operators.layout import Layout
from fastsb._runtime.parallel import Team
from fastsb._types import Array


class TimeVariation:
    def __init__(self, layout: Layout, images: int, timeline: Timeline, lam_time: float, threshold: float) -> None:
        self.weights = Weights(lam_time=lam_time)
        self._timeline, self._threshold = timeline, threshold
        self._bregman = layout.zeros(images)

    def step(self, team: Team, image: Array, residual: Array) -> None:
        time_step(team, self._timeline, self._threshold, self.weights.lam_time, image, self._bregman, residual)


def build(context: Context) -> TimeVariation | None:
    settings = context.settings
    if context.frames == 1 or not settings.lam_time or settings.time_weight is None:
        return None
    lam_time, threshold = context.split(settings.lam_time, settings.time_weight)
    return TimeVariation(context.layout, len(context.start), context.timeline, lam_time, threshold)
