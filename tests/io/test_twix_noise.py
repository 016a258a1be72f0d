"""The noise of an earlier measurement in a twix file serves the coils that it was measured with."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import fastsb
from tests.helpers import noise
from tests.raw_files import PROTOCOL, Readout, readouts, write_ve

pytestmark = pytest.mark.usefixtures("in_folder")

NOISE = noise((6, 2000)) * 2.0 ** np.arange(6)[:, None]


def with_elements(names):
    """Receivers count from 1 in the protocol."""
    entry, entries = "sCoilSelectMeas.aRxCoilSelectData[0].asList[{}].{}", {}
    for number, name in enumerate(names):
        entries[entry.format(number, "sCoilElementID.tCoilID")] = '"HeadNeck_20"'
        entries[entry.format(number, "sCoilElementID.tElement")] = f'"{name}"'
        entries[entry.format(number, "lADCChannelConnected")] = number + 1
    return dataclasses.replace(PROTOCOL, entries=entries)


def whitening(measured, receivers=(), names="", earlier_names=""):
    early = Readout(NOISE[measured], flags=("noise",), receivers=receivers)
    path = write_ve(Path("scan.dat"), [early, *readouts()], with_elements(names), with_elements(earlier_names))
    return fastsb.load(path).whitening


@pytest.mark.parametrize(
    "earlier",
    [
        {"measured": [2, 0, 3, 1], "receivers": (2, 0, 3, 1)},
        {"measured": [0, 1, 2, 3, 4, 5]},
        {"measured": [3, 2, 1, 0], "names": "ABCD", "earlier_names": "DCBA"},
        {"measured": [4, 0, 1, 5, 2, 3], "names": "ABCD", "earlier_names": "EABFCD"},
    ],
)
def test_each_coil_gets_its_own_noise(earlier):
    np.testing.assert_allclose(whitening(**earlier), whitening([0, 1, 2, 3]), atol=1e-6)


@pytest.mark.parametrize("earlier", [{"receivers": (4, 5, 6, 7)}, {"names": "ABCD", "earlier_names": "ABEF"}])
def test_the_noise_of_as_many_other_coils_is_not_used(earlier):
    assert whitening([0, 1, 2, 3], **earlier) is None
    assert "is of other coils" in fastsb.load("scan.dat").notes[-1]
