"""`reconstruct`, `Solver`, `Settings` and the result, as a caller sees them."""

import base64
import dataclasses
import io
import itertools
import pickle
import re

import numpy as np
import pytest
from PIL import Image

import fastsb
from fastsb import FastsbWarning, Settings
from tests.helpers import DOUBLE, SINGLE, error, scan, small_problem


@pytest.fixture(scope="module")
def problem():
    return small_problem((20, 22), dtype=SINGLE)


def test_the_result_describes_the_run(problem):
    kspace, maps, mask = problem
    result = fastsb.reconstruct(kspace, maps, mask, settings=Settings(n_outer=4, n_inner=2))
    assert (result.image.shape, result.image.dtype) == (mask.shape, SINGLE)
    np.testing.assert_array_equal(result.maps, maps)
    assert result.pcg_iterations == [1] * 8
    assert (len(result.residuals), len(result.data_residuals)) == (8, 4)
    assert result.timings.keys() == {"maps", "setup", "preconditioner", "iterations", "pcg", "total"}
    assert 0 < result.timings["pcg"] < result.timings["iterations"] < result.timings["total"]


@pytest.mark.parametrize("sigma", [0, 0.01, 0.3])
@pytest.mark.parametrize(
    "settings",
    [Settings(), Settings(smoothing=3), Settings(normalize_to=None), Settings.best(), Settings(prior="wavelet")],
)
def test_the_reported_settings_give_the_same_image(settings, sigma):
    kspace, maps, _ = scan(sigma=sigma)
    first = fastsb.reconstruct(5 * kspace, 3 * maps, settings=settings)
    assert None not in (first.settings.mu, first.settings.noise, first.settings.levels, first.settings.undecimated)
    assert error(fastsb.reconstruct(5 * kspace, 3 * maps, settings=first.settings).image, first.image) < 1e-5


def test_a_notebook_shows_the_image_and_the_run():
    kspace, maps, _ = scan((40, 56))
    result = fastsb.reconstruct(kspace, maps, settings=Settings(n_outer=7))
    page = result._repr_html_()
    assert re.search(r"40 x 56, complex64.*iterations</th><td[^>]*>7<", page)
    picture = np.array(Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]+)', page)[1]))))
    assert np.corrcoef(picture.ravel(), abs(result.image).ravel())[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore:kspace is all zero")
def test_a_notebook_shows_every_kind_of_result(problem):
    kspace, maps, mask = problem
    results = [
        fastsb.reconstruct(0 * kspace, maps, mask),
        fastsb.reconstruct(*problem, settings=Settings.paper(1)),
        fastsb.reconstruct(*small_problem((6, 8, 9), sets=2)),
        fastsb.reconstruct_series([kspace] * 3, maps),
    ]
    for result in results:
        assert re.search(f"<img.*{' x '.join(map(str, result.image.shape))},", result._repr_html_())


def test_inputs_are_unchanged_and_outputs_are_the_callers_own(problem):
    kspace, maps, mask = (array.copy() for array in problem)
    solver = fastsb.Solver(maps, mask)
    first = solver.solve(kspace)
    for array, original in zip((kspace, maps, mask), problem, strict=True):
        np.testing.assert_array_equal(array, original)
    kept = first.image.copy()
    maps[:], mask[:], first.maps[:] = 0, True, 0
    second = solver.solve(2 * kspace)
    np.testing.assert_array_equal(first.image, kept)
    np.testing.assert_array_equal(second.maps, problem[1])
    assert error(second.image, 2 * kept) < 1e-5


@pytest.mark.parametrize(("grid", "sets"), [((20, 22), None), ((20, 22), 2), ((6, 8, 9), None), ((6, 8, 9), 2)])
@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_a_solver_gives_what_reconstruct_gives(grid, sets, dtype):
    kspace, maps, mask = small_problem(grid, varying=(len(grid) - 1,), sets=sets, dtype=SINGLE)
    expected = fastsb.reconstruct(kspace.astype(dtype), maps, mask)
    solver = pickle.loads(pickle.dumps(fastsb.Solver(maps, mask[(0,) * (len(grid) - 1)])))
    result = pickle.loads(pickle.dumps(solver.solve(kspace.astype(dtype))))
    assert result.image.shape == (*maps.shape[: -len(grid) - 1], *grid)
    np.testing.assert_array_equal(result.image, expected.image)
    np.testing.assert_array_equal(result.maps, maps)
    assert result.settings == expected.settings == pickle.loads(pickle.dumps(expected.settings))


def test_the_image_is_zero_where_every_map_is(problem):
    kspace, maps, mask = problem
    support = np.add.outer(np.arange(20), np.arange(22)) % 5 > 0
    np.testing.assert_array_equal(fastsb.reconstruct(kspace, maps * support, mask).image != 0, support)


def test_a_2d_array_is_one_coil(problem):
    kspace = problem[0][:1]
    expected = fastsb.reconstruct(kspace, np.ones_like(kspace)).image
    np.testing.assert_array_equal(fastsb.reconstruct(kspace[0]).image, expected)
    np.testing.assert_array_equal(fastsb.Solver(np.ones((20, 22)), problem[2]).solve(kspace[0]).image, expected)


@pytest.mark.parametrize("scale", [1e-20, 1e-12, 1e12, 1e20])
@pytest.mark.parametrize("settings", [Settings(), Settings.paper(1)], ids=["default", "paper"])
@pytest.mark.parametrize("coils", [1, 4])
def test_scaling_the_data_scales_the_image_and_nothing_else(scale, settings, coils):
    kspace, _, _ = scan(coils=coils)
    plain, scaled = (fastsb.reconstruct(kspace * np.float32(s), settings=settings) for s in (1, scale))
    assert error(scaled.image.astype(complex) / scale, plain.image) < 1e-3
    assert scaled.pcg_iterations == plain.pcg_iterations
    assert scaled.settings.mu == pytest.approx(plain.settings.mu, rel=1e-2)


@pytest.mark.parametrize("scale", [1e-20, 1e-3, 1e20])
def test_maps_need_not_be_normalised(scale):
    kspace, maps, _ = scan()
    shading = (scale * np.linspace(0.2, 1, 64)).astype(np.float32)
    assert (
        error(fastsb.reconstruct(kspace, maps * shading).image * shading, fastsb.reconstruct(kspace, maps).image) < 1e-3
    )


def test_the_callback_sees_each_iteration(problem):
    seen = []
    result = fastsb.reconstruct(*problem, callback=seen.append)
    assert [progress.iteration for progress in seen] == list(range(1, result.settings.n_outer + 1))
    assert [progress.data_residual for progress in seen] == result.data_residuals
    np.testing.assert_array_equal(seen[2].image, fastsb.reconstruct(*problem, settings=Settings(n_outer=3)).image)


def raise_at_three(exception):
    def callback(progress):
        if progress.iteration == 3:
            raise exception

    return callback


@pytest.mark.parametrize("callback", [lambda progress: progress.iteration == 3, raise_at_three(StopIteration)])
def test_the_callback_can_stop_the_run(problem, callback):
    stopped = fastsb.reconstruct(*problem, callback=callback)
    np.testing.assert_array_equal(stopped.image, fastsb.reconstruct(*problem, settings=Settings(n_outer=3)).image)


def test_a_solver_survives_an_error_in_its_callback(problem):
    solver = fastsb.Solver(*problem[1:])
    with pytest.raises(KeyError):
        solver.solve(problem[0], callback=raise_at_three(KeyError))
    np.testing.assert_array_equal(solver.solve(problem[0]).image, fastsb.reconstruct(*problem).image)


def test_a_solve_that_hits_its_cap_says_so(problem):
    with pytest.warns(FastsbWarning, match="reached max_pcg=2 before tol") as caught:
        fastsb.reconstruct(*problem, settings=Settings(tol=1e-6, max_pcg=2))
    assert caught[0].filename == __file__


def test_a_breakdown_says_so(problem, monkeypatch):
    from fastsb._operators import preconditioner

    monkeypatch.setattr(preconditioner, "_reciprocal", lambda values: -1 / values)  # no longer positive definite
    with pytest.warns(FastsbWarning, match="broke down in 20 of 20"):
        assert np.isfinite(fastsb.reconstruct(*problem, settings=Settings(mu=5)).image).all()


def with_value(array, value):
    array = array.copy()
    array[..., 10, 11] = value
    return array


@pytest.mark.parametrize(
    ("change", "exception", "message"),
    [
        (lambda k, s, m: {"kspace": k[0, 0]}, ValueError, "kspace must be"),
        (lambda k, s, m: {"kspace": k[None, None]}, ValueError, "kspace must be"),
        (lambda k, s, m: {"kspace": k[:0]}, ValueError, "kspace is empty"),
        (lambda k, s, m: {"kspace": "scan.npy"}, TypeError, "kspace must be an array of numbers"),
        (lambda k, s, m: {"kspace": None}, TypeError, "kspace must be an array of numbers"),
        (lambda k, s, m: {"kspace": [[1, 2], [3]]}, TypeError, "kspace must be an array of numbers"),
        (lambda k, s, m: {"kspace": with_value(k, np.nan)}, ValueError, "kspace contains NaN"),
        (lambda k, s, m: {"kspace": with_value(k, complex(0, -np.inf)), "mask": None}, ValueError, "kspace contains"),
        (lambda k, s, m: {"kspace": k.real.astype(float) * 1e60}, ValueError, "kspace has values too large"),
        (lambda k, s, m: {"kspace": k.real.astype(float) * 1e-60}, ValueError, "kspace has values too small"),
        (lambda k, s, m: {"kspace": k * 1e20, "maps": s * 1e-20}, ValueError, "overflows"),
        (lambda k, s, m: {"kspace": k * 1e-25, "maps": s * 1e25}, ValueError, "underflows"),
        (lambda k, s, m: {"maps": s[1:]}, ValueError, "maps must have kspace's shape"),
        (lambda k, s, m: {"maps": s.T}, ValueError, "maps must have kspace's shape"),
        (lambda k, s, m: {"maps": with_value(s, np.inf)}, ValueError, "maps contain NaN or infinity"),
        (lambda k, s, m: {"maps": None}, ValueError, "no usable calibration region.*pass maps"),
        (lambda k, s, m: {"mask": m.T}, ValueError, "mask must broadcast"),
        (lambda k, s, m: {"mask": np.ones(20)}, ValueError, r"mask\[:, None\]"),
        (lambda k, s, m: {"mask": np.stack([m, m, ~m])}, ValueError, "alike for all coils"),
        (lambda k, s, m: {"mask": 0 * m}, ValueError, "mask must be above zero"),
        (lambda k, s, m: {"mask": 0.5 * m}, ValueError, "only 0 and 1"),
        (lambda k, s, m: {"mask": with_value(1.0 * m, np.nan)}, ValueError, "only 0 and 1"),
        (lambda k, s, m: {"threads": 0}, ValueError, "threads must be at least 1"),
        (lambda k, s, m: {"threads": 1.5}, TypeError, "threads must be an integer"),
        (lambda k, s, m: {"settings": {"mu": 1}}, TypeError, "settings must be a fastsb.Settings"),
        (lambda k, s, m: {"callback": 3}, TypeError, "callback must be a function"),
    ],
)
def test_bad_arguments_are_named(problem, change, exception, message):
    with pytest.raises(exception, match=message):
        fastsb.reconstruct(**dict(zip(("kspace", "maps", "mask"), problem, strict=True)) | change(*problem))


def test_a_solver_refuses_other_shapes(problem):
    with pytest.raises(ValueError, match="must match the solver's maps"):
        fastsb.Solver(*problem[1:]).solve(problem[0][:2])
    with pytest.raises(ValueError, match="maps must be"):
        fastsb.Solver(np.ones(5), np.ones(5))


def test_a_job_that_cannot_fit_is_refused_with_the_estimate():
    huge = np.broadcast_to(np.complex64(1), (64, 2048, 2048, 2048))
    with pytest.raises(MemoryError, match=r"needs about \d+\.\d GB.*compress the coils"):
        fastsb.reconstruct(huge)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *itertools.product(("mu", "lam", "gamma", "tv_weight", "wavelet_weight", "noise"), (-1, np.nan, np.inf, "1")),
        *((name, 0) for name in ("mu", "smoothing", "normalize_to", "n_outer", "n_inner", "max_pcg", "levels")),
        *(("wavelet", name) for name in ("bior2.2", "dmey", "morl", "nothing", 4)),
        ("n_outer", 2.5), ("tol", 1), ("tv", "iso"), ("start", "zero"), ("preconditioner", "ilu"), ("feedback", "no"),
    ],
)  # fmt: skip
def test_bad_settings_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        Settings(**{name: value})


def test_smoothing_needs_the_automatic_mu():
    with pytest.raises(ValueError, match="needs mu=None"):
        Settings(mu=3, smoothing=2)


@pytest.mark.parametrize(
    ("number", "weights"), [(1, (1e-3, 4e-3, 1e-3)), (2, (1e-2, 4e-3, 1e-3)), (3, (1e-3, 4e-3, 4e-3))]
)
def test_the_papers_settings_never_change(number, weights):
    assert dataclasses.asdict(Settings.paper(number)) == dict(zip(("mu", "lam", "gamma"), weights, strict=True)) | {
        "smoothing": 1, "noise": None, "tv_weight": 1, "wavelet_weight": 1, "normalize_to": 1e4,
        "normalize_maps": False, "n_outer": 20, "n_inner": 1, "tol": 1e-3, "max_pcg": 200,
        "preconditioner": "circulant", "tv": "anisotropic", "wavelet": "db4", "levels": 4, "undecimated": False,
        "shrink_coarse": True, "start": "sos", "feedback": True, "coil_loss": 0, "prior": None, "time_smoothing": 1,
        "periodic": None, "lam_time": None, "time_weight": None, "repair": True,
    }  # fmt: skip
    with pytest.raises(dataclasses.FrozenInstanceError):
        Settings.paper(number).mu = 1
