"""Algorithm 1 of the paper, kept in image space so that only PCG transforms the coils."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from fastsb._operators.system import LinearSystem
from fastsb._settings import Settings
from fastsb._types import Array


class Regulariser(Protocol):
    """A term |T x|₁, split as d = T x with Bregman variable b. Its weight * T^H T is part of A."""

    def step(self, team: Array, image: Array, residual: Array) -> None:
        """Shrink d, update b, and add weight * T^H (d - b - T image) to the residual."""


@dataclass
class History:
    pcg_iterations: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    explained_energy: list[float] = field(default_factory=list)  # |y|² - |E x - y|², for each outer iteration
    pcg_seconds: float = 0.0
    breakdowns: int = 0


def split_bregman(
    team: Array, system: LinearSystem, regularisers: Sequence[Regulariser], measured: Array, settings: Settings
) -> Iterator[History]:
    """Improve `system.x`, and yield after each outer iteration. `measured` is E^H y; comments give the paper's steps.

    The adjoint start expects `system.normal_x` to be set too. The right-hand side is never formed: its terms, less
    those of A x, go straight into the residual of PCG.
    """
    history = History()
    target = measured.copy()  # E^H y[j]
    has_split = settings.start == "adjoint"
    if has_split:
        system.restart_residual(measured, target, feedback=False)
    else:
        product, system.normal_x[:] = system.apply(system.x)
        system.residual[:] = system.mu * measured - product  # 4, with d = b = 0
    for _ in range(settings.n_outer):  # 2
        for inner in range(settings.n_inner):  # 3
            for regulariser in regularisers if has_split else ():
                regulariser.step(team, system.x, system.residual)  # 6 to 11 for the last x, and 4
            has_split = True
            began = time.perf_counter()
            steps, residual, sound = system.solve(settings.tol, settings.max_pcg)  # 5
            history.pcg_seconds += time.perf_counter() - began
            history.pcg_iterations.append(steps)
            history.residuals.append(residual)
            history.breakdowns += not sound
            feedback = settings.feedback and inner + 1 == settings.n_inner
            explained = system.restart_residual(measured, target, feedback)  # 13 to 15, and 4
        history.explained_energy.append(explained)
        yield history
