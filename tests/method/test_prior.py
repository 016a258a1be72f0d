"""The default prior must not buy its low error of the magnitude with the phase, or with small things."""

import functools

import numpy as np
import pytest

import fastsb
from fastsb import Settings
from tests.helpers import error

GRID = (128, 128)
Y, X = np.indices(GRID) - 64
SAMPLINGS = {
    "lines": fastsb.sampling_mask(GRID, 3),
    "points": fastsb.sampling_mask(GRID, 5, pattern="poisson"),
    "partial Fourier": ((X % 2 == 0) | (abs(X) < 10)) & (X >= -32),
}
RELEASED_PRIOR = Settings(prior="wavelet", n_outer=20)
every_sampling = pytest.mark.parametrize("sampling", SAMPLINGS)
every_default = pytest.mark.parametrize("settings", [Settings(), Settings.best()], ids=["default", "best"])

HEAD = fastsb.simulate_object(GRID)
INSIDE = abs(HEAD) > 0.05
MAPS = fastsb.simulate_maps(GRID, 8) * (HEAD != 0)


def image_of(truth, sampling, settings, noise=0.02):
    return _image_of(truth.astype(np.complex64).tobytes(), sampling, settings, noise)


@functools.cache
def _image_of(truth, sampling, settings, noise):
    kspace = fastsb.simulate_kspace(np.frombuffer(truth, np.complex64).reshape(GRID), MAPS, noise=noise)
    return fastsb.reconstruct(kspace * SAMPLINGS[sampling], MAPS, settings=settings).image


def recovered_share(truth, sampling, settings, noise=0.02):
    """How much of its difference from the plain head comes back, with the same noise in both."""
    change = image_of(truth, sampling, settings, noise) - image_of(HEAD, sampling, settings, noise)
    return np.vdot(truth - HEAD, change).real / np.sum(abs(truth - HEAD) ** 2)


PHASES = {
    "smooth": 0 * X,
    "vessels": 1.5 * ((np.hypot(Y - 20, X + 18) < 2) | (np.hypot(Y + 25, X - 10) < 1.5)),
    "a faint vein": 0.3 * ((abs(X - 0.3 * Y - 20) < 0.8) & (abs(Y) < 25)),
    "opposed fat": np.pi * (np.hypot(Y / 56, X / 46) > 0.9),
    "a step": 1.0 * (X + Y > 12),
    "steep, by a sinus": 12 * np.exp(-((Y + 35) ** 2 + X**2) / 200),
    "a poor shim": (X**2 - 0.5 * Y**2) / 150,
}


@every_sampling
@every_default
@pytest.mark.parametrize("phase", PHASES)
def test_the_complex_error_is_no_higher_than_with_the_wavelet(phase, sampling, settings):
    truth = HEAD * np.exp(1j * PHASES[phase])
    ours, wavelet = (error(image_of(truth, sampling, s)[INSIDE], truth[INSIDE]) for s in (settings, RELEASED_PRIOR))
    assert ours < 1.1 * wavelet


@every_sampling
@every_default
@pytest.mark.parametrize("phase", list(PHASES)[1:])
def test_true_phase_is_not_flattened(phase, sampling, settings):
    truth = HEAD * np.exp(1j * PHASES[phase])
    ours, wavelet = (recovered_share(truth, sampling, s) for s in (settings, RELEASED_PRIOR))
    assert ours > max(0.9 * wavelet, 0.6)


@every_sampling
@every_default
@pytest.mark.parametrize(("radius", "contrast", "noise"), [(1.5, 0.08, 0.02), (2.1, -0.05, 0.02), (1.1, 0.2, 0.05)])
def test_small_faint_lesions_are_kept_as_the_wavelet_keeps_them(radius, contrast, noise, sampling, settings):
    places = [(-25, -14), (-22, 17), (-2, -24), (-5, 23), (19, -18), (18, 20)]  # in white matter
    lesions = sum(np.hypot(Y - y, X - x) < radius for y, x in places)
    truth = HEAD + contrast * lesions * np.exp(1j * np.angle(HEAD))
    ours, wavelet = (recovered_share(truth, sampling, s, noise) for s in (settings, RELEASED_PRIOR))
    assert wavelet > 0.3
    assert ours > 0.9 * wavelet


def test_partial_fourier_gains_from_the_smooth_phase():
    """At 5/8. What 6/8 leaves out of this head is too faint beside the noise for either prior to lose by it."""
    kspace = fastsb.simulate_kspace(HEAD, MAPS, noise=0.02) * (SAMPLINGS["partial Fourier"] & (X >= -16))
    images = (fastsb.reconstruct(kspace, MAPS, settings=s).image for s in (Settings(), RELEASED_PRIOR))
    ours, wavelet = (fastsb.nrmse(image, HEAD) for image in images)
    assert ours < 0.9 * wavelet


@pytest.mark.parametrize("cycles", [(0, 9), (-14, 0), (6.5, -20.3)], ids=str)
def test_a_linear_phase_costs_nothing(cycles):
    """As from an echo that is off centre. The sampling is even, so it favours no place in k-space."""
    ramp, mask = np.exp(2j * np.pi * (cycles[0] * Y + cycles[1] * X) / 128), X % 2 == 0
    errors = []
    for truth in (HEAD, HEAD * ramp):
        kspace = fastsb.simulate_kspace(truth.astype(np.complex64), MAPS, noise=0.05) * mask
        errors.append(error(fastsb.reconstruct(kspace, MAPS).image[INSIDE], truth[INSIDE]))
    assert errors[1] < 1.05 * errors[0]
