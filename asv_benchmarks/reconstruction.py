"""Whole warm reconstructions with default settings: their time, and their error, so that a trade shows."""

import functools

import fastsb

from .common import PATTERNS, best_seconds, relative_time, simulate, unit


class Sizes:
    params = ([128, 256, 512, 1024], PATTERNS)
    param_names = ("side", "pattern")

    def setup(self, side: int, pattern: str) -> None:
        self.scan = simulate((side, side), pattern=pattern)
        self.result = fastsb.reconstruct(self.scan.kspace, self.scan.maps)

    def time_given_maps(self, *_: object) -> None:
        fastsb.reconstruct(self.scan.kspace, self.scan.maps)

    @unit("NRMSE")
    def track_error(self, *_: object) -> float:
        return self.scan.error(self.result.image)

    @unit("steps")
    def track_pcg_steps(self, *_: object) -> int:
        return sum(self.result.pcg_iterations)


class Quality:
    params = ([1, 4, 12], [0.0, 0.015, 0.08], PATTERNS)
    param_names = ("coils", "noise", "pattern")

    @unit("NRMSE")
    def track_error_with_own_maps(self, coils: int, noise: float, pattern: str) -> float:
        scan = simulate((192, 192), coils, pattern, noise=noise)
        return scan.error(fastsb.reconstruct(scan.kspace).image)


class Espirit:
    params = ([((256, 256), 8), ((256, 256), 16), ((128, 128), 128), ((128, 128, 128), 8)],)
    param_names = ("grid, coils",)

    def setup(self, case: tuple[tuple[int, ...], int]) -> None:
        self.kspace = simulate(*case).kspace
        fastsb.reconstruct(self.kspace)

    def time_maps(self, *_: object) -> None:
        fastsb.espirit(self.kspace)

    def time_maps_and_image(self, *_: object) -> None:
        fastsb.reconstruct(self.kspace)


class Threads:
    params = ([64, 256, 512], PATTERNS)
    param_names = ("side", "pattern")

    def setup(self, side: int, pattern: str) -> None:
        scan = simulate((side, side), pattern=pattern)
        self.one, self.two = (functools.partial(fastsb.reconstruct, scan.kspace, scan.maps, threads=n) for n in (1, 2))
        self.two()

    def time_one_thread(self, *_: object) -> None:
        self.one()

    def time_two_threads(self, *_: object) -> None:
        self.two()

    @unit("ratio")
    def track_one_over_two(self, *_: object) -> float:
        return relative_time(self.one, self.two, rounds=30)


class Grids:
    params = ([(230, 180), (640, 368), (640, 372), (1024, 1024)], PATTERNS)
    param_names = ("grid", "pattern")

    @unit("ratio")
    def track_time_per_pixel_over_256(self, grid: tuple[int, int], pattern: str) -> float:
        scans = simulate(grid, pattern=pattern), simulate((256, 256), pattern=pattern)
        seconds = best_seconds(*(functools.partial(fastsb.reconstruct, *scan[:2]) for scan in scans), rounds=7)
        return float(seconds[0] / scans[0].truth.size / (seconds[1] / scans[1].truth.size))


class Volume:
    params = ([(128, 128, 128), (12, 128, 128)],)
    param_names = ("grid",)

    def setup(self, grid: tuple[int, ...]) -> None:
        self.scan = simulate(grid, 8, "random", 6)
        self.result = fastsb.reconstruct(self.scan.kspace, self.scan.maps)

    def time_given_maps(self, *_: object) -> None:
        fastsb.reconstruct(self.scan.kspace, self.scan.maps)

    @unit("NRMSE")
    def track_error(self, *_: object) -> float:
        return self.scan.error(self.result.image)
