"""Whole reconstructions along trajectories."""

import pickle
import subprocess

import numpy as np
import pytest

import fastsb
from fastsb._calibration.spokes import Spokes, grid_for_whole_object
from fastsb._method import trajectory_sampling
from fastsb._operators.sample_points import Trajectory
from fastsb._runtime import memory
from fastsb._runtime.centred import crop
from tests.helpers import error, needs, noise

pytest.importorskip("finufft")

GRID = (48, 48)


def scan(grid=GRID, shots=24, pattern="golden-angle", coils=6, level=0.01):
    image, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, coils)
    points = fastsb.sampling_trajectory(grid, shots, pattern=pattern)
    return fastsb.simulate_kspace(image, maps, noise=level, trajectory=points), maps, points, image


def magnitude_error(result, image):
    return error(abs(result.image), abs(image))


@pytest.mark.parametrize(
    ("grid", "shots", "pattern"), [(GRID, 24, "radial"), ((45, 58), 28, "golden-angle"), (GRID, 6, "spiral")]
)
def test_scans_come_out_in_their_own_scale(grid, shots, pattern):
    kspace, maps, points, image = scan(grid, shots, pattern)
    assert error(fastsb.reconstruct(1e6 * kspace, maps, trajectory=points).image, 1e6 * image) < 0.08
    assert magnitude_error(fastsb.reconstruct(kspace, trajectory=points, grid=grid), image) < 0.08


@pytest.mark.parametrize(("shots", "pattern"), [(24, "golden-angle"), (150, "radial"), (6, "spiral")])
def test_the_noise_is_found_at_any_density(shots, pattern):
    kspace, maps, points, _ = scan(shots=shots, pattern=pattern, coils=8, level=0.05)
    assert fastsb.reconstruct(kspace, maps, trajectory=points).settings.noise == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("grid", [(32, 32), (31, 36)])
def test_points_of_the_grid_give_the_cartesian_result(grid):
    maps, mask = fastsb.simulate_maps(grid, 4), fastsb.sampling_mask(grid, 2, pattern="random")
    kspace = fastsb.simulate_kspace(fastsb.simulate_object(grid), maps, noise=0.01) * mask
    samples, points = kspace[:, mask], np.argwhere(mask) - np.array(grid) // 2
    expected = fastsb.reconstruct(kspace, maps).image
    assert error(fastsb.reconstruct(samples, maps, trajectory=points).image, expected) < 1e-6
    assert error(fastsb.Solver(maps, trajectory=points).solve(samples).image, expected) < 1e-6

    # Points that are barely off the grid, or on it twice, take the Toeplitz path.
    settings = fastsb.Settings.paper(1)
    expected = fastsb.reconstruct(kspace, maps, settings=settings).image
    for data, places in ((samples, points + 1e-4), (np.tile(samples, 2), np.tile(points, (2, 1)))):
        assert error(fastsb.reconstruct(data, maps, trajectory=places, settings=settings).image, expected) < 2e-3


@needs("bart")
def test_orientation_is_that_of_bart(in_folder):
    for step in ("traj -r -x 48 -y 75 traj", "phantom -k -t traj ksp", "phantom -x 48 image"):
        subprocess.run(["bart", *step.split()], check=True, capture_output=True)
    points = np.fromfile("traj.cfl", np.complex64).reshape((3, 48, 75), order="F")
    kspace = np.fromfile("ksp.cfl", np.complex64).reshape(1, 75, 48)
    truth = abs(np.fromfile("image.cfl", np.complex64).reshape(GRID, order="F"))
    found = abs(fastsb.reconstruct(kspace, trajectory=points, grid=GRID).image)
    turned = [np.roll(np.flip(each, axis), 1, axis) for each in (truth, truth.T) for axis in (0, 1, (0, 1))]
    likeness = [np.corrcoef(found.ravel(), each.ravel())[0, 1] for each in (truth, truth.T, *turned)]
    assert np.argmax(likeness) == 0 and likeness[0] > 0.85


@pytest.mark.parametrize("planes", [range(8), range(2, 8), (0, 2, 3, 4, 5, 7)])
def test_stacks_of_stars(planes):
    kspace, maps, points, image = scan((8, 32, 32), 24)
    kept = np.isin(np.arange(len(points)) % 8, planes)
    result = fastsb.reconstruct(kspace[:, kept], maps, trajectory=points[kept])
    assert error(result.image, image) < (0.05 if len(planes) == 8 else 0.2)


def spokes_in_3d(size, count):
    directions = np.random.default_rng(0).normal(size=(count, 1, 3))
    return directions / np.linalg.norm(directions, axis=2, keepdims=True) * np.arange(-size, size)[:, None] / 2


def test_spokes_in_3d(monkeypatch):
    grid, points = (20, 20, 20), spokes_in_3d(20, 400)
    image, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, 4)
    kspace = fastsb.simulate_kspace(image, maps, noise=0.005, trajectory=points)
    assert error(fastsb.reconstruct(kspace, maps, trajectory=points).image, image) < 0.25

    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)  # enough for a Cartesian scan of this size
    monkeypatch.setattr(trajectory_sampling, "density_compensation", None)
    with pytest.raises(MemoryError, match="doubles every axis"):
        fastsb.reconstruct(kspace, trajectory=points * 6.4, grid=(128, 128, 128))


def test_a_series_with_unequal_frames_beats_its_frames_alone():
    images, maps = fastsb.simulate_object(GRID, anatomy="heart", frames=8), fastsb.simulate_maps(GRID, 6)
    points = np.array_split(fastsb.sampling_trajectory(GRID, 60), 8)
    kspace = [
        fastsb.simulate_kspace(x, maps, noise=0.01, trajectory=own) for x, own in zip(images, points, strict=True)
    ]
    alone = [fastsb.reconstruct(y, maps, trajectory=own).image for y, own in zip(kspace, points, strict=True)]
    together = fastsb.reconstruct_series(kspace, trajectory=points, grid=GRID)
    assert magnitude_error(together, images) < 0.6 * error(np.abs(alone), abs(images))


def test_a_series_takes_one_trajectory_or_one_for_each_frame():
    kspace, maps, points, _ = scan((32, 32), 16, coils=3)
    frames = np.stack([kspace, 0.9 * kspace])
    shared = fastsb.reconstruct_series(frames, maps, trajectory=points).image
    for each in (np.stack([points, points]), [points, points.copy()], [points[..., 1] + 1j * points[..., 0]] * 2):
        assert error(fastsb.reconstruct_series(frames, maps, trajectory=each).image, shared) < 1e-3
    with pytest.raises(ValueError, match="does not fit"):
        fastsb.reconstruct_series(frames, maps, trajectory=np.stack([points] * 5))


def test_an_empty_frame_is_interpolated():
    kspace, maps, points, image = scan((32, 32), 24, coils=3)
    with pytest.warns(fastsb.FastsbWarning, match="no samples in frame 1"):
        result = fastsb.reconstruct_series([kspace, 0 * kspace, kspace], maps, trajectory=points)
    assert error(result.image[1], image) < 0.2


def wide_scan(kind):
    wide = (96, 96)
    if kind == "arms":
        image = np.pad(fastsb.simulate_object(GRID), 24)
        image[40:52, 6:15], image[75:83, 68:78] = 2, 1
    else:
        image = np.pad(fastsb.simulate_object((72, 72), anatomy="heart"), 12)
    maps, points = fastsb.simulate_maps(wide, 6), fastsb.sampling_trajectory(GRID, 32)
    kspace = fastsb.simulate_kspace(2 * image, maps, noise=0.01, trajectory=2 * points)
    return kspace, crop(maps, GRID), points, crop(image, GRID)


@pytest.mark.parametrize("kind", ["arms", "a chest that is too large"])
def test_signal_from_outside_does_not_streak(kind):
    kspace, maps, points, image = wide_scan(kind)
    assert error(fastsb.reconstruct(kspace, maps, trajectory=points).image, image) < 0.06
    assert error(fastsb.Solver(maps, trajectory=points).solve(kspace).image, image) < 0.06
    assert magnitude_error(fastsb.reconstruct(kspace, trajectory=points, grid=GRID), image) < 0.06
    series = fastsb.reconstruct_series([kspace[:, ::2], kspace[:, 1::2]], trajectory=[points[::2], points[1::2]])
    assert magnitude_error(series, np.stack([image, image])) < 0.08


def test_outside_signal_is_seen_in_any_order_and_only_where_it_is():
    def is_seen(kspace, points):
        return grid_for_whole_object([kspace], [Spokes.of(Trajectory(points))], GRID, needs_maps=False) != GRID

    kspace, _, points, _ = wide_scan("arms")
    assert is_seen(kspace.reshape(6, -1), points.reshape(-1, 2))
    assert is_seen(kspace.swapaxes(1, 2), points.swapaxes(0, 1))
    assert is_seen(kspace[..., 48:], points[:, 48:])
    for level in (0, 0.01, 0.5):
        kspace, _, points, _ = scan(level=level)
        assert not is_seen(kspace, points)


def test_a_solver_is_reconstruct_and_pickles():
    kspace, maps, points, _ = scan((32, 32), 16)
    expected = fastsb.reconstruct(kspace, maps, trajectory=points).image
    for form in (points, points / 32, np.moveaxis(points, -1, 0), points.T):
        solver = pickle.loads(pickle.dumps(fastsb.Solver(maps, trajectory=form)))
        assert error(solver.solve(kspace).image, expected) < 1e-4


def test_start_denoiser_sets_and_precision():
    kspace, maps, points, image = scan()
    once = fastsb.Settings(n_outer=1)
    started = fastsb.reconstruct(kspace, maps, trajectory=points, settings=once, initial=image)
    from_zero = fastsb.reconstruct(kspace, maps, trajectory=points, settings=once, initial=0 * image)
    assert error(started.image, image) < 0.5 * error(from_zero.image, image)
    assert error(fastsb.reconstruct(kspace, maps, trajectory=points, denoiser=lambda *_: image).image, image) < 0.03
    double = fastsb.reconstruct(kspace.astype(complex), maps, trajectory=points).image
    assert double.dtype == complex and error(double, image) < 0.08
    sets = fastsb.espirit(kspace, sets=2, trajectory=points, grid=GRID)
    both = fastsb.reconstruct(kspace, sets, trajectory=points).image
    assert both.shape == (2, *GRID) and error(np.linalg.norm(both, axis=0), abs(image)) < 0.08


@pytest.mark.parametrize("has_maps", [True, False])
def test_a_noisy_coil_is_weighed_down(has_maps):
    kspace, maps, points, image = scan(shots=32, coils=8)
    kspace[2] += 0.4 * noise(kspace.shape[1:], dtype=kspace.dtype)
    result = fastsb.reconstruct(kspace, maps if has_maps else None, trajectory=points, grid=GRID)
    assert magnitude_error(result, image) < 0.08


def test_lost_spokes_count_as_unsampled():
    kspace, maps, points, _ = scan((32, 32), 24)
    expected = fastsb.reconstruct(kspace[:, 4:], maps, trajectory=points[4:]).image
    kspace[:, :4] = 0
    assert error(fastsb.reconstruct(kspace, maps, trajectory=points).image, expected) < 1e-4


def test_mistakes_are_named():
    kspace, maps, points, _ = scan((32, 32), 16)
    with pytest.raises(ValueError, match="does not fit kspace"):
        fastsb.reconstruct(kspace[:, 1:], maps, trajectory=points)
    with pytest.raises(ValueError, match="kspace's 6 coils"):
        fastsb.reconstruct(kspace, maps[1:], trajectory=points)
    with pytest.raises(ValueError, match=r"on the grid \(40, 40\)"):
        fastsb.reconstruct(kspace, maps, trajectory=points, grid=(40, 40))
    with pytest.raises(ValueError, match="broadcast to the samples"):
        fastsb.reconstruct(kspace, maps, np.ones((32, 32)), trajectory=points)
    with pytest.raises(ValueError, match="beyond the grid"):
        fastsb.Solver(maps, trajectory=2 * points)
    with pytest.raises(TypeError, match="a mask, or else a trajectory"):
        fastsb.Solver(maps)
    with pytest.warns(fastsb.FastsbWarning, match="axes swapped"):
        fastsb.reconstruct(kspace, maps, trajectory=-points)
    with pytest.warns(fastsb.FastsbWarning, match="all zero"):
        assert not fastsb.reconstruct(0 * kspace, maps, trajectory=points).image.any()
    kspace[0, 0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fastsb.reconstruct(kspace, maps, trajectory=points)


def test_espirit_gives_the_maps_that_reconstruct_estimates_where_arms_are_missing():
    radii = 24 * np.sqrt(np.linspace(0, 1, 400, endpoint=False))
    points = radii * np.exp(2j * np.pi * (radii + np.arange(0, 12, 2)[:, None]) / 12)
    points = np.stack([points.imag, points.real], axis=-1)
    kspace = fastsb.simulate_kspace(fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 8), trajectory=points)
    own = fastsb.reconstruct(kspace, trajectory=points, grid=GRID).maps
    assert error(fastsb.espirit(kspace, trajectory=points, grid=GRID), own) < 1e-3


def test_maps_from_a_spiral_that_lacks_every_second_arm():
    image, maps = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 8)
    radii = 24 * np.sqrt(np.linspace(0, 1, 400, endpoint=False))
    points = radii * np.exp(2j * np.pi * (radii + np.arange(0, 12, 2)[:, None]) / 12)
    kspace = fastsb.simulate_kspace(image, maps, noise=0.01, trajectory=points)
    assert magnitude_error(fastsb.reconstruct(kspace, trajectory=points, grid=GRID), image) < 0.1
    with pytest.raises(ValueError, match="too sparse"):
        fastsb.reconstruct(kspace[:, :1], trajectory=points[:1], grid=GRID)


def test_maps_hold_up_to_the_edge_of_a_filled_field_of_view():
    _, maps, points, image = wide_scan("a chest that is too large")
    kspace = fastsb.simulate_kspace(image, maps, noise=0.01, trajectory=points)
    assert magnitude_error(fastsb.reconstruct(kspace, trajectory=points, grid=GRID), image) < 0.06
