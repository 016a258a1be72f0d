"""Series: time and memory should grow in proportion to the frames."""

import functools
import tempfile

import numpy as np

import fastsb

from .common import Array, best_seconds, needs, unit, warm_peak_bytes


def _cine(grid: tuple[int, ...], coils: int, frames: int) -> tuple[Array, Array]:
    """K-space at R=6, and the true series."""
    truth = fastsb.simulate_object(grid, anatomy="heart", frames=frames)
    kspace = fastsb.simulate_kspace(truth, fastsb.simulate_maps(grid, coils), noise=0.015)
    kspace *= fastsb.sampling_mask(grid, 6, frames=frames)[:, None]
    return kspace, truth


def _memory_beyond_start_up(kspace: Array) -> float:
    """With the k-space itself, and without what a process needs for the smallest series."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/whole.npy", kspace)
        np.save(f"{folder}/tiny.npy", _cine((48, 48), 8, 6)[0])
        whole, tiny = (
            warm_peak_bytes(f"import fastsb, numpy; fastsb.reconstruct_series(numpy.load({path!r}))")
            for path in (f"{folder}/whole.npy", f"{folder}/tiny.npy")
        )
    return whole - tiny


class Frames:
    """128 x 128 with 8 coils and own maps."""

    params = ([20, 200],)
    param_names = ("frames",)

    def setup(self, frames: int) -> None:
        needs(fastsb, "reconstruct_series")
        self.kspace, self.truth = _cine((128, 128), 8, frames)

    @unit("seconds")
    def track_time_per_frame(self, frames: int) -> float:
        return best_seconds(functools.partial(fastsb.reconstruct_series, self.kspace), rounds=2)[0] / frames

    @unit("bytes")
    def track_memory_per_frame(self, frames: int) -> float:
        return _memory_beyond_start_up(self.kspace) / frames

    @unit("NRMSE")
    def track_error(self, _: int) -> float:
        return fastsb.nrmse(fastsb.reconstruct_series(self.kspace).image, self.truth, series=True)


class Cine:
    """30 frames of 256 x 192 with 16 coils and own maps."""

    def setup(self) -> None:
        needs(fastsb, "reconstruct_series")
        self.kspace, _ = _cine((256, 192), 16, 30)
        self.time_maps_and_series()

    def time_maps_and_series(self) -> None:
        fastsb.reconstruct_series(self.kspace)

    @unit("ratio")
    def track_memory_over_kspace(self) -> float:
        return _memory_beyond_start_up(self.kspace) / self.kspace.nbytes
