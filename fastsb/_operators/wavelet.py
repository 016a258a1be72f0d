"""A wavelet transform with W^H W = I at every size, as a regulariser.

The decimated transform is PyWavelets' `periodization` mode, after zero-padding each axis to a multiple of
2^levels. The undecimated one is its stationary transform, scaled to a tight frame, and needs no padding.
"""

import functools
from typing import Any

import numpy as np

from fastsb._fft import aligned_zeros, whole_packs
from fastsb._kernels.wavelets import Level, Table, analyse, synthesise
from fastsb._operators.layout import Layout
from fastsb._settings import Settings, wavelet_filters
from fastsb._types import Array


@functools.lru_cache(256)
def _outer_tables(
    name: str, length: int, period: int, step: int, spacing: int, real: np.dtype[Any]
) -> tuple[Table, Table]:
    """The analysis and synthesis tables between `length` inputs, padded to `step * period`, and `period` outputs."""
    filters, offsets = _taps(name, step, spacing)
    sources = (step * np.arange(period)[:, None] + offsets) % (step * period)
    weights = np.where(sources[..., None] < length, filters, 0).astype(real)
    readers = np.argsort(sources, axis=None, kind="stable").reshape(step * period, -1)[:length]
    transposed = Table(readers // len(offsets), weights.reshape(-1, 2)[readers])
    return Table(np.minimum(sources, length - 1), weights), transposed


@functools.lru_cache(256)
def _line_tables(name: str, step: int, spacing: int, dtype: np.dtype[Any]) -> tuple[Table, Table, int, int]:
    """The analysis and synthesis tables along x, with the reach and the margin of their extended lines."""
    filters, offsets = _taps(name, step, spacing)
    taps = np.array([np.flatnonzero(offsets % step == phase) for phase in range(step)])
    shifts, weights = offsets[taps] // step, filters[taps].astype(np.finfo(dtype).dtype)
    reach = int(abs(shifts).max())
    margin = whole_packs(reach, dtype)
    return Table(margin + shifts, weights), Table(margin - shifts, weights), reach, margin


def _taps(name: str, step: int, spacing: int) -> tuple[Array, Array]:
    """The (taps, 2) filters, and the offset from `step * k` of the input that each tap of output k reads."""
    filters = wavelet_filters(name)
    return filters * np.sqrt(step / 2), spacing * (len(filters) // 2 - np.arange(len(filters)))


class _Stage:
    """One level: its two directions, its bands and their Bregman variables."""

    def __init__(
        self, name: str, grid: tuple[int, ...], periods: tuple[int, ...], step: int, spacing: int, layout: Layout,
        sets: int, parts: int,
    ) -> None:  # fmt: skip
        dtype = layout.dtype
        z, y = (_outer_tables(name, grid[axis], periods[axis], step, spacing, layout.real) for axis in (0, 1))
        if len(layout.shape) == 2:
            y = (Table(np.zeros((1, 1), np.intp), np.ones((1, 1, 2), layout.real)),) * 2
        *x, reach, margin = _line_tables(name, step, spacing, dtype)
        pitch = whole_packs(periods[2], dtype)

        def level(way: int, slab: tuple[int, int]) -> Level:
            slabs = aligned_zeros((parts, 2 + 2 * way, *slab), dtype)
            lines = aligned_zeros((parts, 4, step * pitch + 2 * margin), dtype)
            return Level(z[way], y[way], x[way], step, grid[2], periods[2], reach, margin, slabs, lines)

        self.analysis, self.synthesis = level(0, (grid[1], step * pitch)), level(1, (periods[1], pitch))
        count = 2 ** len(layout.shape)
        self.bands = aligned_zeros((count, periods[0] * periods[1], pitch), dtype)
        self.bregman = aligned_zeros((sets, *self.bands.shape), dtype)
        self.limits = np.zeros(count)


class Wavelet:
    def __init__(
        self, layout: Layout, sets: int, parts: int, weight: float, threshold: float, settings: Settings
    ) -> None:
        name, levels, undecimated = settings.wavelet, settings.levels, settings.undecimated
        self._weight, self._shrink_coarse = weight, settings.shrink_coarse
        self._stages: list[_Stage] = []
        grid: tuple[int, ...] = layout.planes_rows_columns
        periods = grid if undecimated else tuple(length + -length % 2**levels for length in grid)
        for depth in range(levels):
            if not undecimated:
                periods = (periods[0] // 2, periods[1] // 2 if len(layout.shape) == 3 else 1, periods[2] // 2)
            step, spacing = (1, 2**depth) if undecimated else (2, 1)
            stage = _Stage(name, grid, periods, step, spacing, layout, sets, parts)
            # Undecimated, these limits make the penalty the decimated one's mean over all shifts.
            stage.limits[:] = threshold * (len(stage.bands) ** (-(depth + 1) / 2) if undecimated else 1)
            if depth + 1 < levels or not self._shrink_coarse:
                stage.limits[0] = 0
            self._stages.append(stage)
            grid = periods

    def step(self, team: Array, image: Array, residual: Array) -> None:
        for which, (source, target) in enumerate(zip(image, residual, strict=True)):
            for stage in self._stages:
                analyse(team, stage.analysis, source, stage.bands, stage.bregman[which], stage.limits)
                source = stage.bands[0]
            if not self._shrink_coarse:
                source[:] = 0  # there d = W image and b = 0
            for stage, finer in zip(self._stages[:0:-1], self._stages[-2::-1], strict=True):
                synthesise(team, stage.synthesis, stage.bands, finer.bands[0], 0.0)
            synthesise(team, self._stages[0].synthesis, self._stages[0].bands, target, self._weight)
