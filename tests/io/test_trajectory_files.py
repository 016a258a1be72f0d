"""Non-Cartesian scans in raw files, BART's format and plain arrays."""

import dataclasses
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import fastsb
from fastsb import FastsbWarning
from tests import raw_files
from tests.helpers import SINGLE, error, needs, noise, write_cfl
from tests.raw_files import Protocol, Readout

pytestmark = pytest.mark.usefixtures("in_folder")

SIDE, SPOKES, COILS = 24, 20, 3
RADIAL = Protocol(2 * SIDE, SIDE, trajectory="radial", edits=[("<y>72</y>", "<y>48</y>")] * 2)  # 48 mm either way


def spokes(first=0):
    """(shots, samples, 2) for a grid of (y, x), oversampled twice."""
    angles = (first + np.arange(SPOKES)) * np.pi * (3 - 5**0.5) / 2
    directions = np.stack([np.sin(angles), np.cos(angles)], -1)
    return (directions[:, None] * (np.arange(2 * SIDE)[:, None] - SIDE) / 2).astype(np.float32)


def sample(images, points):
    """The Fourier sum of (coils, *grid)."""
    pixels = np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in images.shape[1:]), indexing="ij"), -1)
    waves = np.exp(-2j * np.pi * points @ pixels.reshape(-1, points.shape[-1]).T)
    return np.moveaxis(waves @ images.reshape(len(images), -1).T, -1, 0).astype(SINGLE) / SIDE


POINTS = spokes()
KSPACE = sample(fastsb.simulate_object((SIDE, SIDE)) * fastsb.simulate_maps((SIDE, SIDE), COILS), POINTS)


def rows(stored=None, **fields):
    """`stored` has ISMRMRD's order of coordinates, with x first."""
    return [
        Readout(KSPACE[:, shot], shot, trajectory=None if stored is None else stored[shot].astype("f4"), **fields)
        for shot in range(SPOKES)
    ]


def load_ismrmrd(readouts, protocol=RADIAL, **options):
    return fastsb.load(raw_files.write_ismrmrd("scan.h5", readouts, protocol), **options)


def assert_is_the_scan(frame, points=POINTS, kspace=KSPACE, grid=(SIDE, SIDE)):
    assert frame.grid == grid and frame.kspace.dtype == SINGLE
    np.testing.assert_allclose(frame.trajectory, points, atol=1e-4)
    np.testing.assert_array_equal(frame.kspace, kspace)


@pytest.mark.parametrize(
    ("scale", "unit"),
    [
        (1 / SIDE, "-0.5 to 0.5"),
        (2 * np.pi / SIDE, "-pi to pi"),
        (1, "cycles per field of view"),
        (2, "cycles per oversampled field of view"),
        (1 / 0.048, "1/m"),
        (1 / 48, "1/mm"),
    ],
)
@pytest.mark.parametrize("third", [None, "density", "zero"])
def test_a_stored_trajectory_in_each_unit(scale, unit, third):
    stored = POINTS[..., ::-1] * scale
    if third is not None:
        stored = np.dstack([stored, np.linalg.norm(POINTS, axis=-1) * (third == "density")])
    scan = load_ismrmrd(rows(stored))
    assert_is_the_scan(scan[0])
    assert scan.notes[1].endswith(unit) and scan.geometry.voxel == (2, 2, 5)


def test_a_trajectory_in_no_known_unit_or_in_a_doubtful_one():
    with pytest.raises(ValueError, match="no known unit"):
        load_ismrmrd(rows(POINTS[..., ::-1] * 1e4))
    with pytest.warns(FastsbWarning, match="taken to be -0.5 to 0.5"):
        load_ismrmrd(rows(POINTS[..., ::-1] * 0.65 / SIDE))
    with pytest.raises(ValueError, match="NaN"):
        load_ismrmrd(rows(POINTS * np.nan))


def test_headers_that_count_spokes_as_lines_or_say_cartesian():
    edits = [("<y>24</y>", f"<y>{SPOKES}</y>"), *RADIAL.edits]
    for protocol in (dataclasses.replace(RADIAL, edits=edits), dataclasses.replace(RADIAL, trajectory="cartesian")):
        assert_is_the_scan(load_ismrmrd(rows(POINTS[..., ::-1] / SIDE), protocol)[0])


def test_a_cartesian_scan_that_stores_its_points_stays_cartesian():
    lines = raw_files.readouts()
    for row in lines:
        row.trajectory = np.stack([np.arange(96) / 96 - 0.5, np.full(96, row.line / 32 - 0.5)], -1).astype("f4")
    assert error(load_ismrmrd(lines, raw_files.PROTOCOL).kspace, raw_files.KSPACE) < 1e-6


def test_a_trajectory_for_each_frame_without_discarded_samples():
    readouts = [row for t in range(3) for row in rows(spokes(t * SPOKES)[..., ::-1], repetition=t, discard=(0, 4))]
    scan = load_ismrmrd(readouts)
    assert scan.frame_axes == {"repetition": 3} and scan.kspace.shape == (3, COILS, SPOKES, 44)
    assert_is_the_scan(scan[2], spokes(2 * SPOKES)[:, :44], KSPACE[..., :44])


def stack(partitions):
    """Each spoke with all its partitions."""
    heights = np.broadcast_to((np.arange(partitions) - partitions // 2)[:, None, None], (SPOKES, partitions, 48, 1))
    points = np.concatenate([heights, np.repeat(POINTS[:, None], partitions, 1)], -1)
    kspace = KSPACE[:, :, None] * np.exp(-abs(heights[..., 0])).astype("f4")
    return points, kspace


@pytest.mark.parametrize("kz", [None, 1 / 8, 1], ids=["counter", "normalised", "counted"])
def test_a_stack_of_stars(kz):
    points, kspace = stack(8)
    stored = points[..., ::-1] * (1 / SIDE, 1 / SIDE, kz or 0)
    readouts = [
        Readout(kspace[:, shot, z], shot, z, trajectory=stored[shot, z, :, : 3 if kz else 2].astype("f4"))
        for z, shot in np.ndindex(8, SPOKES)
    ]
    scan = load_ismrmrd(readouts, dataclasses.replace(RADIAL, partitions=8))
    assert_is_the_scan(scan[0], points.reshape(-1, 48, 3), kspace.reshape(COILS, -1, 48), (8, SIDE, SIDE))
    assert scan.geometry.voxel == (2, 2, 5)


@pytest.mark.parametrize("write", [raw_files.write_ismrmrd, raw_files.write_ve])
@pytest.mark.parametrize("form", ["shots first", "normalised", "complex", "matlab", "flat", "bart"])
def test_a_raw_file_with_a_supplied_trajectory(write, form):
    entries = {"sKSpace.lBaseResolution": SIDE, "sSliceArray.asSlice[0].dPhaseFOV": 48.0}
    path = write(Path("scan.raw"), rows() + rows(slice=1), dataclasses.replace(RADIAL, entries=entries))
    with pytest.raises(ValueError, match=r"radial.*--trajectory"):
        fastsb.load(path)
    forms = {"normalised": POINTS / SIDE, "complex": POINTS @ [1j, 1], "flat": POINTS.reshape(-1, 2).T}
    np.save("points.npy", forms.get(form, POINTS))
    scipy.io.savemat("points.mat", {"k": POINTS.transpose(1, 0, 2), "dcf": np.ones((48, SPOKES))})
    write_cfl("points", np.pad(POINTS[..., ::-1].T, [(0, 1), (0, 0), (0, 0)]))
    scan = fastsb.load(path, trajectory={"matlab": "points.mat:k", "bart": "points.cfl"}.get(form, "points.npy"))
    assert_is_the_scan(scan[1])
    assert scan.geometry.voxel == (2, 2, 5) and scan.geometry.directions is None


def test_a_supplied_trajectory_must_have_a_shot_for_each_readout():
    np.save("points.npy", POINTS[:7])
    with pytest.raises(ValueError, match="7 shots"):
        load_ismrmrd(rows(), trajectory="points.npy")


@pytest.mark.parametrize("name", ["scan.npz", "scan.mat", "scan.h5"])
def test_one_file_with_kspace_trajectory_and_shape(name):
    contents = {"kspace": KSPACE, "trajectory": POINTS / SIDE, "shape": np.array([SIDE, SIDE]), "step": 5}
    np.savez("scan.npz", **contents)
    scipy.io.savemat("scan.mat", contents | {"kspace": KSPACE.T, "trajectory": POINTS.T / SIDE})
    with h5py.File("scan.h5", "w") as file:
        file.update(contents)
    assert_is_the_scan(fastsb.load(name)[0])


@pytest.mark.parametrize(
    ("order", "axes"), [((0, 1, 2), None), ((2, 1, 0), None), ((1, 0, 2), None), ((2, 0, 1), "readout,coil,spoke")]
)
def test_an_array_with_a_trajectory_file(order, axes):
    np.save("scan.npy", KSPACE.transpose(order))
    np.save("points.npy", POINTS)
    scan = fastsb.load("scan.npy", axes=axes, trajectory="points.npy")
    assert_is_the_scan(scan[0])
    assert Path("points.npy") in scan.sources and "<img" in scan._repr_html_()


def test_arrays_of_frames_and_of_stacks():
    np.save("scan.npy", [KSPACE, 2 * KSPACE, 3 * KSPACE, 4 * KSPACE])
    np.save("points.npy", [spokes(t * SPOKES) for t in range(4)])
    scan = fastsb.load("scan.npy", trajectory="points.npy")
    assert scan.frame_axes == {"repetition": 4}
    assert_is_the_scan(scan[1], spokes(SPOKES), 2 * KSPACE)
    points, kspace = stack(8)
    np.save("scan.npy", kspace.swapaxes(1, 2))
    for stored in (POINTS, points.swapaxes(0, 1)):
        np.save("points.npy", stored)
        frame = fastsb.load("scan.npy", trajectory="points.npy")[0]
        assert_is_the_scan(frame, points.reshape(-1, 48, 3), kspace.reshape(COILS, -1, 48), (8, SIDE, SIDE))


def test_arrays_without_a_fitting_trajectory_are_refused():
    np.save("scan.npy", KSPACE + 0.001 * noise(KSPACE.shape))
    np.save("points.npy", POINTS[:, :40])
    np.save("normalised.npy", POINTS / SIDE)
    for options, message in (
        ({}, "--trajectory"),
        ({"trajectory": "points.npy"}, "does not fit"),
        ({"trajectory": "normalised.npy"}, "--grid"),
        ({"trajectory": "normalised.npy", "grid": (SIDE, SIDE), "shift": "all"}, "for Cartesian scans"),
    ):
        with pytest.raises(ValueError, match=message):
            fastsb.load("scan.npy", **options)


@needs("bart")
def test_barts_phantom_and_trajectories_in_time():
    steps = ("traj -r -G -x64 -y20 -t3 points", "phantom -k -s2 -t points scan", "slice 10 1 points one")
    for step in (*steps, "slice 10 1 scan data", "nufft -a -d64:64:1 one data theirs"):
        subprocess.run(["bart", *step.split()], check=True, capture_output=True)
    with pytest.raises(ValueError, match="--trajectory"):
        fastsb.load("scan.cfl")
    scan = fastsb.load("scan.cfl", trajectory="points.cfl")
    assert (scan.frame_axes, scan.grid, scan.bart_axes) == ({"repetition": 3}, (64, 64), (0, 1))
    frame, pixels = scan[1], (np.indices((64, 64)).reshape(2, -1) - 32) / 64
    ours = frame.kspace[0].ravel() @ np.exp(2j * np.pi * frame.trajectory.reshape(-1, 2) @ pixels)
    theirs = np.fromfile("theirs.cfl", SINGLE).reshape(2, 64, 64)[0].T.ravel()
    assert error(ours / np.linalg.norm(ours), theirs / np.linalg.norm(theirs)) < 0.02


def test_a_real_radial_scan(real_scan):
    scan, stored = fastsb.load(real_scan("radial_phantom4.npz")), np.load(real_scan("radial_phantom4.npz"))
    assert_is_the_scan(scan[0], stored["trajectory"], stored["kspace"], (256, 256))


def test_a_single_shot_of_one_coil_is_found_beside_its_trajectory(tmp_path):
    points = fastsb.sampling_trajectory((16, 16), 1, pattern="spiral")[0]
    np.savez(tmp_path / "scan.npz", signal=np.ones(len(points), complex), traj=points, b0=np.ones((16, 16)))
    assert fastsb.load(tmp_path / "scan.npz")[0].kspace.shape == (1, 1, len(points))
