"""The method from top to bottom: start, weights, iterate, stop."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastsb._kernels.stencils import Weights
from fastsb._method import noise, weights
from fastsb._method.bregman import History, split_bregman
from fastsb._method.noise_profile import noise_profile
from fastsb._method.progress import wants_to_stop
from fastsb._method.regularisers import regularisers_for
from fastsb._method.regularisers.base import Context, Denoiser, Regulariser
from fastsb._method.sampling import Sampling
from fastsb._method.start import Fit, fit_least_squares, linear_phase
from fastsb._method.stop import Evidence, doubt_centre, doubt_denoiser, doubt_settling, doubt_solves
from fastsb._method.units import Units, bright_level
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.encoding import Measurement
from fastsb._operators.maps import CoilMaps
from fastsb._operators.peaks import unit_scale
from fastsb._operators.system import LinearSystem
from fastsb._result import Callback, Result
from fastsb._runtime.parallel import Team
from fastsb._settings import MOST_ITERATIONS, Settings, chooses_length, filled_in, resolved
from fastsb._types import Array, Shape, announce, warn

_JUDGED_FROM = 5  # iterations; a shorter run is not expected to explain the data
_MOST_RESIDUAL, _ABOVE_NOISE = 0.4, 4  # of the data; times the energy of their noise


class Request(NamedTuple):
    """What a caller brings to one solve besides the data."""

    callback: Callback | None = None
    stated_noise: float | None = None  # a file's
    initial: object = None
    denoiser: Denoiser | None = None


class Problem:
    """Maps and a sampling, ready for any data. Nothing here changes in a solve, so threads can share it."""

    def __init__(
        self, team: Team, maps: Array | CoarseMaps, sampling: Sampling, settings: Settings, dtype: np.dtype[Any],
        leading: Shape, coil_weights: Array | None = None,
    ) -> None:  # fmt: skip
        """An array of `maps` is C-contiguous (sets, coils, *grid). The user's image is (*leading, *grid)."""
        self.settings, self.sampling = resolved(settings, sampling.grid), sampling
        self._chooses_length = chooses_length(settings)
        self._shape, self._coil_weights = (*leading, *sampling.grid), coil_weights
        layout = sampling.layout(dtype)
        normalize = settings.normalize_maps and settings.normalize_to is not None
        if self.settings.coil_loss is None:
            self.settings = filled_in(self.settings, coil_loss=weights.coil_loss(sampling.acceleration, layout.rank))
        self.maps = CoilMaps(team, layout, maps, normalize, self.settings.coil_loss or 0.0, coil_weights)
        self.encoding = sampling.encoding(self.maps)
        began = time.perf_counter()
        if settings.preconditioner == "circulant" or self.settings.start == "fit":
            self.encoding.fourier_diagonal(team)
        self.preconditioner_seconds = time.perf_counter() - began

    def solve(
        self, team: Team, kspace: Sequence[Array], peak: float, request: Request, copy_maps: Callable[[], Array]
    ) -> Result:
        """`kspace` has a C-contiguous array in this problem's precision for each frame; `peak` is its largest part."""
        began = time.perf_counter()
        if self._coil_weights is not None:
            kspace = [(data.T * self._coil_weights.astype(data.real.dtype)).T for data in kspace]
        scale = unit_scale(peak, self.maps.layout.real)
        data = self.encoding.measure(team, kspace, scale, squares=self.settings.start == "sos")
        periodic, is_papers = bool(self.settings.periodic), self.settings.prior == "wavelet"
        system = LinearSystem(team, self.encoding, data.adjoint, periodic, exact=is_papers)

        fit, units = self._start(team, system, data, scale, request.initial)
        if units.level == 0:
            cause = "the maps are zero wherever there is signal" if peak else "kspace is all zero"
            warn(f"{cause}, so the image is zero")
            timings = dict.fromkeys(("setup", "iterations", "pcg"), 0.0)
            return Result(np.zeros(self._shape, self.maps.layout.dtype), self.settings, [], [], [], timings, copy_maps)
        settings, evidence = self._choose_weights(team, system, fit, units, kspace, request)
        regularisers = self._weigh(team, system, settings, units, request.denoiser)

        announce("iterations")
        ready = time.perf_counter()
        history, was_interrupted = self._iterate(team, system, regularisers, settings, evidence, units, data, request)
        del regularisers  # before the image adds to the memory
        image, residuals = units.image(system.x), [_residual(data, explained) for explained in history.explained]
        doubt_solves(history, self.settings)
        if not (was_interrupted or history.breakdowns):
            self._doubt(history, evidence, data, kspace, fit, request.denoiser is not None)

        timings = {"setup": ready - began, "iterations": time.perf_counter() - ready, "pcg": history.pcg_seconds}
        settings = filled_in(settings, n_outer=len(residuals)) if self._chooses_length else settings
        return Result(image, settings, history.pcg_iterations, history.residuals, residuals, timings, copy_maps)

    def _start(
        self, team: Team, system: LinearSystem, data: Measurement, scale: float, initial: object
    ) -> tuple[Fit | None, Units]:
        """Set x and N x."""
        settings, maps, layout = self.settings, self.maps, self.maps.layout
        fit = fit_least_squares(team, system, data.energy) if settings.mu is None or settings.start == "fit" else None
        if fit is None:
            by_set = data.adjoint.reshape(-1, maps.sets, *layout.padded).swapaxes(0, 1)
            level = bright_level(by_set[..., : layout.shape[-1]]) / (maps.norm**2 or 1)
        else:
            level = fit.level
        units = Units(maps, self._shape, scale, level, settings.normalize_to)
        if fit is not None and settings.start == "fit" and any(fit.cycles):
            ramp = linear_phase(layout, fit.cycles)
            units = dataclasses.replace(units, ramp=ramp)
            system.demodulate(fit.cycles, ramp)

        with np.errstate(all="ignore"):  # maps of an absurd scale, taken as given, end in the error of `Units.image`
            if initial is not None:
                system.start_from(units.packed(team, "initial", units.checked("initial", initial)))
            elif settings.start == "adjoint":
                system.start_from(data.adjoint * maps.strength**2)
            elif settings.start == "sos":
                first_sets = np.zeros_like(data.adjoint)
                first_sets[:: maps.sets] = data.squares
                system.start_from(first_sets * maps.strength)
        return fit, units

    def _choose_weights(
        self, team: Team, system: LinearSystem, fit: Fit | None, units: Units, kspace: Sequence[Array], request: Request
    ) -> tuple[Settings, Evidence]:
        settings, encoding, settled_step = self.settings, self.encoding, 0.0
        if settings.mu is None:
            assert fit is not None
            coverage, level = encoding.coverage(team).within_band(self.sampling.band.share), settings.noise
            if level is None:
                level = noise.estimate(self.sampling, encoding, coverage, fit.misfit, kspace, units.scale)
                level = noise.reconciled(request.stated_noise, level)
            doubt_centre(system.encoding.coverage(team) if units.ramp is not None else coverage)
            units = weights.of_the_object(units, level, system.x)
            traits = weights.traits_of(fit, units, level, coverage)
            laws = weights.laws_for(encoding.frames, len(encoding.layout.shape), request.denoiser is not None)
            settings = weights.automatic(filled_in(settings, noise=level), laws, traits, units)
            settled_step = laws.settled_step.at(traits)
        if encoding.frames > 1:
            settings = weights.with_time_weights(settings, units)
        else:
            settings = filled_in(settings, lam_time=self.settings.lam_time, time_weight=self.settings.time_weight)
        stops = self._chooses_length and settings.prior == "cosines" and self.settings.mu is None
        pixels = encoding.frames * int(np.count_nonzero(self.maps.support[0]))
        return settings, Evidence(units.level * math.sqrt(pixels), settled_step, stops, request.initial is not None)

    def _weigh(
        self, team: Team, system: LinearSystem, settings: Settings, units: Units, denoiser: Denoiser | None
    ) -> list[Regulariser]:
        """Build the regularisers, and A from their terms and the data's."""
        assert settings.mu is not None
        mu = settings.mu * self.maps.strength**2
        unit = max(mu, settings.lam, settings.gamma)
        context = Context(team, settings, units, unit, system.encoding, system.x, system.timeline, denoiser)
        regularisers = regularisers_for(context)
        terms = [Weights(mu=mu / unit), *(regulariser.weights for regulariser in regularisers)]
        system.weigh(Weights(*map(sum, zip(*terms, strict=True))), kind=settings.preconditioner)
        return regularisers

    def _iterate(
        self, team: Team, system: LinearSystem, regularisers: list[Regulariser], settings: Settings, evidence: Evidence,
        units: Units, data: Measurement, request: Request,
    ) -> tuple[History, bool]:  # fmt: skip
        """The history, and whether the callback ended the run."""
        cap = MOST_ITERATIONS if evidence.ends_run else settings.n_outer
        has_split = settings.start != "sos" or request.initial is not None
        for history in split_bregman(team, system, regularisers, settings, has_split):
            done, residual = len(history.explained), _residual(data, history.explained[-1])
            if request.callback and wants_to_stop(request.callback, done, residual, lambda: units.image(system.x)):
                return history, True
            if done == cap or evidence.has_settled(history):
                break
        return history, False

    def _doubt(
        self, history: History, evidence: Evidence, data: Measurement, kspace: Sequence[Array], fit: Fit | None,
        has_denoiser: bool,
    ) -> None:  # fmt: skip
        """Warn of a run that has gone its full length and come out badly. The automatic mu fits all but the noise."""
        settings, sampling = self.settings, self.sampling
        residuals = [_residual(data, explained) for explained in history.explained]
        judges_residual = settings.mu is None and settings.smoothing <= 2 and len(residuals) >= _JUDGED_FROM

        def noise_share() -> float:
            """Not by the estimate, which wrong maps raise too."""
            level = noise.from_samples(sampling, kspace, noise_profile(sampling, kspace))
            return max(level, settings.noise or 0) ** 2 / sampling.mean_power(kspace)

        if judges_residual and has_denoiser:
            assert fit is not None
            if doubt_denoiser(residuals[-1], max(fit.misfit / data.energy, noise_share())):
                return
        if settings.mu is None or self._chooses_length:
            doubt_settling(history, evidence, residuals, self._chooses_length, has_denoiser)
        if judges_residual:
            sampling.doubt_folding(len(kspace[0]))
            unexplained = (residuals[-1] ** 2 * data.energy + data.discarded) / (data.energy + data.discarded)
            if unexplained >= _MOST_RESIDUAL**2 and unexplained > _ABOVE_NOISE * noise_share():
                sampling.doubt_fit(math.sqrt(unexplained), kspace)


def _residual(data: Measurement, explained: float) -> float:
    """|E x - y| / |y|."""
    return math.sqrt(max(1 - explained / data.energy, 0))
