"""Fully sampled scans, undersampled in many ways, as cases to fit constants to."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scans import Array, coil_images, combine, require_full

import fastsb

# (pattern, acceleration, added noise over the image's bright level)
SAMPLINGS = (
    ("lines", 4, 0.0), ("random", 4, 0.08), ("sense", 3, 0.0), ("random", 8, 0.0), ("lines", 4, 0.03),
    ("regular", 3, 0.0), ("partial", 2, 0.0), ("caipi", 4, 0.0), ("poisson", 6, 0.02), ("full", 1, 0.08),
)  # fmt: skip
SERIES_SAMPLINGS = (
    ("lines", 6, 0.0),
    ("regular", 4, 0.03),
    ("random", 10, 0.0),
    ("lines", 4, 0.06),
    ("regular", 6, 0.0),
)
_SEPARATE_REFERENCE = ("sense", "caipi")


class FullScan(NamedTuple):
    name: str
    kspace: Array  # (frames, coils, *grid), with one frame unless it is a series


class Case(NamedTuple):
    name: str
    kspace: Array  # (frames, coils, *grid)
    maps: Array
    truth: Array  # (frames, *grid)


def from_file(path: Path, kind: str, variable: str | None, axes: str | None) -> FullScan:
    """The middle frame; or for a series, all frames."""
    scan = fastsb.load(path, variable=variable, axes=axes)
    if kind == "series" and (len(scan) < 2 or sum(length > 1 for length in scan.frame_axes.values()) > 1):
        raise ValueError(f"{path} must be the series of one slice; its frames are {scan.frame_axes or 'one'}")
    if kind in ("slice", "volume") and (len(scan.grid) == 3) != (kind == "volume"):
        raise ValueError(f"{path} has a grid of {scan.grid}, and so is no {kind}")
    numbers = range(len(scan)) if kind == "series" else [len(scan) // 2]
    return FullScan(path.name, np.stack([require_full(path, scan[number].kspace) for number in numbers]))


def simulated(kind: str, side: int) -> list[FullScan]:
    grid = (side // 2,) * 3 if kind == "volume" else (side, side)
    scans = []
    kinds = [("head", 8, "ring"), ("spine", 12, "one-sided"), ("heart", 16, "ring"), ("heart", 6, "ring")]
    for seed, (anatomy, coils, geometry) in enumerate(kinds):
        images = fastsb.simulate_object(grid, anatomy=anatomy, frames=12 if kind == "series" else 1)
        if kind == "series" and anatomy != "heart":  # an echo train
            images *= np.exp(-np.multiply.outer(np.arange(12), 1 / (3 + 10 * abs(images[0]))))
        maps = fastsb.simulate_maps(grid, coils, geometry=geometry)
        kspace = fastsb.simulate_kspace(images, maps, noise=0.008 + 0.004 * seed, seed=seed)
        scans.append(FullScan(f"simulated {anatomy}, {coils} coils", kspace))
    return scans


def _mask(grid: tuple[int, ...], pattern: str, acceleration: int) -> Array:
    """The last axis is the phase's, and in 3D the first is the readout's."""
    *_, rows, lines = (index - length // 2 for index, length in zip(np.indices(grid), grid, strict=True))
    if pattern in ("lines", "random", "poisson"):
        return fastsb.sampling_mask(grid, acceleration, pattern=pattern)
    if pattern == "caipi":
        return np.asarray((rows % 2 == 0) & ((lines + rows // 2) % (acceleration // 2) == 0))
    mask = lines % acceleration == 0
    if pattern != "sense":
        mask |= abs(lines + 0.5) < (10 if grid[-1] >= 128 else 6)
    return np.asarray(mask & (lines >= -grid[-1] // 4) if pattern == "partial" else mask)


def cases(scan: FullScan, most: int | None = None) -> Iterator[Case]:
    """Maps come from the undersampled data, as a user's do, or from the scan where those have no centre."""
    frames, coils, *lengths = scan.kspace.shape
    grid, average = tuple(lengths), scan.kspace.mean(0)
    true_maps = fastsb.espirit(average) if coils > 1 else np.ones_like(average)
    truth = np.stack([combine(frame, true_maps) for frame in scan.kspace])
    level = float(np.percentile(np.linalg.norm(coil_images(average), axis=0), 99))
    random = np.random.default_rng(0)
    for pattern, acceleration, noise in (SERIES_SAMPLINGS if frames > 1 else SAMPLINGS)[:most]:
        if pattern in _SEPARATE_REFERENCE and acceleration >= coils:
            continue
        if frames > 1:
            masks = fastsb.sampling_mask(grid, acceleration, pattern=pattern, frames=frames)
        else:
            masks = _mask(grid, pattern, acceleration)[None]
        added = random.standard_normal((*scan.kspace.shape, 2), np.float32).view(np.complex64)[..., 0]
        kspace = (scan.kspace + added * (noise * level / 2**0.5)) * masks[:, None]
        maps = true_maps
        if coils > 1 and pattern not in _SEPARATE_REFERENCE:
            maps = fastsb.espirit(kspace.sum(0) / np.maximum(masks.sum(0), 1).astype(np.float32))
        yield Case(f"{scan.name}: {pattern}, R={acceleration}, noise {noise:g}", kspace, maps, truth)
