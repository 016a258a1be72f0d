"""`fastsb demo`, which also compiles every kernel that a default run may need."""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastsb._calls.preparation import espirit
from fastsb._calls.reconstruct import reconstruct, reconstruct_series
from fastsb._cli.console import Console
from fastsb._findings import collect_warnings
from fastsb._folders.comparison import zero_filled
from fastsb._io.save import check_target, reserved, save
from fastsb._metrics import nrmse
from fastsb._operators.layout import team_zeros
from fastsb._pictures import side_by_side
from fastsb._result import Result
from fastsb._runtime.atomic import whole_file
from fastsb._runtime.buffers import COMPACT
from fastsb._runtime.nonuniform import density_compensation, from_samples
from fastsb._runtime.team import in_portions, team
from fastsb._settings import Settings
from fastsb._simulation.objects import simulate_kspace, simulate_maps, simulate_object
from fastsb._simulation.sampling import sampling_mask, sampling_trajectory
from fastsb._types import Array

_SIDE, _COILS, _ACCELERATION, _NOISE = 256, 12, 4, 0.015
_HEART_SIDE, _HEART_FRAMES, _HEART_ACCELERATION = 144, 20, 8
_SPOKES, _GRIDDING_TOLERANCE = 48, 1e-4

_WARM_UP_GRIDS = (
    (32, 32),
    (31, 37),
    (16, 16, 16),
    (13, 17, 19),
)  # lengths that FFTW takes as they are, and awkward ones


class _Trial(NamedTuple):
    truth: Array
    solve: Callable[[], Result]
    plain_name: str
    plain_image: Callable[[Array], Array]  # without compressed sensing, from the maps


def _head(threads: int | None) -> _Trial:
    grid = (_SIDE, _SIDE)
    truth = simulate_object(grid)
    kspace = simulate_kspace(truth, simulate_maps(grid, _COILS), noise=_NOISE) * sampling_mask(grid, _ACCELERATION)
    return _Trial(
        truth, lambda: reconstruct(kspace, threads=threads), "Zero-filled", lambda maps: zero_filled(kspace, maps)
    )


def _heart(threads: int | None) -> _Trial:
    grid = (_HEART_SIDE, _HEART_SIDE)
    truth = simulate_object(grid, anatomy="heart", frames=_HEART_FRAMES)
    kspace = simulate_kspace(truth, simulate_maps(grid, _COILS), noise=_NOISE)
    kspace *= sampling_mask(grid, _HEART_ACCELERATION, frames=_HEART_FRAMES)[:, None]

    def solve() -> Result:
        return reconstruct_series(kspace, settings=Settings(periodic=True), threads=threads)

    return _Trial(truth, solve, "Zero-filled", lambda maps: np.stack([zero_filled(frame, maps) for frame in kspace]))


def _radial(threads: int | None) -> _Trial:
    grid = (_SIDE, _SIDE)
    truth, trajectory = simulate_object(grid), sampling_trajectory(grid, _SPOKES)
    kspace = simulate_kspace(truth, simulate_maps(grid, _COILS), noise=_NOISE, trajectory=trajectory)

    def gridded(maps: Array) -> Array:
        points = trajectory.reshape(-1, 2)
        weighted = kspace.reshape(_COILS, -1) * density_compensation(points, grid, (False, False))
        images = from_samples(weighted, points, grid, _GRIDDING_TOLERANCE)
        return np.asarray((maps.conj() * images).sum(0))

    return _Trial(
        truth, lambda: reconstruct(kspace, trajectory=trajectory, grid=grid, threads=threads), "Gridded", gridded
    )


# For each kind of scan: how it is made, its picture's suffix, and what it is.
_SCANS = {
    "head": (_head, ".png", f"{_SIDE} x {_SIDE} head scan: {_COILS} coils, noise, 1 line in {_ACCELERATION} kept"),
    "heart": (
        _heart,
        ".gif",
        f"heartbeat in {_HEART_FRAMES} frames: {_COILS} coils, 1 line in {_HEART_ACCELERATION} kept",
    ),
    "radial": (_radial, ".png", f"{_SIDE} x {_SIDE} radial scan: {_COILS} coils, noise, {_SPOKES} spokes"),
}


def _free_name(suffix: str) -> Path:
    numbered = (f"fastsb-demo-{number}" for number in itertools.count(2))
    names = (Path(stem + suffix) for stem in itertools.chain(["fastsb-demo"], numbered))
    return next(name for name in names if not name.exists())


def _draw(output: Path, panels: dict[str, Array]) -> None:
    if output.suffix.lower() == ".gif":
        moments = (dict(zip(panels, images, strict=True)) for images in zip(*panels.values(), strict=True))
        save(output, [np.asarray(side_by_side(moment)) for moment in moments], series=True, force=True)
        return
    with whole_file(output) as partial:
        side_by_side(panels).save(partial, "PNG")


def run(arguments: argparse.Namespace) -> int:
    wants_movie = (arguments.output or "").lower().endswith(".gif")
    kind = arguments.scan or ("heart" if wants_movie else "head")
    simulate, suffix, description = _SCANS[kind]
    output = Path(arguments.output) if arguments.output else _free_name(suffix)
    if output.suffix.lower() != suffix:
        raise ValueError(f"the {kind} demo's picture must be a {suffix} file, not {output}")
    with reserved([output]):
        check_target(output, (), arguments.force)
    console = Console()
    console.say(f"simulating a {description}")
    with console.running(arguments.threads):
        trial = simulate(arguments.threads)
        trial.solve()  # the first call loads the kernels and plans the FFTs
        result = trial.solve()
        plain = trial.plain_image(result.maps)
        ours, theirs = (nrmse(image, trial.truth, series=kind == "heart") for image in (result.image, plain))
        console.say(f"error (NRMSE): {ours:.3f}, against {theirs:.3f} {trial.plain_name.lower()}")
        total, maps = (1e3 * result.timings[part] for part in ("total", "maps"))
        console.say(f"time: {total:.0f} ms, of which {maps:.0f} ms for the maps")
        _draw(output, {"Truth": trial.truth, trial.plain_name: plain, "fastsb": result.image})
        console.say(f"picture: {output}")
        fill_cache()
    return 0


def compile_solver() -> None:
    """Fill the cache with the solver's kernels, in a second process, while the first is at those for maps."""
    grid = _WARM_UP_GRIDS[0]
    maps = simulate_maps(grid, _COILS)
    reconstruct(simulate_kspace(simulate_object(grid), maps, noise=0.01), maps, threads=1)


def fill_cache() -> None:
    with team(2) as two:  # even where one core is allowed, as while an image is built
        team_zeros(two, (1,), (1,), COMPACT)
        in_portions(two, len, 2)
    with collect_warnings():
        for grid in _WARM_UP_GRIDS:
            full = simulate_kspace(simulate_object(grid), simulate_maps(grid, _COILS), noise=0.01)
            lines = full * sampling_mask(grid, 1.5, pattern="lines", calibration=8)
            points = full * sampling_mask(grid, 2, pattern="random", calibration=8)
            for kspace in (lines, lines.swapaxes(1, -1), points, lines[:1], points[:1]):
                reconstruct(kspace, threads=1)
            reconstruct(points, espirit(points, sets=2), threads=1)
            reconstruct_series([lines, 0.9 * lines, points], threads=1)
        reconstruct(points, settings=Settings(tv_weight=1e3, wavelet_weight=1e3), threads=1)  # as at a very low SNR
