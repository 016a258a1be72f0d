"""Between the units and layout of the user, of the settings, and of the kernels.

The kernels' maps and data are of order one, whatever the scale of the user's and of the settings, so that single
precision neither overflows nor slows down on denormal numbers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastsb._checks import arguments
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

_THRESHOLD_RANGE = (1e-12, 1e12)  # of the bright level; beyond it, shrinking removes nothing or everything


def merged(sets: Array) -> Array:
    """Return the root sum of squares over the sets of (frames, sets, *grid), with the phase of the first."""
    return np.asarray(np.hypot.reduce(abs(sets), 1) * np.where(sets[:, 0], np.sign(sets[:, 0]), 1))


def _shares(sets: Array) -> Array:
    """Return the factors that take the merged image to each set."""
    image = merged(sets)[:, None]
    return np.asarray(np.divide(sets, image, out=np.zeros_like(sets), where=image != 0))


def merged_maps(as_given: Callable[[], Array], sets: Array) -> Array:
    """Return the one set of maps that takes the merged images to the coil images; for a series, on average."""
    power = np.square(abs(merged(sets / (abs(sets).max() or 1))))[:, None]
    shares = (power * _shares(sets)).sum(0) / np.maximum(power.sum(0), 1e-30)
    return np.asarray((as_given() * shares[:, None]).sum(0))


@dataclass(frozen=True)
class Units:
    maps: CoilMaps
    shape: Shape  # of the user's image
    scale: float  # from the user's data to the kernels'
    level: float  # the bright level of the kernels' image
    normalize_to: float | None
    merges_sets: bool = False  # whether the user's image is one, where the kernels have one for each set of maps
    ramp: Array | None = None  # a linear phase, in space or time, that the kernels' image has lost

    @property
    def settings_level(self) -> float:
        """The image's bright level in the settings' units."""
        if self.normalize_to is None:
            return self.level / (self.scale * self.maps.strength)
        return self.normalize_to / self.settings_power

    @property
    def settings_power(self) -> float:
        """The maps' greatest power, in the settings' units."""
        return (self.maps.strength * self.maps.norm) ** 2

    def brighter(self, factor: float) -> "Units":
        """The same units, for an image whose bright level is so many times higher."""
        return replace(self, level=factor * self.level, normalize_to=self.normalize_to and factor * self.normalize_to)

    def threshold(self, value: float) -> float:
        """Convert a threshold from the settings' units to the kernels'."""
        return self.level * min(max(value / self.settings_level, _THRESHOLD_RANGE[0]), _THRESHOLD_RANGE[1])

    def relative_noise(self, noise: float) -> float:
        """Convert the noise of one of the user's samples to that of an image of brightness 1, for unit maps."""
        return noise * self.scale / (self.level * self.maps.norm)

    def image(self, x: Array) -> Array:
        """Return a new array in the user's layout and units."""
        return merged(self.sets(x)).reshape(self.shape) if self.merges_sets else self.sets(x).reshape(self.shape)

    def sets(self, x: Array) -> Array:
        """Return the same as (frames, sets, *grid)."""
        maps, layout = self.maps, self.maps.layout
        with np.errstate(all="ignore"):
            scaled = (x if self.ramp is None else x * self.ramp).reshape(-1, *maps.inside.shape) * maps.gains
            parts = scaled.view(layout.real)
            parts *= 1 / self.scale
        peak = float(max(parts.max(), -parts.min()))
        underflows = peak < np.finfo(layout.real).tiny and self.level * float(np.max(maps.gain)) / self.scale < 1e-30
        if underflows or not math.isfinite(peak):
            raise ValueError(
                f"the image {'underflows' if underflows else 'overflows'} {layout.dtype}: kspace, maps or "
                "settings have too extreme a scale. Normalise the maps, or pass complex128 kspace"
            )
        return layout.unpack(scaled).copy()

    def checked(self, name: str, image: object) -> Array:
        """An image that the user gives, and calls `name`."""
        array = arguments.finite(name, arguments.numeric(name, image))  # type: ignore[arg-type]
        if array.shape != self.shape:
            raise ValueError(f"{name} must have the image's shape, {self.shape}; got {array.shape}")
        return array

    def packed(self, team: Team, name: str, array: Array, like: Array) -> Array:
        """Undo `image`, for a `checked` one. Merged sets get the shares that they have in the kernels' image `like`."""
        layout, gain = self.maps.layout, self.maps.gains
        if self.merges_sets:
            array = array.reshape(-1, 1, *layout.grid) * _shares(self.sets(like))
        array = arguments.as_complex(name, array, layout.dtype).reshape(-1, len(gain), *layout.grid)
        x = layout.pack(team, array, self.scale)
        x *= np.divide(1, gain, out=np.zeros_like(gain), where=gain > 0)
        x = x.reshape(-1, *layout.padded)
        return x if self.ramp is None else x * self.ramp.conj()
