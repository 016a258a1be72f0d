"""Spokes that a scanner's gradient delays have moved."""

import re
import subprocess

import numpy as np
import pytest

import fastsb
from fastsb._calibration.gradient_delays import Agreement, CentralSpokes, gradient_delays
from fastsb._calibration.spokes import Spokes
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


def found(kspace, points):
    delays = gradient_delays([kspace], [Spokes.of(Trajectory(points))])
    return np.zeros((2, 2)) if delays is None else delays.samples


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
        (sampled(spokes(delays=DELAYS, grid=(36, 60)), grid=(36, 60)), spokes(grid=(36, 60))),
    ]
    for data, nominal in forms:
        np.testing.assert_allclose(found(data, nominal), DELAYS, atol=0.03)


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
    clean, late = (
        fastsb.reconstruct(
            sampled(points + np.gradient(points, axis=1) @ delays)[:, is_kept], trajectory=points[is_kept], grid=GRID
        )
        for delays in (0 * DELAYS, DELAYS)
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
        return gradient_delays([kspace + 0.35 * noise(kspace.shape, seed)], [Spokes.of(Trajectory(spokes("half")))])

    assert delays_in_noise(0 * DELAYS) is None
    late = delays_in_noise(0.5 * DELAYS)
    assert late.are_clear
    np.testing.assert_allclose(late.samples, 0.5 * DELAYS, atol=0.15)


def test_the_residual_of_a_held_out_spoke_is_that_of_a_fit_to_the_others():
    points = spokes(count=5)[:, 45:52] * 2
    central = np.moveaxis(sampled(points / 2, 2), 0, -1)
    group = CentralSpokes(central, points, points[:, 1] - points[:, 0], 0 * central)
    agreement = Agreement(group, DELAYS, 0.1)
    moved = (points + (group.steps @ DELAYS)[:, None]).reshape(-1, 2)
    covariance = group.correlation ** np.square(moved[:, None] - moved).sum(-1)
    samples, expected = agreement._samples, 0
    for spoke in range(5):
        own = np.arange(35) // 7 == spoke
        weights = np.linalg.solve(covariance[~own][:, ~own] + 0.1 * np.eye(28), samples[~own])
        expected += np.square(samples[own] - covariance[own][:, ~own] @ weights).sum()
    assert agreement.held_out_residual() == pytest.approx(expected)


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
    assert "too weakly" in as_stated.notes[0]
    assert noted(early) == pytest.approx([0.8, 0.8, 0], abs=0.15)
    assert early.data_residuals[-1] < as_stated.data_residuals[-1]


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
