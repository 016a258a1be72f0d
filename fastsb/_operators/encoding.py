"""The encoding E = R F S of a Cartesian scan: its adjoint, its normal operator N, and the diagonals of N."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from fastsb._kernels.encoding import Data, Samples, Sweep, apply_adjoint, apply_circulant
from fastsb._kernels.pcg import Circulant
from fastsb._operators.fourier import Transform
from fastsb._operators.layout import Layout, kernel_view
from fastsb._operators.maps import CoilMaps
from fastsb._operators.virtual_coils import mixed_samples
from fastsb._runtime.buffers import pack_length
from fastsb._types import Array, Shape


class _Centring(NamedTuple):
    """The phases that centre the FFT: on the rows and columns of a spectrum before it, and on the image after it."""

    row_sources: Array  # where each row of a spectrum starts in a coil's k-space
    row_phases: Array
    column_phases: Array
    ramp: tuple[Array, Array]


@functools.lru_cache(16)
def _centring(layout: Layout, padded_spectrum: Shape) -> _Centring:
    def phases(length: int, offset: int) -> Array:
        turns = (np.arange(length) - offset) * (length // 2) % length / length
        return np.exp(-2j * np.pi * turns).astype(layout.dtype)

    row_phases, row_sources = np.ones(1, layout.dtype), np.zeros(1, np.intp)
    for length, size, stride in zip(layout.shape[:0:-1], padded_spectrum, layout.strides[:0:-1], strict=False):
        row_phases = np.multiply.outer(row_phases, np.resize(phases(length, 0), size)).ravel()
        row_sources = np.add.outer(row_sources, stride * np.arange(size)).ravel()
    down = np.full(1, math.prod(layout.shape) ** -0.5, layout.dtype)
    for length in layout.shape[:-1]:
        down = np.multiply.outer(down, phases(length, length // 2)).ravel()
    along = np.resize(phases(layout.shape[-1], layout.shape[-1] // 2), layout.padded[1])
    return _Centring(row_sources, row_phases, phases(layout.shape[0], 0), (down[:, None], along))


class Encoding:
    """Nothing here changes after construction: every call brings its own buffers, so threads can share it."""

    def __init__(self, layout: Layout, maps: CoilMaps, mask: Array) -> None:
        self.layout, self.maps = layout, maps
        self.coils, self.sets = maps.packed.shape[:2]
        self.sample_count = int(np.count_nonzero(mask))
        mask = layout.permute(mask)
        # F^H R F is a circulant, so centring moves the mask and nothing else.
        self._pattern = np.fft.ifftshift(mask[(0,) * (mask.ndim - layout.rank)])
        self._convolution = Transform(self._pattern.shape, layout.dtype, embed=True)
        self._weights = self._convolution.weights(self._pattern)
        self._extents = self._reached_rows()
        self._whole_grid = Transform(layout.shape, layout.dtype, embed=False)
        self._centring = _centring(layout, self._whole_grid.padded)
        self._samples = self._place_samples(mask)

    def _reached_rows(self) -> Array:
        """For each block that N transforms, the rows between which some map is not zero."""
        rank, shape = self.layout.rank, self.layout.shape
        if rank == 3:
            return self._convolution.whole(1)
        reached = self.maps.support.any(axis=(0, 2)).reshape(-1, shape[-2] if rank == 2 else math.prod(shape[:-1]))
        start, stop = reached.argmax(1), reached.shape[1] - reached[:, ::-1].argmax(1)
        start -= start % pack_length(self.layout.dtype)
        return np.stack([start, stop], axis=1) * reached.any(1, keepdims=True)

    def _place_samples(self, mask: Array) -> Samples:
        """The sampled points in the order of a spectrum."""
        centring, padded = self._centring, self._whole_grid.padded
        sampled = np.zeros(padded, bool)
        sampled[tuple(map(slice, mask.T.shape))] = mask.T
        sampled = sampled.reshape(-1, padded[-1])
        counts = sampled.sum(1)
        columns = np.flatnonzero(sampled) - np.repeat(np.arange(0, sampled.size, padded[-1]), counts)
        return Samples(
            np.concatenate([[0], counts.cumsum()]),
            columns,
            np.repeat(centring.row_sources, counts) + columns * self.layout.strides[0],
            np.repeat(centring.row_phases, counts) * centring.column_phases[columns],
        )

    def adjoint(self, team: Array, kspace: Array, scale: float, *, squares: bool) -> tuple[Array, Array, float]:
        """E^H y for y = scale * kspace; with `squares`, the root sum of squares of its coil images too; and |y|²."""
        slots = min(len(team), self.coils) if len(self.layout.shape) == 2 else 1
        sweep = self._whole_grid.sweep(len(team), slots, self._whole_grid.whole(1))
        partial, energy = self.layout.zeros(slots, self.sets + squares), np.zeros(len(team))
        samples, flat = self._samples, kernel_view(kspace).reshape(len(kspace), -1)
        if self.maps.mixing is not None:
            flat, scale = mixed_samples(self.maps.mixing, flat, samples.sources, scale), 1.0
            samples = samples._replace(sources=np.arange(self.sample_count))
        data = Data(samples, flat, self.layout.real.type(scale))
        apply_adjoint(team, sweep, self.maps.packed, data, partial, energy)
        total = partial[0]
        for other in partial[1:]:
            total += other
        for factor in self._centring.ramp:
            total[: self.sets] *= factor
        return total[: self.sets], np.sqrt(total[self.sets :].real / kspace[0].size), float(energy.sum())

    def _sweep(self, parts: int) -> Sweep:
        items = len(self._extents) if len(self._extents) > 1 else self.coils
        return self._convolution.sweep(parts, min(parts, items) if self.layout.rank < 3 else 1, self._extents)

    def normal(self, parts: int) -> tuple[Circulant, int]:
        """N as the compiled PCG takes it, and how many partial sums it leaves."""
        sweep = self._sweep(parts)
        groups = len(sweep.turned) if self.layout.rank > 1 and len(self._extents) == 1 else 1
        return Circulant(sweep, self.maps.packed, self._weights), groups

    def some_points(self, most: int) -> Array:
        """Flat indices into a coil's k-space of sampled points, taken at even steps."""
        return self._samples.sources[:: self.sample_count // most + 1]

    def crowding(self, fourier_diagonal: Array) -> float:
        """The share of its neighbours, within the coils' reach, that a sampled point has sampled too."""
        if_all_were = float(self.maps.power.sum()) / math.prod(self.layout.shape)
        at_samples = float((fourier_diagonal * self._pattern).sum()) / np.count_nonzero(self._pattern)
        return float(at_samples / (if_all_were or 1))

    def diagonal(self) -> Array:
        """The diagonal of N."""
        return self.maps.power * self.layout.real.type(self._pattern.mean())

    def fourier_diagonal(self, team: Array) -> Array:
        """The diagonal of F N F^H, summed over the sets, on the axes along which the mask varies.

        It is the correlation k[j] = sum over i of mask[i] p[i - j], with p the power spectrum of the maps.
        """
        layout, pattern = self.layout, self._pattern
        ones, spectra = layout.zeros(1), self._convolution.new_spectra(len(team))
        ones += 1
        each_map = self.maps.packed.reshape(-1, 1, *layout.padded)
        apply_circulant(team, self._sweep(len(team)), each_map, ones, spectra, layout.zeros(0, 1))
        power = self._convolution.power(spectra).T  # transposed, as the sweeps lay spectra out
        lags = scipy.fft.rfftn(pattern.T.astype(layout.real)) * scipy.fft.rfftn(power).conj()
        return np.maximum(scipy.fft.irfftn(lags, power.shape) / (pattern.size * math.prod(layout.shape)), 0).T
