"""Series and trajectories above the solver: scans, the command and the demos."""

import dataclasses
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import fastsb
from fastsb import Settings, reconstruct_series
from fastsb._cli import demo
from fastsb._cli.main import main
from fastsb._io.conversions import binned
from fastsb._io.scan import Frame, Scan
from tests.helpers import error, write_cfl

pytestmark = pytest.mark.usefixtures("in_folder")

GRID, FRAMES = (40, 48), 6
TRUTH = fastsb.simulate_object(GRID, anatomy="heart", frames=FRAMES)
MAPS = fastsb.simulate_maps(GRID, 4)
FULL = fastsb.simulate_kspace(TRUTH, MAPS, noise=0.005)
CINE = FULL * fastsb.sampling_mask(GRID, 3, frames=FRAMES)[:, None]
SLICES = np.stack([CINE, 2 * CINE[:, ::-1]], axis=1)  # (time, slice, coil, y, x)
SPOKES = fastsb.sampling_trajectory(GRID, 50)
RADIAL = fastsb.simulate_kspace(TRUTH[0], MAPS, noise=0.005, trajectory=SPOKES)


def recon(arguments):
    assert main(["recon", *arguments.split(), "-o", "image.npy", "--force"]) == 0
    return np.load("image.npy")


def test_each_slice_is_a_series_in_the_order_of_a_run_frame_by_frame(capsys):
    np.save("scan.npy", SLICES)
    apart = recon("scan.npy --axes time,slice,coil,y,x")
    assert "--series should give better images" in capsys.readouterr().out
    joined = recon("--series scan.npy --axes time,slice,coil,y,x")
    assert "should give" not in capsys.readouterr().out
    assert joined.shape == apart.shape
    frames = joined.reshape(FRAMES, 2, *GRID)
    for index in range(2):
        assert error(frames[:, index], reconstruct_series(SLICES[:, index]).image) < 1e-4
    assert fastsb.nrmse(frames[:, 0], TRUTH) < 0.8 * fastsb.nrmse(apart.reshape(frames.shape)[:, 0], TRUTH)
    chosen = recon("scan.npy --axes time,slice,coil,y,x --series repetition --frames 7,2")
    assert error(chosen, frames.reshape(-1, *GRID)[[7, 2]]) < 1e-4


def test_frames_that_are_sampled_alike_get_no_such_note(capsys):
    np.save("scan.npy", FULL * fastsb.sampling_mask(GRID, 2))
    recon("scan.npy --axes time,coil,y,x")
    assert "--series" not in capsys.readouterr().out


def test_a_scan_of_one_slice_is_a_series_and_one_of_several_is_refused():
    np.save("one.npy", CINE)
    np.save("two.npy", SLICES)
    expected, two = reconstruct_series(CINE).image, fastsb.load("two.npy", axes="time,slice,coil,y,x")
    assert error(reconstruct_series(fastsb.load("one.npy", axes="time,coil,y,x")).image, expected) < 1e-4
    assert error(reconstruct_series(list(two)[::2]).image, expected) < 1e-4
    assert error(recon("one.npy --series"), expected) < 1e-4  # without --series, they are guessed to be slices
    for several in (two, list(two)):
        with pytest.raises(ValueError, match="a series is of one slice"):
            reconstruct_series(several)


def test_a_phase_axis_is_periodic_unless_told_otherwise():
    write_cfl("cine", np.expand_dims(CINE.transpose(2, 3, 1, 0), (2, *range(4, 11))))
    cyclic, open_ended = (reconstruct_series(CINE, settings=Settings(periodic=each)).image for each in (True, False))
    assert error(cyclic, open_ended) > 1e-3
    assert error(recon("cine.cfl --series"), cyclic) < 1e-4
    assert error(reconstruct_series(fastsb.load("cine.cfl")).image, cyclic) < 1e-4
    assert error(recon("cine.cfl --series --no-periodic"), open_ended) < 1e-4


def test_the_series_of_several_echoes_keep_the_phase_between_them():
    weighting = np.exp(1j * np.linspace(-1, 1, GRID[1])) * np.linspace(0.3, 1, GRID[0])[:, None]
    second = fastsb.simulate_kspace(TRUTH * weighting, MAPS, noise=0.005, seed=1) * (CINE != 0)
    np.save("scan.npy", np.stack([CINE, second], axis=1))
    images = recon("scan.npy --axes time,echo,coil,y,x --series").reshape(FRAMES, 2, *GRID)
    turn = np.angle(images[:, 1] * images[:, 0].conj() * weighting.conj())
    assert np.sqrt(np.mean(turn[abs(TRUTH) > 0.25] ** 2)) < 0.1
    whole = reconstruct_series(fastsb.load("scan.npy", axes="time,echo,coil,y,x")).image
    assert error(whole, images.reshape(whole.shape)) < 1e-4


def test_series_resume_and_run_on_an_executor_with_every_output():
    np.save("scan.npy", FULL)
    options = fastsb.Options(
        axes="time,coil,y,x", series="auto", undersample="lines", acceleration=3, coils=3, sets=2,
        save_maps="maps.npy", picture="page.png",
    )  # fmt: skip
    with ThreadPoolExecutor(1) as executor:
        (report,) = fastsb.reconstruct_files("scan.npy", "out", options=options, executor=executor)
    assert report.error is None
    assert report.nrmse < 0.2
    assert np.load(report.output).shape == (FRAMES, 2, *GRID)
    assert np.load("out/scan_maps.npy").shape == (FRAMES, 2, 4, *GRID)
    assert fastsb.reconstruct_files("scan.npy", "out", options=options, resume=True)[0].status == "skipped"


def test_a_radial_scan_gives_one_image_by_every_route(capsys):
    np.save("scan.npy", RADIAL)
    np.save("spokes.npy", SPOKES)
    expected = fastsb.reconstruct(RADIAL, trajectory=SPOKES, grid=GRID).image
    assert fastsb.nrmse(expected, TRUTH[0]) < 0.15
    assert error(recon("scan.npy --trajectory spokes.npy --grid 40,48 --picture page.png"), expected) < 1e-4
    scan = fastsb.load("scan.npy", trajectory="spokes.npy", grid=GRID)
    assert error(fastsb.reconstruct(scan[0]).image, expected) < 1e-4
    assert error(fastsb.reconstruct_batch(scan)[0].image, expected) < 1e-4
    assert main(["info", "scan.npy", "--trajectory", "spokes.npy"]) == 0
    assert "trajectory: 50 shots of 96 samples" in capsys.readouterr().out


def test_radial_echoes_share_their_maps():
    np.savez("scan.npz", kspace=[RADIAL, 0.5j * RADIAL], trajectory=SPOKES)
    first, second = recon("scan.npz --axes echo,coil,shot,readout --grid 40,48 --coils 3")
    assert error(second, 0.5j * first) < 1e-2


def test_spokes_are_binned_into_a_series(capsys):
    np.savez("scan.npz", kspace=RADIAL, trajectory=SPOKES)
    kspace, trajectory = RADIAL[:, :48].reshape(4, 3, 16, -1).swapaxes(0, 1), SPOKES[:48].reshape(3, 16, -1, 2)
    expected = reconstruct_series(kspace, trajectory=trajectory, grid=GRID).image
    assert error(recon("scan.npz --spokes-per-frame 16 --grid 40,48"), expected) < 1e-4
    assert "the last 2 are left out" in capsys.readouterr().out
    for flags, message in (("--spokes-per-frame 51", "only 50 spokes"), ("--remove-oversampling", "for Cartesian")):
        assert main(["recon", "scan.npz", "-o", "other.npy", *flags.split()]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("partitions_first", [False, True])
def test_a_stack_of_stars_has_the_spokes_of_every_partition_in_each_frame(partitions_first):
    stack = fastsb.sampling_trajectory((4, 16, 16), 6).reshape(6, 4, 32, 3)
    trajectory = (stack.swapaxes(0, 1) if partitions_first else stack).reshape(24, 32, 3)
    frame = Frame(trajectory[None, ..., 1], trajectory=trajectory)
    scan = Scan(Path("stack"), "arrays", 1, (4, 16, 16), {}, (4, 16, 16), lambda _: dataclasses.replace(frame))
    _, second, _ = binned(scan, 2)
    assert sorted(map(bytes, second.trajectory)) == sorted(map(bytes, stack[2:4].reshape(8, 32, 3)))
    np.testing.assert_array_equal(second.kspace[0], second.trajectory[..., 1])


@pytest.mark.parametrize(
    ("kind", "name", "moments"), [("heart", "fastsb-demo.gif", 20), ("radial", "fastsb-demo.png", 1)]
)
def test_the_other_demos(kind, name, moments, capsys, monkeypatch):
    monkeypatch.setattr(demo, "fill_cache", lambda: None)
    assert main(["demo", kind]) == 0
    ours, plain = map(float, re.search(r"NRMSE\): ([\d.]+), against ([\d.]+)", capsys.readouterr().out).groups())
    assert ours < plain / 2
    with Image.open(name) as picture:
        assert getattr(picture, "n_frames", 1) == moments


def test_series_run_on_dask():
    distributed = pytest.importorskip("distributed")
    np.save("scan.npy", SLICES)
    flags = "scan.npy --axes time,slice,coil,y,x --series"
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    expected = recon(flags)
    with distributed.LocalCluster(**options) as cluster:
        assert main(["recon", *flags.split(), "-o", "out", "--scheduler", cluster.scheduler_address]) == 0
    assert error(np.load("out/scan.npy"), expected) < 1e-4


@pytest.mark.parametrize(("word", "axis"), [("time", "repetition"), ("echo", "contrast")])
def test_series_takes_the_words_of_axes(word, axis, capsys):
    np.save("scan.npy", SLICES.reshape(3, 4, 4, *GRID))
    recon(f"scan.npy --axes time,echo,coil,y,x --series {word} --frames 0 --n-outer 1 --no-repair")
    assert f"along {axis} are solved as one series" in capsys.readouterr().out


def test_a_reference_in_other_units_costs_one_warning(capsys):
    np.save("scan.npy", CINE)
    np.save("truth.npy", TRUTH * np.linspace(3, 6, FRAMES)[:, None, None])
    recon("scan.npy --series --reference truth.npy")
    (warning,) = capsys.readouterr().err.splitlines()
    assert float(re.search(r"scan.npy: the reference is ([\d.]+) times", warning)[1]) == pytest.approx(4.5, abs=0.2)


def test_single_spokes_raise_no_doubt_about_their_unit(capsys):
    spokes = fastsb.sampling_trajectory((56, 56), 40)
    truth, maps = fastsb.simulate_object((56, 56)), fastsb.simulate_maps((56, 56), 2)
    np.savez("scan.npz", kspace=fastsb.simulate_kspace(truth, maps, noise=0.005, trajectory=spokes), trajectory=spokes)
    assert recon("scan.npz --spokes-per-frame 1 --grid 56 --n-outer 1").shape == (40, 56, 56)
    assert "unit" not in capsys.readouterr().err


def test_a_trajectory_is_not_taken_for_kspace():
    write_cfl("traj", np.pad(SPOKES, ((0, 0), (0, 0), (0, 1))).T)
    with pytest.raises(ValueError, match="it holds a trajectory, not k-space"):
        fastsb.load("traj.cfl")
