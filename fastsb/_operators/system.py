"""The matrix A = mu N + lam L + lam_time L_t + gamma I with its preconditioner, and the state of its solves."""

from typing import NamedTuple

import numpy as np

from fastsb._kernels import pcg
from fastsb._kernels.arrays import scaled_difference
from fastsb._kernels.pcg import Feedback, Limits
from fastsb._kernels.stencils import Timeline, Weights, apply_stencils
from fastsb._operators.encoding import Encoding, sum_of_groups
from fastsb._operators.preconditioner import Preconditioner
from fastsb._runtime.buffers import aligned_empty
from fastsb._runtime.team import Team, new_sums
from fastsb._types import Array, Shape

NO_FEEDBACK = Feedback()


class Solve(NamedTuple):
    steps: int
    residual: float  # |b - A x| / |b|
    is_sound: bool  # False if PCG broke down
    moved: float  # the squared length of the last step
    explained: float  # |y|² - |E x - y|²


class LinearSystem:
    """The state of repeated solves of A x = b: x, N x and the residual b - A x. At first x is zero,
    and the residual unset.

    b is mu `target`, which starts as E^H y, plus whatever is added to `residual` before each solve. Until `weigh` is
    called, A is N and there is no preconditioner to solve with.
    """

    def __init__(
        self, team: Team, encoding: Encoding, measured: Array, periodic: bool = False, exact: bool = True
    ) -> None:
        layout = encoding.layout
        self._team, self.encoding = team, encoding
        self._preconditioner = Preconditioner(team, encoding, periodic, exact)
        normal, groups = encoding.normal(team.size)
        self.timeline = Timeline(encoding.maps.sets, periodic)
        self._system = pcg.System(
            layout.planes_rows_columns, self.timeline, Weights(1.0), normal, self._preconditioner.none(normal)
        )
        self.x, self.normal_x = layout.zeros(2, encoding.images, team=team)
        self.residual, direction, work, normal_work = (aligned_empty(measured.shape, layout.dtype) for _ in range(4))
        self._has_momentum = False
        self.measured, self.target = measured, aligned_empty(measured.shape, layout.dtype)
        scaled_difference(team, measured, self.x, 1.0, self.target)  # a copy, with each thread's rows in its cache
        partial_sums = layout.zeros(groups, encoding.images, team=team)
        self._vectors = pcg.Vectors(
            self.x, self.normal_x, self.residual, direction, partial_sums, work, normal_work,
            measured, self.target, new_sums(team.size),
        )  # fmt: skip
        self._floor = float(np.finfo(layout.real).eps) / 16

    @property
    def mu(self) -> float:
        return self._system.weights.mu

    @property
    def direction(self) -> Array:
        """The direction of the last step."""
        return self._vectors.direction

    def weigh(self, weights: Weights, preconditioned: Weights | None = None, kind: str = "circulant") -> None:
        """Set the terms of A, and its preconditioner's if they differ. The residual is stale afterwards."""
        system = self._system = self._system._replace(inverse=self._preconditioner.none(self._system.normal))
        inverse = self._preconditioner.inverse(kind, preconditioned or weights, system.normal)
        self._system = system._replace(weights=weights, inverse=inverse)

    def start_from(self, image: Array) -> None:
        self.x[:] = image
        self.normal_x[:] = self.normal(self.x)

    def demodulate(self, cycles: Shape, ramp: Array) -> None:
        """Go on with images that have lost the linear phase `ramp`, of so many cycles along each axis."""
        self.encoding = self._preconditioner.encoding = self.encoding.demodulated(cycles)
        self._system = self._system._replace(normal=self.encoding.normal(self._team.size)[0])
        for image in (self.x, self.normal_x, self.measured, self.target):
            image *= ramp.conj()

    def normal(self, image: Array) -> Array:
        """N image, in a buffer that the next call or solve overwrites."""
        return sum_of_groups(self._team, self._system.normal, image, self._vectors.normal_direction)

    def product(self, image: Array, normal: Array) -> Array:
        """A image, given N image."""
        system, out = self._system, np.zeros_like(image)
        apply_stencils(self._team, *system[:3], image, normal[None], out, self._vectors.sums)
        return out

    def solve(self, limits: Limits, feedback: Feedback = NO_FEEDBACK) -> Solve:
        """Run PCG from x, feed the data residual back, and leave mu (target - N x) as the residual."""
        if feedback.momentum and not self._has_momentum:
            self._vectors.work[:] = self._vectors.normal_work[:] = 0
        self._has_momentum = bool(feedback.momentum)
        return Solve(*pcg.pcg(self._team, self._system, self._vectors, limits, self._floor, feedback))

    def rest(self) -> None:
        """Free the preconditioner and the vectors that only a solve needs. `weigh` and `restart` go on from here."""
        self._system = self._system._replace(inverse=self._preconditioner.none(self._system.normal))
        self.residual, direction, work = (aligned_empty(self.x.shape, self.x.dtype) for _ in range(3))  # untouched
        self._vectors = self._vectors._replace(residual=self.residual, direction=direction, work=work)

    def restart(self) -> None:
        """Set the residual to mu (target - N x), and forget the last step, as after a change of x or the weights."""
        scaled_difference(self._team, self.target, self.normal_x, float(self.mu), self.residual)
        self._has_momentum = False
