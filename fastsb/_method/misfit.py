"""Where an image fails to explain its data.

Each coil's residual is taken back to the image without any maps, b = F^H D (y - E x), where D is any
density compensation. Noise spreads evenly over that, so what stands out from its median is signal that the image
lacks.

The sum of |b|² over the coils and frames is divided by the sampled share and blurred over a few pixels. Three sums of
the coils, with fixed phases, stand in for all of them, and keep a pixel's signal mostly within 30%. The least-squares
fit's misfit also serves as the image's, unless the image leaves over twice as much energy.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastsb._kernels.arrays import coil_power
from fastsb._method.start import Start
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.buffers import aligned_empty
from fastsb._runtime.centred import along_axes
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

# Peaks of the misfit beyond its noise. One sound scan in ten has a plain one, and hardly any a grave one.
FAINT, VISIBLE, PLAIN, GRAVE = 0.02, 0.06, 0.12, 0.3
_SPACING, _MOST_NODES = 4, 64  # pixels between the nodes at which the misfit is known, and nodes along an axis
_BLUR = 0.6  # of that spacing
_SPREAD = 0.25  # of the highest energy
_RIM = 8  # this part of an axis, at each end
# By how much noise may exceed the median energy: in one frame without zero-padding, and on average over any frames.
_CHANCE, _UNEVEN = 2, 0.5


class Misfit(NamedTuple):
    """The energy of b around the nodes of a lattice that reaches from edge to edge."""

    energy: Array  # over that of the bright level
    highest: float
    floor: float  # the median
    chance: float  # noise alone stays below so many times that
    level: float  # the bright level, in the kernels' units of the data
    grid: Shape

    def beyond_noise(self, floor: float | None = None) -> Array:
        """At each node, the magnitude that noise of this `floor` cannot account for."""
        return np.sqrt(np.maximum(self.energy - self.chance * (self.floor if floor is None else floor), 0))

    @property
    def peak(self) -> float:
        """The greatest magnitude beyond the noise."""
        return math.sqrt(max(self.highest - self.chance * self.floor, 0))

    @property
    def total(self) -> float:
        """The mean energy, noise and all, in units that do not depend on the image."""
        return float(self.energy.mean()) * self.level**2

    def pixels(self, axis: int) -> Array:
        """The pixel of each node along an axis."""
        return _nodes(self.grid[axis])

    def outside(self, maps: CoilMaps) -> Array:
        """Whether each node lies where all maps are zero."""
        support = np.logical_or.reduce(maps.layout.unpack(maps.support))
        return np.asarray(~support[np.ix_(*map(self.pixels, range(len(self.grid))))])

    def worst_pixel(self, where: Array | bool = True) -> Shape:
        nodes = np.unravel_index((self.energy * where).argmax(), self.energy.shape)
        return tuple(int(self.pixels(axis)[node]) for axis, node in enumerate(nodes))

    @property
    def _inner_peak(self) -> float:
        inner = tuple(slice(nodes // _RIM, nodes - nodes // _RIM) for nodes in self.energy.shape)
        return self._replace(highest=float(self.energy[inner].max())).peak

    @property
    def peaks_at_edge(self) -> bool:
        return self._inner_peak < self.peak

    @property
    def is_confined_to_edges(self) -> bool:
        """Whether any grave misfit lies near the edges of the field of view."""
        return self._inner_peak <= GRAVE

    @property
    def is_compact(self) -> bool:
        """Whether it is grave in one place, and spreads from there along no axis, as that of a faulty line would."""
        at = np.unravel_index(self.energy.argmax(), self.energy.shape)
        lines = (np.moveaxis(self.energy, axis, -1)[at[:axis] + at[axis + 1 :]] for axis in range(len(at)))
        return self.peak > GRAVE and all(np.median(line) < _SPREAD * self.highest for line in lines)

    def at_edges(self, axis: int) -> float:
        """The peak near both ends of an axis."""
        return float(self.beyond_noise().take([0, 1, -2, -1], axis).max())

    def ratio_to(self, other: "Misfit", where: Array | bool = True) -> float:
        """How large this misfit is beside another of the same data, at the nodes `where`, mostly by the peaks."""
        energies = [each.energy.astype(float) * (each.level / other.level) ** 2 for each in (self, other)]
        floor = min(map(np.median, energies))
        own, others = (float(np.linalg.norm(np.maximum(energy - floor, 0) * where)) for energy in energies)
        return math.sqrt(own / others) if others else math.inf

    def on_grid(self) -> Array:
        """The magnitude that stands out from the median, at every pixel."""
        excess = np.sqrt(np.maximum(self.energy - self.floor, 0))
        return _along_each_axis(excess, [_interpolation(length) for length in self.grid])


def _nodes(length: int) -> Array:
    count = min(math.ceil((length - 1) / _SPACING) + 1, _MOST_NODES)
    return np.rint(np.linspace(0, length - 1, count)).astype(np.intp)


@functools.lru_cache(32)
def _blur(length: int) -> Array:
    """Gaussian means over the pixels of an axis, as (pixels, nodes). They do not wrap, so each edge shows alone."""
    nodes = _nodes(length)
    distances = np.subtract.outer(np.arange(length), nodes) / (_BLUR * max(length / len(nodes), _SPACING))
    weights = np.exp(-0.5 * distances**2) * (abs(distances) < 4)  # the tails would be denormal, and slow
    return np.asarray(weights / weights.sum(0), np.float32)


@functools.lru_cache(32)
def _interpolation(length: int) -> Array:
    """Linear interpolation along an axis, as (nodes, pixels)."""
    nodes = _nodes(length)
    return np.array([np.interp(np.arange(length), nodes, unit) for unit in np.eye(len(nodes))], np.float32)


def _along_each_axis(values: Array, matrices: list[Array]) -> Array:
    with single_threaded_blas():
        return np.asarray(along_axes(values[None], matrices)[0])


def measure_misfit(team: Team, start: Start) -> Misfit:
    """The misfit of the image that `start` now holds, as the mean over its frames."""
    if start.is_empty:
        raise ValueError("the maps see no signal")
    encoding, layout = start.problem.encoding, start.problem.maps.layout
    power = aligned_empty((1, *layout.padded), layout.real)
    coil_power(team, encoding.sketched_residuals(team, start.with_linear_phase(), start.data.sketch), 0, power)
    blurs = [_blur(layout.grid[axis]) for axis in layout.order]
    energy = _along_each_axis(power[0, :, : layout.shape[-1]], blurs).transpose(layout.inverse_order)
    level = start.units.level * encoding.maps.norm
    energy /= encoding.frames * encoding.sampled_share * level**2
    middle = energy.size // 2
    chance = 1 + max(_CHANCE / math.sqrt(start.problem.sampling.band.share * encoding.frames), _UNEVEN)
    ranked = energy.flatten()
    ranked.partition(middle)
    return Misfit(energy, float(ranked.max()), float(ranked[middle]), chance, level, layout.grid)
