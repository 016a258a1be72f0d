"""From the settings and what the scan shows, to the numbers of one run."""

import math
from typing import NamedTuple

from fastsb._checks.plausibility import warn_of_unsampled_centre
from fastsb._method import constants, noise, weights
from fastsb._method.start import Start
from fastsb._method.stop import StoppingRule
from fastsb._method.units import Units
from fastsb._runtime.parallel import Team
from fastsb._settings import USUAL_ITERATIONS, Settings, filled_in

MOST_ITERATIONS = 60  # of a run that stops once it has converged


class Plan(NamedTuple):
    """All that the solve goes by. Nothing is left to choose."""

    settings: Settings
    units: Units
    data_weight: float  # mu, for the maps and the sample weights that the kernels hold
    most_iterations: int
    stop: StoppingRule


def make_plan(team: Team, start: Start, stated_noise: float | None, has_denoiser: bool) -> Plan:
    """Fill in every weight that the settings leave open. `stated_noise` is the level by a noise scan."""
    problem, settings, units, settled_step = start.problem, start.problem.settings, start.units, 0.0
    sampling, encoding, smooth_step = problem.sampling, problem.encoding, math.inf
    stops_itself = settings.n_outer is None and settings.prior == "cosines" and settings.mu is None
    if settings.mu is None:
        assert start.fit is not None
        coverage, level = encoding.coverage(team).within_band(sampling.band.share), settings.noise
        if level is None:
            misfit = start.fit.misfit / sampling.weight_of_a_cell  # as if each cell of the grid held one sample
            level = noise.estimate(sampling, encoding, coverage, misfit, start.kspace, units.scale)
            level = noise.reconciled(stated_noise, level)
        warn_of_unsampled_centre((coverage if units.ramp is None else start.system.encoding.coverage(team)).centre)
        units = weights.of_the_object(units, level, start.system.x)
        traits = weights.traits_of(start.fit, units, level, coverage)
        laws = weights.laws_for(encoding.frames, len(encoding.layout.shape), has_denoiser)
        settings = weights.automatic(filled_in(settings, noise=level), laws, traits, units, sampling)
        settled_step = sampling.law_factors.settled_step * laws.settled_step.at(traits)
        smooth_step = settled_step * sampling.law_factors.smooth_step * laws.smooth_step.at(traits)
        smooth_step *= constants.FITTED.folded_smooth_step if sampling.folds > 1 else 1
    if encoding.frames > 1:
        settings = weights.with_time_weights(settings, units)
    pixels = encoding.frames * problem.maps.pixels()[0]
    return Plan(
        settings,
        units,
        data_weight=weights.data_weight(settings) * sampling.gain * problem.maps.strength**2,
        most_iterations=MOST_ITERATIONS if stops_itself else settings.n_outer or USUAL_ITERATIONS,
        stop=StoppingRule(units.level * math.sqrt(pixels), settled_step, stops_itself, start.is_given, smooth_step),
    )
