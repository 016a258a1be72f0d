"""Readers do the work once, on what was acquired, and however a file is stored they find the same frames."""

import collections
import dataclasses
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

import fastsb
from fastsb._coils import crop_readout
from fastsb._folders import spokes
from fastsb._io.raw import cartesian, oversampling, readouts
from fastsb._runtime import atomic
from tests import raw_files
from tests.helpers import error, noise
from tests.raw_files import KSPACE, LINES, PROTOCOL, WRITERS, Protocol, Readout, write_ismrmrd

pytestmark = pytest.mark.usefixtures("in_folder")


def noted(monkeypatch, owner, name):
    """The arguments of each later call of a function."""
    calls, original = [], getattr(owner, name)

    def noting(*arguments, **options):
        calls.append(arguments)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, noting)
    return calls


@pytest.mark.parametrize(("length", "kept"), [(64, 32), (66, 33), (65, 32), (63, 21), (50, 40), (7, 4), (3, 1)])
def test_blocks_of_lines_are_cropped_as_a_whole_array_is(length, kept):
    lines = noise((13, 5, length)).astype(np.complex64)
    cropping = oversampling.Cropping(lines.shape, kept)
    for count in (13, 2):
        cropping.lines[:count] = lines[:count]
        assert error(cropping.run(count), crop_readout(lines, -1, kept)[:count]) < 1e-6


@pytest.mark.parametrize("write", WRITERS)
def test_only_acquired_lines_are_transformed_and_each_once(write, monkeypatch):
    lines = [line for line in range(LINES) if line % 3 == 1]
    averaged = [*raw_files.readouts(lines), *raw_files.readouts(lines[::2], average=1)]
    scan = fastsb.load(write(Path("scan"), averaged, PROTOCOL))
    monkeypatch.setattr("fastsb._io.raw.lines._BLOCK_SAMPLES", 4 * raw_files.RAW[:, 0].size)
    blocks = noted(monkeypatch, oversampling.Cropping, "run")
    assert error(scan[0].kspace, raw_files.only(lines)) < 1e-6
    assert [count for _, count in blocks] == [4, 4, 3]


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


@pytest.mark.parametrize("interleaved", [False, True])
def test_frames_are_read_again_for_their_maps_only_if_they_fill_each_others_gaps(interleaved, monkeypatch):
    def lines(repetition):
        return [line for line in range(LINES) if abs(line - 16) < 5 or (line + repetition * interleaved) % 2]

    series = [readout for at in range(20) for readout in raw_files.readouts(lines(at), repetition=at)]
    write_ismrmrd("scan.h5", series, PROTOCOL)
    fills = noted(monkeypatch, cartesian, "fill_lines")
    assert fastsb.reconstruct_files("scan.h5", "out")[0].status == "done"
    assert len(fills) >= 40 if interleaved else len(fills) == 20 + 8 + 1  # eight are probed, and one checks the maps


def test_no_frame_searches_all_readouts_or_reads_its_calibration_anew(monkeypatch):
    reference = raw_files.readouts(range(8, 24), flags=("calibration",))
    series = [readout for at in range(6) for readout in raw_files.readouts(range(0, LINES, 2), repetition=at)]
    scan = fastsb.load(write_ismrmrd("scan.h5", reference + series, dataclasses.replace(PROTOCOL, separate=True)))
    fills, searches = noted(monkeypatch, cartesian, "fill_lines"), noted(monkeypatch, cartesian, "select")
    first, *others = scan
    assert len(fills) == 6 + 1 and not searches
    first.calibration[:] = 0
    assert all(frame.calibration.any() for frame in (*others, scan[0]))


def test_the_nearest_frame_is_of_the_same_slice():
    rows = np.zeros(4, readouts.READOUT)
    rows["source"], rows["slice"], rows["repetition"] = range(4), (0, 0, 1, 0), (8, 2, 5, 8)
    frames, origin = readouts.ByFrame(rows), dict.fromkeys(readouts.FRAME_COUNTERS, 0)
    for counters, sources in (({"repetition": 4}, [1]), ({"repetition": 5}, [0, 3]), ({"slice": 2}, [])):
        assert frames.nearest(origin | counters)["source"].tolist() == sources
        assert not len(frames.own(origin | counters))


def test_binning_sorts_each_frames_spokes_once(monkeypatch):
    points = fastsb.sampling_trajectory((16, 16), 60).astype(np.float32)
    shots = [
        Readout(np.full((2, len(shot)), line + 1j * at), line, slice=at, height=5 * at, trajectory=shot[:, ::-1])
        for line, shot in enumerate(points)
        for at in range(3)
    ]
    scan = fastsb.load(write_ismrmrd("scan.h5", shots, Protocol(32, 16, trajectory="radial")))
    sorts = noted(monkeypatch, spokes, "_ranks")
    for number, frame in enumerate(spokes.binned(scan, 4, frames_at_once=3)):
        own_bin, at = divmod(number, 3)
        np.testing.assert_array_equal(frame.kspace[0, :, 0], 4 * own_bin + np.arange(4) + 1j * at)
    assert len(sorts) == 3


def test_a_folder_is_not_searched_once_for_each_output(monkeypatch):
    Path("scans").mkdir()
    for name in "abc":
        np.save(f"scans/{name}.npy", KSPACE.astype(np.complex64))
    searches = noted(monkeypatch, atomic, "_remove_partials")
    for _ in range(2):
        reports = fastsb.reconstruct_files("scans", "out", force=True)
        assert collections.Counter(report.status for report in reports) == {"done": 3} and not searches
    Path("out/b.npy").rename("out/.b.npy.0123456789ab.partial")
    Path("out/.b.npy.lock").touch()  # as a killed run leaves it
    fastsb.reconstruct_files("scans", "out", resume=True)
    assert len(searches) == 1 and not list(Path("out").glob(".*partial"))
