"""Total variation: in space, with periodic differences, and in time."""

from fastsb._kernels.stencils import Timeline, Weights, time_step, tv_step
from fastsb._method.regularisers.base import Context
from fastsb._operators.layout import Layout, team_zeros
from fastsb._runtime.buffers import COMPACT, aligned_zeros
from fastsb._runtime.team import Team
from fastsb._types import Array


class TotalVariation:
    def __init__(
        self,
        layout: Layout,
        images: int,
        team: Team,
        lam: float,
        threshold: float,
        isotropic: bool,
        is_compact: bool = False,
    ) -> None:
        self.weights = Weights(lam=lam)
        self._grid = layout.planes_rows_columns
        self._rule = (threshold, lam, isotropic, threshold if is_compact else 1.0)
        stored = COMPACT if is_compact else layout.dtype
        self._bregman = team_zeros(team, (len(layout.shape), images), layout.padded, stored)
        self._edges = aligned_zeros((team.size, images, self._grid[1] + 1, layout.padded[1]), layout.dtype)

    def step(self, team: Team, image: Array, residual: Array) -> None:
        tv_step(team, self._grid, self._rule, image, self._bregman, residual, self._edges)


def build(context: Context) -> TotalVariation | None:
    settings = context.settings
    if not settings.lam:
        return None
    lam, threshold = context.split(settings.lam, settings.tv_weight)
    isotropic = settings.tv == "isotropic"
    return TotalVariation(
        context.layout, len(context.start), context.team, lam, threshold, isotropic, context.is_compact(threshold)
    )


class TimeVariation:
    def __init__(self, layout: Layout, images: int, timeline: Timeline, lam_time: float, threshold: float) -> None:
        self.weights = Weights(lam_time=lam_time)
        self._timeline, self._threshold = timeline, threshold
        self._bregman = layout.zeros(images)

    def step(self, team: Team, image: Array, residual: Array) -> None:
        time_step(team, self._timeline, self._threshold, self.weights.lam_time, image, self._bregman, residual)


def build_in_time(context: Context) -> TimeVariation | None:
    settings = context.settings
    if context.frames == 1 or not settings.lam_time or settings.time_weight is None:
        return None
    lam_time, threshold = context.split(settings.lam_time, settings.time_weight)
    return TimeVariation(context.layout, len(context.start), context.timeline, lam_time, threshold)
