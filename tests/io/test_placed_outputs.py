"""NIfTI and DICOM: every voxel lies where the scan has it, or the output says that it does not know."""

import collections
import dataclasses
import itertools
import json
import os
import subprocess
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import fastsb
from fastsb._findings import collect_warnings
from fastsb._io.save import output_files
from fastsb._io.scan import Geometry
from fastsb._io.stack import Stack
from fastsb._runtime.atomic import members
from tests.helpers import SINGLE, needs, noise, write_stack

pytestmark = pytest.mark.usefixtures("in_folder")

VOXEL = (1.0, 1.5, 3.0)
OBLIQUE = Rotation.from_euler("xyz", (20, -35, 110), degrees=True).as_matrix()
MIRRORED = OBLIQUE * [[1], [-1], [1]]
TILTED = Rotation.from_euler("x", 3, degrees=True).as_matrix() @ OBLIQUE
CENTRE = np.array([12.0, -30.0, 45.0])
ECHO_TIMES = (0.002, 0.0045, 0.007)


def raw_scan(grid=(10, 13), heights=(0,), directions=OBLIQUE, shift=0, **frame_axes):
    """Slices at `heights` along the first one's normal, each `shift` further along the readout."""
    directions = np.broadcast_to(directions, (len(heights), 3, 3))
    positions = CENTRE + np.outer(heights, directions[0, 2]) + np.outer(shift * np.arange(len(heights)), OBLIQUE[0])
    if len(heights) > 1 and "frame" not in frame_axes:
        frame_axes["slice"] = len(heights)
    return fastsb.Scan(
        Path("scan.h5"), "ISMRMRD", 1, grid, frame_axes, grid, None,
        geometry=Geometry(VOXEL, directions, positions), readout=len(grid) - 1,
        echo_times=ECHO_TIMES[: frame_axes.get("contrast", 1)],
    )  # fmt: skip


def images_of(scan):
    return noise((len(scan), *scan.grid), dtype=SINGLE)


def true_places(scan):
    """(frames, *grid, 3) in LPS, voxel by voxel from the definition of a geometry."""
    geometry, places = scan.geometry, np.empty((len(scan), *scan.grid, 3))
    for frame, *index in np.ndindex(places.shape[:-1]):
        own = frame % len(geometry.positions)
        offsets = (np.array(index) - np.array(scan.grid) // 2)[::-1] * VOXEL[: len(index)]
        places[frame, *index] = geometry.positions[own] + offsets @ geometry.directions[own, : len(index)]
    return places


def assert_in_place(path, values, places, tolerance=1e-6):
    """Look each voxel up by its place, so that the file may order its axes as it likes."""
    nifti = nibabel.load(path)
    assert nifti.header["sform_code"] == 1
    volumes = nifti.get_fdata().reshape(*nifti.shape[:3], -1)
    assert volumes.size == values.size
    matrices = [nifti.get_sform(), nifti.get_qform()][: 1 + bool(nifti.header["qform_code"])]
    for matrix in matrices:
        indices = nibabel.affines.apply_affine(np.linalg.inv(matrix), places * [-1, -1, 1])
        whole = np.rint(indices).astype(int).reshape(volumes.shape[3], -1, 3)
        np.testing.assert_allclose(indices.ravel(), whole.ravel(), atol=0.01)
        assert whole.min() >= 0
        found = [volumes[*own.T, moment] for moment, own in enumerate(whole)]
        np.testing.assert_allclose(np.ravel(found), values.ravel(), atol=tolerance * abs(values).max())


def dicom_files(name):
    return sorted(Path(name).iterdir()) if Path(name).is_dir() else [Path(name)]


def dicom_slope(image):
    (mapping,) = image.RealWorldValueMappingSequence
    assert mapping.RealWorldValueIntercept == 0
    return mapping.RealWorldValueSlope


def dicom_values(name):
    images = map(pydicom.dcmread, dicom_files(name))
    return np.array([image.pixel_array * dicom_slope(image) for image in images])


def converted(name):
    os.mkdir(folder := f"from_{name}")
    only_this_file = "y" if Path(name).is_file() else "n"
    options = ["-g", "i", "-s", only_this_file, "-f", "echo%e", "-o", folder]
    subprocess.run(["dcm2niix", *options, name], check=True, capture_output=True)
    return sorted(Path(folder).glob("*.nii"))


def assert_valid(name):
    files = dicom_files(name)
    for file in {files[0], files[-1]}:
        said = subprocess.run(["dciodvfy", file], capture_output=True, text=True, check=False)
        assert said.returncode == 0, said.stderr
        assert "Error" not in said.stderr


REGULAR = {
    "slice": raw_scan(),
    "stack with gaps": raw_scan(heights=(0, 4, 8)),
    "descending, left-handed": raw_scan(heights=(8, 4, 0), directions=MIRRORED),
    "oblique volume": raw_scan((6, 10, 13)),
    "left-handed volumes in time": raw_scan((5, 10, 13), directions=MIRRORED, repetition=2),
    "cine": raw_scan(phase=4),
    "stack in time": raw_scan(heights=(0, 4), repetition=2, phase=3),
    "echoes": raw_scan(heights=(0, 4), contrast=3),
}
CHOSEN = {
    "one slice at three times": raw_scan(heights=(4, 4, 4), frame=3),
    "one place for all frames": raw_scan(heights=(4,), frame=3),
    "two slices twice": raw_scan(heights=(0, 8, 0, 8), frame=4),
    "sheared": raw_scan(heights=(0, 4, 8), shift=2),
}
IRREGULAR = {
    "uneven": raw_scan(heights=(0, 4, 8.3)),
    "not parallel": raw_scan(heights=(0, 4), directions=[OBLIQUE, TILTED]),
    "turned within the plane": raw_scan(heights=(0, 4), directions=[OBLIQUE, MIRRORED]),
    "all in one place": raw_scan(heights=(0, 0)),
    "slabs": raw_scan((4, 10, 13), heights=(0, 40)),
    "chosen out of order": raw_scan(heights=(4, 8, 0), frame=3),
}


def each(cases):
    return pytest.mark.parametrize("scan", cases.values(), ids=cases)


@each(REGULAR | CHOSEN)
def test_nifti_places_every_voxel_with_time_fourth(scan):
    fastsb.save("image.nii.gz", images_of(scan), scan=scan)
    assert_in_place("image.nii.gz", abs(images_of(scan)), true_places(scan))
    assert nibabel.load("image.nii.gz").header["qform_code"] == (scan is not CHOSEN["sheared"])


@each(IRREGULAR)
def test_nifti_claims_no_orientation_that_it_cannot_hold(scan):
    with pytest.warns(fastsb.FastsbWarning, match="claims no orientation"):
        fastsb.save("image.nii", images_of(scan), scan=scan)
    nifti = nibabel.load("image.nii")
    assert nifti.header["qform_code"] == nifti.header["sform_code"] == 0
    assert nifti.header.get_zooms()[:3] == VOXEL
    np.testing.assert_allclose(nifti.get_fdata().T, abs(images_of(scan)), rtol=1e-6)


@pytest.mark.parametrize("name", ["image.nii", "image.dcm"])
def test_a_plain_array_has_its_voxel_size_and_a_note_but_no_orientation(name):
    scan = dataclasses.replace(raw_scan(), geometry=Geometry(VOXEL), readout=None)
    stack = Stack(images_of(scan), {}, {}, scan.grid, np.dtype(SINGLE), scan)
    write_stack(Path(name), stack)
    assert ["no orientation" in note for note in stack.notes] == [True]
    if name == "image.nii":
        header = nibabel.load(name).header
        assert header["qform_code"] == header["sform_code"] == 0
        assert (header.get_data_shape(), header.get_zooms()) == ((10, 13, 1), VOXEL)
    else:
        image = pydicom.dcmread(name)
        assert "ImageOrientationPatient" not in image
        assert (image.Rows, image.PixelSpacing, image.SliceThickness) == (10, [1, 1.5], 3)


@each(REGULAR | CHOSEN | IRREGULAR)
def test_dicom_places_every_voxel(scan):
    fastsb.save("image.dcm", images_of(scan), scan=scan)
    images = [pydicom.dcmread(file) for file in dicom_files("image.dcm")]
    assert Path("image.dcm").is_file() == (len(images) == 1)
    planes = (true_places(scan).reshape(len(images), -1, 3), abs(images_of(scan)).reshape(len(images), -1))
    for image, stored, places, values in zip(images, dicom_values("image.dcm"), *planes, strict=True):
        rows, columns = np.indices(stored.shape)[..., None]
        along_row, along_column = np.reshape(image.ImageOrientationPatient, (2, 3))
        offsets = columns * image.PixelSpacing[1] * along_row + rows * image.PixelSpacing[0] * along_column
        distances, pixels = KDTree(np.array(image.ImagePositionPatient) + offsets.reshape(-1, 3)).query(places)
        assert distances.max() < 1e-4
        np.testing.assert_allclose(stored.ravel()[pixels], values, atol=dicom_slope(image))
        assert (image.SOPClassUID.name, image.ImageType[0]) == ("MR Image Storage", "DERIVED")
        assert "not for diagnosis" in image.SeriesDescription
        assert not any((image.PatientName, image.PatientID, image.PatientBirthDate, image.StudyDate))
    assert len({(image.SeriesInstanceUID, dicom_slope(image), image.WindowWidth) for image in images}) == 1
    assert len({image.SOPInstanceUID for image in images}) == len(images)


@pytest.mark.parametrize("scanners", [(0, 1, 0, 0, 0, -1), (1, 0, 0, 0, 0, -1), (1, 0, 0, 0, 1, 0)])
def test_dicom_lies_as_a_scanners_does_however_it_was_encoded(scanners):
    tilt = Rotation.from_euler("xyz", (12, -9, 15), degrees=True).as_matrix()
    for order, *signs in itertools.product((1, -1), repeat=3):
        in_plane = np.reshape(scanners, (2, 3))[::order] * np.reshape(signs, (2, 1))
        scan = raw_scan(directions=np.vstack([in_plane, np.cross(*in_plane)]) @ tilt)
        fastsb.save("image.dcm", images_of(scan), scan=scan, force=True)
        stated = np.reshape(pydicom.dcmread("image.dcm").ImageOrientationPatient, (2, 3))
        np.testing.assert_allclose(stated, np.reshape(scanners, (2, 3)) @ tilt, atol=1e-6)


def test_each_flow_encoding_is_a_dicom_series_with_the_same_times():
    scan = raw_scan(heights=(0, 4), set=2, phase=3)
    fastsb.save("image.dcm", images_of(scan), scan=scan, phase=True)
    series = collections.defaultdict(list)
    for image in map(pydicom.dcmread, dicom_files("image.dcm") + dicom_files("image_part-phase.dcm")):
        series[image.SeriesInstanceUID, image.SeriesNumber].append(image.TemporalPositionIdentifier)
    assert list(series.values()) == [[1, 1, 2, 2, 3, 3]] * 4
    assert len({number for _, number in series}) == 4


@pytest.mark.parametrize("name", [".DS_Store", "._0001.dcm", "Thumbs.db", "desktop.ini"])
def test_what_a_file_manager_leaves_is_no_part_of_a_dicom_folder(name):
    fastsb.save("image.dcm", np.ones((3, 6, 6)))
    files = members(Path("image.dcm"))
    Path("image.dcm", name).write_bytes(bytes(100))
    assert members(Path("image.dcm")) == files
    fastsb.save("image.dcm", np.ones((2, 6, 6)), force=True)
    assert {path.name for path in Path().rglob("*")} == {"image.dcm", "0001.dcm", "0002.dcm"}


def test_a_magnitude_under_a_phases_name_gets_a_warning():
    with pytest.warns(fastsb.FastsbWarning, match="holds the magnitude"):
        fastsb.save("sub-01_part-phase_T1w.nii", np.ones((6, 6)))


@needs("dciodvfy")
@needs("dcm2niix")
@each(REGULAR)
def test_other_programs_accept_our_dicom_and_find_the_same_volume(scan):
    images, places = images_of(scan) * 1e-7, true_places(scan)
    fastsb.save("image.dcm", images, scan=scan, phase=True)
    for name, values in (("image.dcm", abs(images)), ("image_part-phase.dcm", np.angle(images))):
        assert_valid(name)
        files, slope = converted(name), dicom_slope(pydicom.dcmread(dicom_files(name)[0]))
        assert len(files) == scan.frame_axes.get("contrast", 1)
        for echo, file in enumerate(files):
            own = np.split(np.arange(len(scan)), len(files))[echo]
            assert_in_place(file, values[own] / slope, places[own], tolerance=3e-5)
            assert json.loads(file.with_suffix(".json").read_text())["EchoTime"] == ECHO_TIMES[echo]


@needs("dciodvfy")
@needs("dcm2niix")
@pytest.mark.parametrize(
    ("shape", "series"), [((10, 13), False), ((4, 10, 13), False), ((4, 10, 13), True), ((3, 4, 10, 13), True)]
)
def test_other_programs_accept_dicom_without_geometry(shape, series):
    image = noise(shape, dtype=SINGLE)
    fastsb.save("image.dcm", image, series=series)
    assert_valid("image.dcm")
    fastsb.save("image.nii", image, series=series)
    ours, (theirs,) = nibabel.load("image.nii"), map(nibabel.load, converted("image.dcm"))
    assert ours.header["sform_code"] == theirs.header["sform_code"] == 0
    assert ours.shape[3:] == shape[:1] * series
    found = theirs.get_fdata().T[..., ::-1, :]  # dcm2niix has the columns first, and counts rows from the bottom
    slope = dicom_slope(pydicom.dcmread(dicom_files("image.dcm")[0]))
    expected = np.moveaxis(ours.get_fdata(), -1, 0) if series else ours.get_fdata()
    np.testing.assert_allclose(expected.squeeze(), abs(image), rtol=1e-6)
    np.testing.assert_allclose(slope * found.squeeze(), expected.squeeze(), atol=3e-5 * abs(image).max())


def test_dicom_needs_no_more_memory_for_more_frames():
    def peak(count):
        frames = (np.full((200, 200), index, SINGLE) for index in range(count))
        tracemalloc.start()
        try:
            write_stack(Path(f"{count}.dcm"), Stack(frames, {"phase": count}, {}, (200, 200), np.dtype(SINGLE)))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4) * 1.5 > peak(40)
    np.testing.assert_allclose(dicom_values("40.dcm")[:, 0, 0], range(40), atol=1e-3)


def contents():
    return {path: path.is_dir() or path.read_bytes() for path in Path().rglob("*")}


@needs("dcm2pnm")
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_dicom_of_any_scale_shows_in_a_viewer_that_works_in_integers(scale):
    ramp = np.linspace(0, 1, 1024).reshape(32, 32)
    fastsb.save("image.dcm", scale * (ramp + 1e-3) * np.exp(6j * (ramp - 0.5)), phase=True)
    for name, values in {"image.dcm": scale * (ramp + 1e-3), "image_part-phase.dcm": 6 * (ramp - 0.5)}.items():
        np.testing.assert_allclose(dicom_values(name)[0], values, atol=1e-4 * values.max())
        for window in (["+Wi", "1"], ["+Wm"]):  # the file's own, and the whole range
            subprocess.run(["dcm2pnm", *window, name, "shown.pgm"], check=True)
            shown = np.frombuffer(Path("shown.pgm").read_bytes()[-1024:], np.uint8)
            np.testing.assert_allclose(shown, 255 * ramp.ravel(), atol=8)


def test_a_dicom_folder_is_replaced_whole():
    for count in (5, 3, 1, 2):
        fastsb.save("image.dcm", np.full((count, 6, 6), count), force=True, phase=True)
        np.testing.assert_allclose(dicom_values("image.dcm"), np.full((count, 6, 6), count), rtol=1e-6)
        assert len(dicom_files("image_part-phase.dcm")) == count
        assert set(Path().iterdir()) == set(output_files(Path("image.dcm"), phase=True))
    with pytest.raises(FileExistsError, match="force"):
        fastsb.save("image.dcm", np.ones((6, 6)))


def test_a_dicom_folder_comes_back_if_the_new_one_cannot_take_its_name(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fastsb.save("image.dcm", np.ones((3, 6, 6)))
    before = contents()
    monkeypatch.setattr(Path, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fastsb.save("image.dcm", np.ones((2, 6, 6)), force=True)
    assert contents() == before


@pytest.mark.parametrize("name", ["notes.txt", "0002.dcm", "inner/0001.dcm"])
@pytest.mark.parametrize("comes_late", [False, True])
def test_files_of_others_in_a_dicom_folder_are_never_deleted(name, comes_late):
    def add_file():
        Path("image.dcm", name).parent.mkdir(exist_ok=True)
        Path("image.dcm", name).write_bytes(bytes(128) + b"DICM")

    def frames():
        add_file()
        yield np.ones((6, 6))

    fastsb.save("image.dcm", np.ones((3, 6, 6)))
    with pytest.raises(IsADirectoryError, match="will not delete"):
        if comes_late:
            write_stack(Path("image.dcm"), Stack(frames(), {}, {}, (6, 6), np.dtype(float)))
        else:
            add_file()
            fastsb.save("image.dcm", np.ones((6, 6)), force=True)
    assert os.listdir() == ["image.dcm"]
    assert {"0001.dcm", "0003.dcm", Path(name).parts[0]} <= set(os.listdir("image.dcm"))


@pytest.mark.parametrize(
    ("magnitude", "phase"),
    [
        ("my_image", "my_image_part-phase"),
        ("sub-01_part-mag_T1w", "sub-01_part-phase_T1w"),
        ("sub-01_echo-1_MEGRE", "sub-01_echo-1_part-phase_MEGRE"),
        ("sub-01_run-2_desc-cs_T1w", "sub-01_run-2_part-phase_desc-cs_T1w"),
    ],
)
def test_the_phase_goes_beside_the_magnitude_under_the_names_of_bids(magnitude, phase):
    scan = raw_scan(heights=(0, 4), repetition=2, contrast=3)
    first = images_of(scan)
    sets = np.stack([0.8 * first, 0.6j * first], 1)
    with collect_warnings() as warnings:
        fastsb.save(f"{magnitude}.nii.gz", sets, scan=scan, settings=fastsb.Settings.paper(2), phase=True)
    two_sidecars_apply = magnitude.startswith("sub-") and "part-mag" not in magnitude
    assert [phase.replace("part-phase", "part-mag") in str(each) for each in warnings] == [True] * two_sidecars_apply
    assert set(os.listdir()) == {stem + ending for stem in (magnitude, phase) for ending in (".nii.gz", ".json")}
    assert_in_place(f"{magnitude}.nii.gz", abs(first), true_places(scan))
    assert_in_place(f"{phase}.nii.gz", np.angle(first), true_places(scan))
    described = json.loads(Path(f"{magnitude}.json").read_text())
    assert described["EchoTime"] == [*ECHO_TIMES, *ECHO_TIMES]
    assert described["fastsb_version"] == fastsb.__version__
    assert fastsb.Settings(**described["settings"]) == fastsb.Settings.paper(2)
    assert json.loads(Path(f"{phase}.json").read_text()) == described | {"Units": "rad"}


def test_a_sidecar_alone_and_its_guards():
    scan = raw_scan()
    fastsb.save("image.nii", images_of(scan), scan=scan, sidecar=True)
    fastsb.save("complex.npy", images_of(scan), phase=True)
    assert json.loads(Path("image.json").read_text())["EchoTime"] == ECHO_TIMES[0]
    assert "EchoTime" not in json.loads(Path("complex.json").read_text())
    with pytest.raises(FileExistsError, match=r"image\.json"):
        fastsb.save("image.h5", images_of(scan), sidecar=True)
    with pytest.raises(ValueError, match="holds the magnitude"):
        fastsb.save("sub-01_part-phase_T1w.nii", images_of(scan), phase=True)
    with pytest.raises(ValueError, match="with its phase"):
        fastsb.save("picture.png", images_of(scan), phase=True)
    assert sorted(os.listdir()) == ["complex.json", "complex.npy", "image.json", "image.nii"]
