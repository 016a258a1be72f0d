"""The misfit, against a naive one, and what it shows."""

import base64
import io
import pickle
import re

import numpy as np
import pytest
from PIL import Image

import fastsb
from fastsb._method.sampling import CartesianSampling
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.maps import CoilMaps, sketch_matrix
from fastsb._operators.sample_points import Trajectory
from fastsb._runtime.nonuniform import density_compensation, from_samples, to_samples
from fastsb._runtime.team import unstaffed_team
from tests import faulty_scans as faulty
from tests import reference
from tests.helpers import DOUBLE, ROUNDING, SINGLE, error, noise, random_mask, scan


def sketched_residuals(sampling, parts, maps, images, kspace, coil_loss=0.0):
    """The package's, as (sketch coils, frames, *grid)."""
    team, layout = unstaffed_team(parts), sampling.layout(maps.dtype)
    encoding = sampling.encoding(team, CoilMaps(team, layout, maps, False, coil_loss))
    x = layout.pack(team, images, encoding.maps.strength)
    found = encoding.sketched_residuals(team, x, encoding.measure(team, list(kspace), 1.0).sketch)
    return layout.unpack(found).reshape(len(images), -1, *sampling.grid).swapaxes(0, 1)


@pytest.mark.parametrize(
    ("grid", "varying"),
    [
        ((21, 17), (1,)),
        ((16, 37), (0,)),
        ((13, 20), (0, 1)),
        ((5, 9, 12), (1, 2)),
        ((7, 6, 10), (1,)),
        ((6, 7, 9), None),
    ],
)
@pytest.mark.parametrize(("coils", "sets", "frames"), [(1, 1, 1), (2, 1, 3), (7, 2, 1), (8, 1, 2)])
@pytest.mark.parametrize(("dtype", "parts"), [(SINGLE, 2), (DOUBLE, 1), (DOUBLE, 3)])
def test_the_sketched_residuals_are_the_naive_ones(grid, varying, coils, sets, frames, dtype, parts):
    maps, images = noise((sets, coils, *grid), 0, dtype), noise((frames, sets, *grid), 1, dtype)
    masks = np.stack([random_mask(grid, varying, frame) for frame in range(frames)])
    kspace, axes = noise((frames, coils, *grid), 2, dtype), tuple(range(2, 2 + len(grid)))
    predicted = reference.fft(np.einsum("sc...,fs...->fc...", maps, images), axes)
    each_coil = reference.ifft((predicted - kspace) * masks[:, None], axes)
    expected = np.einsum("jc,fc...->jf...", sketch_matrix(coils, dtype), each_coil)
    found = sketched_residuals(CartesianSampling(list(masks)), parts, maps, images, kspace, coil_loss=0.3)
    assert error(found, expected) < ROUNDING[dtype]


@pytest.mark.parametrize("pattern", ["radial", "spiral"])
def test_along_a_trajectory_they_are_compensated_for_the_density(pattern):
    grid = (64, 64)
    points = fastsb.sampling_trajectory(grid, 100 if pattern == "radial" else 16, pattern=pattern)
    maps, image = fastsb.simulate_maps(grid, 3).astype(SINGLE), fastsb.simulate_object(grid).astype(SINGLE)
    image *= np.exp(2j * np.pi * 6 * np.arange(64) / 64)  # no filter follows a density that changes within one cell
    flat = points.reshape(-1, 2)
    weights = density_compensation(flat, grid, (False, False))
    expected = from_samples((to_samples(maps * image, flat, 1e-4) * weights).astype(SINGLE), flat, grid, 1e-4)
    sampling, nothing = TrajectorySampling([Trajectory(points)], grid), np.zeros((1, 3, *points.shape[:-1]), SINGLE)
    assert error(sketched_residuals(sampling, 1, maps[None], image[None, None], nothing)[:, 0], expected) < 0.1


@pytest.mark.parametrize("coils", [4, 8, 16, 32])
@pytest.mark.parametrize("geometry", ["ring", "one-sided"])
def test_the_sketch_keeps_about_the_signal_of_every_pixel(coils, geometry):
    maps = fastsb.simulate_maps((32, 32), coils, geometry=geometry)
    kept = np.linalg.norm(np.tensordot(sketch_matrix(coils, DOUBLE), maps, 1), axis=0)
    lowest, low, high = np.percentile(kept, (0, 5, 95))
    assert lowest > 0.3
    assert 0.7 < low < high < 1.5


@pytest.mark.filterwarnings("ignore:.*cut off tissue")
@pytest.mark.parametrize("sampling", ["full", "random", "radial"])
def test_it_shows_missing_tissue_where_it_is_and_as_bright(sampling):
    case = faulty.steep_phase(sampling)
    arm = np.arange(128) >= 72
    result = case.solve(case.maps * ~arm)
    lost = abs(case.truth * arm) / np.percentile(abs(result.image), 99)
    assert (result.misfit.shape, result.misfit.dtype) == (lost.shape, np.float32)
    assert np.corrcoef(result.misfit.ravel(), lost.ravel())[0, 1] > 0.8
    assert 0.6 < result.misfit.max() / lost.max() < 1.4


@pytest.mark.parametrize("sigma", [0.005, 0.05])
def test_it_is_low_for_a_sound_scan_and_rises_with_what_the_image_loses(sigma):
    kspace, maps, _ = scan((96, 80), 8, sigma)
    sound = fastsb.reconstruct(kspace, maps).misfit.max()
    blurred = fastsb.reconstruct(kspace, maps, settings=fastsb.Settings(smoothing=1000)).misfit.max()
    assert sound < 0.2 < blurred


def test_every_kind_of_result_has_one_on_its_grid(tmp_path):
    kspace = scan((40, 44))[0]
    np.save(tmp_path / "two.npy", np.tile(kspace, (2, 3, 1, 1, 1)))
    two_series = fastsb.load(tmp_path / "two.npy", axes="echo,phase,coil,y,x")
    with pytest.warns(fastsb.FastsbWarning, match="all zero"):
        empty = fastsb.reconstruct(0 * kspace)
    results = [fastsb.reconstruct(kspace, sets=2), fastsb.reconstruct(kspace[0]), empty]
    results += [fastsb.reconstruct_series(series) for series in ([kspace] * 3, two_series)]
    for result in results:
        assert result.misfit.shape == (40, 44)
        assert 0 <= result.misfit.min() <= result.misfit.max() < 0.2
    assert np.array_equal(pickle.loads(pickle.dumps(fastsb.reconstruct(kspace[0]))).misfit, results[1].misfit)
    assert fastsb.reconstruct(scan((12, 20, 16), calibration=8)[0]).misfit.shape == (12, 20, 16)


def test_it_does_not_depend_on_the_units_or_on_later_changes_to_the_arrays():
    case = faulty.steep_phase()
    maps = fastsb.espirit(case.data)
    expected, kspace = case.solve_quietly(maps).misfit, 1e-9 * case.data
    result = case._replace(data=kspace).solve_quietly(1e4 * maps)
    kspace[:] = result.image[:] = 0
    assert error(result.misfit, expected) < 0.01


def test_a_notebook_shows_it_beside_the_image_with_the_notes():
    case = faulty.steep_phase()
    pages = [case.solve_quietly(settings=fastsb.Settings(repair=flag))._repr_html_() for flag in (False, True)]
    (_, bad), (_, good) = (re.findall(r'base64,([^"]*)"', page) for page in pages)
    bad, good = (np.asarray(Image.open(io.BytesIO(base64.b64decode(text)))).max() for text in (bad, good))
    assert good < 80 < 200 < bad
    assert "has been restored" in pages[1]
