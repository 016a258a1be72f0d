"""Each way to write a trajectory is read rightly, or gets a message that names the unit."""

import numpy as np
import pytest

from fastsb import FastsbWarning
from fastsb._checks.trajectory_units import standard_trajectory

GRID, SAMPLES = (64, 48), (13, 128)
SPOKES = np.exp(1.94j * np.arange(13))[:, None] * np.arange(-64, 64) / 128
POINTS = np.stack([SPOKES.imag, SPOKES.real], -1) * GRID
WITH_ZEROS = np.pad(POINTS, ((0, 0), (0, 0), (0, 1)))
FORMS = {
    "cycles": POINTS,
    "half": POINTS / GRID,
    "radians": (2 * np.pi * POINTS / GRID).astype(np.float32),
    "complex": POINTS[..., 1] + 1j * POINTS[..., 0],
    "complex half": SPOKES,
    "axis first": np.moveaxis(POINTS, -1, 0),
    "third axis": WITH_ZEROS,
    "leading zeros": np.roll(WITH_ZEROS, 1, -1),
    "bart": WITH_ZEROS.T.astype(np.complex64)[..., None],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points(form):
    points, grid = standard_trajectory(FORMS[form], SAMPLES, GRID)
    assert grid == GRID
    np.testing.assert_allclose(points, POINTS, atol=1e-4)


def test_the_grid_comes_from_the_extent():
    assert standard_trajectory(POINTS, SAMPLES, None)[1] == GRID
    assert standard_trajectory(64 * SPOKES[1:5], (4, 128), None)[1] == (64, 64)
    for grid in [(9, 12), (5, 16, 11)]:
        lattice = np.moveaxis(np.indices(grid), 0, -1) - np.array(grid) // 2
        assert standard_trajectory(lattice, grid, None)[1] == grid


def test_integer_points_on_a_tiny_grid_are_not_radians():
    lattice = np.moveaxis(np.indices((6, 6)), 0, -1) - 3
    assert (standard_trajectory(lattice, (6, 6), (6, 6))[0] == lattice).all()


@pytest.mark.parametrize(
    ("points", "grid", "message"),
    [
        (POINTS / GRID, None, "-0.5 to 0.5.*grid"),
        (FORMS["radians"], None, "radians.*grid"),
        (2 * POINTS / GRID, GRID, "unit is unclear"),
        (0 * POINTS, GRID, "cycles per field of view"),
        (POINTS + 32, GRID, "centred on 0"),
        (4 * POINTS, GRID, "beyond the grid"),
        (POINTS[..., ::-1], GRID, "order of its axes"),
        (np.where(POINTS > 30, np.nan, POINTS), GRID, "NaN"),
        (POINTS[1:], GRID, "does not fit"),
        (POINTS * 1j, GRID, "does not fit"),
        (POINTS, (8, *GRID), "2 coordinates"),
        (WITH_ZEROS + 1, GRID, "3 coordinates"),
        (5 * POINTS, None, "1/m"),
    ],
)
def test_what_cannot_be_read_is_refused(points, grid, message):
    with pytest.raises(ValueError, match=message):
        standard_trajectory(points, SAMPLES, grid)


def test_an_unlikely_unit_is_named():
    with pytest.warns(FastsbWarning, match="check its unit"):
        standard_trajectory(POINTS / 8, SAMPLES, GRID)


@pytest.mark.parametrize("fill", [0.3, 0.49, 0.6])
def test_a_relative_unit_need_not_fill_its_grid(fill):
    np.testing.assert_allclose(standard_trajectory(fill * POINTS / GRID, SAMPLES, GRID)[0], fill * POINTS)
