"""Between the user's arrays and the kernels': the order of the axes, the padding of rows, and the scale."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastsb._checks.plausibility import warn_of_mask
from fastsb._coils import above_round_off
from fastsb._kernels.arrays import arrange, clear_portions, peak_bits
from fastsb._kernels.filters import Taps, filter_across_rows, filter_along_rows
from fastsb._runtime.buffers import aligned_empty, aligned_zeros, whole_packs
from fastsb._runtime.fft import convolution_length
from fastsb._runtime.team import SOLO, Team
from fastsb._types import Array, Shape

_SHORT_ROW = 32
_BLOCK_ROWS = 8  # that share their virtual coils

_CHUNK = 4096  # numbers whose running peaks stay in the first-level cache


def kernel_view(array: Array) -> Array:
    """A C-contiguous array typed as writable, so that read-only input needs no kernels of its own. Never write it."""
    if array.flags.writeable:
        return array

    class Holder:
        __array_interface__ = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        base = array

    return np.asarray(Holder())


def team_zeros(team: Team, leading: Shape, image: Shape, dtype: np.dtype[Any]) -> Array:
    """Images that each thread has cleared its own rows of. Moving them between cores would take longer than that."""
    if team.size == 1:
        return aligned_zeros((*leading, *image), dtype)
    images = aligned_empty((*leading, *image), dtype)
    if images.size:
        clear_portions(team, images.view(np.int32).reshape(math.prod(leading), -1))
    return images


def filtered(team: Team, taps: Taps, array: Array, axis: int) -> Array:
    """Apply a sparse matrix along an axis of a C-contiguous array whose rows are, or become, whole packs."""
    out = aligned_empty((*array.shape[:axis], len(taps.sources), *array.shape[axis + 1 :]), array.dtype)
    if axis == array.ndim - 1:
        filter_along_rows(team, taps, *(each.reshape(-1, each.shape[-1]) for each in (array, out)))
    else:
        planes = math.prod(array.shape[:axis])
        filter_across_rows(team, taps, *(each.reshape(planes, each.shape[axis], -1) for each in (array, out)))
    return out


@dataclass(frozen=True)
class Layout:
    """Images are (sets, rows, pitch): the axes permuted, all but the last flattened, and the last padded.

    Axes along which the mask is constant come first and need no FFT in N; the other `rank` axes come last.
    """

    grid: Shape
    order: Shape
    shape: Shape  # the permuted grid, 2D or 3D, less any singleton axis that it can spare
    rank: int
    dtype: np.dtype[Any]

    @classmethod
    def for_masks(cls, masks: Array, dtype: np.dtype[Any]) -> "Layout":
        """`masks` is (frames, *grid)."""
        varies = [bool((masks != masks.take([0], axis)).any()) for axis in range(1, masks.ndim)]
        return cls.for_axes(masks.shape[1:], varies, dtype)

    @classmethod
    def for_axes(cls, grid: Shape, varies: Sequence[bool], dtype: np.dtype[Any]) -> "Layout":
        """`varies` tells the axes along which N is more than the identity."""

        def merit_as_last(axis: int) -> tuple[bool, ...]:
            # An embedded axis doubles the work on every axis that is transformed after it.
            length = grid[axis]
            return length > 1, varies[axis], length >= _SHORT_ROW, convolution_length(length) == length

        order = tuple(sorted(range(len(grid)), key=merit_as_last))
        shape = tuple(grid[axis] for axis in order)
        return cls(grid, order, shape[-2:] if shape[0] == 1 else shape, max(sum(varies), 1), dtype)

    @functools.cached_property
    def real(self) -> np.dtype[Any]:
        return np.finfo(self.dtype).dtype

    @functools.cached_property
    def planes_rows_columns(self) -> tuple[int, int, int]:
        return self.shape[0], self.shape[1] if len(self.shape) == 3 else 1, self.shape[-1]

    @functools.cached_property
    def separates(self) -> bool:
        """Whether N acts on each index of the first axis alone, as it does along a fully sampled readout."""
        return self.rank < len(self.shape)

    @functools.cached_property
    def block_rows(self) -> int:
        """How many rows share their virtual coils: a few lines, a plane, or all."""
        if not self.separates:
            return self.padded[0]
        return self.shape[1] if len(self.shape) == 3 else _BLOCK_ROWS

    @functools.cached_property
    def axes(self) -> Shape:
        """The axis of the user's grid that each axis of `shape` is."""
        return self.order[-len(self.shape) :]

    @functools.cached_property
    def inverse_order(self) -> Shape:
        return tuple(map(self.order.index, range(len(self.grid))))

    @functools.cached_property
    def padded(self) -> tuple[int, int]:
        return math.prod(self.shape[:-1]), whole_packs(self.shape[-1], self.dtype)

    @functools.cached_property
    def strides(self) -> Shape:
        """The step of each axis of `shape` through a C-ordered array on the user's grid."""
        return tuple(math.prod(self.grid[axis + 1 :]) for axis in self.axes)

    @functools.cached_property
    def _row_offsets(self) -> Array:
        offsets = np.zeros(1, np.intp)
        for length, stride in zip(self.shape[:-1], self.strides, strict=False):
            offsets = np.add.outer(offsets, stride * np.arange(length)).ravel()
        return offsets

    def zeros(self, *leading: int, team: Team = SOLO) -> Array:
        return team_zeros(team, leading, self.padded, self.dtype)

    def permute(self, array: Array) -> Array:
        """Rearrange (..., *grid) as (..., *shape)."""
        leading = array.ndim - len(self.grid)
        permuted = array.transpose(*range(leading), *(leading + axis for axis in self.order))
        return permuted.reshape(*array.shape[:leading], *self.shape)

    def pack(self, team: Team, array: Array, scale: float = 1.0) -> Array:
        """A scaled copy of a C-contiguous (..., *grid) as (..., rows, pitch)."""
        leading = array.shape[: -len(self.grid)]
        out = aligned_empty((math.prod(leading), *self.padded), self.dtype)
        source = kernel_view(array).reshape(len(out), -1)
        arrange(team, source, self._row_offsets, self.strides[-1], self.shape[-1], self.real.type(scale), out)
        return out.reshape(*leading, *self.padded)

    def unpack(self, array: Array) -> Array:
        """A view of (..., rows, pitch) as (..., *grid)."""
        leading = array.ndim - 2
        array = array[..., : self.shape[-1]].reshape(*array.shape[:leading], *(self.grid[axis] for axis in self.order))
        return array.transpose(*range(leading), *[leading + axis for axis in self.inverse_order])


def peak_magnitudes(team: Team, array: Array, grid: Shape) -> Array:
    """The largest real or imaginary magnitude at each grid point, over the leading axes; NaN if any is NaN."""
    real = array.real.dtype
    integer = np.dtype(f"i{real.itemsize}")
    bits = kernel_view(array).reshape(-1, math.prod(grid)).view(integer)
    peaks = np.empty(bits.shape[1] // 2, integer)
    peak_bits(team, bits, np.iinfo(integer).max, np.empty((team.size, _CHUNK), integer), peaks)
    return peaks.view(real).reshape(grid)


def mask_and_peak(team: Team, kspace: Array, mask: Array | None, name: str = "kspace") -> tuple[Array, float]:
    """The mask, which defaults to wherever a coil is not zero, and the largest part of any sample within it."""
    peaks = peak_magnitudes(team, kspace, kspace.shape[1:])
    peak = float(peaks.max() if mask is None else peaks.max(where=mask, initial=0))
    if not math.isfinite(peak):
        raise ValueError(f"{name} contains NaN or infinity at sampled points; expected finite values")
    if mask is not None:
        warn_of_mask(peaks, mask, name)
        return mask, peak
    sampled = above_round_off(peaks)
    return sampled if peak else ~sampled, peak


def unit_scale(peak: float, dtype: Any) -> float:
    """A power of two, which scales exactly, that brings `peak` to between 1/2 and 1."""
    limit = np.finfo(dtype).maxexp - 2
    return math.ldexp(1.0, -min(max(math.frexp(peak)[1], -limit), limit))
