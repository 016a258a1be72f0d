"""The encoding of a scan along a trajectory. With weights W on its samples, N = E^H W E is S^H T S with T Toeplitz.

T is a circulant on a grid twice as large as the maps reach, and FINUFFT computes it, once. An axis along which all
points are whole numbers is not doubled. In a stack of stars or spirals whose planes are all present and sampled
alike, it needs no FFT, and each plane gets its own virtual coils.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastsb._operators.encoding import Coverage, Encoding, Measurement
from fastsb._operators.fourier import PointSpread, Transform
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps, sketch_matrix
from fastsb._operators.sample_points import SamplePoints
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.cache import remembered
from fastsb._runtime.fft import convolution_length, fast_length
from fastsb._runtime.nonuniform import new_plan
from fastsb._runtime.team import SOLO, Team, in_portions
from fastsb._types import Array, Shape

_MARGIN = 12  # mirrored pixels beyond each edge, since the filter would amplify a step there

TOLERANCES = {np.dtype(np.complex64): 3e-5, np.dtype(np.complex128): 1e-12}


class Equaliser:
    def __init__(self, points: Array, own: SamplePoints, shape: Shape, dtype: np.dtype[np.complexfloating]) -> None:
        """The `own` samples of a frame lie at `points`, in cycles per field of view of `shape`."""
        self._lengths = tuple(fast_length(length + 2 * _MARGIN) for length in shape)
        cells = np.rint(points * np.divide(self._lengths, shape)).astype(np.intp)
        flat = np.ravel_multi_index(tuple(cells.T), self._lengths, mode="wrap")
        sums = [np.bincount(flat, each, math.prod(self._lengths)) for each in (own.compensation, own.weights)]
        around = here = np.array(sums, np.float32).reshape(2, *self._lengths)
        for axis in range(1, here.ndim):
            around = around + np.roll(around, 1, axis) + np.roll(around, -1, axis)
        gains = np.full(self._lengths, own.compensation.max() / own.weights.max())  # far from any sample it is sparse
        for wanted, given in (around, here):
            np.divide(wanted, given, out=gains, where=given > 0)
        self._transform = Transform(self._lengths, dtype)
        self._weights = self._transform.weights(gains[None])

    def apply(self, team: Team, images: Array) -> None:
        """Filter (count, *shape) in place."""
        shape, lengths = images.shape[1:], self._lengths
        buffer = aligned_zeros((len(images), *lengths[:-1], whole_packs(lengths[-1], images.dtype)), images.dtype)
        inner = buffer[:, *(slice(_MARGIN, _MARGIN + length) for length in shape)]
        inner[...] = images
        for axis, length in enumerate(shape, 1):
            lines, sources = buffer.swapaxes(0, axis), np.pad(np.arange(length), _MARGIN, "symmetric") + _MARGIN
            lines[:_MARGIN], lines[_MARGIN + length :][:_MARGIN] = lines[sources[:_MARGIN]], lines[sources[-_MARGIN:]]
        self._transform.convolve(team, buffer.reshape(len(images), 1, math.prod(lengths[:-1]), -1), self._weights)
        images[...] = inner


def doubled_length(length: int) -> int:
    """The shortest fast FFT that holds every lag between so many pixels."""
    return fast_length(2 * length - 1)


def _eigenvalues(points: Array, weights: Array, shape: Shape, periods: Shape, dtype: np.dtype[Any]) -> Array:
    """The eigenvalues of the circulant on `periods` that holds T: the FFT of the point spread function.

    That is Hermitian, so only the lags from 0 up are computed along the last axis.
    """
    lags = min(periods[-1] // 2 + 1, shape[-1])
    angles = np.multiply(points[:, -1], 2 * np.pi * (lags // 2) / shape[-1], dtype=float)
    shifted = (weights * np.exp(1j * angles)).astype(dtype)
    spread = new_plan(1, points, shape, dtype, TOLERANCES[dtype], modes=(*periods[:-1], lags)).execute(shifted)
    axes = tuple(range(len(shape)))
    spread = np.fft.ifftshift(spread, axes[:-1]).conj()
    return np.fft.irfftn(spread, periods, axes) * (math.prod(periods) / math.prod(shape))


def _energy(values: Array) -> float:
    parts = values.view(values.real.dtype)
    return float(np.square(parts).sum(-1).sum(dtype=float))


class ToeplitzSamples:
    """Where a trajectory's samples lie, as the transforms take it. Any maps on the same layout can share this.

    The transforms run over the last `layout.rank` axes. A stack's axis comes before them, and needs only an FFT.
    """

    def __init__(self, team: Team, layout: Layout, frames: Sequence[SamplePoints], cartesian: Sequence[bool]) -> None:
        """There may be one frame for all. `cartesian` tells the axes along which T is a circulant."""
        self.frames, self.shape, self._dtype = frames, layout.shape[-layout.rank :], layout.dtype
        axes = list(layout.axes[-layout.rank :])
        self.points = [each.points[:, axes] for each in frames]
        self.share = sum(float(own.compensation.sum()) for own in frames) / len(frames) / math.prod(self.shape)
        sides = [(layout.grid[axis], cartesian[axis]) for axis in axes]
        self._periods = tuple(length if is_whole else 2 * length for length, is_whole in sides)
        lengths = tuple(convolution_length(n) if is_whole else doubled_length(n) for n, is_whole in sides)
        self._transform = Transform(self.shape, layout.dtype, lengths)
        self.point_spread = self.spread(team, [own.weights[None] for own in frames])

    def spread(self, team: Team, weights: Sequence[Array]) -> PointSpread:
        """The convolutions of each frame in turn, for its (convolutions, samples) of real weights."""
        jobs = [(points, own) for points, each in zip(self.points, weights, strict=True) for own in each]
        eigenvalues = np.empty((len(jobs), *self._periods), np.finfo(self._dtype).dtype)

        def fill(own_jobs: range) -> None:
            for job in own_jobs:
                eigenvalues[job] = _eigenvalues(*jobs[job], self.shape, self._periods, self._dtype)

        in_portions(team, fill, len(jobs))
        return PointSpread(self._transform, eigenvalues)

    @remembered
    def equaliser(self) -> Equaliser:
        own, points = max(zip(self.frames, self.points, strict=True), key=lambda frame: len(frame[1]))
        return Equaliser(points, own, self.shape, self._dtype)


class ToeplitzEncoding(Encoding):
    def __init__(self, maps: CoilMaps, samples: ToeplitzSamples, frames: int) -> None:
        super().__init__(maps, frames, samples.point_spread)
        self._sampled, self._samples, self._points, self._shape = samples, samples.frames, samples.points, samples.shape

    def _plan(self, kind: int, frame: int) -> Any:
        dtype = self.layout.dtype
        return new_plan(kind, self._points[frame % len(self._points)], self._shape, dtype, TOLERANCES[dtype])

    def _gridded(self, plan: Any, frame: int, plane: int, samples: Array) -> Array:
        """Take one coil's samples to a plane of its image, by a plan of kind 1."""
        return np.asarray(plan.execute(samples))

    def _sampled_from(self, plan: Any, frame: int, plane: int, image: Array) -> Array:
        """The adjoint of that, by a plan of kind 2."""
        return np.asarray(plan.execute(image))

    def _by_planes(self, images: Array) -> Array:
        """A view of (..., rows, pitch) as (..., planes, *the transforms' shape)."""
        return images.reshape(*images.shape[:-2], -1, *self._shape[:-1], images.shape[-1])[..., : self._shape[-1]]

    def _virtual_samples(self, kspace: Array, own: SamplePoints, scale: float) -> tuple[list[Array], float, float]:
        """W y for each plane, of the virtual and then the sketch coils. Then y^H W y of the first, and of all coils."""
        maps, real = self.maps, self.layout.real
        roots = np.sqrt(own.weights, dtype=real)
        values = kspace.reshape(len(kspace), -1).take(own.indices, 1)
        values *= real.type(scale)
        values *= roots
        whole = _energy(values)
        if len(own.indices) > 1:
            for coil in values:
                coil[:] = np.fft.fftshift(np.fft.ifft(coil, axis=0, norm="ortho"), 0)
        planes = list(values.swapaxes(0, 1))
        sums = [sketch_matrix(len(kspace), values.dtype)[: maps.sketch_coils] @ plane for plane in planes]
        if len(maps.mixing):
            planes = [maps.mixing[at, : maps.counts[at]] @ plane for at, plane in enumerate(planes)]
        kept = sum(map(_energy, planes))
        planes = list(map(np.concatenate, zip(planes, sums, strict=True)))
        roots /= math.sqrt(math.prod(self._shape))
        for plane in planes:
            plane *= roots
        return planes, kept, whole

    def _combined(
        self, frame: int, planes: list[Array], jobs: list[tuple[int, int]], squares: bool, sketch: Array, own: range
    ) -> Array:
        """The sum of S^H F^H over some (plane, coil) jobs, for each set; and after those the sum of squares."""
        sets, maps = self.maps.sets, self._by_planes(self.maps.coils.maps)
        plan, sums = self._plan(1, frame), self.layout.zeros(sets + squares)
        targets = self._by_planes(sums)
        for plane, coil in (jobs[job] for job in own):
            image = self._gridded(plan, frame, plane, planes[plane][coil])
            if coil >= self.maps.counts[plane]:
                self._by_planes(sketch)[coil - self.maps.counts[plane], plane] = image
                continue
            targets[:sets, plane] += maps[coil, :, plane].conj() * image
            if squares:
                targets[sets, plane] += np.square(abs(image))
        return sums

    def _to_images(self, team: Team, frame: int, planes: list[Array], images: Array, sketch: Array) -> None:
        """Set a frame's `images` to S^H F^H of its planes and any sum of squares; and its `sketch` likewise."""
        jobs = [(plane, coil) for plane, coils in enumerate(planes) for coil in range(len(coils))]
        combine = functools.partial(self._combined, frame, planes, jobs, len(images) > self.maps.sets, sketch)
        images[...] = sum(in_portions(team if self.frames == 1 else SOLO, combine, len(jobs)))

    def measure(self, team: Team, kspace: Sequence[Array], scale: float, *, squares: bool = False) -> Measurement:
        layout, sets = self.layout, self.maps.sets
        images = layout.zeros(self.frames, sets + squares)
        energies = np.zeros((self.frames, 2))
        sketch = layout.zeros(self.frames, self.maps.sketch_coils)

        def fill(own_frames: range) -> None:
            for frame in own_frames:
                own = self._samples[frame % len(self._samples)]
                if own.weights.size:
                    planes, *energies[frame] = self._virtual_samples(kspace[frame], own, scale)
                    self._to_images(team, frame, planes, images[frame], sketch[frame])

        with single_threaded_blas():
            in_portions(team, fill, self.frames)
        kept, whole = energies.sum(0).tolist()
        adjoint = np.ascontiguousarray(images[:, :sets]).reshape(-1, *layout.padded)
        roots = np.sqrt(images[:, sets].real) if squares else None
        return Measurement(adjoint, kept, max(whole - kept, 0), list(sketch), roots)

    @property
    def sampled_share(self) -> float:
        return self._sampled.share

    def _subtract_sketch(self, team: Team, measured: Sequence[Array], images: Array) -> None:
        for own, out in zip(measured, images, strict=True):
            out -= own

    def sketched_residuals(self, team: Team, image: Array, measured: Sequence[Array]) -> Array:
        residuals = super().sketched_residuals(team, image, measured)
        self._sampled.equaliser().apply(team, self._by_planes(residuals.reshape(-1, self.layout.padded[1])))
        return residuals

    def _to_samples(self, team: Team, maps: Array, image: Array, frame: int) -> Array:
        """E image, as (coils, planes, samples)."""
        maps, planes = self._by_planes(maps), self._by_planes(image)
        samples = np.empty((len(maps), *self._samples[frame].indices.shape), image.dtype)

        def fill(coils: range) -> None:
            plan = self._plan(2, frame)
            for coil in coils:
                images = np.ascontiguousarray((maps[coil] * planes).sum(0))
                values = np.stack([self._sampled_from(plan, frame, *each) for each in enumerate(images)])
                if len(values) > 1:
                    values = np.fft.fft(np.fft.ifftshift(values, 0), axis=0, norm="ortho")
                samples[coil] = values / math.sqrt(math.prod(self._shape))

        in_portions(team, fill, len(maps))
        return samples

    def forward(self, team: Team, maps: Array, image: Array, frame: int = 0) -> Array:
        frame %= len(self._samples)
        own, samples = self._samples[frame], self._to_samples(team, maps, image, frame)
        kspace = np.zeros((len(samples), math.prod(own.shape)), image.dtype)
        kspace[:, own.indices] = samples
        return kspace.reshape(len(samples), *own.shape)

    def coverage(self, team: Team) -> Coverage:
        counted = at_samples = 0.0
        for own, points, diagonal in zip(self._samples, self._points, self.fourier_diagonal(team), strict=True):
            cells = np.ravel_multi_index(tuple(np.rint(points.T).astype(np.intp)), self._shape, mode="wrap")
            counted += float(own.compensation.sum())
            densities = np.take(diagonal, cells) * (own.compensation / own.weights)  # as if fully compensated
            at_samples += float((densities * own.compensation).sum())
        if_all_were = float(self.maps.power.sum()) / math.prod(self.layout.shape)
        acceleration = len(self._samples) * math.prod(self._shape) / counted
        return Coverage(acceleration, min(at_samples / counted / (if_all_were or 1), 1.0))
