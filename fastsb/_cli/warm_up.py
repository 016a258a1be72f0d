"""Compiling every kernel that a default run may need, so that the cache can be filled ahead of time."""

from fastsb._calibration.espirit import espirit
from fastsb._reconstruct import reconstruct
from fastsb._runtime.team import team
from fastsb._simulation.masks import sampling_mask
from fastsb._simulation.objects import simulate_kspace, simulate_maps, simulate_object
from fastsb._types import collect_warnings

# Lengths that FFTW takes as they are, and awkward ones; the first of each rank is large enough for two threads.
_GRIDS = ((96, 96), (47, 53), (24, 24, 24), (17, 19, 23))
_COILS = (1, 3, 12)  # no maps; too few to reduce; virtual coils


def fill_cache() -> None:
    with team(2):  # even where one core is allowed, as while an image is built
        pass
    with collect_warnings():
        for grid in _GRIDS:
            for coils in _COILS:
                full = simulate_kspace(simulate_object(grid), simulate_maps(grid, coils), noise=0.01)
                for pattern, readout in (("lines", 0), ("lines", -1), ("random", 0)):
                    kspace = full * sampling_mask(grid, 2, pattern=pattern, calibration=10, readout=readout % len(grid))
                    reconstruct(kspace, threads=2)
            reconstruct(kspace, espirit(kspace, sets=2), threads=1)
            reconstruct(full, threads=1)
