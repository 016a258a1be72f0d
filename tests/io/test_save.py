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
from PIL import Image, ImageSequence

import fastsb
from fastsb._io.scan import Geometry
from fastsb._io.stack import Stack
from tests.helpers import SINGLE, needs, noise, scan, write_cfl, write_stack

pytestmark = pytest.mark.usefixtures("in_folder")

IMAGE = noise((20, 24), dtype=SINGLE)
SUFFIXES = [".npy", ".cfl", ".mat", ".h5", ".nii", ".nii.gz", ".dcm", ".png", ".gif"]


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


def described(grid=(20, 24), frame_axes=(), format="ISMRMRD", **private):
    return fastsb.Scan(Path("scan"), format, 1, grid, dict(frame_axes), grid, None, **private)


def read_cfl(stem):
    shape = [int(word) for word in Path(f"{stem}.hdr").read_text().split()[2:]]
    return np.fromfile(f"{stem}.cfl", SINGLE).reshape(shape, order="F")


def assert_in_dimensions(stem, array, dimensions):
    padded = array.reshape(array.shape + (1,) * (16 - array.ndim))
    np.testing.assert_array_equal(read_cfl(stem), np.moveaxis(padded, range(array.ndim), dimensions), strict=True)


@pytest.mark.parametrize("bart_axes", [(1, 0), (2, 0), (1, 2), (2, 1, 0), (1, 2, 0), (2, 0, 1)])
def test_cfl_has_the_scans_dimensions_in_any_order(bart_axes):
    grid = (4, 5, 6)[: len(bart_axes)]
    source, maps = described(grid, {"slice": 2}, bart_axes=bart_axes), noise((2, 2, 3, *grid), dtype=SINGLE)
    fastsb.save("image.cfl", maps[:, :, 0], scan=source)
    assert_in_dimensions("image", maps[:, :, 0], (13, 4, *bart_axes))
    stack = Stack(maps, source.frame_axes, {"set": 2, "coil": 3}, grid, maps.dtype, source, phase=True)
    write_stack(Path("maps.cfl"), stack)
    assert_in_dimensions("maps", maps, (13, 4, 3, *bart_axes))
    assert not Path("maps.json").exists()


@pytest.mark.parametrize(
    ("format", "names", "dimensions"),
    [
        ("ISMRMRD", "phase slice", (10, 13)),
        ("ISMRMRD", "phase repetition", (11, 10)),
        ("ISMRMRD", "set contrast", (6, 5)),
        ("npy", "frame slice", (11, 13)),
        ("npy", "frame phase", (13, 10)),
        ("BART cfl", "phase slice", (11, 13)),
    ],
)
def test_time_is_an_axis_in_cfl_and_h5(format, names, dimensions):
    frame_axes, images = dict(zip(names.split(), (2, 3), strict=True)), noise((6, 20, 24), dtype=SINGLE)
    for name in ("image.cfl", "image.h5"):
        fastsb.save(name, images, scan=described(frame_axes=frame_axes, format=format))
    assert_in_dimensions("image", images.reshape(2, 3, 20, 24), (*dimensions, 0, 1))
    with h5py.File("image.h5") as file:
        assert list(json.loads(file.attrs["frame_axes"]).items()) == list(frame_axes.items())
        np.testing.assert_array_equal(file["image"], images)


@pytest.mark.parametrize("source", [None, described(frame_axes={"frame": 3})], ids=["plain", "frames of a scan"])
def test_series_says_that_the_first_axis_is_time(source):
    images = noise((3, 20, 24), dtype=SINGLE)
    for name in ("image.cfl", "image.nii"):
        fastsb.save(name, images, scan=source, series=True)
    assert_in_dimensions("image", images, (10, 0, 1))
    np.testing.assert_allclose(nibabel.load("image.nii").dataobj[:, :, 0], np.moveaxis(abs(images), 0, -1), rtol=1e-6)
    with pytest.raises(ValueError, match="frames in time"):
        fastsb.save("slices.nii", images, scan=described(frame_axes={"slice": 3}), series=True)
    with pytest.raises(ValueError, match="a series must be"):
        fastsb.save("slice.nii", IMAGE, series=True)


def movie(name):
    with Image.open(name) as picture:
        assert picture.info["loop"] == 0
        return np.array([np.asarray(frame.convert("L")) for frame in ImageSequence.Iterator(picture)])


def test_gif_of_a_plain_array_shows_every_frame_on_one_grey_scale():
    levels = np.reshape([0, 1, 1, 5, 2, 2, 3], (7, 1, 1)) * (np.arange(20).reshape(4, 5) > 2)
    fastsb.save("image.gif", levels * 1e-6j)
    np.testing.assert_array_equal(movie("image.gif"), 51 * levels)


def test_gif_has_slices_side_by_side_or_else_runs_through_them():
    images = np.ones((6, 20, 24)) * np.arange(6).reshape(6, 1, 1)
    fastsb.save("cine.gif", images, scan=described(frame_axes={"phase": 2, "slice": 3}))
    np.testing.assert_array_equal(movie("cine.gif"), 51 * np.stack([np.hstack(images[:3]), np.hstack(images[3:])]))
    fastsb.save("slices.gif", images, scan=described(frame_axes={"slice": 6}))
    fastsb.save("volume.gif", images, scan=described((6, 20, 24)))
    np.testing.assert_array_equal([movie("slices.gif"), movie("volume.gif")], [51 * images] * 2)


@pytest.mark.parametrize("name", ["image.png", "image.gif"])
@pytest.mark.parametrize(
    ("grid", "readout", "width_and_height"),
    [((20, 24), 1, (24, 40)), ((20, 24), None, (48, 20)), ((20, 1, 24), 2, (24, 60))],
)
def test_pictures_have_true_proportions(name, grid, readout, width_and_height):
    fastsb.save(name, np.ones(grid), scan=described(grid, geometry=Geometry((1, 2, 3)), readout=readout))
    with Image.open(name) as picture:
        assert picture.size == width_and_height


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
    [
        ("image.jpg", IMAGE, "must end in"),
        ("image.npy", IMAGE[0], "axes"),
        ("image.npy", IMAGE * np.nan, "NaN"),
        ("image.dcm", np.full((2, 3, 4), 1e300), "too large"),
        ("image.nii", np.ones((1 << 15, 1)), "at most 32767"),
    ],
)
def test_bad_arguments(name, image, message):
    with pytest.raises(ValueError, match=message):
        fastsb.save(name, image)
    assert not list(Path().iterdir())
