"""Golden-angle spokes at 256 x 256 with 8 coils."""

import dataclasses
import inspect
import warnings
from typing import Any

import numpy as np

import fastsb

from .common import Array, needs, unit

_GRID = (256, 256)


def _scan(spokes: int) -> tuple[Array, Array, Array]:
    maps, points = fastsb.simulate_maps(_GRID, 8), fastsb.sampling_trajectory(_GRID, spokes)
    return fastsb.simulate_kspace(fastsb.simulate_object(_GRID), maps, noise=0.01, trajectory=points), maps, points


class Delays:
    """Spokes that are late by so many samples. Without a delay, the search for one may add 10%."""

    params = ([0.0, 1.2], [False, True])
    param_names = ("delay", "repair")

    def setup(self, delay: float, repair: bool) -> None:
        needs(fastsb.Settings, "repair")
        self.points = fastsb.sampling_trajectory(_GRID, 64)[:, 4:-4]
        late = self.points + delay * np.gradient(self.points, axis=1)
        self.maps = fastsb.simulate_maps(_GRID, 8)
        self.kspace = fastsb.simulate_kspace(fastsb.simulate_object(_GRID), self.maps, noise=0.01, trajectory=late)
        self.time_reconstruct(delay, repair)

    def time_reconstruct(self, _: float, repair: bool) -> None:
        with warnings.catch_warnings(action="ignore"):  # of the delay that is left
            fastsb.reconstruct(self.kspace, self.maps, trajectory=self.points, settings=fastsb.Settings(repair=repair))


class OffResonance:
    """A spiral of 10 ms, in a field that spans so many hertz. A span of 0 stands for no field map."""

    params = ([0, 100, 400],)
    param_names = ("hertz",)

    def setup(self, hertz: int) -> None:
        if hertz and "field_map" not in inspect.signature(fastsb.reconstruct).parameters:
            raise NotImplementedError("field_map")
        self.maps, points = fastsb.simulate_maps(_GRID, 8), fastsb.sampling_trajectory(_GRID, 24, pattern="spiral")
        self.scan: dict[str, Any] = {"trajectory": points}
        if hertz:
            self.scan["field_map"] = hertz * np.outer(*map(np.hanning, _GRID))
            self.scan["sample_times"] = np.linspace(0, 0.01, points.shape[1])
        clean = fastsb.Solver(self.maps, **self.scan).forward(fastsb.simulate_object(_GRID))
        real, imaginary = 0.007 * np.random.default_rng(0).standard_normal((2, *clean.shape), np.float32)
        self.kspace = clean + real + 1j * imaginary
        self.time_reconstruct(hertz)

    def time_reconstruct(self, _: int) -> None:
        fastsb.reconstruct(self.kspace, self.maps, **self.scan)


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
        try:
            from fastsb._method.start import Problem
            from fastsb._method.trajectory_sampling import TrajectorySampling
            from fastsb._operators.sample_points import Trajectory
            from fastsb._pipeline.inputs import Request, checked_inputs
            from fastsb._pipeline.planner import Group
            from fastsb._pipeline.stages import run_stages
            from fastsb._runtime.team import unstaffed_team
        except ImportError:
            return np.nan  # a commit with other internals
        kspace, maps, points = _scan(128)
        team, sampling = unstaffed_team(1), TrajectorySampling([Trajectory(points)], _GRID, weighted=False)

        def steps(preconditioner: Any) -> int:
            settings = fastsb.Settings(n_outer=5, tol=1e-4, max_pcg=300, preconditioner=preconditioner)
            problem = Problem(team, maps[None], sampling, settings, kspace.dtype, ())
            inputs = dataclasses.replace(
                checked_inputs(Group([fastsb.Frame(kspace, trajectory=points)], maps)), maps=problem
            )
            return sum(run_stages(inputs, Request(settings, threads=1)).pcg_iterations)

        return steps("circulant") / steps("none")
