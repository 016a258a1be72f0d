"""Field maps and sample times as they come with a researcher's files."""

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from fastsb._folders.options import Options
from fastsb._folders.prepared import PreparedScan
from fastsb._io.companions import load_field_map
from tests.raw_files import Protocol, Readout, write_ismrmrd

GRID, DWELL = (24, 24), 5e-6
_RADII = np.linspace(0, 1, 120, endpoint=False)
_ARMS = 12 * _RADII * np.exp(2j * np.pi * (2 * _RADII + np.arange(6)[:, None] / 6))
ARMS = np.stack([_ARMS.imag, _ARMS.real], -1).astype(np.float32)
TIMES = DWELL * np.arange(120)
FIELD = np.add.outer(3.0 * np.arange(24), np.arange(24))


def write_raw(shots=ARMS, heights=(0,), vendor="other", **fields):
    readouts = [
        Readout(np.ones((1, len(shot))), line, slice=number, height=height, trajectory=shot[:, ::-1], **fields)
        for number, height in enumerate(heights)
        for line, shot in enumerate(shots)
    ]
    return write_ismrmrd("scan.h5", readouts, Protocol(48, 24, trajectory="spiral", vendor=vendor))


def times_of(path, **options):
    np.save("field.npy", FIELD)
    source = PreparedScan(path, Options(field_map="field.npy", **options))
    prepared = source.prepare(source.tasks[0])
    return np.broadcast_to(prepared.frames[0].sample_times, prepared.frames[0].kspace.shape[1:])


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


def write_ramp(affine, shape):
    """A field that rises evenly along each of the patient's axes, so that interpolation is exact."""
    nibabel = pytest.importorskip("nibabel")
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    nibabel.save(nibabel.Nifti1Image(places @ [1.0, 0.3, -2.0], affine), "field.nii")


@pytest.mark.filterwarnings("ignore::fastsb.FastsbWarning")
@pytest.mark.parametrize("heights", [(0, 6, 12), (12, 6, 0)])
def test_a_placed_nifti_is_resampled_at_the_voxels_of_the_image(in_folder, heights):
    nibabel = pytest.importorskip("nibabel")
    path = write_raw(heights=heights, rotation=(0.2, 0.1, 0.5))
    assert main(["recon", str(path), "-o", "image.nii"]) == 0
    image = nibabel.load("image.nii")
    write_ramp(image.affine, image.shape)
    expected = nibabel.load("field.nii").get_fdata().T.copy()
    write_ramp(nibabel.affines.from_matvec(np.diag([8, -7, 9]), [-90, 70, -60]), (22, 26, 15))
    read = load_field_map("field.nii", fastsb.load(path))
    np.testing.assert_allclose([read(frame) for frame in range(3)], expected, atol=1e-3)


def test_a_nifti_of_another_place_is_refused(in_folder):
    write_ramp(np.array([[2, 0, 0, -30], [0, 3, 0, -50], [0, 0, 5, 40], [0, 0, 0, 1]]), (24, 24, 1))
    with pytest.raises(ValueError, match="does not cover"):
        load_field_map("field.nii", fastsb.load(write_raw()))
    with pytest.warns(fastsb.FastsbWarning, match="orientation is unknown"):
        load_field_map("field.nii", fastsb.load(write_raw(vendor="SIEMENS")))


def test_an_identity_claims_no_orientation(in_folder):
    nibabel = pytest.importorskip("nibabel")
    nibabel.save(nibabel.Nifti1Image(FIELD.T, np.eye(4)), "field.nii")
    np.testing.assert_array_equal(load_field_map("field.nii", fastsb.load(write_raw()))(0), FIELD)


@pytest.mark.parametrize(("name", "write"), [("field.npy", np.save), ("field.txt", np.savetxt)])
def test_a_masked_map_goes_on_with_its_nearest_values(in_folder, name, write):
    write(name, np.pad(FIELD[4:-4], [(4, 4), (0, 0)], constant_values=np.nan))
    expected = np.pad(FIELD[4:-4], [(4, 4), (0, 0)], "edge")
    np.testing.assert_array_equal(load_field_map(name, fastsb.load(write_raw()))(0), expected)


def test_a_series_says_that_it_takes_one_of_several_maps(in_folder):
    np.save("field.npy", [FIELD, 2 * FIELD])
    source = PreparedScan(write_raw(), Options(field_map="field.npy", spokes_per_frame=3))
    with pytest.warns(fastsb.FastsbWarning, match="share one field map"):
        source.prepare([0, 1])


def test_the_arms_of_a_stack_may_be_split_and_supplied_whole(in_folder):
    readouts = [Readout(np.ones((1, 40)), arm, plane) for plane in range(2) for arm in range(6) for _ in range(3)]
    write_ismrmrd("scan.h5", readouts, Protocol(48, 24, 2, trajectory="spiral"))
    np.save("arms.npy", ARMS)
    scan = fastsb.load("scan.h5", trajectory="arms.npy")
    central = scan[0].trajectory[..., 0] == 0
    np.testing.assert_allclose(scan[0].trajectory[central][:, 1:], ARMS.reshape(-1, 2))
    np.testing.assert_allclose(scan[0].sample_times[central], np.tile(TIMES, 6))
