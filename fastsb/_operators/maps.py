"""Coil maps as the kernels hold them: a private copy, scaled to order one, with virtual coils for each block."""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from fastsb._kernels.arrays import coil_power, sum_coils
from fastsb._kernels.encoding import Coils
from fastsb._kernels.virtual_coils import Blocks, Scratch, compress_blocks
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.layout import Layout
from fastsb._operators.peaks import peak_magnitudes, unit_scale
from fastsb._operators.sketch import SKETCH_COILS, sketch_phases
from fastsb._runtime.buffers import aligned_empty, aligned_zeros, pack_length
from fastsb._runtime.fft import row_pitch
from fastsb._runtime.parallel import Team
from fastsb._runtime.team import unstaffed_team
from fastsb._types import Array

_UNIFORM = 1e-3  # maps whose power varies less than this are left as they are
_MODERATE = 100  # maps whose power is within this factor of 1 need no scaling
_WEAKEST = 0.01  # of the strongest sensitivity; normalising weaker ones fully would only amplify noise
_FEWEST_TO_MIX = {True: 3, False: 6}  # by whether each block has its own; fewer coils have none to spare
_PROBES = {1: 56, 2: 248, 3: 504}  # pixels that a block's virtual coils are chosen from, by its rank


def _unpacked(layout: Layout, packed: Array, scale: float) -> Array:
    return np.multiply(layout.unpack(packed).swapaxes(0, 1), 1 / scale, order="C")


class CoilMaps:
    """The maps that the settings refer to are `coils.maps * strength`, mixed by `mixing` if that is not empty.

    Attributes
    ----------
    gain
        An image for these maps, times it, is the image for the maps as given.
    norm
        Of these maps over the coils, at most.
    inside
        (sets, rows, pitch): 1 where some map is not zero, and 0 elsewhere.
    sketch_coils
        How many there are: none unless `is_audited`.
    as_given
        Makes a new (sets, coils, *grid) array with the values that were passed in.
    """

    as_given: Callable[[], Array]

    def __init__(
        self,
        team: Team,
        layout: Layout,
        maps: Array | CoarseMaps,
        normalize: bool,
        coil_loss: float = 0.0,
        coil_weights: Array | None = None,
        is_audited: bool = True,
    ) -> None:
        """An array is C-contiguous (sets, coils, *grid). `coil_weights` are factors that the data get too."""
        self.layout = layout
        self.sets, self.channels = (maps.vectors if isinstance(maps, CoarseMaps) else maps).shape[:2]
        self.power = aligned_zeros((self.sets, *layout.padded), layout.real)
        self.strength = self.norm = 1.0
        mixes = bool(coil_loss) and self.channels >= _FEWEST_TO_MIX[layout.separates]
        if isinstance(maps, CoarseMaps) and coil_weights is not None:
            maps = maps.refined(team, layout)
        gain: Array | float = 1.0
        self.sketch_coils, self._coarse = min(self.channels, SKETCH_COILS) * is_audited, None
        self._sketch: Array | None = self._new_sketch()
        if isinstance(maps, CoarseMaps):
            self._coarse = maps
            self.as_given = functools.partial(maps.refined, unstaffed_team(1), layout)
            slabs = self._with_powers(team, maps.slabs(team, layout, whole=not mixes))
        else:
            packed, gain = self._packed(team, maps, normalize, coil_weights)
            slabs = [(0, packed, self.power)]
        slabs = self._sketching(team, slabs, self._sketch) if is_audited else slabs

        count = math.ceil(layout.padded[0] / layout.block_rows)
        self.counts = np.full(count, self.channels)
        self.mixing = np.zeros((count * mixes, self.channels, self.channels), layout.dtype)
        packed = self._compressed(team, slabs, coil_loss) if mixes else next(iter(slabs))[1]
        self.support = self.power > 0
        self.inside = self.support.astype(layout.real)
        if isinstance(maps, CoarseMaps):
            self.power = self.inside  # which it equals
        self.gain = self.inside if np.isscalar(gain) and gain == 1 else self.inside * gain
        self.coils = Coils(packed, self._reach(), layout.block_rows)

    def _with_powers(self, team: Team, slabs: Iterable[tuple[int, Array]]) -> Iterable[tuple[int, Array, Array]]:
        for first, slab in slabs:
            power = aligned_empty(slab.shape[1:], self.layout.real)
            coil_power(team, slab, power)
            self.power[:, first : first + power.shape[1]] = power
            yield first, slab, power

    def _new_sketch(self) -> Array:
        return aligned_empty((self.sketch_coils, *self.power.shape), self.layout.dtype)

    def sketch(self, team: Team) -> Array:
        """The maps of the sketch coils, as (those, sets, rows, pitch)."""
        if self._sketch is not None:
            return self._sketch
        assert self._coarse is not None
        out = self._new_sketch()
        for first, slab in self._coarse.slabs(team, self.layout):
            sum_coils(team, slab, sketch_phases(self.channels, slab.dtype), first, out)
        return out

    def release_sketch(self) -> None:
        """Free its memory, if it can be made again from coarse maps. No two runs share such a `CoilMaps`."""
        if self._coarse is not None:
            self._sketch = None

    def _sketching(
        self, team: Team, slabs: Iterable[tuple[int, Array, Array]], out: Array
    ) -> Iterable[tuple[int, Array, Array]]:
        for first, slab, power in slabs:
            sum_coils(team, slab, sketch_phases(self.channels, slab.dtype), first, out)
            yield first, slab, power

    def _scaled(self, team: Team, maps: Array, scale: float) -> Array:
        """Pack and scale the maps, and set `power`."""
        packed = np.ascontiguousarray(self.layout.pack(team, maps, scale).swapaxes(0, 1))
        coil_power(team, packed, self.power)
        return packed

    def _packed(
        self, team: Team, maps: Array, normalize: bool, coil_weights: Array | None
    ) -> tuple[Array, Array | float]:
        """Every coil in the kernels' layout and scale, and the gain."""
        layout = self.layout
        scale = 1.0
        packed = self._scaled(team, maps, scale)
        if not 1 / _MODERATE < self.power.max() < _MODERATE:
            peak = float(peak_magnitudes(team, maps, layout.grid).max())
            if not math.isfinite(peak):
                raise ValueError("maps contain NaN or infinity; expected finite values")
            scale = unit_scale(peak, layout.real)
            packed = self._scaled(team, maps, scale)
        self.as_given = functools.partial(_unpacked, layout, packed, scale)
        if coil_weights is not None:
            packed = packed * coil_weights.astype(layout.real)[:, None, None, None]
            coil_power(team, packed, self.power)
        strongest = float(self.power.max())
        self.norm, self.strength = math.sqrt(strongest), 1 / scale
        if not normalize or not strongest:
            return packed, scale
        self.strength = 1 / self.norm
        if np.count_nonzero(self.power >= (1 - _UNIFORM) * strongest) == np.count_nonzero(self.power > 0):
            return packed, scale
        factor = np.sqrt(strongest / np.maximum(self.power, _WEAKEST**2 * strongest))
        self.power *= factor**2
        return packed * factor, factor * scale

    def _compressed(self, team: Team, slabs: Iterable[tuple[int, Array, Array]], loss: float) -> Array:
        """Fill in `mixing` and `counts`. Memory for the coils that a block can do without is never touched."""
        layout, rows = self.layout, self.layout.block_rows
        mixed = aligned_empty((self.channels, self.sets, *layout.padded), layout.dtype)
        probes = _PROBES[len(layout.shape) - layout.separates]
        scratch = Scratch(
            aligned_empty((team.size, self.channels + 2, probes), layout.dtype),
            aligned_empty((team.size, self.channels, row_pitch(layout.padded[1], layout.dtype)), layout.dtype),
        )
        for first, slab, power in slabs:
            own = slice(first // rows, math.ceil((first + slab.shape[2]) / rows))
            compress_blocks(
                team, slab, power, Blocks(self.mixing[own], self.counts[own], rows, first), loss, mixed, scratch
            )
        return mixed

    def whole_blocks(self) -> Array:
        """The table of `Coils.blocks`, with no row left out."""
        layout = self.layout
        blocks = np.zeros((len(self.counts), 3), np.intp)
        blocks[:, 0] = self.counts
        blocks[:, 2] = layout.shape[-2] if len(layout.shape) == 3 else layout.block_rows
        if len(layout.shape) == 2:
            blocks[-1, 2] = layout.shape[0] - layout.block_rows * (len(blocks) - 1)
        return blocks

    def _reach(self) -> Array:
        """The table of `Coils.blocks`, without the rows in which all maps are zero."""
        layout, blocks = self.layout, self.whole_blocks()
        if layout.rank == 3:
            return blocks
        reached = np.zeros((len(blocks), layout.block_rows), bool)
        reached.reshape(-1)[: layout.padded[0]] = self.support.any(axis=(0, 2))
        start = reached.argmax(1)
        blocks[:, 1] = start - start % pack_length(layout.dtype)
        blocks[:, 2] = layout.block_rows - reached[:, ::-1].argmax(1)
        return blocks * reached.any(1, keepdims=True)
