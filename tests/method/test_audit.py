"""A bad image gets one warning, and following its advice helps. Warnings are errors, so the second run has none."""

import numpy as np
import pytest

import fastsb
from fastsb import Settings
from fastsb._runtime.nonuniform import density_compensation
from tests import faulty_scans as faulty
from tests.helpers import scan


def warned(words, solve, *arguments, **options):
    with pytest.warns(fastsb.FastsbWarning) as caught:
        result = solve(*arguments, **options)
    (warning,) = caught
    assert all(word in str(warning.message) for word in words)
    return result


@pytest.mark.parametrize("sigma", [0.005, 0.05, 0.1])
@pytest.mark.parametrize(
    "spoil", [np.conj, np.flipud, np.fliplr, lambda maps: maps.swapaxes(1, 2), lambda maps: np.roll(maps, 1, 0)]
)
def test_wrong_maps_are_named_at_any_noise_and_leaving_them_out_helps(spoil, sigma):
    kspace, maps, truth = scan((96, 96), 12, sigma, 3, "regular", 20)
    wrong = warned(["the maps may be", "leave them out"], fastsb.reconstruct, kspace, spoil(maps))
    for right in (fastsb.reconstruct(kspace), fastsb.reconstruct(kspace, maps)):
        assert fastsb.nrmse(right.image, truth) < 0.7 * fastsb.nrmse(wrong.image, truth)


@pytest.mark.parametrize("sampling", ["full", "random", "radial"])
def test_cropped_tissue_is_named_and_both_remedies_help(sampling):
    case = faulty.steep_phase(sampling)
    cropped = warned(["cut off tissue", "Repairs are switched off"], case.solve, settings=Settings(repair=False))
    for remedied in (case.solve(), case.solve(case.maps)):
        assert case.error(remedied) < 0.5 * case.error(cropped)


@pytest.mark.parametrize("step", [1, 2, 3])
def test_two_sets_are_advised_for_a_fold_over_if_they_are_ruled_out(step):
    case = faulty.folded_over(step)
    assert case.error(case.solve(sets=2)) < 0.5 * case.error(warned(["sets=2"], case.solve, sets=1))


def test_where_nothing_helps_one_warning_lists_the_causes():
    kspace = scan((64, 64), 8, acceleration=1)[0]
    kspace *= np.exp(1j * np.random.default_rng(0).uniform(-3, 3, 64))
    warned(["fold over", "motion"], fastsb.reconstruct, kspace, scan((64, 64), 8)[1])
    points = fastsb.sampling_trajectory((64, 64), 25)
    kspace = faulty.sampled(
        *scan((64, 64), 8)[:0:-1], trajectory=faulty.spokes(np.arange(25) / 8, np.arange(-32, 32, 0.5))
    )
    warned(["trajectory", "wrong angles"], fastsb.reconstruct, kspace, trajectory=points, grid=(64, 64))


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("sigma", [0.002, 0.05])
@pytest.mark.parametrize(("pattern", "weighting"), [("radial", "root"), ("radial", "counted"), ("spiral", "ramp")])
def test_samples_that_are_weighted_by_their_density_are_refused(pattern, weighting, sigma, coils):
    grid = (96, 96)
    points = fastsb.sampling_trajectory(grid, 80 if pattern == "radial" else 16, pattern=pattern)
    truth, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, coils)
    case = faulty.Faulty(
        faulty.sampled(truth, maps, True, sigma, points), maps, truth, {"trajectory": points, "grid": grid}
    )
    counted = density_compensation(points.reshape(-1, 2), grid, (False, False)).reshape(points.shape[:-1])
    radii = np.linalg.norm(points, axis=-1)
    weights = {"ramp": radii, "root": np.maximum(radii, 0.125) ** 0.5, "counted": counted}[weighting]
    weighted = case._replace(data=case.data * weights.astype(np.float32))
    with pytest.raises(ValueError, match="density weights"):
        weighted.solve()
    assert case.error(case.solve()) < 0.5 * case.error(weighted.solve_quietly(settings=Settings(repair=False)))


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("sigma", [0.002, 0.05])
@pytest.mark.parametrize("power", [0.5, 1])
def test_a_plain_ramp_on_spokes_is_taken_out(power, sigma, coils):
    grid, points = (96, 96), fastsb.sampling_trajectory((96, 96), 80)
    truth, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, coils)
    case = faulty.Faulty(
        faulty.sampled(truth, maps, True, sigma, points), maps, truth, {"trajectory": points, "grid": grid}
    )
    result = case._replace(data=case.data * np.linalg.norm(points, axis=-1).astype(np.float32) ** power).solve()
    assert f"power {power}," in result.notes[0]
    assert case.error(result) < 1.05 * case.error(case.solve(mask=points.any(-1)))  # the ramp has erased the origin


@pytest.mark.parametrize("cycles", [1.5, 4, 6])
@pytest.mark.parametrize(("side", "spokes"), [(96, 80), (64, 60), (64, 100)])
def test_an_echo_off_the_centre_is_not_taken_for_such_weights(cycles, side, spokes):
    grid = (side, side)
    truth = fastsb.simulate_object(grid) * np.exp(2j * np.pi * cycles * np.arange(side) / side)
    points, maps = fastsb.sampling_trajectory(grid, spokes), fastsb.simulate_maps(grid, 8)
    image = fastsb.reconstruct(faulty.sampled(truth, maps, True, 0.02, points), trajectory=points, grid=grid).image
    assert fastsb.nrmse(image, truth) < 0.08


def test_a_spiral_that_sees_beyond_its_grid_is_told_to_widen_it():
    wide, grid = (96, 96), (64, 64)
    truth, maps = fastsb.simulate_object(wide), fastsb.simulate_maps(wide, 8)
    points = fastsb.sampling_trajectory(wide, 16, pattern="spiral")
    kspace, inner = faulty.sampled(truth, maps, trajectory=points), (slice(16, 80),) * 2
    narrow = warned(["larger grid"], fastsb.reconstruct, kspace, trajectory=points * 64 / 96, grid=grid)
    widened = fastsb.reconstruct(kspace, trajectory=points, grid=wide)
    assert fastsb.nrmse(widened.image[inner], truth[inner]) < 0.5 * fastsb.nrmse(narrow.image * 96 / 64, truth[inner])


def test_a_gap_that_the_coils_cannot_fill_is_named_and_filling_it_helps():
    wide, filled = faulty.gap_at_the_centre(3), faulty.gap_at_the_centre(0)
    assert filled.error(filled.solve()) < 0.7 * wide.error(warned(["fill the gap"], wide.solve))


def test_another_start_is_not_taken_for_the_fit():
    kspace, maps, truth = scan((96, 96), 8, acceleration=4)
    for options in ({"settings": Settings(start="sos")}, {"initial": truth[::-1]}):
        assert fastsb.reconstruct(kspace, maps, **options).misfit.max() < 0.2


def test_given_maps_that_fail_only_at_the_edge_earn_a_note():
    case = faulty.reaching_the_edges()
    maps = case.maps.copy()
    maps[:, :4] = case.maps[:, -4:]
    result = case.solve(maps)
    assert "at the edge" in result.notes[0]
    assert case.error(case.solve()) < 0.5 * case.error(result)
