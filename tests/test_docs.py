"""The manual's examples run, the worked ones give the right result, and its links and tables hold."""

import ast
import dataclasses
import doctest
import inspect
import re
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

import fastsb
from fastsb._cli.main import main
from tests.helpers import noise, scan, write_cfl
from tests.method import test_dynamics as dynamics
from tests.raw_files import Protocol, Readout, write_ismrmrd

PROJECT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(markdown, language):
    return re.findall(rf"^```{language}\n(.*?)^```", markdown, re.DOTALL | re.MULTILINE)


def commands(markdown):
    return [line for block in blocks(markdown, "sh") for line in block.splitlines() if line.startswith("fastsb ")]


def run(markdown):
    """Its Python blocks and then its commands. Returns the names that the blocks define."""
    names = {}
    for block in blocks(markdown, "python"):
        exec(block, names)
    for command in commands(markdown):
        assert main(shlex.split(command)[1:]) == 0, command
    return names


@pytest.fixture
def example_files(in_folder):
    kspace, maps, _ = scan()
    Path("scans").mkdir()
    arrays = {"scan": kspace, "scans/a": kspace, "slices": [kspace] * 3, "noise": noise((4, 500))}
    for name, array in (arrays | {"full": scan(acceleration=1)[0]}).items():
        np.save(name, array)
    for name, array in {"ksp": kspace, "sens": maps}.items():
        write_cfl(name, np.moveaxis(array, 0, -1)[:, :, None])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != "examples.md" and (blocks(text(page), "python") or commands(text(page)))]
)
def test_examples_run(page, example_files):
    assert not run(text(page)).get("failed")


GRID = (64, 64)
HEAD, MAPS = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 8)
WORKED = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", text("examples.md"), re.DOTALL | re.MULTILINE))


def nifti(name):
    return nibabel.load(name).get_fdata().squeeze()


def test_sense_from_a_raw_file(in_folder):
    oversampled = [np.pad(array, [(0, 0)] * (array.ndim - 1) + [(32, 32)]) for array in (HEAD, MAPS)]
    imaging, reference = (fastsb.simulate_kspace(*oversampled, noise=0.01, seed=seed) for seed in (0, 1))
    readouts = [Readout(0.01 / 2**0.5 * noise((8, 128), seed), flags=("noise",)) for seed in range(8)]
    readouts += [Readout(reference[:, line], line, flags=("calibration",)) for line in range(20, 44)]
    readouts += [Readout(imaging[:, line], line) for line in range(2, 64, 3)]
    write_ismrmrd("sense.h5", readouts, Protocol(128, 64, separate=True))

    magnitude = abs(run(WORKED["SENSE from a raw file"])["result"].image)
    assert fastsb.nrmse(magnitude, HEAD) < 0.05
    for name in ("sense.nii.gz", "from_the_shell.nii.gz"):
        assert fastsb.nrmse(nifti(name).T, magnitude) < 1e-3


def test_from_echoes_to_a_sharp_spiral(in_folder):
    y, x = np.indices(GRID) - 32
    hertz = 20 + 2 * x + 80 * np.exp(-((y + 14) ** 2 + x**2) / 60)
    times = 0.002 * np.arange(1, 5)[:, None, None]
    echoes = (HEAD * np.exp((-2j * np.pi * hertz - 30) * times)).astype(np.complex64)
    np.save("echoes.npy", fastsb.simulate_kspace(echoes, MAPS, noise=0.01) * fastsb.sampling_mask(GRID, 2))
    points = fastsb.sampling_trajectory(GRID, 12, pattern="spiral")
    scanner = fastsb.Solver(MAPS, trajectory=points, field_map=hertz, sample_times=20e-6 * np.arange(points.shape[1]))
    spiral = scanner.forward(HEAD) + 0.01 * noise((8, *points.shape[:-1]), dtype=np.complex64)
    np.save("spiral.npy", spiral)
    np.save("points.npy", points)

    names = run(WORKED["From echoes to a sharp spiral"])
    turns = np.exp(1j * np.diff(nifti("echoes_part-phase.nii.gz")))
    for found in (names["field_map"], -np.angle(turns.sum(-1)) / (2 * np.pi * 0.002)):
        assert np.sqrt(np.mean((found - hertz)[abs(HEAD) > 0.3] ** 2)) < 2
    blurred = fastsb.nrmse(fastsb.reconstruct(spiral, trajectory=points, grid=GRID).image, HEAD)
    for image in (names["sharp"], nifti("sharp.nii.gz")):
        assert fastsb.nrmse(image, HEAD) < min(0.05, blurred / 3)


def test_a_cine(in_folder):
    heart = fastsb.simulate_object(GRID, anatomy="heart", frames=12)
    masks = fastsb.sampling_mask(GRID, 6, frames=12)
    np.save("cine.npy", fastsb.simulate_kspace(heart, MAPS, noise=0.01) * masks[:, None])

    movie = abs(run(WORKED["A cine"])["movie"])
    moving = abs(heart).std(0) > 0.1
    motion, found = ((series - series.mean(0))[:, moving] for series in (abs(heart), movie))
    assert fastsb.nrmse(movie, heart, series=True) < 0.1
    assert np.linalg.norm(found - motion) < 0.3 * np.linalg.norm(motion)
    assert fastsb.nrmse(np.moveaxis(nifti("cine.nii.gz"), -1, 0), movie, series=True) < 0.01
    with Image.open("cine.gif") as gif:
        assert gif.n_frames == 12


def test_a_radial_scan(in_folder):
    points = fastsb.sampling_trajectory(GRID, 34)
    np.save("spokes.npy", fastsb.simulate_kspace(HEAD, MAPS, noise=0.01, trajectory=points))

    for image in (run(WORKED["A radial scan"])["image"], nifti("radial.nii.gz")):
        assert fastsb.nrmse(image, HEAD) < 0.06


def test_your_own_denoiser(in_folder):
    kspace, _, truth = scan((96, 96), coils=8, acceleration=4)
    np.save("scan.npy", kspace)

    error = fastsb.nrmse(run(WORKED["Your own denoiser"])["image"], truth)
    without = fastsb.reconstruct(kspace, denoiser=lambda image, sigma: image).image
    assert error < min(0.1, 0.9 * fastsb.nrmse(without, truth))


def test_every_worked_example_has_its_test():
    for heading in WORKED:
        assert "test_" + heading.lower().replace(" ", "_") in globals()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        assert (PAGES[page].parent / file).exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(Path(file).name or page), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_table_of_settings_is_the_code():
    rows = re.findall(r"^\| `(\w+)` \|.*\| `(.*)` \| `(.*)` \|$", text("settings.md"), re.MULTILINE)
    for column, settings in enumerate((fastsb.Settings(), fastsb.Settings.paper(1)), 1):
        assert {row[0]: ast.literal_eval(row[column]) for row in rows} == dataclasses.asdict(settings)


def test_the_readme_lists_every_page():
    assert set(re.findall(r"^\| \[.*\]\(docs/(.*)\) \|", text("README.md"), re.MULTILINE)) == set(PAGES) - {"README.md"}


def test_the_bounds_on_dynamics_are_those_that_are_tested():
    table = text("series.md").partition("| bound |")[2].partition("\n\n")[0]
    cells = re.findall(r"([\d.]+)(%?)[a-z ]*\|$", table, re.MULTILINE)
    stated = [float(number) / (100 if percent else 1) for number, percent in cells]
    names = "PEAK_ERROR ARRIVAL_ERROR EARLY_ENHANCEMENT T2_ERROR PHASE_ERROR FAT_FRACTION_ERROR"
    names += " EVENT_KEPT EVENT_LEAK STILL_FLICKER"
    assert stated == pytest.approx([getattr(dynamics, name) for name in names.split()])


@pytest.mark.parametrize(
    "name", [name for name in fastsb.__all__ if inspect.isfunction(getattr(fastsb, name))] + ["Solver"]
)
def test_every_public_call_has_an_example_that_holds(name, in_folder):
    docstring = inspect.getdoc(getattr(fastsb, name))
    assert "\nReturns\n" in docstring or name in ("save", "Solver")
    examples = doctest.DocTestParser().get_doctest(docstring, {"fastsb": fastsb, "np": np}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


def test_the_page_on_architecture_names_every_layer_and_only_what_exists():
    package, page = PROJECT / "fastsb", text("development.md").partition("## Tests")[0]
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", page))
    assert {f"{path.parent.name}/" for path in package.glob("*/__init__.py")} <= named
    assert [name for name in named - {"fastsb/"} if not any(package.rglob(name.rstrip("/")))] == []
