"""The noise estimate with one coil, filters, zero-padding, point sources and small matrices, and what rests on it."""

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from fastsb._method.sampling import Band
from tests.helpers import SINGLE, noise, scan
from tests.reference import fft, ifft
from tests.whole_scans import FILTERS, draw_scan, draw_traits, grid_points, radii, resized

PLAIN = draw_traits(0)._replace(
    subject="head", matrix=(96, 80), coils=1, sampling="full", filter="none", padding=1, noise=0.05, scale=1, frames=1
)


def noise_under_filter(traits, drawn):
    """Its root mean square over the samples within the filter's radius."""
    points = drawn.options.get("trajectory", grid_points(traits.grid))
    sampled = radii(points, traits.matrix)[drawn.kspace[0].any(0)]
    return traits.noise * np.sqrt(np.mean(FILTERS[traits.filter](sampled[sampled <= 1]) ** 2))


def estimate_over_truth(**changes):
    traits = PLAIN._replace(**changes)
    drawn = draw_scan(traits)
    found = fastsb.reconstruct_series(drawn.kspace, **drawn.options).settings.noise
    return found / noise_under_filter(traits, drawn)


@pytest.mark.parametrize("padding", [1, 2])
@pytest.mark.parametrize("window", FILTERS)
@pytest.mark.parametrize("sampling", ["full", "shutter", "partial", "lines", "poisson", "golden-angle"])
@pytest.mark.parametrize("coils", [1, 2, 8])
def test_the_estimate_for_a_head(coils, sampling, window, padding):
    assert 1 / 1.6 < estimate_over_truth(coils=coils, sampling=sampling, filter=window, padding=padding) < 1.6


@pytest.mark.parametrize("sampling", ["full", "lines", "random", "radial"])
@pytest.mark.parametrize("matrix", [(64, 64), (24, 20, 22)], ids=str)
def test_point_sources_reach_the_rim_of_kspace_and_are_no_noise(matrix, sampling):
    assert 1 / 2 < estimate_over_truth(subject="spots", matrix=matrix, sampling=sampling) < 2


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("subject", ["head", "spots"])
def test_the_estimate_on_a_matrix_of_16(subject, seed):
    assert 1 / 2 < estimate_over_truth(subject=subject, matrix=(16, 16), seed=seed) < 2


@pytest.mark.parametrize("seed", range(5))
def test_the_estimate_does_not_depend_on_chance(seed):
    assert estimate_over_truth(noise=0.1, seed=seed) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("length", [12, 16, 40, 128])
@pytest.mark.parametrize("beside", ["nothing", "a point source", "a head"])
def test_a_full_scan_keeps_a_spot_at_30_times_the_noise(length, beside):
    grid, spot, sigma = (length, length), (length // 2 + 2, length // 2 - 3), 0.01
    truth = fastsb.simulate_object(grid) * (beside == "a head")
    truth[length // 4, length // 2] += 2.5 * (beside == "a point source")
    around = abs(truth[spot])
    truth[spot] += 30 * sigma * np.exp(1j * np.angle(truth[spot]))
    image = fastsb.reconstruct(fastsb.simulate_kspace(truth, np.ones((1, *grid)), noise=sigma)).image
    assert abs(image[spot]) - around == pytest.approx(30 * sigma, rel=0.12)


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("window", ["Fermi", "Hamming"])
def test_a_filtered_scan_comes_out_as_if_its_noise_were_given(window, coils):
    traits = PLAIN._replace(coils=coils, sampling="lines", filter=window, noise=0.1)
    drawn = draw_scan(traits)
    given = fastsb.Settings(noise=noise_under_filter(traits, drawn))
    found, told = (fastsb.reconstruct(drawn.kspace[0], settings=settings).image for settings in (None, given))
    assert fastsb.nrmse(found, drawn.truth[0]) < 1.1 * fastsb.nrmse(told, drawn.truth[0])


@pytest.mark.parametrize("grid", [(20, 31), (21, 30)])
@pytest.mark.parametrize("matrix", [(1, 2), (8, 9), (19, 30)])
def test_the_band_is_the_matrix_that_was_padded(matrix, grid):
    assert Band.of_masks(resized(np.ones((1, *matrix), bool), grid)).lengths == matrix


def test_partial_fourier_and_wide_gaps_are_no_padding():
    points = grid_points((32, 24))[None]
    assert Band.of_masks((points >= -4).all(-1)) == ((31, 23), 31 * 23 / (32 * 24))
    assert Band.of_masks(points[..., 1] % 7 == 0) == ((32, 24), 1)


@pytest.mark.parametrize(("coils", "pattern"), [(1, "lines"), (4, "regular"), (8, "poisson")])
@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_padding_costs_nothing_within_the_band(sigma, coils, pattern):
    kspace, _, truth = scan((64, 72), coils, sigma, 2, pattern)
    plain = fastsb.reconstruct(kspace).image
    padded = fastsb.reconstruct(resized(kspace, (128, 144))).image
    cropped = ifft(resized(fft(padded, (0, 1)), (64, 72)), (0, 1))
    assert fastsb.nrmse(cropped, truth) < 1.2 * fastsb.nrmse(plain, truth)


@pytest.mark.parametrize("outline", ["padded", "shutter", "partial"])
def test_only_the_gaps_between_samples_fold_the_object(outline):
    points = grid_points((64, 64))
    within = {"padded": True, "shutter": radii(points, (64, 64)) <= 1, "partial": points[..., 1] >= -16}[outline]
    kspace = scan(coils=2, acceleration=1)[0] * within
    grid = (128, 128) if outline == "padded" else (64, 64)
    maps = fastsb.simulate_maps(grid, 2)
    fastsb.reconstruct(resized(kspace * (points[..., 1] % 2 == 0), grid), maps)
    with pytest.warns(fastsb.FastsbWarning, match=r"acceleration of (2\.9|3\.0), which 2 coils cannot unfold"):
        fastsb.reconstruct(resized(kspace * (points[..., 1] % 3 == 0), grid), maps)


def test_the_command_leaves_padding_out_of_the_acceleration(in_folder, capsys):
    kspace = scan(acceleration=1)[0] * (np.arange(64) % 2 == 0)
    np.save("padded.npy", resized(kspace, (128, 128)))
    assert main(["info", "padded.npy"]) == 0
    assert "acceleration: 2.00" in capsys.readouterr().out


@pytest.mark.parametrize("grid", [(1, 40), (3, 3), (6, 7), (2, 30, 1)], ids=str)
def test_a_matrix_too_small_to_measure_still_gets_a_level(grid):
    level = fastsb.reconstruct(noise((1, *grid), dtype=SINGLE)).settings.noise
    assert 0 < level < 3
