"""A trajectory's unit, axes and grid follow from the header, the maps, the caller's grid and the samples."""

import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import fastsb
from fastsb import FastsbWarning
from fastsb._checks.trajectory_units import standard_trajectories, standard_trajectory
from fastsb._folders.options import Options
from fastsb._folders.prepared import PreparedScan
from tests import raw_files
from tests.helpers import error, needs, write_cfl
from tests.io.test_trajectory_files import sample
from tests.raw_files import Protocol, Readout

pytestmark = pytest.mark.usefixtures("in_folder")


def radial(grid, shots=12, oversampling=2):
    directions = np.exp(1j * np.pi * np.arange(shots) / shots)[:, None]
    along = np.arange(count := oversampling * max(grid)) / count - 0.5
    return np.stack([(directions * along).imag, (directions * along).real], -1) * grid


def blades(grid, count, width):
    """PROPELLER, whose blades are `width` of their length."""
    length = max(grid)
    x, y = np.meshgrid(np.arange(length) - length // 2, np.arange(lines := int(width * length)) - lines // 2)
    turned = ((x + 1j * y) * np.exp(1j * np.pi * np.arange(count) / count)[:, None, None]).reshape(-1, length)
    return np.stack([turned.imag, turned.real], -1) / length * grid


def stacked(plane, partitions):
    """All of each partition's shots, and then the next partition's."""
    heights = np.repeat(np.arange(partitions) - partitions // 2, len(plane))
    return np.insert(np.tile(plane, (partitions, 1, 1)), 0, heights[:, None], -1)


def ball(grid, shots=60):
    z, turn = 1 - (2 * np.arange(shots) + 1) / shots, 2.4 * np.arange(shots)
    directions = np.stack([z, np.sqrt(1 - z**2) * np.sin(turn), np.sqrt(1 - z**2) * np.cos(turn)], -1)
    directions[:3] = np.eye(3)
    return directions[:, None] * (np.arange(count := 2 * max(grid)) / count - 0.5)[:, None] * grid


def header(matrix, fov):
    """An ISMRMRD header for (z,) y and x, with a field of view in millimetres."""
    (z, y, x), (depth, height, width) = (1, *matrix)[-3:], (5, *fov)[-3:]
    space = f"<matrixSize><x>{x}</x><y>{y}</y><z>{z}</z></matrixSize>"
    space += f"<fieldOfView_mm><x>{width}</x><y>{height}</y><z>{depth}</z></fieldOfView_mm>"
    encoding = f"<encodedSpace>{space}</encodedSpace><reconSpace>{space}</reconSpace><trajectory>other</trajectory>"
    whole = raw_files.ismrmrd_header(Protocol(2, 2))
    return Protocol(2, 2, edits=[(whole, f"<ismrmrdHeader><encoding>{encoding}</encoding></ismrmrdHeader>")])


def load_raw(door, points, matrix, fov, partitions=1, **options):
    """A scan with these points, in the order of the grid's axes, which its file stores or the caller supplies."""
    each = len(points) // partitions
    readouts = [Readout(np.ones((2, len(own))), shot % each, shot // each) for shot, own in enumerate(points)]
    if door == "stored":
        for readout, own in zip(readouts, points, strict=True):
            readout.trajectory = own[:, ::-1].astype("f4")
    else:
        np.save("points.npy", points)
        options["trajectory"] = "points.npy"
    return fastsb.load(raw_files.write_ismrmrd("scan.h5", readouts, header(matrix, fov)), **options)


def assert_has(scan, points, grid):
    assert scan.grid == grid
    found = scan[0].trajectory.reshape(-1, *points.shape[-2:])
    if len(grid) == 3:  # a stack's shots come with all their partitions
        found, points = (each[np.argsort(each[:, 0, 0].round(2), kind="stable")] for each in (found, points))
    np.testing.assert_allclose(found, points, atol=2e-3)


def in_unit(unit, points, grid, fov):
    sizes = {"cycles": 1, "half": np.array(grid), "pi": np.array(grid) / (2 * np.pi), "1/m": np.array(fov) / 1e3}
    return points / sizes[unit]


DOORS, UNITS = ["stored", "supplied"], ["cycles", "half", "pi", "1/m"]


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("grid", "count", "width"), [((32, 32), 7, 0.25), ((24, 32), 4, 0.5), ((32, 32), 3, 1)])
def test_the_corners_of_blades_do_not_change_the_unit(unit, grid, count, width):
    points, fov = blades(grid, count, width), (7 * grid[0], 7 * grid[1])
    given = in_unit(unit, points, grid, fov)
    for door in DOORS:
        assert_has(load_raw(door, given, grid, fov), points, grid)
    if unit != "1/m":
        for arrange in (lambda a: a, lambda a: a.reshape(-1, 2), lambda a: a.swapaxes(0, 1)):
            found, _ = standard_trajectory(arrange(given), arrange(given).shape[:-1], grid)
            np.testing.assert_allclose(found, arrange(points), atol=1e-9)


def test_stored_blades_in_a_stack_or_beside_their_weights():
    plane, grid = blades((16, 16), 5, 0.5), (24, 16, 16)
    assert_has(load_raw("stored", stacked(plane, 24) / grid, grid, (72, 160, 160), 24), stacked(plane, 24), grid)
    plane = blades((32, 32), 12, 0.5)
    weighted = np.insert(plane / 32, 0, 9 - abs(plane).sum(-1) / 4, -1)
    assert_has(load_raw("stored", weighted, (32, 32), (160, 160)), plane, (32, 32))


def test_samples_beyond_the_grid_do_not_come_back_at_its_other_side():
    grid, points = (24, 24), blades((24, 24), 4, 0.75)
    truth, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, 2)
    kspace = sample(truth * maps, points)
    expected = fastsb.reconstruct(kspace, maps, trajectory=points).image
    kspace[:, abs(points).max(-1) > 12.5] = 1
    np.testing.assert_array_equal(fastsb.reconstruct(kspace, maps, trajectory=points).image, expected)
    assert error(expected, truth) < 0.1


def test_the_frames_of_a_series_share_one_unit():
    points = radial((32, 32), 8)
    found, _ = standard_trajectories([(spoke[None] / 32, (1, 64)) for spoke in points], (32, 32))
    np.testing.assert_allclose(np.concatenate(found), points)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("residue", [2e-6, -1e-3, "varying"])
def test_a_residue_of_the_slice_gradient_is_no_axis(door, unit, residue):
    grid, fov = (24, 32), (180, 240)
    given = in_unit(unit, points := radial(grid), grid, fov)
    left = np.random.default_rng(0).normal(0, 1e-4, given.shape[:-1]) if residue == "varying" else residue
    given = np.insert(given, 0 if door == "stored" else 2, abs(given).max() * left, -1)
    assert_has(load_raw(door, given, grid, fov), points, grid)


def test_a_residue_in_a_call():
    points = radial((24, 32))
    given = np.insert(points, 2, 1e-4, -1)
    for grid in (None, (24, 32), (24, 32, 1)):
        found, own = standard_trajectory(given, points.shape[:-1], grid)
        assert own == (grid or (24, 32)) and not found[..., 2:].any()
        np.testing.assert_array_equal(found[..., :2], points)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("unit", UNITS)
def test_a_volume_under_a_header_of_a_volume(door, unit):
    grid, fov = (12, 16, 20), (60, 160, 200)
    for points, partitions in ((ball(grid), 1), (stacked(radial(grid[1:]), 12), 12)):
        scan = load_raw(door, in_unit(unit, points, grid, fov), grid, fov, partitions)
        assert_has(scan, points, grid)
        assert scan.geometry.voxel == pytest.approx((10, 10, 5))


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("unit", UNITS[1:])
@pytest.mark.parametrize("partitions", [None, 2, 7])
def test_a_volume_under_a_header_of_a_slice_is_not_flattened(door, unit, partitions):
    grid, fov = (partitions or 16, 16, 16), (36 if partitions else 256, 256, 256)
    points = stacked(radial(grid[1:]), partitions) if partitions else ball(grid)
    assert_has(load_raw(door, in_unit(unit, points, grid, fov), grid[1:], fov[1:]), points, grid)
    assert_has(load_raw(door, points, grid[1:], fov[1:]), points, grid)


@pytest.mark.parametrize("door", DOORS)
def test_half_a_ball_is_no_column_of_weights(door):
    points = ball((16, 16, 16))[:, :17]
    points[..., 0] = abs(points[..., 0])
    with pytest.warns(FastsbWarning, match="never negative"):
        assert_has(load_raw(door, points, (16, 16), (256, 256)), points, (16, 16, 16))


@pytest.mark.parametrize("grid", [(16, 16), (1, 16, 16)])
def test_a_volume_on_the_grid_of_a_slice_is_refused(grid):
    points = ball((16, 16, 16)) / 16
    with pytest.raises(ValueError, match="is 3D"):
        standard_trajectory(points, points.shape[:-1], grid)
    with pytest.raises(ValueError, match="is 3D"):
        load_raw("supplied", points, (16, 16), (256, 256), grid=grid)


@pytest.mark.parametrize("scales", [(1, 1 / 16, 1 / 16), (1 / 6, 1, 1)])
def test_partitions_may_have_a_unit_of_their_own(scales):
    points = stacked(radial((16, 16)), 6)
    np.testing.assert_allclose(standard_trajectory(points * scales, points.shape[:-1], (6, 16, 16))[0], points)


def test_a_stack_with_kz_last_keeps_its_order_and_gets_the_headers_sizes():
    grid, fov = (6, 12, 16), (30, 120, 160)
    points = stacked(radial(grid[1:]), 6)[..., ::-1]
    scan = load_raw("supplied", points / fov[::-1] * 1e3, grid, fov)
    assert scan.grid == grid[::-1] and scan.geometry is None
    np.testing.assert_allclose(scan[0].trajectory, points, atol=1e-4)


def test_the_partition_counter_picks_the_plane_of_a_supplied_stack():
    points = stacked(radial((16, 16)), 4)
    np.save("points.npy", points)
    order = [(line, partition, time) for time in range(2) for line in range(12) for partition in range(4)]
    readouts = [Readout(np.ones((2, 32)), line, partition, repetition=time) for line, partition, time in order]
    for count in (48, 96):
        raw_files.write_ismrmrd("scan.h5", readouts[:count], header((4, 16, 16), (20, 160, 160)))
        found = fastsb.load("scan.h5", trajectory="points.npy")[-1].trajectory
        np.testing.assert_allclose(found.reshape(12, 4, 32, 3).swapaxes(0, 1).reshape(-1, 32, 3), points, atol=1e-5)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("unit", ["half", "pi"])
@pytest.mark.parametrize("matrix", [(12, 16), (64, 64)])
def test_a_relative_unit_spans_the_grid_under_a_wrong_header(door, unit, matrix):
    grid = (24, 32)
    given = in_unit(unit, points := radial(grid), grid, (0, 0))
    with pytest.warns(FastsbWarning, match="of the grid.*of the header's matrix"):
        assert_has(load_raw(door, given, matrix, (256, 256), grid=grid), points, grid)


def test_a_finer_grid_keeps_the_field_of_view_of_a_stored_trajectory():
    points = radial((16, 16))
    assert_has(load_raw("stored", points, (16, 16), (160, 160), grid=(32, 32)), points, (32, 32))
    with pytest.warns(FastsbWarning, match="of the header's matrix, which"):
        scan = load_raw("stored", points / 16, (16, 16), (160, 160), grid=(32, 32))
    assert_has(scan, points, (32, 32))
    assert scan.geometry.voxel == (5, 5, 5)
    with pytest.raises(ValueError, match="beyond the grid"):
        load_raw("stored", points / 16, (16, 16), (160, 160), grid=(12, 12))


@pytest.mark.parametrize("matrix", [(48, 48), (128, 128)])
def test_the_steps_of_a_readout_tell_per_metre_under_a_wrong_matrix(matrix):
    points = radial((32, 32))
    assert_has(load_raw("supplied", points / 0.256, (48, 48), (256, 256), grid=(32, 32)), points, (32, 32))
    with warnings.catch_warnings(action="ignore"):  # that cycles would fill the larger matrix too
        assert_has(load_raw("supplied", points / 0.256, matrix, (256, 256)), points, (32, 32))


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("grid", "fov"), [((16, 32), (240, 240)), ((32, 20), (200, 250)), ((6, 16, 16), (120, 160, 160))]
)
def test_one_scale_for_all_axes(door, grid, fov):
    lattice = np.moveaxis(np.indices(grid), 0, -1).reshape(-1, grid[-1], len(grid)) - np.array(grid) // 2
    physical = lattice / fov
    assert_has(load_raw(door, physical / (2 * abs(physical).max()), grid, fov), lattice, grid)


def test_one_scale_without_a_header_is_named():
    points = radial((16, 32))
    with pytest.warns(FastsbWarning, match="one scale for all axes"):
        np.testing.assert_allclose(standard_trajectory(points / 32, (12, 64), (16, 32))[0], points)


def prepared(source, **options):
    return PreparedScan(Path(source), Options(**options))


@needs("bart")
@pytest.mark.parametrize(("delays", "side"), [("1:1:0", 64), ("2.5:2:0.5", 64), ("0:0:0", 80)])
def test_barts_maps_set_the_grid(delays, side):
    for step in (f"traj -r -x64 -y21 -q{delays} points", "phantom -k -s2 -t points scan", f"phantom -S2 -x{side} maps"):
        subprocess.run(["bart", *step.split()], check=True, capture_output=True)
    source = prepared("scan.cfl", trajectory="points", maps="maps")
    (frame,), maps, *_ = source.prepare([0])
    assert fastsb.Solver(maps, trajectory=frame.trajectory).forward(np.ones((side, side))).shape == frame.kspace.shape
    assert frame.grid == (side, side)


@pytest.mark.parametrize("maps", ["maps.npy", "maps.mat", "maps.cfl"])
@pytest.mark.parametrize("source", ["scan.npy", "scan.h5"])
def test_maps_in_any_format_give_a_relative_unit_its_grid(source, maps):
    grid = (24, 32)
    points, coils = radial(grid), fastsb.simulate_maps(grid, 2)
    load_raw("supplied", points / grid, grid, (180, 240))
    raw_files.write_ismrmrd("scan.h5", [Readout(np.ones((2, 64)), n) for n in range(12)], header((0, 0), (0, 0)))
    np.save("scan.npy", np.ones((2, 12, 64), complex))
    np.save("maps.npy", coils)
    scipy.io.savemat("maps.mat", {"maps": np.moveaxis(coils, 0, -1)})
    write_cfl("maps", (coils.T if source == "scan.h5" else np.moveaxis(coils, 0, -1))[:, :, None])
    found = prepared(source, trajectory="points.npy", maps=maps)
    assert_has(found.scan, points, grid)
    np.testing.assert_allclose(found.prepare([0]).maps, coils, atol=1e-6)


def test_a_stack_is_found_whatever_its_number_of_readouts():
    points = stacked(radial((16, 16), 40), 6).reshape(6, 40, 32, 3).swapaxes(0, 1) + np.array([0.5, 0, 0])
    found, grid = standard_trajectory(points, points.shape[:-1], None)
    assert grid == (6, 16, 16)
    np.testing.assert_allclose(standard_trajectory(points / [1, 16, 16], points.shape[:-1], grid)[0], found)


@pytest.mark.parametrize(("count", "width"), [(4, 0.5), (7, 0.25)])
def test_blades_may_be_divided_by_their_largest_coordinate(count, width):
    points = blades((32, 32), count, width)
    given = points / (2 * abs(points).max())
    np.testing.assert_allclose(standard_trajectory(given, given.shape[:-1], (32, 32))[0], points, atol=1e-6)
    assert_has(load_raw("stored", given, (32, 32), (200, 200)), points, (32, 32))


@pytest.mark.parametrize("name", ["scan.npz", "scan.mat"])
def test_an_axis_of_blades_is_no_axis_of_time(name):
    points = blades((16, 16), 5, 0.25).reshape(5, 4, 16, 2)
    kspace = sample(fastsb.simulate_maps((16, 16), 2), points.reshape(-1, 16, 2)).reshape(2, 5, 4, 16)
    np.savez("scan.npz", kspace=kspace, traj=points)
    scipy.io.savemat("scan.mat", {"kspace": kspace.T, "traj": points.T})
    (frame,) = fastsb.load(name, grid=(16, 16))
    np.testing.assert_allclose(frame.trajectory, points.reshape(20, 16, 2), atol=1e-5)
    np.testing.assert_allclose(frame.kspace, kspace.reshape(2, 20, 16), rtol=1e-5)


def test_each_coordinate_may_be_an_array_of_its_own():
    points = radial((16, 24))
    np.save("kspace.npy", np.ones((2, *points.shape[:-1]), complex))
    scipy.io.savemat("points.mat", {"kx": points[..., 1].T, "ky": points[..., 0].T})
    assert_has(fastsb.load("kspace.npy", trajectory="points.mat"), points, (16, 24))


def test_a_list_of_samples_is_binned_by_its_spokes():
    points = radial((16, 16))
    np.savez("scan.npz", kspace=np.ones((2, points[..., 0].size), complex), traj=points.reshape(-1, 2))
    binned = PreparedScan(Path("scan.npz"), Options(spokes_per_frame=4)).scan
    np.testing.assert_allclose([frame.trajectory for frame in binned], points.reshape(3, 4, -1, 2), atol=1e-5)


@pytest.mark.parametrize("partitions", [1, 2])
def test_a_supplied_ball_is_a_volume_whatever_pulseqs_header_counts(partitions):
    points = ball((16, 16, 16))
    assert_has(load_raw("supplied", points / 16, (partitions, 16, 16), (5, 256, 256)), points, (16, 16, 16))


def test_the_readout_of_sirfs_radial_phase_encoding_is_filled_in():
    plane = radial((16, 16), oversampling=1).reshape(-1, 1, 2)
    points = np.concatenate([plane.repeat(16, 1), np.tile(np.arange(16) - 8, (len(plane), 1))[..., None]], -1)
    scan = load_raw("stored", points * [1, 1, 0] / 16, (16, 16, 16), (240, 240, 240))
    np.testing.assert_allclose(scan[0].trajectory, points, atol=1e-5)
    with pytest.raises(ValueError, match="does not move along the readout"):
        load_raw("stored", points * [1, 1, 0], (16, 16, 16), (240, 240, 240))
