"""What a regulariser is, and what it is built from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike

from fastsb._kernels.stencils import Timeline, Weights
from fastsb._method.units import Units
from fastsb._operators.encoding import Encoding
from fastsb._operators.layout import Layout
from fastsb._runtime.team import Team
from fastsb._settings import Settings
from fastsb._types import Array

Denoiser: TypeAlias = Callable[[Array, float], ArrayLike]


class Regulariser(Protocol):
    """A term g(T x), split as d = T x with Bregman variable b."""

    @property
    def weights(self) -> Weights:
        """weight * T^H T, which is its part of A and of the preconditioner."""

    def step(self, team: Team, image: Array, residual: Array) -> None:
        """Shrink d, update b, and add weight * T^H (d - b - T image) to the residual."""


@dataclass(frozen=True)
class Context:
    team: Team
    settings: Settings  # with nothing left to choose
    units: Units
    weight_unit: float  # the settings' weights are divided by it, to be of order one
    encoding: Encoding
    start: Array  # (frames * sets, rows, pitch)
    timeline: Timeline
    denoiser: Denoiser | None

    @property
    def layout(self) -> Layout:
        return self.units.maps.layout

    @property
    def frames(self) -> int:
        return len(self.start) // self.timeline.sets

    def is_compact(self, threshold: float) -> bool:
        """Whether a term may keep its Bregman variables, which its threshold bounds, in 16 bits.

        That rounds them to about 1e-5 of the threshold. The paper's runs stay exact.
        """
        is_single = self.layout.real.itemsize == 4
        return is_single and self.settings.prior == "cosines" and threshold <= self.units.level

    def split(self, coupling: float, weight: float) -> tuple[float, float]:
        """A term's coupling and its threshold, in the kernels' units."""
        return coupling / self.weight_unit, self.units.threshold(weight / coupling)
