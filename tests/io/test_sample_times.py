"""When each sample of a non-Cartesian raw file was taken."""

import numpy as np
import pytest

import fastsb
from fastsb._io.conversions import binned
from tests.raw_files import Protocol, Readout, write_ismrmrd, write_ve

POINTS = fastsb.sampling_trajectory((16, 16), 6).astype(np.float32)


def scan_of(folder, *changes):
    readouts = []
    for line, change in enumerate(changes):
        points = POINTS[line, : change.pop("samples", 32)]
        readouts.append(Readout(np.ones((2, len(points))), line, trajectory=points, **change))
    return fastsb.load(write_ismrmrd(folder / "scan.h5", readouts, Protocol(32, 16, trajectory="radial")))


def test_times_count_discarded_samples_and_run_forwards_in_reversed_readouts(tmp_path):
    scan = scan_of(tmp_path, *({"discard": (2, 1), "flags": ("reversed",) * (line % 2)} for line in range(6)))
    np.testing.assert_allclose(scan[0].sample_times, 5e-6 * np.arange(2, 31)[None])


def test_times_of_readouts_of_several_lengths_follow_the_samples(tmp_path):
    scan = scan_of(tmp_path, {}, {"samples": 30, "dwell": 2.0}, {})
    expected = np.concatenate([5e-6 * np.arange(32), 2e-6 * np.arange(30), 5e-6 * np.arange(32)])
    np.testing.assert_allclose(scan[0].sample_times, expected.reshape(scan[0].kspace.shape[1:]))


def test_times_are_binned_with_their_spokes(tmp_path):
    scan = binned(scan_of(tmp_path, *({"dwell": 1.0 + line} for line in range(6))), 2)
    np.testing.assert_allclose(scan[1].sample_times, np.outer([3e-6, 4e-6], np.arange(32)))


def test_a_file_without_a_dwell_time_has_no_times(tmp_path):
    scan = scan_of(tmp_path, *({"dwell": 0.0} for _ in range(6)))
    assert scan[0].sample_times is None
    assert binned(scan, 2)[0].sample_times is None


@pytest.mark.parametrize(("sequence", "dwell"), [("radial", 2.5e-6), ("pulseq", None)])
def test_a_twix_protocol_has_the_dwell_time_unless_pulseq_ran(tmp_path, sequence, dwell):
    entries = {"sRXSPEC.alDwellTime[0]": 2500, "tSequenceFileName": f'"{sequence}"'}
    readouts = [Readout(np.ones((2, 32)), line) for line in range(6)]
    write_ve(tmp_path / "scan.dat", readouts, Protocol(32, 16, trajectory="radial", entries=entries))
    np.save(tmp_path / "points.npy", POINTS)
    times = fastsb.load(tmp_path / "scan.dat", trajectory=tmp_path / "points.npy")[0].sample_times
    assert times is None if dwell is None else times[0, 1] == pytest.approx(dwell)
