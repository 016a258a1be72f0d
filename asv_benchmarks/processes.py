"""Whole processes: start-up and peak memory."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from .common import best_seconds, python, simulate, unit, warm_peak_bytes


class _InFolder:
    def make_folder(self) -> Path:
        self._folder = tempfile.TemporaryDirectory()
        return Path(self._folder.name)

    def teardown(self, *_: object) -> None:
        if hasattr(self, "_folder"):
            self._folder.cleanup()


class Start(_InFolder):
    def setup(self) -> None:
        self.folder = self.make_folder()
        np.save(self.folder / "scan.npy", simulate((256, 256)).kspace)
        self.command = ("-m", "fastsb", "recon", self.folder / "scan.npy", "-f", "-o", self.folder / "image.npy")

    @unit("seconds")
    def track_help(self) -> float:
        return best_seconds(lambda: python("-m", "fastsb", "--help"), rounds=5)[0]

    @unit("seconds")
    def track_recon_with_warm_caches(self) -> float:
        return best_seconds(lambda: python(*self.command), rounds=5)[0]

    @unit("seconds")
    def track_first_recon_ever(self) -> float:
        began = time.perf_counter()
        python(*self.command, environment={**os.environ, "FASTSB_CACHE_DIR": str(self.folder / "cache")})
        return time.perf_counter() - began


class FolderMemory(_InFolder):
    params = ([30, 300],)
    param_names = ("slices",)

    @unit("bytes")
    def track_peak(self, slices: int) -> float:
        folder, kspace = self.make_folder(), simulate((192, 192), 8).kspace
        np.save(folder / "scan.npy", np.broadcast_to(kspace, (slices, *kspace.shape)))
        arguments = ["recon", str(folder / "scan.npy"), "--axes", "slice,coil,y,x", "-f", "-o", str(folder / "out")]
        return warm_peak_bytes(f"from fastsb._cli.main import main; assert main({arguments}) == 0")
