"""ISMRMRD and Siemens twix."""

import dataclasses
import subprocess

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
import twixtools

import fastsb
from fastsb import FastsbWarning
from fastsb._cli.main import main
from tests import raw_files, reference
from tests.helpers import SINGLE, error, magnitude_error, needs, noise
from tests.raw_files import COILS, KSPACE, LINES, PROTOCOL, RAW, SAMPLES, TRUTH, Readout, only, oversampled, readouts


@pytest.fixture(params=raw_files.WRITERS)
def write(request, tmp_path):
    return lambda rows, protocol=PROTOCOL: request.param(tmp_path / "scan.raw", rows, protocol)


def test_the_test_writers_agree_with_the_formats_libraries(tmp_path):
    rows = readouts(range(3), flags=("reversed",), slice=2, repetition=3, discard=(1, 2), phase=4, free=5)
    for writer in (raw_files.write_vb, raw_files.write_ve):
        path = writer(tmp_path / "scan.dat", rows, PROTOCOL)
        last = twixtools.read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False)[-1]["mdb"][-1]
        assert (last.cLin, last.cSlc, last.cRep, last.mdh.CutOff.Post, last.mdh.CenterLin) == (2, 2, 3, 2, 16)
        assert (last.mdh.Counter.Phs, last.mdh.Counter.Idb) == (4, 5)
        assert (last.get_active_flags(), last.mdh.SliceData.SlicePos.Cor) == (["REFLECT"], 20)
    with ismrmrd.Dataset(raw_files.write_ismrmrd(tmp_path / "scan.h5", rows, PROTOCOL)) as dataset:
        assert error(dataset.read_acquisition(2).data, RAW[:, 2]) < 1e-6


def test_lines_in_any_order_without_their_oversampling(write):
    scan = fastsb.load(write(readouts(np.random.default_rng(0).permutation(LINES))))
    assert (len(scan), scan.coils, scan.grid, scan.kspace.dtype) == (1, COILS, (LINES, SAMPLES), SINGLE)
    assert error(scan.kspace, KSPACE) < 1e-6


def test_other_data_stay_out_of_the_image(write):
    others = [Readout(noise((COILS, 96)), 16, flags=(f,)) for f in ("navigator", "phase correction", "stabilisation")]
    others += [Readout(noise((2, 64)), line, flags=("adjustment",)) for line in range(40)]
    assert error(fastsb.load(write(others + readouts() + others[:1])).kspace, KSPACE) < 1e-6


def test_averages_are_divided_by_each_lines_own_count(write):
    rows = readouts(range(12)) + readouts(range(12, 20), 0.5) + readouts(range(12, 20), 1.5, average=1)
    assert error(fastsb.load(write(rows + readouts(range(20, 32), average=2))).kspace, KSPACE) < 1e-6


@pytest.mark.parametrize("reversed_centre", [3 + 48, 3 + 47])
def test_reversed_readouts_and_discarded_samples(write, reversed_centre):
    rows = readouts(discard=(3, 5), centre=3 + 48)
    for row in rows[1::2]:
        row.data, row.flags, row.centre = row.data[:, ::-1], ("reversed",), reversed_centre
    for row in rows:
        row.data = np.pad(row.data, [(0, 0), (3, 5)], constant_values=99)
    assert error(fastsb.load(write(rows)).kspace, KSPACE) < 1e-6


def test_partial_fourier_is_placed_by_the_stated_centre(write):
    rows = [dataclasses.replace(row, line=row.line - 8) for row in readouts(range(8, LINES))]
    kspace = fastsb.load(write(rows, dataclasses.replace(PROTOCOL, centre_line=8))).kspace
    assert error(kspace, only(range(8, LINES))) < 1e-6


def test_an_asymmetric_echo_is_placed_by_its_centre(write):
    kspace = fastsb.load(write([Readout(RAW[:, line, 24:], line, centre=24) for line in range(LINES)])).kspace
    np.testing.assert_array_equal(kspace.all((0, 1)), np.arange(SAMPLES) >= 12)
    assert error(kspace[..., 12:], KSPACE[..., 12:]) < 0.03  # the cut end rings


def test_embedded_calibration_lines_are_kept(write):
    rows = readouts([*range(0, 12, 2), *range(20, 32, 2)]) + readouts(range(12, 20, 2), flags=("both",))
    frame = fastsb.load(write(rows + readouts(range(13, 20, 2), flags=("calibration",))))[0]
    assert frame.calibration is None
    assert error(frame.kspace, only([*range(0, 32, 2), *range(12, 20)])) < 1e-6


@pytest.mark.parametrize("stated", [True, False])
def test_separate_calibration_gives_the_maps_and_not_the_image(write, stated):
    rows = [Readout(3 * RAW[:, line, 24:72], line - 8, flags=("calibration",)) for line in range(8, 24)]
    rows += readouts(range(0, 32, 2)) + readouts(range(0, 32, 2), 2, repetition=1)
    scan = fastsb.load(write(rows, dataclasses.replace(PROTOCOL, separate=stated)))
    assert error(scan[0].kspace, only(range(0, 32, 2))) < 1e-6
    assert error(scan[1].calibration, 3 * KSPACE[:, 8:24, 12:36]) < 0.03
    assert magnitude_error(fastsb.reconstruct_batch(scan)[1].image, 2 * TRUTH) < 0.08


def test_the_noise_scan_whitens_the_coils(write):
    mixing = 0.01 * (np.eye(COILS) + 0.3 * noise((COILS, COILS)))
    rows = [Readout(mixing @ noise((COILS, 256), seed), flags=("noise",), dwell=20) for seed in range(40)]
    scan = fastsb.load(write(rows + readouts()))
    whitened = scan.whitening @ mixing
    level = np.sqrt(2 * np.mean(np.sum(abs(mixing) ** 2, axis=1)))
    assert error(2 * whitened @ whitened.conj().T, level**2 * np.eye(COILS)) < 0.05
    assert error(scan.kspace, np.tensordot(scan.whitening, KSPACE, 1)) < 1e-6
    # The image's readouts have four times the bandwidth, which only ISMRMRD tells.
    assert scan[0].noise == (pytest.approx(2 * level, 0.02) if scan.format == "ISMRMRD" else None)


def stack_of_frames():
    """Each frame is brighter than the one before it in order. The slices are numbered out of order."""
    rows = []
    for index, (repetition, contrast, place) in enumerate(np.ndindex(2, 2, 3)):
        counters = {"slice": (place + 2) % 3, "contrast": contrast, "repetition": repetition}
        rows += readouts(factor=1 + index, height=7.0 * place - 4, **counters)
    return rows[::-1]


def test_frames_are_separate_with_slices_in_spatial_order(write):
    scan = fastsb.load(write(stack_of_frames()))
    assert scan.frame_axes == {"repetition": 2, "contrast": 2, "slice": 3}
    assert error(scan.kspace, np.multiply.outer(np.arange(1, 13), KSPACE)) < 1e-6


def test_nifti_has_the_voxels_and_the_orientation(write, tmp_path):
    assert main(["recon", str(write(stack_of_frames())), "-o", str(tmp_path / "image.nii.gz")]) == 0
    image = nibabel.load(tmp_path / "image.nii.gz")
    assert (image.shape, image.header.get_zooms()[:3]) == ((SAMPLES, LINES, 3, 4), (2, 3, 7))
    assert nibabel.aff2axcodes(image.affine) == ("A", "R", "S")
    np.testing.assert_allclose(image.affine @ [SAMPLES // 2, LINES // 2, 0, 1], [-10, -20, -4, 1], atol=1e-4)
    assert magnitude_error(image.get_fdata()[..., 2, 1].T, 6 * TRUTH) < 0.02


def test_a_volume(write):
    images = fastsb.simulate_object((12, LINES, SAMPLES)) * fastsb.simulate_maps((12, LINES, SAMPLES), COILS)
    raw = oversampled(images)
    rows = [Readout(raw[:, partition, line], line, partition) for partition, line in np.ndindex(12, LINES)]
    scan = fastsb.load(write(rows, dataclasses.replace(PROTOCOL, partitions=12)))
    assert error(scan.kspace, reference.fft(images, (1, 2, 3))) < 1e-6


@pytest.mark.parametrize("stated", [8, 256])
def test_the_counters_win_over_the_header(write, stated):
    with pytest.warns(FastsbWarning, match="trusting the counters"):
        scan = fastsb.load(write(readouts(), dataclasses.replace(PROTOCOL, lines=stated)))
    assert error(scan.kspace, KSPACE) < 1e-6


@pytest.mark.parametrize(("trajectory", "message"), [("radial", r"non-Cartesian scan \(radial\)"), ("epi", "EPI")])
def test_other_trajectories_are_refused(write, trajectory, message):
    with pytest.raises(ValueError, match=message):
        fastsb.load(write(readouts(), dataclasses.replace(PROTOCOL, trajectory=trajectory)))


@pytest.mark.parametrize("share", [0.05, 0.5, 0.97])
def test_a_truncated_file_is_refused(write, share):
    path = write(readouts())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        fastsb.load(path)


def test_a_spike_does_not_move_the_centre(write):
    rows = readouts()
    rows[3].data[:, 9] = 1000
    assert error(fastsb.load(write(rows)).kspace[:, 4:], KSPACE[:, 4:]) < 1e-6


def test_a_centre_that_the_header_has_wrong_is_found(write):
    rows = [dataclasses.replace(row, line=row.line - 10) for row in readouts(range(10, LINES))]
    with pytest.warns(FastsbWarning, match="trusting the counters"):
        assert error(fastsb.load(write(rows)).kspace, only(range(10, LINES))) < 1e-6


def test_a_header_in_another_code_page_and_padded(tmp_path):
    path = raw_files.write_ismrmrd(tmp_path / "scan.h5", readouts(), PROTOCOL)
    with h5py.File(path, "r+") as file:
        file["dataset/xml"][0] = file["dataset/xml"][0].replace(b"Secret", b"M\xfcller") + b"\n "
    assert fastsb.load(path).geometry.voxel == (2, 3, 5)


def test_twix_without_its_protocol_is_refused(tmp_path):
    path = raw_files.write_ve(tmp_path / "scan.dat", readouts(), dataclasses.replace(PROTOCOL, trajectory="radial"))
    path.write_bytes(path.read_bytes().replace(b"MeasYaps", b"Measxaps"))
    with pytest.raises(ValueError, match="protocol is damaged"):
        fastsb.load(path)


def test_samples_that_overflow_give_one_error_and_no_warnings(write):
    rows = readouts() + [Readout(np.full((COILS, 96), value), 3) for value in (3e38, 3e38, -np.inf)]
    with pytest.raises(ValueError, match="NaN or infinity"):
        fastsb.load(write(rows))[0]


def test_no_patient_identifier_is_printed_or_copied(write, tmp_path, capsys):
    path = write(readouts())
    assert raw_files.PATIENT.encode() in path.read_bytes()
    assert main(["info", str(path)]) == 0
    for suffix in ("h5", "nii", "mat", "cfl"):
        assert main(["recon", str(path), "-o", str(tmp_path / "out"), "--format", suffix]) == 0
    assert "Secret" not in "".join(capsys.readouterr())
    assert not any(b"Secret" in file.read_bytes() for file in (tmp_path / "out").rglob("*.*") if file.is_file())


@needs("ismrmrd_generate_cartesian_shepp_logan")
@pytest.mark.parametrize(("options", "frames"), [("-r 2", 2), ("-a 2 -w 16 -C", 2), ("-a 3 -w 16 -d other", 3)])
def test_files_of_the_ismrmrd_generator(in_folder, options, frames):
    command = f"ismrmrd_generate_cartesian_shepp_logan -m 64 -n 0.01 -o scan.h5 {options}"
    subprocess.run(command.split(), check=True, capture_output=True)
    with h5py.File("scan.h5") as file:
        phantom, maps = (next(iter(file.values()))[name][0].view(SINGLE) for name in ("phantom", "csm"))
    assert main(["recon", "scan.h5", "-o", "image.npy"]) == 0
    images = np.load("image.npy")
    assert images.shape == (frames, 64, 64)
    assert max(magnitude_error(image, phantom * np.linalg.norm(maps, axis=0)) for image in images) < 0.1


def test_a_real_twix_file_reads_as_twixtools_reads_it(real_scan):
    path = real_scan("phantom2_gre.dat")
    records = twixtools.read_twix(str(path), parse_pmu=False, verbose=False)[-1]["mdb"]
    raw = np.stack([record.data for record in records if record.is_image_scan()], axis=1)
    expected = reference.fft(reference.ifft(raw, (2,))[..., 80:240], (2,))
    assert error(fastsb.load(path).kspace, expected) < 1e-5
