"""Trajectories in tables and lists, reversed readouts, and readouts of several lengths."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import fastsb
from fastsb import FastsbWarning
from fastsb._io.conversions import binned
from tests import raw_files
from tests.helpers import write_cfl
from tests.io.test_trajectory_files import (
    COILS,
    KSPACE,
    POINTS,
    RADIAL,
    SIDE,
    SPOKES,
    assert_is_the_scan,
    load_ismrmrd,
    rows,
    sample,
    spokes,
    stack,
)
from tests.raw_files import Readout

pytestmark = pytest.mark.usefixtures("in_folder")

LISTED = POINTS.reshape(-1, 2)
COUNT = np.arange(len(LISTED))


def spreadsheet(heading, columns, encoding="utf-8", decimal=".", **dialect):
    with open("points.csv", "w", newline="", encoding=encoding) as file:
        cells = [[str(value).replace(".", decimal) for value in row] for row in zip(*columns, strict=True)]
        csv.writer(file, **dialect).writerows([heading] * bool(heading) + cells)


TABLES = {
    "commas": lambda: np.savetxt("points.csv", LISTED, delimiter=","),
    "spaces and a comment": lambda: np.savetxt("points.csv", LISTED, header="ky kx"),
    "rows": lambda: np.savetxt("points.csv", LISTED.T, delimiter="\t"),
    "no kz": lambda: np.savetxt("points.csv", np.insert(LISTED, 2, 1e-5, 1), delimiter=", "),
    "complex": lambda: np.savetxt("points.csv", LISTED @ [1j, 1]),
    "complex shots": lambda: np.savetxt("points.csv", POINTS @ [1j, 1], delimiter=","),
    "shots first": lambda: np.savetxt("points.csv", POINTS.swapaxes(0, 1).reshape(-1, 2)),
    "pandas": lambda: spreadsheet(["", 0, 1], [COUNT, *LISTED.T]),
    "pandas without its index": lambda: spreadsheet([0, 1], LISTED.T),
    "pandas with names": lambda: spreadsheet(["", "first", "second"], [COUNT, *LISTED.T]),
    "R": lambda: spreadsheet(["ky", "kx"], [COUNT + 1, *LISTED.T], delimiter=" ", quoting=csv.QUOTE_ALL),
    "more columns": lambda: spreadsheet(
        ["shot", "sample", "k_y [1/FOV]", "k_x [1/FOV]", "dcf"], [*divmod(COUNT, 48), *LISTED.T, COUNT % 7]
    ),
    "German Excel": lambda: spreadsheet(["Ky", "Kx"], LISTED.T, "utf-8-sig", ",", delimiter=";"),
}


@pytest.mark.parametrize("table", TABLES)
def test_a_table_of_points(table):
    TABLES[table]()
    np.save("scan.npy", KSPACE)
    assert_is_the_scan(fastsb.load("scan.npy", trajectory="points.csv")[0])
    assert_is_the_scan(load_ismrmrd(rows(), trajectory="points.csv")[0])


@pytest.mark.parametrize("order", [1, -1])
def test_headings_mean_the_same_in_either_order_for_a_plain_array(order):
    np.save("scan.npy", KSPACE)
    spreadsheet(["ky", "kx"][::order], list(LISTED.T)[::order])
    np.testing.assert_allclose(fastsb.load("scan.npy", trajectory="points.csv")[0].trajectory, POINTS, atol=1e-4)


def test_headings_tell_which_column_is_a_raw_files_x():
    spreadsheet(["kx", "ky", "kz"], [*LISTED.T[::-1], 0 * COUNT])
    assert_is_the_scan(load_ismrmrd(rows(), trajectory="points.csv")[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kx,ky\n", "no table of numbers"),
        ("1.5,2\n3,nan\n", "line 2 has 'nan'"),
        ("1.5,2\n3\n4,5\n", "line 2 has 1 values"),
    ],
)
def test_a_faulty_table_is_refused_by_its_line(text, message):
    Path("points.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_ismrmrd(rows(), trajectory="points.csv")


@pytest.mark.parametrize("name", ["scan.npy", "transposed.npy", "scan.mat", "scan.cfl"])
def test_a_list_of_points_for_any_layout(name):
    np.save("scan.npy", KSPACE)
    np.save("transposed.npy", KSPACE.T)
    scipy.io.savemat("scan.mat", {"kspace": KSPACE.T})
    write_cfl("scan", KSPACE.T[None])
    np.save("points.npy", LISTED)
    assert_is_the_scan(fastsb.load(name, trajectory="points.npy")[0])


def test_lists_of_frames_of_stacks_and_of_samples():
    np.save("scan.npy", [KSPACE] * 4)
    np.save("points.npy", np.reshape([spokes(time * SPOKES) for time in range(4)], (-1, 2)))
    assert_is_the_scan(fastsb.load("scan.npy", trajectory="points.npy")[2], spokes(2 * SPOKES))
    points, kspace = stack(8)
    np.save("scan.npy", kspace.swapaxes(1, 2))
    for listed in (LISTED, points.swapaxes(0, 1).reshape(-1, 3), points.reshape(-1, 3)):
        np.save("points.npy", listed)
        frame = fastsb.load("scan.npy", trajectory="points.npy")[0]
        assert_is_the_scan(frame, points.reshape(-1, 48, 3), kspace.reshape(COILS, -1, 48), (8, SIDE, SIDE))
    np.save("scan.npy", KSPACE.reshape(COILS, -1))
    np.save("points.npy", POINTS)
    assert_is_the_scan(fastsb.load("scan.npy", trajectory="points.npy")[0], LISTED[None], KSPACE.reshape(COILS, 1, -1))


def test_a_call_takes_a_list_of_points():
    images = [fastsb.reconstruct(KSPACE, trajectory=points).image for points in (POINTS, LISTED, LISTED.T)]
    np.testing.assert_array_equal(images[1:], [images[0]] * 2)


def backwards(shot, data=KSPACE, **fields):
    return Readout(data[:, shot, ::-1], shot, flags=("reversed",), **fields)


@pytest.mark.parametrize("write", [raw_files.write_ismrmrd, raw_files.write_ve])
@pytest.mark.parametrize("form", ["for each line", "for each readout", "as acquired"])
def test_the_second_of_two_bipolar_echoes(write, form):
    pairs = zip(rows(discard=(3, 1)), (backwards(n, contrast=1, discard=(3, 1)) for n in range(SPOKES)), strict=True)
    both = np.stack([POINTS, POINTS[:, :: -1 if form == "as acquired" else 1]], 1).reshape(-1, 48, 2)
    np.save("points.npy", POINTS if form == "for each line" else both.reshape(-1, 2))
    path = write(Path("scan.raw"), [row for pair in pairs for row in pair], RADIAL)
    scan = fastsb.load(path, trajectory="points.npy")
    assert_is_the_scan(scan[0], POINTS[:, 3:-1], KSPACE[..., 3:-1])
    assert_is_the_scan(scan[1], POINTS[:, ::-1][:, 3:-1], KSPACE[..., ::-1][..., 3:-1])


@pytest.mark.parametrize("door", ["stored", "supplied"])
@pytest.mark.parametrize("is_turned", [False, True])
def test_the_samples_tell_the_direction_of_every_other_golden_spoke(door, is_turned):
    points, kspace = POINTS.copy(), KSPACE.copy()
    points[1::2], kspace[:, 1::2] = POINTS[1::2, ::-1], KSPACE[:, 1::2, ::-1]
    readouts = [backwards(shot) if shot % 2 else row for shot, row in enumerate(rows())]
    np.save("points.npy", given := points if is_turned else POINTS)
    for row, own in zip(readouts, given, strict=True):
        row.trajectory = own[:, ::-1] if door == "stored" else None
    scan = load_ismrmrd(readouts, trajectory="points.npy" if door == "supplied" else None)
    assert_is_the_scan(scan[0], points, kspace)


@pytest.mark.parametrize("is_turned", [False, True])
def test_the_signal_tells_the_direction_of_readouts_that_all_run_inwards(is_turned):
    outwards = POINTS[:, : SIDE + 1][:, ::-1]
    kspace = sample(fastsb.simulate_object((SIDE, SIDE))[None], outwards)
    np.save("points.npy", outwards[:, ::-1] if is_turned else outwards)
    scan = load_ismrmrd([backwards(shot, kspace) for shot in range(SPOKES)], trajectory="points.npy")
    assert_is_the_scan(scan[0], outwards[:, ::-1], kspace[..., ::-1])


def test_the_flag_is_followed_with_a_warning_where_nothing_else_tells():
    np.save("points.npy", POINTS)
    with pytest.warns(FastsbWarning, match="flagged as reversed"):
        scan = load_ismrmrd([backwards(shot) for shot in range(SPOKES)], trajectory="points.npy")
    assert_is_the_scan(scan[0], POINTS[:, ::-1], KSPACE[..., ::-1])


def test_a_stored_trajectory_that_contradicts_the_flag_is_named_where_the_samples_cannot_tell():
    readouts = [
        Readout(np.ones((COILS, 48)), shot, contrast=echo, flags=("reversed",) * echo, trajectory=POINTS[shot, :, ::-1])
        for shot, echo in np.ndindex(SPOKES, 2)
    ]
    with pytest.warns(FastsbWarning, match="runs forwards"):
        np.testing.assert_array_equal(load_ismrmrd(readouts)[1].trajectory, POINTS)


@pytest.mark.parametrize("length", [16, 96, 500])
@pytest.mark.parametrize("form", ["shots", "list", "stored", "stored zeros"])
def test_spectra_among_spokes_are_left_out(form, length):
    still = np.zeros((length, 2), "f4") if form == "stored zeros" else None
    spectra = [Readout(np.ones((COILS, length)), repetition=time, trajectory=still) for time in range(3)]
    is_stored = form.startswith("stored")
    np.save("points.npy", LISTED if form == "list" else POINTS)
    readouts = spectra[:1] + rows(POINTS[..., ::-1] if is_stored else None) + spectra[1:]
    with pytest.warns(FastsbWarning, match=f"3 readouts of {length} samples.* left out"):
        scan = load_ismrmrd(readouts, trajectory=None if is_stored else "points.npy")
    assert len(scan) == 1
    assert_is_the_scan(scan[0])


@pytest.mark.parametrize("slices", [1, 2])
def test_a_list_of_points_covers_readouts_of_several_lengths(slices):
    kept = np.arange(48) < np.where(np.arange(SPOKES) % 3, 48, 40)[:, None]
    readouts = [Readout(KSPACE[:, shot, kept[shot]], shot, slice=at) for shot in range(SPOKES) for at in range(slices)]
    np.save("points.npy", POINTS[kept])
    scan = load_ismrmrd(readouts, trajectory="points.npy")
    assert_is_the_scan(scan[-1], POINTS[kept][None], KSPACE[:, None, kept])
    kept[:5] = kept[10:] = False
    frames = binned(scan, 5)
    assert_is_the_scan(frames[slices], POINTS[kept][None], KSPACE[:, None, kept])
    np.testing.assert_allclose(frames[slices].sample_times, 5e-6 * np.nonzero(kept)[1][None])
    np.save("points.npy", POINTS[:, :44])
    with pytest.raises(ValueError, match=f"{13 * slices} readouts of 48 samples and {7 * slices} readouts of 40"):
        load_ismrmrd(readouts, trajectory="points.npy")
