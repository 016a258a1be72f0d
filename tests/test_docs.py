"""The manual's examples run, and its links and tables hold."""

import ast
import dataclasses
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from tests.helpers import noise, scan, write_cfl

PROJECT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("fastsb ")]


@pytest.fixture
def example_files(in_folder):
    kspace, maps, _ = scan()
    Path("scans").mkdir()
    arrays = {"scan": kspace, "scans/a": kspace, "slices": [kspace] * 3, "noise": noise((4, 500))}
    for name, array in (arrays | {"full": scan(acceleration=1)[0]}).items():
        np.save(name, array)
    for name, array in {"ksp": kspace, "sens": maps}.items():
        write_cfl(name, np.moveaxis(array, 0, -1)[:, :, None])


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python") or commands(page)])
def test_examples_run(page, example_files):
    for command in commands(page):
        assert main(shlex.split(command)[1:]) == 0, command
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert not names.get("failed")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text(page)):
        assert (PAGES[page].parent / file).exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(Path(file).name), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_table_of_settings_is_the_code():
    rows = re.findall(r"^\| `(\w+)` \|.*\| `(.*)` \| `(.*)` \|$", text("settings.md"), re.MULTILINE)
    for column, settings in enumerate((fastsb.Settings(), fastsb.Settings.paper(1)), 1):
        assert {row[0]: ast.literal_eval(row[column]) for row in rows} == dataclasses.asdict(settings)
