"""Scans whose first maps are wrong, each with its true maps and image."""

import warnings
from typing import NamedTuple

import numpy as np

import fastsb
from tests import reference
from tests.helpers import SINGLE, noise


class Faulty(NamedTuple):
    data: object
    maps: np.ndarray
    truth: np.ndarray
    options: dict
    is_series: bool = False

    def solve(self, maps=None, **options):
        call = fastsb.reconstruct_series if self.is_series else fastsb.reconstruct
        return call(self.data, maps, **self.options | options)

    def solve_quietly(self, maps=None, **options):
        with warnings.catch_warnings(action="ignore", category=fastsb.FastsbWarning):
            return self.solve(maps, **options)

    def error(self, result):
        image = abs(result.image)
        image = np.linalg.norm(image, axis=0) if image.ndim > self.truth.ndim else image
        return fastsb.nrmse(image, abs(self.truth))


def even_lines(length, step, block=20):
    index = np.arange(length) - length // 2
    return (index % step == 0) | (abs(index + 0.5) < block / 2)


def sampled(truth, maps, mask=True, sigma=0.005, trajectory=None):
    kspace = fastsb.simulate_kspace(truth.astype(SINGLE), maps, noise=sigma, trajectory=trajectory)
    return kspace * mask


def spokes(angles, radii):
    return np.stack([np.outer(np.sin(angles), radii), np.outer(np.cos(angles), radii)], -1)


def steep_phase(sampling="random", grid=(128, 128), coils=4):
    """Tissue beside the head, whose echo lies far outside the calibration region."""
    y, x = np.meshgrid(*(np.arange(n) / n - 0.5 for n in grid), indexing="ij")
    head = np.zeros(grid, SINGLE)
    head[:, : grid[1] // 2] = fastsb.simulate_object((grid[0], grid[1] // 2))
    arm = np.exp(-(((x - 0.28) / 0.07) ** 4) - (y / 0.15) ** 4) * np.exp(2j * np.pi * 0.25 * grid[1] * x)
    truth, maps = head + 0.6 * abs(head).max() * arm, fastsb.simulate_maps(grid, coils)
    if sampling == "radial":
        points = fastsb.sampling_trajectory(grid, 100)[:, ::2]
        return Faulty(sampled(truth, maps, trajectory=points), maps, truth, {"trajectory": points, "grid": grid})
    mask = {"full": True, "even": even_lines(grid[1], 2)}.get(sampling)
    mask = fastsb.sampling_mask(grid, 2, pattern=sampling) if mask is None else mask
    return Faulty(sampled(truth, maps, mask), maps, truth, {})


def lone_spot(grid=(128, 128)):
    truth, maps = np.pad(fastsb.simulate_object((64, 64)), 32), fastsb.simulate_maps(grid, 8)
    truth[9, 11] = 1.5 * abs(truth).max()
    return Faulty(sampled(truth, maps, fastsb.sampling_mask(grid, 2, pattern="random"), sigma=0.02), maps, truth, {})


def reaching_the_edges(kind="slice", grid=(72, 80), coils=8):
    """The middle of a larger body, as after the removal of readout oversampling."""
    frames = 8 if kind in ("random", "interleaved") else None
    larger = tuple(3 * n // 2 for n in grid)
    body = fastsb.simulate_object(larger, anatomy="heart" if frames else "head", frames=frames)
    truth = body[..., *(slice(n // 4, n // 4 + n) for n in grid)]
    maps = fastsb.simulate_maps(grid, coils)
    if kind == "random":
        mask = fastsb.sampling_mask(grid, 4, frames=frames)[:, None]
    elif kind == "interleaved":
        mask = ((np.arange(grid[-1]) - np.arange(frames)[:, None]) % 3 == 0)[:, None, None]
    else:
        mask = even_lines(grid[-1], 2, 16)
    return Faulty(sampled(truth, maps, mask), maps, truth, {}, bool(frames))


def gap_at_the_centre(gap=2.0, grid=(64, 64), sigma=0.005):
    truth, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, 8)
    points = spokes(np.arange(160) * 2 * np.pi / 160, np.arange(gap, grid[0] / 2, 0.5))
    return Faulty(sampled(truth, maps, True, sigma, points), maps, truth, {"trajectory": points, "grid": grid})


def cancelling_echoes(count=21, grid=(64, 64)):
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    truth = fastsb.simulate_object(grid) * np.exp(3j * (x + y * y) * np.arange(1, 7)[:, None, None])
    maps, points = fastsb.simulate_maps(grid, 8), fastsb.sampling_trajectory(grid, 6 * count).reshape(6, count, -1, 2)
    return Faulty(sampled(truth, maps, trajectory=points), maps, truth, {"trajectory": points, "grid": grid}, True)


def ghost_in_the_reference(contrast=1.0, step=2):
    """A vessel's ghost lies beside the head, has the vessel's sensitivities, and aliases onto it."""
    grid, (y, x) = (96, 144), np.mgrid[:96, :144]
    head, maps = np.pad(fastsb.simulate_object((96, 64)), [(0, 0), (40, 40)]), fastsb.simulate_maps(grid, 8)
    vessel = abs(head).max() * np.exp(-((y - 60) ** 2 + (x - 70) ** 2) / (2 * 4**2))

    def full(anatomy):
        images = maps * (anatomy + vessel) + 0.25 * np.roll(maps * vessel, 144 // step, -1)
        return (reference.fft(images, (1, 2)) + 0.003 * noise(images.shape)).astype(SINGLE)

    kspace = full(head)
    frame = fastsb.Frame(kspace * even_lines(144, step, 0), full(head * abs(head) ** (contrast - 1))[..., 60:84])
    return Faulty(frame, maps, np.linalg.norm(reference.ifft(kspace, (1, 2)), axis=0), {})


def folded_over(step=2):
    images = fastsb.simulate_object((96, 144)) * fastsb.simulate_maps((96, 144), 8)
    full = reference.fft(images, (1, 2))[..., ::2].astype(SINGLE) + 0.005 * noise((8, 96, 72), dtype=SINGLE)
    return Faulty(full * even_lines(72, step), None, np.linalg.norm(reference.ifft(full, (1, 2)), axis=0), {})
