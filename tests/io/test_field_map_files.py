"""Field maps and sample times as they come with a researcher's files."""

import numpy as np
import pytest

from fastsb._folders.options import Options
from fastsb._folders.prepared import PreparedScan
from tests.raw_files import Protocol, Readout, write_ismrmrd

GRID, DWELL = (24, 24), 5e-6
_RADII = np.linspace(0, 1, 120, endpoint=False)
_ARMS = 12 * _RADII * np.exp(2j * np.pi * (2 * _RADII + np.arange(6)[:, None] / 6))
ARMS = np.stack([_ARMS.imag, _ARMS.real], -1).astype(np.float32)
TIMES = DWELL * np.arange(120)
FIELD = np.add.outer(3.0 * np.arange(24), np.arange(24))


def write_raw(shots=ARMS, heights=(0,), **fields):
    readouts = [
        Readout(np.ones((1, len(shot))), line, slice=number, height=height, trajectory=shot[:, ::-1], **fields)
        for number, height in enumerate(heights)
        for line, shot in enumerate(shots)
    ]
    return write_ismrmrd("scan.h5", readouts, Protocol(48, 24, trajectory="spiral"))


def times_of(path, **options):
    np.save("field.npy", FIELD)
    source = PreparedScan(path, Options(field_map="field.npy", **options))
    prepared = source.prepare(source.tasks()[0])
    return np.broadcast_to(prepared.off_resonance.sample_times[0], prepared.frames[0].kspace.shape[1:])


def times_of_array(points):
    np.savez("scan.npz", kspace=np.ones((1, *points.shape[:-1]), complex), trajectory=points)
    return times_of("scan.npz", dwell_time=5, grid=GRID)


@pytest.mark.parametrize("dwell_time", [None, 5])
@pytest.mark.parametrize("seams", [(40, 80), (50, 100)])
def test_time_runs_on_through_an_arm_that_is_split_into_readouts(in_folder, seams, dwell_time):
    path = write_raw([piece for arm in ARMS for piece in np.split(arm, seams)])
    np.testing.assert_allclose(times_of(path, dwell_time=dwell_time).ravel(), np.tile(TIMES, 6))
    np.testing.assert_allclose(times_of(path, dwell_time=dwell_time, spokes_per_frame=2), [TIMES] * 2)


def test_time_starts_anew_in_each_petal_of_a_rosette(in_folder):
    petals = 12 * np.sin(np.pi * _RADII) * np.exp(1j * np.pi * (_RADII + np.arange(40)[:, None] / 20))
    np.testing.assert_allclose(times_of_array(np.stack([petals.imag, petals.real], -1)), [TIMES] * 40)


def test_time_runs_along_the_readout_where_there_are_more_arms_than_samples(in_folder):
    np.testing.assert_allclose(times_of_array(np.tile(ARMS, (21, 1, 1))), [TIMES] * 126)


def test_a_list_of_samples_may_have_arms_of_several_lengths(in_folder):
    times = times_of_array(np.concatenate([ARMS[0], ARMS[1, :100], ARMS[2]]))
    np.testing.assert_allclose(times[0], np.concatenate([TIMES, TIMES[:100], TIMES]))


def test_a_list_that_goes_through_the_arms_first_has_no_times(in_folder):
    with pytest.raises(ValueError, match="order of time"):
        times_of_array(ARMS.swapaxes(0, 1).reshape(-1, 2))
