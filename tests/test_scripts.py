"""The scripts run to their end, and what they report makes sense."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb._method import constants
from tests.helpers import needs, scan

pytestmark = pytest.mark.usefixtures("in_folder")
SCRIPTS = Path(__file__).parent.parent / "scripts"


def run(script, arguments, **environment):
    command = [sys.executable, SCRIPTS / script, *arguments.split()]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, env=os.environ | environment)


def test_the_paper_on_a_users_file():
    np.save("full.npy", scan((100, 128), 4, acceleration=1)[0])
    done = run("paper.py", "full.npy --sides 128 -o out")
    assert done.returncode == 0, done.stderr
    table = Path("out/table.md").read_text(encoding="utf-8")
    assert float(re.search(r"set 1 \| 4.65 \| ([\d.]+)", table)[1]) > 3
    assert float(re.search(r"Jacobi \| 1 \| ([\d.]+)", table)[1]) < 1.2
    assert len(list(Path("out").glob("*.png"))) == 7


@pytest.mark.parametrize("grid", ["40 48", "20 24 28"])
def test_the_comparison(grid):
    done = run("compare.py", f"--grid {grid} --coils 4 --acceleration 2 --batch 2 --skip sigpy --repeats 1")
    assert done.returncode == 0, done.stderr
    errors = re.findall(r"^\| (fastsb|BART), .*\| \d+ \| \S+ \| ([\d.]+)", done.stdout, re.MULTILINE)
    longest = dict(errors)
    assert len(longest) == 1 + bool(shutil.which("bart"))
    assert max(map(float, longest.values())) < 0.2
    assert Path("compare.png").stat().st_size > 10_000


def table_rows(text):
    return {cells[0]: cells[1:] for cells in (line.strip("| ").split(" | ") for line in text.splitlines())}


def test_the_tables_of_performance_without_bart():
    done = run("performance.py", "--repeats 1 --threads 2", PATH="")
    assert done.returncode == 0, done.stderr
    assert f"fastsb {fastsb.__version__}" in done.stdout and "BART is not on PATH" in done.stdout
    rows = table_rows(done.stdout)
    timed = [
        name for name in rows if name.startswith(("slices", "volumes", "series", "trajectories", "a batch", "that"))
    ]
    assert len(timed) == 7 and all(float(cell) > 0 for name in timed for cell in rows[name])


@needs("bart")
def test_both_programs_make_a_good_image_of_a_users_file():
    np.save("full.npy", scan((48, 64), 6, acceleration=1)[0])
    done = run("performance.py", "--slices full.npy --repeats 1 --threads 1")
    assert done.returncode == 0, done.stderr
    cases, ours, theirs = map(float, table_rows(done.stdout)["slices"][:3])
    assert cases == 3 and ours < 0.2 and theirs < 0.3


@pytest.mark.parametrize("script", ["performance.py", "paper.py", "compare.py", "fit_constants.py"])
def test_an_undersampled_file_is_refused(script):
    np.save("scan.npy", scan(acceleration=4)[0])
    done = run(script, "--slices scan.npy" if script == "performance.py" else "scan.npy")
    assert done.returncode == 1
    assert done.stderr.startswith("error: scan.npy must be fully sampled")


@pytest.fixture
def fit_constants(monkeypatch, capsys):
    """Runs the script in this process, whose kernels are loaded, and returns its table's ratios and its source."""
    monkeypatch.syspath_prepend(SCRIPTS)

    def fit(arguments):
        monkeypatch.setattr(sys, "argv", ["fit_constants.py", *arguments.split()])
        importlib.import_module("fit_constants").main()
        table, source = capsys.readouterr().out.split("\n\n")
        return dict(re.findall(r"^\| (fitted|held out): .*? \| \d+ \| ([\d.]+)", table, re.MULTILINE)), source

    return fit


@pytest.mark.filterwarnings("ignore:one set of maps")  # scans so small have few calibration lines
@pytest.mark.parametrize("kind", ["slice", "volume", "series", "denoiser"])
def test_fitting_mends_a_spoiled_constant(kind, fit_constants, monkeypatch):
    laws = getattr(constants.FITTED, kind)
    laws = laws._replace(mu=laws.mu._replace(typical=laws.mu.typical / 30))
    spoiled = constants.FITTED._replace(**{kind: laws})
    monkeypatch.setattr(constants, "FITTED", spoiled)
    ratios, source = fit_constants(f"--kind {kind} --fit mu.typical --side 56 --samplings 1 --trials 3")
    assert float(ratios["held out"]) < 0.95
    pasted = {}
    exec(source, vars(constants).copy(), pasted)
    assert pasted[f"_{kind.upper()}"].mu.typical > 2 * laws.mu.typical
    assert pasted[f"_{kind.upper()}"]._replace(mu=laws.mu) == laws
    assert constants.FITTED is spoiled


def test_fitting_scalars_to_a_users_files(fit_constants):
    for seed in (0, 1):
        np.save(f"{seed}.npy", scan((64, 64), 6, acceleration=1, seed=seed)[0])
    ratios, source = fit_constants("0.npy 1.npy --fit momentum phase_blur --trials 3")
    assert ratios.keys() == {"fitted", "held out"}
    assert re.fullmatch(r"momentum: float = 0\.\d+\nphase_blur: float = [\d.]+\n", source)
    for arguments, message in [("0.npy", "leaves none"), ("--fit nu", "got nu"), ("0.npy --kind volume", "no volume")]:
        with pytest.raises(SystemExit, match=message):
            fit_constants(arguments)
