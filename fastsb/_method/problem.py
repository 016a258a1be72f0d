"""One set of maps and one mask, ready for any frame: the scaling and the weights around the iteration.

The kernels work in units in which the maps and the image are of order one, whatever the scale of the data and of
the settings, so that single precision neither overflows nor slows down on denormal numbers.
"""

import functools
import math
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastsb._checks import arguments
from fastsb._checks.doubts import doubt_fit
from fastsb._method import noise as _noise
from fastsb._method.bregman import History, Regulariser, split_bregman
from fastsb._method.total_variation import TotalVariation
from fastsb._method.wavelet import Wavelet
from fastsb._operators.encoding import Encoding
from fastsb._operators.layout import Layout, unit_scale
from fastsb._operators.maps import CoilMaps
from fastsb._operators.system import LinearSystem, Preconditioner
from fastsb._result import Callback, Progress, Result
from fastsb._settings import Settings, filled_in, resolved
from fastsb._types import Array, Shape, warn

_THRESHOLD_RANGE = (1e-15, 1e15)  # beyond it, shrinking removes nothing or everything
_SETTLED_ITERATIONS = 10


def _bright_level(image: Array) -> float:
    """The 99th percentile of the magnitude over all sets, or its peak if the object is too small for that."""
    magnitude = functools.reduce(np.hypot, abs(image)).ravel()
    below, fraction = divmod(0.99 * (magnitude.size - 1), 1)
    count = magnitude.size - int(below)
    if np.count_nonzero(magnitude) >= count:
        magnitude = magnitude[magnitude != 0]  # the many ties outside the maps would slow the selection tenfold
    magnitude.partition(-count)
    top = magnitude[-count:]
    level = float(top[0]) + fraction * (float(top[-len(top) + 1 :].min()) - float(top[0]))
    return level if level > 1e-4 * top.max() else float(top.max())


def _copy_maps(maps: CoilMaps, shape: Shape) -> Array:
    return maps.as_given().reshape(shape)


class _Frame(NamedTuple):
    """One frame in the kernels' units, in which its data y are kspace / unit."""

    measured: Array  # E^H y, whose bright level is 1
    squares: Array  # the root sum of squares of the coil images, if the start needs it
    energy: float  # |y|²
    unit: float
    brightness: float  # the level of E^H y in the settings' units

    def misfit(self, explained_energy: float) -> float:
        return math.sqrt(max(1 - explained_energy / self.energy, 0))


class Problem:
    def __init__(self, team: Array, maps: Array, mask: Array, settings: Settings, dtype: np.dtype[Any]) -> None:
        """`maps` and `mask` have been checked for shape. Only copies of them are kept."""
        self.settings, self.mask = resolved(settings, mask.shape), mask.copy()
        self.layout = Layout.for_mask(self.mask, dtype)
        self._image_shape = maps.shape[: -mask.ndim - 1] + mask.shape
        sets = arguments.as_complex("maps", maps, dtype).reshape(-1, *maps.shape[-mask.ndim - 1 :])
        normalize = settings.normalize_maps and settings.normalize_to is not None
        self.maps = CoilMaps(team, self.layout, sets, normalize, self.settings.coil_loss or 0.0)
        self.copy_maps = functools.partial(_copy_maps, self.maps, maps.shape)
        self.encoding = Encoding(self.layout, self.maps, self.mask)
        began = time.perf_counter()
        spectrum, needs_noise = None, settings.mu is None and settings.noise is None
        if settings.preconditioner == "circulant" or needs_noise:
            spectrum = self.encoding.fourier_diagonal(team)
            self._crowding = self.encoding.crowding(spectrum)
        self.preconditioner = Preconditioner(self.encoding, settings.preconditioner, spectrum)
        self.preconditioner_seconds = time.perf_counter() - began

    def solve(self, team: Array, kspace: Array, peak: float, callback: Callback | None) -> Result:
        """`kspace` is C-contiguous in this problem's precision, and `peak` is from `survey`."""
        began = time.perf_counter()
        frame = self._scaled(team, kspace, peak)
        if frame is None:
            cause = "the maps are zero wherever there is signal" if peak else "kspace is all zero"
            warn(f"{cause}, so the image is zero")
            timings = dict.fromkeys(("setup", "iterations", "pcg"), 0.0)
            zeros = np.zeros(self._image_shape, self.layout.dtype)
            return Result(zeros, self.settings, [], [], [], timings, self.copy_maps)

        settings, strength = self.settings, self.maps.strength
        system = LinearSystem(team, self.encoding, self.preconditioner)
        if settings.mu is None or settings.start == "adjoint":
            system.x[:], system.normal_x[:] = frame.measured, system.apply(frame.measured)[1]
        if settings.mu is None:
            settings = self._with_automatic_mu(system, kspace, frame)
        assert settings.mu is not None
        weights = (settings.mu * strength**2, settings.lam, settings.gamma)
        mu, lam, gamma = (weight / max(weights) for weight in weights)
        system.weigh((mu, lam, gamma))
        regularisers = self._regularisers(settings, len(team), lam, gamma, frame.brightness / strength**2)
        with np.errstate(all="ignore"):  # maps of an absurd scale, taken as given, end in the error of `_image`
            if settings.start == "sos":
                system.x[:1], system.x[1:] = frame.squares * strength, 0
            else:
                system.x *= strength**2
                system.normal_x *= strength**2

        ready = time.perf_counter()
        image = functools.partial(self._image, system.x, frame.unit)
        for history in split_bregman(team, system, regularisers, frame.measured, settings):
            done = history.explained_energy
            if callback is not None and _wants_to_stop(callback, len(done), frame.misfit(done[-1]), image):
                break
        final, misfits = image(), list(map(frame.misfit, history.explained_energy))
        _report_convergence(history, settings)
        if self.settings.mu is None and self.settings.smoothing <= 2 and len(misfits) >= _SETTLED_ITERATIONS:
            doubt_fit(misfits[-1], kspace, self.mask)
        timings = {"setup": ready - began, "iterations": time.perf_counter() - ready, "pcg": history.pcg_seconds}
        return Result(final, settings, history.pcg_iterations, history.residuals, misfits, timings, self.copy_maps)

    def _scaled(self, team: Array, kspace: Array, peak: float) -> _Frame | None:
        """None if the maps see no signal."""
        scale = unit_scale(peak, self.layout.real)
        measured, squares, energy = self.encoding.adjoint(team, kspace, scale, squares=self.settings.start == "sos")
        level = _bright_level(measured[..., : self.layout.shape[-1]])
        if level == 0:
            return None
        measured *= 1 / level
        brightness = self.settings.normalize_to or level / scale * self.maps.strength
        return _Frame(measured, squares / level, energy / level**2, level / scale, brightness)

    def _image(self, x: Array, unit: float) -> Array:
        """A new array in the user's layout and units."""
        layout = self.layout
        with np.errstate(all="ignore"):
            image = np.multiply(layout.unpack(x), layout.unpack(self.maps.gain), order="C").reshape(self._image_shape)
            image *= unit
        parts = image.view(layout.real)
        peak = max(parts.max(), -parts.min())
        if not np.isfinite(peak) or (peak < np.finfo(layout.real).tiny and unit * self.maps.gain.max().item() < 1e-30):
            raise ValueError(
                f"the image {'underflows' if np.isfinite(peak) else 'overflows'} {layout.dtype}: kspace, maps or "
                "settings have too extreme a scale. Normalise the maps, or pass complex128 kspace"
            )
        return image

    def _with_automatic_mu(self, system: LinearSystem, kspace: Array, frame: _Frame) -> Settings:
        """`system` holds E^H y as its x."""
        settings, noise = self.settings, self.settings.noise
        if noise is None:
            noise = _noise.estimate(
                system, self.encoding, self._crowding, frame.measured, frame.energy, kspace, frame.unit
            )
        relative_noise = noise * self.maps.norm / frame.unit  # as with maps of unit norm and an image of level 1
        acceleration = self.mask.size / self.encoding.sample_count
        feedbacks = settings.n_outer if settings.feedback else None
        mu = _noise.best_mu(relative_noise, _noise.detail(self.encoding, frame.measured), acceleration, feedbacks)
        mu /= settings.smoothing * frame.brightness
        scale = _noise.coupling_scale(mu * (self.maps.strength * self.maps.norm) ** 2, settings.lam + settings.gamma)
        lam, gamma = scale * settings.lam, scale * settings.gamma
        return filled_in(settings, mu=mu, lam=lam, gamma=gamma, smoothing=1.0, noise=noise)

    def _regularisers(
        self, settings: Settings, parts: int, lam: float, gamma: float, image_unit: float
    ) -> list[Regulariser]:
        """`lam` and `gamma` are in the kernels' units; one of their image is `image_unit` in the settings'."""
        common = (self.layout, self.encoding.sets, parts)

        def threshold(ratio: float) -> float:
            return min(max(ratio / image_unit, _THRESHOLD_RANGE[0]), _THRESHOLD_RANGE[1])

        terms: list[Regulariser] = []
        if lam:
            isotropic = settings.tv == "isotropic"
            terms.append(TotalVariation(*common, lam, threshold(settings.tv_weight / settings.lam), isotropic))
        if gamma:
            terms.append(Wavelet(*common, gamma, threshold(settings.wavelet_weight / settings.gamma), settings))
        return terms


def _wants_to_stop(callback: Callback, iteration: int, data_residual: float, image: Callable[[], Array]) -> bool:
    progress = Progress(iteration, data_residual, image)
    still_held = weakref.ref(progress)
    try:
        answer = callback(progress)
    except StopIteration:
        answer = True
    del progress
    if (kept := still_held()) is not None:
        _ = kept.image  # before the next iteration changes it
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _report_convergence(history: History, settings: Settings) -> None:
    solves = len(history.residuals)
    capped = [
        residual
        for residual, steps in zip(history.residuals, history.pcg_iterations, strict=True)
        if residual > settings.tol > 0 and steps == settings.max_pcg
    ]
    if history.breakdowns:
        warn(f"PCG broke down in {history.breakdowns} of {solves} solves: the system is singular. Raise gamma")
    elif capped:
        warn(
            f"PCG reached max_pcg={settings.max_pcg} before tol={settings.tol:g} in {len(capped)} of {solves} solves, "
            f"with a relative residual of up to {max(capped):.1e}"
        )
