"""fastsb, BART and SigPy behind one interface. Times leave start-up out, except those of whole processes."""

import importlib.metadata
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from scans import Array

import fastsb

FIRST_WEIGHT, _WEIGHT_RANGE = 0.004, (1e-5, 1)
# A child's peak memory starts from its parent's, so a small process in between takes the measure.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_SIGPY_PROCESS = """
import sys, numpy, sigpy.mri.app as app
kspace = numpy.load(sys.argv[1])
maps = app.EspiritCalib(kspace, calib_width=int(sys.argv[2]), show_pbar=False).run()
app.L1WaveletRecon(kspace, maps, 0.004, max_iter=30, show_pbar=False).run()
"""


class Job(NamedTuple):
    """What every program is given. `folder` holds kspace.npy, and room for other files."""

    kspace: Array
    maps: Array
    calibration: int
    threads: int
    folder: Path


class Cost(NamedTuple):
    seconds: float
    peak_bytes: float


class Method(NamedTuple):
    """`run` takes a weight and a count of iterations, and returns an image and its time."""

    name: str
    run: Callable[[float, int], tuple[Array, float]]
    iterations: int  # its usual count
    has_weight: bool = True


class Program(Protocol):
    name: str

    def methods(self) -> list[Method]: ...

    def maps_seconds(self) -> float: ...

    def process(self) -> Cost:
        """From a shell to an image, maps included."""

    def batch(self, count: int) -> Cost | None:
        """`count` copies of the scan, maps included, each on one thread."""


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def run(command: Sequence[object], threads: int) -> str:
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), str(threads))
    done = subprocess.run(list(map(str, command)), env=os.environ | limits, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout + done.stderr


def process_cost(command: Sequence[object], threads: int) -> Cost:
    seconds, peak = run([sys.executable, "-S", "-c", _LAUNCHER, *command], threads).split()[:2]
    return Cost(float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024))


def write_cfl(stem: Path, array: Array) -> None:
    """The array's axes are BART's dimensions."""
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).T.tofile(f"{stem}.cfl")


def read_cfl(stem: Path) -> Array:
    shape = list(map(int, Path(f"{stem}.hdr").read_text().splitlines()[1].split()))
    return np.fromfile(f"{stem}.cfl", np.complex64).reshape(shape, order="F")


def coils_fourth(array: Array) -> Array:
    """From (coils, *grid) to BART's dimensions."""
    return np.moveaxis(array, 0, -1).reshape(*(*array.shape[1:], 1)[:3], -1)


def bart_seconds(command: Sequence[object], threads: int, start_up: float) -> float:
    """Run a tool, and give the time that it prints, or else that of its process less the `start_up`."""
    log, seconds = timed(lambda: run(command, threads))
    printed = re.search(r"Total Time: ([\d.]+)", log)
    return float(printed[1]) if printed else max(seconds - start_up, 0)


def bart_start_up() -> float:
    return min(timed(lambda: run(["bart", "version"], 1))[1] for _ in range(5))


def bart_name() -> str:
    return "BART " + run(["bart", "version"], 1).split()[0].lstrip("v")


def ecalib(calibration: int) -> str:
    """BART's default kernel cuts holes in the object when the calibration region is small."""
    return f"ecalib -m1 -r{calibration} -k{6 if calibration >= 20 else 4}"


def best_weight(error: Callable[[float], float], weight: float = FIRST_WEIGHT) -> float:
    """Double or halve the weight for as long as that lowers the `error`, which should remember its results."""
    for factor in (2, 0.5):
        while _WEIGHT_RANGE[0] < weight * factor < _WEIGHT_RANGE[1] and error(weight * factor) < error(weight):
            weight *= factor
    return weight


class Fastsb:
    def __init__(self, job: Job) -> None:
        self._job, self.name = job, f"fastsb {fastsb.__version__}"
        self._axes = "coil,y,x" if job.kspace.ndim == 3 else "coil,z,y,x"
        fastsb.reconstruct(job.kspace, threads=job.threads)

    def methods(self) -> list[Method]:
        def solve(_: float, iterations: int) -> tuple[Array, float]:
            job, settings = self._job, fastsb.Settings(n_outer=iterations)
            return timed(lambda: fastsb.reconstruct(job.kspace, job.maps, settings=settings, threads=job.threads).image)

        usual = len(fastsb.reconstruct(self._job.kspace, self._job.maps).data_residuals)  # where it stops by itself
        return [Method("fastsb, nothing tuned", solve, usual, has_weight=False)]

    def maps_seconds(self) -> float:
        return timed(lambda: fastsb.espirit(self._job.kspace, threads=self._job.threads))[1]

    def _recon(self, name: str, axes: str) -> Cost:
        folder, threads = self._job.folder, self._job.threads
        options = ["--axes", axes, "--threads", threads, "--force", "-o", folder / "image.npy"]
        return process_cost([sys.executable, "-m", "fastsb", "recon", folder / name, *options], threads)

    def process(self) -> Cost:
        return self._recon("kspace.npy", self._axes)

    def batch(self, count: int) -> Cost:
        stack = np.broadcast_to(self._job.kspace, (count, *self._job.kspace.shape))
        np.save(self._job.folder / "stack.npy", stack)
        seconds = timed(lambda: fastsb.reconstruct_batch(stack, workers=self._job.threads))[1]
        return Cost(seconds, self._recon("stack.npy", f"frame,{self._axes}").peak_bytes)


class Bart:
    def __init__(self, job: Job) -> None:
        self._job, self.name, self._start_up = job, bart_name(), bart_start_up()
        self._axes, self._ecalib = 2 ** (job.kspace.ndim - 1) - 1, ecalib(job.calibration)
        self._wavelet = f"-R W:{self._axes}:0:{{w}}"
        for name, array in (("kspace", job.kspace), ("maps", job.maps)):
            write_cfl(job.folder / name, coils_fourth(array))

    def _command(self, tool: str, *files: str) -> list[object]:
        return ["bart", *tool.split(), *(self._job.folder / name for name in files)]

    def _pics(self, options: str, weight: float, iterations: int) -> tuple[Array, float]:
        tool = f"pics -w1 -i{iterations} {options.format(w=weight)}"
        seconds = bart_seconds(self._command(tool, "kspace", "maps", "image"), self._job.threads, self._start_up)
        return read_cfl(self._job.folder / "image").reshape(self._job.kspace.shape[1:]), seconds

    def methods(self) -> list[Method]:
        both = f"-u0.05 {self._wavelet} -R T:{self._axes}:0:{{w}}"
        methods = [Method("BART, wavelet (FISTA)", lambda w, n: self._pics(self._wavelet, w, n), 30)]
        if self._job.kspace.ndim == 3:  # in 3D, the search for its weight would take hours
            methods.append(Method("BART, wavelet + TV (ADMM)", lambda w, n: self._pics(both, w, n), 100))
        return methods

    def maps_seconds(self) -> float:
        return timed(lambda: run(self._command(self._ecalib, "kspace", "own"), self._job.threads))[1] - self._start_up

    def _steps(self, tag: int) -> list[list[object]]:
        pics = f"pics -w1 -i30 {self._wavelet.format(w=0.004)}"
        return [
            self._command(self._ecalib, "kspace", f"own{tag}"),
            self._command(pics, "kspace", f"own{tag}", f"image{tag}"),
        ]

    def process(self, threads: int | None = None) -> Cost:
        costs = [process_cost(step, threads or self._job.threads) for step in self._steps(0)]
        return Cost(sum(cost.seconds for cost in costs), max(cost.peak_bytes for cost in costs))

    def batch(self, count: int) -> Cost:
        workers = min(self._job.threads, count)

        def work(worker: int) -> None:
            for step in self._steps(worker) * len(range(worker, count, workers)):
                run(step, 1)

        with ThreadPoolExecutor(workers) as pool:
            seconds = timed(lambda: list(pool.map(work, range(workers))))[1]
        return Cost(seconds - 2 * self._start_up * count / workers, workers * self.process(1).peak_bytes)


class Sigpy:
    def __init__(self, job: Job) -> None:
        from sigpy.mri import app

        self._job, self._app, self.name = job, app, f"SigPy {importlib.metadata.version('sigpy')}"
        self._wavelet(0.004, 1)  # compiles its kernels

    def _wavelet(self, weight: float, iterations: int) -> tuple[Array, float]:
        kspace, maps = self._job[:2]
        return timed(lambda: self._app.L1WaveletRecon(kspace, maps, weight, max_iter=iterations, show_pbar=False).run())

    def methods(self) -> list[Method]:
        return [Method("SigPy, wavelet (FISTA)", self._wavelet, 30)]

    def maps_seconds(self) -> float:
        job = self._job
        return timed(lambda: self._app.EspiritCalib(job.kspace, calib_width=job.calibration, show_pbar=False).run())[1]

    def process(self) -> Cost:
        job = self._job
        command = [sys.executable, "-c", _SIGPY_PROCESS, job.folder / "kspace.npy", job.calibration]
        return process_cost(command, job.threads)

    def batch(self, count: int) -> None:
        """It has no way of its own to run a batch."""


PROGRAMS: dict[str, Callable[[Job], Program]] = {"fastsb": Fastsb, "bart": Bart, "sigpy": Sigpy}


def is_installed(name: str) -> bool:
    return (shutil.which(name) if name == "bart" else importlib.util.find_spec(name)) is not None
