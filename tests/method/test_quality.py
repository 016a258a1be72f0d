"""What the default settings make of simulated and real scans."""

import dataclasses

import numpy as np
import pytest

import fastsb
from fastsb import FastsbWarning, Settings
from tests import reference
from tests.helpers import error, magnitude_error, noise, scan


def assert_close_to_the_best(kspace, maps, truth, **changes):
    images = {
        s: fastsb.reconstruct(kspace, maps, settings=Settings(smoothing=s, **changes)).image
        for s in (0.1, 0.3, 0.5, 1, 2, 3, 10)
    }
    errors = {smoothing: magnitude_error(image, truth) for smoothing, image in images.items()}
    assert errors[1] < 1.2 * min(errors.values())


SCANS = [((96, 96), 8, "lines", 3), ((150, 111), 4, "poisson", 5), ((64, 64), 24, "random", 4)]


@pytest.mark.parametrize("sigma", [0.01, 0.04, 0.15])
@pytest.mark.parametrize(("grid", "coils", "pattern", "acceleration"), SCANS)
def test_the_automatic_weight_is_close_to_the_best(grid, coils, pattern, acceleration, sigma):
    assert_close_to_the_best(*scan(grid, coils, sigma, acceleration, pattern))


@pytest.mark.parametrize("sigma", [0.04, 0.15])
def test_and_for_one_coil_once_noise_shows_in_the_outer_samples(sigma):
    assert_close_to_the_best(*scan((128, 128), 1, sigma, 2, "random"))


@pytest.mark.parametrize(("grid", "coils", "pattern", "acceleration"), [*SCANS, ((128, 128), 1, "random", 2)])
def test_the_noise_estimate(grid, coils, pattern, acceleration):
    kspace, maps, _ = scan(grid, coils, 0.15, acceleration, pattern)
    assert fastsb.reconstruct(kspace, maps).settings.noise == pytest.approx(0.15, rel=0.25)


def test_a_given_noise_level_is_used():
    kspace, maps, _ = scan()
    quiet, loud = (fastsb.reconstruct(kspace, maps, settings=Settings(noise=level)).settings for level in (0.01, 0.1))
    assert (quiet.noise, loud.noise) == (0.01, 0.1)
    assert quiet.mu > 2 * loud.mu  # by how much is a fitted constant


@pytest.mark.parametrize("factor", [1 / 250, 30])
def test_a_files_noise_level_that_is_far_off_is_overruled(factor):
    kspace, maps, _ = scan(sigma=0.04)
    with pytest.warns(FastsbWarning, match="noise scan.*going by the data"):
        result = fastsb.reconstruct(fastsb.Frame(kspace, noise=0.04 * factor), maps)
    np.testing.assert_array_equal(result.image, fastsb.reconstruct(kspace, maps).image)
    insisted = fastsb.reconstruct(fastsb.Frame(kspace, noise=0.04 * factor), maps, settings=Settings(noise=0.1))
    assert insisted.settings.noise == 0.1


@pytest.mark.parametrize("sigma", [0.005, 0.04, 0.2])
def test_a_files_true_noise_level_is_used(sigma):
    kspace, maps, _ = scan(sigma=sigma)
    assert fastsb.reconstruct(fastsb.Frame(kspace, noise=sigma), maps).settings.noise == sigma


@pytest.mark.filterwarnings("ignore:coil 2 .* is given less weight")
@pytest.mark.parametrize("own_maps", [False, True])
@pytest.mark.parametrize(
    ("coils", "pattern", "sigma"), [(8, "lines", 0.02), (16, "poisson", 0.03), (8, "regular", 0.01)]
)
def test_a_coil_with_ten_times_the_noise_does_little_harm(coils, pattern, sigma, own_maps):
    kspace, maps, truth = scan((96, 96), coils, sigma, 3, pattern)
    spoiled = kspace.copy()
    spoiled[2] += 10 * sigma * noise(truth.shape, 5) * kspace.any(0)
    sound, noisy = (fastsb.reconstruct(data, None if own_maps else maps) for data in (kspace, spoiled))
    assert magnitude_error(noisy.image, truth) < 1.25 * magnitude_error(sound.image, truth)
    if not own_maps:
        np.testing.assert_array_equal(noisy.maps, maps)
        np.testing.assert_array_equal(fastsb.Solver(maps, kspace.any(0)).solve(spoiled).image, noisy.image)
    assert (
        error(fastsb.reconstruct(spoiled, None if own_maps else maps, settings=noisy.settings).image, noisy.image)
        < 1e-5
    )


@pytest.mark.parametrize("changes", [{"n_outer": 200}, {"feedback": False, "n_outer": 60}])
def test_the_automatic_weight_follows_the_length_and_kind_of_run(changes):
    assert_close_to_the_best(*scan((96, 96), 8, 0.05, 3), **changes)


def test_smoothing_orders_the_images():
    kspace, maps, _ = scan(sigma=0.05)
    images = [fastsb.reconstruct(kspace, maps, settings=Settings(smoothing=s)).image for s in (0.5, 1, 2)]
    sharp, middle, smooth = (abs(np.diff(image)).sum() for image in images)
    assert sharp > 1.05 * middle > 1.05**2 * smooth


@pytest.mark.parametrize(("coils", "acceleration", "bound"), [(8, 1, 0.002), (1, 1, 0.01), (8, 3, 0.02)])
def test_noise_free_data_come_out_sharp(coils, acceleration, bound):
    kspace, maps, truth = scan((128, 128), coils, 0, acceleration, "random")
    assert error(fastsb.reconstruct(kspace, maps).image, truth) < bound


@pytest.mark.parametrize(("sigma", "bound"), [(0.02, 0.8), (0.15, 0.5), (0.3, 0.5)])
def test_fully_sampled_noisy_data_come_out_cleaner_than_they_went_in(sigma, bound):
    kspace, maps, truth = scan((128, 128), 4, sigma, 1)
    combined = (maps.conj() * reference.ifft(kspace, (1, 2))).sum(0)
    assert error(fastsb.reconstruct(kspace, maps).image, truth) < bound * error(combined, truth)


@pytest.mark.parametrize("n_outer", [20, 200])
def test_slightly_wrong_maps_do_not_blow_up(n_outer):
    kspace, maps, truth = scan((96, 96), 8, 0.005, 4)
    wrong = np.roll(maps, (2, 1), (1, 2)) * (1 + 0.05 * noise((8, 1, 1)))
    zero_filled = reference.Encoding(wrong, kspace.any(0)).adjoint(kspace)[0]
    image = fastsb.reconstruct(kspace, wrong, settings=Settings(n_outer=n_outer)).image
    assert magnitude_error(image, truth) < magnitude_error(zero_filled, truth)


@pytest.mark.parametrize(
    ("grid", "readout"), [((40, 48, 44), 0), ((40, 48, 44), 1), ((48, 48, 12), 0), ((12, 48, 48), 2)]
)
def test_volumes_with_estimated_maps(grid, readout):
    truth = fastsb.simulate_object(grid)
    kspace = fastsb.simulate_kspace(truth, fastsb.simulate_maps(grid, 8), noise=0.01)
    kspace *= fastsb.sampling_mask(grid, 3, pattern="poisson", readout=readout)
    zero_filled = np.linalg.norm(reference.ifft(kspace, (1, 2, 3)), axis=0)
    assert magnitude_error(fastsb.reconstruct(kspace).image, truth) < 0.5 * magnitude_error(zero_filled, truth)


@pytest.mark.parametrize("name", ["brain16_128.npy", "brain4_256.npy", "brain16_64.npy"])
def test_real_brains(real_scan, name):
    full = np.load(real_scan(name))
    kspace = full * fastsb.sampling_mask(full.shape[1:], 4, pattern="random")
    result = fastsb.reconstruct(kspace)
    squares = np.linalg.norm(reference.ifft(full, (1, 2)), axis=0)  # owes nothing to any maps
    assert fastsb.nrmse(result.image, squares) < 0.08
    plain = dataclasses.replace(Settings.paper(1), preconditioner="none")
    steps = [sum(fastsb.reconstruct(kspace, settings=s).pcg_iterations) for s in (plain, Settings.paper(1))]
    assert steps[0] >= 4 * steps[1]
