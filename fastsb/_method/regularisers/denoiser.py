"""The user's own denoiser in the place of a shrinkage (plug and play). Its T is the identity."""

import numpy as np

from fastsb._kernels.stencils import Weights
from fastsb._method.regularisers.base import Context, Denoiser
from fastsb._method.units import Units
from fastsb._runtime.parallel import Team
from fastsb._types import Array


class PlugAndPlay:
    def __init__(self, denoiser: Denoiser, units: Units, like: Array, gamma: float, threshold: float) -> None:
        self.weights = Weights(gamma=gamma)
        self._denoiser, self._units = denoiser, units
        gains = units.maps.gain[units.maps.support]
        self._sigma = threshold * float(gains.min()) / units.scale  # where the maps are strongest
        self._bregman = np.zeros_like(like)

    def step(self, team: Team, image: Array, residual: Array) -> None:
        noisy = self._units.image(image + self._bregman)
        denoised = self._units.packed(team, "what the denoiser returns", self._denoiser(noisy, self._sigma))
        removed = image + self._bregman - denoised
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
