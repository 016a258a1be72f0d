"""The encoding E = R F S of a Cartesian scan."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastsb._kernels.arrays import Picks, gather, mix_samples, sum_coils
from fastsb._kernels.encoding import Samples, apply_adjoint, coil_spectra
from fastsb._operators.encoding import Coverage, Encoding, Measurement
from fastsb._operators.fourier import PointSpread, Transform, fft_axis, shared_transform
from fastsb._operators.layout import Layout, kernel_view
from fastsb._operators.maps import CoilMaps, sketch_phases
from fastsb._runtime.buffers import aligned_empty, pack_length, whole_packs
from fastsb._runtime.fft import convolution_length, row_plans
from fastsb._runtime.team import Team, new_sums
from fastsb._types import Array

_MIXED_AT_ONCE = 248  # samples of each coil


@functools.lru_cache(32)
def _centring(length: int, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The place in an FFT of each index of centred k-space, and the phase and scale that centre the image."""
    places = (np.arange(length) - length // 2) % length
    phases = np.exp(-2j * np.pi * (places * (length // 2) % length) / length) / math.sqrt(length)
    return places, phases.astype(dtype)


def _padded(phases: Array) -> Array:
    out = np.zeros(whole_packs(len(phases), phases.dtype), phases.dtype)
    out[: len(phases)] = phases
    return out


class _Points(NamedTuple):
    """Where one frame is sampled, leaving out a readout that separates."""

    picks: Picks
    targets: Array
    weights: Array | None  # unless all are 1


class CartesianSamples:
    """Where a scan's samples lie, as the kernels take it. Any maps on the same layout can share this."""

    def __init__(self, layout: Layout, masks: Array) -> None:
        """`masks` is (frames or 1, *grid), of booleans or weights, and constant where the layout takes it to be."""
        self.layout, self.masks = layout, masks.astype(bool, copy=False)
        shape = layout.shape[-layout.rank :]
        patterns = np.square(layout.permute(masks).reshape(len(masks), -1, *shape)[:, 0], dtype=layout.real)
        # F^H R F is a circulant, so centring moves the mask and nothing else.
        eigenvalues = np.fft.ifftshift(patterns, range(1, patterns.ndim))
        convolution = Transform(shape, layout.dtype, tuple(map(convolution_length, shape)))
        self.point_spread = PointSpread(convolution, eigenvalues)
        self.share = float(patterns.mean(dtype=float))

        self.block = Transform(layout.shape[layout.separates :], layout.dtype)
        length = layout.shape[0] if layout.separates else 1
        places, phases = _centring(length, layout.dtype)
        order = np.argsort(places)
        self.readout = Picks(order * layout.strides[0], _padded(phases[order]))
        self.readout_plans = row_plans(length, pack_length(layout.dtype), layout.dtype)
        self.points = [self._place(mask) for mask in masks]

    def _place(self, mask: Array) -> _Points:
        layout = self.layout
        if layout.separates:
            mask = mask.take([0], layout.axes[0])
        indices = np.unravel_index(np.flatnonzero(mask), mask.shape)
        sources, targets = np.zeros((2, len(indices[0])), np.intp)
        phases, stride = np.ones(len(sources), layout.dtype), 1
        lengths = (self.block.spectrum_shape[1], *self.block.padded[-2::-1])
        for position, length in enumerate(lengths, layout.separates):
            index = indices[layout.axes[position]]
            places, own_phases = _centring(layout.shape[position], layout.dtype)
            sources += index * layout.strides[position]
            targets += (places * stride)[index]
            phases *= own_phases[index]
            stride *= length
        weights = None if mask.dtype == bool else _padded(mask[indices].astype(layout.dtype))
        return _Points(
            Picks(sources, _padded(phases if weights is None else phases * weights[: len(phases)])), targets, weights
        )


class CartesianEncoding(Encoding):
    def __init__(self, maps: CoilMaps, samples: CartesianSamples, frames: int) -> None:
        super().__init__(maps, frames, samples.point_spread)
        self._sampled, self._block = samples, samples.block

    def _samples(self, team: Team, kspace: Array, points: _Points, scale: float) -> tuple[Array, Array, float, float]:
        """The virtual coils' samples and the sketch's, negated, along the readout; the first's energy, and all's."""
        layout, maps, positions = self.layout, self.maps, len(self._sampled.readout.indices)
        height = whole_packs(positions, layout.dtype) if positions > 1 else 1
        values = aligned_empty((len(kspace), height, len(points.picks.phases)), layout.dtype)
        axis = fft_axis(self._sampled.readout_plans, positions, team.size)
        flat = kernel_view(kspace).reshape(len(kspace), -1)
        gather(team, axis, flat, layout.real.type(scale), points.picks, self._sampled.readout, values)
        sketch = aligned_empty((maps.sketch_coils, 1, positions, values.shape[2]), layout.dtype)
        if len(sketch):
            sum_coils(team, values[:, None], -sketch_phases(len(values), layout.dtype), 0, sketch)
        scratch, sums = aligned_empty((team.size, len(kspace), _MIXED_AT_ONCE), layout.dtype), new_sums(team.size)
        step = layout.block_rows if len(layout.shape) == 2 else 1
        mix_samples(team, values, positions, step, maps.mixing, maps.counts, scratch, sums)
        if points.weights is not None:  # the energies have them once, and the adjoint has them twice
            with np.errstate(all="ignore"):  # the rows of unused virtual coils are unset
                values *= points.weights
            sketch *= points.weights
        before, after = sums[:, :2].sum(0).tolist()
        scale_of_energy = math.prod(self._block.shape)  # the phases hold the scale of the FFTs to come
        return values, sketch, after * scale_of_energy, before * scale_of_energy

    def measure(self, team: Team, kspace: Sequence[Array], scale: float, *, squares: bool = False) -> Measurement:
        layout, sets = self.layout, self.maps.sets
        coils = self.maps.coils._replace(blocks=self.maps.whole_blocks()) if squares else self.maps.coils
        is_one_block = len(coils.blocks) == 1
        sweep = self._block.sweep(team.size, int(coils.blocks[0, 0]) if is_one_block else len(coils.blocks))
        spectra = self._block.new_spectra(len(sweep.spectral))
        images = layout.zeros(self.frames, sets + squares, team=team)
        groups = len(spectra) if is_one_block else 1
        partial = layout.zeros(groups, sets + squares) if groups > 1 else None
        sketch = []
        kept = whole = 0.0
        for frame, data in enumerate(kspace):
            points = self._sampled.points[frame % len(self._sampled.points)]
            values, sums, own_kept, own_whole = self._samples(team, data, points, scale)
            kept, whole = kept + own_kept, whole + own_whole
            out = images[frame : frame + 1] if partial is None else partial
            apply_adjoint(team, sweep, coils, Samples(values, points.targets), spectra, out)
            if partial is not None:
                partial.sum(0, out=images[frame])
            sketch.append(sums)
        adjoint = np.ascontiguousarray(images[:, :sets]).reshape(-1, *layout.padded)
        roots = np.sqrt(images[:, sets].real) if squares else None
        return Measurement(adjoint, kept, max(whole - kept, 0), sketch, roots)

    def _subtract_sketch(self, team: Team, measured: Sequence[Array], images: Array) -> None:
        tall = images.reshape(self.frames, 1, 1, -1, images.shape[-1])
        unit = self._block.unit_coil(tall.shape[3])
        sweep = self._block.sweep(team.size, len(unit.blocks))
        spectra = self._block.new_spectra(len(sweep.spectral))
        for sums, points, out in zip(measured, itertools.cycle(self._sampled.points), tall):
            samples = Samples(sums.reshape(1, math.prod(sums.shape[:3]), sums.shape[3]), points.targets, adds=True)
            apply_adjoint(team, sweep, unit, samples, spectra, out)

    def forward(self, team: Team, maps: Array, image: Array, frame: int = 0) -> Array:
        layout, masks = self.layout, self._sampled.masks
        whole = shared_transform(layout.shape, layout.dtype)
        spectra = aligned_empty((len(maps), *whole.spectrum_shape), layout.dtype)
        coil_spectra(team, whole.sweep(team.size, len(maps)), maps, image, spectra)
        spectra = np.fft.fftshift(whole.unpadded(spectra), range(1, 1 + len(layout.shape)))
        for axis, length in enumerate(layout.shape, 1):
            np.moveaxis(spectra, axis, -1)[...] *= _centring(length, layout.dtype)[1].conj()
        spectra = layout.unpack(spectra.reshape(len(maps), -1, layout.shape[-1]))
        return np.multiply(spectra, masks[frame % len(masks)], order="C")

    @property
    def sampled_share(self) -> float:
        return self._sampled.share

    def coverage(self, team: Team) -> Coverage:
        patterns = self.point_spread.eigenvalues
        sampled = float(patterns.sum(dtype=float))
        diagonal = self.fourier_diagonal(team)
        at_samples = float((diagonal * patterns).sum()) / sampled
        at_centre = float(sum(frame.flat[0] for frame in diagonal))
        if_all_were = float(self.maps.power.sum()) / math.prod(self.layout.shape) or 1
        return Coverage(patterns.size / sampled, min(at_samples / if_all_were, 1.0), at_centre / if_all_were)
