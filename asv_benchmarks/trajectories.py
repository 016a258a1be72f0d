"""Golden-angle spokes at 256 x 256 with 8 coils."""

import dataclasses
from typing import Any

import numpy as np

import fastsb
from fastsb._method.problem import Problem
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.sample_points import Trajectory
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.inputs import Request, checked_inputs
from fastsb._pipeline.stages import run_stages
from fastsb._runtime.team import unstaffed_team

from .common import Array, unit

_GRID = (256, 256)


def _scan(spokes: int) -> tuple[Array, Array, Array]:
    maps, points = fastsb.simulate_maps(_GRID, 8), fastsb.sampling_trajectory(_GRID, spokes)
    return fastsb.simulate_kspace(fastsb.simulate_object(_GRID), maps, noise=0.01, trajectory=points), maps, points


class Spokes:
    params = ([32, 128, 512],)
    param_names = ("spokes",)

    def setup(self, spokes: int) -> None:
        self.kspace, self.maps, self.points = _scan(spokes)
        self.time_reconstruct(spokes)

    def time_reconstruct(self, _: int) -> None:
        fastsb.reconstruct(self.kspace, self.maps, trajectory=self.points)


class Gains:
    """Ratios for which lower is better, as asv takes it to be."""

    @unit("ratio")
    def track_iteration_with_16_times_the_samples(self) -> float:
        """The target is 1."""
        settings, scans = fastsb.Settings(n_outer=10, coil_loss=0.0), [_scan(512), _scan(32)]
        seconds = [
            [fastsb.reconstruct(y, maps, trajectory=k, settings=settings).timings["iterations"] for y, maps, k in scans]
            for _ in range(7)
        ]
        many, few = np.min(seconds, axis=0)
        return float(many / few)

    @unit("ratio")
    def track_steps_over_those_without_preconditioner(self) -> float:
        """On unweighted spokes, with the automatic weights and solves to 1e-4. The target is at most 1/4."""
        kspace, maps, points = _scan(128)
        team, sampling = unstaffed_team(1), TrajectorySampling([Trajectory(points)], _GRID, 1, weighted=False)

        def steps(preconditioner: Any) -> int:
            settings = fastsb.Settings(n_outer=5, tol=1e-4, max_pcg=300, preconditioner=preconditioner)
            problem = Problem(team, maps[None], sampling, settings, kspace.dtype, ())
            inputs = dataclasses.replace(checked_inputs([Frame(kspace, trajectory=points)], maps), maps=problem)
            return sum(run_stages(inputs, Request(settings, threads=1)).pcg_iterations)

        return steps("circulant") / steps("none")
