"""Maps for a series whose frames must fill each other's gaps."""

import contextlib

import numpy as np
import pytest

import fastsb
from fastsb._calibration.evolution import Contrast
from fastsb._calibration.pooling import Samples, time_average, with_pooled_centre
from fastsb._runtime.centred import to_kspace

GRID = (48, 48)

pytestmark = pytest.mark.filterwarnings("ignore:the image had not settled")  # only the maps matter here


def echoes(kind, grid=GRID):
    head = fastsb.simulate_object(grid)
    times = np.arange(8.0).reshape(-1, *[1] * len(grid))
    across = np.linspace(-1, 1, grid[-1])
    curves = {
        "still": np.ones_like(times),
        "decay": np.exp(-times / (2 + 3 * abs(head))),
        "inversion": 1 - 2 * np.exp(-(times + 0.2) / (3 + 2 * abs(head))),
        "off resonance": np.exp(times * (0.3j + 0.4j * across - 0.05)),
        "scrambled": np.exp(2j * np.pi * np.random.default_rng(0).random(times.shape) * (1 + across)),
    }
    return (head * curves[kind]).astype(np.complex64)


def interleaved(frames, grid, centre=0):
    lines = np.arange(grid[-2]) - grid[-2] // 2
    masks = ((lines - np.arange(frames)[:, None]) % 4 == 0) | (abs(lines + 0.5) < centre / 2)
    return np.broadcast_to(masks.reshape(frames, *[1] * (len(grid) - 2), -1, 1), (frames, *grid))


def scan(images, centre=0):
    maps = fastsb.simulate_maps(images.shape[1:], 8)
    masks = interleaved(len(images), images.shape[1:], centre)
    return fastsb.simulate_kspace(images, maps, noise=0.005) * masks[:, None], masks, maps


def pooled(kspace, masks):
    frames = list(map(Samples, kspace, masks))
    return with_pooled_centre(time_average(frames), frames)


def map_error(found, true, images):
    """The share of the true coil images that the maps cannot describe."""
    energy = (abs(images) ** 2).sum(0)
    return np.sqrt(1 - (energy * abs((found.conj() * true).sum(0)) ** 2).sum() / energy.sum())


@pytest.mark.parametrize(
    ("kind", "bound"), [("still", 0.01), ("decay", 0.03), ("off resonance", 0.03), ("inversion", 0.05)]
)
def test_evolving_frames_get_the_maps_of_their_coils(kind, bound):
    images = echoes(kind)
    kspace, _, maps = scan(images)
    is_doubtful = kind == "off resonance"  # with interleaved lines, fat could hide in it
    with pytest.warns(fastsb.FastsbWarning, match="too fast to pool") if is_doubtful else contextlib.nullcontext():
        found = fastsb.reconstruct_series(kspace).maps
    assert map_error(found, maps, images) < bound


def test_the_maps_of_a_volume_are_better_than_those_of_the_mean():
    images = echoes("decay", (16, 24, 16))
    kspace, masks, maps = scan(images)
    fitted, contrast = pooled(kspace, masks)
    mean = time_average(map(Samples, kspace, masks))
    errors = [map_error(fastsb.espirit(samples.kspace), maps, images) for samples in (fitted, mean)]
    assert contrast is Contrast.EVOLVING
    assert errors[0] < 0.5 * errors[1]


def test_two_sets_describe_an_evolving_object_that_folds_over():
    images = echoes("decay", (48, 64))
    coil_images = images[:, None] * fastsb.simulate_maps((48, 64), 8)
    kspace = to_kspace(coil_images, (-2, -1))[..., ::2].astype(np.complex64)
    sampled = kspace * interleaved(8, (48, 32))[:, None]
    found = fastsb.reconstruct_series(sampled, threads=1, sets=2).maps
    folded = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace[0], (1, 2))), (1, 2))
    described = np.einsum("sc...,c...->s...", found.conj(), folded)
    assert np.linalg.norm(described) > 0.995 * np.linalg.norm(folded)


def test_frames_that_differ_only_by_noise_are_averaged():
    kspace, masks, _ = scan(echoes("still"))
    kspace += 0.3 * np.random.default_rng(0).standard_normal(kspace.shape) * masks[:, None]
    assert np.array_equal(pooled(kspace, masks)[0].kspace, time_average(map(Samples, kspace, masks)).kspace)


def test_echoes_with_their_own_region_do_not_cancel():
    images = echoes("still") * (-1) ** np.arange(8)[:, None, None]
    kspace, _, maps = scan(images.astype(np.complex64), centre=16)
    assert map_error(fastsb.reconstruct_series(kspace).maps, maps, images) < 0.03


@pytest.mark.parametrize(("kind", "frames"), [("scrambled", 8), ("decay", 4)])
def test_frames_that_cannot_be_pooled_are_named_as_the_cause(kind, frames):
    with pytest.warns(UserWarning) as caught:
        fastsb.reconstruct_series(scan(echoes(kind))[0][:frames])
    assert any("changes too fast to pool" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("kind", "centre"), [("inversion", 0), ("off resonance", 16)])
def test_a_file_and_an_array_get_the_same_maps(tmp_path, kind, centre):
    kspace = scan(echoes(kind), centre)[0]
    np.save(tmp_path / "echoes.npy", kspace)
    frames = fastsb.load(tmp_path / "echoes.npy", axes="echo,coil,y,x")
    assert np.allclose(fastsb.reconstruct(frames[3]).maps, fastsb.reconstruct_series(kspace).maps, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_units_and_data_outside_the_masks_do_not_matter(scale):
    kspace, masks, _ = scan(echoes("decay"))
    expected = pooled(kspace, masks)[0].kspace
    found = pooled(np.where(masks[:, None], kspace * scale, np.nan), masks)[0].kspace / scale
    assert abs(found - expected).max() < 1e-3 * abs(expected).max()
