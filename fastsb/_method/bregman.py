"""Algorithm 1 of the paper, kept in image space so that only PCG transforms the coils."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fastsb._kernels.pcg import Feedback, Limits
from fastsb._method.regularisers.base import Regulariser
from fastsb._method.weights import feedback_of
from fastsb._operators.system import LinearSystem
from fastsb._runtime.parallel import Team
from fastsb._settings import Settings
from fastsb._types import Array


@dataclass
class History:
    pcg_iterations: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    explained: list[float] = field(default_factory=list)  # |y|² - |E x - y|², for each outer iteration
    moved: list[float] = field(default_factory=list)  # |step|², likewise
    pcg_seconds: float = 0.0
    breakdowns: int = 0


def _squared_distance(before: Array, after: Array) -> float:
    """The squared distance between two images. It overwrites `before`."""
    parts = np.subtract(before, after, out=before).view(before.real.dtype)
    return float(np.square(parts, out=parts).sum())


def split_bregman(
    team: Team, system: LinearSystem, regularisers: Sequence[Regulariser], settings: Settings, has_split: bool
) -> Iterator[History]:
    """Improve `system.x`, and yield after each outer iteration, for as long as asked. Comments give the paper's steps.

    `system` holds the start and N times it. Unless it `has_split`, d = b = 0 in the first solve. The right-hand side
    is never formed: its terms, less those of A x, go straight into the residual of PCG.
    """
    history = History()
    # A solve without a step would pass for convergence with the cosine prior's stop.
    limits = Limits(settings.max_pcg, settings.tol, 0.0, 0.0, fewest=int(settings.prior == "cosines"))
    system.restart()
    if not has_split:
        system.residual[:] = system.mu * system.measured - system.product(system.x, system.normal_x)  # 4
    # A solve reports the length of its last step alone, and the cosine prior's stop must see all of them.
    needs_whole_change = settings.prior == "cosines" and settings.n_inner * settings.max_pcg > 1
    for outer in itertools.count(1):  # 2
        before = system.x.copy() if needs_whole_change else None
        feedback = feedback_of(settings, outer)
        between_inner = Feedback(momentum=feedback.momentum)
        for inner in range(1, settings.n_inner + 1):  # 3
            for regulariser in regularisers if has_split else ():
                regulariser.step(team, system.x, system.residual)  # 6 to 11 for the last x, and 4
            has_split = True
            began = time.perf_counter()
            solve = system.solve(limits, feedback if inner == settings.n_inner else between_inner)  # 5, 13 to 15, 4
            history.pcg_seconds += time.perf_counter() - began
            history.pcg_iterations.append(solve.steps)
            history.residuals.append(solve.residual)
            history.breakdowns += not solve.is_sound
        history.explained.append(solve.explained)
        history.moved.append(solve.moved if before is None else _squared_distance(before, system.x))
        yield history
