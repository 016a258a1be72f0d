"""Coil compression, whitening, oversampling, masks and the simulation."""

import numpy as np
import pytest
import scipy.spatial

import fastsb
from tests import reference
from tests.helpers import SINGLE, error, magnitude_error, noise, scan


def test_normalize_maps():
    maps = noise((2, 3, 8, 9), dtype=SINGLE) * np.float32(1e25)
    maps[..., 0] = 0
    norms = np.linalg.norm(fastsb.normalize_maps(maps, axis=1), axis=1)
    np.testing.assert_allclose(norms, np.broadcast_to(np.arange(9) > 0, norms.shape), atol=1e-6)


def test_compression_keeps_what_the_svd_keeps():
    kspace, maps, truth = scan(coils=16, sigma=0)
    energies = np.linalg.svd(kspace.reshape(16, -1).astype(complex), compute_uv=False) ** 2
    data, sensitivities = fastsb.compress_coils(kspace, maps, coils=5)
    np.testing.assert_allclose((abs(data) ** 2).sum((1, 2)), energies[:5], rtol=1e-4)
    assert error(fastsb.simulate_kspace(truth, sensitivities) * kspace.any(0), data) < 1e-5
    np.testing.assert_array_equal(data.any(0), kspace.any(0))
    for share in (0.5, 0.99, 0.9999):
        count = len(fastsb.compress_coils(kspace, energy=share))
        assert energies[: count - 1].sum() < share * energies.sum() <= energies[:count].sum()
    assert fastsb.compress_coils(kspace, np.stack([maps, maps]), coils=3)[1].shape == (2, 3, 64, 64)


def test_128_coils():
    kspace, maps, truth = scan(coils=128, acceleration=3)
    estimated, given = (magnitude_error(fastsb.reconstruct(kspace, m).image, truth) for m in (None, maps))
    assert estimated < 1.1 * given


@pytest.mark.parametrize("given", ["noise", "covariance"])
def test_whitening_leaves_equal_independent_noise(given):
    mixing = noise((4, 4), 1)
    mixing[2] = 0  # a dead coil
    samples = mixing @ noise((4, 40000), 2)
    source = {"noise": samples, "covariance": 2 * mixing @ mixing.conj().T}[given]
    white, maps = fastsb.whiten(samples.reshape(4, 200, 200), 2 * samples.reshape(4, 200, 200), **{given: source})
    variance = np.mean(abs(samples[[0, 1, 3]]) ** 2)
    assert error(np.cov(white.reshape(4, -1)), variance * np.diag([1, 1, 0, 1])) < 0.02
    assert error(maps, 2 * white) < 1e-12


@pytest.mark.parametrize(("length", "kept"), [(64, 32), (62, 31)])
@pytest.mark.parametrize("axis", [1, -1])
def test_removing_oversampling_crops_the_image(length, kept, axis):
    images, lines = noise((3, 20, length)), (np.arange(20) % 3 == 0)[:, None]
    expected = reference.fft(images[..., length // 2 - kept // 2 :][..., :kept], (1, 2)) * lines
    cropped = fastsb.remove_oversampling(np.moveaxis(reference.fft(images, (1, 2)) * lines, -1, axis), axis=axis)
    assert error(np.moveaxis(cropped, axis, -1), expected) < 1e-12
    np.testing.assert_array_equal(np.moveaxis(cropped, axis, -1) != 0, expected != 0)


@pytest.mark.parametrize("pattern", ["lines", "random", "regular", "poisson"])
@pytest.mark.parametrize("shape", [(128, 128), (75, 101), (9, 40, 51)])
@pytest.mark.parametrize("acceleration", [1, 2.5, 4, 8])
def test_masks_reach_their_acceleration(pattern, shape, acceleration):
    mask = fastsb.sampling_mask(shape, acceleration, pattern=pattern, calibration=8)
    has_readout = len(shape) == 3 or pattern in ("lines", "regular")
    assert (mask.shape, mask.dtype) == (shape, bool)
    assert abs(mask.sum() - mask.size / acceleration) <= (shape[0] if has_readout else 1) / 2
    assert mask[*(slice(n // 2 - 4, n // 2 + 4) for n in shape)].all()
    assert (mask == mask[0]).all() == (has_readout or acceleration == 1)
    np.testing.assert_array_equal(mask, fastsb.sampling_mask(shape, acceleration, pattern=pattern, calibration=8))


def test_each_pattern_has_its_character():
    def mask(pattern, **options):
        return fastsb.sampling_mask((128, 128), 8, pattern=pattern, calibration=0, **options)

    for pattern in ("lines", "random", "poisson"):
        assert (mask(pattern) != mask(pattern, seed=1)).any()
        assert mask(pattern)[32:96, 32:96].mean() > 1.3 / 8
    assert set(np.diff(np.flatnonzero(mask("regular")[0]))) == {8}
    np.testing.assert_array_equal(mask("lines", readout=1), mask("lines").T)
    points = np.argwhere(mask("poisson")[:32])
    assert scipy.spatial.distance.pdist(points).min() >= 2


@pytest.mark.parametrize("shape", [(1, 7), (33, 64), (8, 9, 10)])
@pytest.mark.parametrize(("anatomy", "geometry"), [("head", "ring"), ("spine", "one-sided")])
def test_simulation_at_any_size(shape, anatomy, geometry):
    truth, maps = fastsb.simulate_object(shape, anatomy=anatomy), fastsb.simulate_maps(shape, 5, geometry=geometry)
    np.testing.assert_allclose(np.linalg.norm(maps, axis=0), np.ones(shape), rtol=1e-5)
    assert 0.3 < abs(truth).max() < 1.2
    assert error(fastsb.simulate_kspace(truth, maps), reference.fft(truth * maps, range(1, maps.ndim))) < 1e-5


def test_simulated_noise_and_geometry():
    assert fastsb.simulate_kspace(np.zeros((64, 64)), np.ones((4, 64, 64)), noise=0.3).std() == pytest.approx(0.3, 0.02)
    ring, side = (
        np.linalg.norm(fastsb.simulate_maps((65, 65), 8, geometry=name, normalize=False), axis=0)[32]
        for name in ("ring", "one-sided")
    )
    assert ring[5] == pytest.approx(ring[-6], rel=1e-3)
    assert side[-6] > 5 * side[5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda k: fastsb.compress_coils(k), "either coils"),
        (lambda k: fastsb.compress_coils(k, energy=1.5), "energy must be"),
        (lambda k: fastsb.compress_coils(k * np.nan, coils=2), "NaN"),
        (lambda k: fastsb.whiten(k), "either noise"),
        (lambda k: fastsb.whiten(k, noise=np.ones((100, 4))), "noise must be"),
        (lambda k: fastsb.whiten(k, covariance=-np.eye(4)), "positive"),
        (lambda k: fastsb.remove_oversampling(k, axis=2), "undersampled along"),
        (lambda k: fastsb.remove_oversampling(k, axis=0), "holds the coils"),
        (lambda k: fastsb.sampling_mask((64, 64), 0.5), "acceleration must be"),
        (lambda k: fastsb.sampling_mask((64, 64), 8, calibration=24), "calibration=24 takes"),
        (lambda k: fastsb.sampling_mask((64,), 2), "shape must be"),
        (lambda k: fastsb.simulate_maps((8, 8), 2, geometry="cage"), "geometry must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(scan()[0])
