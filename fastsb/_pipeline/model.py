"""A model of a scan, and the one test that decides between two: how well each predicts samples that it has not seen.

A tenth of the samples is held out, and both models are fitted to the rest. This happens on the centre of k-space, which
is fast, unless the models differ only in single samples or pixels.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np

from fastsb._calibration.espirit import Estimate, estimate_maps
from fastsb._method.misfit import Misfit, measure_misfit
from fastsb._method.sampling import Sampling
from fastsb._method.start import Problem, Start, find_start
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.maps import SKETCH_COILS, sketch_matrix
from fastsb._pipeline.acquisition import Acquisition
from fastsb._runtime.cache import remembered
from fastsb._runtime.centred import resampled
from fastsb._runtime.progress import announce
from fastsb._runtime.team import Team
from fastsb._settings import DEFAULTS, Settings, makes_fit
from fastsb._types import Array, Shape

_MARGIN = 0.05  # of the squared error, by which a candidate must lower it
_REAL = 0.25  # of the energy of its change, by which a local one must lower it
_CHANCE = 2.5  # standard deviations


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Samples and maps, with all that is assumed of them. Whatever follows from those is computed on first use."""

    team: Team
    acquisition: Acquisition
    as_acquired: Sampling  # which chooses the held-out samples for all models of a scan
    source: Acquisition | None  # the data that the maps come from; None if they must not be changed
    maps: Array | Problem | Estimate | None = None  # None means that they are yet to be estimated from `source`
    sets: int | None = None  # None means one, unless a repair adds another
    settings: Settings = DEFAULTS
    set_axis: Shape = ()
    coil_weights: Array | None = None
    notes: tuple[str, ...] = ()  # on repairs of the data; those of the maps go with their estimate

    @property
    def may_be_repaired(self) -> bool:
        return self.settings.repair and makes_fit(self.settings) and self.acquisition.peak > 0

    @property
    def left_out(self) -> float:
        """The share of the samples that repairs have left out."""
        samplings = {self.acquisition.sampling, self.as_acquired}
        counts = [sum(np.count_nonzero(each.weights(frame)) for frame in range(each.frames)) for each in samplings]
        return 1 - min(counts) / (max(counts) or 1)

    def with_data(self, note: str, **changes: Any) -> Self:
        """Return a candidate that treats the samples otherwise, and keeps the maps. The user gets the note."""
        maps, notes = self.maps if self.source is None else self.estimate, (*self.notes, note)
        return dataclasses.replace(self, maps=maps, notes=tuple(dict.fromkeys(notes)), **changes)

    def with_maps(self, note: str, maps: CoarseMaps) -> Self:
        """Return a candidate whose maps are derived from these."""
        notes = tuple(dict.fromkeys((*self.estimate.notes, note)))
        return dataclasses.replace(self, maps=self.estimate._replace(maps=maps, notes=notes))

    @property
    @remembered
    def estimate(self) -> Estimate:
        if isinstance(self.maps, Estimate):
            return self.maps
        assert self.source is not None
        announce("maps")
        try:
            return estimate_maps(self.team, self.source.calibration, self.acquisition.sampling.grid, self.sets or 1)
        except ValueError as error:
            if (frames := len(self.source.kspace)) > 1:
                raise ValueError(f"with all {frames} frames pooled, {error}") from None
            raise

    @property
    def _map_values(self) -> Array | CoarseMaps:
        if isinstance(self.maps, Problem):
            return self.maps.maps.as_given()
        return self.maps if isinstance(self.maps, np.ndarray) else self.estimate.maps

    @property
    @remembered
    def start(self) -> Start:
        """The operators, and the least-squares fit if the settings ask for one."""
        team, data, problem = self.team, self.acquisition, self.maps
        if not (isinstance(problem, Problem) and problem.sampling is data.sampling and self.coil_weights is None):
            maps, dtype = self._map_values, data.kspace[0].dtype
            announce("set-up")
            problem = Problem(team, maps, data.sampling, self.settings, dtype, self.set_axis, self.coil_weights)
        return find_start(team, problem, data.kspace, data.peak, data.is_series)

    @property
    @remembered
    def misfit(self) -> Misfit:
        return measure_misfit(self.team, self.start)

    @property
    @remembered
    def residual_powers(self) -> list[tuple[Array, Array]]:
        """The weighted power of the residual and of the data at each frame's samples, for one sum of the coils."""
        start, problem, powers = self.start, self.start.problem, []
        images = start.with_linear_phase().reshape(-1, *problem.maps.inside.shape)
        mixing = sketch_matrix(len(start.kspace[0]), problem.dtype)[0, ::SKETCH_COILS] * start.units.scale
        for frame, (data, image) in enumerate(zip(start.kspace, images, strict=True)):
            (predicted,) = problem.encoding.forward(self.team, problem.maps.sketch(self.team)[:1], image, frame)
            with np.errstate(all="ignore"):  # the data may hold anything outside the mask
                measured = (mixing @ data.reshape(len(data), -1)[::SKETCH_COILS]).reshape(predicted.shape)
            measured = np.where(weights := problem.sampling.weights(frame), measured, 0)
            residual, measured = abs(np.subtract(measured, predicted, out=predicted)), abs(measured)
            if weights.dtype != bool:
                residual, measured = (each * (weights / (weights.max() or 1)) for each in (residual, measured))
            powers.append((np.square(residual, out=residual), np.square(measured, out=measured)))
        return powers

    def _trial(self, is_whole: bool) -> tuple[Self, list[Array]]:
        """Return the model without the held-out samples, and their masks."""
        data, maps = self.acquisition, self._map_values
        make = data.sampling.holding_out if is_whole else data.sampling.centre_holding_out
        sampling, held = make(self.as_acquired)
        data = dataclasses.replace(data, kspace=list(map(sampling.cropped, data.kspace)), sampling=sampling)
        given = resampled(maps, sampling.grid) if isinstance(maps, np.ndarray) else self.estimate
        return dataclasses.replace(self, acquisition=data, maps=given, settings=DEFAULTS), held

    @remembered
    def central_trial(self) -> tuple[Self, list[Array]]:
        """Return the same for the centre of k-space alone."""
        return self._trial(is_whole=False)

    @remembered
    def held_out(self, is_whole: bool) -> tuple[Array, Array]:
        """Fit a trial, and return the weights of the held-out samples and their (coils, samples) of residual."""
        trial, held = self._trial(is_whole) if is_whole else self.central_trial()
        start, data, sampling = trial.start, trial.acquisition, trial.acquisition.sampling
        own_maps = start.problem.maps
        all_coils = np.ascontiguousarray(own_maps.layout.pack(self.team, own_maps.as_given()).swapaxes(0, 1))
        images = start.with_linear_phase().reshape(-1, *own_maps.inside.shape) * own_maps.gains
        weights, residuals = [], []
        for frame, where in enumerate(held):
            predicted = start.problem.encoding.forward(self.team, all_coils, images[frame], frame)
            weights.append(sampling.weights(frame)[where])
            residuals.append(data.kspace[frame][:, where] * start.units.scale - predicted[:, where])
        return np.concatenate(weights), np.concatenate(residuals, 1)


class Candidate(NamedTuple):
    model: Model
    is_local: bool = False  # whether it differs from the last only in a few samples or pixels


def predicts_better(candidate: Candidate, best: Model) -> bool:
    """Tell whether a candidate predicts the held-out samples better than the best model so far.

    A local one cannot lower the whole error by much. It is enough that it does so beyond chance, and by a good part of
    what it changes; a change that only adds noise raises the error by as much as its own energy.
    """
    models = (best, candidate.model)
    weights, residuals = zip(*(model.held_out(candidate.is_local) for model in models), strict=True)
    common = np.minimum(*weights).astype(float)  # each sample and coil counts as the more wary model weighs it
    coils = next((model.coil_weights[:, None] for model in models if model.coil_weights is not None), 1)
    old, new = (coils * common[common > 0] * own[:, common > 0] for own in residuals)
    before, after, change = (np.square(abs(each)).sum(0) for each in (old, new, old - new))
    if not candidate.is_local:
        robust = (before + after + 1e-300) ** -0.5  # or else the few strongest samples would decide
        return bool(after @ robust < (1 - _MARGIN) * (before @ robust))
    by_chance = _CHANCE * math.sqrt(2 * change.sum() * before.sum() / max(old.size, 1))
    return bool((before - after).sum() > min(_MARGIN * before.sum(), max(_REAL * change.sum(), by_chance)))
