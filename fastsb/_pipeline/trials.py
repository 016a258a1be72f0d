"""Starting a run on one acquisition, with any maps, and comparing how well they do."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from fastsb._calibration.espirit import Calibration, Estimate, estimate_maps
from fastsb._method.misfit import Misfit, measure_misfit
from fastsb._method.problem import Problem, coil_weights
from fastsb._method.start import Start, find_start
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._pipeline.acquisition import Acquisition
from fastsb._runtime.parallel import Team
from fastsb._runtime.progress import announce
from fastsb._settings import Settings
from fastsb._types import Array, Shape

_LOWER, _FAR_LOWER = 0.9, 0.65  # of the misfit
_LOWER_MEAN = 0.93  # of its energy
_MOST_GAIN = 4  # the energy that restored tissue may add to the image, over what it explains


class Attempt(NamedTuple):
    """Estimated maps, and how well their least-squares fit explains the data."""

    estimate: Estimate
    start: Start
    misfit: Misfit


class Trials(NamedTuple):
    team: Team
    acquisition: Acquisition
    settings: Settings
    set_axis: Shape
    coil_weights: Array | None

    @classmethod
    def on(cls, team: Team, acquisition: Acquisition, settings: Settings, set_axis: Shape) -> Self:
        weights = coil_weights(settings, acquisition.sampling, acquisition.kspace)
        return cls(team, acquisition, settings, set_axis, weights)

    def start_with(self, maps: Array | CoarseMaps) -> Start:
        """Set the operators up, and find the first image."""
        announce("set-up")
        team, (kspace, sampling, peak, *_) = self.team, self.acquisition
        problem = Problem(team, maps, sampling, self.settings, kspace[0].dtype, self.set_axis, self.coil_weights)
        return find_start(team, problem, kspace, peak, self.acquisition.is_series)

    def estimate(self, calibration: Callable[[], Calibration], sets: int) -> Estimate | None:
        """Maps from other calibration data. None if those have no usable centre."""
        try:
            return estimate_maps(self.team, calibration(), self.acquisition.sampling.grid, sets)
        except ValueError:
            return None

    def attempt(self, estimate: Estimate | None) -> Attempt | None:
        """None if there are no maps, or they see no signal."""
        if estimate is None or (start := self.start_with(estimate.maps)).is_empty:
            return None
        return Attempt(estimate, start, measure_misfit(self.team, start))


def better(best: Attempt, trial: Attempt | None) -> Attempt:
    """The trial, if it lowers the peaks of the misfit; or its mean, since the peaks may have another cause."""
    if trial is None:
        return best
    is_lower = trial.misfit.beside(best.misfit) < _LOWER or trial.misfit.total < _LOWER_MEAN * best.misfit.total
    return trial if is_lower else best


def far_better(best: Attempt, trial: Attempt | None) -> Attempt:
    """The trial, if it removes most of the misfit. This is the test where nothing else speaks for it."""
    return trial if trial is not None and trial.misfit.beside(best.misfit) < _FAR_LOWER else best


def amplifies(first: Attempt, trial: Attempt) -> bool:
    """Whether the image gains far more energy than it explains, as when new maps are like those of their alias."""
    before, after = (float(np.square(abs(each.start.system.x)).sum()) for each in (first, trial))
    explained = (first.misfit.total - trial.misfit.total) * first.start.system.x.size
    return after - before > _MOST_GAIN * explained
