"""A wavelet transform with W^H W = I at every size, as a regulariser.

The decimated transform is PyWavelets' `periodization` mode, after zero-padding each axis to a multiple of
2^levels. The undecimated one is its stationary transform, scaled to a tight frame, and needs no padding.
"""

import functools
from typing import Any

import numpy as np

from fastsb._kernels.stencils import Weights
from fastsb._kernels.wavelets import NOT_SHRUNK, PASS_ON, Level, Table, analyse, synthesise
from fastsb._method.regularisers.base import Context, Regulariser
from fastsb._method.regularisers.components import OnComponents
from fastsb._operators.layout import Layout
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.parallel import Team
from fastsb._settings import Settings, wavelet_filters
from fastsb._types import Array, Shape


@functools.lru_cache(64)
def _geometry(
    name: str, grid: Shape, periods: Shape, step: int, spacing: int, dtype: np.dtype[Any]
) -> tuple[Level, Level]:
    """The analysis and synthesis of one level from `grid` to bands of `periods`, with no room in their scratch."""
    real = np.finfo(dtype).dtype
    filters = (wavelet_filters(name) * np.sqrt(step / 2)).astype(real)
    taps = len(filters)
    reads = spacing * (taps // 2 - np.arange(taps))  # from input step * k, for output k

    def table(offsets: Array, weights: Array) -> Table:
        return Table(offsets, np.ascontiguousarray(weights.swapaxes(1, 2)))

    def across_rows(length: int, period: int, stride: int, band_stride: int) -> tuple[Table, Table]:
        sources = (step * np.arange(period)[:, None] + reads) % (step * period)
        weights = filters * (sources[..., None] < length)  # beyond `length` is the zero padding
        readers = np.argsort(sources, axis=None, kind="stable").reshape(step * period, -1)[:length]
        transposed = table(readers // taps * band_stride, weights.reshape(-1, 2)[readers])
        return table(np.minimum(sources, length - 1) * stride, weights), transposed

    pitch, band_pitch = whole_packs(grid[2], dtype), whole_packs(periods[2], dtype)
    z = across_rows(grid[0], periods[0], grid[1] * pitch, periods[1] * band_pitch)
    y = across_rows(grid[1], periods[1], step * band_pitch, band_pitch)
    reach = int(abs(reads // step).max())
    margin = whole_packs(reach, dtype)
    line_pitch = step * band_pitch + 2 * margin
    by_phase = np.argsort(reads % step, kind="stable").reshape(step, -1)
    analysis_x = table((reads % step * line_pitch + margin + reads // step)[None], filters[None])
    synthesis_x = table(margin - reads[by_phase] // step, filters[by_phase])

    def level(way: int, x: Table, rows: int, row_pitch: int, slab_pitch: int) -> Level:
        scratch = np.empty((0, 2 + 2 * way, rows * slab_pitch), dtype), np.empty((0, 4, line_pitch), dtype)
        unrolled = (0,) * x.offsets.shape[1]
        return Level(z[way], y[way], x, unrolled, step, rows, row_pitch, grid[2], periods[2], reach, margin, *scratch)

    analysis = level(0, analysis_x, grid[1], pitch, step * band_pitch)
    return analysis, level(1, synthesis_x, periods[1], band_pitch, band_pitch)


class _Stage:
    """One level: its two directions, its bands and their Bregman variables."""

    def __init__(self, levels: tuple[Level, Level], band_count: int, images: int, parts: int) -> None:
        def scratch(like: Array) -> Array:
            return aligned_zeros((parts, *like.shape[1:]), like.dtype)

        self.analysis, self.synthesis = (
            way._replace(slabs=scratch(way.slabs), lines=scratch(way.lines)) for way in levels
        )
        shape = (band_count, len(self.analysis.z.offsets) * self.synthesis.rows, self.synthesis.pitch)
        self.bands = aligned_zeros(shape, self.analysis.lines.dtype)
        self.flat_bands = self.bands.reshape(band_count, -1)
        self.bregman = aligned_zeros((images, *shape), self.bands.dtype)
        self.limits = np.zeros(band_count)


class Wavelet:
    def __init__(
        self, layout: Layout, images: int, parts: int, weight: float, threshold: float, settings: Settings
    ) -> None:
        levels, undecimated, count = settings.levels, settings.undecimated, 2 ** len(layout.shape)
        assert levels is not None
        self.weights, self._weight = Weights(gamma=weight), weight
        self._stages: list[_Stage] = []
        grid: Shape = layout.planes_rows_columns
        periods = grid if undecimated else tuple(length + -length % 2**levels for length in grid)
        for depth in range(levels):
            if not undecimated:
                periods = (periods[0] // 2, periods[1] // 2 if len(layout.shape) == 3 else 1, periods[2] // 2)
            step, spacing = (1, 2**depth) if undecimated else (2, 1)
            stage = _Stage(
                _geometry(settings.wavelet, grid, periods, step, spacing, layout.dtype), count, images, parts
            )
            # Undecimated bands lose amplitude with depth, where decimated ones keep it.
            stage.limits[:] = threshold * (count ** (-depth / 2) if undecimated else 1)
            if depth + 1 < levels:
                stage.limits[0] = PASS_ON
            elif not settings.shrink_coarse:
                stage.limits[0] = NOT_SHRUNK
            self._stages.append(stage)
            grid = periods

    def step(self, team: Team, image: Array, residual: Array) -> None:
        coarsest, finest = self._stages[:0:-1], self._stages[0]
        for which, (source, target) in enumerate(zip(image.reshape(len(image), -1), residual, strict=True)):
            for stage in self._stages:
                analyse(team, stage.analysis, source, stage.bands, stage.bregman[which], stage.limits)
                source = stage.flat_bands[0]
            for stage, finer in zip(coarsest, self._stages[-2::-1], strict=True):
                synthesise(team, stage.synthesis, stage.flat_bands, finer.bands[0], 0.0)
            synthesise(team, finest.synthesis, finest.flat_bands, target, self._weight)


def build(context: Context) -> Regulariser | None:
    settings = context.settings
    if settings.prior != "wavelet" or not settings.gamma or context.denoiser is not None:
        return None
    gamma, threshold = context.split(settings.gamma, settings.wavelet_weight)

    def for_start(start: Array) -> Wavelet:
        return Wavelet(context.layout, len(start), context.team.size, gamma, threshold, settings)

    return OnComponents(context, for_start) if context.frames > 1 else for_start(context.start)
