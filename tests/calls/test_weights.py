"""Weights on the samples, in every call and from the command."""

import pickle

import numpy as np
import pytest

import fastsb
from fastsb import Settings
from fastsb._cli.main import main
from tests import faulty_scans as faulty
from tests.helpers import error, noise, scan

PLAIN = Settings(repair=False)


def gated(kind):
    """A scan whose object has moved in a third of its lines or spokes, and weights that know which."""
    grid = (16, 40, 40) if kind in ("volume", "stack") else (64, 64)
    truth, maps, options = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, 6), {}
    if kind in ("radial", "stack"):
        points = fastsb.sampling_trajectory(grid[-2:], 70)
        points = points if kind == "radial" else np.stack([np.insert(points, 0, z, -1) for z in range(-8, 8)])
        options = {"trajectory": points, "grid": grid}
    still, moved = (
        faulty.sampled(each, maps, trajectory=options.get("trajectory")) for each in (truth, np.roll(truth, 3, -1))
    )
    index = np.arange(still.shape[-2])[:, None]
    has_moved = (np.random.default_rng(0).random(index.shape) < 0.33) & (
        bool(options) | (abs(index - len(index) // 2) > 8)
    )
    return faulty.Faulty(np.where(has_moved, moved, still), maps, truth, options), np.where(has_moved, 0.05, 1)


@pytest.mark.parametrize("kind", ["slice", "volume", "radial", "stack"])
def test_soft_gating_helps_and_a_weight_of_zero_is_a_mask(kind):
    case, weights = gated(kind)
    solved = {
        name: case.solve_quietly(case.maps, settings=PLAIN, **options)
        for name, options in {
            "plain": {},
            "soft": {"weights": weights},
            "hard": {"weights": weights > 0.5},
            "mask": {"mask": weights > 0.5},
        }.items()
    }
    assert case.error(solved["soft"]) < 0.4 * case.error(solved["plain"])
    assert error(solved["hard"].image, solved["mask"].image) < 1e-3


@pytest.mark.parametrize("shape", [(12, 1), (1, 10), (12, 10)])
@pytest.mark.parametrize("has_trajectory", [False, True])
def test_they_multiply_the_residual(shape, has_trajectory):
    """With a constant, and so no prior, the image is the weighted least-squares solution."""
    maps, kspace, weights = noise((3, 12, 10)), noise((3, 12, 10), 1), np.random.default_rng(2).uniform(0.3, 2, shape)
    points = np.stack(np.mgrid[-6:6, -5:5], -1) + 0.25
    options = {"trajectory": points} if has_trajectory else {}
    solver = fastsb.Solver(maps, np.ones((12, 10)), **options)
    matrix = np.array([(weights * solver.forward(unit.reshape(12, 10) + 0j)).ravel() for unit in np.eye(120)]).T
    expected = np.linalg.lstsq(matrix, (weights * kspace).ravel())[0].reshape(12, 10)
    settings = Settings(
        mu=1e4,
        tv_weight=0,
        wavelet_weight=0,
        feedback=False,
        n_outer=30,
        max_pcg=30,
        tol=1e-8,
        normalize_maps=False,
        coil_loss=0,
        start="adjoint",
    )
    result = faulty.Faulty(kspace, maps, None, options).solve_quietly(maps, settings=settings, weights=weights)
    assert error(result.image, expected) < (0.1 if has_trajectory else 1e-3)  # crowded samples count less


@pytest.mark.parametrize("kind", ["slice", "radial"])
def test_their_scale_matters_only_beside_a_given_mu(kind):
    case, weights = gated(kind)
    first, scaled = (case.solve(weights=factor * weights) for factor in (1, 1e3))
    assert error(scaled.image, first.image) < 1e-3
    assert scaled.settings.mu == pytest.approx(first.settings.mu / 1e6, rel=1e-2)
    assert error(case.solve(weights=1e3 * weights, settings=scaled.settings).image, first.image) < 1e-3


@pytest.mark.parametrize("kind", ["slice", "radial"])
def test_batches_series_and_solvers_take_them(kind):
    case, weights = gated(kind)
    expected, twice = case.solve(case.maps, weights=weights).image, np.stack([case.data] * 2)
    solver = fastsb.Solver(case.maps, np.ones(case.data.shape[1:]), weights=weights, **case.options)
    assert error(pickle.loads(pickle.dumps(solver)).solve(case.data).image, expected) < 1e-4
    assert (
        error(
            solver.forward(case.truth),
            fastsb.Solver(case.maps, np.ones(case.data.shape[1:]), **case.options).forward(case.truth),
        )
        == 0
    )
    for given in (weights, np.stack([weights] * 2)):
        for result in fastsb.reconstruct_batch(twice, case.maps, weights=given, **case.options):
            assert error(result.image, expected) < 1e-4
        series = fastsb.reconstruct_series(twice, case.maps, weights=given, settings=PLAIN, **case.options)
        assert fastsb.nrmse(series.image[1], case.truth) < 1.3 * fastsb.nrmse(expected, case.truth)


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("kind", ["slice", "radial"])
def test_the_command_reads_them(in_folder, kind, per_sample):
    case, weights = gated(kind)
    np.save("scan.npy", case.data)
    np.save("weights.npy", np.broadcast_to(weights, case.data.shape[1:]) if per_sample else weights)
    options = []
    if kind == "radial":
        np.save("points.npy", case.options["trajectory"])
        options = ["--trajectory", "points.npy", "--grid", "64,64"]
    assert main(["recon", "scan.npy", "-o", "out.npy", "--weights", "weights.npy", *options]) == 0
    assert error(np.load("out.npy"), case.solve(weights=weights).image) < 1e-3


@pytest.mark.parametrize("weights", [-1, 1j, np.nan, 0, np.ones(5), "all"])
def test_bad_ones_are_named(weights):
    with pytest.raises((ValueError, TypeError), match="weights"):
        fastsb.reconstruct(scan()[0], weights=weights)
