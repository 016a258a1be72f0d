"""Maps from the centre of a trajectory, against the true maps."""

import numpy as np
import pytest

import fastsb
from fastsb._calibration.gridded import cartesian_centre
from fastsb._runtime.centred import crop
from tests.helpers import error

pytest.importorskip("finufft")


def agreement(found, maps, truth):
    return np.percentile(abs((found.conj() * maps).sum(0))[abs(truth) > 0.1], 2)


def measured(grid, points, coils=6):
    truth, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, coils)
    return fastsb.simulate_kspace(truth, maps, noise=0.01, trajectory=points), maps, truth


@pytest.mark.parametrize(
    ("grid", "shots", "pattern"),
    [
        ((64, 64), 40, "radial"),
        ((63, 50), 13, "golden-angle"),
        ((72, 64), 4, "spiral"),
        ((12, 40, 40), 21, "golden-angle"),
        ((9, 40, 40), 3, "spiral"),
    ],
)
def test_maps_from_the_centre(grid, shots, pattern):
    points = fastsb.sampling_trajectory(grid, shots, pattern=pattern)
    kspace, maps, truth = measured(grid, points)
    assert agreement(fastsb.espirit(kspace, trajectory=points, grid=grid), maps, truth) > 0.99


def test_spokes_through_a_ball():
    directions = np.random.default_rng(0).standard_normal((300, 1, 3))
    points = directions / np.linalg.norm(directions, axis=-1, keepdims=True) * np.arange(-16, 16, 0.5)[:, None]
    kspace, maps, truth = measured((32, 32, 32), points, 4)
    assert agreement(fastsb.espirit(kspace, trajectory=points), maps, truth) > 0.99


@pytest.mark.parametrize("pattern", ["radial", "spiral"])
def test_the_centre_is_that_of_the_cartesian_scan_scale_included(pattern):
    points = fastsb.sampling_trajectory((64, 56), 48, pattern=pattern)
    kspace, maps, truth = measured((64, 56), points)
    centre = cartesian_centre(kspace, points, (64, 56))
    assert error(centre, crop(fastsb.simulate_kspace(truth, maps), centre.shape[1:])) < 0.03


def test_signal_outside_the_field_of_view_does_not_fold_in():
    points = fastsb.sampling_trajectory((64, 64), 64, pattern="radial")
    kspace, maps, truth = measured((96, 96), 1.5 * points)
    found = fastsb.espirit(kspace, trajectory=points)
    assert agreement(*(crop(array, (56, 56)) for array in (found, maps, truth))) > 0.99


def test_a_mask_leaves_shots_out():
    points = fastsb.sampling_trajectory((48, 48), 30)
    kspace, maps, truth = measured((48, 48), points)
    kspace[:, 25:] = np.nan
    assert agreement(fastsb.espirit(kspace, trajectory=points, mask=np.arange(30)[:, None] < 25), maps, truth) > 0.99
    with pytest.raises(ValueError, match="NaN"):
        fastsb.espirit(kspace, trajectory=points)


def test_a_centre_that_is_too_sparse_is_refused():
    spokes = fastsb.sampling_trajectory((64, 64), 32)
    for points in (spokes[:2], spokes[:, :30]):
        with pytest.raises(ValueError, match="too sparse"):
            fastsb.espirit(np.ones((4, *points.shape[:2])), trajectory=points, grid=(64, 64))


def test_a_centre_that_only_the_coils_together_can_fill_gets_a_warning():
    spiral, stack = (
        fastsb.sampling_trajectory((64, 64), 9, pattern="spiral"),
        fastsb.sampling_trajectory((16, 32, 32), 32),
    )
    for points, grid in ((spiral[::3], (64, 64)), (stack[::2], (16, 32, 32))):
        with pytest.warns(fastsb.FastsbWarning, match="undersampled even at the centre"):
            fastsb.espirit(np.ones((4, *points.shape[:2])), trajectory=points, grid=grid)


def test_shots_and_readouts_in_the_wrong_order_are_noticed():
    points = fastsb.sampling_trajectory((48, 48), 96, pattern="radial")
    with pytest.warns(fastsb.FastsbWarning, match="shots in another order"):
        fastsb.reconstruct(measured((48, 48), points)[0].swapaxes(1, 2), trajectory=points, grid=(48, 48))
