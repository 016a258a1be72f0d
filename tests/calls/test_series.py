"""`reconstruct_series` on arrays."""

import dataclasses
import warnings

import numpy as np
import pytest

import fastsb
from fastsb import FastsbWarning, Settings
from tests import reference
from tests.helpers import DOUBLE, error, scan


def cine(grid=(48, 48), frames=10, pattern="lines", acceleration=4, coils=6, sigma=0.02):
    truth, maps = fastsb.simulate_object(grid, anatomy="heart", frames=frames), fastsb.simulate_maps(grid, coils)
    masks = fastsb.sampling_mask(grid, acceleration, pattern=pattern, frames=frames)
    return fastsb.simulate_kspace(truth, maps, noise=sigma) * masks[:, None], maps, truth


def series_error(image, truth):
    return fastsb.nrmse(image, truth, series=True)


@pytest.mark.parametrize("grid", [(40, 44), (12, 24, 26)], ids=str)
@pytest.mark.parametrize("own_maps", [False, True])
@pytest.mark.parametrize("settings", [Settings(), Settings(periodic=True), Settings.paper(1)])
def test_a_series_of_one_frame_is_that_frame(grid, own_maps, settings):
    kspace, maps, _ = scan(grid)
    maps = None if own_maps else maps
    series = fastsb.reconstruct_series(kspace[None], maps, settings=settings)
    np.testing.assert_array_equal(series.image, fastsb.reconstruct(kspace, maps, settings=settings).image[None])


@pytest.mark.parametrize(
    ("grid", "frames", "pattern"),
    [((48, 48), 10, "lines"), ((45, 51), 9, "regular"), ((40, 40), 35, "random"), ((12, 28, 28), 6, "poisson")],
)
def test_frames_come_out_better_together_than_apart(grid, frames, pattern):
    kspace, maps, truth = cine(grid, frames, pattern, 5)
    with warnings.catch_warnings(action="ignore", category=FastsbWarning):  # alone, they may well have too little
        apart = series_error([fastsb.reconstruct(frame, maps).image for frame in kspace], truth)
    for given in (maps, None):
        result = fastsb.reconstruct_series(kspace, given)
        assert (result.image.shape, result.maps.shape) == (truth.shape, maps.shape)
        assert series_error(result.image, truth) < 0.7 * apart


@pytest.mark.parametrize(
    "settings",
    [
        Settings(), Settings(time_smoothing=3, smoothing=0.5, periodic=True), Settings(time_smoothing=0),
        Settings(mu=25), Settings(prior="wavelet"), Settings(lam_time=2, time_weight=0.3),
    ],
)  # fmt: skip
def test_the_reported_settings_give_the_same_series(settings):
    kspace, maps, _ = cine()
    first = fastsb.reconstruct_series(5 * kspace, 3 * maps, settings=settings)
    assert error(fastsb.reconstruct_series(5 * kspace, 3 * maps, settings=first.settings).image, first.image) < 1e-5


def test_every_way_to_give_frames_and_masks():
    kspace, maps, _ = cine()
    masks, expected = kspace.any(1), fastsb.reconstruct_series(kspace, maps).image
    spoiled = np.where(masks[:, None], kspace, np.nan)
    for given in (masks, masks[:, None], masks[:, :1], masks[:, 0], list(masks)):
        np.testing.assert_array_equal(fastsb.reconstruct_series(list(spoiled), maps, given).image, expected)
    full = cine(acceleration=1)[0]
    shared = fastsb.reconstruct_series(full, maps, masks[0]).image
    np.testing.assert_array_equal(shared, fastsb.reconstruct_series(full * masks[0], maps).image)


def test_scale_precision_and_threads_change_only_rounding():
    kspace, maps, _ = cine()
    settings = Settings(n_outer=12)
    expected = fastsb.reconstruct_series(kspace, maps, settings=settings, threads=1).image
    for data, scale, threads in [(kspace, 1e-18, 1), (kspace, 1e18, 2), (kspace.astype(DOUBLE), 1, 2)]:
        image = fastsb.reconstruct_series(data * scale, maps, settings=settings, threads=threads).image
        assert image.dtype == data.dtype
        assert error(image / scale, expected) < 2e-3


@pytest.mark.parametrize("frame", [0, 4])
@pytest.mark.parametrize("own_maps", [False, True])
def test_an_empty_frame_is_interpolated_with_a_warning(frame, own_maps):
    kspace, maps, truth = cine(acceleration=3)
    maps = None if own_maps else maps
    whole = fastsb.reconstruct_series(kspace, maps).image
    kspace[frame] = 0
    with pytest.warns(FastsbWarning, match=f"no samples in frame {frame}"):
        image = fastsb.reconstruct_series(kspace, maps).image
    others = np.arange(len(truth)) != frame
    assert series_error(image[others], truth[others]) < 1.2 * series_error(whole[others], truth[others])
    assert fastsb.nrmse(image[frame], truth[frame]) < 1.2 * fastsb.nrmse(image[frame + 1], truth[frame])


def test_a_series_of_zeros_is_zero_with_a_warning():
    kspace, maps, _ = cine()
    with pytest.warns(FastsbWarning, match="all zero"):
        assert not fastsb.reconstruct_series(0 * kspace, maps).image.any()


def test_frames_that_leave_no_calibration_region_together_are_refused():
    kspace = cine(acceleration=1)[0] * (np.arange(48) % 4 == 2 * (np.arange(10) % 2)[:, None])[:, None, None]
    with pytest.raises(ValueError, match=r"10 frames pooled.*calibration region"):
        fastsb.reconstruct_series(kspace)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda k, m: {"kspace": k[0, 0]}, "a series must be"),
        (lambda k, m: {"kspace": [k[0], k[1, :, 1:]]}, "one shape"),
        (lambda k, m: {"kspace": k[:0]}, "empty|series must be"),
        (lambda k, m: {"kspace": []}, "empty|series must be"),
        (lambda k, m: {"kspace": k * np.where(np.arange(10) == 3, np.nan, 1)[:, None, None, None]}, "frame 3.*NaN"),
        (lambda k, m: {"masks": k.any(1)[1:]}, "one for each of the 10 frames"),
        (lambda k, m: {"masks": 0 * k.any(1)}, "empty"),
        (lambda k, m: {"maps": m[1:]}, "maps must"),
    ],
)
def test_bad_series_are_named(change, message):
    kspace, maps, _ = cine()
    with pytest.raises(ValueError, match=message):
        fastsb.reconstruct_series(**{"kspace": kspace, "maps": maps} | change(kspace, maps))


def test_two_sets_unfold_a_chest_that_is_wider_than_the_field_of_view():
    wide, sensitivities = fastsb.simulate_object((48, 64), anatomy="heart", frames=8), fastsb.simulate_maps((48, 64), 8)

    def as_sets(array):
        """The middle 48 columns, and the rest where it folds to."""
        folded = np.zeros_like(array[..., :48])
        folded[..., :8], folded[..., -8:] = array[..., -8:], array[..., :8]
        return np.stack([array[..., 8:-8], folded])

    truth, maps = as_sets(wide).swapaxes(0, 1), as_sets(sensitivities)
    kspace = reference.SeriesEncoding(maps, fastsb.sampling_mask((48, 48), 3, frames=8)).forward(truth)
    image = fastsb.reconstruct_series(kspace.astype(np.complex64), maps).image
    assert error(image, truth) < 0.08


def test_a_periodic_series_has_no_first_frame():
    kspace, maps, _ = cine()

    def shift_matters(periodic):
        settings = Settings(periodic=periodic, n_outer=12)
        plain, rolled = (fastsb.reconstruct_series(np.roll(kspace, n, 0), maps, settings=settings) for n in (0, 3))
        return error(np.roll(rolled.image, -3, 0), plain.image)

    assert shift_matters(True) < 1e-3 < 3e-3 < shift_matters(None) == shift_matters(False)


@pytest.mark.parametrize("settings", [Settings(), Settings(mu=25)])
def test_time_smoothing_orders_the_series(settings):
    kspace, maps, _ = cine(sigma=0.05)
    runs = [dataclasses.replace(settings, time_smoothing=value) for value in (0, 0.3, 1, 3)]
    changes = [abs(np.diff(fastsb.reconstruct_series(kspace, maps, settings=s).image, axis=0)).sum() for s in runs]
    assert (np.divide(changes[:-1], changes[1:]) > 1.03).all(), changes
