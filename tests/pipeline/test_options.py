"""Every entry takes the same options, and they mean the same there."""

import copy
import dataclasses
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.ndimage

import fastsb
from fastsb import Frame, Settings
from fastsb._runtime.centred import to_kspace
from tests.helpers import error, magnitude_error

GRID = (48, 48)
HEAD, MAPS = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 6)
HEART = fastsb.simulate_object(GRID, anatomy="heart", frames=6)
CINE = (
    fastsb.simulate_kspace(HEART, MAPS, noise=0.01) * fastsb.sampling_mask(GRID, 3, frames=6, calibration=10)[:, None]
)
SPOKES = np.stack(np.split(fastsb.sampling_trajectory(GRID, 90), 3))


def along(points, seed=0):
    return fastsb.simulate_kspace(HEAD, MAPS, noise=0.01, seed=seed, trajectory=points)


def folded():
    """The k-space of a head that is wider than the field of view."""
    coils = fastsb.simulate_maps((48, 72), 8) * fastsb.simulate_object((48, 72))
    coils[..., 48:60] += coils[..., :12]
    coils[..., 12:24] += coils[..., 60:]
    return to_kspace(coils[..., 12:60], (1, 2)) * fastsb.sampling_mask(GRID, 1.5, calibration=24)


def test_sets_are_estimated_as_espirit_estimates_them():
    kspace = folded()
    expected = fastsb.reconstruct(kspace, fastsb.espirit(kspace, sets=2)).image
    assert expected.shape == (2, *GRID)
    assert error(fastsb.reconstruct(kspace, sets=2).image, expected) < 0.01
    for result in fastsb.reconstruct_batch([kspace, Frame(kspace)], sets=2):
        assert error(result.image, expected) < 0.01
    series = fastsb.reconstruct_series([kspace] * 3, sets=2)
    assert (series.image.shape, series.maps.shape) == ((3, 2, *GRID), (2, 8, *GRID))
    assert error(np.linalg.norm(series.image[1], axis=0), np.linalg.norm(expected, axis=0)) < 0.05


@pytest.mark.parametrize(
    ("maps", "sets", "message"),
    [(None, 0, "at least 1"), (None, 7, "one for each coil"), (MAPS, 2, "the given ones have 1")],
)
def test_sets_that_cannot_be_are_refused_at_every_entry(maps, sets, message):
    for call, kspace in [
        (fastsb.reconstruct, CINE[0]),
        (fastsb.reconstruct_series, CINE),
        (fastsb.reconstruct_batch, CINE),
    ]:
        with pytest.raises(ValueError, match=message):
            call(kspace, maps, sets=sets)


def test_a_series_starts_from_the_given_images():
    one_step = Settings(n_outer=1)
    plain, helped = (fastsb.reconstruct_series(CINE, MAPS, settings=one_step, initial=x) for x in (None, HEART))
    assert error(helped.image, HEART) < 0.7 * error(plain.image, HEART)
    with pytest.raises(ValueError, match=r"initial must have the image's shape, \(6, 48, 48\)"):
        fastsb.reconstruct_series(CINE, MAPS, initial=HEART[0])


def test_a_denoiser_gets_the_whole_series():
    shapes = set()

    def denoiser(images, sigma):
        shapes.add(images.shape)
        return scipy.ndimage.gaussian_filter(images, (0.3, 0.4, 0.4))

    assert magnitude_error(fastsb.reconstruct_series(CINE, MAPS, denoiser=denoiser).image, HEART) < 0.15
    assert shapes == {HEART.shape}
    assert error(fastsb.reconstruct_series(CINE, MAPS, denoiser=lambda images, sigma: HEART).image, HEART) < 0.03


@pytest.mark.parametrize("maps", [None, MAPS], ids=["estimated", "given"])
@pytest.mark.parametrize("form", ["shared", "stack", "list", "generator", "frames"])
def test_a_batch_along_trajectories_is_its_single_calls(form, maps):
    each = [SPOKES[0]] * 3 if form == "shared" else list(SPOKES)
    stack = np.stack([along(points, seed) for seed, points in enumerate(each)])
    if form == "frames":
        results = fastsb.reconstruct_batch(
            [Frame(y, trajectory=k, grid=GRID) for y, k in zip(stack, each, strict=True)], maps
        )
    else:
        trajectory = {"shared": SPOKES[0], "stack": SPOKES, "list": each, "generator": iter(each)}[form]
        results = fastsb.reconstruct_batch(
            iter(stack) if form == "generator" else stack, maps, trajectory=trajectory, grid=GRID
        )
    for kspace, points, result in zip(stack, each, results, strict=True):
        assert error(result.image, fastsb.reconstruct(kspace, maps, trajectory=points, grid=GRID).image) < 1e-3
        assert magnitude_error(result.image, HEAD) < 0.12


def test_a_batch_along_trajectories_shares_its_maps_on_any_executor():
    stack = [along(points) for points in SPOKES]
    with ThreadPoolExecutor(2) as executor:
        results = fastsb.reconstruct_batch(stack, trajectory=SPOKES, grid=GRID, share_maps=True, executor=executor)
    assert all(np.array_equal(result.maps, results[0].maps) for result in results)
    assert magnitude_error(results[2].image, HEAD) < 0.12


def test_too_few_trajectories_are_named():
    with pytest.raises(ValueError, match="one for each of the 3 frames; got 2"):
        fastsb.reconstruct_batch([along(points) for points in SPOKES], trajectory=list(SPOKES[:2]), grid=GRID)


def test_a_hand_made_frame_is_its_arrays():
    in_pixels = SPOKES[0] / GRID  # a unit that only the grid explains
    frame = pickle.loads(pickle.dumps(Frame(along(SPOKES[0]), trajectory=in_pixels, grid=GRID)))
    expected = fastsb.reconstruct(frame.kspace, trajectory=in_pixels, grid=GRID).image
    np.testing.assert_array_equal(fastsb.reconstruct(frame).image, expected)
    assert fastsb.reconstruct_series([frame, frame]).image.shape == (2, *GRID)
    with pytest.raises(ValueError, match="frames bring their trajectory"):
        fastsb.reconstruct(frame, trajectory=in_pixels)


def test_numpys_scalars_serve_as_numbers():
    frame = Frame(CINE[0], noise=np.array(0.01))
    assert fastsb.reconstruct(frame, sets=np.int64(2)).image.shape == (2, *GRID)


@pytest.mark.parametrize("kind", ["Cartesian", "unequal readouts"])
def test_hand_made_frames_share_their_maps_when_asked(kind):
    frames = [Frame(kspace) for kspace in CINE[:2]]
    if kind != "Cartesian":
        frames = [Frame(along(points), trajectory=points, grid=GRID) for points in (SPOKES[0], SPOKES[1][:, 4:])]
    for share_maps in (True, False):
        first, second = fastsb.reconstruct_batch(frames, share_maps=share_maps)
        assert np.array_equal(first.maps, second.maps) == share_maps


def test_one_coils_spokes_share_a_mask():
    kspace, mask = along(SPOKES[0])[0], np.ones(SPOKES[0].shape[:-1], bool)
    assert len(fastsb.reconstruct_batch([kspace] * 2, masks=mask, trajectory=SPOKES[0])) == 2


@pytest.mark.parametrize("coils", [slice(2), slice(None, None, -1)], ids=["fewer", "reordered"])
@pytest.mark.parametrize("passed_on", [copy.copy, lambda frame: fastsb.whiten(frame, covariance=np.eye(6))])
def test_a_frame_that_carries_its_slices_maps_drops_them_with_its_coils(passed_on, coils, in_folder):
    np.save("scan.npy", CINE)
    frame = passed_on(fastsb.load("scan.npy", axes="phase,coil,y,x")[0])
    with pytest.warns(fastsb.FastsbWarning) as caught:
        image = fastsb.reconstruct(dataclasses.replace(frame, kspace=frame.kspace[coils])).image
    assert "not as it was read" in str(caught[0].message)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(image, fastsb.reconstruct(frame.kspace[coils]).image)


@pytest.mark.parametrize("frames", [None, 6], ids=["one mask", "a mask for each"])
def test_a_scans_series_takes_masks_and_a_start_as_its_array_does(frames, in_folder):
    full = fastsb.simulate_kspace(HEART, MAPS, noise=0.01)
    masks = fastsb.sampling_mask(GRID, 2, frames=frames, calibration=16)
    np.save("scan.npy", full)
    scan = fastsb.load("scan.npy", axes="time,coil,y,x")
    expected = fastsb.reconstruct_series(full, masks=masks, initial=abs(HEART)).image
    assert error(fastsb.reconstruct_series(scan, masks=masks, initial=abs(HEART)).image, expected) < 1e-3
    with pytest.raises(ValueError, match="an image for each of the 6 frames"):
        fastsb.reconstruct_series(scan, initial=HEART[:5])


def test_each_series_of_a_scan_starts_from_its_own_images(in_folder):
    levels = np.array([1, 0.1j])
    np.save("scan.npy", np.multiply.outer(levels, CINE).astype(np.complex64))
    scan, truth = fastsb.load("scan.npy", axes="contrast,time,coil,y,x"), np.vstack([level * HEART for level in levels])
    image = fastsb.reconstruct_series(scan, MAPS, settings=Settings(n_outer=1), initial=truth).image
    assert error(image[6:], 0.1j * image[:6]) < 1e-3 and error(image, truth) < 0.15


def test_a_solver_sets_up_again_for_another_precision_or_shape_of_samples():
    solver, kspace = fastsb.Solver(MAPS, trajectory=SPOKES[0]), along(SPOKES[0])
    expected = solver.solve(kspace).image
    double = solver.solve(kspace.astype(complex)).image
    assert double.dtype == complex and error(double, expected) < 1e-2
    assert error(solver.solve(kspace[:, None]).image, expected) < 1e-3
