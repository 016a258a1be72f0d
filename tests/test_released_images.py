"""Explicit weights and `Settings.paper` give the images of release 0.1.0.

Run as a script with that release installed, and never with a later one, it writes the images that it compares with.
"""

from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb import Settings

STORED = Path(__file__).with_suffix(".npz")
SETTINGS = {
    "paper 1": Settings.paper(1),
    "paper 3": Settings.paper(3),
    "mu": Settings(mu=25),
    "weights": Settings(mu=9, lam=2, gamma=3, tv_weight=0.5, wavelet_weight=2, n_outer=7, n_inner=2),
    "as given": Settings(mu=3, normalize_to=None, feedback=False, max_pcg=3, tv="anisotropic", levels=2),
    "no TV": Settings(mu=25, lam=0, start="sos", preconditioner="jacobi", n_outer=5),
}
SCANS = {"lines": ((14, 19), "lines", 1), "two sets": ((12, 10), "random", 2), "volume": ((5, 8, 7), "poisson", 1)}


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("scan", SCANS)
def test_the_image_is_the_releases(scan, settings):
    with np.load(STORED) as stored:
        kspace, maps, expected = (stored[f"{scan}, {name}"] for name in ("kspace", "maps", settings))
    image = fastsb.reconstruct(kspace, maps, settings=SETTINGS[settings]).image
    np.testing.assert_allclose(image, expected, rtol=0, atol=1e-4 * abs(expected).max(), strict=True)


if __name__ == "__main__":
    assert fastsb.__version__ == "0.1.0"
    arrays = {}
    for scan, (grid, pattern, sets) in SCANS.items():
        maps = 3 * fastsb.simulate_maps(grid, 4, normalize=False)
        maps[..., 0] = 0
        kspace = 40 * fastsb.simulate_kspace(fastsb.simulate_object(grid), maps, noise=0.02)
        kspace *= fastsb.sampling_mask(grid, 2, pattern=pattern)
        maps = np.stack([maps, 0.5 * np.roll(maps, 5, -1)]) if sets == 2 else maps
        arrays |= {f"{scan}, kspace": kspace, f"{scan}, maps": maps}
        for name, settings in SETTINGS.items():
            arrays[f"{scan}, {name}"] = fastsb.reconstruct(kspace, maps, settings=settings).image
    np.savez_compressed(STORED, **arrays)
