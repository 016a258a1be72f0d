"""Folder runs on other hosts' paths, and with names that hold control codes."""

import ntpath
import os
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from fastsb._folders import job
from tests.helpers import scan

pytestmark = pytest.mark.usefixtures("in_folder")


def test_scans_on_another_drive_are_converted_and_resumed(monkeypatch, in_folder):
    def on_a_drive(path):
        drive, *rest = Path(os.path.abspath(path)).relative_to(in_folder.resolve()).parts
        return "\\".join([f"{drive}:", *rest, ""])

    Path("D").mkdir()
    np.save("D/a.npy", scan()[0])
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda path, start: ntpath.relpath(on_a_drive(path), on_a_drive(start)))
        statuses = [fastsb.reconstruct_files("D", "C/images", resume=True)[0].status for _ in range(2)]
    assert statuses == ["done", "skipped"]


def test_scans_of_one_name_on_two_drives_keep_their_drives(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "path", ntpath)
        names = job._without_common_folder([PureWindowsPath(r"C:\x\a.npy"), PureWindowsPath(r"\\lab\mri\a.npy")])
    assert names == [Path("C/x/a.npy"), Path("lab_mri/a.npy")]


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
@pytest.mark.parametrize(
    ("code", "spelled"), [("\x1b[2J", r"\x1b[2J"), ("\x9b", r"\x9b"), ("\r", r"\r"), ("\u202e", r"\u202e")]
)
def test_a_control_code_in_a_name_is_printed_as_text(code, spelled, capsys):
    Path("scans").mkdir()
    np.savez(f"scans/a{code}.npz", **{f"x{code}": scan()[0]})
    Path(f"scans/bad{code}.npy").write_text("no array")
    assert (main(["info", f"scans/a{code}.npz"]), main(["recon", "scans", "-o", "out"])) == (0, 1)
    assert main(["info", f"absent{code}"]) == 1
    with pytest.raises(ValueError, match="not in a format") as caught:
        fastsb.load(f"scans/bad{code}.npy")
    said = "".join(capsys.readouterr()) + str(caught.value)
    assert code not in said and f"variable: x{spelled}" in said and f"bad{spelled}.npy" in said
