"""What researchers build on: the solver's operators, a start of their own, and a denoiser of their own."""

import numpy as np
import pytest
import scipy.ndimage

import fastsb
from fastsb import Settings
from tests import reference
from tests.helpers import DOUBLE, ROUNDING, SINGLE, error, magnitude_error, noise, random_mask, scan


@pytest.mark.parametrize(
    ("grid", "varying"), [((17, 22), (0, 1)), ((37, 20), (0,)), ((1, 9), (1,)), ((9, 6, 11), (0, 2))], ids=str
)
@pytest.mark.parametrize("sets", [(), (2,)], ids=str)
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_the_operators_are_those_of_the_maps_as_given(grid, varying, sets, dtype):
    """With many alike coils of uneven strength, which a solve would compress and normalise."""
    maps = 37 * (noise((*sets, 1, *grid)) + 0.05 * noise((*sets, 9, *grid), 1)).astype(dtype)
    mask = random_mask(grid, varying)
    solver, twin = fastsb.Solver(maps, mask), reference.Encoding(maps, mask)
    x, y = noise((*sets, *grid), 2, dtype), noise((9, *grid), 3, dtype)
    forward, adjoint, normal = solver.forward(x), solver.adjoint(y), solver.normal(x)
    assert forward.dtype == adjoint.dtype == normal.dtype == dtype
    assert error(forward, twin.forward(x.reshape(-1, *grid))) < ROUNDING[dtype]
    assert error(adjoint, twin.adjoint(y).reshape(x.shape)) < ROUNDING[dtype]
    assert np.vdot(y, forward) == pytest.approx(np.vdot(adjoint, x), 50 * ROUNDING[dtype])
    assert error(normal, solver.adjoint(forward)) < ROUNDING[dtype]
    np.testing.assert_array_equal(solver.forward(x), forward)


def test_the_operators_name_bad_arrays():
    kspace, maps, truth = scan()
    solver = fastsb.Solver(maps, kspace.any(0))
    for operator, good, name in [
        (solver.forward, truth, "image"),
        (solver.normal, truth, "image"),
        (solver.adjoint, kspace, "kspace"),
    ]:
        for bad in (good[..., 1:], good * np.nan):
            with pytest.raises(ValueError, match=name):
                operator(bad)


@pytest.mark.parametrize(
    "settings",
    [
        Settings(n_outer=1),
        Settings(mu=250, lam=1, gamma=1, n_outer=1),
        Settings(mu=250, lam=1, gamma=1, n_outer=1, start="sos"),
    ],
)
def test_a_good_start_helps_in_the_units_of_the_data(settings):
    kspace, maps, truth = scan(acceleration=4, calibration=4)
    shading = np.linspace(2, 5, 64, dtype=np.float32)
    kspace, maps, start = 1e6 * kspace, maps * shading, 1e6 * truth / shading
    kept = start.copy()
    cold, warm = (fastsb.reconstruct(kspace, maps, settings=settings, initial=x).image for x in (None, start))
    assert error(warm, start) < 0.5 * error(cold, start)
    np.testing.assert_array_equal(start, kept)
    np.testing.assert_array_equal(fastsb.Solver(maps, kspace.any(0), settings).solve(kspace, initial=start).image, warm)


@pytest.mark.parametrize("start", [0, 1])
def test_a_poor_start_is_forgotten(start):
    kspace, maps, truth = scan(coils=8, sigma=0.02)
    image = fastsb.reconstruct(kspace, maps, initial=np.full(truth.shape, start)).image
    assert magnitude_error(image, truth) < 1.25 * magnitude_error(fastsb.reconstruct(kspace, maps).image, truth)


def local_wiener(image, sigma):
    mean = scipy.ndimage.uniform_filter(image, 3)
    variance = scipy.ndimage.uniform_filter(abs(image - mean) ** 2, 3)
    return mean + (image - mean) * variance / (variance + sigma**2)


def test_a_denoiser_works_in_the_units_of_the_data():
    kspace, maps, truth = scan(sigma=0.05, acceleration=3)
    calls = []

    def watched(image, sigma):
        calls.append((image.shape, image.dtype, sigma))
        return local_wiener(image, sigma)

    result = fastsb.reconstruct(1e6 * kspace, maps, denoiser=watched)
    plain = fastsb.Solver(maps, kspace.any(0)).solve(kspace, denoiser=local_wiener).image
    assert calls == [(truth.shape, SINGLE, calls[0][2])] * len(result.data_residuals)
    assert error(result.image / 1e6, plain) < 1e-3
    wavelet = fastsb.reconstruct(kspace, maps, settings=Settings(prior="wavelet")).image  # the term that it stands for
    assert magnitude_error(plain, truth) < 1.1 * magnitude_error(wavelet, truth)
    again = fastsb.reconstruct(1e6 * kspace, maps, settings=result.settings, denoiser=local_wiener)
    assert error(again.image, result.image) < 1e-5


def test_a_denoiser_that_knows_the_truth_leads_there_and_may_work_in_place():
    kspace, maps, truth = scan(sigma=0.05, acceleration=3)

    def oracle(image, sigma):
        image[:] = truth
        return image

    image = fastsb.reconstruct(kspace, maps, denoiser=oracle).image
    assert error(image, truth) < 0.5 * error(fastsb.reconstruct(kspace, maps).image, truth)


@pytest.mark.parametrize(
    ("given", "exception", "message"),
    [
        ({"initial": np.ones((64, 63))}, ValueError, "initial must have the image's shape"),
        ({"initial": np.full((64, 64), np.nan)}, ValueError, "initial"),
        ({"initial": "zeros"}, TypeError, "initial"),
        ({"denoiser": "bm3d"}, TypeError, "denoiser must be a function"),
        ({"denoiser": lambda image, sigma: None}, TypeError, "what the denoiser returns"),
        ({"denoiser": lambda image, sigma: image[1:]}, ValueError, "what the denoiser returns"),
        ({"denoiser": lambda image, sigma: image * np.nan}, ValueError, "what the denoiser returns"),
        ({"denoiser": local_wiener, "settings": Settings(gamma=0)}, ValueError, "gamma must not be 0"),
    ],
)
def test_bad_starts_and_denoisers_are_named(given, exception, message):
    with pytest.raises(exception, match=message):
        fastsb.reconstruct(*scan()[:2], **given)
