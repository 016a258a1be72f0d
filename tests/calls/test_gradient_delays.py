"""Spokes that a scanner's gradient delays have moved."""

import re
import subprocess

import numpy as np
import pytest

import fastsb
from fastsb._calibration.gradient_delays import gradient_delays
from fastsb._operators.sample_points import Trajectory
from tests.helpers import error, magnitude_error, needs, noise

pytest.importorskip("finufft")

GRID = (48, 48)
DELAYS = np.array([[1.2, 0.15], [0.15, 0.7]])
TURNS = {"half": np.pi / 37, "full": 2 * np.pi / 37, "golden": np.pi * (5**0.5 - 1) / 2}


def spokes(turn="golden", count=37, delays=0 * DELAYS, oversampling=2, grid=GRID):
    """Square pixels, and so steps of one physical length."""
    angles = np.arange(count) * TURNS[turn]
    directions = np.stack([np.sin(angles), np.cos(angles)], -1)
    samples = np.arange(max(grid) * oversampling) - max(grid) * oversampling // 2
    points = directions[:, None] * samples[:, None] + (directions @ delays)[:, None]
    return points * np.divide(grid, max(grid) * oversampling)


def sampled(points, coils=6, image=None, grid=GRID):
    """Samples by their definition, which also holds beyond the grid."""
    image = fastsb.simulate_object(grid) if image is None else image
    images = fastsb.simulate_maps(grid, coils) * image if coils > 1 else image[None]
    rows, columns = (
        np.exp(-2j * np.pi * points[..., axis, None] * (np.arange(n) - n // 2) / n) for axis, n in enumerate(grid)
    )
    kspace = (np.tensordot(images, rows, (1, -1)) * np.moveaxis(columns, -1, 0)).sum(1) / np.sqrt(image.size)
    return (kspace + 0.005 * noise(kspace.shape)).astype(np.complex64)


def found(kspace, points, grid=GRID):
    proposals = list(gradient_delays([kspace], [Trajectory(points)], grid))
    return proposals[-1].samples if proposals else np.zeros((2, 2))


def noted(result):
    (note,) = (note for note in result.notes if re.match("gradient delays .* have been corrected", note))
    return [float(number) for number in re.findall(r"-?\d+\.\d+", note)]


@pytest.mark.parametrize("turn", TURNS)
@pytest.mark.parametrize(("coils", "oversampling"), [(6, 2), (1, 2), (4, 1), (6, 4)])
def test_delays_are_found_in_samples(turn, coils, oversampling):
    nominal = spokes(turn, oversampling=oversampling)
    for delays in (0 * DELAYS, DELAYS, -2 * DELAYS):
        kspace = sampled(spokes(turn, 37, delays, oversampling), coils)
        np.testing.assert_allclose(found(kspace, nominal), delays, atol=0.03)


def test_delays_are_found_in_any_order_of_the_samples_and_on_any_grid():
    kspace, points = sampled(spokes(delays=DELAYS)), spokes()
    forms = [
        (kspace.reshape(6, -1), points.reshape(-1, 2)),
        (kspace.swapaxes(1, 2).copy(), points.swapaxes(0, 1)),
        (kspace[..., 36:].copy(), points[:, 36:]),  # an asymmetric echo
        (kspace[:, :5].copy(), points[:5]),
        (sampled(spokes(delays=DELAYS, grid=(36, 60)), grid=(36, 60)), spokes(grid=(36, 60)), (36, 60)),
    ]
    for form in forms:
        np.testing.assert_allclose(found(*form), DELAYS, atol=0.03)


@pytest.mark.parametrize("form", ["alternating", "several lengths", "ramps"])
def test_one_list_of_any_spokes_is_corrected(form):
    points, is_kept = spokes("half"), np.ones((37, 96), bool)
    if form == "alternating":
        points[1::2] = points[1::2, ::-1]
    elif form == "several lengths":
        is_kept = np.arange(96) >= np.arange(37)[:, None] % 3 * 4
    else:
        speeds = np.minimum(np.minimum(np.arange(96), np.arange(96)[::-1]) / 8 + 0.1, 1)
        points = (np.cumsum(speeds) - speeds[:49].sum())[:, None] * (points[:, 49:50] - points[:, 48:49])
    steps = np.gradient(points, axis=1)
    paths = (points, points + steps @ DELAYS + np.gradient(steps, axis=1) @ DELAYS @ DELAYS / 2)
    clean, late = (
        fastsb.reconstruct(sampled(each)[:, is_kept], trajectory=points[is_kept], grid=GRID) for each in paths
    )
    image = fastsb.simulate_object(GRID)
    assert noted(late) == pytest.approx([1.2, 0.7, 0.15], abs=0.02)
    assert magnitude_error(late.image, image) < 1.1 * magnitude_error(clean.image, image)


def test_a_signal_that_recovers_from_an_inversion_is_no_delay():
    recovery = (1 - 1.8 * np.exp(-np.arange(37) / 12))[:, None].astype(np.float32)
    for delays in (0 * DELAYS, DELAYS):
        np.testing.assert_allclose(found(sampled(spokes(delays=delays)) * recovery, spokes()), delays, atol=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_noise_neither_hides_delays_nor_passes_for_them(seed):
    def delays_in_noise(delays):
        kspace = sampled(spokes("half", delays=delays), coils=1)
        return found(kspace + 0.35 * noise(kspace.shape, seed), spokes("half"))

    assert not delays_in_noise(0 * DELAYS).any()
    np.testing.assert_allclose(delays_in_noise(0.5 * DELAYS), 0.5 * DELAYS, atol=0.15)


@pytest.mark.parametrize("delays", [(0, 0), (-0.3, -0.3), (-1.1, -1.1), (0.6, 0.6), (-0.9, -0.3)])
@pytest.mark.parametrize("pattern", ["spiral", "centre-out"])
def test_readouts_that_start_at_the_centre_are_corrected(pattern, delays):
    time = np.arange(400 if pattern == "spiral" else 48) / (400 if pattern == "spiral" else 48)
    if pattern == "spiral":
        radius = time / np.sqrt(0.1 + 0.9 * time)
        path = 24 * radius * np.exp(2j * np.pi * (2 * radius + np.arange(12)[:, None] / 12))
    else:
        path = 24 * time * np.exp(2j * TURNS["golden"] * np.arange(90)[:, None])
    points, steps, image = np.stack([path.imag, path.real], -1), np.arange(len(time)), fastsb.simulate_object(GRID)
    true = np.stack(
        [[np.interp(steps + delay, steps, shot) for shot in points[..., axis]] for axis, delay in enumerate(delays)], -1
    )
    points, true = points[:, :-1], true[:, :-1]  # the gradients outlast the readout
    stated, right = (fastsb.reconstruct(sampled(true), trajectory=each, grid=GRID) for each in (points, true))
    assert magnitude_error(stated.image, image) < 1.15 * magnitude_error(right.image, image)
    if any(delays):
        assert noted(stated) == pytest.approx([*delays, 0], abs=0.1)
    else:
        assert not stated.notes


@pytest.mark.parametrize("turn", TURNS)
def test_a_delayed_scan_comes_out_as_well_as_one_without(turn):
    image, scan = fastsb.simulate_object(GRID), {"trajectory": spokes(turn), "grid": GRID}
    clean, late = (fastsb.reconstruct(sampled(spokes(turn, delays=each)), **scan) for each in (0 * DELAYS, DELAYS))
    assert not clean.notes
    assert noted(late) == pytest.approx([1.2, 0.7, 0.15], abs=0.02)
    assert magnitude_error(late.image, image) < 1.1 * magnitude_error(clean.image, image)


@pytest.mark.filterwarnings("ignore::fastsb.FastsbWarning")
def test_only_a_run_that_may_repair_corrects_them():
    image, maps, points = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 6), spokes()
    kspace, solver = sampled(spokes(delays=DELAYS)), fastsb.Solver(maps, trajectory=points)
    corrected = fastsb.reconstruct(kspace, maps, trajectory=points)
    assert error(solver.solve(kspace).image, corrected.image) < 1e-4
    assert error(solver.forward(image), sampled(points)) < 0.01
    for settings in (fastsb.Settings(repair=False), fastsb.Settings.paper(1)):
        as_given = fastsb.reconstruct(kspace, maps, trajectory=points, settings=settings)
        assert "delays" not in "".join(as_given.notes)
        assert as_given.data_residuals[-1] > 5 * corrected.data_residuals[-1]


def test_the_warning_names_delays_that_are_left():
    with pytest.warns(fastsb.FastsbWarning, match="gradient delays"):
        fastsb.reconstruct(
            sampled(spokes(delays=DELAYS)), trajectory=spokes(), grid=GRID, settings=fastsb.Settings(repair=False)
        )


@pytest.mark.filterwarnings("ignore::fastsb.FastsbWarning")
@pytest.mark.parametrize("fault", ["motion", "spike", "order", "noise"])
def test_other_faults_are_not_taken_for_delays(fault):
    points, chance = spokes(), np.random.default_rng(0)
    kspace = sampled(points)
    if fault == "motion":
        kspace *= np.exp(2j * np.pi * (points * chance.normal(0, 0.03, (37, 1, 2))).sum(-1))
    elif fault == "spike":
        kspace[:, ::9, 49] += abs(kspace).max()
    elif fault == "order":
        kspace = kspace[:, chance.permutation(37)]
    else:
        kspace = noise(kspace.shape, dtype=np.complex64)
    notes = fastsb.reconstruct(kspace, fastsb.simulate_maps(GRID, 6), trajectory=points).notes
    assert not any("have been corrected" in note for note in notes)


@pytest.mark.parametrize("per_frame", [13, 3])
def test_a_golden_angle_series_shares_its_delays(per_frame):
    heart = fastsb.simulate_object(GRID, anatomy="heart", frames=8)

    def solved(delays):
        late = spokes(count=8 * per_frame, delays=delays).reshape(8, per_frame, -1, 2)
        kspace = [sampled(points, image=image) for points, image in zip(late, heart, strict=True)]
        return fastsb.reconstruct_series(kspace, trajectory=spokes(count=8 * per_frame).reshape(late.shape), grid=GRID)

    late = solved(DELAYS)
    assert noted(late) == pytest.approx([1.2, 0.7, 0.15], abs=0.05)
    assert magnitude_error(late.image, heart) < 1.1 * magnitude_error(solved(0 * DELAYS).image, heart)


def test_a_stack_of_stars_is_corrected_in_every_plane():
    grid = (8, 48, 48)
    image, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, 4)

    def stack(delays):
        star = spokes(delays=delays)[:, 3:-3]
        return np.stack([np.insert(star, 0, plane, -1) for plane in range(-4, 4)], 1)

    clean, late = (
        fastsb.reconstruct(
            fastsb.simulate_kspace(image, maps, noise=0.005, trajectory=stack(each)), maps, trajectory=stack(0 * DELAYS)
        )
        for each in (0 * DELAYS, DELAYS)
    )
    assert noted(late) == pytest.approx([1.2, 0.7, 0.15], abs=0.02)
    assert "axes 1 and 2" in late.notes[0]
    assert error(late.image, image) < 1.1 * error(clean.image, image)


def test_maps_on_their_own_and_shared_ones_come_from_the_corrected_spokes():
    image, points = fastsb.simulate_object(GRID), spokes()
    clean, late = sampled(points), sampled(spokes(delays=DELAYS))
    most = 1.1 * magnitude_error(fastsb.reconstruct(clean, trajectory=points, grid=GRID).image, image)
    maps = fastsb.espirit(late, trajectory=points, grid=GRID)
    assert magnitude_error(fastsb.reconstruct(late, maps, trajectory=points).image, image) < most
    for result in fastsb.reconstruct_batch([late, late], trajectory=points, grid=GRID, share_maps=True):
        assert magnitude_error(result.image, image) < most


def test_a_real_scan_gets_back_a_delay_that_is_added_to_its_own(real_scan):
    with np.load(real_scan("radial_phantom4.npz")) as file:
        kspace, points = file["kspace"][:, ::5], file["trajectory"][::5]
    as_stated, early = (
        fastsb.reconstruct(kspace, trajectory=points - delay * np.gradient(points, axis=1), grid=(256, 256))
        for delay in (0, 0.8)
    )
    assert noted(as_stated) == pytest.approx([-0.12, -0.12, 0], abs=0.04)
    assert noted(early) == pytest.approx([0.68, 0.68, 0], abs=0.04)


def test_an_echo_off_the_centre_of_an_oblong_grid_is_no_delay():
    grid, (y, x) = (64, 32), np.ogrid[-1:1:64j, -1:1:32j]
    points, image = spokes("half", grid=grid), fastsb.simulate_object(grid) * np.exp(1j * (8 * y + 2 * x))
    kspace = fastsb.simulate_kspace(
        image, fastsb.simulate_maps(grid, 8, geometry="one-sided"), noise=0.03, trajectory=points
    )
    assert fastsb.reconstruct(kspace, trajectory=points, grid=grid).notes == ()


@needs("bart")
def test_delays_are_those_that_bart_applies_and_estimates(in_folder):
    """BART names the delay along its second coordinate first. Its own estimate is some 0.09 samples off."""
    shape = "-r -G -x 96 -y 31"
    steps = (
        f"traj {shape} wide", f"traj {shape} -O -q 0.9:-0.4:0.2 wide_late", "scale 0.5 wide nominal",
        "scale 0.5 wide_late late", "phantom -k -s 4 -t late ksp", "estdelay -R -r 3 nominal ksp",
    )  # fmt: skip
    said = [subprocess.run(["bart", *step.split()], check=True, capture_output=True, text=True) for step in steps]
    points = np.fromfile("nominal.cfl", np.complex64).real.reshape(31, 96, 3)[..., :2]
    delays = found(np.fromfile("ksp.cfl", np.complex64).reshape(4, 31, 96), points)
    in_barts_order = [delays[1, 1], delays[0, 0], delays[0, 1]]
    assert in_barts_order == pytest.approx([0.9, -0.4, 0.2], abs=0.01)
    assert in_barts_order == pytest.approx(list(map(float, said[-1].stdout.split()[-1].split(":"))), abs=0.1)
