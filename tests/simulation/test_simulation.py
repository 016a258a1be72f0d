"""Masks that vary in time, the beating heart, and scans along trajectories."""

import numpy as np
import pytest

import fastsb
from fastsb._calibration.region import region_shape, sampled_centre
from tests.helpers import error


@pytest.mark.parametrize("grid", [(40, 96), (8, 48, 40)])
@pytest.mark.parametrize("pattern", ["lines", "random", "regular", "poisson"])
@pytest.mark.parametrize("frames", [3, 10])
def test_frames_differ_keep_the_acceleration_and_cover_the_centre_together(grid, pattern, frames):
    masks = fastsb.sampling_mask(grid, 6, pattern=pattern, frames=frames)
    assert masks.shape == (frames, *grid)
    np.testing.assert_allclose(masks.reshape(frames, -1).mean(1), 1 / 6, rtol=0.07)
    assert (masks[0] != masks[1]).any()
    assert min(region_shape(sampled_centre(masks.any(0), 20))[1:]) == 20


def test_regular_frames_are_interleaved():
    lines = fastsb.sampling_mask((8, 50), 4, pattern="regular", frames=8)[:, 0]
    assert (lines == ((np.arange(50) - 25 - np.arange(8)[:, None]) % 4 == 0)).all()


@pytest.mark.parametrize("pattern", ["lines", "regular"])
def test_every_frame_has_the_calibration_that_is_asked_for(pattern):
    masks = fastsb.sampling_mask((8, 96), 3, pattern=pattern, calibration=12, frames=5)
    assert masks[..., 42:54].all()
    np.testing.assert_allclose(masks.mean((1, 2)), 1 / 3, rtol=0.07)


@pytest.mark.parametrize("grid", [(64, 72), (12, 48, 48)])
def test_the_heart_beats_once_in_a_still_chest(grid):
    series = fastsb.simulate_object(grid, anatomy="heart", frames=12)
    assert (series.shape, series.dtype) == ((12, *grid), np.complex64)
    steps = [error(series[number], series[number - 1]) for number in range(12)]
    assert 0 < steps[0] < max(steps) / 2
    blood = (abs(series) > 0.9).reshape(12, -1).sum(1)
    assert blood.min() < 0.6 * blood[0]
    assert (series == series[0]).all(0).mean() > 0.75
    assert (series[0] == fastsb.simulate_object(grid, anatomy="heart")).all()


def test_spokes_have_their_angles():
    for pattern, degrees in (("radial", 18), ("golden-angle", 111.246)):
        ends = fastsb.sampling_trajectory((32, 32), 10, pattern=pattern)[:, -1] @ [1j, 1]
        np.testing.assert_allclose(np.angle(ends[1:] / ends[:-1], deg=True), degrees, atol=1e-3)


def test_a_stack_repeats_each_shot_in_every_plane():
    stack = fastsb.sampling_trajectory((5, 32, 24), 3, pattern="spiral").reshape(3, 5, -1, 3)
    assert (stack[..., 0] == np.arange(-2, 3)[:, None]).all()
    assert (stack[..., 1:] == fastsb.sampling_trajectory((32, 24), 3, pattern="spiral")[:, None]).all()


def test_a_series_is_its_frames_with_fresh_noise():
    series, maps = fastsb.simulate_object((24, 20), anatomy="heart", frames=3), fastsb.simulate_maps((24, 20), 2)
    clean = fastsb.simulate_kspace(series, maps)
    assert (clean[2] == fastsb.simulate_kspace(series[2], maps)).all()
    added = fastsb.simulate_kspace(series, maps, noise=1) - clean
    assert error(added[0], added[1]) > 1.2


@pytest.mark.parametrize("grid", [(15, 12), (4, 12, 11)])
def test_samples_along_a_trajectory_are_a_direct_fourier_sum(grid):
    pytest.importorskip("finufft")
    series, maps = fastsb.simulate_object(grid, anatomy="heart", frames=2), fastsb.simulate_maps(grid, 2)
    points = fastsb.sampling_trajectory(grid, 6)
    points = points.reshape(2, -1, *points.shape[1:])
    places = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in grid), indexing="ij")).reshape(len(grid), -1)
    waves = np.exp(-2j * np.pi * points @ places) / np.sqrt(places.shape[1])
    expected = np.einsum("tsrp,tp,cp->tcsr", waves, series.reshape(2, -1), maps.reshape(2, -1))
    assert error(fastsb.simulate_kspace(series, maps, trajectory=points), expected) < 1e-5
    assert error(fastsb.simulate_kspace(series, maps, trajectory=points[1])[1], expected[1]) < 1e-5
