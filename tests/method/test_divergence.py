"""No conjugate-gradient loop amplifies rounding where the samples leave the image open."""

import numpy as np
import pytest

import fastsb
from fastsb import Settings
from fastsb._calibration.conjugate_gradients import RIDGE, conjugate_gradients
from fastsb._method import constants, start
from tests import reference
from tests.helpers import DOUBLE, SINGLE, error, noise, scan
from tests.whole_scans import grid_points, radii, resized


def one_coil(grid, sampling):
    """Its least-squares fit is the zero-filled image, which explains all the data."""
    kspace = scan(grid, coils=1, acceleration=1)[0]
    if sampling == "padded":
        return resized(kspace, [2 * length for length in grid])
    if sampling == "shutter":
        return kspace * (radii(grid_points(grid), grid) <= 1)
    return kspace * fastsb.sampling_mask(grid, 3, pattern=sampling)


@pytest.fixture
def endless_fit(monkeypatch):
    """The fit is bounded even if it never stops, and a run then ends where the fit does."""
    monkeypatch.setattr(constants, "FITTED", constants.FITTED._replace(fit_settled=0.0))
    monkeypatch.setattr(start, "_MOST_STEPS", 300)
    return Settings(mu=1, start="fit", n_outer=1, tv_weight=0, wavelet_weight=0, time_weight=0, feedback=False)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("sampling", ["poisson", "lines", "shutter", "padded"])
@pytest.mark.parametrize(("frames", "grid"), [(1, (45, 64)), (1, (12, 20, 18)), (3, (32, 30))], ids=str)
def test_the_start_of_one_coil_is_its_zero_filled_image(endless_fit, frames, grid, sampling, scale, dtype):
    kspace = one_coil(grid, sampling)
    series = np.stack([kspace * 1j**frame for frame in range(frames)])
    image = fastsb.reconstruct_series((scale * series).astype(dtype), settings=endless_fit).image
    assert error(image / scale, reference.ifft(series[:, 0], tuple(range(1, 1 + len(grid))))) < 0.05


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_so_is_that_of_coils_that_are_copies_of_one(endless_fit, dtype):
    kspace, gains = one_coil((48, 48), "poisson"), np.array([0.5, 0.5j, -0.5, 0.5])[:, None, None]
    image = fastsb.reconstruct((gains * kspace).astype(dtype), gains * np.ones((48, 48)), settings=endless_fit).image
    assert error(image, reference.ifft(kspace[0], (0, 1))) < 0.05


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize(("pattern", "shots"), [("radial", 4), ("golden-angle", 24), ("spiral", 3)])
def test_the_start_along_a_trajectory_stays_as_bright_as_the_object(endless_fit, pattern, shots, dtype):
    truth, points = fastsb.simulate_object((32, 32)), fastsb.sampling_trajectory((32, 32), shots, pattern=pattern)
    kspace = fastsb.simulate_kspace(truth, np.ones((1, 32, 32)), trajectory=points).astype(dtype)
    image = fastsb.reconstruct(kspace, trajectory=points, grid=(32, 32), settings=endless_fit).image
    assert 0.7 < np.linalg.norm(image) / np.linalg.norm(truth) < 1.05


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
@pytest.mark.parametrize("preconditioner", ["circulant", "none"])
@pytest.mark.parametrize("loops", [{"max_pcg": 100}, {"n_outer": 100}], ids=str)
@pytest.mark.parametrize("gamma", [0, 1e-20])
def test_a_run_without_a_regulariser_gives_the_least_squares_image(gamma, loops, preconditioner, dtype):
    kspace = one_coil((48, 48), "poisson").astype(dtype)
    settings = Settings(mu=1, lam=0, gamma=gamma, preconditioner=preconditioner, **loops)
    assert error(fastsb.reconstruct(kspace, settings=settings).image, reference.ifft(kspace[0], (0, 1))) < 0.05


def test_total_variation_alone_leaves_an_unsampled_mean_at_zero():
    kspace = one_coil((48, 48), "poisson")
    kspace[:, 24, 24] = 0
    image = fastsb.reconstruct(kspace, settings=Settings(mu=30, gamma=0, n_outer=200, max_pcg=5)).image
    assert abs(image.mean()) < 0.01 * abs(image).max() < 0.02


def test_the_numpy_routine_solves_as_a_dense_solver_does():
    factor, right, scales = noise((12, 12)), noise((12,), 1), np.linspace(1, 3, 12)
    matrix = factor.conj().T @ factor
    change, left = conjugate_gradients(matrix.dot, right, 0.5, 40, scales.__mul__)
    assert error(change, np.linalg.solve(matrix + 0.5 * np.eye(12), right)) < 1e-10
    assert abs(left).max() < 1e-10

    change, left = conjugate_gradients(matrix.dot, right, 0.5, 40, settled=0.01)
    assert error(left, right - matrix @ change - 0.5 * change) < 1e-10
    assert 1e-3 < np.linalg.norm(left) / np.linalg.norm(right) <= 0.1


@pytest.mark.parametrize("flaw", [0, -1e-3], ids=["singular", "indefinite"])
def test_the_numpy_routine_does_not_run_away_on_a_projection(flaw):
    mask = np.random.default_rng(0).random(256) < 0.3

    def normal(values):
        return np.fft.ifft(np.fft.fft(values) * np.where(mask, 1, flaw).astype(np.float32))

    right = np.fft.ifft(noise((256,), dtype=SINGLE) * mask)
    assert error(conjugate_gradients(normal, right, RIDGE, 100)[0], right) < 0.01
