"""Undersampled versions of a fully sampled scan, and how fastsb and BART each make their own maps and image of them."""

import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from programs import bart_seconds, bart_start_up, coils_fourth, ecalib, read_cfl, write_cfl
from scans import Array, coil_images

import fastsb

_TIME = 10  # BART's dimension


class Bart:
    """Runs a tool on arrays whose axes are BART's dimensions. Its times leave start-up out."""

    def __init__(self, threads: int) -> None:
        self._threads, self._start_up = threads, bart_start_up()

    def __call__(self, tool: str, *arrays: Array) -> tuple[Array, float]:
        with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
            *inputs, output = (Path(folder, str(number)) for number in range(len(arrays) + 1))
            for stem, array in zip(inputs, arrays, strict=True):
                write_cfl(stem, array)
            seconds = bart_seconds(["bart", *tool.split(), *inputs, output], self._threads, self._start_up)
            return read_cfl(output), seconds


def _calibration(grid: tuple[int, ...]) -> int:
    return 20 if min(grid[-2:]) >= 90 else 12


@dataclasses.dataclass
class Case:
    """A slice or a volume. The data are scaled to an image of order 1, which BART's weights depend on."""

    name: str
    kspace: Array
    truth: Array

    @property
    def thresholds(self) -> tuple[str, ...]:
        """Options of ecalib, of which the first is timed. With -a it did not finish a volume."""
        return ("", " -a") if self.truth.ndim == 2 else ("",)

    @property
    def solvers(self) -> tuple[str, ...]:
        """Options of pics, of which the first is timed."""
        wavelet, variation = (f"-R {kind}:{2**self.truth.ndim - 1}:0:{{w}}" for kind in "WT")
        longer = (f"-i100 {wavelet}",) * (self.truth.ndim == 2)
        return (f"-i30 {wavelet}", *longer, f"-i100 -u0.05 {wavelet} {variation}")

    def error(self, image: Array) -> float:
        return fastsb.nrmse(image, self.truth)

    def ours(self, threads: int) -> Array:
        return fastsb.reconstruct(self.kspace, threads=threads).image

    def barts_maps(self, bart: Bart, options: str = "") -> tuple[Array, float]:
        return bart(ecalib(_calibration(self.truth.shape)) + options, coils_fourth(self.kspace))

    def barts_image(self, bart: Bart, options: str, maps: Array) -> tuple[Array, float]:
        image, seconds = bart(f"pics -w1 {options}", coils_fourth(self.kspace), maps)
        return image.reshape(self.truth.shape), seconds


class SeriesCase(Case):
    thresholds = ("", " -a")

    @property
    def solvers(self) -> tuple[str, ...]:
        in_time = f"-u0.05 -R T:{1 << _TIME}:0:{{w}}"
        return (f"-i30 {in_time}", "-i100 -R L:3:3:{w}", f"-i100 {in_time} -R W:3:0:0.001")

    def error(self, image: Array) -> float:
        return fastsb.nrmse(image, self.truth, series=True)

    def ours(self, threads: int) -> Array:
        return fastsb.reconstruct_series(self.kspace, threads=threads).image

    def barts_maps(self, bart: Bart, options: str = "") -> tuple[Array, float]:
        pooled = self.kspace.sum(0) / np.maximum(self.kspace.any(1).sum(0), 1)
        return bart(ecalib(_calibration(self.truth.shape)) + options, coils_fourth(pooled))

    def barts_image(self, bart: Bart, options: str, maps: Array) -> tuple[Array, float]:
        kspace = np.expand_dims(self.kspace.transpose(2, 3, 1, 0), (2, *range(4, _TIME)))
        image, seconds = bart(f"pics -w1 {options}", kspace, maps)
        return image.squeeze().transpose(2, 0, 1), seconds


@dataclasses.dataclass
class TrajectoryCase(Case):
    points: Array

    def error(self, image: Array) -> float:
        """After fitting one factor, as BART's scale is its own."""
        return super().error(abs(image) * np.vdot(abs(image), self.truth) / np.vdot(image, image).real)

    def ours(self, threads: int) -> Array:
        return fastsb.reconstruct(self.kspace, trajectory=self.points, grid=self.truth.shape, threads=threads).image

    def barts_maps(self, bart: Bart, options: str = "") -> tuple[Array, float]:
        """From the centre, gridded at low resolution. Without `-l`, gaps between the shots can ruin them."""
        side = _calibration(self.truth.shape)
        near = (abs(self.points) < side).all(-1)
        points, samples = np.pad(self.points[near].T, ((0, 1), (0, 0))), self.kspace[:, near].T[None, :, None]
        images, gridding = bart(f"nufft -i -t -l0.1 -d{2 * side}:{2 * side}:1", points, samples)
        centre, transform = bart("fft -u 3", images)
        whole, padding = bart("resize -c 0 {} 1 {}".format(*self.truth.shape), centre)
        maps, estimate = bart(ecalib(side) + options, whole)
        return maps, gridding + transform + padding + estimate

    def barts_image(self, bart: Bart, options: str, maps: Array) -> tuple[Array, float]:
        points = np.pad(self.points.T, ((0, 1), (0, 0), (0, 0)))
        image, seconds = bart(f"pics -w1 -e {options} -t", points, self.kspace.T[None], maps)
        return image.reshape(self.truth.shape), seconds


def _scaled(frames: Array) -> tuple[Array, Array]:
    """K-space of (frames, coils, *grid), and its root sum of squares, whose bright level is 1."""
    truth = np.array([np.linalg.norm(coil_images(kspace), axis=0) for kspace in frames])
    level = float(np.percentile(truth, 99))
    return frames / level, truth / level


def _mask(grid: tuple[int, ...], pattern: str, acceleration: int) -> Array:
    return fastsb.sampling_mask(grid, acceleration, pattern=pattern, calibration=_calibration(grid))


def cartesian(name: str, frames: Array) -> Iterator[Case]:
    (full,), (truth,) = _scaled(frames[len(frames) // 2, None])
    samplings = [("random", 8), ("regular", 3)] + [("lines", 4)] * (truth.ndim == 2)
    for pattern, acceleration in samplings:
        yield Case(f"{name}, {pattern} R={acceleration}", full * _mask(truth.shape, pattern, acceleration), truth)


def series(name: str, frames: Array) -> Iterator[Case]:
    full, truth = _scaled(frames)
    count, lines = len(truth), np.arange(truth.shape[-1])
    masks = {
        "lines R=8": fastsb.sampling_mask(truth.shape[1:], 8, frames=count),
        "interleaved R=4": ((lines - np.arange(count)[:, None]) % 4 == 0)[:, None],
    }
    for sampling, mask in masks.items():
        yield SeriesCase(f"{name}, {sampling}", full * mask[:, None], truth)


def trajectories(name: str, frames: Array) -> Iterator[Case]:
    """The coil images are sampled along spokes and along a spiral."""
    (full,), (truth,) = _scaled(frames[len(frames) // 2, None])
    for pattern, shots in (("golden-angle", max(truth.shape) // 4), ("spiral", 16)):
        points = fastsb.sampling_trajectory(truth.shape, shots, pattern=pattern)
        kspace = fastsb.simulate_kspace(np.ones(truth.shape), coil_images(full), noise=0.01, trajectory=points)
        yield TrajectoryCase(f"{name}, {pattern}", kspace, truth, points)
