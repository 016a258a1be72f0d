"""Compiling every kernel that a default run may need, so that the cache can be filled ahead of time."""

from fastsb._calls.espirit import espirit
from fastsb._calls.series import reconstruct_series
from fastsb._calls.single import reconstruct
from fastsb._findings import collect_warnings
from fastsb._operators.layout import team_zeros
from fastsb._runtime.buffers import COMPACT
from fastsb._runtime.team import team
from fastsb._settings import Settings
from fastsb._simulation.masks import sampling_mask
from fastsb._simulation.objects import simulate_kspace, simulate_maps, simulate_object

_GRIDS = ((32, 32), (31, 37), (16, 16, 16), (13, 17, 19))  # lengths that FFTW takes as they are, and awkward ones
_COILS = 8  # enough for virtual coils


def compile_solver() -> None:
    """Fill the cache with the solver's kernels, in a second process, while the first is at those for maps."""
    grid = _GRIDS[0]
    maps = simulate_maps(grid, _COILS)
    reconstruct(simulate_kspace(simulate_object(grid), maps, noise=0.01), maps, threads=1)


def fill_cache() -> None:
    with team(2) as two:  # even where one core is allowed, as while an image is built
        team_zeros(two, (1,), (1,), COMPACT)
    with collect_warnings():
        for grid in _GRIDS:
            full = simulate_kspace(simulate_object(grid), simulate_maps(grid, _COILS), noise=0.01)
            lines = full * sampling_mask(grid, 1.5, pattern="lines", calibration=8)
            points = full * sampling_mask(grid, 2, pattern="random", calibration=8)
            for kspace in (lines, lines.swapaxes(1, -1), points, lines[:1], points[:1]):
                reconstruct(kspace, threads=1)
            reconstruct(points, espirit(points, sets=2), threads=1)
            reconstruct_series([lines, 0.9 * lines, points], threads=1)
        reconstruct(points, settings=Settings(tv_weight=1e3, wavelet_weight=1e3), threads=1)  # as at a very low SNR
