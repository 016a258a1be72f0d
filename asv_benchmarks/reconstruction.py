"""How whole warm reconstructions depend on the coils, the noise, the grid and the threads."""

import functools

import fastsb

from .common import PATTERNS, best_seconds, relative_time, simulate, unit


class Quality:
    params = ([1, 12], [0.0, 0.08], PATTERNS)
    param_names = ("coils", "noise", "pattern")

    @unit("NRMSE")
    def track_error_with_own_maps(self, coils: int, noise: float, pattern: str) -> float:
        scan = simulate((192, 192), coils, pattern, noise=noise)
        return scan.error(fastsb.reconstruct(scan.kspace).image)


class Espirit:
    params = ([((256, 256), 16), ((128, 128), 128), ((96, 96, 96), 8)],)
    param_names = ("grid, coils",)

    def setup(self, case: tuple[tuple[int, ...], int]) -> None:
        self.kspace = simulate(*case).kspace
        self.time_maps()

    def time_maps(self, *_: object) -> None:
        fastsb.espirit(self.kspace)


class Threads:
    """Lower is better, as asv takes it to be: 0.5 is a perfect gain."""

    params = ([64, 512], PATTERNS)
    param_names = ("side", "pattern")

    @unit("ratio")
    def track_two_over_one(self, side: int, pattern: str) -> float:
        scan = simulate((side, side), pattern=pattern)
        two, one = (functools.partial(fastsb.reconstruct, scan.kspace, scan.maps, threads=n) for n in (2, 1))
        return relative_time(two, one)


class Grids:
    params = ([(230, 180), (640, 372), (1024, 1024)], PATTERNS)
    param_names = ("grid", "pattern")

    @unit("ratio")
    def track_time_per_pixel_over_256(self, grid: tuple[int, int], pattern: str) -> float:
        scans = simulate(grid, pattern=pattern), simulate((256, 256), pattern=pattern)
        seconds = best_seconds(*(functools.partial(fastsb.reconstruct, *scan[:2]) for scan in scans), rounds=5)
        return float(seconds[0] / scans[0].truth.size / (seconds[1] / scans[1].truth.size))
