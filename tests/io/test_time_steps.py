"""The time from one frame to the next, from a raw file's clock to a NIfTI's header."""

import dataclasses
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

import fastsb
from tests.raw_files import LINES, PROTOCOL, RAW, WRITERS, Readout, write_ismrmrd

pytestmark = pytest.mark.usefixtures("in_folder")


def step_and_unit(path):
    scan = fastsb.load(path)
    fastsb.save("image.nii", np.ones((len(scan), *scan.grid)), scan=scan, sidecar=True)
    header = nibabel.load("image.nii").header
    return float(header["pixdim"][4]), header.get_xyzt_units()[1]


def repetitions(starts, ticks_per_line=4):
    return [
        Readout(RAW[:, line], line, repetition=number, ticks=10**7 + start + line * ticks_per_line)
        for number, start in enumerate(starts)
        for line in range(LINES)
    ]


@pytest.mark.parametrize("write", WRITERS)
def test_repetitions_have_their_time_step_in_the_header_and_the_sidecar(write):
    assert step_and_unit(write(Path("scan.raw"), repetitions((0, 800, 1600)), PROTOCOL)) == (2.0, "sec")
    assert json.loads(Path("image.json").read_text())["RepetitionTime"] == 2.0


@pytest.mark.parametrize("write", WRITERS)
def test_a_segmented_cine_has_the_step_between_its_phases(write):
    readouts = [
        Readout(RAW[:, line], line, phase=phase, ticks=beat * (390 + beat) + 16 * phase + 2 * (line % 8))
        for beat in range(LINES // 8)
        for phase in range(5)
        for line in range(8 * beat, 8 * beat + 8)
    ]
    assert step_and_unit(write(Path("scan.raw"), readouts, PROTOCOL)) == (pytest.approx(0.04), "sec")
    assert "RepetitionTime" not in json.loads(Path("image.json").read_text())


@pytest.mark.parametrize(("stated", "step"), [("<TR>10</TR>", 2.0), ("<TR>4</TR>", 0.8), ("<TR>77</TR>", 0), ("", 0)])
def test_the_tick_of_another_vendors_clock_comes_from_its_tr(stated, step):
    edit = ("</encoding>", f"</encoding><sequenceParameters>{stated}</sequenceParameters>")
    protocol = dataclasses.replace(PROTOCOL, vendor="other", edits=(edit,))
    found = step_and_unit(write_ismrmrd(Path("scan.h5"), repetitions((0, 800, 1600)), protocol))
    assert found == (pytest.approx(step), "sec" if step else "unknown")


@pytest.mark.parametrize(("starts", "ticks_per_line"), [((0, 800, 2400), 4), ((0, 0, 0), 0)])
def test_an_uneven_or_unknown_step_is_not_claimed(starts, ticks_per_line):
    path = write_ismrmrd(Path("scan.h5"), repetitions(starts, ticks_per_line), PROTOCOL)
    assert step_and_unit(path) == (0, "unknown")
    (report,) = fastsb.reconstruct_files(path, "out", format="nii")
    assert any("time step is 0" in note for note in report.notes)
