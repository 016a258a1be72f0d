"""fastMRI, its prostate files and M4Raw, each as its own code reads it."""

import h5py
import nibabel
import numpy as np
import pydicom
import pytest

import fastsb
from fastsb._runtime.centred import root_sum_of_squares
from tests.helpers import SINGLE, scan

pytestmark = pytest.mark.usefixtures("in_folder")


def header(encoded, recon, extra=""):
    spaces = "".join(
        f"<{name}><matrixSize><x>{x}</x><y>{y}</y><z>1</z></matrixSize>"
        f"<fieldOfView_mm><x>{x}</x><y>{y}</y><z>5</z></fieldOfView_mm></{name}>"
        for name, (x, y) in (("encodedSpace", encoded), ("reconSpace", recon))
    )
    return f"<ismrmrdHeader><encoding>{spaces}{extra}</encoding></ismrmrdHeader>"


def write(**contents):
    with h5py.File("scan.h5", "w") as file:
        file.update(contents)
    return "scan.h5"


def centre_crop(image, rows, columns):
    top, left = (image.shape[-2] - rows) // 2, (image.shape[-1] - columns) // 2
    return image[..., top : top + rows, left : left + columns]


@pytest.mark.parametrize("has_target", [True, False])
@pytest.mark.parametrize(
    ("grid", "asked", "kept"),
    [
        ((64, 27), (27, 27), (27, 27)),
        ((64, 27), (32, 32), (27, 27)),
        ((64, 36), (31, 33), (31, 33)),
        ((63, 37), (32, 32), (32, 32)),
    ],
)
def test_a_fastmri_image_lies_on_the_files_own(grid, asked, kept, has_target):
    kspace = scan(grid, acceleration=1)[0]
    target = centre_crop(root_sum_of_squares(kspace), *kept)
    targets = {"reconstruction_rss": target[None]} if has_target else {}
    loaded = fastsb.load(write(kspace=kspace[None], ismrmrd_header=header(grid, asked), **targets))
    np.testing.assert_array_equal(loaded.crop(root_sum_of_squares(loaded.kspace)), target)
    (report,) = fastsb.reconstruct_files("scan.h5", "out", options=fastsb.Options(reference="scan.h5"))
    assert report.nrmse < 0.1


def test_m4raws_slices_have_a_gap():
    kspace = np.stack([scan((32, 32))[0]] * 5)
    write(kspace=kspace, ismrmrd_header=header((32, 32), (32, 32), "<spacingBetweenSlices>6.0</spacingBetweenSlices>"))
    for name in ("image.nii", "image.dcm"):
        fastsb.save(name, np.ones((5, 32, 32)), scan=fastsb.load("scan.h5"))
    assert nibabel.load("image.nii").header.get_zooms() == (1, 1, 6)
    image = pydicom.dcmread("image.dcm/0001.dcm")
    assert (image.SliceThickness, image.SpacingBetweenSlices) == (5, 6)
    (report,) = fastsb.reconstruct_files("scan.h5", "out", format="nii", options=fastsb.Options(frames="::2"))
    assert nibabel.load(report.output).header.get_zooms() == (1, 1, 12)


def prostate(averages, extra=""):
    """Odd and even lines take turns. Its image is that of the lines padded to a square, turned over and cropped."""
    kspace = np.stack([scan((64, 45), acceleration=1, seed=seed)[0] for seed in range(2)]).astype(SINGLE)
    turns = np.stack([kspace * (np.arange(45) % 2 == average % 2) for average in range(averages)])
    padded = np.pad(kspace, [(0, 0)] * 3 + [(9, 10)])
    target = centre_crop(np.stack([np.flipud(root_sum_of_squares(each)) for each in padded]), 32, 32)
    text = header((64, 45), (32, 32), extra)
    return write(
        kspace=turns, calibration_data=kspace[..., 14:30], ismrmrd_header=text, reconstruction_rss=target
    ), target


def test_a_prostate_t2_has_one_image_for_each_slice_which_lies_on_the_files_own():
    path, target = prostate(3)
    loaded = fastsb.load(path)
    assert loaded.frame_axes == {"slice": 2} and loaded[0].calibration is None
    np.testing.assert_allclose([loaded.crop(root_sum_of_squares(frame.kspace)) for frame in loaded], target, atol=1e-5)


def test_one_average_of_a_prostate_takes_its_maps_from_the_calibration_data():
    path, target = prostate(1)
    loaded = fastsb.load(path)
    assert fastsb.nrmse(loaded.crop(fastsb.reconstruct(loaded[1]).image), target[1]) < 0.1


@pytest.mark.parametrize("variable", [None, "kspace"])
def test_a_prostates_diffusion_scan_is_refused(variable):
    path, _ = prostate(3, "<trajectoryDescription><identifier>ConventionalEPI</identifier></trajectoryDescription>")
    with pytest.raises(ValueError, match="EPI"):
        fastsb.load(path, variable=variable)
