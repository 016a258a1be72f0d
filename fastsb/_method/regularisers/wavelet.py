"""A wavelet transform with W^H W = I at every size, as a regulariser.

The decimated transform is PyWavelets' `periodization` mode, after zero-padding each axis to a multiple of
2^levels. The undecimated one is its stationary transform, scaled to a tight frame, and needs no padding.
PyWavelets itself uses one thread, and would take longer than the rest of an iteration.
"""

import functools
from typing import Any

import numpy as np

from fastsb._kernels.filters import Taps
from fastsb._kernels.stencils import Weights, shrink_step
from fastsb._method.regularisers.base import Context, Regulariser
from fastsb._method.regularisers.components import OnComponents
from fastsb._operators.layout import Layout, filtered
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.team import Team
from fastsb._settings import Settings, wavelet_filters
from fastsb._types import Array, Shape


@functools.lru_cache(64)
def _filter_bank(
    name: str, length: int, period: int, step: int, spacing: int, dtype: np.dtype[Any], is_last: bool
) -> tuple[Taps, Taps]:
    """Return the analysis of an axis into a low and a high band of `period` values each, and its adjoint."""
    filters = wavelet_filters(name) * np.sqrt(step / 2)
    outputs = np.arange(period)[:, None]
    inputs = (step * outputs + spacing * (len(filters) // 2 - np.arange(len(filters)))) % (step * period)
    bank = np.zeros((period, step * period, 2))
    np.add.at(bank, (outputs, inputs), filters)
    band, pitch = (whole_packs(count, dtype) if is_last else count for count in (period, length))
    matrix = np.zeros((2, band, pitch), np.finfo(dtype).dtype)
    matrix[:, :period, :length] = np.moveaxis(bank[:, :length], 2, 0)
    return Taps.of(matrix.reshape(-1, pitch)), Taps.of(matrix.reshape(-1, pitch).T)


class Wavelet:
    def __init__(self, layout: Layout, weight: float, threshold: float, settings: Settings) -> None:
        self.weights, self._layout, self._threshold, self._settings = Weights(gamma=weight), layout, threshold, settings
        self._bregman: dict[tuple[int, int], Array] = {}  # for each image and level

    def _change(self, team: Team, image: Array, shape: Shape, which: int, depth: int) -> Array:
        """Do the Bregman step from this level on, and return W^H (d - b - W image). Rows are padded beyond `shape`."""
        settings, remaining = self._settings, (self._settings.levels or 0) - depth
        step, spacing = (1, 2**depth) if settings.undecimated else (2, 1)
        periods = shape if settings.undecimated else tuple((n + -n % 2**remaining) // 2 for n in shape)
        banks = [
            _filter_bank(settings.wavelet, length, period, step, spacing, image.dtype, axis == len(shape) - 1)
            for axis, (length, period) in enumerate(zip(shape, periods, strict=True))
        ]
        for axis in reversed(range(len(shape))):
            image = filtered(team, banks[axis][0], image, axis)
        coarse = image[tuple(slice(length // 2) for length in image.shape)]
        if remaining > 1:
            from_below = self._change(team, coarse.copy(), periods, which, depth + 1)
        if (which, depth) not in self._bregman:
            self._bregman[which, depth] = aligned_zeros((image.size,), image.dtype)
        # Undecimated bands lose amplitude with depth, where decimated ones keep it.
        threshold = self._threshold * (step / 2) ** (depth * len(shape) / 2)
        shrink_step(team, threshold, image.reshape(-1), self._bregman[which, depth])
        if remaining > 1 or not settings.shrink_coarse:
            coarse[...] = from_below if remaining > 1 else 0
        for axis, (_, synthesis) in enumerate(banks):
            image = filtered(team, synthesis, image, axis)
        return image

    def step(self, team: Team, image: Array, residual: Array) -> None:
        shape = self._layout.shape
        for which, (own, target) in enumerate(zip(image, residual, strict=True)):
            change = self._change(team, own.reshape(*shape[:-1], -1), shape, which, 0)
            target += self.weights.gamma * change.reshape(target.shape)


def build(context: Context) -> Regulariser | None:
    settings = context.settings
    if settings.prior != "wavelet" or not settings.gamma or context.denoiser is not None:
        return None
    arguments = (context.layout, *context.split(settings.gamma, settings.wavelet_weight), settings)
    return OnComponents(context, lambda _: Wavelet(*arguments)) if context.frames > 1 else Wavelet(*arguments)
