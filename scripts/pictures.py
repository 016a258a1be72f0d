"""Draw the README's picture from simulated scans: a slice, a series and a radial scan."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import fastsb
from fastsb._types import Array

GRID, COILS, NOISE = (192, 192), 12, 0.015
SLICE_ACCELERATION, SERIES_ACCELERATION, FRAMES, SPOKES = 4, 8, 20, 34
_TIME_STRETCH = 3  # pixels for each frame of the profile beside a series
_PROFILE_COLUMN = round(0.56 * GRID[1])  # through the left ventricle


class Row(NamedTuple):
    title: str
    sampling: Array  # a mask or a trajectory
    plain: Array  # the image without compressed sensing
    image: Array
    truth: Array


def zero_filled(kspace: Array, maps: Array) -> Array:
    return fastsb.Solver(maps, kspace.any(0)).adjoint(kspace)


def slice_row(maps: Array) -> Row:
    truth, mask = fastsb.simulate_object(GRID), fastsb.sampling_mask(GRID, SLICE_ACCELERATION)
    kspace = fastsb.simulate_kspace(truth, maps, noise=NOISE) * mask
    image = fastsb.reconstruct(kspace).image
    return Row(f"A slice\n1 line in {SLICE_ACCELERATION}", mask, zero_filled(kspace, maps), image, truth)


def series_row(maps: Array) -> Row:
    truth = fastsb.simulate_object(GRID, anatomy="heart", frames=FRAMES)
    masks = fastsb.sampling_mask(GRID, SERIES_ACCELERATION, frames=FRAMES)
    kspace = fastsb.simulate_kspace(truth, maps, noise=NOISE) * masks[:, None]
    image = fastsb.reconstruct_series(kspace, settings=fastsb.Settings(periodic=True)).image
    plain = np.stack([zero_filled(frame, maps) for frame in kspace])
    return Row(f"A series of {FRAMES} frames\n1 line in {SERIES_ACCELERATION}", masks[0], plain, image, truth)


def radial_row(maps: Array) -> Row:
    truth, points = fastsb.simulate_object(GRID), fastsb.sampling_trajectory(GRID, SPOKES)
    kspace = fastsb.simulate_kspace(truth, maps, noise=NOISE, trajectory=points)
    image = fastsb.reconstruct(kspace, trajectory=points, grid=GRID).image
    step = np.linalg.norm(points[0, 1] - points[0, 0])
    areas = np.pi * step * np.maximum(np.linalg.norm(points, axis=-1), step / 4) / SPOKES
    gridded = fastsb.Solver(maps, trajectory=points).adjoint((kspace * areas).astype(kspace.dtype))
    return Row(f"A radial scan\n{SPOKES} spokes", points, gridded, image, truth)


def draw_sampling(axes: Axes, sampling: Array) -> None:
    if sampling.dtype == bool:
        axes.imshow(sampling, cmap="gray")
        return
    axes.plot(sampling[:, [0, -1], 1].T, sampling[:, [0, -1], 0].T, color="white", linewidth=0.5)
    axes.set(facecolor="black", aspect="equal")


def draw_image(axes: Axes, image: Array) -> None:
    """A series shows its first frame, and beside it one column through time."""
    shown = abs(image)
    if shown.ndim == 3:
        profile = np.repeat(shown[:, :, _PROFILE_COLUMN].T, _TIME_STRETCH, axis=1)
        shown = np.hstack([shown[0], np.zeros((len(profile), 2)), profile])
    axes.imshow(shown, cmap="gray", vmin=0, vmax=1)


def draw(rows: list[Row], output: Path) -> None:
    figure = Figure(figsize=(9, 6.9), layout="constrained")
    panels = figure.subplots(len(rows), 4)
    for row, (first, *others) in zip(rows, panels, strict=True):
        draw_sampling(first, row.sampling)
        first.set_ylabel(row.title)
        for axes, image in zip(others, (row.plain, row.image, row.truth), strict=True):
            draw_image(axes, image)
            if image is not row.truth:
                axes.set_xlabel(f"error {fastsb.nrmse(image, row.truth, series=image.ndim == 3):.1%}")
            elif image.ndim == 3:
                axes.set_xlabel("right: a column over time")
    for axes, title in zip(panels[0], ("Sampled k-space", "Zero-filled or gridded", "fastsb", "Truth"), strict=True):
        axes.set_title(title)
    for axes in panels.flat:
        axes.set(xticks=[], yticks=[])
    figure.savefig(output, dpi=110)
    with Image.open(output) as coloured:
        grey = coloured.convert("L")  # a third of the size
    grey.save(output, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parent.parent / "docs/images/overview.png")
    output = parser.parse_args().output
    maps = fastsb.simulate_maps(GRID, COILS)
    draw([slice_row(maps), series_row(maps), radial_row(maps)], output)


if __name__ == "__main__":
    main()
