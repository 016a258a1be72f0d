"""What earlier releases stored still opens, and their folders resume. Each folder's make.py wrote its files."""

import dataclasses
import json
import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import fastsb
from fastsb import Settings
from fastsb._cli.main import main
from fastsb._runtime.atomic import members
from tests.helpers import error, run_python
from tests.released.make import INPUT_TIME

RELEASED = Path(__file__).with_name("released")
LATER = [Path(__file__).with_name(name) for name in ("released_0_2", "released_0_3")]


@pytest.fixture(autouse=True)
def study(in_folder, request):
    """A copy of 0.1's, unless another is named, with the times that the receipts go by and that git does not keep."""
    shutil.copytree(getattr(request, "param", RELEASED), in_folder, dirs_exist_ok=True)
    for path in [*Path("scans").iterdir(), *Path().glob("*.npy")]:
        os.utime(path, ns=(INPUT_TIME, INPUT_TIME))
    for receipt in Path().glob("*/.fastsb/*.json"):
        _, time = json.loads(receipt.read_text())["output"]
        for file in members(receipt.parent.parent / receipt.stem):
            os.utime(file, ns=(time, time))
        os.utime(receipt)  # it was written last


def unpickled(name):
    return pickle.loads(Path(f"{name}.pickle").read_bytes())


def entries(folder):
    files = json.loads(Path(folder, "fastsb-report.json").read_text())["files"]
    return {Path(entry["input"]).stem: entry for entry in files}


def resume(command):
    words = command.split()
    assert main(["recon", *words, "--resume"]) == 0
    return {name: entry["status"] for name, entry in entries(words[words.index("-o") + 1]).items()}


def test_settings_unpickle_with_every_field():
    settings = unpickled("settings")
    assert dataclasses.asdict(settings).items() >= {"smoothing": 2, "tv": "anisotropic", "n_outer": 20}.items()
    assert dataclasses.replace(settings) == settings
    assert unpickled("paper") == Settings.paper(1)
    assert fastsb.reconstruct(np.load("scans/slice.npy"), settings=settings).image.any()


def test_a_result_and_a_solver_unpickle_and_agree():
    result, solver = unpickled("result"), unpickled("solver")
    assert result.maps.shape == (3, 24, 28)
    assert len(result.data_residuals) == len(result.pcg_iterations) == 20
    assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
    assert error(solver.solve(np.load("scans/slice.npy")).image, result.image) < 1e-3
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).maps, result.maps)


def test_the_settings_in_its_outputs_are_still_settings():
    with h5py.File("paper/slice.h5") as file:
        image, recorded = file["image"][0], Settings(**json.loads(file.attrs["settings"]))
    assert (recorded.mu, recorded.wavelet) == (1e-3, "db4")
    assert fastsb.nrmse(fastsb.reconstruct(np.load("scans/slice.npy"), settings=recorded).image, image) < 0.03
    stored = scipy.io.loadmat("chosen/slice.mat")
    assert Settings(**json.loads(stored["settings"][0])).n_outer == 10
    assert stored["image"].shape == (24, 28)


def test_its_maps_give_its_image_back_and_its_images_serve_as_references():
    def compared(reference):
        options = fastsb.Options(settings=Settings.paper(1), maps="chosen/slice_maps.cfl", reference=reference)
        (report,) = fastsb.reconstruct_files("scans/slice.npy", "again", options=options, force=True)
        return report.nrmse

    assert compared("paper/slice.h5") < 1e-3
    expected = fastsb.nrmse(np.load("again/slice.npy"), scipy.io.loadmat("chosen/slice.mat")["image"])
    assert compared("chosen/slice.mat") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "command",
    [
        "scans -o default",
        "scans -o pictures --format png",
        "scans/slice.npy -o chosen --n-outer 10 --smoothing 2 --format mat --save-maps maps.cfl",
    ],
)
def test_resume_makes_its_outputs_again_once(command):
    assert set(resume(command).values()) == {"done"}
    assert set(resume(command).values()) == {"skipped"}


def test_resume_keeps_an_output_of_it_that_has_been_edited():
    np.save("default/slice.npy", np.zeros(3))
    assert main(["recon", "scans", "-o", "default", "--resume"]) == 1
    assert np.load("default/slice.npy").shape == (3,)


def test_its_report_keeps_its_findings_and_loses_the_folders_above():
    before = entries("trial")["slice"]
    assert resume("scans/echoes.cfl -o trial") == {"slice": "done", "echoes": "done"}
    after = entries("trial")["slice"]
    assert before["nrmse"] > 0
    assert all(after[name] == before[name] for name in ("nrmse", "notes", "warnings", "frames", "seconds"))
    assert (after["input"], Path(after["output"])) == ("slice.npy", Path("trial/slice.npy"))


@pytest.mark.parametrize("study", LATER, indirect=True, ids=["0.2", "0.3"])
class TestFilesOfLaterReleases:
    def test_settings_keep_an_open_length_apart_from_a_count(self):
        assert unpickled("open") == Settings(smoothing=2)
        assert unpickled("counted") == Settings(n_outer=20) != Settings()

    def test_options_and_reports_open_in_a_process_that_has_imported_nothing(self):
        code = "import pickle; print(*(pickle.load(open(f'{n}.pickle', 'rb')) for n in ('options', 'report')))"
        options = fastsb.Options(sets=2, settings=Settings(smoothing=2))
        assert run_python(code).strip() == f"{options} {fastsb.FileReport('scan.npy', 'image.npy', 'done', frames=1)}"

    def test_a_result_is_whole_and_replays(self):
        result = unpickled("result")
        assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
        again = fastsb.reconstruct(np.load("scans/plain.npy"), result.maps, settings=result.settings)
        assert error(again.image, result.image) < 0.01

    def test_a_solver_keeps_its_trajectory(self):
        image = unpickled("solver").solve(np.load("spokes.npy")).image
        assert fastsb.nrmse(image, fastsb.simulate_object((24, 28))) < 0.15

    @pytest.mark.parametrize("name", ["echo", "spokes"])
    def test_a_scans_frame_gives_its_image_with_its_phase(self, name):
        frame = pickle.loads(pickle.dumps(unpickled(name)))
        assert isinstance(frame, fastsb.Frame) and frame.grid == {"echo": None, "spokes": (24, 28)}[name]
        image, stored = fastsb.reconstruct(frame).image, unpickled(f"{name}_image")
        assert error(image * np.sign(np.vdot(image, stored)), stored) < 0.05  # the maps' common phase is a convention

    def test_a_hand_made_frame_is_whole(self):
        frame = dataclasses.replace(unpickled("own_frame"))
        assert (frame.noise, frame.grid) == (0.02, None)
        np.testing.assert_allclose(frame.kspace, np.load("scans/plain.npy"))

    def test_the_settings_in_its_outputs_replay_them(self):
        with h5py.File("stepped/plain.h5") as file:
            stored = [(file["image"][0], json.loads(file.attrs["settings"]))]
        matlab = scipy.io.loadmat("counted/plain.mat")
        stored.append((matlab["image"], json.loads(matlab["settings"][0])))
        stored.append(
            (np.load("described/plain.npy"), json.loads(Path("described/plain.json").read_text())["settings"])
        )
        for image, values in stored:
            again = fastsb.reconstruct(np.load("scans/plain.npy"), settings=Settings(**values))
            assert fastsb.nrmse(again.image, image) < 0.01

    def test_its_maps_and_images_serve_as_inputs(self):
        options = fastsb.Options(
            settings=Settings(n_outer=20), maps="counted/plain_maps.cfl", reference="counted/plain.mat"
        )
        (report,) = fastsb.reconstruct_files("scans/plain.npy", "again", options=options)
        assert report.nrmse < 0.02

    @pytest.mark.parametrize(
        "command",
        [
            "scans/plain.npy -o stepped --max-pcg 3 --format h5",
            "scans/plain.npy -o counted --n-outer 20 --format mat --save-maps maps.cfl",
            "scans/plain.npy -o described --sidecar",
            "scans/plain.npy -o dicom --format dcm",
            "echoes.npy -o series --axes contrast,coil,y,x --series --format h5",
        ],
    )
    def test_resume_makes_each_kind_of_output_again_once(self, command):
        assert set(resume(command).values()) == {"done"}
        assert set(resume(command).values()) == {"skipped"}
