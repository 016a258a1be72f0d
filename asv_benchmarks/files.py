"""What files cost beyond their solves: reading, binning and whole folders."""

import importlib.util
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fastsb

from .common import Array, needs, simulate, unit

_LINES, _SAMPLES, _SLICES = 256, 512, 24


def _writers() -> Any:
    """tests/raw_files.py, loaded by path: the project's root on sys.path would hide the commit under test."""
    folder = Path(__file__).parent.parent / "tests"
    spec = importlib.util.spec_from_file_location("tests", folder / "__init__.py")
    assert spec is not None
    sys.modules.setdefault("tests", importlib.util.module_from_spec(spec))
    return importlib.import_module("tests.raw_files")


def _write(format: str, path: Path) -> None:
    """Slices of 16 coils, with the readout oversampled twice and a third of the lines acquired."""
    import h5py

    writers, scan = _writers(), simulate((_LINES, _SAMPLES // 2), 16)
    noise = 0.015 * np.random.default_rng(0).standard_normal((16, _LINES, 2 * _SAMPLES)).view(complex)
    kspace: Array = (writers.oversampled(scan.truth * scan.maps) + noise).astype(np.complex64)
    acquired = (np.arange(_LINES) % 3 == 2) | (abs(np.arange(_LINES) - _LINES // 2) < 12)
    if format == "fastMRI":
        with h5py.File(path, "w") as file:
            file["kspace"], file["mask"] = np.stack([kspace.swapaxes(1, 2) * acquired] * _SLICES), acquired
        return
    readouts = [writers.Readout(noise[:, line], flags=("noise",)) for line in range(8)]
    for line in np.flatnonzero(acquired):
        readouts += [writers.Readout(kspace[:, line], line, slice=at, height=5 * at) for at in range(_SLICES)]
    write = writers.write_ismrmrd if format == "ISMRMRD" else writers.write_ve
    write(path, readouts, writers.Protocol(_SAMPLES, _LINES))


def _cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


class _InFolder:
    def make_folder(self) -> None:
        needs(fastsb, "reconstruct_files")
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)

    def convert(self, name: str, **options: Any) -> None:
        reports = fastsb.reconstruct_files(self.folder / name, self.folder / "out", force=True, **options)
        assert all(report.status == "done" for report in reports), reports

    def teardown(self, *_: object) -> None:
        if hasattr(self, "_folder"):
            self._folder.cleanup()


class RawFile(_InFolder):
    params = (["ISMRMRD", "twix", "fastMRI"],)
    param_names = ("format",)

    def setup(self, format: str) -> None:
        self.make_folder()
        _write(format, self.folder / "scan")

    @unit("ratio")
    def track_cpu_time_to_nifti_over_its_solves(self, _: str) -> float:
        frames = [frame.kspace for frame in fastsb.load(self.folder / "scan")]
        works = (
            lambda: self.convert("scan", format="nii", workers=1),
            lambda: fastsb.reconstruct_batch(frames, workers=1),
        )
        whole, solves = np.min([list(map(_cpu_seconds, works)) for _ in range(3)], axis=0)
        return float(whole / solves)


class Binning(_InFolder):
    params = ([1300, 13000],)
    param_names = ("spokes",)
    number, repeat, rounds, warmup_time = 1, 2, 1, 0

    def setup(self, spokes: int) -> None:
        needs(fastsb, "sampling_trajectory")
        self.make_folder()
        points = fastsb.sampling_trajectory((32, 32), spokes)
        np.savez(self.folder / "scan.npz", kspace=np.exp(-(points**2).sum(-1) / 8) + 0j, trajectory=points)
        self.time_frames_of_13_spokes()

    def time_frames_of_13_spokes(self, *_: object) -> None:
        options = fastsb.Options(spokes_per_frame=13, settings=fastsb.Settings(n_outer=10))
        self.convert("scan.npz", options=options, workers=1)


class Folder(_InFolder):
    """The longer run moves to worker processes."""

    params = ([8, 120],)
    param_names = ("files",)
    number, repeat, rounds, warmup_time = 1, 1, 1, 0

    def setup(self, files: int) -> None:
        self.make_folder()
        kspace = simulate((128, 128), 8).kspace
        fastsb.reconstruct(kspace)
        (self.folder / "scans").mkdir()
        np.save(self.folder / "scan.npy", np.stack([kspace] * 16))
        for number in range(files):
            (self.folder / "scans" / f"{number}.npy").hardlink_to(self.folder / "scan.npy")

    def time_files_of_16_small_slices_on_all_cores(self, *_: object) -> None:
        self.convert("scans", options=fastsb.Options(axes="slice,coil,y,x"))
