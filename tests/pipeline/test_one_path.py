"""Every route from a frame to an image gives the same one, and the frames of a slice share their maps."""

import dataclasses
import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb import FastsbWarning
from fastsb._cli.main import main
from fastsb._pipeline import stages
from tests.helpers import error, magnitude_error, run_python
from tests.raw_files import Protocol, Readout, write_ismrmrd

pytestmark = pytest.mark.usefixtures("in_folder")

GRID = (48, 48)
TRUTH, MAPS = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 6)
MASK = fastsb.sampling_mask(GRID, 2, calibration=16)
Y, X = np.mgrid[-1:1:48j, -1:1:48j]
TURN = 0.3 + 1.1 * X + 0.5 * Y**2  # of the phase, from one echo to the next
INSIDE = abs(TRUTH) > 0.2 * abs(TRUTH).max()


def acquired(images, maps=MAPS):
    frames = [fastsb.simulate_kspace(image, maps, noise=0.005, seed=seed) for seed, image in enumerate(images)]
    return np.array(frames, np.complex64)


def echo_train(count, maps=MAPS):
    return acquired([TRUTH * np.exp(echo * (1j * TURN - 0.2 * (1 + X))) for echo in range(count)], maps) * MASK


ECHOES = np.stack([echo_train(3), echo_train(3, MAPS[::-1])], axis=1)  # (echo, slice, coil, y, x)
AXES = "echo,slice,coil,y,x"


def recon(kspace, flags):
    np.save("scan.npy", kspace)
    assert main(["recon", "scan.npy", "-o", "image.npy", "--force", *flags.split()]) == 0
    return np.load("image.npy")


def phase_error(first, second):
    return np.sqrt(np.mean(np.angle(second * first.conj() * np.exp(-1j * TURN))[INSIDE] ** 2))


def images(results):
    return np.stack([result.image for result in results])


def test_every_route_gives_the_same_images_and_keeps_the_phase_between_echoes():
    command = recon(ECHOES, f"--axes {AXES}").reshape(6, *GRID)
    assert max(phase_error(command[index], command[index + 2]) for index in range(4)) < 0.03
    assert magnitude_error(command[1], TRUTH) < 0.06  # the second slice has other maps
    scan = fastsb.load("scan.npy", axes=AXES)
    (report,) = fastsb.reconstruct_files("scan.npy", "out", options=fastsb.Options(axes=AXES))
    routes = {
        "single": images(fastsb.reconstruct(scan[index]) for index in (5, 4, 3, 2, 1, 0))[::-1],
        "pickled": images(fastsb.reconstruct(pickle.loads(pickle.dumps(frame))) for frame in scan),
        "batch": images(fastsb.reconstruct_batch(scan)),
        "generator": images(fastsb.reconstruct_batch(frame for frame in scan)),
        "files": np.load(report.output).reshape(command.shape),
    }
    for name, found in routes.items():
        assert error(found, command) < 1e-4, name
    assert error(recon(ECHOES, f"--axes {AXES} --frames 5,2,5"), command[[5, 2, 5]]) < 1e-4


def test_frames_on_an_executor_share_their_maps():
    expected = recon(ECHOES[:, 0], "--axes echo,coil,y,x")
    scan = fastsb.load("scan.npy", axes="echo,coil,y,x")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert error(images(fastsb.reconstruct_batch(scan, executor=executor)), expected) < 1e-4
        assert error(executor.submit(fastsb.reconstruct, scan[2]).result().image, expected[2]) < 1e-4


@pytest.mark.parametrize(
    ("flags", "shares"),
    [
        ("--axes time,coil,y,x", True),
        ("--axes echo,coil,y,x --no-share-maps", False),
        ("--axes frame,coil,y,x", False),
        ("--axes frame,coil,y,x --share-maps", True),
        ("--axes slice,coil,y,x --share-maps", False),
        ("--share-maps", True),
        ("", False),
    ],
)
def test_which_frames_share(flags, shares):
    expected = fastsb.reconstruct_batch(ECHOES[:, 0], share_maps=shares)
    assert np.array_equal(expected[0].maps, expected[2].maps) == shares
    assert error(recon(ECHOES[:, 0], flags), images(expected)) < 1e-4


@pytest.mark.parametrize(
    "flags", ["--coils 4", "--coils 1", "--energy 0.95", "--sets 2", "--undersample lines --acceleration 2"]
)
def test_preparation_keeps_the_phase_between_echoes(flags):
    full = acquired([TRUTH * np.exp(echo * (1j * TURN - 0.6 * (1 + X))) for echo in range(2)])
    first, second = recon(full, f"--axes echo,coil,y,x {flags}").reshape(2, -1, *GRID)[:, 0]
    assert phase_error(first, second) < 0.1


def test_no_frame_loses_tissue_that_the_others_lack_or_cancel():
    left = X < 0
    frames = [TRUTH * left, TRUTH * ~left, -TRUTH * left, -TRUTH * ~left]
    found = recon(acquired(frames) * MASK, "--axes time,coil,y,x")
    assert max(map(magnitude_error, found, frames)) < 0.07


@pytest.mark.parametrize("axes", ["time", "echo", "frame"])
def test_interleaved_frames_get_maps_from_their_pooled_data(axes):
    masks = np.arange(48) % 3 == np.arange(6)[:, None] % 3
    full = acquired([TRUTH] * 6)
    kspace = full * masks[:, None, None]
    found = recon(kspace, f"--axes {axes},coil,y,x")
    calibrated = fastsb.reconstruct_batch(kspace, fastsb.espirit(full[0]))
    for image, result in zip(found, calibrated, strict=True):
        assert magnitude_error(image, TRUTH) < 1.1 * magnitude_error(result.image, TRUTH)


@pytest.mark.parametrize("axes", ["time", "slice"])
@pytest.mark.parametrize("lines", [0, 10])
def test_an_incomplete_frame_costs_a_warning_and_not_the_file(axes, lines, capsys):
    kspace = acquired([TRUTH] * 3) * MASK
    kspace[2, ..., lines:] = 0
    found = recon(kspace, f"--axes {axes},coil,y,x")
    assert max(magnitude_error(image, TRUTH) for image in found[:2]) < 0.06
    warnings = capsys.readouterr().err.splitlines()
    assert warnings
    assert all("frame 2: " in line for line in warnings)
    with pytest.warns(FastsbWarning, match="item 2: "):
        assert error(images(fastsb.reconstruct_batch(fastsb.load("scan.npy", axes=f"{axes},coil,y,x"))), found) < 1e-4


@pytest.mark.parametrize("axes", ["time", "slice"])
def test_a_file_with_no_calibration_region_at_all_fails(axes):
    np.save("scan.npy", acquired([TRUTH] * 3) * (np.arange(48) % 2 == 0))
    (report,) = fastsb.reconstruct_files("scan.npy", "out", options=fastsb.Options(axes=f"{axes},coil,y,x"))
    assert "calibration region" in report.error
    assert not Path(report.output).exists()
    with pytest.raises(ValueError, match="calibration region"):
        fastsb.reconstruct_batch(fastsb.load("scan.npy", axes=f"{axes},coil,y,x"))


def test_a_frame_whose_coils_were_changed_does_not_get_the_files_maps():
    np.save("scan.npy", ECHOES)
    frame = fastsb.load("scan.npy", axes=AXES)[0]
    with pytest.warns(FastsbWarning, match="not as it was read"):
        result = fastsb.reconstruct(dataclasses.replace(frame, kspace=frame.kspace[::-1]))
    assert magnitude_error(result.image, TRUTH) < 0.06


def test_a_files_noise_goes_down_as_stated_and_not_as_a_setting(monkeypatch):
    wide = np.repeat(acquired([TRUTH])[0], 2, axis=2)
    noise = np.random.default_rng(0).standard_normal((8, 6, 96)) * 0.005
    readouts = [Readout(samples, flags=("noise",)) for samples in noise]
    write_ismrmrd("scan.h5", readouts + [Readout(wide[:, line], line) for line in range(48)], Protocol(96, 48))
    seen, make_plan = [], stages.make_plan

    def record(team, start, stated_noise, has_denoiser):
        seen.append((start.problem.settings.noise, stated_noise))
        return make_plan(team, start, stated_noise, has_denoiser)

    monkeypatch.setattr(stages, "make_plan", record)
    scan = fastsb.load("scan.h5")
    fastsb.reconstruct(scan[0])
    fastsb.reconstruct_batch(scan)
    fastsb.reconstruct_files("scan.h5", "out")
    assert scan[0].noise > 0
    assert seen == [(None, scan[0].noise)] * 3


def test_memory_does_not_grow_with_the_slices_that_share_maps():
    def peak(slices):
        np.save("scan.npy", np.repeat(ECHOES[:2, :1], slices, axis=1))
        tracemalloc.start()
        assert main(["recon", "scan.npy", "-o", "image.h5", "-f", "--axes", AXES, "--threads", "1"]) == 0
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)
    assert peak(46) - peak(6) < 40 * TRUTH.nbytes  # keeping the maps would cost six times that


def test_a_frame_that_is_pickled_before_anything_is_reconstructed_keeps_its_shared_maps():
    np.save("scan.npy", ECHOES)
    run_python(f"""
        import pathlib, pickle, fastsb
        pathlib.Path("frame").write_bytes(pickle.dumps(fastsb.load("scan.npy", axes="{AXES}")[4]))
    """)
    frame = pickle.loads(Path("frame").read_bytes())
    expected = fastsb.reconstruct(fastsb.load("scan.npy", axes=AXES)[4]).image
    assert error(fastsb.reconstruct(frame).image, expected) < 1e-4


def test_a_job_that_is_too_large_ends_in_the_estimate():
    kspace = np.broadcast_to(np.complex64(1), (64, 4096, 4096, 4096))
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ GB"):
        fastsb.reconstruct(kspace)
