"""What the command and a folder's report say of the misfit and of repairs."""

import json
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from fastsb._folders.comparison import Overview
from tests import faulty_scans as faulty
from tests.helpers import scan

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.fixture(autouse=True)
def scans(in_folder):
    Path("scans").mkdir()
    np.save("scans/a_sound.npy", scan()[0])
    np.save("scans/b_cropped.npy", faulty.steep_phase().data)
    np.save("scans/c_aliased.npy", faulty.steep_phase("even", coils=16).data)


def ranking():
    entries = json.loads(Path("out/fastsb-report.json").read_text())["by_misfit"]
    return {Path(entry["input"]).stem: entry["misfit"] for entry in entries}


def test_the_report_ranks_the_files_and_keeps_them_when_resumed(capsys):
    Path("scans/d_bad.npy").write_bytes(b"no array")
    assert main(["recon", "scans", "-o", "out"]) == 1
    first, printed = ranking(), capsys.readouterr().out
    assert (len(first), next(iter(first))) == (3, "c_aliased")
    assert list(first.values()) == sorted(first.values(), reverse=True)
    assert first["a_sound"] == pytest.approx(fastsb.reconstruct(scan()[0]).misfit.max(), abs=1e-3)
    assert "which has been restored" in printed
    assert "c_aliased" in printed.split("highest misfit")[1].splitlines()[1]
    reports = fastsb.reconstruct_files("scans", "out", resume=True)
    assert ranking() == first
    assert (reports[1].status, reports[1].misfit, reports[3].misfit) == ("skipped", first["b_cropped"], None)
    assert any("which has been restored" in note for note in reports[1].notes)


def test_no_repair_leaves_the_maps_and_is_redone_on_resuming(capsys):
    main(["recon", "scans", "-o", "out"])
    capsys.readouterr()
    main(["recon", "scans", "-o", "out", "--resume", "--no-repair"])
    said = capsys.readouterr()
    assert ranking()["b_cropped"] > 0.4
    assert "cut off tissue" in said.err
    assert "restored" not in said.out


def test_a_repair_of_one_slice_names_it():
    sound = scan((128, 128))[0]
    np.save("slices.npy", np.stack([sound, faulty.steep_phase().data, sound]))
    (report,) = fastsb.reconstruct_files("slices.npy", "out", options=fastsb.Options(axes="slice,coil,y,x"))
    assert any(note.startswith("frame 1: the maps had cut off") for note in report.notes)


def test_the_picture_has_the_misfit_beside_the_image(monkeypatch):
    figures, draw = [], Overview._draw_misfit
    monkeypatch.setattr(Overview, "_draw_misfit", lambda self, axes: (figures.append(axes.figure), draw(self, axes)))
    assert main(["recon", "scans/b_cropped.npy", "-o", "x.npy", "--no-repair", "--picture", "page.png"]) == 0
    image, misfit, *_ = figures[0].axes
    assert (image.get_title()[:6], misfit.get_title()[:6]) == ("Result", "Misfit")
    assert misfit.images[0].get_array().max() > 0.4
