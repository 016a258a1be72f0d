"""The command, on one file."""

import dataclasses
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import scipy.io
from PIL import Image

import fastsb
from fastsb import Settings
from fastsb._cli import console
from fastsb._cli.demo import compile_solver
from fastsb._cli.main import main
from fastsb._cli.parser import SETTINGS, build_parser
from fastsb._metrics import ssim
from fastsb._runtime import compiler
from fastsb._runtime.executors import Worker
from tests import reference
from tests.helpers import SINGLE, TIME_LIMIT, error, magnitude_error, needs, noise, run_python, scan, write_cfl

KSPACE, MAPS, TRUTH = scan((48, 56), coils=6)
FULL = scan((48, 56), coils=6, acceleration=1)[0]


@pytest.fixture(autouse=True)
def files(in_folder):
    np.save("scan.npy", KSPACE)
    np.save("full.npy", FULL)


def recon(arguments):
    assert main(["recon", *arguments.split(), "-o", "image.npy", "--force"]) == 0
    return np.load("image.npy")


def test_the_default_is_what_python_gives(capsys):
    np.testing.assert_array_equal(recon("scan.npy"), fastsb.reconstruct(KSPACE).image, strict=True)
    assert "axes assumed: coil 6, y 48, x 56" in capsys.readouterr().out


def test_double_precision_files_are_solved_in_single():
    np.save("scan.npy", KSPACE.astype(complex))
    assert recon("scan.npy").dtype == SINGLE


def test_info(capsys):
    np.save("scan.npy", FULL * fastsb.sampling_mask((48, 56), 4, pattern="regular", calibration=10))
    assert main(["info", "scan.npy"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "format: NumPy npy", "axes assumed: coil 6, y 48, x 56", "coils: 6", "grid: 48 x 56", "frames: 1",
        "acceleration: 4.00", "calibration region: 48 x 10",
    ]  # fmt: skip


def test_demo(capsys):
    assert main(["demo"]) == main(["demo"]) == 0
    ours, zero_filled = map(float, re.search(r"NRMSE\): ([\d.]+), against ([\d.]+)", capsys.readouterr().out).groups())
    assert ours < zero_filled / 4
    for name in ("fastsb-demo.png", "fastsb-demo-2.png"):
        with Image.open(name) as picture:
            assert picture.width == 3 * 256


def test_after_the_demo_a_default_run_needs_no_other_kernel():
    code = """
        import gc, numba, numpy as np, fastsb
        from fastsb._cli.main import main
        from tests.helpers import scan

        def kernels():
            found = (each for each in gc.get_objects() if isinstance(each, numba.core.dispatcher.Dispatcher))
            return {(each.__name__, str(signature)) for each in found for signature in each.signatures}

        assert main(["demo", "--threads", "1"]) == 0
        loaded = kernels()
        for grid in ((110, 61), (23, 24, 20)):
            for coils, pattern, threads in ((1, "lines", 2), (1, "poisson", 1), (8, "lines", 1), (8, "random", 2)):
                np.save("scan.npy", scan(grid, coils, pattern=pattern, calibration=12)[0])
                axes = "coil,z,y,x" if len(grid) == 3 else "coil,y,x"
                assert main(["recon", "scan.npy", "--axes", axes, "-o", "out.npy", "-f", f"--threads={threads}"]) == 0
        assert loaded and kernels() == loaded, kernels() - loaded
    """
    run_python(code)


def test_best_is_what_python_gives():
    np.testing.assert_array_equal(recon("scan.npy --best"), fastsb.reconstruct(KSPACE, settings=Settings.best()).image)


def test_every_setting_has_a_flag():
    assert SETTINGS.keys() == {field.name for field in dataclasses.fields(Settings)}


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--paper 2 --n-outer 3", dataclasses.replace(Settings.paper(2), n_outer=3)),
        ("--smoothing 2 --noise 0.1", Settings(smoothing=2, noise=0.1)),
        ("--mu 9 --no-feedback --tv anisotropic --lam 0", Settings(mu=9, feedback=False, tv="anisotropic", lam=0)),
        ("--normalize-to 0 --levels 2", Settings(normalize_to=None, levels=2)),
    ],
)
def test_settings_reach_the_solver_and_the_output(flags, settings):
    assert main(["recon", "scan.npy", "-o", "image.h5", *flags.split()]) == 0
    expected = fastsb.reconstruct(KSPACE, settings=settings)
    with h5py.File("image.h5") as file:
        np.testing.assert_array_equal(file["image"][0], expected.image)
        assert Settings(**json.loads(file.attrs["settings"])) == expected.settings


@pytest.mark.parametrize("name", ["maps.npy", "last.npy", "maps.cfl", "maps", "both.mat:sens", "both.npz:sens"])
def test_maps_in_any_array_format(name):
    np.save("maps.npy", MAPS)
    np.save("last.npy", np.moveaxis(MAPS, 0, -1))
    write_cfl("maps", np.moveaxis(MAPS, 0, -1)[:, :, None])
    scipy.io.savemat("both.mat", {"sens": np.moveaxis(MAPS, 0, -1), "raw": KSPACE})
    np.savez("both.npz", sens=MAPS, raw=KSPACE)
    np.testing.assert_array_equal(recon(f"scan.npy --maps {name}"), fastsb.reconstruct(KSPACE, MAPS).image)


@pytest.mark.parametrize("name", ["grid.npy", "lines.npy", "lines.mat", "lines.cfl"])
def test_masks_in_any_array_format(name):
    np.save("grid.npy", KSPACE.any(0))
    np.save("lines.npy", KSPACE.any((0, 1)).astype(int))
    scipy.io.savemat("lines.mat", {"mask": KSPACE.any((0, 1))[:, None], "raw": KSPACE})
    write_cfl("lines", KSPACE.any((0, 1))[None])
    np.testing.assert_array_equal(recon(f"full.npy --mask {name}"), fastsb.reconstruct(KSPACE).image)


@needs("bart")
@pytest.mark.parametrize("sets", [1, 2])
def test_a_bart_pipeline(sets):
    write_cfl("scan", np.moveaxis(KSPACE, 0, -1)[None])
    subprocess.run(["bart", "ecalib", f"-m{sets}", "-r12", "-k4", "scan", "maps"], check=True, capture_output=True)
    assert main(["recon", "scan.cfl", "--maps", "maps", "-o", "image.cfl"]) == 0
    assert Path("image.hdr").read_text().split()[2:7] == ["1", "48", "56", "1", str(sets)]
    assert magnitude_error(np.fromfile("image.cfl", SINGLE).reshape(sets, 56, 48)[0].T, TRUTH) < 0.1


@pytest.mark.parametrize("suffix", ["npy", "cfl", "mat", "h5"])
@pytest.mark.parametrize("flags", ["", "--coils 4", "--sets 2"])
def test_saved_maps_give_the_same_images_back(suffix, flags):
    np.save("scan.npy", np.stack([KSPACE, KSPACE[::-1], 2 * KSPACE]))
    first = recon(f"scan.npy {flags} --save-maps maps.{suffix}")
    assert error(recon(f"scan.npy {flags.replace('--sets 2', '')} --maps maps.{suffix}"), first) < 1e-4


def test_preparation_options():
    for flags, options in (("--coils 3", {"coils": 3}), ("--energy 0.9", {"energy": 0.9})):
        assert (
            error(recon(f"scan.npy {flags}"), fastsb.reconstruct(fastsb.compress_coils(KSPACE, **options)).image) < 1e-4
        )
    samples = noise((6, 6)) @ noise((6, 500), 1)
    expected = fastsb.reconstruct(fastsb.whiten(KSPACE, noise=samples)).image
    for stored in (samples, samples.T, samples @ samples.conj().T):
        np.save("noise.npy", stored)
        assert error(recon("scan.npy --noise-scan noise.npy"), expected) < 1e-3
    wide = reference.fft(np.pad(reference.ifft(KSPACE, (1,)), [(0, 0), (24, 24), (0, 0)]), (1,))
    np.save("wide.npy", wide)
    assert error(recon("wide.npy --remove-oversampling"), fastsb.reconstruct(KSPACE).image) < 1e-3


def test_separate_calibration():
    np.save("scan.npy", FULL * (np.arange(56) % 2 == 0))
    np.save("centre.npy", FULL[:, 12:36, 16:40])
    assert magnitude_error(recon("scan.npy --calibration centre.npy"), TRUTH) < 0.05


@pytest.mark.parametrize("pattern", ["lines", "random", "regular", "poisson"])
def test_undersampling_reports_the_error(pattern, capsys):
    image = recon(f"full.npy --undersample {pattern} --acceleration 3 --seed 2")
    mask = fastsb.sampling_mask((48, 56), 3, pattern=pattern, seed=2)
    np.testing.assert_array_equal(image, fastsb.reconstruct(FULL * mask).image)
    combined = np.linalg.norm(reference.ifft(FULL, (1, 2)), axis=0)
    printed = float(re.search(r"NRMSE\): ([\d.]+)", capsys.readouterr().out)[1])
    assert printed == pytest.approx(fastsb.nrmse(image, combined), abs=1e-4)


def test_selecting_frames():
    np.save("scan.npy", np.multiply.outer(np.arange(1, 6, dtype=np.float32), KSPACE))
    everything = recon("scan.npy")
    np.testing.assert_array_equal(recon("scan.npy --frames 4,0:2"), everything[[4, 0, 1]])
    np.testing.assert_array_equal(recon("scan.npy --frames 3"), everything[3])


@pytest.mark.parametrize(
    "options", [{}, {"coils": 3}, {"maps": "steep.npy"}, {"noise_scan": "noise.npy"}, {"sets": 2}], ids=str
)
def test_one_image_has_one_score_whether_it_is_undersampled_here_or_compared_with_the_full_scan(options):
    grid = TRUTH.shape
    maps = fastsb.simulate_maps(grid, 6) * np.linspace(1, 5, grid[1])
    full = fastsb.simulate_kspace(TRUTH, maps, noise=0.02)
    arrays = {"full": full, "part": full * fastsb.sampling_mask(grid, 2), "steep": maps}
    for name, values in (arrays | {"noise": noise((6, 500)) * np.linspace(1, 2, 6)[:, None]}).items():
        np.save(f"{name}.npy", values)
    (here,) = fastsb.reconstruct_files(
        "full.npy", "a", options=fastsb.Options(undersample="lines", acceleration=2, **options)
    )
    (given,) = fastsb.reconstruct_files("part.npy", "b", options=fastsb.Options(reference="full.npy", **options))
    assert (here.nrmse, here.ssim) == pytest.approx((given.nrmse, given.ssim), rel=1e-3)
    assert here.nrmse < 0.1


def test_a_reference_gives_the_error_and_the_similarity(capsys):
    np.save("truth.npy", TRUTH)
    assert main(["recon", "scan.npy", "-o", "out/", "--reference", "truth.npy", "--picture", "page.png"]) == 0
    image = np.load("out/scan.npy")
    expected = {"nrmse": fastsb.nrmse(image, TRUTH), "ssim": ssim(image, TRUTH)}
    (entry,) = json.loads(Path("out/fastsb-report.json").read_text())["files"]
    assert {name: entry[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert "reference (NRMSE): {nrmse:.4f}, SSIM: {ssim:.4f}".format(**expected) in capsys.readouterr().out
    with Image.open("out/scan_page.png") as picture:
        assert picture.width == pytest.approx(2 * picture.height, abs=2)  # seven panels, in two rows


def test_a_full_scan_is_a_reference_and_another_scale_is_named(capsys):
    np.save("brighter.npy", 3 * FULL)
    recon("scan.npy --reference full.npy")
    printed = capsys.readouterr()
    assert float(re.search(r"NRMSE\): ([\d.]+)", printed.out)[1]) < 0.08
    assert not printed.err
    recon("scan.npy --reference brighter.npy")
    assert "3 times as bright" in capsys.readouterr().err


def test_phase_sidecars_and_voxel_sizes_reach_the_output():
    import nibabel

    assert main(["recon", "scan.npy", "-o", "head.nii", "--phase", "--voxel-size", "2,3,5"]) == 0
    (phase,) = Path().glob("*part-phase*.nii")
    magnitude, angle = nibabel.load("head.nii"), nibabel.load(phase)
    assert magnitude.header.get_zooms()[:3] == (2, 3, 5)
    assert error((magnitude.get_fdata() * np.exp(1j * angle.get_fdata())).squeeze(), recon("scan.npy --sidecar")) < 1e-5
    assert fastsb.__version__ in Path("image.json").read_text()


def test_shift_brings_the_object_out_of_the_corners():
    expected = recon("scan.npy")
    np.save("chopped.npy", KSPACE * (-1) ** np.add.outer(np.arange(48), np.arange(56)))
    assert error(abs(recon("chopped.npy --shift all")), abs(expected)) < 1e-4


def test_an_output_without_a_suffix_says_that_it_is_a_folder(capsys):
    assert main(["recon", "scan.npy", "-o", "img"]) == 0
    assert "makes a folder" in capsys.readouterr().out
    assert main(["recon", "scan.npy", "-o", "other/"]) == 0
    assert "makes a folder" not in capsys.readouterr().out


def test_help_puts_smoothing_first_and_warns_of_lam(capsys):
    with pytest.raises(SystemExit):
        main(["recon", "--help"])
    text = capsys.readouterr().out
    places = [text.index(words) for words in ("--smoothing X", "--axes", "not BART's lambda", "--lam X")]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("words", "inputs", "axis"),
    [
        ("--series scan.npy", ["scan.npy"], "auto"),
        ("--series phase scan.npy", ["scan.npy"], "phase"),
        ("scan.npy --series full.npy", ["scan.npy", "full.npy"], "auto"),
        ("--series stem", ["stem"], "auto"),
        ("scan.npy --series", ["scan.npy"], "auto"),
    ],
)
def test_series_does_not_swallow_an_input(words, inputs, axis):
    write_cfl("stem", KSPACE)
    parsed = build_parser().parse_args(["recon", *words.split(), "-o", "out"])
    assert (parsed.inputs, parsed.series) == (inputs, axis)


@pytest.mark.parametrize("kspace", [KSPACE, scan((16, 24, 20))[0]], ids=["2D", "3D"])
def test_the_picture(kspace):
    np.save("scan.npy", kspace)
    recon("scan.npy --picture page.png")
    with Image.open("page.png") as picture:
        assert 0.2 < (np.asarray(picture.convert("L")) < 250).mean() < 0.9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("recon absent.npy -o out.npy", "absent.npy: No such file"),
        ("recon scan.npy -o out.jpg", "must end in"),
        ("recon scan.npy -o absent/out.npy", "folder for the output does not exist"),
        ("recon scan.npy -o full.npy", "--force"),
        ("recon scan.npy -o scan.npy --force", "never overwritten"),
        ("recon scan.npy -o link.npy --force", "never overwritten"),
        ("recon scan.npy --maps full.npy -o full.npy --force", "never overwritten"),
        ("recon scan.npy -o out.npy --save-maps out.npy", "different names"),
        ("recon scan.npy full.npy -o out.npy", "need a folder"),
        ("recon scan.npy -o out.npy --mu -1", "mu must be"),
        ("recon scan.npy -o out.npy --threads 0", "threads must be"),
        ("recon scan.npy -o out.npy --frames 3", "out of range"),
        ("recon scan.npy -o out.npy --frames a", "frames must be"),
        ("recon scan.npy -o out.npy --mask full.npy", "only 0 and 1"),
        ("recon scan.npy -o out.npy --maps small.npy", "do not fit"),
        ("recon scan.npy -o out.npy --acceleration 3", "need --undersample"),
        ("recon scan.npy -o out.npy --wavelet bior2.2", "orthogonal"),
        ("recon nan.npy -o out.npy", "NaN"),
        ("info text.npy", "not in a format"),
        ("demo -o out.jpg", ".png"),
        ("recon scan.npy", "-o/--output"),
        ("recon scan.npy -o out.npy --tv round", "invalid choice"),
        ("recon scan.npy -o out.npy --smothing 2", "did you mean --smoothing?"),
        ("recon scan.npy --ouput out.npy", "did you mean --output?"),
        ("recon scan.npy -o out.npy --lambda=0.1", "did you mean --smoothing?"),
        ("recon scan.npy -o out.npy --n_outer 5", "did you mean --n-outer?"),
        ("recon scan.npy -o out.npy --series phse", "invalid choice"),
        ("recon scan.npy -o out.npy --periodic", "need --series"),
        ("recon scan.npy -o out.npy --best --paper 1", "not allowed with"),
        ("recon scan.npy -o out.npy --series phase", "no phase axis"),
        ("recon scan.npy -o out.npy --voxel-size big", "numbers between commas"),
        ("recon scan.npy -o out.png --phase", "with its phase"),
        ("recon scan.npy -o out.npy --spokes-per-frame 8", "needs a scan with a trajectory"),
        ("recon scan.npy -o out.npy --trajectory full.npy --undersample lines", "--undersample is for Cartesian"),
        ("recon scan.npy -o out.npy --trajectory full.npy --readout 0", "--readout is for Cartesian"),
        ("recon scan.npy --reference full.npy -o full.npy --force", "never overwritten"),
        ("", "COMMAND"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(arguments, message, capsys):
    Path("text.npy").write_text("text")
    Path("link.npy").symlink_to("scan.npy")
    np.save("small.npy", MAPS[:, :9])
    np.save("nan.npy", KSPACE * np.nan)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(SystemExit) as exit:
        sys.exit(main(arguments.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert exit.value.code in (1, 2)
    assert line.startswith("fastsb: error: ")
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("nibabel", "scan.npy -o out.nii", "nifti"),
        ("matplotlib.figure", "scan.npy -o out.npy --picture page.png", "plot"),
        ("distributed", "scan.npy -o out --scheduler 127.0.0.1:1", "dask"),
        ("twixtools", "scan.dat -o out.npy", "twix"),
    ],
)
def test_a_missing_extra_names_its_install_command(module, arguments, extra, monkeypatch, capsys):
    Path("scan.dat").write_bytes(bytes(8) + b"Config\0" + bytes(99))
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["recon", *arguments.split()]) == 1
    assert re.search(rf"pip install {module.split('.')[0]}.*fastsb\[{extra}\]", capsys.readouterr().err)


@pytest.mark.parametrize("command", ["", "recon", "info", "demo"])
def test_help_has_examples_and_imports_nothing_heavy(command):
    code = """
        import atexit, sys
        from fastsb._cli.main import main
        atexit.register(lambda: print("loaded:", *sys.modules.keys() & {"numpy", "numba"}))
        main()
    """
    printed = run_python(code, *command.split(), "--help")
    assert "example" in printed
    assert printed.endswith("loaded:\n")


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_only_a_terminal_gets_the_progress_line():
    command = [sys.executable, "-m", "fastsb", "recon", "scan.npy", "-o", "image.npy", "--force"]
    assert subprocess.run(command, capture_output=True, timeout=TIME_LIMIT, check=True).stderr == b""
    ours, terminal = os.openpty()
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=terminal, timeout=TIME_LIMIT, check=True)
    os.close(terminal)
    with open(ours, "rb", buffering=0) as screen:
        shown = screen.read(4096)
    assert re.search(rb"0% \|.*, reading.*, maps", shown)


def test_a_plain_run_imports_only_what_it_needs_and_other_runs_still_can():
    fastsb.reconstruct(KSPACE, threads=1)  # compiling would import SciPy
    code = """
        import sys
        from fastsb._cli.main import main
        assert main() == 0
        print("loaded:", *sys.modules.keys() & set("scipy h5py PIL pywt dask nibabel pydicom finufft".split()))
    """
    assert run_python(code, "recon", "scan.npy", "--threads=1", "-o", "image.npy").endswith("loaded:\n")
    assert run_python(code, "recon", "scan.npy", "--threads=1", "-o", "image.mat").endswith("loaded: scipy\n")


def test_a_diagnosis_of_the_calibration_data_is_given_once(capsys):
    np.save("images.npy", reference.ifft(FULL, (1, 2)))
    recon("scan.npy --calibration images.npy")
    assert capsys.readouterr().err.count("--coil-images") == 1


def test_series_asks_for_the_axes_if_it_finds_no_time(capsys):
    recon("scan.npy --series")
    assert "name it with --axes" in capsys.readouterr().err


@pytest.mark.parametrize(("threads", "expected"), [(1, 0), (2, 1)])
def test_a_second_core_helps_to_compile_and_stops_with_the_run(threads, expected, monkeypatch):
    helpers = []
    monkeypatch.setattr(console, "thread_count", int)
    monkeypatch.setattr(console, "Worker", lambda: helpers.append(Worker()) or helpers[-1])
    with console.Console(quiet=True).running(threads):
        assert not helpers
        for listener in 2 * compiler.compile_listeners:
            listener()
        processes = [psutil.Process(helper.process.pid) for helper in helpers]
    assert [process.is_running() for process in processes] == [False] * expected


def test_the_helping_process_runs_through():
    helper = Worker()
    assert helper.call(compile_solver) is None
    helper.end()
