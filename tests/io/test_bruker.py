"""Reading Bruker ParaVision scans, and converting a study."""

import dataclasses
import json
import shutil
import sys
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
from brukerapi.dataset import Dataset

import fastsb
from fastsb._cli.main import main
from fastsb._io.scan import place_of
from fastsb._io.stack import Stack, frame_affines
from fastsb._runtime.centred import root_sum_of_squares
from tests.bruker_files import OBLIQUE, Study, write
from tests.raw_files import PATIENT

pytestmark = pytest.mark.usefixtures("in_folder")

RARE_ORDER = tuple(np.arange(-12, 12).reshape(4, 6).T.ravel())
OFFSETS = (3.0, -2.3, 4.1)
STUDIES = {
    "plain": Study(),
    "receivers": Study(coils=3),
    "interleaved slices": Study(slices=5, offsets=OFFSETS),
    "slice packages": Study(slices=3, rotations=(OBLIQUE, OBLIQUE[[2, 0, 1]], OBLIQUE[[1, 2, 0]]), offsets=OFFSETS),
    "RARE": Study(slices=3, train=4, steps=RARE_ORDER, coils=2),
    "echoes and repetitions": Study(slices=3, echoes=3, repetitions=2),
    "bipolar echoes": Study(echoes=3, is_bipolar=True, samples=(12, 16)),
    "movie": Study(slices=3, frames=2, echoes=2),
    "movie with the slices slowest": Study(slices=3, frames=2, slices_are_slowest=True),
    "partial Fourier": Study(steps=tuple(range(-9, 12)), samples=(10, 16)),
    "an early echo of full length": Study(samples=(11, 21), offsets=OFFSETS),
    "zero-filled": Study(matrix=(48, 40), steps=tuple(range(-14, 14)), samples=(15, 15), offsets=OFFSETS),
    "anti-aliasing": Study(anti_alias=(2, 1.25, 1), offsets=OFFSETS),
    "odd matrix": Study(matrix=(33, 25), offsets=OFFSETS),
    "volume": Study(matrix=(32, 24, 16), offsets=OFFSETS, coils=2),
    "volume of echoes": Study(matrix=(32, 24, 15), anti_alias=(1, 1, 1.2), offsets=OFFSETS, echoes=2),
    "RARE volume": Study(matrix=(32, 24, 16), train=4, steps=RARE_ORDER),
}


def affines(scan):
    return frame_affines(Stack((), scan.frame_axes, {}, scan.image_grid, np.dtype("f4"), scan))


def assert_in_place(scan, study):
    counts = {"repetition": study.repetitions, "phase": study.frames, "contrast": study.echoes, "slice": study.slices}
    assert scan.frame_axes == {name: count for name, count in counts.items() if count > 1}
    assert (scan.coils, scan.image_grid) == (study.coils, study.matrix[::-1])
    indices = np.moveaxis(np.indices((1, *scan.image_grid)[-3:])[::-1], 0, -1).squeeze()
    for number, (frame, affine) in enumerate(zip(scan, affines(scan), strict=True)):
        truth = study.magnitude(nibabel.affines.apply_affine(affine, indices), **place_of(scan.frame_axes, number))
        np.testing.assert_allclose(scan.crop(root_sum_of_squares(frame.kspace)), truth, atol=2e-3 * truth.max())
        assert truth.max() > 5e3 * 0.7**study.echoes


@pytest.mark.parametrize("version", [5, 6, 7, 360])
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_every_voxel_lies_where_the_subject_has_it(study, version):
    study = dataclasses.replace(study, version=version)
    assert_in_place(fastsb.load(write(Path("3"), study)), study)


@pytest.mark.parametrize(("word", "is_padded"), [(">i4", True), ("<i2", True), ("<f4", False), ("<i4", False)])
def test_each_kind_of_word_and_block(word, is_padded):
    study = Study(matrix=(40, 24), coils=3, word=word, is_padded=is_padded)
    assert_in_place(fastsb.load(write(Path("3"), study)), study)


@pytest.mark.parametrize("version", [5, 6, 360])
@pytest.mark.parametrize("name", ["slice packages", "volume"])
def test_the_voxels_are_those_that_brukerapi_gives_for_the_scanners_images(name, version):
    folder = write(Path("3"), dataclasses.replace(STUDIES[name], version=version))
    for file in ("acqp", "method"):  # it reads only UTF-8
        (folder / file).write_text((folder / file).read_text("latin-1"), "utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = Dataset(folder / ("rawdata.job0" if version == 360 else "fid"), parameter_files=["acqp", "method"])
        expected = np.array(theirs.acquisition_affines())
    columns = [0, 1, 2, 3] if name == "volume" else [0, 1, 3]
    np.testing.assert_allclose(affines(fastsb.load(folder))[..., columns], expected[..., columns], atol=1e-4)


def test_the_readouts_are_in_the_order_that_brukerapi_reads():
    folder = write(Path("3"), dataclasses.replace(STUDIES["RARE"], repetitions=2))
    for file in ("acqp", "method"):
        (folder / file).write_text((folder / file).read_text("latin-1"), "utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = Dataset(folder / "fid").data  # (readout, line, slice, repetition, coil)
    np.testing.assert_array_equal(fastsb.load(folder).kspace, theirs.transpose(3, 2, 4, 1, 0).reshape(6, 2, 24, 32))


def test_what_was_not_acquired_counts_as_unsampled():
    study = Study(steps=(-12, -10, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 8, 10), samples=(6, 16), word="<f4")
    folder = write(Path("3"), study)
    (folder / "fid").write_bytes(np.ones((folder / "fid").stat().st_size // 4, "<f4").tobytes())
    expected = np.isin(np.arange(-12, 12), study.steps)[:, None] & (np.arange(-16, 16) >= -6)
    np.testing.assert_array_equal(fastsb.load(folder).kspace[0] != 0, expected)


def test_version_360_needs_no_reconstruction_of_its_own_and_only_a_movie_misses_it():
    study = dataclasses.replace(STUDIES["RARE"], version=360)
    shutil.rmtree(write(Path("3"), study) / "pdata")
    assert_in_place(fastsb.load("3"), study)
    shutil.rmtree(write(Path("4"), STUDIES["movie"]) / "pdata")
    with pytest.warns(fastsb.FastsbWarning, match="without pdata/1/visu_pars"):
        assert_in_place(fastsb.load("4"), STUDIES["movie"])


def test_gradients_that_contradict_the_steps_get_a_warning():
    with pytest.warns(fastsb.FastsbWarning, match="do not follow its PVM_EncSteps1"):
        fastsb.load(write(Path("3"), Study(changes={"ACQ_spatial_phase_1": np.divide(RARE_ORDER, 12)})))


OTHER_SCANS = {
    "EPI": {"Method": "<Bruker:DtiEpi>", "PVM_EpiNShots": 1},
    "spectroscopy": {"Method": "<Bruker:CSI>", "ACQ_dim_desc": ["Spectroscopic", "Spatial"]},
    "radial or spiral": {"Method": "<Bruker:UTE3D>"},
    "self-gated": {"Method": "<Bruker:IgFLASH>"},
    "1 encoded dimension": {"ACQ_dim": 1},
}
DAMAGE = {
    "truncated": {"NR": 10**8},
    "matrix of 100000000 lines does not fit": {"PVM_Matrix": [32, 10**8]},
    "PVM_EncSteps1 is damaged": {"PVM_EncSteps1": "@999999999*(1)"},
    "PVM_Fov is missing": {"PVM_Fov": None},
    "not 5 slices": {"NSLICES": 5},
    "no whole number of echo trains": {"ACQ_phase_factor": 5},
}


@pytest.mark.parametrize(("words", "changes"), (OTHER_SCANS | DAMAGE).items())
def test_what_is_refused_is_named(words, changes):
    with pytest.raises(ValueError, match=words):
        fastsb.load(write(Path("3"), Study(changes=changes)))


@pytest.mark.parametrize(("change", "words"), [(-4, "truncated"), (1024, "layout is unknown")])
def test_data_of_another_length_are_refused(change, words):
    path = write(Path("3"), Study(slices=2)) / "fid"
    path.write_bytes((path.read_bytes() + bytes(1024))[: path.stat().st_size + change])
    with pytest.raises(ValueError, match=words):
        fastsb.load(path)


def test_errors_for_a_study_an_option_and_a_missing_extra(monkeypatch):
    write(Path("study/3"), Study())
    with pytest.raises(ValueError, match="study; name the folder of one of its scans"):
        fastsb.load("study")
    with pytest.raises(ValueError, match="do not apply"):
        fastsb.load("study/3", axes="y,x")
    monkeypatch.setitem(sys.modules, "brukerapi.jcampdx", None)
    with pytest.raises(ImportError, match=r"fastsb\[bruker\]"):
        fastsb.load("study/3")


@pytest.mark.parametrize("name", ["3", "3/rawdata.job0", "3/acqp"])
def test_the_command_writes_one_placed_image_with_its_time_step(name, capsys):
    study = Study(360, slices=2, repetitions=3, coils=2, offsets=OFFSETS)
    write(Path("3"), study)
    assert main(["info", name]) == main(["recon", name, "-o", "image.nii", "--sidecar", "--series"]) == 0
    nifti = nibabel.load("image.nii")
    places = nibabel.affines.apply_affine(nifti.affine, np.moveaxis(np.indices((32, 24, 2)), 0, -1)) * [-1, -1, 1]
    truth = study.magnitude(places[:, :, 1], slice=1, repetition=2)
    assert fastsb.nrmse(nifti.get_fdata()[:, :, 1, 2], truth) < 0.03
    assert nifti.header.get_zooms() == pytest.approx((0.5, 0.6, 1.5, 0.96))
    said = capsys.readouterr().out
    assert "Bruker ParaVision" in said and "3 frames along repetition" in said
    assert PATIENT not in said + Path("image.json").read_text() + Path("image.nii").read_text("latin-1")


def test_a_study_converts_scan_by_scan(capsys):
    def statuses():
        entries = json.loads(Path("out/fastsb-report.json").read_text())["files"]
        return {Path(entry["input"]).name: (entry["status"], entry["error"]) for entry in entries}

    write(Path("study/1"), Study(5))
    write(Path("study/2"), Study(changes=OTHER_SCANS["EPI"]))
    write(Path("study/10"), Study(360))
    (write(Path("study/11"), Study()) / "fid").unlink()
    for options in ([], ["--resume"]):
        assert main(["recon", "study", "-o", "out", *options]) == 0
        assert statuses()["1"] == statuses()["10"] == ("skipped" if options else "done", None)
        assert statuses()["2"][0] == statuses()["11"][0] == "skipped"
        assert "EPI" in statuses()["2"][1] and "no raw data" in statuses()["11"][1]
        assert "skipped: it is an EPI scan" in capsys.readouterr().out
    assert {path.name for path in Path("out").glob("*.npy")} == {"1.npy", "10.npy"}

    with Path("study/1/method").open("a") as file:
        file.write("$$ edited\n")
    Path("study/10/rawdata.job0").write_bytes(bytes(256))
    assert main(["recon", "study", "-o", "out", "--resume"]) == 1
    assert (statuses()["1"][0], statuses()["10"][0]) == ("done", "failed")
    assert [report.status for report in fastsb.reconstruct_files("study/2", "named")] == ["failed"]


def test_a_folder_of_links_converts_the_scans_and_follows_no_other_folder():
    write(Path("study/3"), Study())
    Path("chosen").mkdir()
    Path("chosen/mouse").symlink_to("../study/3")
    Path("chosen/all.h5").symlink_to("..")
    assert main(["recon", "chosen", "-o", "out"]) == 0
    assert [path.name for path in Path("out").rglob("*.npy")] == ["mouse.npy"]
