"""Reading Philips' .list and .data."""

from pathlib import Path

import nibabel
import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from fastsb._io.scan import place_of
from tests import reference
from tests.philips_files import Export, write
from tests.raw_files import PATIENT

pytestmark = pytest.mark.usefixtures("in_folder")

LIST = Path("raw_001.list")
EXPORTS = {
    "zero-filled": Export(),
    "no oversampling, odd": Export(matrix=(45, 39), acquired=(45, 39), oversampling=(1, 1)),
    "phase oversampling": Export(oversampling=(2, 1.3)),
    "a range that wraps round": Export(moves=(0, -20)),
    "off centre": Export(moves=(-9, 5), oversampling=(2, 1.5)),
    "bipolar echoes": Export(echoes=3, is_bipolar=True, moves=(4, 0)),
    "bipolar echoes that fill the transform": Export(acquired=(48, 40), echoes=2, is_bipolar=True),
    "lines backwards": Export(acquired=(48, 40), backwards=(1,), moves=(0, 3)),
    "half scan": Export(first_line=-9),
    "volume": Export((24, 20, 12), (24, 18, 10), (2, 1, 1.25), moves=(0, -10, -6), backwards=(2,)),
    "frames": Export(coils=1, echoes=2, counts={"dyn": 2, "card": 3, "loca": 2, "extr1": 2, "aver": 2}),
}
THEIR_NAMES = {"repetition": "dyn", "set": "extr1", "phase": "card", "contrast": "echo", "slice": "loca"}


def coil_images(scan, number=0):
    """In the order of the list's ranges, which is that of a forward transform."""
    axes = range(1, 1 + len(scan.grid))
    return np.flip(scan.crop(reference.ifft(scan[number].kspace, axes)), axes)


@pytest.mark.parametrize("export", EXPORTS.values(), ids=EXPORTS)
def test_the_images_are_those_that_the_lists_header_describes(export):
    scan = fastsb.load(write(LIST, export))
    counts = {ours: (export.counts | {"echo": export.echoes}).get(theirs, 1) for ours, theirs in THEIR_NAMES.items()}
    assert scan.frame_axes == {name: count for name, count in counts.items() if count > 1}
    for number in range(len(scan)):
        place = {THEIR_NAMES[name]: index for name, index in place_of(scan.frame_axes, number).items()}
        expected = export.scanners_images(place.get("echo", 0)) * export.strength(**place)
        np.testing.assert_allclose(coil_images(scan, number), expected, atol=2e-4 * abs(expected).max())


@pytest.mark.parametrize(("sense", "oversampling", "folds"), [(2, 1, 2), (1.6, 1.2, 2), (2.5, 1.25, 3)])
def test_a_sense_scan_has_its_lines_on_the_unfolded_grid(sense, oversampling, folds):
    export = Export(sense=(1, sense), oversampling=(2, oversampling), moves=(0, -10))
    scan = fastsb.load(write(LIST, export))
    assert scan.image_grid == (40, 48) and scan.grid[0] == folds * export.lengths[1]
    lines = np.flatnonzero(scan.kspace.any((0, 2))) - scan.grid[0] // 2
    np.testing.assert_array_equal(lines, folds * export.coordinates(1))
    folded = np.flip(reference.ifft(scan.kspace, (1, 2)), (1, 2)) * np.sqrt(folds)
    expected = export.scanners_images()
    start = (scan.grid[0] - expected.shape[1]) // 2
    np.testing.assert_allclose(folded[:, start : start + expected.shape[1]], expected, atol=2e-4 * abs(expected).max())


def test_a_sense_scan_asks_for_maps_and_is_unfolded_with_them():
    full = fastsb.load(write(Path("full.list"), Export(coils=4)))
    write(LIST, Export(coils=4, sense=(1, 2)))
    (report,) = fastsb.reconstruct_files(LIST, "out")
    assert report.status == "failed" and "calibration" in report.error
    (report,) = fastsb.reconstruct_files(LIST, "out", options=fastsb.Options(calibration="full.list"))
    assert fastsb.nrmse(np.load(report.output), fastsb.reconstruct(full[0]).image) < 0.05


def test_noise_vectors_whiten_and_give_the_level():
    export = Export(acquired=(48, 40), noise=0.3, counts={"aver": 2})
    scan = fastsb.load(write(LIST, export))
    clean = np.tensordot(scan.whitening, fastsb.load(write(Path("clean.list"), Export(acquired=(48, 40)))).kspace, 1)
    left = (scan.kspace - clean).reshape(3, -1) / scan[0].noise
    np.testing.assert_allclose(left @ left.conj().T / left.shape[1], np.eye(3), atol=0.1)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ([("number_of_mixes                    :     1", "number_of_gradient_echoes          :    15")], "EPI"),
        ([("   -15     0     0     0     1", "   -15     0     0     0    -1")], "EPI"),
        ([("ky kz n.a.", "kx ky kz")], "spectroscopy"),
        ([("number_of_mixes ", "t_range         ")], "spectroscopy"),
        ([("ky kz n.a.", "y z n.a.")], "reconstructed already"),
        ([("  -40     39", "    0     79")], "radial or spiral"),
        ([("  -40     39", "  -40     59")], "do not have the samples"),
        ([("Y-resolution                       :    40", "Y-resolution : 400000")], "400000 lines does not fit"),
        ([("X-resolution", "W-resolution")], "X-resolution is missing"),
        ([("  640 ", "64000000000 ")], "truncated"),
        ([("  STD     0     0     0     0     0     3     0     0    14", "  REJ 0 0 0 0 0 3 0 0 14")], "channels"),
    ],
)
def test_what_is_refused_is_named(edits, words):
    with pytest.raises(ValueError, match=words):
        fastsb.load(write(LIST, Export(edits=edits)))


@pytest.mark.parametrize("suffix", [".list", ".data"])
def test_each_file_is_needed_whole(suffix):
    path, other = LIST.with_suffix(suffix), write(LIST, Export()).with_suffix(".data" if suffix == ".list" else ".list")
    content = path.read_bytes()
    for end in (len(content) // 2, content.rfind(b"\n", 0, len(content) // 2) + 1):
        path.write_bytes(content[:end])
        with pytest.raises(ValueError, match="truncated"):
            fastsb.load(other)
    path.unlink()
    with pytest.raises(ValueError, match=f"{path.name} is missing"):
        fastsb.load(other)


def test_a_folder_has_one_output_for_each_pair_which_claims_no_orientation(capsys):
    Path("scans").mkdir()
    write(Path("scans/raw_001.list"), Export(counts={"card": 4}, noise=0.05))
    Path("scans/shopping.list").write_text("milk")
    assert main(["info", "scans/raw_001.data"]) == 0
    assert main(["recon", "scans", "-o", "out", "--format", "nii", "--series"]) == 0
    assert {path.name for path in Path("out").glob("*.*")} == {"raw_001.nii", "fastsb-report.json", ".fastsb"}
    header = nibabel.load("out/raw_001.nii").header
    assert (header["sform_code"], header.get_data_shape()) == (0, (48, 40, 1, 4))
    assert header["pixdim"][4] == pytest.approx(0.04)
    said = capsys.readouterr().out
    assert "Philips" in said and "4 frames along phase" in said and "whitened" in said
    assert PATIENT not in said + Path("out/fastsb-report.json").read_text()


def test_rows_that_release_12_has_dropped_are_named():
    path = write(LIST, Export())
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(["# Gyroscan SW release            : 12.1-1\n", *lines]))
    fastsb.load(path)
    last = max(number for number, line in enumerate(lines) if line.startswith("  STD"))
    path.write_text("".join(["# Gyroscan SW release            : 12.1-1\n", *lines[: last - 1], *lines[last + 1 :]]))
    with pytest.raises(ValueError, match="release 12"):
        fastsb.load(path)
