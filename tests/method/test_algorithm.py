"""The solver against the transcription of Algorithm 1, against dense matrices and against other solvers."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse.linalg

import fastsb
from fastsb import Settings
from fastsb._kernels.pcg import Limits
from fastsb._kernels.stencils import Weights
from fastsb._method import constants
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
@pytest.mark.parametrize(("rows", "columns"), [(20, 17), (21, 19), (22, 16), (23, 18)])
def test_paper_at_every_size_modulo_4(rows, columns, varying, dtype):
    assert_agrees(small_problem((rows, columns), varying=varying), Settings.paper(1), dtype)


@pytest.mark.parametrize("dtype", TIGHT, ids=str)
@pytest.mark.parametrize("varying", [(0, 1, 2), (0, 1), (0, 2), (1, 2), (1,)], ids=str)
@pytest.mark.parametrize("settings", [Settings.paper(2), Settings(mu=20)], ids=["paper", "given mu"])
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
@pytest.mark.parametrize("settings", [Settings(mu=20), *map(Settings.paper, (1, 2, 3))])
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


def moving_problem(grid, varying, frames, sets, cycles=0):
    """(frames, coils, *grid) data, unit maps that end short of the grid, and masks."""
    _, maps, _ = small_problem(grid, 4, sets=sets)
    maps[..., :2, :] = 0
    masks = np.stack([random_mask(grid, varying, seed) for seed in range(frames)])
    images = fastsb.simulate_object(grid, anatomy="heart", frames=frames)[:, None] + 0.6
    images = (
        images
        * np.exp(2j * np.pi * cycles * np.indices(grid).sum(0) / grid[-1])
        * 3.0 ** -np.arange(sets).reshape(-1, *[1] * len(grid))
    )
    kspace = reference.SeriesEncoding(maps, masks).forward(images + 0.03 * noise(images.shape, 1))
    return 7 * (kspace + 0.02 * noise(kspace.shape, 2) * masks[:, None]), maps, masks


AGREEMENT = {DOUBLE: 1e-8, SINGLE: 1e-3}
SAMPLINGS = [((21, 26), (0, 1)), ((22, 19), (1,)), ((23, 18), (0,)), ((7, 10, 11), (1, 2)), ((10, 11, 6), (0, 1))]


def plane_of(grid, varying):
    return (-2, -1) if len(grid) == 2 else tuple(axis - 3 for axis in varying)


@pytest.mark.parametrize(("grid", "varying"), SAMPLINGS, ids=str)
@pytest.mark.parametrize(
    ("frames", "periodic", "sets", "cycles"),
    [(1, None, 1, 0), (1, None, 2, 3), (2, True, 2, 0), (5, False, 1, 3), (4, True, 1, 0)],
)
def test_the_defaults_follow_their_twin_at_every_iteration(grid, varying, sets, cycles, frames, periodic):
    kspace, maps, masks = moving_problem(grid, varying, frames, sets, cycles)
    settings, expected = Settings(n_outer=10, coil_loss=0, periodic=periodic), None
    for dtype, agreement in AGREEMENT.items():
        seen = []
        result = fastsb.reconstruct_series(kspace.astype(dtype), maps, masks, settings=settings, callback=seen.append)
        expected = expected or reference.default_run(
            kspace, maps, masks, result.settings, constants.FITTED, plane_of(grid, varying)
        )
        assert max(error(step.image, image) for step, image in zip(seen, expected, strict=True)) < agreement


def blur(image, sigma):
    """A denoiser whose strength depends on `sigma`, so that a wrong one shows."""
    smooth = (np.roll(image, 1, -1) + np.roll(image, -1, -2) + 2 * image) / 4
    return smooth + reference.shrink(image - smooth, sigma)


@pytest.mark.parametrize(("sets", "cycles"), [(1, 0), (2, 3)])
@pytest.mark.parametrize("seam", ["initial", "denoiser"])
def test_a_start_and_a_denoiser_enter_as_in_the_twin(seam, sets, cycles):
    kspace, maps, masks = moving_problem((22, 19), (1,), 1, sets, cycles)
    given = {"initial": 5 + noise((sets, 22, 19))} if seam == "initial" else {"denoiser": blur}
    result = fastsb.reconstruct(kspace[0], maps, masks[0], settings=Settings(n_outer=4, coil_loss=0), **given)
    given = {"initial": given["initial"][None]} if seam == "initial" else given
    expected = reference.default_run(kspace, maps, masks, result.settings, constants.FITTED, **given)[-1]
    assert error(result.image, expected[0]) < 1e-8


@pytest.mark.parametrize(
    ("grid", "varying"),
    [((6, 7), (0, 1)), ((17, 4), (0,)), ((4, 17), (0, 1)), ((3, 4, 5), (0, 2)), ((3, 4, 3), (0, 1, 2))],
    ids=str,
)
@pytest.mark.parametrize(("frames", "periodic"), [(1, False), (2, True), (3, False), (4, True)])
@pytest.mark.parametrize("kind", ["circulant", "jacobi"])
def test_the_preconditioner_is_its_dense_counterpart(grid, varying, frames, periodic, kind):
    """The circulant one keeps those entries of F A F^H that join a frequency to itself, in any two frames."""
    masks = np.stack([random_mask(grid, varying, seed) for seed in range(3, 3 + frames)])
    ours, b = Operators(noise((1, 3, *grid)), masks, periodic=periodic), noise((frames, *grid), 1)
    E, D = reference.SeriesEncoding(ours.maps, masks), reference.Differences(grid)
    T = reference.time_differences(frames, periodic or kind == "jacobi")  # Jacobi takes every frame for an inner one
    matrix = dense(
        lambda x: 2 * E.normal(x) + 0.3 * D.adjoint(D.forward(x)) + 0.5 * T.adjoint(T.forward(x)) + 0.1 * x,
        (frames, 1, *grid),
    )
    fourier = dense(lambda x: np.fft.fftn(x, axes=D.axes, norm="ortho"), b.shape)
    same_frequency = np.kron(np.ones((frames, frames)), np.eye(masks[0].size))
    circulant = fourier.conj().T @ (same_frequency * (fourier @ matrix @ fourier.conj().T)) @ fourier
    expected = np.linalg.solve(circulant if kind == "circulant" else np.diag(np.diag(matrix)), b.ravel())

    ours.system.weigh(Weights(mu=2.0, lam=0.3, gamma=0.1, lam_time=0.5 * (frames > 1)), kind=kind)
    ours.system.residual[:] = ours.pack(b)
    ours.system.solve(Limits(1, 0.0, 0.0, 0.0))
    step = ours.unpack(ours.system.x).ravel()
    assert error(step / np.linalg.norm(step), expected / np.linalg.norm(expected)) < 1e-12


@pytest.mark.parametrize("kind", ["circulant", "jacobi", "none"])
def test_pcg_follows_scipy_step_by_step(kind):
    grid = (9, 10)
    _, maps, mask = small_problem(grid)
    ours, b = Operators(maps[None] * np.linspace(0.25, 1, 10), mask), noise((1, *grid))
    ours.system.weigh(Weights(1.0, 0.02, 0.01), kind=kind)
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
        steps, residual, *_ = ours.system.solve(Limits(cap, 1e-4, 0.0, 0.0))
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
        normalize_to=None, feedback=False, n_outer=3000, max_pcg=3, wavelet="db2",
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
