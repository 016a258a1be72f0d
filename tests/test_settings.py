"""Settings mean what they show."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest

import fastsb
from fastsb import Settings
from fastsb._cli.main import main
from tests.helpers import error, magnitude_error, scan

KSPACE, MAPS, TRUTH = scan((96, 96), 8, 0.01, 3)


def through_json(settings):
    return Settings(**json.loads(json.dumps(dataclasses.asdict(settings))))


@pytest.mark.parametrize(
    "settings", [Settings(), Settings(n_outer=20), Settings(max_pcg=3), Settings.best(), Settings.paper(2)]
)
def test_every_copy_of_settings_is_equal_and_gives_the_same_image(settings):
    expected = fastsb.reconstruct(KSPACE, MAPS, settings=settings, threads=1).image
    for again in (
        through_json(settings),
        eval(repr(settings)),
        pickle.loads(pickle.dumps(settings)),
        copy.deepcopy(settings),
        dataclasses.replace(settings),
    ):
        assert (again, hash(again), repr(again)) == (settings, hash(settings), repr(settings))
        np.testing.assert_array_equal(fastsb.reconstruct(KSPACE, MAPS, settings=again, threads=1).image, expected)


def test_what_is_left_open_is_none():
    assert (Settings().n_outer, Settings().wavelet, Settings().start) == (None, None, None)


def test_a_wavelet_or_a_start_that_is_named_takes_effect():
    for settings in (Settings(wavelet="db2"), pickle.loads(pickle.dumps(Settings(wavelet="db2")))):
        assert fastsb.reconstruct(KSPACE, MAPS, settings=settings).settings.prior == "wavelet"
    with pytest.raises(ValueError, match="no effect"):
        Settings(wavelet="db3", prior="cosines")
    usual, named = (fastsb.reconstruct(KSPACE, MAPS, settings=Settings(start=start)) for start in (None, "adjoint"))
    assert (usual.settings.start, named.settings.start) == ("fit", "adjoint")
    assert 0 < error(named.image, usual.image) < 0.1


@pytest.mark.parametrize(
    "change",
    [
        {"max_pcg": 3},
        {"n_inner": 2},
        {"tol": 1e-2, "max_pcg": 20},
        {"preconditioner": "jacobi", "max_pcg": 4},
        {"preconditioner": "none", "max_pcg": 4},
        {"tv": "anisotropic"},
        {"tv_weight": 1.5},
        {"wavelet_weight": 0.8},
        {"lam": 0},
    ],
    ids=str,
)
def test_an_option_that_suits_both_priors_keeps_the_default_one(change):
    usual, result = (fastsb.reconstruct(KSPACE, MAPS, settings=each) for each in (None, Settings(**change)))
    assert (result.settings.prior, result.notes) == ("cosines", ())
    assert error(result.image, usual.image) > 0
    assert magnitude_error(result.image, TRUTH) < 1.3 * magnitude_error(usual.image, TRUTH)


@pytest.mark.parametrize("change", [{"mu": 30}, {"wavelet": "haar"}, {"levels": 2}, {"feedback": False}], ids=str)
def test_the_user_is_told_of_an_option_that_selects_the_wavelet(change):
    result = fastsb.reconstruct(KSPACE, MAPS, settings=Settings(**change))
    (note,) = result.notes
    assert result.settings.prior == "wavelet" and note.startswith(next(iter(change))) and "prior" in note
    assert not fastsb.reconstruct(KSPACE, MAPS, settings=Settings(prior="wavelet", **change)).notes


def test_the_command_and_its_report_tell_it_too(in_folder, capsys):
    np.save("scan.npy", KSPACE)
    assert main(["recon", "scan.npy", "-o", "out/", "--wavelet", "haar"]) == 0
    assert "wavelet='haar' selects the paper's wavelet" in capsys.readouterr().out
    assert "selects the paper's wavelet" in (in_folder / "out" / "fastsb-report.json").read_text()


@pytest.mark.parametrize("kind", ["slice", "two sets", "spokes", "series", "two series", "denoiser"])
def test_the_settings_of_any_result_replay_it(kind, in_folder):
    call, kspace, options = fastsb.reconstruct, KSPACE, {}
    if kind == "two sets":
        options = {"sets": 2}
    elif kind == "denoiser":
        options = {"denoiser": lambda image, sigma: image * np.maximum(1 - sigma / (abs(image) + 1e-9), 0)}
    elif kind == "spokes":
        options = {"trajectory": fastsb.sampling_trajectory(TRUTH.shape, 40)}
        kspace = fastsb.simulate_kspace(TRUTH, MAPS, noise=0.01, **options)
    elif "series" in kind:
        call, kspace = fastsb.reconstruct_series, [scan(seed=seed)[0] for seed in range(3)]
    if kind == "two series":
        np.save("scan.npy", np.multiply.outer([1, 0.2], kspace).astype(np.complex64))
        kspace = fastsb.load("scan.npy", axes="contrast,phase,coil,y,x")
    first = call(kspace, **options)
    assert error(call(kspace, settings=through_json(first.settings), **options).image, first.image) < 1e-4
