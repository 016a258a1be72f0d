"""The solver against the transcription of Algorithm 1, against dense matrices and against other solvers."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse.linalg

import fastsb
from fastsb import Settings
from tests import reference
from tests.helpers import DOUBLE, SINGLE, Operators, dense, error, noise, random_mask, scan, small_problem

TIGHT = {DOUBLE: (1e-13, 1e-8), SINGLE: (1e-6, 1e-3)}  # tol, and the agreement that it must give


def assert_agrees(problem, settings, dtype):
    kspace, maps, mask = problem
    tol, agreement = TIGHT[dtype]
    settings = dataclasses.replace(settings, n_outer=6, tol=tol, max_pcg=500)
    result = fastsb.reconstruct(kspace.astype(dtype), maps, mask, settings=settings)
    expected, _ = reference.split_bregman(kspace, maps, mask, dataclasses.replace(result.settings, tol=1e-13))
    assert result.image.dtype == dtype
    assert error(result.image, expected) < agreement


@pytest.mark.parametrize("dtype", TIGHT, ids=str)
@pytest.mark.parametrize("varying", [(0, 1), (0,), (1,)], ids=str)
@pytest.mark.parametrize("rows", range(20, 24))
@pytest.mark.parametrize("columns", range(16, 20))
def test_paper_at_every_size_modulo_4(rows, columns, varying, dtype):
    assert_agrees(small_problem((rows, columns), varying=varying), Settings.paper(1), dtype)


@pytest.mark.parametrize("dtype", TIGHT, ids=str)
@pytest.mark.parametrize("varying", [(0, 1, 2), (0, 1), (0, 2), (1, 2), (1,)], ids=str)
@pytest.mark.parametrize("settings", [Settings.paper(2), Settings()], ids=["paper", "default"])
def test_volumes(settings, varying, dtype):
    assert_agrees(small_problem((13, 10, 11), varying=varying), settings, dtype)


@pytest.mark.parametrize("dtype", TIGHT, ids=str)
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"lam": 0},
        {"gamma": 0},
        {"preconditioner": "jacobi"},
        {"preconditioner": "none"},
        {"n_inner": 3, "start": "sos"},
        {"n_inner": 2, "feedback": False},
        {"levels": 2, "tv": "anisotropic"},
        {"normalize_to": None, "tv_weight": 0.3, "wavelet_weight": 2},
        {"normalize_to": 7.0, "tv_weight": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("sets", [None, 2])
def test_each_setting(changes, sets, dtype):
    assert_agrees(small_problem((19, 26), sets=sets), Settings(mu=20, **changes), dtype)


@pytest.mark.parametrize("sets", [None, 2])
@pytest.mark.parametrize("settings", [Settings(), *map(Settings.paper, (1, 2, 3))])
@pytest.mark.parametrize("preconditioner", ["circulant", "jacobi", "none"])
def test_inexact_solves_take_the_same_steps(settings, preconditioner, sets):
    kspace, maps, mask = small_problem((24, 23), sets=sets)
    maps *= 0.5 + np.linspace(0, 1, 23)
    settings = dataclasses.replace(settings, preconditioner=preconditioner, normalize_maps=False, n_outer=8)
    result = fastsb.reconstruct(kspace, maps, mask, settings=settings)
    image, steps = reference.split_bregman(kspace, maps, mask, result.settings)
    assert result.pcg_iterations == steps
    assert error(result.image, image) < 1e-8
    misfit = error(reference.Encoding(maps, mask).forward(image.reshape(-1, *mask.shape)), kspace)
    assert result.data_residuals[-1] == pytest.approx(misfit)


@pytest.mark.parametrize(
    ("grid", "varying"), [((6, 7), (0, 1)), ((17, 4), (0,)), ((4, 17), (0, 1)), ((3, 4, 5), (0, 2))]
)
def test_preconditioner_is_the_diagonal_of_a_dense_k(grid, varying):
    mask = random_mask(grid, varying, seed=3)
    ours = Operators(noise((1, 3, *grid)), mask)
    encoding, differences = reference.Encoding(ours.maps, mask), reference.Differences(grid)
    fourier = dense(lambda x: np.fft.fftn(x, norm="ortho"), grid)
    normal = dense(lambda x: encoding.adjoint(encoding.forward(x)), (1, *grid))
    matrix = (
        2 * normal + 0.3 * dense(lambda x: differences.adjoint(differences.forward(x)), grid) + 0.1 * np.eye(mask.size)
    )
    diagonal = np.diag(fourier @ matrix @ fourier.conj().T).reshape(grid)
    assert error(ours.preconditioner.eigenvalues((2, 0.3, 0.1)), ours.layout.permute(diagonal)) < 1e-12
    assert error(ours.unpack(ours.encoding.diagonal()).ravel(), np.diag(normal)) < 1e-12


@pytest.mark.parametrize("kind", ["circulant", "jacobi", "none"])
def test_pcg_follows_scipy_step_by_step(kind):
    grid = (9, 10)
    _, maps, mask = small_problem(grid)
    ours, b = Operators(maps[None] * np.linspace(1, 4, 10), mask, preconditioner=kind), noise((1, *grid))
    ours.system.weigh((1, 0.02, 0.01))
    matrix, fourier = dense(ours.apply, b.shape), dense(lambda x: np.fft.fftn(x, norm="ortho"), grid)
    inverse = {
        "circulant": fourier.conj().T / np.diag(fourier @ matrix @ fourier.conj().T) @ fourier,
        "jacobi": np.diag(1 / np.diag(matrix)),
        "none": None,
    }[kind]
    iterates = []
    scipy.sparse.linalg.cg(matrix, b.ravel(), rtol=1e-4, M=inverse, callback=lambda x: iterates.append(x.copy()))
    assert len(iterates) > 4
    for cap in range(1, len(iterates) + 2):
        ours.system.x[:], ours.system.normal_x[:], ours.system.residual[:] = 0, 0, ours.pack(b)
        steps, residual, _ = ours.system.solve(1e-4, cap)
        assert steps == min(cap, len(iterates))
        assert error(ours.unpack(ours.system.x).ravel(), iterates[steps - 1]) < 1e-9
        assert residual == pytest.approx(error(matrix @ iterates[steps - 1], b.ravel()))


@pytest.mark.parametrize("grid", [(32, 24), (17, 23), (6, 9, 10)])
def test_one_coil_with_a_unit_map_takes_one_step(grid):
    kspace, _, mask = small_problem(grid, coils=1)
    settings = dataclasses.replace(Settings.paper(1), tol=1e-10)
    assert fastsb.reconstruct(kspace, np.ones_like(kspace), mask, settings=settings).pcg_iterations == [1] * 20


@pytest.mark.parametrize("tv", ["isotropic", "anisotropic"])
def test_without_feedback_it_reaches_the_minimum_that_chambolle_pock_reaches(tv):
    kspace, maps, mask = small_problem((10, 12))
    settings = Settings(
        mu=30, lam=5, gamma=5, wavelet_weight=0.5, levels=2, undecimated=False, shrink_coarse=True, tv=tv,
        normalize_to=None, feedback=False, n_outer=3000, max_pcg=3,
    )  # fmt: skip
    E, D, W = (
        reference.Encoding(maps, mask),
        reference.Differences(mask.shape),
        reference.Decimated((1, 10, 12), settings),
    )

    def size(differences):
        return np.linalg.norm(differences, axis=0) if tv == "isotropic" else abs(differences)

    def objective(x):
        return 15 * np.sum(abs(E.forward(x) - kspace) ** 2) + size(D.forward(x)).sum() + 0.5 * abs(W.forward(x)).sum()

    x = ahead = E.adjoint(kspace)
    data, edges, details, primal, dual = 0, 0, 0, 0.03, 3.3  # primal * dual * |K|² < 1, with |K|² <= 10
    for _ in range(3000):
        data = (data + dual * (E.forward(ahead) - kspace)) / (1 + dual / 30)
        edges, details = edges + dual * D.forward(ahead), details + dual * W.forward(ahead)
        edges, details = edges / np.maximum(size(edges), 1), details / np.maximum(2 * abs(details), 1)
        step = primal * (E.adjoint(data) + D.adjoint(edges) + W.adjoint(details))
        x, ahead = x - step, x - 2 * step
    ours = fastsb.reconstruct(kspace, maps, mask, settings=settings).image[None]
    assert objective(ours) == pytest.approx(objective(x), rel=1e-6)
    assert error(ours, x) < 1e-3


@pytest.mark.parametrize("pattern", ["lines", "random"])
@pytest.mark.parametrize("settings", [Settings(mu=25), Settings(mu=25, feedback=False), Settings.paper(1)])
def test_500_iterations_in_single_precision_stay_with_double(settings, pattern):
    kspace, maps, _ = scan((48, 50), coils=6, acceleration=3, pattern=pattern)
    settings = dataclasses.replace(settings, n_outer=500, tol=0, max_pcg=min(settings.max_pcg, 3))
    single, double = (fastsb.reconstruct(kspace.astype(d), maps, settings=settings).image for d in (SINGLE, DOUBLE))
    assert error(single, double) < 1e-3


def test_the_circulant_preconditioner_saves_steps_and_jacobi_does_not():
    kspace, maps, _ = scan((96, 96), coils=8, acceleration=4)
    steps = {
        kind: sum(fastsb.reconstruct(kspace, maps, settings=settings).pcg_iterations)
        for kind in ("circulant", "jacobi", "none")
        for settings in [dataclasses.replace(Settings.paper(1), preconditioner=kind)]
    }
    assert steps["none"] >= 4 * steps["circulant"]
    assert steps["jacobi"] == pytest.approx(steps["none"], rel=0.05)
