"""Coil maps as the kernels hold them: a private copy, scaled to order one, with virtual coils for each block.

Where the readout is fully sampled, N acts on each position along it alone. So each block of 8 rows, or each plane in
3D, gets the fewest combinations of the coils that keep the maps' power at every pixel. Other masks get one set for
the whole image.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fastsb._kernels.arrays import coil_power, sum_coils
from fastsb._kernels.encoding import Coils
from fastsb._kernels.support import mark_support
from fastsb._kernels.virtual_coils import Blocks, Scratch, compress_blocks
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.layout import Layout, peak_magnitudes, unit_scale
from fastsb._runtime.buffers import aligned_empty, pack_length
from fastsb._runtime.cache import remembered
from fastsb._runtime.fft import row_pitch
from fastsb._runtime.team import SOLO, Team
from fastsb._types import Array, Shape

# The sketch is a few sums of the coils, which hold about the energy of all at every pixel, whatever the signal.
# Virtual coils suit only what the maps explain. The audit looks for the rest, and does so in the sketch.
SKETCH_COILS = 3
_CHIRP = 1.27  # of the phases; this one loses the least for simulated and real arrays of 4 to 32 coils

_UNIFORM = 1e-3  # maps whose power varies less than this are left as they are
_MODERATE = 100  # maps whose power is within this factor of 1 need no scaling
_WEAKEST = 0.01  # of the strongest sensitivity; normalising weaker ones fully would only amplify noise
_STEEPEST = 4.0  # a sensitivity may fall by exp(this) across the field of view, and still be normalised in full
_FADED = 0.2  # of their envelope; where the maps are weaker, the image fades with them, and its noise grows no more
_PLATEAU = 90  # the percentile of the power that maps are taken to fade from
_SPIKE_RADIUS = 2  # pixels
_FEWEST_TO_MIX = {True: 3, False: 6}  # by whether each block has its own; fewer coils have none to spare
_PROBES = {1: 56, 2: 248, 3: 504}  # pixels that a block's virtual coils are chosen from, by its rank


@functools.lru_cache(32)
def sketch_phases(coils: int, dtype: np.dtype[Any]) -> Array:
    """Coil c goes into sum c % SKETCH_COILS with this factor. Uneven phases keep a ring of coils from cancelling."""
    numbers = np.arange(coils)
    return np.asarray(np.exp(1j * np.pi * _CHIRP * numbers * (numbers // SKETCH_COILS)), dtype)


def sketch_matrix(coils: int, dtype: np.dtype[Any]) -> Array:
    """The same as (sums, coils)."""
    is_member = np.arange(coils) % SKETCH_COILS == np.arange(min(coils, SKETCH_COILS))[:, None]
    return np.asarray(sketch_phases(coils, dtype) * is_member)


def _unpacked(layout: Layout, packed: Array, scale: float) -> Array:
    return np.multiply(layout.unpack(packed).swapaxes(0, 1), 1 / scale, order="C")


def _envelope(power: Array, layout: Layout, least: float) -> Array:
    """Return the power to normalise the maps by: their own, but falling no faster than a coil's sensitivity does.

    The image is divided by its root in the end. Where maps fade out at the object's edge, as those of `bart ecalib -S`
    do, the data do not fade with them, so their own power would turn noise into bright rings.
    """
    own = np.maximum(power, least)
    level = np.log(own).reshape(*layout.shape[:-1], -1)
    along_axes = [np.moveaxis(level, axis, -1) for axis in range(level.ndim)]
    for lines in along_axes * _SPIKE_RADIUS:  # maps that are a ratio of images have spikes in the air
        for way in (lines, lines[..., ::-1]):
            way[..., 1:] = np.minimum(way[..., 1:], way[..., :-1])
    if (usable := level[level > level.min()]).size:  # and all peak steeply next to a coil
        np.minimum(level, np.percentile(usable, _PLATEAU), out=level)
    for lines, length in zip(along_axes, layout.shape, strict=True):
        fall = np.arange(lines.shape[-1], dtype=level.dtype) * (2 * _STEEPEST / length)
        for way in (lines, lines[..., ::-1]):
            way[:] = np.maximum.accumulate(way + fall, -1) - fall
    return np.asarray(np.maximum(np.exp(level).reshape(own.shape), own))


class CoilMaps:
    """The maps that the settings refer to are `coils.maps * strength`, mixed by `mixing` if that is not empty.

    Attributes
    ----------
    gain
        An image for these maps, times it, is the image for the maps as given; a number, or one for each pixel.
    norm
        Of these maps over the coils, at most.
    inside
        (sets, rows, pitch): 1 where some map is not zero, and 0 elsewhere.
    extents
        (sets, rows, 2): the columns from and to which that is so.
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
        folds: int = 1,
        is_soft_sense: bool = True,
    ) -> None:
        """An array is C-contiguous (sets, coils, *grid). `coil_weights` are factors that the data get too.

        It takes a virtual coil for each of the pixels that the sampling `folds` together, however little of the power
        the last one holds. One more shows the noise. If it `is_soft_sense`, the sets are normalised together, so that a
        faint one stays faint and amplifies no noise.
        """
        self.layout = layout
        self.sets, self.channels = (maps.vectors if isinstance(maps, CoarseMaps) else maps).shape[:2]
        self._fewest, self._is_soft_sense = folds + self.sets, is_soft_sense
        self.power = aligned_empty((self.sets, *layout.padded), layout.real)
        self.inside = aligned_empty(self.power.shape, layout.real)
        self.extents = np.empty((self.sets, layout.padded[0], 2), np.intp)
        self.sketch_coils, self._coarse = min(self.channels, SKETCH_COILS) * is_audited, None
        self._sketch: Array | None = self._new_sketch()
        self.strength = self.norm = 1.0
        self.gain: Array | float = 1.0
        mixes = bool(coil_loss) and self.channels >= _FEWEST_TO_MIX[layout.separates]
        count = math.ceil(layout.padded[0] / layout.block_rows)
        self.counts = np.full(count, self.channels)
        self.mixing = np.zeros((count * mixes, self.channels, self.channels), layout.dtype)
        if isinstance(maps, CoarseMaps) and coil_weights is not None:
            maps = maps.refined(team, layout)
        if isinstance(maps, CoarseMaps):
            self._coarse = maps
            self.as_given = functools.partial(maps.refined, SOLO, layout)
            slabs = ((first, self._surveyed(team, slab, first)) for first, slab in maps.slabs(team, layout, not mixes))
            packed = self._compressed(team, slabs, coil_loss) if mixes else next(slabs)[1]
            self._mark_support()
            self.power = self.inside  # which it equals
        else:
            packed = self._packed(team, maps, normalize, coil_weights)
            packed = self._compressed(team, [(0, packed)], coil_loss) if mixes else packed
        self._reach[:, 0] *= self.counts
        self.coils = Coils(packed, self.whole_blocks() if layout.rank == 3 else self._reach, layout.block_rows)

    @property
    def support(self) -> Array:
        """`inside` as booleans."""
        return self.inside > 0

    @property
    def gains(self) -> Array:
        """`gain` for each pixel, and zero outside the maps."""
        return self.inside if isinstance(self.gain, float) and self.gain == 1 else self.inside * self.gain

    @remembered
    def pixels(self) -> list[int]:
        """How many pixels each set reaches."""
        return [int(np.count_nonzero(own)) for own in self.support]

    def reach(self) -> Shape:
        """The sides of the smallest box, along the layout's axes, outside which all maps are zero."""
        starts, stops = self.extents[..., 0].min(0), self.extents[..., 1].max(0)
        places = np.nonzero(stops.reshape(self.layout.shape[:-1]))
        across = [int(np.ptp(along)) + 1 if len(along) else 0 for along in places]
        return (*across, max(int(stops.max() - starts.min()), 0))

    def _surveyed(self, team: Team, slab: Array, first: int = 0) -> Array:
        """Set the rows of `power` and of the sketch that a slab of the maps holds, and return it."""
        coil_power(team, slab, first, self.power)
        if self.sketch_coils:
            sum_coils(team, slab, sketch_phases(self.channels, slab.dtype), first, self.sketch(team))
        return slab

    def _mark_support(self) -> tuple[float, float]:
        """Set all that follows from where `power` is positive, and return its least and greatest value there."""
        layout = self.layout
        self._reach = np.zeros((len(self.counts), 3), np.intp)  # the rows of each block in which some map is not zero
        return mark_support(
            self.power, layout.block_rows, pack_length(layout.dtype), self.inside, self.extents, self._reach
        )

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

    def _scaled(self, team: Team, maps: Array, scale: float) -> Array:
        return self._surveyed(team, np.ascontiguousarray(self.layout.pack(team, maps, scale).swapaxes(0, 1)))

    def _packed(self, team: Team, maps: Array, normalize: bool, coil_weights: Array | None) -> Array:
        """Every coil in the kernels' layout and scale."""
        layout = self.layout
        scale = 1.0
        packed = self._scaled(team, maps, scale)
        weakest, strongest = self._mark_support()
        if not 1 / _MODERATE < strongest < _MODERATE:
            peak = float(peak_magnitudes(team, maps, layout.grid).max())
            if not math.isfinite(peak):
                raise ValueError("maps contain NaN or infinity; expected finite values")
            scale = unit_scale(peak, layout.real)
            packed = self._scaled(team, maps, scale)
            weakest, strongest = self._mark_support()
        self.as_given = functools.partial(_unpacked, layout, packed, scale)
        if coil_weights is not None:
            packed = self._surveyed(team, packed * coil_weights.astype(layout.real)[:, None, None, None])
            weakest, strongest = self._mark_support()
        self.norm, self.strength, self.gain = math.sqrt(strongest), 1 / scale, scale
        if not normalize or not strongest:
            return packed
        self.strength = 1 / self.norm
        if weakest >= (1 - _UNIFORM) * strongest:
            return packed
        envelopes = np.array([_envelope(own, layout, _WEAKEST**2 * strongest) for own in self.power])
        factor = np.sqrt(strongest / (envelopes.max(0) if self._is_soft_sense else envelopes))
        self.gain = factor * scale * np.minimum(self.power * factor**2 / (_FADED**2 * strongest), 1)
        return self._surveyed(team, packed * factor)

    def _compressed(self, team: Team, slabs: Iterable[tuple[int, Array]], loss: float) -> Array:
        """Fill in `mixing` and `counts`. Memory for the coils that a block can do without is never touched."""
        layout, rows = self.layout, self.layout.block_rows
        mixed = aligned_empty((self.channels, self.sets, *layout.padded), layout.dtype)
        probes = _PROBES[len(layout.shape) - layout.separates]
        scratch = Scratch(
            aligned_empty((team.size, self.channels + 2, probes), layout.dtype),
            aligned_empty((team.size, self.channels, row_pitch(layout.padded[1], layout.dtype)), layout.dtype),
            np.empty_like(self.counts),
            np.empty(self.sets * layout.padded[0], bool),
        )
        for first, slab in slabs:
            own = slice(first // rows, math.ceil((first + slab.shape[2]) / rows))
            blocks = Blocks(self.mixing[own], self.counts[own], rows, first, self._fewest)
            compress_blocks(team, slab, self.power, blocks, loss, mixed, scratch)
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
