"""Defects are repaired where the data show them, and only there. Warnings are errors."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastsb
from fastsb import Frame, Settings
from fastsb._runtime.centred import crop
from tests import faulty_scans as faulty
from tests import reference
from tests.helpers import error, noise, scan

AS_ESTIMATED = Settings(repair=False)
FAULTS = {
    "cropped, full": (lambda: faulty.steep_phase("full"), "cut off"),
    "cropped, 4 coils": (faulty.steep_phase, "cut off"),
    "cropped, random": (lambda: faulty.steep_phase("random", (112, 144), 8), "cut off"),
    "cropped, radial": (lambda: faulty.steep_phase("radial"), "cut off"),
    "edges, slice": (faulty.reaching_the_edges, "both edges"),
    "edges, volume": (lambda: faulty.reaching_the_edges(grid=(40, 36, 44)), "both edges"),
    "edges, large volume": (lambda: faulty.reaching_the_edges(grid=(56, 48, 52)), "both edges"),
    "edges, cine": (lambda: faulty.reaching_the_edges("random"), "both edges"),
    "gap": (faulty.gap_at_the_centre, "gap at the centre"),
    "gap, noisy": (lambda: faulty.gap_at_the_centre(1.5, sigma=0.03), "gap at the centre"),
    "echoes": (faulty.cancelling_echoes, "frames cancel"),
    "echoes of few spokes": (lambda: faulty.cancelling_echoes(13), "frames cancel"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_repair_comes_close_to_the_true_maps_and_says_so(name):
    make, words = FAULTS[name]
    case = make()
    result, before = case.solve(), case.solve_quietly(settings=AS_ESTIMATED)
    assert case.error(result) < 1.25 * case.error(case.solve(case.maps)) < case.error(before)
    assert any(words in note for note in result.notes)
    assert before.notes == ()
    assert result.misfit.max() < before.misfit.max()


def test_a_lone_spot_outside_the_maps_is_restored():
    case = faulty.lone_spot()
    assert case.solve(settings=AS_ESTIMATED).image[9, 11] == 0
    assert abs(case.solve().image[9, 11]) == pytest.approx(abs(case.truth[9, 11]), rel=0.1)


def test_mending_the_edges_of_an_interleaved_cine_leaves_only_the_ghosts_of_its_motion():
    case = faulty.reaching_the_edges("interleaved")
    assert case.error(case.solve()) < 0.35 * case.error(case.solve_quietly(settings=AS_ESTIMATED))


@pytest.mark.parametrize("coils", [4, 16])
@pytest.mark.parametrize("sampling", ["even", "lines"])
def test_tissue_whose_maps_cannot_be_told_from_its_alias_stays_out_with_a_warning(sampling, coils):
    case = faulty.steep_phase(sampling, coils=coils)
    with pytest.warns(fastsb.FastsbWarning, match="cut off tissue"):
        result = case.solve()
    assert np.array_equal(result.image, case.solve_quietly(settings=AS_ESTIMATED).image)
    assert case.error(case.solve(case.maps)) < 0.1 * case.error(result)


@pytest.mark.parametrize(("contrast", "step"), [(1, 2), (1, 3), (2, 2)])
def test_a_separate_reference_puts_a_ghost_back(contrast, step):
    case = faulty.ghost_in_the_reference(contrast, step)
    result = case.solve()
    assert case.error(result) < 0.5 * case.error(case.solve(settings=AS_ESTIMATED))
    assert ["ghosts" in note for note in result.notes] == [True]


def test_a_reference_of_another_scan_gives_way_to_the_own_centre():
    kspace, maps, truth = scan((64, 64), 8, calibration=20)
    other = fastsb.simulate_kspace(truth, maps[::-1], noise=0.01)[..., 20:44]
    result = fastsb.reconstruct(Frame(kspace, other))
    assert "its own centre" in result.notes[0]
    assert fastsb.nrmse(result.image, truth) < 1.1 * fastsb.nrmse(fastsb.reconstruct(kspace).image, truth)


@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.2])
@pytest.mark.parametrize("pattern", ["lines", "regular", "poisson"])
@pytest.mark.parametrize("coils", [2, 12])
def test_a_sound_scan_is_left_alone(coils, pattern, sigma):
    kspace = scan((80, 72), coils, sigma, pattern=pattern)[0]
    result = fastsb.reconstruct(kspace)
    assert result.notes == ()
    assert np.array_equal(result.image, fastsb.reconstruct(kspace, settings=AS_ESTIMATED).image)


@pytest.mark.parametrize(("name", "step"), [("brain4_256", 4), ("brain4_256", 2), ("brain7_t1", 3)])
def test_a_real_head_that_reaches_both_ends_of_the_readout_gains_even_with_no_coil_to_spare(real_scan, name, step):
    images = reference.ifft(crop(np.load(real_scan(f"{name}.npy")), (128, 128)), (1, 2))[:, 25:-25]
    full = reference.fft(images, (1, 2)).astype(np.complex64)
    frame = Frame(full * faulty.even_lines(128, step, 0), full[..., 52:76])
    case = faulty.Faulty(frame, None, np.linalg.norm(images, axis=0), {})
    assert case.error(case.solve()) < 0.8 * case.error(case.solve_quietly(settings=AS_ESTIMATED))


@pytest.mark.parametrize("make", [faulty.steep_phase, faulty.reaching_the_edges, faulty.ghost_in_the_reference])
def test_the_settings_of_a_result_repeat_its_repairs_and_a_callback_sees_one_run(make):
    case, seen = make(), []
    result = case.solve(callback=lambda progress: seen.append(progress.iteration))
    again = case.solve(settings=result.settings)
    assert result.notes
    assert again.notes == result.notes
    assert error(again.image, result.image) < 1e-4
    assert seen == list(range(1, result.settings.n_outer + 1))


@pytest.mark.parametrize("make", [faulty.steep_phase, faulty.reaching_the_edges])
def test_the_mended_maps_give_the_image_again_and_pickle(make):
    case = make()
    result = pickle.loads(pickle.dumps(case.solve()))
    assert error(case.solve(result.maps).image, result.image) < 0.01


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_repairs_do_not_depend_on_the_units_or_the_precision(scale, dtype):
    for case in (faulty.steep_phase(), faulty.reaching_the_edges()):
        result = case._replace(data=(scale * case.data).astype(dtype)).solve()
        assert error(abs(result.image / scale), abs(case.solve().image)) < 0.01


def test_a_noisy_coil_does_not_spoil_a_repair():
    case = faulty.reaching_the_edges()
    case.data[3] += 0.1 * np.random.default_rng(0).standard_normal(case.data[3].shape) * (case.data[3] != 0)
    assert case.error(case.solve_quietly()) < 1.25 * case.error(case.solve_quietly(case.maps))


def test_given_maps_are_never_changed():
    case = faulty.steep_phase()
    maps = fastsb.espirit(case.data)
    solver = fastsb.Solver(maps, case.data.any(0))
    for solve in (lambda: case.solve(maps), lambda: solver.solve(case.data)):
        with pytest.warns(fastsb.FastsbWarning, match="cut off tissue"):
            result = solve()
        assert np.array_equal(result.maps, maps)
        assert result.notes == ()


def test_the_papers_settings_repair_nothing_and_still_show_the_misfit():
    case = faulty.steep_phase()
    result = case.solve(settings=Settings.paper())
    assert error(result.maps, fastsb.espirit(case.data)) < 1e-5
    assert result.misfit.max() > 0.3


@pytest.mark.parametrize("make", [faulty.steep_phase, faulty.reaching_the_edges])
def test_frames_that_share_their_maps_share_their_repair_and_keep_their_phase(make, tmp_path):
    case, turns = make(), np.exp(0.4j * np.arange(3))
    np.save(tmp_path / "echoes.npy", (case.data * turns[:, None, None, None]).astype(np.complex64))
    echoes = fastsb.load(tmp_path / "echoes.npy", axes="echo,coil,y,x")
    with ThreadPoolExecutor(2) as executor:
        results = fastsb.reconstruct_batch(echoes, executor=executor)
    sent = pickle.loads(pickle.dumps(echoes[2]))
    others = [fastsb.reconstruct(echoes[0]), fastsb.reconstruct_batch(echoes)[1], fastsb.reconstruct(sent)]
    for result, other, turn in zip(results, others, turns, strict=True):
        assert result.notes == other.notes != ()
        assert np.array_equal(result.maps, results[0].maps)
        assert error(other.maps * other.image, result.maps * result.image) < 1e-3
        assert error(result.image, turn * results[0].image) < 0.01
        assert case.error(result) < 1.25 * case.error(case.solve(case.maps))
    assert case._replace(data=echoes[0]).solve_quietly(settings=AS_ESTIMATED).notes == ()


def test_the_best_settings_are_never_much_worse_than_the_defaults():
    for case in (faulty.reaching_the_edges("interleaved"), faulty.ghost_in_the_reference(), faulty.lone_spot()):
        assert case.error(case.solve(settings=Settings.best())) < 1.05 * case.error(case.solve())


def test_repair_is_a_flag():
    assert dataclasses.replace(Settings(), repair=False) == AS_ESTIMATED != Settings()
    with pytest.raises(TypeError, match="repair"):
        Settings(repair="no")


@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_fold_over_gets_a_second_set_and_the_result_keeps_its_shapes(step):
    case = faulty.folded_over(step)
    result, two = case.solve(), case.solve(sets=2)
    assert (result.image.shape, result.maps.shape, two.image.shape) == ((96, 72), (8, 96, 72), (2, 96, 72))
    assert ["second set" in note for note in result.notes] == [True]
    assert error(abs(result.image), np.linalg.norm(two.image, axis=0)) < 1e-4
    assert error(result.maps * result.image, (two.maps * two.image[:, None]).sum(0)) < 1e-4
    assert error(np.sign(result.image) * abs(two.image[0]), two.image[0]) < 1e-4


def test_merged_sets_suit_a_callback_a_start_and_a_denoiser():
    case, seen = faulty.folded_over(), []
    result = case.solve(callback=lambda progress: seen.append(progress.image))
    assert np.array_equal(seen[-1], result.image)
    assert case.error(case.solve(initial=result.image)) < 1.1 * case.error(result)
    denoised = case.solve(denoiser=lambda image, sigma: image.reshape(96, 72) * (abs(image) > sigma))
    assert case.error(denoised) < 0.5 * case.error(case.solve_quietly(sets=1))


def spoiled(defect, kind):
    """A scan with a defect; and the same as a user who knew of it would pass it."""
    grid, chance = (24, 48, 48) if kind == "volume" else (80, 80), np.random.default_rng(1)
    truth = (
        fastsb.simulate_object(grid, anatomy="heart", frames=5) if kind == "series" else fastsb.simulate_object(grid)
    )
    maps, options = fastsb.simulate_maps(grid, 8), {}
    if kind == "radial":
        options = {"trajectory": fastsb.sampling_trajectory(grid, 60), "grid": grid}
    mask = True if options else faulty.even_lines(grid[-2], 2, 16)[:, None]
    data = faulty.sampled(truth, maps, mask, 0.005, options.get("trajectory"))
    first, is_hit = data[0] if kind == "series" else data, np.zeros(data.shape[-3 if kind == "volume" else -2 :], bool)
    if defect == "spikes":
        is_hit[..., [10, 14, 36], [5, 40, 12]] = True
        is_hit &= np.arange(24)[:, None, None] == 7 if kind == "volume" else True
        first[:, is_hit] += 0.3 * abs(first).max() * noise((8, 3))
    else:
        is_hit[..., [8, 14] if kind == "volume" else [22, 52], :] = True
        first[:, is_hit] *= np.exp(2j * np.pi * chance.random(is_hit.sum()))
    informed = data.copy()
    (informed[0] if kind == "series" else informed)[:, is_hit] = 0
    return (faulty.Faulty(each, maps, truth, options, kind == "series") for each in (data, informed))


@pytest.mark.parametrize("has_maps", [False, True])
@pytest.mark.parametrize("kind", ["slice", "volume", "series", "radial"])
@pytest.mark.parametrize("defect", ["spikes", "lines"])
def test_spikes_and_garbled_lines_are_left_out(defect, kind, has_maps):
    case, informed = spoiled(defect, kind)
    maps = case.maps if has_maps else None
    result = case.solve(maps)
    assert any(defect in note for note in result.notes)
    assert (
        case.error(result)
        < 1.2 * case.error(informed.solve(maps))
        < case.error(case.solve_quietly(maps, settings=AS_ESTIMATED))
    )


def test_garbled_lines_within_the_calibration_region_do_not_spoil_the_maps():
    kspace, _, truth = scan((96, 96), 8, 0.005, 2, "regular", 24)
    lines = [41, 56] if kspace[0, 0].all() else (slice(None), [41, 56])
    garbled = kspace.copy()
    garbled[:, *np.index_exp[lines]] *= np.sign(noise(kspace[0][lines].shape))
    assert fastsb.nrmse(fastsb.reconstruct(garbled).image, truth) < 1.5 * fastsb.nrmse(
        fastsb.reconstruct(kspace).image, truth
    )


@pytest.mark.parametrize("factor", [3, 8])
def test_a_noisy_coil_counts_less(factor):
    kspace, maps, truth = scan((96, 96), 6, 0.02, 3, "regular", 20)
    kspace[2] += 0.02 * ((factor**2 - 1) / 2) ** 0.5 * noise((96, 96)) * kspace.any(0)
    gains = np.float32([1, 1, factor, 1, 1, 1])[:, None, None]
    result, by_hand = fastsb.reconstruct(kspace), fastsb.reconstruct(kspace / gains, maps / gains)
    assert "coil 2 " in result.notes[0]
    assert fastsb.nrmse(result.image, truth) < 1.25 * fastsb.nrmse(by_hand.image, truth)
    assert fastsb.reconstruct(kspace, settings=AS_ESTIMATED).notes == ()


@pytest.mark.parametrize(("radius", "height"), [(3, 0.2), (1, 1)])
def test_a_marker_beside_the_head_stays_where_it_is(radius, height):
    truth, (y, x) = np.pad(fastsb.simulate_object((128, 96)), [(0, 0), (32, 32)]), np.ogrid[:128, :160]
    spot = np.hypot(y - 50, x - 20) < radius
    truth = truth + spot * height * np.percentile(abs(truth), 99)
    image = fastsb.reconstruct(
        faulty.sampled(truth, fastsb.simulate_maps((128, 160), 6), faulty.even_lines(160, 2), 0.015)
    ).image
    assert abs(image[spot]).mean() == pytest.approx(abs(truth[spot]).mean(), rel=0.2)
    assert abs(abs(image) - abs(truth))[np.roll(spot, 80, 1)].mean() < 0.1


@pytest.mark.parametrize(
    "make",
    [faulty.folded_over, faulty.ghost_in_the_reference, faulty.lone_spot, lambda: next(spoiled("spikes", "slice"))],
)
def test_repairs_survive_when_the_maps_are_passed_back(make):
    case = make()
    result = case.solve()
    assert result.notes
    assert error(case.solve(result.maps).image, result.image) < 0.5 * error(
        abs(case.solve_quietly(settings=AS_ESTIMATED).image), abs(result.image)
    )
    assert case.error(case.solve(result.maps)) < 1.15 * case.error(result)


@pytest.mark.parametrize("geometry", ["ring", "one-sided"])
@pytest.mark.parametrize("coils", [None, 4])
def test_the_phase_is_continuous_from_slice_to_slice(geometry, coils):
    head = abs(fastsb.simulate_object((24, 48, 48)))
    images = fastsb.simulate_maps(head.shape, 8, geometry=geometry) * np.sign(noise((8, 1, 1, 1))) * head
    slices = (reference.fft(images, (2, 3)) + 0.005 * noise(images.shape)).swapaxes(0, 1)[6:18]
    slices = slices if coils is None else [fastsb.compress_coils(each, coils=coils) for each in slices]
    found = np.array([result.image for result in fastsb.reconstruct_batch(slices)])
    assert abs(np.angle((found[1:] * found[:-1].conj()).sum((1, 2)))).max() < 0.3


@pytest.mark.parametrize("step", [3, 4])
def test_interleaved_echoes_whose_phase_shifts_the_object_are_centred(step):
    echoes = fastsb.simulate_object((64, 64)) * np.exp((2j * np.pi / step - 0.1) * np.arange(8))[:, None, None]
    masks = (np.arange(64) - np.arange(8)[:, None, None, None]) % step == 0
    with pytest.warns(fastsb.FastsbWarning, match="most central"):
        result = fastsb.reconstruct_series(faulty.sampled(echoes, fastsb.simulate_maps((64, 64), 12), masks))
    assert fastsb.nrmse(result.image, echoes) < 0.1
    assert np.angle(np.vdot(result.image[0], result.image[1])) == pytest.approx(2 * np.pi / step, abs=0.05)
