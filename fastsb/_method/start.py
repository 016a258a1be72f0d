"""The first image, and the units in which the run works."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._method.fit import Fit, fit_least_squares, linear_phase
from fastsb._method.problem import Problem
from fastsb._method.units import Units, bright_level
from fastsb._operators.encoding import Measurement
from fastsb._operators.peaks import unit_scale
from fastsb._operators.system import LinearSystem
from fastsb._runtime.parallel import Team
from fastsb._runtime.progress import announce
from fastsb._settings import makes_fit
from fastsb._types import Array


class Start(NamedTuple):
    """A problem with its data and a first image."""

    problem: Problem
    kspace: Sequence[Array]  # with the problem's coil weights
    data: Measurement
    system: LinearSystem  # holds the image x, which the solve improves in place
    units: Units
    fit: Fit | None  # for a run that goes by the noise
    is_given: bool = False  # whether the image is the user's

    @property
    def is_empty(self) -> bool:
        """Whether the maps see no signal at all."""
        return self.units.level == 0

    def with_linear_phase(self) -> Array:
        """The image x as the problem's own encoding takes it."""
        return self.system.x if self.units.ramp is None else self.system.x * self.units.ramp

    def with_first_image(self, team: Team, initial: object) -> "Start":
        """Put the user's `initial` image, or the one that the settings name, in the place of any fit."""
        maps, kind = self.problem.maps, self.problem.settings.start
        with np.errstate(all="ignore"):  # maps of an absurd scale, taken as given, end in the error of `Units.image`
            if initial is not None:
                self.system.start_from(self.units.packed(team, "initial", self.units.checked("initial", initial)))
            elif kind == "adjoint":
                self.system.start_from(self.data.adjoint * maps.strength**2)
            elif kind == "sos":
                first_sets = np.zeros_like(self.data.adjoint)
                first_sets[:: maps.sets] = self.data.squares
                self.system.start_from(first_sets * maps.strength)
        return self._replace(is_given=initial is not None)


def find_start(team: Team, problem: Problem, kspace: Sequence[Array], peak: float, is_series: bool) -> Start:
    """Take E^H y, and make the least-squares fit if the run needs one. `peak` is the data's largest part."""
    settings, maps, layout = problem.settings, problem.maps, problem.maps.layout
    if problem.coil_weights is not None:
        kspace = [(data.T * problem.coil_weights.astype(layout.real)).T for data in kspace]
    scale = unit_scale(peak, layout.real)
    data = problem.encoding.measure(team, kspace, scale, squares=settings.start == "sos")
    periodic, is_papers = bool(settings.periodic), settings.prior == "wavelet"
    system = LinearSystem(team, problem.encoding, data.adjoint, periodic, exact=is_papers)

    announce("start")
    fit = fit_least_squares(team, system, data.energy, problem.sampling.folds > 1) if makes_fit(settings) else None
    if fit is None:
        by_set = data.adjoint.reshape(-1, maps.sets, *layout.padded).swapaxes(0, 1)
        level = bright_level(by_set[..., : layout.shape[-1]]) / (maps.norm**2 or 1)
    else:
        level = fit.level
    shape = (len(kspace),) * is_series + problem.set_axis + layout.grid
    units = Units(maps, shape, scale, level, settings.normalize_to)
    if fit is not None and settings.start == "fit" and any(fit.cycles):
        ramp = linear_phase(layout, fit.cycles)
        units = dataclasses.replace(units, ramp=ramp)
        system.demodulate(fit.cycles, ramp)
    return Start(problem, kspace, data, system, units, fit)
