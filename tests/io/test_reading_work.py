"""However a raw file is stored, the readers find the same frames."""

import collections
import dataclasses
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

import fastsb
from fastsb._coils import crop_readout
from fastsb._io import conversions
from fastsb._io.raw import readouts
from tests import raw_files, reference
from tests.helpers import error, noise
from tests.raw_files import KSPACE, LINES, PROTOCOL, WRITERS, Protocol, Readout, write_ismrmrd

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.mark.parametrize(("length", "kept"), [(64, 32), (66, 33), (65, 32), (63, 21), (50, 40), (7, 4), (3, 1)])
def test_cropping_keeps_the_centre_of_the_image(length, kept):
    lines = noise((13, 5, length)).astype(np.complex64)
    central = reference.ifft(lines, (2,))[..., length // 2 - kept // 2 :][..., :kept]
    assert error(crop_readout(lines, -1, kept), reference.fft(central, (2,))) < 1e-6


@pytest.mark.parametrize("write", WRITERS)
def test_averages_are_cropped_in_blocks_of_lines(write, monkeypatch):
    lines = [line for line in range(LINES) if line % 3 == 1]
    averaged = [*raw_files.readouts(lines), *raw_files.readouts(lines[::2], average=1)]
    scan = fastsb.load(write(Path("scan"), averaged, PROTOCOL))
    monkeypatch.setattr("fastsb._io.raw.cartesian._BLOCK_SAMPLES", 4 * raw_files.RAW[:, 0].size)
    assert error(scan[0].kspace, raw_files.only(lines)) < 1e-6


def appended(path, records):
    with ismrmrd.Dataset(path) as file:
        for record in records:
            acquisition = ismrmrd.Acquisition(record["head"].tobytes())
            acquisition.data[:] = record["data"].view(np.complex64).reshape(acquisition.data.shape)
            file.append_acquisition(acquisition)


@pytest.mark.parametrize(
    ("of_file", "of_table"),
    [
        ({}, None),
        ({}, {"chunks": (5,)}),
        ({"libver": "latest"}, {"chunks": (7,), "maxshape": (None,)}),
        ({}, {"compression": "gzip"}),
        ({"userblock_size": 512}, {}),
    ],
)
def test_every_layout_of_an_ismrmrd_table_gives_the_same_frame(of_file, of_table):
    with h5py.File(write_ismrmrd("first.h5", raw_files.readouts()[::-1], PROTOCOL)) as file:
        records, header = file["dataset/data"][:], file["dataset/xml"][:]
    with h5py.File("scan.h5", "w", **of_file) as file:
        file["dataset/xml"] = header
        if of_table is not None:
            file.create_dataset("dataset/data", data=records, **of_table)
    if of_table is None:
        appended("scan.h5", records)
    np.testing.assert_array_equal(fastsb.load("scan.h5").kspace, fastsb.load("first.h5").kspace)


def test_an_ismrmrd_file_that_changes_after_opening_is_not_read_at_its_old_places():
    scan = fastsb.load(write_ismrmrd("scan.h5", raw_files.readouts(), PROTOCOL))
    write_ismrmrd("scan.h5", raw_files.readouts(factor=2) + raw_files.readouts(repetition=1), PROTOCOL)
    assert error(scan[0].kspace, 2 * KSPACE) < 1e-6


def test_each_frame_has_its_own_copy_of_the_reference_scan():
    separate = raw_files.readouts(range(8, 24), flags=("calibration",))
    series = [readout for at in range(6) for readout in raw_files.readouts(range(0, LINES, 2), repetition=at)]
    scan = fastsb.load(write_ismrmrd("scan.h5", separate + series, dataclasses.replace(PROTOCOL, separate=True)))
    first, *others = scan
    first.calibration[:] = 0
    assert all(frame.calibration.any() for frame in (*others, scan[0]))


def test_the_nearest_frame_is_of_the_same_slice():
    rows = np.zeros(4, readouts.READOUT)
    rows["source"], rows["slice"], rows["repetition"] = range(4), (0, 0, 1, 0), (8, 2, 5, 8)
    frames, origin = readouts.ByFrame(rows), dict.fromkeys(readouts.FRAME_COUNTERS, 0)
    for counters, sources in (({"repetition": 4}, [1]), ({"repetition": 5}, [0, 3]), ({"slice": 2}, [])):
        assert frames.nearest(origin | counters)["source"].tolist() == sources
        assert not len(frames.own(origin | counters))


def test_each_slices_spokes_are_binned_in_their_order():
    points = fastsb.sampling_trajectory((16, 16), 60).astype(np.float32)
    shots = [
        Readout(np.full((2, len(shot)), line + 1j * at), line, slice=at, height=5 * at, trajectory=shot[:, ::-1])
        for line, shot in enumerate(points)
        for at in range(3)
    ]
    scan = fastsb.load(write_ismrmrd("scan.h5", shots, Protocol(32, 16, trajectory="radial")))
    for number, frame in enumerate(conversions.binned(scan, 4, frames_at_once=3)):
        own_bin, at = divmod(number, 3)
        np.testing.assert_array_equal(frame.kspace[0, :, 0], 4 * own_bin + np.arange(4) + 1j * at)


def test_what_a_killed_run_left_is_removed():
    Path("scans").mkdir()
    for name in "abc":
        np.save(f"scans/{name}.npy", KSPACE.astype(np.complex64))
    for _ in range(2):
        reports = fastsb.reconstruct_files("scans", "out", force=True)
        assert collections.Counter(report.status for report in reports) == {"done": 3}
    Path("out/b.npy").rename("out/.b.npy.0123456789ab.partial")
    Path("out/.b.npy.lock").touch()  # as a killed run leaves it
    fastsb.reconstruct_files("scans", "out", resume=True)
    assert not list(Path("out").glob(".*partial"))
