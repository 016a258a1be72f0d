"""Estimated maps are mended where the data speak against them, and only there. Warnings are errors."""

import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastsb
from fastsb import Frame, Settings
from fastsb._pipeline import stages
from fastsb._pipeline.repair import Trials
from fastsb._runtime.centred import crop
from tests import faulty_scans as faulty
from tests import reference
from tests.helpers import error, scan

AS_ESTIMATED = Settings(repair=False)
FAULTS = {
    "cropped, full": (lambda: faulty.steep_phase("full"), "cut off"),
    "cropped, 4 coils": (faulty.steep_phase, "cut off"),
    "cropped, random": (lambda: faulty.steep_phase("random", (112, 144), 8), "cut off"),
    "cropped, radial": (lambda: faulty.steep_phase("radial"), "cut off"),
    "edges, slice": (faulty.reaching_the_edges, "both edges"),
    "edges, volume": (lambda: faulty.reaching_the_edges(grid=(40, 36, 44)), "both edges"),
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
    with pytest.warns(fastsb.FastsbWarning, match="aliases too much to restore"):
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


def test_a_true_fold_over_is_not_mended_away():
    case = faulty.folded_over()
    assert case.error(case.solve_quietly()) < 1.02 * case.error(case.solve_quietly(settings=AS_ESTIMATED))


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


@pytest.mark.filterwarnings("ignore:.*the noise of the others")  # the steep phase's echo passes for noise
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
        assert error(other.maps, result.maps) < 1e-3
        assert error(result.image, turn * results[0].image) < 0.01
        assert case.error(result) < 1.25 * case.error(case.solve(case.maps))
    with pytest.warns(fastsb.FastsbWarning):
        assert fastsb.reconstruct(echoes[0], settings=AS_ESTIMATED).notes == ()


def test_the_best_settings_are_never_much_worse_than_the_defaults():
    for case in (faulty.reaching_the_edges("interleaved"), faulty.ghost_in_the_reference(), faulty.lone_spot()):
        assert case.error(case.solve(settings=Settings.best())) < 1.05 * case.error(case.solve())


def test_repair_is_a_flag():
    assert dataclasses.replace(Settings(), repair=False) == AS_ESTIMATED != Settings()
    with pytest.raises(TypeError, match="repair"):
        Settings(repair="no")


@pytest.mark.parametrize("ends", [2, 1, 0])
def test_a_volume_that_reaches_both_ends_of_its_readout_is_spared_the_fit_with_blended_maps(ends, monkeypatch):
    rows = {2: slice(14, 46), 1: slice(0, 32), 0: slice(0, 60)}[ends]
    truth, maps = fastsb.simulate_object((60, 32, 32)), fastsb.simulate_maps((60, 32, 32), 8)
    truth, maps = truth[rows], maps[:, rows] * np.exp(1j * np.outer(range(8), range(60)) / 60)[:, rows, None, None]
    kspace = fastsb.simulate_kspace(truth, maps, noise=0.005) * fastsb.sampling_mask((32, 32), 2, calibration=12)
    starts, start_with = [], Trials.start_with
    monkeypatch.setattr(Trials, "start_with", lambda *arguments: starts.append(1) or start_with(*arguments))
    result = fastsb.reconstruct(kspace)
    assert len(result.notes) == (ends == 2)
    fewer = len(starts)
    monkeypatch.setattr(stages, "foreseen", lambda *_: None)
    assert np.array_equal(fastsb.reconstruct(kspace).image, result.image)
    assert len(starts) == 2 * fewer + (ends == 2)
