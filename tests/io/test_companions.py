"""Masks and reference images from files."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from PIL import Image

import fastsb
from fastsb import FastsbWarning
from fastsb._io.companions import fit_calibration, load_maps, load_mask
from fastsb._io.references import load_reference
from tests import raw_files
from tests.helpers import error, noise, write_cfl
from tests.raw_files import COILS, IMAGES, KSPACE, LINES, PROTOCOL, SAMPLES, readouts

pytestmark = pytest.mark.usefixtures("in_folder")

MASK = np.random.default_rng(0).random((LINES, SAMPLES)) < 0.4
MAGNITUDE = np.linalg.norm(IMAGES, axis=0)


@pytest.fixture
def plain():
    np.save("scan.npy", KSPACE)
    return fastsb.load("scan.npy")


@pytest.fixture
def series():
    """Two repetitions of two contrasts of three slices, each brighter than the one before."""
    rows = []
    for index, (repetition, contrast, slice) in enumerate(np.ndindex(2, 2, 3)):
        rows += readouts(factor=1 + index, repetition=repetition, contrast=contrast, slice=slice, height=5.0 * slice)
    return fastsb.load(raw_files.write_ve(Path("scan.dat"), rows, PROTOCOL))


def table(delimiter=",", words=("0", "1"), end="\n", labels=False):
    rows = [[str(number)] * labels + [words[value] for value in row] for number, row in enumerate(MASK.tolist())]
    rows = [["", *map(str, range(SAMPLES))]] * labels + rows
    return "".join(delimiter.join(row) + end for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table(" ", ("0.000e+00", "1.000e+00")).encode(),
        table(words=("0", "255"), end="\r").encode(),
        table(";", ("0,0", "1,0"), ";;\r\n").encode("utf-8-sig"),
        table("\t", ("FALSE", "TRUE")).encode(),
        table(", ", ('"0"', '"1"')).encode(),
        table(labels=True).encode(),
        ("sep=;\nMasque d'échantillonnage, R=2\n\n# 1 is sampled\n" + table(";") + ";;;\n\n").encode("cp1252"),
    ],
    ids=["plain", "savetxt", "white", "decimal commas", "booleans", "quoted", "pandas", "titled"],
)
def test_masks_as_text(plain, content):
    Path("mask.csv").write_bytes(content)
    np.testing.assert_array_equal(load_mask("mask.csv", plain)(0), MASK)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,1\n0,1\n", "line 2 has 2 values"),
        ("0,1,1\n1,,0\n", "line 2 has ''"),
        ("1,0.5", "only 0 and 1"),
        ("a", "no table"),
        ("#N/A,1\n0,1\n", "line 1 has '#N/A'"),
        ("sampled\nNaN\n1\n", "line 2 has 'NaN'"),
    ],
)
def test_bad_text_names_its_place(plain, content, message):
    Path("mask.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        load_mask("mask.txt", plain)


def test_a_column_of_lines_with_a_heading(plain):
    Path("lines.csv").write_text("sampled\n" + "\n".join(map(str, MASK[:, 0].astype(int))))
    np.testing.assert_array_equal(load_mask("lines.csv", plain)(0), np.broadcast_to(MASK[:, :1], MASK.shape))


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "I;16", "coloured", "strokes", "npy"])
def test_masks_as_pictures(plain, mode):
    white = MASK.astype(np.uint8) * 255
    special = {
        "I;16": MASK.astype(np.uint16) * 65535,
        "coloured": np.uint8([(68, 1, 84), (253, 231, 36)])[MASK.astype(int)],
        "strokes": np.dstack([0 * white] * 3 + [white]),
        "npy": white,
    }
    (Image.fromarray(special[mode]) if mode in special else Image.fromarray(white).convert(mode)).save("mask.png")
    np.save("mask.npy", white)
    np.testing.assert_array_equal(load_mask("mask.npy" if mode == "npy" else "mask.png", plain)(0), MASK)


def test_a_smoothed_picture_is_refused(plain):
    Image.fromarray(MASK.astype(np.uint8) * 255).resize((50, 50)).save("mask.png")
    with pytest.raises(ValueError, match="two colours"):
        load_mask("mask.png", plain)


def test_a_mask_for_each_time_serves_every_slice(series):
    masks = np.stack([np.roll(MASK, time) for time in range(4)], -1)
    scipy.io.savemat("mask.mat", {"mask": masks})
    np.testing.assert_array_equal(load_mask("mask.mat", series)(7), masks[..., 2])


@pytest.mark.parametrize("name", ["maps.npy", "maps.cfl"])
def test_maps_for_each_slice(series, name):
    maps = noise((3, COILS, LINES, SAMPLES))
    np.save("maps.npy", maps)
    write_cfl("maps", maps.T.reshape(SAMPLES, LINES, 1, COILS, *[1] * 9, 3))
    assert error(load_maps(name, series)[0](7)[0], maps[1]) < 1e-6


@pytest.mark.parametrize("suffix", ["npy", "mat", "h5", "cfl", "nii.gz"])
@pytest.mark.parametrize("sets", [1, 2])
def test_our_own_outputs_are_references(series, suffix, sets):
    images = noise((12, sets, LINES, SAMPLES))
    fastsb.save(f"image.{suffix}", images, scan=series)
    read = load_reference(f"image.{suffix}", series).read
    assert error([read(frame) for frame in range(12)], np.linalg.norm(images, axis=1)) < 1e-6


def test_a_full_scan_or_an_image_in_any_format_is_a_reference(plain):
    np.save("coils.npy", IMAGES)
    np.save("image.npy", MAGNITUDE)
    np.save("more.npy", np.concatenate([KSPACE, KSPACE]) / 2**0.5)
    scipy.io.savemat("full.mat", {"raw": np.moveaxis(KSPACE, 0, -1)})
    raw_files.write_ismrmrd("full.h5", readouts(), PROTOCOL)
    for name in ("scan.npy", "coils.npy", "image.npy", "more.npy", "full.mat:raw", "full.h5"):
        assert error(load_reference(name, plain).read(0), MAGNITUDE) < 1e-5, name


def test_one_coils_kspace_is_told_from_a_complex_image(plain):
    for stored in (KSPACE[0], IMAGES[0]):
        np.save("one.npy", stored)
        assert error(load_reference("one.npy", plain).read(0), abs(IMAGES[0])) < 1e-5


def test_references_that_do_not_fit_or_are_undersampled(plain):
    np.save("small.npy", MAGNITUDE[1:])
    with pytest.raises(ValueError, match=r"small.npy: an image of shape \(31, 48\) is no reference"):
        load_reference("small.npy", plain)
    np.save("half.npy", KSPACE * fastsb.sampling_mask((LINES, SAMPLES), 2))
    with pytest.warns(FastsbWarning, match="no true reference"):
        load_reference("half.npy", plain)


@pytest.mark.parametrize("writer", [raw_files.write_ismrmrd, raw_files.write_ve])
@pytest.mark.parametrize("readout_first", [True, False], ids=["as BART has it", "as 0.1 took it"])
@pytest.mark.parametrize("extent", ["oversampled", "whole readouts", "square"])
def test_calibration_in_barts_format_fits_a_raw_scan(writer, readout_first, extent):
    scan = fastsb.load(writer(Path("scan.raw"), readouts(range(0, LINES, 2)), PROTOCOL))
    expected = KSPACE[:, 6:26, 14:34] if extent == "square" else KSPACE[:, 6:26]
    stored = raw_files.RAW[:, 6:26] if extent == "oversampled" else expected
    write_cfl("centre", (stored.T if readout_first else stored.transpose(1, 2, 0))[:, :, None])
    assert error(fit_calibration(fastsb.load("centre.cfl"), scan)(0), expected) < 1e-4


def test_kspace_is_not_taken_for_maps_without_a_word(plain):
    with pytest.warns(FastsbWarning, match="looks like k-space, not coil maps"):
        load_maps("scan.npy", plain)[0](0)


def test_a_dicom_reference_is_refused_with_the_way_to_convert_it(plain):
    fastsb.save("image.dcm", MAGNITUDE)
    with pytest.raises(ValueError, match="convert it to NIfTI"):
        load_reference("image.dcm", plain)
