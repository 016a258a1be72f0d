"""Data that are not centred Cartesian k-space get one diagnosis, the likeliest; healthy data get none."""

import warnings

import numpy as np
import pytest

import fastsb
from fastsb._checks.appearance import diagnose
from fastsb._findings import Code
from tests import reference
from tests.helpers import noise, scan

SIGNS = (-1.0) ** np.arange(96)


def cause(kspace):
    found = diagnose(kspace.astype(np.complex64), kspace.any(0))
    return found and found.code


def said(work, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work(*arguments, **options)
    return {str(warning.message) for warning in caught}


def spokes(kspace):
    along = np.exp(1j * np.pi * np.arange(40) / 40)[:, None] * np.arange(-47, 48)
    return kspace[:, np.rint(48 + along.imag).astype(int), np.rint(48 + along.real).astype(int)]


MISTAKES = {
    "coil images": (lambda k: reference.ifft(k, (1, 2)), "--coil-images"),
    "uncentred": (lambda k: np.fft.ifftshift(k, (1, 2)), "--uncentred"),
    "coils last": (lambda k: np.moveaxis(k, 0, -1), "coils come first"),
    "coils between": (lambda k: k.swapaxes(0, 1), "coils come first"),
    "radial": (spokes, "trajectory"),
    "magnitude": (abs, "lost its phase"),
    "real part": (np.real, "lost its phase"),
    "chopped lines": (lambda k: k * SIGNS, "--shift 1 "),
    "chopped readout": (lambda k: k * SIGNS[:, None], "--shift 0 "),
    "plain fft2": (lambda k: k * SIGNS * SIGNS[:, None], "--shift 0,1 "),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_one_diagnosis(mistake):
    spoil, advice = MISTAKES[mistake]
    (message,) = said(fastsb.reconstruct, spoil(scan((96, 96), 8, sigma=0.003, acceleration=1)[0]))
    assert advice in message


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_split_volume(axis):
    kspace = scan((32, 40, 36), 4, calibration=12)[0]
    signs = np.expand_dims(SIGNS[: kspace.shape[axis + 1]], tuple({0, 1, 2} - {axis}))
    assert f"--shift {axis} " in str(diagnose(kspace * signs, kspace.any(0)))


def test_chopped_data_are_named_when_the_maps_do_not_fit_them():
    kspace, maps, _ = scan((96, 96), 8)
    (message,) = said(fastsb.Solver(maps, kspace.any(0)).solve, kspace * SIGNS)
    assert "--shift 1 " in message


def healthy_objects():
    head = fastsb.simulate_object((96, 96))
    y, x = np.mgrid[-1:1:96j, -1:1:96j]
    yield np.roll(head, (20, -24), (0, 1))
    yield np.roll(np.pad(fastsb.simulate_object((40, 40)), 28), (25, -28), (0, 1))
    yield fastsb.simulate_object((160, 160))[32:-32, 32:-32]
    yield 1.0 * (np.hypot(y, abs(x) - 0.55) < 0.44)  # two legs
    yield np.where(np.hypot(y / 1.5, x) < 0.4, 0.02, 1)  # a dark middle
    yield head * np.exp(2j * np.pi * 12 * y)  # an echo that is off centre
    yield np.pad(head[::4, ::4], 36) * np.exp(2j * np.pi * 12 * y)


@pytest.mark.parametrize("geometry", ["ring", "one-sided"])
def test_off_centre_and_field_filling_objects_pass(geometry):
    maps = fastsb.simulate_maps((96, 96), 8, geometry=geometry, normalize=False)
    for image in healthy_objects():
        kspace = fastsb.simulate_kspace(image, maps, noise=0.002)
        assert cause(kspace) is None
        assert cause(kspace * fastsb.sampling_mask((96, 96), 4)) is None


def test_noise_and_a_spike_are_not_misnamed():
    kspace = scan((96, 96), 8, acceleration=1)[0]
    kspace[:, 48, 0] = 100 * abs(kspace).max()
    assert cause(kspace) is None
    assert cause(noise((8, 64, 64))) is None


@pytest.mark.parametrize(
    "name", ["brain16_64.npy", "brain7_t1.npy", "orbits8_256.npy", "knee1.npy", "brain8_r8.npy", "brain8_folded.mat"]
)
def test_real_scans_pass_until_they_are_chopped(real_scan, name):
    kspace = fastsb.load(real_scan(name)).kspace
    assert cause(kspace) is None
    assert cause(kspace * (-1.0) ** np.arange(kspace.shape[-1])) is Code.SPLIT_OBJECT


@pytest.mark.parametrize("others", [[], [(20, 45), (50, 12)]], ids=["alone", "among others"])
@pytest.mark.parametrize("sigma", [0.001, 0.01])
def test_the_kspace_of_a_point_source_at_the_centre_is_no_image(sigma, others):
    spots = np.zeros((64, 64))
    spots[*np.transpose([(32, 32), *others])] = 1
    kspace = fastsb.simulate_kspace(spots, np.ones((1, 64, 64)), noise=sigma)
    assert abs(fastsb.reconstruct(kspace).image[32, 32]) == pytest.approx(1, rel=0.05)
