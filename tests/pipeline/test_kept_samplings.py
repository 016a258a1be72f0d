"""What one call keeps for the next changes no image, and stays small."""

import numpy as np
import pytest

import fastsb
from fastsb._operators.fourier import PointSpread
from fastsb._runtime import cache
from tests.helpers import scan


def spokes(count):
    points = fastsb.sampling_trajectory((48, 48), count)
    return fastsb.simulate_kspace(fastsb.simulate_object((48, 48)), MAPS, trajectory=points, noise=0.01), points


MAPS = fastsb.simulate_maps((48, 48), 4)


def cold(*arguments, **options):
    cache._made.cache_clear()
    return fastsb.reconstruct(*arguments, **options).image


@pytest.mark.parametrize("is_cartesian", [True, False])
def test_a_second_call_builds_no_tables_and_gives_the_same_image(is_cartesian, monkeypatch):
    kspace, points = (scan()[0], None) if is_cartesian else spokes(40)
    expected = cold(2j * kspace[::-1], trajectory=points)
    cold(kspace, trajectory=points)
    monkeypatch.setattr(PointSpread, "__init__", lambda *_: pytest.fail("it was made again"))
    again = fastsb.reconstruct(2j * kspace[::-1], trajectory=None if is_cartesian else points.copy())
    assert np.array_equal(again.image, expected)


def test_a_mask_that_changes_in_place_is_another_mask():
    full, maps, _ = scan(acceleration=1)
    first, second = (fastsb.sampling_mask((64, 64), 2, seed=seed) for seed in (0, 1))
    expected, mask = [cold(full, maps, each) for each in (first, second)], first.copy()
    cold(full, maps, mask)
    mask[:] = second
    assert np.array_equal(fastsb.reconstruct(full, maps, mask).image, expected[1])
    assert np.array_equal(fastsb.reconstruct(full, maps, first).image, expected[0])


def test_a_trajectory_that_changes_in_place_is_another_trajectory():
    kspace, points = spokes(40)
    expected, own = [cold(kspace, MAPS, trajectory=each) for each in (points, 0.99 * points)], points.copy()
    cold(kspace, MAPS, trajectory=own)
    own *= 0.99
    assert np.array_equal(fastsb.reconstruct(kspace, MAPS, trajectory=own).image, expected[1])
    assert np.array_equal(fastsb.reconstruct(kspace, MAPS, trajectory=points).image, expected[0])


@pytest.mark.parametrize(("size", "is_kept"), [(1, True), (1 << 30, False)])
def test_only_small_and_recent_values_are_kept(size, is_kept):
    def value(number):
        return cache.recent(list, [np.full(2, number)], size=size)

    first = value(0)
    assert (value(0) is first) == is_kept
    assert [value(number)[0][0] for number in range(1, 20)] == list(range(1, 20))
    assert value(0) is not first
