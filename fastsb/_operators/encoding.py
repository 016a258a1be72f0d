"""What all encodings E share: N = E^H E is S^H C S, with the maps S and, for each frame, a convolution C."""

import abc
import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from fastsb._kernels.arrays import expand_sets
from fastsb._kernels.encoding import Coils, apply_circulant
from fastsb._kernels.pcg import Circulant
from fastsb._operators.fourier import PointSpread
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.buffers import aligned_empty
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape


class Measurement(NamedTuple):
    """Data y in image space, as (frames * sets, rows, pitch)."""

    adjoint: Array  # E^H y
    energy: float  # |y|², over the virtual coils
    discarded: float  # the same over what they leave out
    sketch: Sequence[Array]  # the sketch coils' data for each frame, in a form that the encoding chooses
    squares: Array | None = None  # the root sum of squares of the coil images, for each frame

    def residual(self, explained: float) -> float:
        """|E x - y| / |y|, for an image that has `explained` so much of the energy."""
        return math.sqrt(max(1 - explained / self.energy, 0))


class Coverage(NamedTuple):
    """How much a frame's samples tell, on average."""

    acceleration: float  # grid points for each sample, where samples closer than the grid's count as one
    density: float  # the share of its neighbours, within the coils' reach, that a sample has sampled too
    centre: float = 1.0  # the same for the centre of k-space, sampled or not, and for all frames together
    band_share: float = 1.0  # of the grid; the rest is zero-padding, and does not count in the acceleration

    def within_band(self, share: float) -> Self:
        return self._replace(acceleration=max(self.acceleration * share, 1.0), band_share=share)


def sum_of_groups(team: Team, circulant: Circulant, image: Array, partial: Array) -> Array:
    """Apply a circulant to (frames * sets, rows, pitch). The result is the first of the `partial` sums."""
    sweep, coils, weights = circulant
    shape = (-1, *coils.maps.shape[1:])
    out = partial.reshape(len(partial), *shape)
    apply_circulant(team, sweep, coils, image.reshape(shape), weights, out)
    for group in partial[1:]:
        partial[0] += group
    return np.asarray(partial[0])


class Encoding(abc.ABC):
    """Nothing here changes after construction: every call brings its own buffers, so threads can share it."""

    def __init__(self, maps: CoilMaps, frames: int, point_spread: PointSpread) -> None:
        """The `point_spread` acts along the last `layout.rank` axes."""
        self.layout, self.frames = maps.layout, frames
        self._hold(maps, point_spread)

    def _hold(self, maps: CoilMaps, point_spread: PointSpread) -> None:
        self.maps, self.images, transform = maps, self.frames * maps.sets, point_spread.transform
        self.point_spread = point_spread
        self._between_maps = self._point_spread_of_normal()
        if transform.lengths != transform.shape:
            self._between_maps = self._between_maps.within(maps.reach()[-self.layout.rank :])
        self._fourier_diagonal: Array | None = None

    def _point_spread_of_normal(self) -> PointSpread:
        return self.point_spread

    @abc.abstractmethod
    def measure(self, team: Team, kspace: Sequence[Array], scale: float, *, squares: bool = False) -> Measurement:
        """Take y = scale * kspace to image space. There is a C-contiguous array for each frame."""

    @abc.abstractmethod
    def forward(self, team: Team, maps: Array, image: Array, frame: int = 0) -> Array:
        """Return a frame's k-space of an image, without weights, for any (coils, sets, rows, pitch) of `maps`."""

    def adjoint(self, team: Team, kspace: Array) -> Array:
        """The adjoint of `forward`. An encoding that weighs its samples in `measure` does not here."""
        return self.measure(team, [kspace], 1.0).adjoint

    def exact_normal(self, team: Team, image: Array) -> Array:
        """`adjoint` after `forward`."""
        circulant, groups = self.normal(team.size)
        return sum_of_groups(team, circulant, image, self.layout.zeros(groups, self.images))

    @abc.abstractmethod
    def coverage(self, team: Team) -> Coverage: ...

    def normal(self, parts: int) -> tuple[Circulant, int]:
        """N as the compiled PCG takes it, and how many partial sums it leaves."""
        coils = self.maps.coils
        items = self.frames * len(coils.blocks)
        sweep = self._between_maps.transform.sweep(parts, items if items > 1 else int(coils.blocks[0, 0]))
        return Circulant(sweep, coils, self._between_maps.weights), len(sweep.transposed) if items == 1 else 1

    @property
    def samples_frames_alike(self) -> bool:
        return len(self.point_spread.eigenvalues) == 1

    @property
    @abc.abstractmethod
    def sampled_share(self) -> float:
        """The share of k-space that a frame samples, on average."""

    def sketched_residuals(self, team: Team, image: Array, measured: Sequence[Array]) -> Array:
        """F^H D (E image - y) of the sketch coils, as (frames * those, 1, rows, pitch), for y's `measured` sketch.

        D is the density compensation, where there is any.
        """
        layout, maps = self.layout, self.maps.sketch(team)
        out = aligned_empty((self.frames, len(maps), *layout.padded), layout.dtype)
        expand_sets(team, maps, image.reshape(self.frames, -1, *layout.padded), out)
        self._convolve(team, out, self.point_spread.weights)
        self._subtract_sketch(team, measured, out)
        return out.reshape(-1, 1, *layout.padded)

    def _convolve(self, team: Team, images: Array, weights: Array) -> None:
        """Apply C, which has these `weights` on resonance, to (frames, coils, rows, pitch) in place."""
        tall = images.reshape(self.frames, 1, -1, images.shape[-1])  # each frame is one image, without a map
        self.point_spread.transform.convolve(team, tall, weights)

    @abc.abstractmethod
    def _subtract_sketch(self, team: Team, measured: Sequence[Array], images: Array) -> None:
        """Take F^H W y of the sketch coils from (frames, those, rows, pitch)."""

    def diagonal(self) -> Array:
        """The diagonal of N, for each image."""
        eigenvalues = self.point_spread.eigenvalues
        sampled = eigenvalues.reshape(len(eigenvalues), -1).mean(1, dtype=self.layout.real)
        return (sampled[:, None, None, None] * self.maps.power).reshape(-1, *self.layout.padded)

    def fourier_diagonal(self, team: Team) -> Array:
        """The diagonal of F N F^H, summed over the sets: (frames or 1, ...) on the last `layout.rank` axes.

        It is the correlation k[j] = sum over i of eigenvalues[i] p[i - j], with p the power spectrum of the maps.
        """
        if self._fourier_diagonal is None:
            power = self._mirrored_power_spectrum(team)
            self._fourier_diagonal = self.point_spread.smoothed(team, power) / math.prod(self.layout.shape)
        return self._fourier_diagonal

    def _mirrored_power_spectrum(self, team: Team) -> Array:
        layout, (maps, blocks, block_rows, _), transform = self.layout, self.maps.coils, self.point_spread.transform
        each_map = Coils(maps.reshape(-1, 1, *layout.padded), blocks * (self.maps.sets, 1, 1), block_rows)
        items = len(blocks) if len(blocks) > 1 else int(each_map.blocks[0, 0])
        ones, sums = np.empty((1, 0, *layout.padded), layout.dtype), transform.new_weights(team.size)
        sweep = transform.sweep(team.size, items, mirrored=True)
        apply_circulant(team, sweep, each_map, ones, sums, ones[None][:0])
        return np.asarray(sums.sum(0))

    def with_maps(self, maps: CoilMaps) -> Self:
        """The encoding of the same samples for other coils."""
        twin = copy.copy(self)
        twin._hold(maps, self.point_spread)
        return twin

    def demodulated(self, cycles: Shape) -> Self:
        """The encoding of images that have lost a linear phase of so many cycles along each axis of the layout."""
        rank, twin = self.layout.rank, copy.copy(self)
        axes = tuple(range(1, 1 + rank))
        twin._hold(self.maps, self.point_spread.shifted(cycles[-rank:]))
        if self._fourier_diagonal is not None:
            twin._fourier_diagonal = np.roll(self._fourier_diagonal, np.negative(cycles[-rank:]), axes)
        return twin


class ExactOperators:
    """Images are C-contiguous and hold (sets, *grid); they come back in that shape."""

    def __init__(self, team: Team, maps: Array, layout: Layout, encode: Callable[[Team, CoilMaps], Encoding]) -> None:
        self._layout, self._encoding = (
            layout,
            encode(team, CoilMaps(team, layout, maps, normalize=False, is_audited=False)),
        )
        self._strength = self._encoding.maps.strength

    def _packed(self, team: Team, image: Array) -> Array:
        return self._layout.pack(team, image.reshape(-1, *self._layout.grid), self._strength)

    def _unpacked(self, packed: Array) -> Array:
        return np.multiply(self._layout.unpack(packed), self._strength, order="C")

    def forward(self, team: Team, image: Array) -> Array:
        return self._encoding.forward(team, self._encoding.maps.coils.maps, self._packed(team, image))

    def adjoint(self, team: Team, kspace: Array) -> Array:
        image = self._unpacked(self._encoding.adjoint(team, kspace))
        if not math.isfinite(abs(image).max()):
            raise ValueError("kspace contains NaN or infinity at sampled points; expected finite values")
        return image

    def normal(self, team: Team, image: Array) -> Array:
        return self._unpacked(self._encoding.exact_normal(team, self._packed(team, image)))
