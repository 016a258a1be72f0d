"""Whole reconstructions with a field map."""

import concurrent.futures
import functools

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from tests.helpers import error, magnitude_error, noise, write_cfl
from tests.raw_files import Protocol, Readout, write_ismrmrd

pytest.importorskip("finufft")

GRID = (40, 40)
IMAGE, MAPS = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 4)
POINTS = fastsb.sampling_trajectory(GRID, 8, pattern="spiral")
DWELL = 40e-6
TIMES = DWELL * np.arange(POINTS.shape[1])
ROWS, COLUMNS = np.mgrid[-1:1:40j, -1:1:40j]
FIELD = 110 * np.exp(-((ROWS + 0.3) ** 2 + COLUMNS**2) / 0.3) - 40 * COLUMNS
SCAN = {"trajectory": POINTS, "grid": GRID}


def sampled(images, points, field_map, times):
    """By the exact sum."""
    grid = field_map.shape
    pixels = (np.indices(grid).reshape(2, -1).T - np.array(grid) // 2) / grid
    cycles = points @ pixels.T + np.multiply.outer(times, field_map.ravel())
    waves = np.exp(np.complex64(-2j * np.pi) * cycles.astype(np.float32))
    kspace = np.tensordot(images.reshape(len(images), -1), waves, (1, -1)) / np.sqrt(field_map.size)
    return (kspace + 0.005 * noise(kspace.shape)).astype(np.complex64)


@functools.cache
def spiral(strength=1.0, echo_time=0.0):
    return sampled(MAPS * IMAGE, POINTS, strength * FIELD, echo_time + TIMES)


@functools.cache
def most_error():
    return 1.3 * magnitude_error(fastsb.reconstruct(spiral(0), **SCAN).image, IMAGE)


@functools.cache
def corrected():
    return fastsb.reconstruct(spiral(), field_map=FIELD, sample_times=TIMES, **SCAN)


@pytest.mark.filterwarnings("ignore::fastsb.FastsbWarning")
def test_a_spiral_is_sharp_with_its_field_map_and_only_with_that():
    assert magnitude_error(corrected().image, IMAGE) < most_error()
    assert "time segments" in corrected().notes[0]
    for wrong in ({}, {"field_map": -FIELD, "sample_times": TIMES}):
        assert magnitude_error(fastsb.reconstruct(spiral(), **SCAN, **wrong).image, IMAGE) > 2 * most_error()


def test_the_image_has_the_phase_of_time_zero_and_the_noise_is_found():
    field = {"trajectory": POINTS, "field_map": FIELD, "sample_times": 0.004 + TIMES}
    result = fastsb.reconstruct(spiral(1, 0.004), MAPS, **field)
    on_resonance = fastsb.reconstruct(spiral(0), MAPS, trajectory=POINTS)
    assert error(result.image, IMAGE) < 1.3 * error(on_resonance.image, IMAGE)
    assert result.settings.noise == pytest.approx(on_resonance.settings.noise, rel=0.2)
    assert error(fastsb.Solver(MAPS, **field).solve(spiral(1, 0.004)).image, result.image) < 1e-5


@pytest.mark.parametrize("settings", [fastsb.Settings(), fastsb.Settings.paper(1), fastsb.Settings(start="sos")])
def test_a_field_of_zero_changes_nothing(settings):
    plain = fastsb.reconstruct(spiral(0), MAPS, settings=settings, **SCAN)
    result = fastsb.reconstruct(spiral(0), MAPS, settings=settings, field_map=0 * FIELD, sample_times=TIMES, **SCAN)
    assert error(result.image, plain.image) < 1e-3


def test_a_steep_linear_phase_is_removed_from_every_segment():
    image = IMAGE * np.exp(2j * np.pi * 1.5 * COLUMNS)
    on, off = (
        fastsb.reconstruct(
            sampled(MAPS * image, POINTS, field, TIMES), MAPS, field_map=field, sample_times=TIMES, **SCAN
        )
        for field in (0 * FIELD, FIELD)
    )
    assert error(off.image, image) < 1.3 * error(on.image, image)


def test_a_series_has_times_for_all_frames_or_for_each():
    echo_times = np.array([0, 0.004, 0])
    kspace, field = [spiral(1, each) for each in echo_times], {"trajectory": POINTS, "field_map": FIELD}
    images = fastsb.reconstruct_series(kspace, MAPS, sample_times=echo_times[:, None, None] + TIMES, **field).image
    assert max(error(each, IMAGE) for each in images) < most_error()
    images = fastsb.reconstruct_series(kspace[::2], MAPS, sample_times=TIMES, **field).image
    assert max(error(each, IMAGE) for each in images) < most_error()


def test_frames_of_unlike_lengths_have_a_list_of_times():
    cuts = (slice(None), slice(-7))
    result = fastsb.reconstruct_series(
        [spiral()[..., cut] for cut in cuts], MAPS, trajectory=[POINTS[:, cut] for cut in cuts], field_map=FIELD,
        sample_times=[TIMES[cut] for cut in cuts],
    )  # fmt: skip
    assert error(result.image[0], IMAGE) < most_error()


@pytest.mark.parametrize("share_maps", [None, True])
def test_a_batch_has_a_field_map_for_all_items_or_for_each(share_maps):
    batch = functools.partial(fastsb.reconstruct_batch, sample_times=TIMES, share_maps=share_maps, **SCAN)
    results = batch([spiral(), spiral(-1)], field_map=np.stack([FIELD, -FIELD]))
    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        results += batch([spiral()] * 2, field_map=FIELD, executor=executor)
    assert max(magnitude_error(result.image, IMAGE) for result in results) < most_error()


def test_spokes_that_see_beyond_the_grid_keep_their_field():
    points, times = fastsb.sampling_trajectory((24, 24), 48), 1e-4 * np.arange(48)
    inner, images = (slice(8, 32),) * 2, MAPS * IMAGE

    def solved(field_map):
        kspace = sampled(images, points * 40 / 24, field_map, times)
        result = fastsb.reconstruct(
            kspace, trajectory=points, grid=(24, 24), field_map=field_map[inner], sample_times=times
        )
        return magnitude_error(result.image, IMAGE[inner] * 24 / 40)

    assert solved(np.pad(FIELD[inner], 8, "edge")) < 1.3 * solved(0 * FIELD)


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"sample_times": None}, ValueError, "needs sample_times"),
        ({"field_map": None}, ValueError, "needs field_map"),
        ({"field_map": FIELD[::2]}, ValueError, "the image's grid"),
        ({"field_map": FIELD + 1j}, TypeError, "real, in hertz"),
        ({"field_map": np.where(ROWS > 0, np.nan, 0)}, ValueError, "NaN"),
        ({"sample_times": 1000 * TIMES}, ValueError, "hertz and seconds"),
        ({"sample_times": TIMES[1:]}, ValueError, "broadcast"),
        ({"sample_times": DWELL}, ValueError, "each sample"),
        ({"sample_times": np.ones((2, 1, 1))}, ValueError, "broadcast"),
    ],
)
def test_bad_arguments_are_named(changes, kind, words):
    with pytest.raises(kind, match=words):
        fastsb.reconstruct(spiral(), **SCAN, **{"field_map": FIELD, "sample_times": TIMES} | changes)


def test_cartesian_k_space_is_refused():
    with pytest.raises(ValueError, match="needs a trajectory"):
        fastsb.reconstruct(MAPS, field_map=FIELD, sample_times=TIMES[:40])


def write_spirals(strengths=(1,)):
    """An ISMRMRD file, whose points are (kx, ky), with a slice for each strength of the field."""
    readouts = [
        Readout(spiral(strength)[:, arm], arm, slice=number, trajectory=POINTS[arm, :, ::-1], dwell=DWELL * 1e6)
        for number, strength in enumerate(strengths)
        for arm in range(len(POINTS))
    ]
    return write_ismrmrd("scan.h5", readouts, Protocol(80, 40, trajectory="spiral"))


def test_a_frame_takes_its_times_from_its_file(in_folder):
    scan = fastsb.load(write_spirals())
    for result in (fastsb.reconstruct(scan[0], field_map=FIELD), *fastsb.reconstruct_batch(scan, field_map=FIELD)):
        assert error(result.image, corrected().image) < 1e-3


@pytest.mark.parametrize("name", ["field.npy", "field.mat", "field.nii.gz", "field.cfl"])
def test_the_command_takes_a_field_map_for_each_slice_in_any_format(in_folder, name):
    fields = np.stack([FIELD, -FIELD])
    np.save("field.npy", fields)
    pytest.importorskip("scipy.io").savemat("field.mat", {"fieldmap": np.moveaxis(fields, 0, -1), "other": MAPS})
    nibabel = pytest.importorskip("nibabel")
    nibabel.save(nibabel.Nifti1Image(fields.T, None), "field.nii.gz")
    write_cfl("field", fields.T.reshape(40, 40, *[1] * 11, 2))
    assert main(["recon", str(write_spirals((1, -1))), "-o", "image.npy", "--field-map", name]) == 0
    assert max(magnitude_error(image, IMAGE) for image in np.load("image.npy")) < most_error()


def test_an_array_needs_its_dwell_time(in_folder, capsys):
    for name, values in {"kspace": spiral(), "points": POINTS, "field": FIELD, "small": FIELD[::2]}.items():
        np.save(name, values)
    command = ["recon", "kspace.npy", "-o", "image.npy", "--trajectory", "points.npy", "--grid", "40", "--field-map"]
    refusals = {
        "field.npy": "give --dwell-time",
        "field.npy --dwell-time 4e-5": "looks like seconds",
        "small.npy --dwell-time 40": "resample it",
    }
    for options, words in refusals.items():
        assert main([*command, *options.split()]) != 0
        assert words in capsys.readouterr().err
    assert main([*command, "field.npy", "--dwell-time", "40"]) == 0
    assert error(np.load("image.npy"), corrected().image) < 1e-3
