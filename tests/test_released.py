"""What earlier releases stored still opens, and their folders resume. Each folder's make.py wrote its files."""

import dataclasses
import itertools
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
from fastsb._folders.job import Job
from fastsb._folders.upgrade import was_wrong_in_0_1, was_wrong_in_0_2
from tests.helpers import error, noise, run_python, scan, write_cfl
from tests.raw_files import PROTOCOL, Protocol, Readout, write_ismrmrd, write_ve
from tests.raw_files import readouts as raw_readouts
from tests.released.make import INPUT_TIME

RELEASED = Path(__file__).with_name("released")
RELEASED_0_2 = Path(__file__).with_name("released_0_2")


@pytest.fixture(autouse=True)
def study(in_folder, request):
    """A copy of 0.1's, unless another is named, with the times that the receipts go by and that git does not keep."""
    shutil.copytree(getattr(request, "param", RELEASED), in_folder, dirs_exist_ok=True)
    for path in [*Path("scans").iterdir(), *Path().glob("*.npy")]:
        os.utime(path, ns=(INPUT_TIME, INPUT_TIME))
    for receipt in Path().glob("*/.fastsb/*.json"):
        _, time = json.loads(receipt.read_text())["output"]
        os.utime(receipt.parent.parent / receipt.stem, ns=(time, time))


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
    ("command", "expected"),
    [
        ("scans -o default", {"slice": "skipped", "echoes": "done"}),
        ("scans -o default --no-share-maps", {"slice": "skipped", "echoes": "skipped"}),
        ("scans -o default --smoothing 2", {"slice": "done", "echoes": "done"}),
        ("scans -o pictures --format png", {"slice": "skipped", "echoes": "skipped"}),
        ("scans/slice.npy -o nifti --format nii.gz", {"slice": "done"}),
        ("scans/slice.npy -o paper --paper 1 --format h5", {"slice": "skipped"}),
        ("scans/slice.npy -o paper --format h5", {"slice": "done"}),
        (
            "scans/slice.npy -o chosen --n-outer 10 --smoothing 2 --format mat --save-maps maps.cfl",
            {"slice": "skipped"},
        ),
        ("scans/slice.npy -o chosen --n-outer 20 --smoothing 2 --format mat --save-maps maps.cfl", {"slice": "done"}),
        ("even.npy -o separate --calibration centre.npy", {"even": "done"}),
    ],
)
def test_resume_keeps_what_was_right_and_redoes_what_was_wrong(command, expected):
    assert resume(command) == expected
    assert set(resume(command).values()) == {"skipped"}


@pytest.mark.parametrize(
    ("partitions", "suffix", "wrong"),
    [(1, "npy", False), (1, "nii", False), (1, "cfl", True), (1, "png", True), (8, "npy", False), (8, "nii", True)],
)
def test_which_outputs_of_a_twix_file_were_wrong(partitions, suffix, wrong):
    places = itertools.product(range(16), range(partitions))
    readouts = [Readout(noise((2, 32), line) / (1 + abs(line - 8)), line, partition) for line, partition in places]
    source = write_ve(Path("scan.dat"), readouts, Protocol(32, 16, partitions))  # its pixels are 2 x 3 mm
    assert was_wrong_in_0_1(Job(source, Path(f"image.{suffix}"), None, None, fastsb.Options(), force=False)) == wrong


def test_resume_keeps_what_its_report_said():
    before = entries("trial")["slice"]
    assert resume("scans/slice.npy -o trial --undersample lines --acceleration 1.5") == {"slice": "skipped"}
    after = entries("trial")["slice"]
    assert before["nrmse"] > 0
    assert all(after[name] == before[name] for name in ("nrmse", "notes", "warnings", "frames", "seconds"))


@pytest.mark.parametrize("study", [RELEASED_0_2], indirect=True, ids=["0.2"])
@pytest.mark.parametrize(
    ("command", "redone"),
    [
        ("scans -o default", {"one_coil", "padded", "filtered"}),
        ("scans -o paper --paper 1", set()),
        ("scans -o told --noise 0.02", {"one_coil", "padded"}),
        ("scans/plain.npy -o exact --prior cosines --max-pcg 3", {"plain"}),
        ("scans/plain.npy -o compressed --coils 1", {"plain"}),
    ],
)
def test_resume_redoes_what_0_2_got_wrong(command, redone):
    assert {name for name, status in resume(command).items() if status == "done"} == redone
    assert set(resume(command).values()) == {"skipped"}


def wrong_in_both(source, suffix, **options):
    job = Job(Path(source), Path(f"image.{suffix}"), None, None, fastsb.Options(**options), force=False)
    assert was_wrong_in_0_1(job) or not was_wrong_in_0_2(job, None)
    return was_wrong_in_0_2(job, None)


@pytest.mark.parametrize(
    ("counter", "turn", "suffix", "wrong"),
    [
        (None, -np.pi / 2, "dcm", True),
        ("repetition", 0, "nii", True),
        ("repetition", 0, "npy", False),
        (None, 0, "nii", False),
    ],
)
def test_which_outputs_of_both_releases_were_miswritten(counter, turn, suffix, wrong):
    frames = [{counter: 0}, {counter: 1}] if counter else [{}]
    acquired = [readout for frame in frames for readout in raw_readouts(rotation=(0, 0, turn), **frame)]
    assert wrong_in_both(write_ismrmrd(Path("scan.h5"), acquired, PROTOCOL), suffix) == wrong


def test_which_inputs_both_releases_misread():
    kspace = scan()[0]
    np.save("square.npy", kspace)
    np.savetxt("lines.csv", kspace.any((0, 1)), "%d")
    assert wrong_in_both("square.npy", "npy", mask="lines.csv")
    assert not wrong_in_both("square.npy", "npy")
    write_cfl("cine", np.stack([kspace.T] * 2, -1)[:, :, None, :, None, None])
    assert wrong_in_both("cine.cfl", "npy")
    with h5py.File("odd.h5", "w") as file:
        file["kspace"], file["reconstruction_rss"] = kspace[None], np.ones((1, 33, 33))
    assert wrong_in_both("odd.h5", "npy")


@pytest.mark.parametrize("study", [RELEASED_0_2], indirect=True, ids=["0.2"])
def test_resume_redoes_what_0_2_said_had_failed():
    path = Path("default/.fastsb/plain.npy.json")
    receipt = json.loads(path.read_text())
    receipt["report"]["warnings"] = ["the image had not settled after 60 iterations: it still moved by 0.32%"]
    path.write_text(json.dumps(receipt))
    assert resume("scans -o default")["plain"] == "done"


@pytest.mark.parametrize("study", [RELEASED_0_2], indirect=True, ids=["0.2"])
class TestFilesOfRelease02:
    def test_settings_keep_an_open_length_apart_from_a_count(self):
        assert unpickled("open") == Settings(smoothing=2)
        assert unpickled("counted") == Settings(n_outer=20) != Settings()

    def test_options_and_reports_open_in_a_process_that_has_imported_nothing(self):
        code = "import pickle; print(*(pickle.load(open(f'{n}.pickle', 'rb')) for n in ('options', 'report')))"
        options = fastsb.Options(sets=2, settings=Settings(smoothing=2))
        assert run_python(code).strip() == f"{options} {fastsb.FileReport('scan.npy', 'image.npy', 'done', frames=1)}"

    @pytest.mark.parametrize(("side", "acceleration", "seed"), [(64, 2, 0), (96, 4, 1), (192, 4, 1)])
    def test_a_smooth_object_or_lines_that_miss_the_rim_are_no_reason_to_redo(self, side, acceleration, seed):
        np.save("scan.npy", scan((side, side), acceleration=acceleration, seed=seed)[0])
        assert not was_wrong_in_0_2(Job(Path("scan.npy"), Path("x.npy"), None, None, fastsb.Options(), False), None)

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
        assert error(fastsb.reconstruct(frame).image, unpickled(f"{name}_image")) < 0.05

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
    def test_resume_keeps_each_kind_of_output_until_an_option_changes(self, command):
        assert set(resume(command).values()) == {"skipped"}
        assert set(resume(f"{command} --smoothing 2").values()) == {"done"}
