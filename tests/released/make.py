"""Wrote the files beside it. Run it with release 0.1.0 installed, in an empty folder; never with a later one."""

import os
import pickle
from pathlib import Path

import numpy as np

import fastsb
from fastsb._cli.main import main

INPUT_TIME = 10**18

if __name__ == "__main__":
    assert fastsb.__version__ == "0.1.0"
    grid = (24, 28)
    maps, mask = fastsb.simulate_maps(grid, 3), fastsb.sampling_mask(grid, 1.5, calibration=12)
    full = fastsb.simulate_kspace(fastsb.simulate_object(grid), maps, noise=0.01)
    kspace = full * mask

    Path("scans").mkdir()
    np.save("scans/slice.npy", kspace)
    np.stack([kspace, 0.7j * kspace]).swapaxes(2, 3).astype(np.complex64).tofile("scans/echoes.cfl")
    Path("scans/echoes.hdr").write_text("# Dimensions\n24 28 1 3 1 2\n")
    np.save("even.npy", full * (np.arange(28) % 2 == 0))
    np.save("centre.npy", full[:, 4:20, 6:22])
    for path in [*Path("scans").iterdir(), *Path().glob("*.npy")]:
        os.utime(path, ns=(INPUT_TIME, INPUT_TIME))
    for command in (
        "scans -o default",
        "scans -o pictures --format png",
        "scans/slice.npy -o nifti --format nii.gz",
        "scans/slice.npy -o paper --paper 1 --format h5",
        "scans/slice.npy -o chosen --n-outer 10 --smoothing 2 --format mat --save-maps maps.cfl",
        "scans/slice.npy -o trial --undersample lines --acceleration 1.5",
        "even.npy -o separate --calibration centre.npy",
    ):
        assert main(["recon", *command.split()]) == 0

    settings = fastsb.Settings(smoothing=2, tv="anisotropic")
    stored = {
        "settings": settings,
        "paper": fastsb.Settings.paper(1),
        "result": fastsb.reconstruct(kspace, maps, settings=fastsb.Settings.paper(1)),
        "solver": fastsb.Solver(maps, mask, fastsb.Settings.paper(1), 1),
    }
    for name, value in stored.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(value))
