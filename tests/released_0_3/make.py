"""Wrote the files beside it. Run it with release 0.3.0 installed, in an empty folder; never with a later one."""

import os
import pickle
from pathlib import Path

import numpy as np

import fastsb
from fastsb._cli.main import main

INPUT_TIME = 10**18

if __name__ == "__main__":
    assert fastsb.__version__ == "0.3.0"
    grid = (24, 28)
    truth, maps = fastsb.simulate_object(grid), fastsb.simulate_maps(grid, 3)
    mask = fastsb.sampling_mask(grid, 1.5, calibration=12)
    kspace = (fastsb.simulate_kspace(truth, maps, noise=0.02) * mask).astype(np.complex64)
    points = fastsb.sampling_trajectory(grid, 20, pattern="radial")
    spokes = fastsb.simulate_kspace(truth, maps, noise=0.02, trajectory=points)
    Path("scans").mkdir()
    np.save("scans/plain.npy", kspace)
    np.save("echoes.npy", np.stack([kspace, 0.7j * kspace]))
    np.save("spokes.npy", spokes)
    np.save("points.npy", points)
    for path in [*Path("scans").iterdir(), *Path().glob("*.npy")]:
        os.utime(path, ns=(INPUT_TIME, INPUT_TIME))
    for command in (
        "scans -o default",
        "scans/plain.npy -o stepped --max-pcg 3 --format h5",
        "scans/plain.npy -o counted --n-outer 20 --format mat --save-maps maps.cfl",
        "scans/plain.npy -o described --sidecar",
        "scans/plain.npy -o dicom --format dcm",
        "echoes.npy -o folders --axes contrast,coil,y,x --format dcm --phase",
        "echoes.npy -o series --axes contrast,coil,y,x --series --format h5",
    ):
        assert main(["recon", *command.split()]) == 0

    times = np.linspace(0, 1e-3, points.shape[1])
    stored = {
        "open": fastsb.Settings(smoothing=2),
        "counted": fastsb.Settings(n_outer=20),
        "result": fastsb.reconstruct(kspace, maps),
        "solver": fastsb.Solver(maps, trajectory=points, grid=grid, field_map=np.full(grid, 5.0), sample_times=times),
        "options": fastsb.Options(sets=2, settings=fastsb.Settings(smoothing=2)),
        "report": fastsb.FileReport("scan.npy", "image.npy", "done", frames=1),
        "own_frame": fastsb.Frame(kspace, noise=0.02),
        "echo": fastsb.load("echoes.npy", axes="contrast,coil,y,x")[1],
        "spokes": fastsb.load("spokes.npy", trajectory="points.npy", grid=grid)[0],
    }
    for name in ("echo", "spokes"):
        stored[f"{name}_image"] = fastsb.reconstruct(stored[name]).image
    for name, value in stored.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(value))
