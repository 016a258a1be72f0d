"""The centre of k-space as one frame would have had it, from frames that each sample a part of it.

Where contrast or phase evolves, the mean takes each line from other frames, and has ghosts. So every frame is fitted as
the same coil images times a factor of its own, which all coils share and which is smooth in space and in time. The
coil images are otherwise free, so they may need any number of sets of maps. Factors of 1 give the mean.

Where the phase turns or the sign changes, polynomial maps help to tell ghosts from signal. The mean is kept if the
frames differ by little more than their noise.
"""

import enum
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastsb._calibration.conjugate_gradients import RIDGE, conjugate_gradients
from fastsb._calibration.support import coil_norm
from fastsb._coils import mix_coils, principal_coils
from fastsb._runtime.centred import first_frequencies, low_resolution, to_images, to_kspace
from fastsb._types import Array, Shape

_DEGREE = 4
_PLAIN_FITS, _ROBUST_FITS = 2, 4
_OWN_MISFIT, _PEAK_MISFIT = 0.03, 0.01  # of a pixel's signal and of the brightest; beyond them its weight falls

_MOST_COILS = 4  # virtual ones, to find the factors
_IMAGE_STEPS, _LAST_STEPS = 3, 6
_MOMENTUM = 0.7
_FIELD_DETAIL, _MAP_DETAIL = 4.0, 3.0  # cycles per field of view: the widths of Gaussian blurs
_FEWEST_REPEATED = 0.2  # of the samples
_EVOLVING, _REVERSING = 0.1, 0.5  # changes: motion alone stays below the first, and all but a change of sign the second
_REPEATS = 2  # samples of each point, on average, from which a small change can be believed
_WITHIN_NOISE = 0.4  # of the noise's share of the data; the factors pick up less than that from noise alone
_CLEARLY_LESS = 0.9
_ERRATIC = 0.023  # a misfit
_NO_ECHOES = 1e-3  # the variance of the whole object's factor over the frames, which motion alone stays below
_CLEARER = 1.5  # the signal at the edge of the field of view, over that after a shift
_TURNING = 0.08  # radians from frame to frame, as a root mean square over the object


@functools.lru_cache(8)
def _monomials(grid: Shape) -> Array:
    """The monomials of the pixels' coordinates, as (terms, pixels)."""
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, side) for side in grid), indexing="ij")).reshape(len(grid), -1)
    powers = itertools.product(*(range(min(_DEGREE + 1, side)) for side in grid))
    return np.stack([np.prod(places.T**power, 1) for power in powers if sum(power) <= _DEGREE])


def _combination(maps: Array, images: Array) -> Array:
    return np.asarray((maps.conj() * images).sum(0) / np.maximum((abs(maps) ** 2).sum(0), 1e-30))


def under_polynomial_maps(images: Array) -> Array:
    """The part of `images`, (coils, *grid), that is one object times polynomials. The first coil is the strongest."""
    terms, pixels = _monomials(images.shape[1:]), images.reshape(len(images), -1)
    signal = np.linalg.norm(pixels, axis=0)
    tolerated = _OWN_MISFIT * signal + _PEAK_MISFIT * signal.max()
    combined, weights = pixels[0].astype(complex), np.ones(len(signal))
    for fit in range(1, _PLAIN_FITS + _ROBUST_FITS + 1):
        gram = (terms * (weights * abs(combined) ** 2)) @ terms.T
        maps = (weights * combined.conj() * pixels) @ terms.T @ np.linalg.pinv(gram, hermitian=True) @ terms
        combined = _combination(maps, pixels)
        if fit >= _PLAIN_FITS:
            weights = 1 / (1 + (np.linalg.norm(pixels - maps * combined, axis=0) / tolerated) ** 2)
    return np.asarray((maps * combined).reshape(images.shape), images.dtype)


class _Stage(NamedTuple):
    """The weights of the factors' curvature fall from the first round to the last, so broad changes are found first."""

    rounds: int
    in_space: tuple[float, float]
    in_time: tuple[float, float]
    factor_steps: int = 4
    stiff_maps: bool = False


_TRIAL = _Stage(2, (3e-3, 1e-3), (1.0, 0.8))
_PLAIN = _Stage(4, (5e-4, 1e-5), (0.7, 0.3))
_THROUGH_ZERO = _Stage(6, (5e-4, 1e-5), (0.7, 0.3))
# A phase that turns fast looks in time like a ghost, and only the coils can tell them apart. Stiff maps are never quite
# right, so they are left out where time will do.
_OFF_RESONANT = _Stage(10, (3e-4, 1e-6), (0.3, 0.005), 6, stiff_maps=True)


class Contrast(enum.Enum):
    """How the contrast changes over the frames that a centre is pieced together from."""

    STEADY = enum.auto()
    DRIFTING = enum.auto()  # by as little as motion changes it
    EVOLVING = enum.auto()
    OFF_RESONANT = enum.auto()
    ERRATIC = enum.auto()  # too fast for the fit
    SHIFTED = enum.auto()  # by a phase that has moved the object, and that has been taken back


class CorrectedCentre(NamedTuple):
    kspace: Array
    contrast: Contrast


class _Estimate(NamedTuple):
    images: Array  # (coils, *box)
    factors: Array  # (frames, *box), with a mean square of 1 at each pixel


def _along(matrix: Array, array: Array, axis: int) -> Array:
    """Apply a matrix along an `axis` that is counted from the end; or one of many to each entry of the first axis."""
    leading, length = matrix.shape[:-2], array.shape[axis]
    if axis == -1:
        return (array.reshape(*leading, -1, length) @ matrix.swapaxes(-1, -2)).reshape(array.shape)
    lines = array.reshape(*leading, -1, length, math.prod(array.shape[axis + 1 :]))
    return (matrix[..., None, :, :] @ lines).reshape(array.shape)


def _reciprocal(values: Array) -> Array:
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=values > 1e-30))


class _Model:
    """Least squares for the images and for the factors, in turn."""

    def __init__(self, masks: Array) -> None:
        frames, *box = masks.shape
        self.axes = range(-len(box), 0)
        self._transforms = {axis: to_kspace(np.eye(box[axis]), [0]).astype(np.complex64) for axis in self.axes}
        self._undersampled = [axis for axis in self.axes if np.diff(masks, axis=axis).any()]
        frequencies = np.meshgrid(*(np.arange(side, dtype=np.float32) - side // 2 for side in box), indexing="ij")
        self._squared_frequency = np.sum(np.square(frequencies), 0)
        self._masks = masks.astype(np.float32)
        self._inverse_counts = _reciprocal(self._masks.sum(0))
        self._circulants = None
        if len(self._undersampled) == 1:  # then one matrix does the work of a frame's two transforms and its mask
            (axis,) = self._undersampled
            lines = np.moveaxis(self._masks, axis, 1).reshape(frames, box[axis], -1)[..., :1]
            self._circulants = self._transforms[axis].conj() @ (lines * self._transforms[axis])
        curvature = np.diff(np.eye(frames), min(2, frames - 1), axis=0)
        costs, modes = np.linalg.eigh(curvature.T @ curvature)
        self._mode_costs = np.maximum(costs, 0).astype(np.float32).reshape(frames, *[1] * len(box))
        self._modes = modes.astype(np.complex64)

    def _filtered(self, images: Array, response: Array, axes: Iterable[int]) -> Array:
        for axis in axes:
            images = _along(self._transforms[axis], images, axis)
        images = images * response
        for axis in axes:
            images = _along(self._transforms[axis].conj(), images, axis)
        return images

    def _as_sampled(self, images: Array, factors: Array) -> Array:
        """Each frame's zero-filled coil images."""
        frames = images * factors[:, None]
        if self._circulants is None:
            return self._filtered(frames, self._masks[:, None], self._undersampled)
        return _along(self._circulants, frames, self._undersampled[0])

    def _filtered_in_time_too(self, factors: Array, response: Array) -> Array:
        in_modes = _along(self._modes.T, factors, -factors.ndim)
        return _along(self._modes, self._filtered(in_modes, response, self.axes), -factors.ndim)

    def mean(self, aliased: Array, weights: Array) -> _Estimate:
        """Each point's mean over the frames that sample it, under the frames' `weights`."""
        totals = np.tensordot(weights, self._masks, 1)
        spectra = to_kspace(aliased, self.axes) * self._masks[:, None]  # rounding must not outweigh far frames
        images = to_images(np.tensordot(weights, spectra, 1) * _reciprocal(totals), self.axes)
        return _Estimate(images.astype(np.complex64), np.ones(self._masks.shape, np.complex64))

    def _blurred(self, images: Array, detail: float) -> Array:
        return self._filtered(images, np.exp(-0.5 * self._squared_frequency / detail**2), self.axes)

    def _phase_steps(self, estimate: _Estimate) -> Array:
        """How far each pixel's phase turns from frame to frame, as it does off resonance."""
        steps = (estimate.factors[1:] * estimate.factors[:-1].conj()).sum(0)
        return np.angle(self._blurred(np.linalg.norm(estimate.images, axis=0) * steps, _FIELD_DETAIL))

    def is_off_resonant(self, estimate: _Estimate) -> bool:
        steps, energy = self._phase_steps(estimate), (abs(estimate.images) ** 2).sum(0)
        return bool((energy * steps**2).sum() > _TURNING**2 * energy.sum())

    def fit_factors(self, aliased: Array, estimate: _Estimate, stage: _Stage, progress: float) -> _Estimate:
        in_space, in_time = (first * (last / first) ** progress for first, last in (stage.in_space, stage.in_time))
        images, conjugate = estimate.images, estimate.images.conj()
        typical = float(self._masks.mean() * np.vdot(images, images).real / images[0].size)
        penalty = typical * (in_space * self._squared_frequency**2 + in_time * self._mode_costs)
        inverse = _reciprocal(typical + penalty)
        times = np.arange(len(aliased), dtype=np.float32) - (len(aliased) - 1) / 2
        carrier = np.exp(1j * np.multiply.outer(times, self._phase_steps(estimate)))  # no part of the curvature

        def normal(factors: Array) -> Array:
            fitted = carrier.conj() * (conjugate * self._as_sampled(images, carrier * factors)).sum(1)
            return np.asarray(fitted + self._filtered_in_time_too(factors, penalty))

        def precondition(residual: Array) -> Array:
            return self._filtered_in_time_too(residual, inverse)

        target = carrier.conj() * (conjugate * aliased).sum(1)
        start = carrier.conj() * estimate.factors
        change, _ = conjugate_gradients(
            normal, target - normal(start), RIDGE * typical, stage.factor_steps, precondition
        )
        factors = carrier * (start + change)
        level = np.sqrt(np.mean(abs(factors) ** 2, 0))
        return _Estimate(images * level, factors * _reciprocal(level))

    def fit_images(self, aliased: Array, estimate: _Estimate, steps: int) -> _Estimate:
        conjugate = estimate.factors.conj()[:, None]

        def normal(images: Array) -> Array:
            return np.asarray((conjugate * self._as_sampled(images, estimate.factors)).sum(0))

        def precondition(residual: Array) -> Array:
            return self._filtered(residual, self._inverse_counts, self._undersampled)

        residual = (conjugate * aliased).sum(0) - normal(estimate.images)
        change, _ = conjugate_gradients(normal, residual, RIDGE * len(aliased), steps, precondition)
        return estimate._replace(images=estimate.images + change)

    def alternate(self, aliased: Array, estimate: _Estimate, stage: _Stage) -> _Estimate:
        before = None
        for progress in np.linspace(0, 1, stage.rounds).tolist():
            if stage.stiff_maps:
                estimate = estimate._replace(images=under_polynomial_maps(estimate.images))
            estimate = self.fit_factors(aliased, estimate, stage, progress)
            estimate = self.fit_images(aliased, estimate, _IMAGE_STEPS)
            images = estimate.images
            if before is not None and progress < 1:
                estimate = estimate._replace(images=images + _MOMENTUM * (images - before))
            before = images
        return estimate

    def misfit_and_noise(self, aliased: Array, estimate: _Estimate) -> tuple[float, float]:
        """The misfit and the noise as shares of the data. Repeated samples show both, the faintest coil the noise."""
        repeated = max(1 - self._masks.any(0).sum() / self._masks.sum(), _FEWEST_REPEATED)
        residual = aliased - self._as_sampled(*estimate)
        shares = (abs(residual) ** 2).sum((0, *self.axes)) / (repeated * np.vdot(aliased, aliased).real)
        return float((shares - shares.min()).sum()), float(len(shares) * shares.min())

    def ghosting(self, estimate: _Estimate) -> float:
        """The share of the images that smooth maps cannot explain. The misfit cannot tell: ghosts fit as well."""
        images = estimate.images
        maps = images * _reciprocal(np.linalg.norm(images, axis=0))
        for _ in range(2):
            maps = self._blurred(images * (images.conj() * maps).sum(0), _MAP_DETAIL)
            maps *= _reciprocal(np.linalg.norm(maps, axis=0))
        explained = np.linalg.norm((maps.conj() * images).sum(0))
        return 1 - float(explained / max(float(np.linalg.norm(images)), 1e-30)) ** 2


def _change(estimate: _Estimate) -> float:
    """The share of the frames' energy that their mean over time lacks."""
    energy = (abs(estimate.images) ** 2).sum(0)
    return float((energy * estimate.factors.var(0)).sum() / max(energy.sum(), 1e-30))


def _finished(model: _Model, aliased: Array, trials: list[_Estimate]) -> _Estimate:
    """`trials` has the most promising first."""
    if _change(trials[0]) > _REVERSING:  # the fit has false minima then
        fits = [model.alternate(aliased, trial, _THROUGH_ZERO) for trial in trials]
        free = min(fits, key=model.ghosting)
        stiff = model.alternate(aliased, free, _OFF_RESONANT)
        return stiff if model.ghosting(stiff) < _CLEARLY_LESS * model.ghosting(free) else free
    return model.alternate(aliased, trials[0], _OFF_RESONANT if model.is_off_resonant(trials[0]) else _PLAIN)


def _are_interleaved(masks: Array) -> bool:
    """Whether the first few frames sample each point just once, as interleaved lines do."""
    period = round(1 / masks.mean())
    return 1 < period <= len(masks) and bool((masks[:period].sum(0) == 1).all())


def _contrast(model: _Model, estimate: _Estimate, misfit: float, masks: Array) -> Contrast:
    if _change(estimate) < _EVOLVING:  # without repeated samples, the fit sees only a part of the change
        return Contrast.DRIFTING if masks.sum() >= _REPEATS * masks.any(0).sum() else Contrast.EVOLVING
    if misfit > _ERRATIC:
        return Contrast.ERRATIC
    if not model.is_off_resonant(estimate):
        return Contrast.EVOLVING
    # Interleaving makes a turning phase, as of fat, fit the data as well as a shifted copy does.
    return Contrast.ERRATIC if _are_interleaved(masks) else Contrast.OFF_RESONANT


def _turns_to_centre(kspace: Array, masks: Array, estimate: _Estimate) -> Array | None:
    """Find the factors on k-space that take an object off the edge of the field of view, if it may have been moved.

    When R frames are interleaved, a phase that turns by 1/R of a cycle in each fits as well as a shifted object.
    """
    energy, period = np.square(abs(estimate.images)).sum(0).ravel(), round(1 / masks.mean())
    if (estimate.factors.reshape(len(masks), -1) @ energy / energy.sum()).var() < _NO_ECHOES:
        return None
    turns = [np.exp(2j * np.pi * shift * masks[:period].argmax(0) / period) for shift in range(period)]
    images = [coil_norm(low_resolution(kspace * own, first_frequencies(own.shape), own.shape)) for own in turns]
    at_edge = [
        max(image.take(0, axis).mean() for axis in range(image.ndim) if np.diff(masks[0], axis=axis).any())
        for image in images
    ]
    best = int(np.argmin(at_edge))
    return turns[best] if at_edge[0] > max(_CLEARER * at_edge[best], images[0].mean() / 2) else None


def without_evolution(blocks: Array, masks: Array) -> CorrectedCentre | None:
    """`blocks` is (frames, coils, *box) in the order of time, and zero outside `masks`, which is (frames, *box).

    None if the frames differ by little more than their noise, so that their mean is the better estimate.
    """
    peak = float(abs(blocks).max())
    model = _Model(masks)
    all_coils = to_images((blocks / peak).astype(np.complex64), model.axes)
    matrix = principal_coils(all_coils.swapaxes(0, 1))[1][:_MOST_COILS]
    aliased = mix_coils(matrix, all_coils, 1)

    # Where the signal changes sign, the mean is no start. One end of the series is.
    fading = np.exp(-np.minimum(np.arange(len(blocks), dtype=np.float32), 30))
    trials = [model.alternate(aliased, model.mean(aliased, fading), _TRIAL)]
    is_repeated = masks.sum() >= _REPEATS * masks.any(0).sum()  # or else a change may pass for ghosts
    if not is_repeated or _change(trials[0]) > _EVOLVING / 2:  # or else the other end looks much the same
        trials.append(model.alternate(aliased, model.mean(aliased, fading[::-1]), _TRIAL))
        trials.sort(key=model.ghosting)
    misfit, noise = model.misfit_and_noise(aliased, trials[0])  # while the factors are too stiff to follow jumps
    if _change(trials[0]) < _WITHIN_NOISE * noise:
        return None
    estimate = _finished(model, aliased, trials)
    estimate = estimate._replace(images=mix_coils(matrix.conj().T, estimate.images))
    estimate = model.fit_images(all_coils, estimate, _LAST_STEPS)
    kspace = to_kspace(estimate.images, model.axes).astype(blocks.dtype) * masks.any(0)
    if _are_interleaved(masks) and (turns := _turns_to_centre(kspace, masks, estimate)) is not None:
        return CorrectedCentre(kspace * turns.astype(kspace.dtype) * peak, Contrast.SHIFTED)
    return CorrectedCentre(kspace * peak, _contrast(model, estimate, misfit, masks))
