"""From a file comes the right image, or a refusal whose advice leads to it."""

import re
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from tests import reference
from tests.helpers import magnitude_error, scan, write_cfl
from tests.raw_files import Protocol, Readout, write_ismrmrd

pytestmark = pytest.mark.usefixtures("in_folder")

FULL, MAPS, TRUTH = scan((64, 56), acceleration=1)
SIGNS = (-1) ** np.arange(64)
MISTAKES = {
    "coil images": reference.ifft(FULL, (1, 2)),
    "uncentred": np.fft.ifftshift(FULL, (1, 2)),
    "chopped": FULL * SIGNS[:, None],
    "chopped twice": FULL * SIGNS[:, None] * SIGNS[:56],
    "plain fft2": np.fft.fft2(reference.ifft(FULL, (1, 2)), norm="ortho"),
}


def refusal(capsys, *arguments):
    """Return the error of a run, or None if it has written its image."""
    status = main(["recon", *arguments, "-o", "image.npy", "--force"])
    said = capsys.readouterr().err
    assert bool(status) != Path("image.npy").exists()
    return said if status else None


@pytest.mark.parametrize("has_maps", [False, True])
@pytest.mark.parametrize("name", MISTAKES)
def test_following_the_advice_gives_the_image(name, has_maps, capsys):
    np.save("scan.npy", MISTAKES[name])
    np.save("maps.npy", MAPS)
    arguments = ["scan.npy", *["--maps", "maps.npy"] * has_maps]
    for steps in range(3):
        if (said := refusal(capsys, *arguments)) is None:
            assert steps > 0
            break
        assert len(said.splitlines()) == 1 and "--no-repair" in said
        arguments += re.search(r"if so, pass (.*?) \(", said)[1].split()
    assert magnitude_error(np.load("image.npy"), TRUTH) < 0.05


@pytest.mark.parametrize("kspace", [FULL.real, abs(FULL), MISTAKES["chopped"], reference.ifft(FULL, (1,))])
def test_no_repair_takes_the_data_as_they_are(kspace, capsys):
    np.save("scan.npy", kspace)
    assert refusal(capsys, "scan.npy")
    assert refusal(capsys, "scan.npy", "--no-repair") is None
    with pytest.warns(fastsb.FastsbWarning):
        expected = fastsb.reconstruct(kspace.astype(np.complex64), settings=fastsb.Settings(repair=False))
    assert magnitude_error(np.load("image.npy"), expected.image) < 1e-3


def test_frames_that_share_their_maps_are_looked_at_too(capsys):
    np.save("scan.npy", np.stack([MISTAKES["chopped"]] * 3))
    assert "--shift 0" in refusal(capsys, "scan.npy", "--axes", "echo,coil,y,x")


def test_a_multi_band_scan_is_refused(capsys):
    edit = ("</encoding>", "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband>"
            "</parallelImaging></encoding>")  # fmt: skip
    write_ismrmrd("scan.h5", [Readout(FULL[..., line], line) for line in range(56)], Protocol(64, 56, edits=[edit]))
    assert "multi-band" in refusal(capsys, "scan.h5")


@pytest.mark.parametrize("kept", [np.s_[..., :36], np.s_[..., 14:], np.s_[:, 16:], np.s_[:1, :44, :40]], ids=str)
def test_an_unpadded_partial_echo_is_padded_and_not_squashed(kept, capsys):
    np.save("scan.npy", FULL[kept])
    padded = np.zeros_like(FULL)
    padded[kept] = FULL[kept]
    np.testing.assert_array_equal(fastsb.load("scan.npy").kspace, padded[: len(FULL[kept])])
    assert refusal(capsys, "scan.npy", "--no-repair") is None
    assert np.load("image.npy").shape == FULL[kept].shape[1:]


def test_a_volume_with_a_partial_echo_stays_a_volume():
    volume = scan((24, 48, 32), coils=1, acceleration=1)[0][0]
    np.save("scan.npy", volume[:, :30])
    np.testing.assert_array_equal(fastsb.load("scan.npy").kspace[0], volume * (np.arange(48) < 30)[:, None])


def test_a_chopped_partial_echo_is_padded_too():
    np.save("scan.npy", MISTAKES["chopped"][..., :40])
    np.testing.assert_array_equal(fastsb.load("scan.npy", shift="0").kspace, FULL * (np.arange(56) < 40))


@pytest.mark.parametrize("grid", [(64, 56), (64, 40)])
def test_maps_for_a_partial_echo_may_have_either_grid(grid, capsys):
    write_cfl("scan", np.moveaxis(FULL[..., :40], 0, -1)[:, :, None])
    np.save("maps.npy", fastsb.simulate_maps(grid, len(FULL)))
    assert refusal(capsys, "scan.cfl", "--maps", "maps.npy") is None
    assert np.load("image.npy").shape == grid


def test_spokes_without_their_trajectory_ask_for_it(capsys):
    pytest.importorskip("finufft")
    points = fastsb.sampling_trajectory((64, 56), 100)
    turned = TRUTH * np.exp(2j * np.pi * 1.2 * np.arange(56) / 56)  # which moves the echo off the centre
    np.save("scan.npy", fastsb.simulate_kspace(turned, MAPS[:1], trajectory=points)[0])
    assert "--trajectory" in refusal(capsys, "scan.npy")


def test_frames_without_maps_of_their_own_point_to_a_series(capsys):
    frames = [FULL * ((np.arange(56) % 2 == at % 2) | (abs(np.arange(56) - 28) < 8 * (at % 2))) for at in range(4)]
    np.save("scan.npy", frames)
    assert main(["recon", "scan.npy", "-o", "image.npy"]) == 0 and "--series" in capsys.readouterr().err
    assert refusal(capsys, "scan.npy", "--series") is None
    assert max(magnitude_error(image, TRUTH) for image in np.load("image.npy")) < 0.06


def test_the_images_of_a_cine_are_not_merged_as_coils(capsys):
    np.save("scan.npy", cine := fastsb.simulate_object((64, 64), anatomy="heart", frames=6))
    assert "--coil-images" in refusal(capsys, "scan.npy")
    if (said := refusal(capsys, "scan.npy", "--coil-images")) is not None:
        assert "--axes slice,y,x" in said
        assert refusal(capsys, "scan.npy", "--coil-images", "--axes", "slice,y,x") is None
    assert magnitude_error(np.load("image.npy"), cine) < 0.03


def test_an_image_that_explains_little_of_its_data_is_not_written(capsys):
    pytest.importorskip("finufft")
    points = fastsb.sampling_trajectory((64, 56), 60)
    np.save("scan.npy", fastsb.simulate_kspace(TRUTH, MAPS, noise=0.005, trajectory=points))
    np.save("points.npy", np.random.default_rng(0).permutation(points))
    assert "shots in another order" in refusal(capsys, "scan.npy", "--trajectory", "points.npy")
    np.save("points.npy", points)
    assert refusal(capsys, "scan.npy", "--trajectory", "points.npy") is None
