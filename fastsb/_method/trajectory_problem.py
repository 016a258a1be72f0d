"""Where the method along a trajectory departs from the Cartesian one, with the constants that were fitted for it."""

from collections.abc import Sequence

from fastsb._method.problem import Problem, Request
from fastsb._method.regularisers.base import Denoiser, Regulariser
from fastsb._method.sampling import Sampling
from fastsb._method.start import Fit
from fastsb._method.stop import Evidence
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._method.units import Units
from fastsb._operators.system import LinearSystem
from fastsb._runtime.parallel import Team
from fastsb._settings import Settings, filled_in
from fastsb._types import Array

_MU = 0.75  # times that of the Cartesian laws
_TV_WEIGHT = 0.5  # likewise
_SETTLED_STEP = 0.62  # likewise


class TrajectoryProblem(Problem):
    sampling: TrajectorySampling

    def _choose_weights(
        self, team: Team, system: LinearSystem, fit: Fit | None, units: Units, kspace: Sequence[Array], request: Request
    ) -> tuple[Settings, Evidence]:
        if fit is not None:  # as if each cell of the grid held one sample
            fit = fit._replace(misfit=fit.misfit / self.sampling.weight_of_a_cell)
        settings, evidence = super()._choose_weights(team, system, fit, units, kspace, request)
        if self.settings.mu is None and settings.mu is not None:
            settings = filled_in(settings, mu=_MU * settings.mu)
            if settings.prior == "cosines":
                settings = filled_in(settings, tv_weight=_TV_WEIGHT * settings.tv_weight)
        return settings, evidence._replace(settled_step=_SETTLED_STEP * evidence.settled_step)

    def _weigh(
        self, team: Team, system: LinearSystem, settings: Settings, units: Units, denoiser: Denoiser | None
    ) -> list[Regulariser]:
        assert settings.mu is not None
        return super()._weigh(team, system, filled_in(settings, mu=settings.mu * self.sampling.gain), units, denoiser)


def problem_type(sampling: Sampling) -> type[Problem]:
    return TrajectoryProblem if isinstance(sampling, TrajectorySampling) else Problem
