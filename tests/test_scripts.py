"""The scripts run to their end, and what they report makes sense."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import scan

pytestmark = pytest.mark.usefixtures("in_folder")


def run(script, arguments):
    command = [sys.executable, Path(__file__).parent.parent / "scripts" / script, *arguments.split()]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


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
    errors = re.findall(r"^\| (?:fastsb, .*\| 20|BART, .*\| 30) \| \S+ \| ([\d.]+)", done.stdout, re.MULTILINE)
    assert len(errors) == 1 + bool(shutil.which("bart"))
    assert max(map(float, errors)) < 0.2
    assert Path("compare.png").stat().st_size > 10_000


@pytest.mark.parametrize("script", ["paper.py", "compare.py"])
def test_an_undersampled_file_is_refused(script):
    np.save("scan.npy", scan(acceleration=4)[0])
    done = run(script, "scan.npy")
    assert done.returncode == 1
    assert done.stderr.startswith("error: scan.npy must be fully sampled")
