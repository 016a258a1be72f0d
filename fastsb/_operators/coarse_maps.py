"""Maps that are known on a coarse grid, and interpolated a slab at a time, so that all need never exist at once."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastsb._kernels.eigenmaps import interpolate_maps
from fastsb._kernels.filters import Taps
from fastsb._operators.layout import Layout, filtered
from fastsb._runtime.buffers import aligned_empty
from fastsb._runtime.fft import row_pitch
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

_SLAB_BYTES = 1 << 22  # for each thread
_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


def _positions(pixels: Array, coarse: int, fine: int, widening: float) -> Array:
    """Where pixels lie on the coarse grid."""
    return np.asarray((pixels - fine // 2) * coarse / (fine * widening) + coarse // 2)


def _cubic(coarse: int, fine: int, widening: float, real: np.dtype[Any]) -> tuple[Array, Array]:
    """The four periodic neighbours and the weights of each fine position."""
    position = _positions(np.arange(fine), coarse, fine, widening)
    below = np.floor(position)
    weights = (position - below)[:, None] ** np.arange(4) @ _CATMULL_ROM
    return (below.astype(np.intp)[:, None] + np.arange(-1, 3)) % coarse, weights.astype(real)


@functools.lru_cache(8)
def _interpolation(grid: Shape, widening: tuple[float, ...], layout: Layout) -> tuple[Taps, Array, Array]:
    """Return the way from a coarse `grid` to the layout: along a row, and each fine row's sources and weights."""
    coarse = [grid[axis] for axis in layout.axes]
    factors = [widening[axis] if widening else 1.0 for axis in layout.axes]
    cubics = [_cubic(*axis, layout.real) for axis in zip(coarse, layout.shape, factors, strict=True)]
    columns, shares = (np.pad(table, ((0, layout.padded[1] - len(table)), (0, 0))) for table in cubics[-1])
    sources, weights = cubics[0]
    if len(coarse) == 3:
        inner_sources, inner_weights = cubics[1]
        sources = (sources[:, None, :, None] * coarse[1] + inner_sources[None, :, None, :]).reshape(-1, 16)
        weights = (weights[:, None, :, None] * inner_weights[None, :, None, :]).reshape(-1, 16)
    return Taps(columns.astype(np.uintp), shares), sources, weights


class CoarseMaps(NamedTuple):
    vectors: Array  # (sets, coils, *coarse grid), of unit norm
    margins: Array  # (sets, *coarse grid); the maps are zero where these, interpolated, are not positive
    widening: tuple[float, ...] = ()  # the coarse grid's extent over the image's, for each axis; none if they are equal

    @property
    def open_axes(self) -> list[int]:
        """The axes along which the maps do not wrap around."""
        return [axis for axis, factor in enumerate(self.widening) if factor > 1]

    def _widening(self, axis: int) -> float:
        return self.widening[axis] if self.widening else 1.0

    def extent(self, grid: Shape) -> Shape:
        """How many pixels of `grid` the coarse grid spans."""
        return tuple(round(length * self._widening(axis)) for axis, length in enumerate(grid))

    def nearest_nodes(self, pixels: Sequence[Array], grid: Shape) -> tuple[Array, ...]:
        """The indices into the coarse grid of some pixels, which are given by their indices along each axis."""
        return tuple(
            np.rint(_positions(pixels[axis], coarse, grid[axis], self._widening(axis))).astype(np.intp) % coarse
            for axis, coarse in enumerate(self.margins.shape[1:])
        )

    def slabs(self, team: Team, layout: Layout, whole: bool = False) -> Iterator[tuple[int, Array]]:
        """The first row of each slab of whole blocks, and its (coils, sets, rows, pitch), which the next overwrites."""
        sets, coils = self.vectors.shape[:2]
        height, pitch = layout.padded
        block_bytes = layout.block_rows * pitch * coils * sets * layout.dtype.itemsize
        depth = height if whole else min(max(_SLAB_BYTES // block_bytes, 1) * team.size * layout.block_rows, height)
        along_row, sources, weights = _interpolation(self.margins.shape[1:], self.widening, layout)
        stacked = np.concatenate([self.vectors, self.margins[:, None] * (1 + 1j)], 1, dtype=layout.dtype)
        *across, along = (2 + axis for axis in layout.order)
        lines = np.ascontiguousarray(stacked.transpose(0, *across, 1, along))
        rows = filtered(team, along_row, lines.reshape(sets, -1, *lines.shape[-2:]), 3)
        memory = aligned_empty((coils * sets * depth, pitch), layout.dtype)
        scratch = aligned_empty((team.size, coils + 2, row_pitch(pitch, layout.dtype)), layout.dtype)
        for first in range(0, height, depth):
            own = slice(first, min(first + depth, height))
            slab = memory[: coils * sets * (own.stop - first)].reshape(coils, sets, -1, pitch)
            interpolate_maps(team, rows, sources[own], weights[own], scratch, slab)
            yield first, slab

    def refined(self, team: Team, layout: Layout) -> Array:
        """A new array of (sets, coils, *grid)."""
        _, packed = next(self.slabs(team, layout, whole=True))
        return np.ascontiguousarray(layout.unpack(packed).swapaxes(0, 1))

    def on_grid(self, team: Team, grid: Shape) -> Array:
        """The maps as `refined` gives them, where there is no scan whose layout to follow."""
        return self.refined(team, Layout(grid, tuple(range(len(grid))), grid, len(grid), self.vectors.dtype))
