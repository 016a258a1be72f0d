"""The user's own denoiser in the place of a shrinkage (plug and play). Its T is the identity."""

import numpy as np

from fastsb._kernels.stencils import Weights
from fastsb._method.regularisers.base import Context, Denoiser
from fastsb._method.units import Units
from fastsb._runtime.team import Team
from fastsb._types import Array

_ANSWER = "what the denoiser returns"
_RUNAWAY = 1e6  # times the start's brightness; the sums of squares are still far from overflowing


def _is_magnitude(denoised: Array, noisy: Array) -> bool:
    """Whether a real answer is the image's magnitude, rather than its real part or something else altogether."""
    if np.iscomplexobj(denoised) and denoised.imag.any():
        return False
    peak = float(abs(noisy).max()) or 1
    answer, magnitude = denoised.real / peak, abs(noisy) / peak
    to_real_part, to_zero = np.square(answer - noisy.real / peak).sum(), np.square(magnitude).sum()
    return bool(np.square(answer - magnitude).sum() < min(to_real_part, to_zero))


def _with_phase(denoised: Array, noisy: Array) -> Array:
    """No pixel is made brighter: in a dark one the phase is noise, and raising that keeps a run from settling."""
    magnitude = abs(noisy)
    return np.asarray(np.clip(denoised.real, 0, magnitude) * np.exp(1j * np.angle(noisy)))


class PlugAndPlay:
    def __init__(self, denoiser: Denoiser, units: Units, like: Array, gamma: float, threshold: float) -> None:
        self.weights = Weights(gamma=gamma)
        self._denoiser, self._units = denoiser, units
        gains = units.maps.gains[units.maps.support]
        self._sigma = threshold * float(gains.min()) / units.scale  # where the maps are strongest
        self._brightest = _RUNAWAY * units.level * float(gains.max()) / units.scale
        self._bregman = np.zeros_like(like)
        self._gives_magnitudes: bool | None = None  # its first answer decides

    def _denoised(self, image: Array) -> Array:
        """Denoise an image in the user's units. The denoiser gets a copy, since it may work in place."""
        noisy = self._units.image(image)
        denoised = self._units.checked(_ANSWER, self._denoiser(noisy.copy(), self._sigma))
        if float(abs(denoised).max()) > self._brightest:
            raise ValueError(
                f"{_ANSWER} is over {_RUNAWAY:.0e} times as bright as the image. A denoiser must keep the image's "
                "units, and amplify nothing"
            )
        if self._gives_magnitudes is None:
            self._gives_magnitudes = _is_magnitude(denoised, noisy)
        return _with_phase(denoised, noisy) if self._gives_magnitudes else denoised

    def step(self, team: Team, image: Array, residual: Array) -> None:
        noisy = image + self._bregman
        removed = noisy - self._units.packed(team, _ANSWER, self._denoised(noisy), noisy)
        removed.reshape(-1, *self._units.maps.inside.shape)[:] *= self._units.maps.inside  # it sees no more than that
        residual += self.weights.gamma * (self._bregman - 2 * removed)
        self._bregman = removed


def build(context: Context) -> PlugAndPlay | None:
    settings = context.settings
    if context.denoiser is None:
        return None
    if not settings.gamma:
        raise ValueError("a denoiser takes the place of the term that gamma couples, so gamma must not be 0")
    return PlugAndPlay(
        context.denoiser, context.units, context.start, *context.split(settings.gamma, settings.wavelet_weight)
    )
