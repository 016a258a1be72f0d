"""Where the voxels of raw files lie, how large they are, and their dimensions in BART's format."""

import dataclasses
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fastsb
from fastsb import FastsbWarning
from fastsb._io import companions, references
from tests import raw_files, reference
from tests.helpers import SINGLE, error, needs, write_cfl
from tests.raw_files import COILS, KSPACE, LINES, PROTOCOL, RAW, SAMPLES, Protocol, Readout, oversampled, readouts

pytestmark = pytest.mark.usefixtures("in_folder")

OBLIQUE = (0.3, -1.1, 0.5)


@pytest.fixture(params=[raw_files.write_ismrmrd, raw_files.write_ve])
def load(request):
    return lambda rows, protocol=PROTOCOL: fastsb.load(request.param(Path("scan.raw"), rows, protocol))


def changed(**fields):
    return dataclasses.replace(PROTOCOL, **fields)


def magnitude(scan):
    images = [np.linalg.norm(reference.ifft(frame.kspace, range(1, frame.kspace.ndim)), axis=0) for frame in scan]
    return np.squeeze(images)


def as_nifti(scan):
    fastsb.save("image.nii", magnitude(scan), scan=scan, force=True)
    return nibabel.load("image.nii")


def brightest_place(image):
    """In LPS millimetres."""
    index = np.unravel_index(image.get_fdata().argmax(), image.shape)
    return (image.affine @ [*index, 1])[:3] * (-1, -1, 1)


def spot(offset, partitions, sign, **fields):
    """The readouts of a point at `offset` voxels along (phase, readout, slice). Siemens' exponent is positive."""
    partition, line, sample = np.meshgrid(*(np.arange(n) - n // 2 for n in (partitions, 12, 32)), indexing="ij")
    cycles = offset[0] * line / 12 + offset[1] * sample / 32 + offset[2] * partition / partitions
    signal = np.exp(sign * 2j * np.pi * cycles)
    return [Readout(signal[z, y][None], y, z, rotation=OBLIQUE, **fields) for z, y in np.ndindex(partitions, 12)]


def place(offset, height=0):
    return np.array([10, 20, height]) + Rotation.from_rotvec(OBLIQUE).apply(np.multiply(offset, (3, 2, 5)))


@pytest.mark.parametrize(("partitions", "offset"), [(1, (2, -3, 0)), (8, (2, -3, 1)), (7, (-4, 5, -2))])
def test_a_spot_lies_where_a_siemens_scanner_saw_it(load, partitions, offset):
    image = as_nifti(load(spot(offset, partitions, +1), Protocol(32, 12, partitions)))
    np.testing.assert_allclose(brightest_place(image), place(offset), atol=1e-3)


def test_other_vendors_directions_are_taken_as_stated():
    path = raw_files.write_ismrmrd("scan.h5", spot((2, -3, 1), 8, -1), Protocol(32, 12, 8, vendor="Other"))
    scan = fastsb.load(path)
    np.testing.assert_allclose(brightest_place(as_nifti(scan)), place((2, -3, 1)), atol=1e-3)


def test_the_table_offset_is_added(load):
    table = "<measurementInformation><relativeTablePosition><x>0</x><y>0</y><z>-40</z></relativeTablePosition>"
    edits = [("<encoding>", table + "</measurementInformation><encoding>")]
    scan = load(spot((2, -3, 0), 1, +1), Protocol(32, 12, dicom={"lGlobalTablePosTra": -40}, edits=edits))
    np.testing.assert_allclose(brightest_place(as_nifti(scan)), place((2, -3, 0), -40), atol=1e-3)


def test_each_slab_has_its_own_place(load):
    rows = spot((0, 0, 0), 8, +1) + spot((0, 0, 0), 8, +1, slice=1, height=60)
    scan = load(rows, Protocol(32, 12, 8))
    assert sorted(scan.geometry.positions[:, 2]) == [0, 60]


def test_each_plane_has_its_own_directions(load):
    scan = load(readouts() + readouts(slice=1, rotation=(np.pi / 2, 0, 0), height=1))
    np.testing.assert_allclose(scan.geometry.directions[:, 2], [(0, 0, 1), (0, -1, 0)], atol=1e-6)
    np.testing.assert_allclose(scan.geometry.select([1]).directions[0, 0], (0, 0, -1), atol=1e-6)


def test_a_slice_that_moves_between_frames_claims_no_place(load):
    scan = load(readouts() + readouts(repetition=1, height=30))
    assert scan.geometry.positions is None and "claims no orientation" in scan.notes[-1]


def test_slices_with_different_fields_of_view_claim_no_place():
    entries = {f"sSliceArray.asSlice[1].{name}": 50.0 for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")}
    path = raw_files.write_ve(Path("scan.dat"), readouts() + readouts(slice=1, height=9), changed(entries=entries))
    with pytest.warns(FastsbWarning, match="differ in their fields of view"):
        assert fastsb.load(path).geometry.positions is None


def test_a_real_twix_scan_lies_on_the_scanners_own_image(real_scan):
    theirs = nibabel.load(real_scan("phantom4_sag.nii"))
    scan = fastsb.load(real_scan("phantom4_sag.dat"))
    ours = as_nifti(scan)
    indices = np.stack([*np.indices((256, 256)).reshape(2, -1), np.zeros(256**2), np.ones(256**2)])
    in_theirs = np.linalg.inv(theirs.affine) @ ours.affine @ indices
    np.testing.assert_allclose(in_theirs, np.rint(in_theirs), atol=1e-3)
    assert abs(in_theirs[2]).max() < 1e-3
    values = theirs.get_fdata()[*np.rint(in_theirs[:2]).astype(int) % 256].reshape(256, 256)
    moved = [np.roll(values, step, axis) for step in (-1, 1) for axis in (0, 1)]
    mirrored = [np.roll(np.flip(values, axes), 1, axes) for axes in (0, 1, (0, 1))]
    likeness = [np.corrcoef(other.ravel(), ours.get_fdata().ravel())[0, 1] for other in (values, *moved, *mirrored)]
    assert np.argmax(likeness) == 0, likeness
    assert error(references.load_reference(str(real_scan("phantom4_sag.nii")), scan).read(0), values.T) < 1e-6


def test_a_header_that_gives_the_base_matrix_for_oversampled_readouts(load):
    edits = [("<x>96</x>", "<x>48</x>"), ("<x>192</x>", "<x>96</x>")]
    protocol = changed(edits=edits, entries={"sKSpace.lBaseResolution": 48}, dicom={"flReadoutOSFactor": 1.0})
    image = as_nifti(load(readouts(), protocol))
    assert (image.shape, image.header.get_zooms()) == ((SAMPLES, LINES, 1), (2, 3, 5))


@pytest.mark.parametrize(
    "key",
    [{"entries": {"sKSpace.dPhaseOversamplingForDialog": 0.6}}]
    + [{"dicom": {name: 0.6}} for name in ("flPhaseOS", "phaseOversampling")],
)
def test_phase_oversampling_under_each_of_its_names(key):
    entries = {"sSliceArray.asSlice[0].dPhaseFOV": 60.0} | key.get("entries", {})
    scan = fastsb.load(raw_files.write_ve(Path("scan.dat"), readouts(), changed(**key | {"entries": entries})))
    assert (scan.image_grid, scan.geometry.voxel) == ((20, SAMPLES), pytest.approx((2, 3, 5)))


@pytest.mark.parametrize("is_true", [False, True])
def test_a_centre_stated_one_line_early_adds_no_rows(load, is_true):
    rows = [Readout(RAW[:, (line + is_true) % LINES], line) for line in range(LINES)]
    scan = load(rows, changed(centre_line=LINES // 2 - 1))
    assert error(scan.kspace, KSPACE) < 1e-6
    np.save("maps.npy", fastsb.simulate_maps((LINES + 2, SAMPLES), COILS))  # as release 0.1 had the grid
    assert error(companions.load_maps("maps.npy", scan)[0](0)[0], fastsb.simulate_maps(scan.grid, COILS)) < 0.05


def test_a_centre_stated_one_sample_early_adds_no_columns(load):
    assert error(load(readouts(centre=SAMPLES - 1)).kspace, KSPACE) < 1e-6


def test_echo_times(load):
    times = "</encoding><sequenceParameters><TE>2.5</TE><TE>5</TE><TE>9</TE></sequenceParameters>"
    protocol = changed(edits=[("</encoding>", times)], entries={"alTE[0]": 2500, "alTE[1]": 5000, "alTE[2]": 9000})
    scan = load(readouts() + readouts(contrast=2) + readouts(phase=1) + readouts(contrast=2, phase=1), protocol)
    assert (scan.frame_axes, scan.echo_times) == ({"phase": 2, "contrast": 2}, (0.0025, 0.009))
    assert load(readouts()).echo_times is None


def test_a_voxel_size_that_is_given_claims_no_orientation():
    scan = fastsb.load(raw_files.write_ismrmrd("scan.h5", readouts(), PROTOCOL), voxel_size=(0.5, 0.25))
    image = as_nifti(scan)
    assert (image.header.get_zooms(), image.header["sform_code"]) == ((0.25, 0.5, 5), 0)


def square_scan(grid):
    maps = fastsb.simulate_maps(grid, COILS)
    raw = oversampled(fastsb.simulate_object(grid) * maps).reshape(COILS, -1, grid[-2], 2 * grid[-1])
    rows = [Readout(raw[:, z, y], y, z) for z, y in np.ndindex(raw.shape[1:3])]
    return fastsb.load(raw_files.write_ve(Path("scan.dat"), rows, Protocol(2 * grid[-1], *grid[-2::-1]))), maps


@pytest.mark.parametrize("grid", [(24, 24), (20, 24), (16, 12, 16)])
@pytest.mark.parametrize("readout_first", [True, False])
@pytest.mark.parametrize("header_of_0_1", [True, False])
def test_maps_in_barts_format_fit_in_its_order_and_in_that_of_release_0_1(grid, readout_first, header_of_0_1):
    scan, maps = square_scan(grid)
    stored = (maps.T if readout_first else np.moveaxis(maps, 0, -1)).astype(SINGLE)
    stored = stored if len(grid) == 3 else stored[:, :, None]
    write_cfl("maps", stored)
    if header_of_0_1:
        Path("maps.hdr").write_text(f"# Dimensions\n{' '.join(map(str, stored.shape + (1,) * 12))} \n")
    read, sets = companions.load_maps("maps", scan)
    assert sets == 1 and error(read(0)[0], maps) < 1e-6


@pytest.mark.parametrize("shape", [(1, 24), (24, 1), (24, 24)])
@pytest.mark.parametrize("readout_first", [True, False])
def test_masks_in_barts_format_select_lines(shape, readout_first):
    scan, _ = square_scan((24, 24))
    lines = np.arange(24) % 3 == 0
    stored = np.broadcast_to(lines, shape) if shape[1] > 1 else lines[:, None]
    write_cfl("mask", stored if readout_first else stored.T)
    np.testing.assert_array_equal(companions.load_mask("mask", scan)(0), np.broadcast_to(lines[:, None], (24, 24)))


@needs("bart")
def test_an_image_in_barts_format_lines_up_with_twixread():
    scan = fastsb.load(raw_files.write_ve(Path("scan.dat"), readouts(), PROTOCOL))
    fastsb.save("ours.cfl", magnitude(scan), scan=scan)
    raw_files.write_vb(Path("scan.dat"), readouts(), PROTOCOL)
    content = Path("scan.dat").read_bytes()
    first = 16384 + COILS * (128 + 16 * SAMPLES)
    Path("scan.dat").write_bytes(content[:first] + content[first + 128 + 8 * 16 :])  # BART knows no physiology records
    steps = "twixread -x96 -y32 -c4 scan.dat k", "fft -u -i 3 k a", "resize -c 0 48 a b", "rss 8 b theirs"
    for step in (*steps, "nrmse -t 0.001 theirs ours"):
        subprocess.run(["bart", *step.split()], check=True, capture_output=True)
