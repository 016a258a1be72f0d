"""Denoisers that drop the phase are made to work, and those that misbehave are named as the cause."""

import numpy as np
import pytest
from scipy import ndimage

import fastsb
from fastsb import FastsbWarning
from tests.helpers import error, magnitude_error, scan


def blurred(image):
    return ndimage.gaussian_filter(image, 0.5)


def blurred_in_place(image, sigma):
    image[:] = blurred(abs(image))
    return image


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("denoiser", [lambda image, sigma: blurred(abs(image)), blurred_in_place])
def test_a_denoiser_of_magnitudes_does_as_well_as_its_complex_twin(denoiser, coils):
    kspace, maps, truth = scan((96, 96), coils, 0.02, 2)
    image = fastsb.reconstruct(1j * kspace, maps, denoiser=denoiser).image
    twin = fastsb.reconstruct(1j * kspace, maps, denoiser=lambda image, sigma: blurred(image)).image
    assert error(image, 1j * truth) < 1.1 * error(twin, 1j * truth)


def test_a_denoiser_that_holds_the_image_to_real_values_still_does():
    maps, truth = fastsb.simulate_maps((64, 64), 4), abs(fastsb.simulate_object((64, 64)))
    kspace = fastsb.simulate_kspace(truth, maps, noise=0.05)
    options = {"denoiser": lambda image, sigma: np.maximum(image.real, 0), "settings": fastsb.Settings(n_outer=100)}
    assert np.std(fastsb.reconstruct(kspace, maps, **options).image.imag) < 0.05 / 10


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize(
    "denoiser",
    [
        lambda image, sigma: 0 * image,
        lambda image, sigma: image - blurred(image),
        lambda image, sigma: 255 * abs(image) / abs(image).max(),
        lambda image, sigma: np.minimum(abs(image), 0.2),
    ],
    ids=["zeros", "the noise", "grey values", "clipped"],
)
def test_a_poor_image_is_blamed_on_the_denoiser_and_not_the_maps(denoiser, coils):
    with pytest.warns(FastsbWarning) as caught:
        fastsb.reconstruct(*scan(coils=coils)[:2], denoiser=denoiser)
    assert all("denoiser" in str(warning.message) and "maps" not in str(warning.message) for warning in caught)


@pytest.mark.parametrize("spoil", [np.transpose, np.conj, lambda image: 10 * image])
def test_a_denoiser_that_makes_the_run_diverge_is_named_before_anything_overflows(spoil):
    with pytest.raises(ValueError, match=r"denoiser returns is over .* times as bright"):
        fastsb.reconstruct(*scan()[:2], denoiser=lambda image, sigma: spoil(image))


def test_wrong_maps_are_not_blamed_on_a_sound_denoiser():
    kspace, maps, truth = scan(coils=8)
    with pytest.warns(FastsbWarning, match="the maps may be") as caught:
        image = fastsb.reconstruct(kspace, maps.conj(), denoiser=lambda image, sigma: blurred(image)).image
    assert magnitude_error(image, truth) > 0.3
    assert not any("denoiser" in str(warning.message) for warning in caught)
