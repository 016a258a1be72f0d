"""Throughput over many slices, map estimation included."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastsb

from .common import relative_time, simulate, unit

_SLICES = 24
_WORKER = """
import sys, numpy, fastsb
kspace = numpy.load(sys.argv[1])
for count in sys.stdin:
    for _ in range(int(count)):
        fastsb.reconstruct(kspace, threads=1)
    print(flush=True)
"""
_SPIN = """
import sys, time, numpy, fastsb
def measured():
    end = time.process_time() + 4
    while time.process_time() < end:
        fastsb.reconstruct(kspace, threads=1)
kspace = numpy.load(sys.argv[1])
fastsb.reconstruct(kspace, threads=1)
measured()
"""


class Gil:
    """The share of a call that holds the GIL, whose inverse bounds the gain from any number of threads."""

    params = ([((128, 128), 16), ((256, 216), 7)],)
    param_names = ("slice",)

    def setup(self, _: object) -> None:
        if shutil.which("py-spy") is None:
            raise NotImplementedError("py-spy")

    @unit("ratio")
    def track_share_of_a_call(self, case: tuple[tuple[int, ...], int]) -> float:
        counts = []
        with tempfile.TemporaryDirectory() as folder:
            np.save(f"{folder}/slice.npy", simulate(*case, "regular", 3).kspace)
            for flags in (["--gil"], []):
                record = ["py-spy", "record", "-r", "250", "-f", "raw", "-o", "stacks", *flags, "--"]
                subprocess.run([*record, sys.executable, "-c", _SPIN, "slice.npy"], cwd=folder, capture_output=True)
                stacks = Path(folder, "stacks").read_text().splitlines()
                counts.append(sum(int(stack.rpartition(" ")[2]) for stack in stacks if "measured (" in stack))
        return counts[0] / counts[1]


class Batch:
    """Ratios of times, so that lower is better, as asv takes it to be."""

    params = ([128, 256],)
    param_names = ("side",)

    def setup(self, side: int) -> None:
        self.slices = [simulate((side, side), 8).kspace] * _SLICES
        fastsb.reconstruct(self.slices[0])

    def _on_workers(self, count: int = 2) -> None:
        fastsb.reconstruct_batch(self.slices, workers=count)

    @unit("ratio")
    def track_two_workers_over_one(self, _: int) -> float:
        return relative_time(self._on_workers, lambda: self._on_workers(1), rounds=5)

    @unit("ratio")
    def track_share_of_the_calling_process(self, _: int) -> float:
        """Its inverse bounds the gain from any number of worker processes."""

        def cpu_seconds(workers: int) -> float:
            began = time.process_time()
            fastsb.reconstruct_batch(self.slices * 20, workers=workers)
            return time.process_time() - began

        return min(cpu_seconds(16), cpu_seconds(16)) / cpu_seconds(1)

    @unit("ratio")
    def track_time_over_two_processes(self, _: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            np.save(f"{folder}/slice.npy", self.slices[0])
            command, pipe = [sys.executable, "-c", _WORKER, f"{folder}/slice.npy"], subprocess.PIPE
            with (
                subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as first,
                subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as second,
            ):

                def on_processes() -> None:
                    for worker in (first, second):
                        print(_SLICES // 2, file=worker.stdin, flush=True)
                    for worker in (first, second):
                        assert worker.stdout is not None and worker.stdout.readline()

                return relative_time(self._on_workers, on_processes, rounds=5)
