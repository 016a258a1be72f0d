"""`whiten` and `compress_coils` take what a reconstruction takes, or say why not."""

import warnings

import numpy as np
import pytest

import fastsb
from fastsb import FastsbWarning, Frame
from tests.helpers import error, magnitude_error

GRID = (48, 48)
HEAD, MAPS = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 8)
HEART = fastsb.simulate_object(GRID, anatomy="heart", frames=5)
FULL = fastsb.simulate_kspace(HEART, MAPS, noise=0.005)
CINE = FULL * fastsb.sampling_mask(GRID, 2, frames=5)[:, None]
COVARIANCE = np.diag(np.linspace(1, 2, 8))
STEPS = pytest.mark.parametrize(
    "step",
    [
        lambda *given: fastsb.compress_coils(*given, coils=6),
        lambda *given: fastsb.whiten(*given, covariance=COVARIANCE),
    ],
    ids=["compress", "whiten"],
)


@STEPS
@pytest.mark.parametrize("sets", [(), (1,)])
@pytest.mark.parametrize("is_flat", [False, True])
def test_samples_along_a_trajectory_and_their_maps_are_mixed_alike(step, sets, is_flat):
    points = fastsb.sampling_trajectory(GRID, 30)
    points = points.reshape(-1, 2) if is_flat else points
    kspace, maps = step(fastsb.simulate_kspace(HEAD, MAPS, trajectory=points), MAPS.reshape(*sets, *MAPS.shape))
    assert error(fastsb.simulate_kspace(HEAD, maps.reshape(-1, *GRID), trajectory=points), kspace) < 1e-4


@STEPS
def test_a_series_and_its_maps_are_mixed_alike_in_every_form(step):
    kspace, maps = step(fastsb.simulate_kspace(HEART, MAPS), MAPS)
    assert error(fastsb.simulate_kspace(HEART, maps), kspace) < 1e-5
    frames = step([Frame(frame) for frame in fastsb.simulate_kspace(HEART, MAPS)])
    assert error(np.stack([frame.kspace for frame in frames]), kspace) < 1e-5


@pytest.mark.parametrize("series", [FULL, CINE], ids=["one mask", "a mask for each"])
def test_a_series_without_maps_is_recognised_and_the_user_told(series):
    with pytest.warns(FastsbWarning, match="looks like a series"):
        compressed = fastsb.compress_coils(series, coils=6)
    np.testing.assert_array_equal(compressed, fastsb.compress_coils(series, MAPS, coils=6)[0])


@pytest.mark.parametrize("coils", [2, 3, 8, 32])
@pytest.mark.parametrize("geometry", ["ring", "one-sided"])
@pytest.mark.parametrize("kind", ["volume", "slab", "slices", "stars"])
def test_four_axes_that_begin_with_the_coils_are_no_series(kind, geometry, coils):
    grid = (4, 24, 24) if kind == "slab" else (12, 24, 24)
    points = fastsb.sampling_trajectory(grid, 6).reshape(6, 12, -1, 3) if kind == "stars" else None
    maps = fastsb.simulate_maps(grid, coils, geometry=geometry)
    kspace = fastsb.simulate_kspace(fastsb.simulate_object(grid), maps, noise=0.01, trajectory=points)
    kspace = np.fft.ifft(np.fft.ifftshift(kspace, 1), axis=1) if kind == "slices" else kspace
    with warnings.catch_warnings():
        if kind in ("slab", "slices"):  # these have no peak along axis 1, of which `reconstruct` warns too
            warnings.filterwarnings("ignore", ".*but may be a series")
        assert fastsb.compress_coils(kspace, coils=2).shape == (2, *kspace.shape[1:])


def test_geometric_compression_of_a_series():
    kspace, maps = fastsb.compress_coils(CINE, MAPS, coils=4, readout=-2)
    assert (kspace.shape, maps.shape) == ((5, 4, *GRID), (4, *GRID))
    assert magnitude_error(fastsb.reconstruct_series(kspace, maps).image, HEART) < 0.06


@STEPS
def test_a_frame_keeps_its_calibration_data_in_step(step):
    full = fastsb.simulate_kspace(HEAD, MAPS, noise=0.005)
    frame = step(Frame(full * (np.arange(48) % 2 == 0), calibration=full[:, 12:36, 12:36]))
    assert len(frame.calibration) == len(frame.kspace)
    image = abs(fastsb.reconstruct(frame).image)
    assert magnitude_error(image * abs(HEAD).sum() / image.sum(), HEAD) < 0.1


@STEPS
def test_the_echoes_of_a_scan_go_on_sharing_their_maps(step, in_folder):
    np.save("echoes.npy", np.stack([CINE[0], 0.5j * CINE[0]]))
    first, second = map(fastsb.reconstruct, step(list(fastsb.load("echoes.npy", axes="contrast,coil,y,x"))))
    assert error(second.image, 0.5j * first.image) < 1e-3


def test_what_cannot_be_prepared_is_named(in_folder):
    points = fastsb.sampling_trajectory(GRID, 30)
    spokes = fastsb.simulate_kspace(HEAD, MAPS, trajectory=points)
    with pytest.raises(ValueError, match="a trajectory has no common readout"):
        fastsb.compress_coils(spokes, MAPS, coils=4, readout=-1)
    with pytest.raises(ValueError, match="with kspace's 8 coils"):
        fastsb.compress_coils(spokes, MAPS[:7], coils=4)
    np.save("scan.npy", CINE[0])
    with pytest.raises(TypeError, match=r"scan\[0\]"):
        fastsb.whiten(fastsb.load("scan.npy"), covariance=COVARIANCE)


@pytest.mark.parametrize("frames", [6, 8])
def test_a_series_with_other_spokes_in_each_frame_is_recognised(frames):
    points = fastsb.sampling_trajectory(GRID, 13 * frames).reshape(frames, 13, -1, 2)
    kspace = fastsb.simulate_kspace(np.stack([HEAD] * frames), MAPS, noise=0.01, trajectory=points)
    assert fastsb.compress_coils(kspace, MAPS, coils=3)[0].shape[:2] == (frames, 3)
    with pytest.warns(FastsbWarning, match="looks like a series"):
        assert fastsb.compress_coils(kspace, coils=3).shape[:2] == (frames, 3)


def test_a_flat_list_of_samples_has_coils_and_one_coils_frame_has_no_others():
    points = fastsb.sampling_trajectory(GRID, 30)
    spokes = fastsb.simulate_kspace(HEAD, MAPS, trajectory=points)
    assert fastsb.compress_coils(spokes.reshape(8, -1), coils=3).shape == (3, 30 * 96)
    assert fastsb.compress_coils(Frame(spokes[0], trajectory=points), coils=1).kspace.shape == (1, 30, 96)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fastsb.whiten(FULL[0], covariance=np.eye(48)), r"covariance must be \(8, 8\)"),
        (lambda: fastsb.compress_coils(FULL[0], np.moveaxis(MAPS, 0, -1), coils=2), "maps must be"),
        (lambda: fastsb.whiten(Frame(FULL[0], FULL[0, :3]), covariance=COVARIANCE), "calibration must have"),
    ],
)
def test_another_count_of_coils_is_refused_though_it_fits_another_axis(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_echoes_that_differ_as_much_as_coils_do_get_a_warning():
    echoes = np.multiply.outer(np.exp((1j - 0.2) * np.arange(5)), FULL[0])
    with pytest.warns(FastsbWarning, match="looks like a series"):
        fastsb.compress_coils(echoes, coils=3)
