"""The workloads that the project's speed and error are judged on.

They skip what a release lacks, so that `asv continuous` can compare any two commits.
"""

import warnings
from typing import Any

import numpy as np

import fastsb

from .common import Scan, needs, relative_time, simulate, unit, warm_peak_bytes

_SLICES = [((128, 128), 16), ((256, 256), 4), ((256, 256), 8)]
_MASKS = {"lines": [("lines", 4), ("regular", 3)], "points": [("random", 4), ("random", 8)]}
_CROPS: dict[str, Any] = {
    "sound": np.s_[...],
    "reaches two edges": np.s_[..., 64:192, :],
    "fills the view": np.s_[..., 64:192, 54:162],
}


def _slices(masks: str) -> list[Scan]:
    return [simulate(grid, coils, *sampling) for grid, coils in _SLICES for sampling in _MASKS[masks]]


class GivenMaps:
    params = (list(_MASKS),)
    param_names = ("masks",)

    def setup(self, masks: str) -> None:
        self.scans = _slices(masks)
        self.time_six_slices()

    def time_six_slices(self, *_: object) -> None:
        for scan in self.scans:
            fastsb.reconstruct(scan.kspace, scan.maps)

    def _mean_error(self, settings: fastsb.Settings) -> float:
        errors = [scan.error(fastsb.reconstruct(*scan[:2], settings=settings).image) for scan in self.scans]
        return float(np.exp(np.log(errors).mean()))

    @unit("NRMSE")
    def track_error(self, _: str) -> float:
        return self._mean_error(fastsb.Settings())

    @unit("ratio")
    def track_error_of_best_settings_over_default(self, _: str) -> float:
        if not hasattr(fastsb.Settings, "best"):
            return np.nan  # `needs` in `setup` would skip the other two as well
        return self._mean_error(fastsb.Settings.best()) / self._mean_error(fastsb.Settings())


class OwnMaps:
    """Six slices, three times each: in a row, as a scan's are, or in turn, so that each sampling is new."""

    params = (list(_MASKS), ["kept", "new"])
    param_names = ("masks", "sampling")

    def setup(self, masks: str, _: str) -> None:
        pattern = _MASKS[masks][0][0]  # six samplings, which are more than fastsb keeps
        self.scans = [simulate(grid, coils, pattern, 3 + at / 2) for at, (grid, coils) in enumerate(_SLICES * 2)]
        fastsb.reconstruct(self.scans[0].kspace)

    def time_18_slices(self, _: str, sampling: str) -> None:
        for scan in self.scans * 3 if sampling == "new" else [scan for scan in self.scans for _ in range(3)]:
            fastsb.reconstruct(scan.kspace)


class OwnMapsOfVolumesAndSpokes:
    def setup(self) -> None:
        needs(fastsb, "sampling_trajectory")
        self.volume, head = simulate((64, 128, 92), 8, "random", 8), simulate((256, 216), 8)
        self.points = fastsb.sampling_trajectory((256, 216), 64)
        self.spokes = fastsb.simulate_kspace(head.truth, head.maps, noise=0.015, trajectory=self.points)
        self.time_volume()
        self.time_spokes()

    def time_volume(self) -> None:
        fastsb.reconstruct(self.volume.kspace)

    @unit("NRMSE")
    def track_error_of_the_volume(self) -> float:
        return self.volume.error(fastsb.reconstruct(self.volume.kspace).image)

    def time_spokes(self) -> None:
        fastsb.reconstruct(self.spokes, trajectory=self.points, grid=(256, 216))


class Repairs:
    """The time of a default call over that without repairs: at most 1.1 for a sound scan, and 1.5 at the edge."""

    params = (list(_CROPS),)
    param_names = ("scan",)

    def setup(self, scan: str) -> None:
        needs(fastsb.Settings, "repair")
        truth, maps = (
            fastsb.simulate_object((256, 216))[_CROPS[scan]],
            fastsb.simulate_maps((256, 216), 8)[_CROPS[scan]],
        )
        mask = fastsb.sampling_mask(truth.shape, 3, pattern="regular")
        self.kspace = fastsb.simulate_kspace(truth, maps, noise=0.01) * mask

    def _solve(self, repair: bool = True) -> None:
        with warnings.catch_warnings(action="ignore"):  # of the defect that is left
            fastsb.reconstruct(self.kspace, settings=fastsb.Settings(repair=repair))

    def time_default(self, _: str) -> None:
        self._solve()

    @unit("ratio")
    def track_time_over_none(self, _: str) -> float:
        return relative_time(self._solve, lambda: self._solve(False), rounds=9)


class FastMriSlice:
    """640 x 368 with 16 coils, lines and own maps."""

    def setup(self) -> None:
        self.scan = simulate((640, 368), 16)
        self.image = fastsb.reconstruct(self.scan.kspace).image

    def time_maps_and_image(self) -> None:
        fastsb.reconstruct(self.scan.kspace)

    @unit("NRMSE")
    def track_error(self) -> float:
        return self.scan.error(self.image)


class LargeVolume:
    """192 x 192 x 128 with 32 coils, a Poisson disc and own maps."""

    number, repeat, rounds, warmup_time, timeout = 1, 2, 1, 0, 1800

    def setup_cache(self) -> None:
        np.save("volume.npy", simulate((192, 192, 128), 32, "poisson", 8).kspace)

    def setup(self) -> None:
        fastsb.reconstruct(simulate((32, 32, 32), 32, "poisson", 2).kspace)  # loads the kernels
        self.kspace = np.load("volume.npy", mmap_mode="r")
        self.kspace.max()  # reads it from the disk

    def time_maps_and_image(self) -> None:
        fastsb.reconstruct(self.kspace)

    @unit("ratio")
    def track_peak_memory_over_kspace(self) -> float:
        peak = warm_peak_bytes("import fastsb, numpy; fastsb.reconstruct(numpy.load('volume.npy'))")
        return float(peak / self.kspace.nbytes)
