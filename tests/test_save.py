"""Each output format, read back by another program."""

import dataclasses
import json
import os
import subprocess
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from PIL import Image

import fastsb
from tests.helpers import SINGLE, needs, noise, scan, write_cfl

pytestmark = pytest.mark.usefixtures("in_folder")

IMAGE = noise((20, 24), dtype=SINGLE)
SUFFIXES = [".npy", ".cfl", ".mat", ".h5", ".nii", ".nii.gz", ".png"]


@pytest.mark.parametrize("image", [IMAGE, noise((5, 6, 7), dtype=SINGLE), IMAGE.T], ids=["2D", "3D", "transposed"])
def test_values_come_back(image):
    for suffix in SUFFIXES:
        fastsb.save(f"Ünï code{suffix.upper()}", image)
    np.testing.assert_array_equal(np.load("Ünï code.NPY"), image, strict=True)
    np.testing.assert_array_equal(scipy.io.loadmat("Ünï code.MAT")["image"], image, strict=True)
    np.testing.assert_array_equal(np.fromfile("Ünï code.CFL", SINGLE), image.ravel("F"))
    for suffix in (".NII", ".NII.GZ"):
        np.testing.assert_allclose(nibabel.load(f"Ünï code{suffix}").get_fdata().squeeze(), abs(image), rtol=1e-6)
    with h5py.File("Ünï code.H5") as file:
        np.testing.assert_array_equal(file["image"][0], image)
        np.testing.assert_allclose(file["reconstruction"], abs(image).reshape(-1, *image.shape[-2:]), rtol=1e-6)


def test_h5_records_the_settings_and_the_version():
    fastsb.save("image.h5", IMAGE, settings=fastsb.Settings.paper(2))
    with h5py.File("image.h5") as file:
        assert file.attrs["fastsb_version"] == fastsb.__version__
        assert fastsb.Settings(**json.loads(file.attrs["settings"])) == fastsb.Settings.paper(2)


def test_png_is_a_montage_on_one_grey_scale():
    fastsb.save("image.png", np.ones((3, 20, 24)) * np.reshape([1, 2, 5], (3, 1, 1)))
    with Image.open("image.png") as picture:
        np.testing.assert_array_equal(picture, np.kron([[51, 102], [255, 0]], np.ones((20, 24))))


def test_a_scan_gives_the_crop_and_barts_dimensions():
    write_cfl("scan", np.moveaxis(scan((20, 24))[0], 0, -1)[None])
    source = dataclasses.replace(fastsb.load("scan"), image_grid=(10, 24))
    fastsb.save("image.cfl", IMAGE, scan=source)
    assert Path("image.hdr").read_text().split()[2:7] == ["1", "10", "24", "1", "1"]
    np.testing.assert_array_equal(np.fromfile("image.cfl", SINGLE), IMAGE[5:15].ravel("F"))
    with pytest.raises(ValueError, match="inputs are never overwritten"):
        fastsb.save("scan.hdr", IMAGE, scan=source, force=True)


@needs("bart")
def test_bart_reads_our_cfl():
    fastsb.save("ours.cfl", IMAGE)
    write_cfl("expected", IMAGE)
    for command in ("nrmse -t 1e-7 expected ours", "toimg ours picture"):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    assert Path("picture.png").exists()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_existing_file_needs_force_and_survives_a_failure(suffix, monkeypatch):
    def contents():
        return {path: path.read_bytes() for path in Path().iterdir()}

    def full_disk(_):
        raise OSError(28, "No space left on device")

    fastsb.save(f"image{suffix}", IMAGE)
    before = contents()
    with pytest.raises(FileExistsError, match="force"):
        fastsb.save(f"image{suffix}", IMAGE.T)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full_disk)
        fastsb.save(f"image{suffix}", IMAGE.T, force=True)
    assert contents() == before
    fastsb.save(f"image{suffix}", IMAGE.T, force=True)
    assert contents().keys() == before.keys()
    assert contents() != before


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [("image.jpg", IMAGE, "must end in"), ("image.npy", IMAGE[0], "axes"), ("image.npy", IMAGE * np.nan, "NaN")],
)
def test_bad_arguments(name, image, message):
    with pytest.raises(ValueError, match=message):
        fastsb.save(name, image)
    assert not list(Path().iterdir())
