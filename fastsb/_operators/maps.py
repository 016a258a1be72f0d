"""Coil maps as the kernels hold them: a private copy, scaled to order one."""

import numpy as np

from fastsb._kernels.arrays import coil_power
from fastsb._operators.layout import Layout, peak_magnitudes, unit_scale
from fastsb._operators.virtual_coils import strongest_coils
from fastsb._runtime.buffers import aligned_zeros
from fastsb._types import Array

_UNIFORM = 1e-3  # maps whose power varies less than this are left as they are
_WEAKEST = 0.01  # of the strongest sensitivity; normalising weaker ones fully would only amplify noise


class CoilMaps:
    """`packed` is (coils, sets, rows, pitch), and the maps that the settings refer to are `packed * strength`.

    An image for `packed`, times `gain`, is the image for the maps as given. Where `mixing` is not None, `packed`
    holds virtual coils, and the data must be mixed alike.
    """

    def __init__(self, team: Array, layout: Layout, maps: Array, normalize: bool, coil_loss: float = 0.0) -> None:
        """`maps` is C-contiguous (sets, coils, *grid)."""
        peak = float(peak_magnitudes(team, maps, layout.grid).max())
        if not np.isfinite(peak):
            raise ValueError("maps contain NaN or infinity; expected finite values")
        self._layout, self._scale = layout, unit_scale(peak, layout.real)
        self.packed = np.ascontiguousarray(layout.pack(team, maps, self._scale).swapaxes(0, 1))
        self.power = aligned_zeros(self.packed.shape[1:], layout.real)
        coil_power(team, self.packed, self.power)
        self.support = self.power > 0
        self.gain = self.support * layout.real.type(self._scale)
        self.strength = 1 / self._scale
        self._as_given: Array | None = None
        strongest = float(self.power.max())
        self.norm = strongest**0.5  # of `packed` over the coils, at most
        if normalize and peak > 0:
            self.strength = 1 / self.norm
            if (self.support & (self.power < (1 - _UNIFORM) * strongest)).any():
                self._as_given = maps.copy()
                factor = np.sqrt(strongest / np.maximum(self.power, _WEAKEST**2 * strongest))
                self.packed *= factor
                self.power *= factor**2
                self.gain *= factor
        self._every_coil = self.packed if self._as_given is None else None
        self.mixing: Array | None = None
        if virtual := strongest_coils(team, self.packed, self.power, coil_loss):
            self.mixing, self.packed, self.power = virtual

    def as_given(self) -> Array:
        """A new (sets, coils, *grid) array with the values that were passed in."""
        if self._as_given is not None:
            return self._as_given.copy()
        assert self._every_coil is not None
        return np.multiply(self._layout.unpack(self._every_coil).swapaxes(0, 1), 1 / self._scale, order="C")
