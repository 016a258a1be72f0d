"""E, its adjoint and N on the user's arrays, for the maps as given: with every coil, and not normalised."""

import math
from collections.abc import Callable

import numpy as np

from fastsb._operators.encoding import Encoding
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.parallel import Team
from fastsb._types import Array


class ExactOperators:
    """Images are C-contiguous and hold (sets, *grid); they come back in that shape."""

    def __init__(self, team: Team, maps: Array, layout: Layout, encode: Callable[[CoilMaps], Encoding]) -> None:
        self._layout, self._encoding = layout, encode(CoilMaps(team, layout, maps, normalize=False, is_audited=False))
        self._strength = self._encoding.maps.strength

    def _packed(self, team: Team, image: Array) -> Array:
        return self._layout.pack(team, image.reshape(-1, *self._layout.grid), self._strength)

    def _unpacked(self, packed: Array) -> Array:
        return np.multiply(self._layout.unpack(packed), self._strength, order="C")

    def forward(self, team: Team, image: Array) -> Array:
        return self._encoding.forward(team, self._packed(team, image))

    def adjoint(self, team: Team, kspace: Array) -> Array:
        image = self._unpacked(self._encoding.adjoint(team, kspace))
        if not math.isfinite(abs(image).max()):
            raise ValueError("kspace contains NaN or infinity at sampled points; expected finite values")
        return image

    def normal(self, team: Team, image: Array) -> Array:
        return self._unpacked(self._encoding.exact_normal(team, self._packed(team, image)))
