import subprocess

import numpy as np
import pytest
import scipy.ndimage

import fastsb
from fastsb import FastsbWarning
from fastsb._calibration.outliers import noisy_coil_weights, outermost_first
from fastsb._kernels.support import fill_holes
from fastsb._runtime.centred import three_lengths
from tests import reference
from tests.helpers import DOUBLE, SINGLE, error, magnitude_error, needs, noise, scan


def assert_good_maps(found, maps, truth, agreement=0.99):
    inside = scipy.ndimage.binary_fill_holes(abs(truth) > 0.05)
    np.testing.assert_allclose(np.linalg.norm(found, axis=0)[inside], 1, atol=1e-4)  # no holes
    overlap = (found.conj() * maps).sum(0)
    assert np.percentile(abs(overlap)[inside], 1) > agreement
    for axis in range(inside.ndim):  # the phase is smooth, as that of the true maps is
        steps = np.angle(overlap * np.roll(overlap, 1, axis).conj())[inside & np.roll(inside, 1, axis)]
        assert abs(steps).max() < 30 / inside.shape[axis]


@pytest.mark.parametrize("grid", [(96, 96), (95, 81), (64, 130)])
@pytest.mark.parametrize("lines", [8, 9, 12, 21])
@pytest.mark.parametrize("coils", [2, 8, 40])
def test_maps_from_few_lines_on_any_grid(grid, lines, coils):
    kspace, maps, truth = scan(grid, coils, acceleration=3, pattern="regular", calibration=lines)
    assert_good_maps(fastsb.espirit(kspace), maps, truth)


@pytest.mark.parametrize("grid", [(40, 44, 36), (41, 33, 12)])
def test_volumes(grid):
    kspace, maps, truth = scan(grid, 6, pattern="random")
    assert_good_maps(fastsb.espirit(kspace), maps, truth)


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE], ids=str)
def test_maps_are_zero_outside_the_object_and_keep_the_precision(dtype):
    found = fastsb.espirit(scan((96, 96), 8)[0].astype(dtype))
    assert (found.dtype, found.shape) == (dtype, (8, 96, 96))
    assert not found[:, :6, :6].any()


def test_a_one_sided_array_leaves_no_holes_in_the_dim_side():
    truth = fastsb.simulate_object((128, 128), anatomy="spine")
    maps = fastsb.simulate_maps((128, 128), 12, geometry="one-sided", normalize=False)
    found = fastsb.espirit(fastsb.simulate_kspace(truth, maps, noise=0.002))
    assert_good_maps(found, fastsb.normalize_maps(maps), truth)


@pytest.mark.parametrize("dead", [0, 3])
def test_a_dead_coil(dead):
    kspace, maps, truth = scan((80, 80), 6)
    kspace[dead] = maps[dead] = 0
    assert_good_maps(fastsb.espirit(kspace), fastsb.normalize_maps(maps), truth)


def test_separate_calibration_of_another_size():
    full, maps, truth = scan((96, 97), 8, acceleration=1)
    kspace = full * (np.arange(97) % 2)
    with pytest.raises(ValueError, match=r"no usable calibration region.*calibration=\.\.\."):
        fastsb.espirit(kspace)
    assert_good_maps(fastsb.espirit(kspace, calibration=full[:, 48 - 10 : 48 + 11, 48 - 8 : 48 + 8]), maps, truth)


def test_an_empty_slice_gives_zeros_and_a_warning():
    with pytest.warns(FastsbWarning, match="all zero"):
        assert not fastsb.espirit(np.zeros((4, 32, 32))).any()
    with pytest.warns(FastsbWarning, match="all zero"):
        assert not fastsb.reconstruct(np.zeros((4, 32, 32))).image.any()


def test_a_slice_of_noise_is_damped_and_not_taken_for_an_overlap():
    kspace = noise((8, 64, 64), dtype=SINGLE) * fastsb.sampling_mask((64, 64), 2)
    result = fastsb.reconstruct(kspace)
    zero_filled = reference.Encoding(result.maps, kspace.any(0)).adjoint(kspace)
    assert np.linalg.norm(result.image) < np.linalg.norm(zero_filled)


def two_set_errors(full, mask):
    truth = np.linalg.norm(reference.ifft(full, (1, 2)), axis=0)
    with pytest.warns(FastsbWarning, match="sets=2"):
        one = fastsb.reconstruct(full * mask, sets=1).image
    two = fastsb.reconstruct(full * mask, fastsb.espirit(full * mask, sets=2)).image
    assert two.shape == (2, *truth.shape)
    return magnitude_error(one, truth), magnitude_error(np.linalg.norm(two, axis=0), truth)


def test_two_sets_unfold_an_object_larger_than_the_field_of_view():
    images = fastsb.simulate_object((96, 144)) * fastsb.simulate_maps((96, 144), 8)
    full = reference.fft(images, (1, 2))[..., ::2].astype(SINGLE) + 0.005 * noise((8, 96, 72), dtype=SINGLE)
    one, two = two_set_errors(full, fastsb.sampling_mask((96, 72), 1.6, pattern="regular", calibration=20))
    assert two < min(0.03, one / 3)


def test_two_sets_on_a_real_folded_brain(real_scan):
    full = fastsb.load(real_scan("brain8_folded.mat")).kspace
    one, two = two_set_errors(full, (np.arange(256) % 2 == 0) | (abs(np.arange(256) - 128) < 12))
    assert two < min(0.06, one / 1.5)


@pytest.mark.parametrize("lines", [8, 12])
@pytest.mark.parametrize("name", ["brain16_128.npy", "brain16_64.npy", "brain4_256.npy"])
def test_no_holes_in_real_brains(real_scan, name, lines):
    full = np.load(real_scan(name))
    truth = np.linalg.norm(reference.ifft(full, (1, 2)), axis=0)
    found = fastsb.espirit(full * fastsb.sampling_mask(truth.shape, 4, pattern="regular", calibration=lines))
    assert found.any(0)[scipy.ndimage.binary_fill_holes(truth > 0.25 * np.percentile(truth, 99))].all()


@needs("bart")
def test_maps_agree_with_barts(in_folder):
    for command in ("phantom -k -s8 -x96 kspace", "ecalib -m1 kspace maps", "phantom -x96 truth"):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    theirs, truth = (
        np.fromfile(f"{name}.cfl", SINGLE).reshape(-1, 96, 96).swapaxes(1, 2) for name in ("maps", "truth")
    )
    overlap = abs((fastsb.espirit(fastsb.load("kspace").kspace).conj() * theirs).sum(0))
    assert (
        overlap[scipy.ndimage.binary_erosion(scipy.ndimage.binary_fill_holes(truth[0] != 0), iterations=3)].min() > 0.99
    )


def test_given_and_estimated_maps_are_the_same():
    kspace = scan()[0]
    assert error(fastsb.reconstruct(kspace).maps, fastsb.espirit(kspace)) == 0


def test_a_stack_of_slices_taken_for_a_volume_is_noticed():
    with pytest.warns(FastsbWarning, match="reconstruct_batch"):
        fastsb.espirit(np.stack([scan(coils=8, seed=0)[0]] * 3))


@pytest.mark.parametrize(
    "options",
    [{"sets": 0}, {"sets": 5}, {"kernel": 1}, {"threshold": 1}, {"crop": 1}, {"calibration": np.ones((3, 9, 9))}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fastsb.espirit(scan()[0], **options)


@pytest.mark.parametrize("offset", [(24, 0), (-30, 0), (20, -16)])
def test_the_calibration_region_follows_an_echo_that_is_off_centre(offset):
    full, maps, truth = scan((96, 96), 8, acceleration=1)
    moved = np.roll(full * fastsb.sampling_mask((96, 96), 2), offset, (1, 2))
    assert_good_maps(fastsb.espirit(moved), maps, truth)


def test_a_spike_is_not_taken_for_the_echo():
    kspace, maps, truth = scan((96, 96), 8, acceleration=1)
    kspace[:, 20, 48] = 3 * abs(kspace).max()
    assert_good_maps(fastsb.espirit(kspace), maps, truth)


@pytest.mark.parametrize(("loop", "height"), [(0.25, 0.68), (0.15, 0.68), (0.25, 0.85)])
def test_tissue_far_from_small_loops_is_kept(loop, height):
    y, x = np.mgrid[-1:1:128j, -1:1:128j]
    body = np.hypot(x / 0.92, y / height) < 1
    offsets = np.array([x - at + 1j * (y - 0.08 - height * (1 - at**2) ** 0.5) for at in np.linspace(-0.7, 0.7, 5)])
    maps = (1 + abs(offsets / loop) ** 2) ** -1.5 * offsets / abs(offsets)
    found = fastsb.espirit(fastsb.simulate_kspace(1.0 * body, maps, noise=2e-5))
    assert found.any(0)[body].all()
    assert np.percentile(abs((found.conj() * fastsb.normalize_maps(maps)).sum(0))[body], 5) > 0.95
    assert not found[:, :4, :4].any()


@pytest.mark.parametrize("coils", [2, 8])
def test_a_noisy_coil_counts_less_and_the_maps_stay_those_of_the_coils_as_given(coils):
    kspace, maps, truth = scan((96, 96), coils, sigma=0.04, pattern="regular")
    mask = kspace.any(0)
    kspace[1] += 0.4 / 2**0.5 * noise((96, 96), 5) * mask
    weights = noisy_coil_weights(kspace, outermost_first(mask))
    np.testing.assert_allclose(weights, np.where(np.arange(coils) == 1, 0.1, 1), rtol=0.35)
    assert np.median(abs((fastsb.espirit(kspace).conj() * maps).sum(0))[abs(truth) > 0.1]) > 0.995


def test_a_noisy_coil_in_a_small_calibration_scan_is_no_fold_over():
    kspace, maps, truth = scan((96, 96), 8, acceleration=1)
    calibration = kspace[:, 36:60, 36:60].copy()
    calibration[5] += 0.3 * noise((24, 24))
    found = fastsb.espirit(kspace, calibration=calibration)
    assert np.median(abs((found.conj() * maps).sum(0))[abs(truth) > 0.1]) > 0.99


def test_ordinary_arrays_get_no_weights():
    kspace = scan((96, 96), 8, acceleration=1)[0]
    uneven = kspace * np.float32([1, 1, 1.7, 1, 0, 1.5, 1, 1])[:, None, None]
    strong = scan((96, 96), 8, sigma=0, acceleration=1)[0] * np.float32([1, 1, 10, 1, 1, 1, 1, 1])[:, None, None]
    for each in (uneven, fastsb.compress_coils(kspace, coils=8), 0 * kspace):
        assert noisy_coil_weights(each, outermost_first(np.ones((96, 96), bool))) is None
    for each in (strong, fastsb.compress_coils(strong, coils=8)):
        assert fastsb.reconstruct(each).notes == ()


def test_holes_are_those_that_scipy_fills():
    for shape in [(40,), (33, 48), (12, 9, 14)]:
        inside = np.random.default_rng(0).random(shape) < 0.65
        margins = inside.ravel() - 0.5
        fill_holes(three_lengths(inside.shape), 0.1, margins, np.empty(inside.size, bool))
        assert np.array_equal(margins > 0, scipy.ndimage.binary_fill_holes(inside).ravel())


def test_a_frame_brings_its_reference_scan():
    full = fastsb.simulate_kspace(fastsb.simulate_object((64, 64)), fastsb.simulate_maps((64, 64), 4), noise=0.01)
    frame = fastsb.Frame(full * (np.arange(64) % 2 == 0), calibration=full[..., 20:44])
    np.testing.assert_array_equal(fastsb.espirit(frame), fastsb.espirit(frame.kspace, calibration=frame.calibration))
