"""Geometric coil compression."""

import subprocess

import numpy as np
import pytest

import fastsb
from tests.helpers import error, magnitude_error, needs, scan


def lost(compressed, kspace):
    return 1 - (np.linalg.norm(compressed) / np.linalg.norm(kspace)) ** 2


@pytest.mark.parametrize("grid", [(64, 57), (33, 24, 20)])
def test_it_keeps_more_than_one_mixing_and_leaves_the_sampling_alone(grid):
    kspace = scan(grid, 12, sigma=0.001)[0]
    kspace[:, :5] = 0  # an asymmetric echo
    compressed = fastsb.compress_coils(kspace, coils=4, readout=1)
    assert (compressed.shape, compressed.dtype) == ((4, *grid), kspace.dtype)
    assert (compressed.any(0) == kspace.any(0)).all()
    assert lost(compressed, kspace) < lost(fastsb.compress_coils(kspace, coils=4), kspace) / 2


def test_maps_and_their_sets_are_compressed_alike():
    kspace, maps, truth = scan((41, 48), 8, sigma=0, acceleration=1)
    compressed, sets = fastsb.compress_coils(kspace, np.stack([2 * maps, maps]), energy=0.99, readout=-1)
    assert 0 < lost(compressed, kspace) < 0.01
    assert error(fastsb.simulate_kspace(truth, sets[1]), compressed) < 1e-5


def test_maps_can_be_estimated_from_the_result():
    kspace, _, truth = scan((96, 96), 16, pattern="regular")
    compressed = fastsb.compress_coils(kspace, coils=5, readout=1)
    errors = [magnitude_error(fastsb.reconstruct(data).image, truth) for data in (compressed, kspace)]
    assert errors[0] < 1.15 * errors[1]


@pytest.mark.parametrize(("readout", "message"), [(0, "holds the coils"), (2, "undersampled"), (3, "readout")])
def test_a_wrong_axis_is_refused(readout, message):
    with pytest.raises(ValueError, match=message):
        fastsb.compress_coils(scan()[0], coils=2, readout=readout)


@needs("bart")
def test_it_agrees_with_barts(in_folder):
    for command in ("phantom -k -s8 -x96 kspace", "cc -G -A -p3 kspace theirs"):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    kspace, theirs = (np.fromfile(f"{name}.cfl", np.complex64).reshape(-1, 96, 96) for name in ("kspace", "theirs"))
    ours = fastsb.compress_coils(kspace, coils=3, readout=-1)
    assert lost(ours, kspace) < 1.1 * lost(theirs, kspace)
    assert error(*(np.linalg.norm(np.fft.ifft2(data), axis=0) for data in (ours, theirs))) < 0.01
