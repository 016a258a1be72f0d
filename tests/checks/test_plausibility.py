"""Mistakes that still give an image are pointed out. Warnings are errors, so other tests catch false alarms."""

import numpy as np
import pytest

import fastsb
from fastsb._coils import cleared
from tests.helpers import error, noise, scan


def warnings_of(work, *arguments):
    with pytest.warns(fastsb.FastsbWarning) as caught:
        work(*arguments)
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture(params=["simulated", "real"])
def full(request, real_scan):
    if request.param == "real":
        return np.load(real_scan("brain16_128.npy"))
    return scan((96, 96), 12, acceleration=1)[0]


@pytest.fixture
def mask(full):
    return fastsb.sampling_mask(full.shape[1:], 3)


@pytest.mark.parametrize("slices", [1, 5])
def test_a_stack_of_slices_taken_for_a_volume(full, mask, slices):
    assert "reconstruct_batch" in warnings_of(fastsb.reconstruct, np.stack([full * mask] * slices))


def test_coils_last(full):
    kspace, maps = (np.moveaxis(array, 0, -1) for array in (full, fastsb.espirit(full)))
    assert "coils come first" in warnings_of(fastsb.reconstruct, kspace)
    assert "coils come first" in warnings_of(fastsb.reconstruct, kspace, maps)


@pytest.mark.parametrize("spoil", [np.conj, np.flipud, lambda maps: maps.swapaxes(1, 2)])
def test_maps_that_do_not_fit(full, mask, spoil):
    assert "unexplained" in warnings_of(fastsb.reconstruct, full * mask, spoil(fastsb.espirit(full)))


def test_noise_alone_is_no_misfit():
    result = fastsb.reconstruct(noise((8, 48, 48)), fastsb.simulate_maps((48, 48), 8))
    assert result.data_residuals[-1] > 0.8


@pytest.mark.parametrize("spoil", [np.fft.fftshift, np.transpose, np.ones_like])
def test_a_mask_that_does_not_fit(full, mask, spoil):
    solver = fastsb.Solver(fastsb.espirit(full), spoil(mask))
    assert "the mask calls sampled" in warnings_of(solver.solve, full * mask)


def test_round_off_at_unsampled_points(full, tmp_path):
    mask = fastsb.sampling_mask(full.shape[1:], 3, pattern="random")
    kspace = np.fft.fft2(np.fft.ifft2(full * mask))
    assert error(fastsb.reconstruct(kspace).image, fastsb.reconstruct(kspace, mask=mask).image) < 1e-3
    np.save(tmp_path / "scan.npy", kspace)
    np.testing.assert_array_equal(fastsb.load(tmp_path / "scan.npy").kspace.any(0), mask)


def test_samples_beside_a_huge_spike_are_no_round_off():
    kspace = scan()[0].copy()
    kspace[:, 3, 4] = 1e12
    assert cleared(kspace) is kspace


def test_a_scan_is_not_an_array(tmp_path):
    np.save(tmp_path / "scan.npy", scan()[0])
    with pytest.raises(TypeError, match="reconstruct_batch"):
        fastsb.reconstruct(fastsb.load(tmp_path / "scan.npy"))


def test_two_real_sets_are_not_taken_for_the_maps_of_two_items(real_scan):
    kspace = fastsb.load(real_scan("brain8_folded.mat")).kspace
    results = fastsb.reconstruct_batch([kspace, kspace], fastsb.espirit(kspace, sets=2))
    assert [result.image.shape for result in results] == [(2, 320, 256)] * 2


def test_a_last_axis_of_two_reals_is_complex():
    kspace, maps, _ = scan((48, 48))
    mask = kspace.any((0, 1))
    pairs, map_pairs = (np.stack([own.real, own.imag], -1) for own in (kspace, maps))
    expected = fastsb.reconstruct(kspace, maps, mask).image
    np.testing.assert_array_equal(fastsb.reconstruct(pairs, map_pairs, mask[None, None, :, None]).image, expected)
    np.testing.assert_array_equal(fastsb.reconstruct(pairs).image, fastsb.reconstruct(kspace).image)
    assert error(fastsb.reconstruct_batch(pairs[None], maps)[0].image, expected) < 1e-5
    assert fastsb.reconstruct_series(np.stack([pairs] * 3)).image.shape == (3, 48, 48)


def test_a_series_with_its_axes_mixed_up_is_named():
    kspace, maps, _ = scan((64, 64), acceleration=1)
    series = kspace * fastsb.sampling_mask((64, 64), 2, frames=5)[:, None]
    for wrong in (series.swapaxes(0, 1), series[0]):
        assert "seems to hold coils" in warnings_of(fastsb.reconstruct_series, wrong)
    with pytest.raises(ValueError, match="some for each"):
        fastsb.reconstruct_series(series, np.stack([maps] * 5))
