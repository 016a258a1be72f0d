"""Small reconstructions that reach every dependency. `.ci/run` also tries them on the oldest versions."""

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main

GRID = (48, 48)
HEAD, MAPS = fastsb.simulate_object(GRID), fastsb.simulate_maps(GRID, 6)


@pytest.mark.parametrize("flags", ["-o image.h5", "-o image.mat --wavelet db4", "-o image.png"])
def test_a_file_from_the_command(flags, in_folder, capsys):
    np.save("scan.npy", fastsb.simulate_kspace(HEAD, MAPS, noise=0.01))
    assert main(f"recon scan.npy --undersample lines --acceleration 2 {flags}".split()) == 0
    assert float(capsys.readouterr().out.partition("(NRMSE): ")[2][:6]) < 0.06


def test_spokes():
    points = fastsb.sampling_trajectory(GRID, 40)
    kspace = fastsb.simulate_kspace(HEAD, MAPS, noise=0.01, trajectory=points)
    assert fastsb.nrmse(fastsb.reconstruct(kspace, trajectory=points).image, HEAD) < 0.08
