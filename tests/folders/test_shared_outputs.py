"""An output folder that several runs and its owner write to loses nothing, and names no folder above the inputs."""

import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastsb
from fastsb._runtime.atomic import locked, whole_file
from tests.folders.test_runs import KSPACE, make_scans
from tests.helpers import TIME_LIMIT, error, scan

pytestmark = pytest.mark.usefixtures("in_folder")


def run(inputs="scans", output="out", *, format="npy", force=False, resume=True, **options):
    options = fastsb.Options(**options)
    return fastsb.reconstruct_files(inputs, output, options=options, format=format, force=force, resume=resume)


def entries(folder="out"):
    return json.loads(Path(folder, "fastsb-report.json").read_text())["files"]


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_of_two_runs_that_want_the_same_names_one_gets_each():
    for site, gain in (("a", 1), ("b", 100)):
        Path(site).mkdir()
        for index in range(12):
            np.save(f"{site}/{index}.npy", gain * KSPACE)
    image = fastsb.reconstruct(KSPACE).image
    code = (
        "from fastsb import reconstruct_files as run; import sys; print(flush=True); input(); run(sys.argv[1], 'out')"
    )
    runs = [
        subprocess.Popen([sys.executable, "-c", code, site], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        for site in "ab"
    ]
    for process in runs:
        process.stdout.readline()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda process: process.communicate(b"\n", TIME_LIMIT), runs))
    done = [entry for entry in entries() if entry["status"] == "done"]
    assert len(done) == len({entry["name"] for entry in done}) == 12
    assert ["exists" in entry["error"] for entry in entries() if entry["status"] == "failed"] == [True] * 12
    for entry in done:
        assert error(np.load(entry["output"]), image * (100 if entry["input"][0] == "b" else 1)) < 1e-4
    assert [path.name for path in Path("out").glob(".*")] == [".fastsb"]


def test_array_jobs_fill_one_folder_and_one_report():
    make_scans(8)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda index: run(f"scans/{index}.npy", resume=False), range(8)))
    assert [(entry["name"], entry["status"]) for entry in entries()] == [(f"{n}.npy", "done") for n in range(8)]


def test_a_writer_waits_for_another_and_leaves_its_partial_file_alone():
    path = Path("image.npy")
    with ThreadPoolExecutor(1) as pool:
        with locked([path]), whole_file(path) as partial:
            partial.write_text("first")
            second = pool.submit(fastsb.save, path, np.ones((4, 4)))
            with pytest.raises(TimeoutError):
                second.result(0.3)
        assert isinstance(second.exception(TIME_LIMIT), FileExistsError)
    assert (os.listdir(), path.read_text()) == (["image.npy"], "first")


def test_long_names_that_start_alike_have_their_own_locks():
    first, second = (Path(f"sub-01_ses-baseline_task-rest_acq-highres_dir-AP_run-0{run}.npy") for run in (1, 2))
    give_up = threading.Event()
    give_up.set()

    def try_to_lock(path):
        with locked([path], give_up.is_set):
            pass

    with ThreadPoolExecutor(1) as pool, locked([first]):
        assert pool.submit(try_to_lock, second).exception() is None
        assert isinstance(pool.submit(try_to_lock, first).exception(), TimeoutError)


def test_resume_follows_the_variable_of_a_file():
    kspace, maps, truth = scan()
    np.save("scan.npy", kspace)
    with h5py.File("maps.h5", "w") as file:
        file["good/maps"], file["bad/maps"] = maps, 2 * maps
    reports = [run("scan.npy", maps=f"maps.h5:{group}/maps")[0] for group in ("bad", "good", "good")]
    assert [report.status for report in reports] == ["done", "done", "skipped"]
    assert fastsb.nrmse(np.load("out/scan.npy"), truth) < 0.1


@pytest.mark.parametrize("name", ["0.dcm/0002.dcm", "0_part-phase.dcm/0001.dcm", "0.json", "0_maps.npy"])
def test_resume_replaces_an_edited_file_only_with_force(name):
    options = {"format": "dcm", "phase": True, "save_maps": "maps.npy"}
    make_scans(1, frames=2)
    run(**options)
    edited = Path("out", name)
    times = edited.stat().st_atime_ns, edited.stat().st_mtime_ns
    edited.write_bytes(content := edited.read_bytes()[:-2] + b"  ")
    os.utime(edited, ns=times)
    options["settings"] = fastsb.Settings(smoothing=2)
    (report,) = run(**options)
    assert (report.status, edited.read_bytes()) == ("failed", content)
    assert "edited" in report.error and "--force" in report.error
    assert run(**options, force=True)[0].status == "done"
    assert edited.read_bytes() != content


def test_resume_reports_a_changed_image_and_takes_a_copy_for_what_it_is():
    make_scans(2)
    run()
    shutil.copytree("out", "copy", copy_function=shutil.copy)
    Path("copy/1.npy").write_bytes(b"damaged")
    assert [report.status for report in run(output="copy")] == ["skipped", "failed"]
    assert Path("copy/1.npy").read_bytes() == b"damaged"


def test_resume_keeps_the_image_of_another_scan_of_the_same_name(monkeypatch):
    for number, patient in enumerate(("Doe", "Roe")):
        Path(patient).mkdir()
        np.save(f"{patient}/scan.npy", KSPACE * (1 + number))
    monkeypatch.chdir("Doe")
    run("scan.npy", "../out")
    before = Path("../out/scan.npy").read_bytes()
    monkeypatch.chdir("../Roe")
    assert "not made from this input" in run("scan.npy", "../out")[0].error
    assert Path("../out/scan.npy").read_bytes() == before


def test_a_run_that_ends_between_its_receipt_and_its_renaming_can_be_resumed(monkeypatch):
    def replace(partial, target):
        if target.name == "0.npy":
            raise OSError("killed")
        os.replace(partial, target)

    make_scans(1)
    run(save_maps="maps.npy")
    smoother = fastsb.Settings(smoothing=2)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        assert run(save_maps="maps.npy", settings=smoother)[0].status == "failed"
    assert run(save_maps="maps.npy", settings=smoother)[0].status == "done"
    assert error(np.load("out/0.npy"), fastsb.reconstruct(KSPACE, settings=smoother).image) < 1e-4


def test_the_report_keeps_every_output_that_is_still_there():
    make_scans(3)
    for index in (0, 1, 2, 0):
        run(f"scans/{index}.npy", resume=False)
    assert [(entry["status"], entry["misfit"] > 0) for entry in entries()] == [("failed", True)] + [("done", True)] * 2
    Path("out/1.npy").unlink()
    Path("out").rename("moved")
    run("scans/0.npy", "moved", format="h5")
    assert [entry["name"] for entry in entries("moved")] == ["0.h5", "0.npy", "2.npy"]


@pytest.mark.parametrize("patient", ["Doe_Jane", "Doe  Jane (1970)"])
@pytest.mark.parametrize("format", ["h5", "nii", "dcm", "cfl", "mat"])
def test_no_folder_that_was_not_given_is_stored(format, patient, in_folder, monkeypatch):
    Path(patient, "visit").mkdir(parents=True)
    monkeypatch.chdir(Path(patient, "visit"))
    for name in ("scan.npy", "../scan.npy"):
        np.save(name, KSPACE)
    np.save("mask.npy", KSPACE.any(0))
    np.save("images.npy", np.fft.fftshift(np.fft.ifft2(KSPACE), (1, 2)))  # a warning names it
    Path("bad.npy").write_text("no array")  # and so does an error
    for _ in range(2):
        inputs = ["scan.npy", "../scan.npy", "images.npy", "bad.npy", "absent.npy"]
        reports = run(inputs, "../../out", format=format, mask="mask.npy", sidecar=True, resume=False)
        assert [Path(report.input) for report in reports] == list(map(Path, inputs))
        for path, content in contents(in_folder / "out").items():
            for secret in ("Jane", "visit", in_folder.name):
                assert secret.encode() not in content + os.fsencode(path.relative_to(in_folder)), path
