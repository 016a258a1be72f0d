"""Simulated scans, and clocks for ratios that a noisy machine still gets right."""

import importlib.util
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np

import fastsb

Array = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

PATTERNS = ["lines", "random"]


class Scan(NamedTuple):
    kspace: Array
    maps: Array
    mask: Array
    truth: Array

    def error(self, image: Array) -> float:
        inside = abs(self.truth) > 0
        return float(np.linalg.norm((abs(image) - abs(self.truth))[inside]) / np.linalg.norm(self.truth))


def simulate(
    grid: tuple[int, ...], coils: int = 12, pattern: str = "lines", acceleration: float = 4, noise: float = 0.015
) -> Scan:
    """A head in a ring of coils. The maps are zero outside it, as estimated ones are."""
    truth = fastsb.simulate_object(grid)
    maps = fastsb.simulate_maps(grid, coils)
    maps *= truth != 0
    mask = fastsb.sampling_mask(grid, acceleration, pattern=pattern)
    kspace = fastsb.simulate_kspace(truth, maps, noise=noise)
    kspace *= mask
    return Scan(kspace, maps, mask, truth)


def transcription() -> ModuleType:
    """tests/reference.py, loaded by path: the project's root on sys.path would hide the commit under test."""
    spec = importlib.util.spec_from_file_location("reference", Path(__file__).parent.parent / "tests" / "reference.py")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def unit(name: str) -> Callable[[Function], Function]:
    def label(function: Function) -> Function:
        vars(function)["unit"] = name
        return function

    return label


def best_seconds(*works: Callable[[], object], rounds: int = 15) -> list[float]:
    """The least warm time of each. They take turns, so that a slow spell hits them alike."""
    best = [np.inf] * len(works)
    for work in works:
        work()
    for _ in range(rounds):
        for index, work in enumerate(works):
            began = time.perf_counter()
            work()
            best[index] = min(best[index], time.perf_counter() - began)
    return best


def relative_time(first: Callable[[], object], second: Callable[[], object], rounds: int = 15) -> float:
    numerator, denominator = best_seconds(first, second, rounds=rounds)
    return numerator / denominator


def python(*arguments: object, environment: dict[str, str] | None = None) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, env=environment).stdout


def peak_bytes(code: str) -> int:
    """The peak resident size of a fresh Linux process. Its `ru_maxrss` would start from that of this one."""
    status = python("-c", f"{code}\nprint(open('/proc/self/status').read())")
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def warm_peak_bytes(code: str) -> float:
    """Of a second run, since the first may have to compile. asv takes NaN for a benchmark that does not apply."""
    if sys.platform != "linux":
        return np.nan
    python("-c", code)
    return peak_bytes(code)


def needs(owner: object, name: str) -> None:
    """In `setup`, it skips the benchmark on a commit that lacks the name."""
    if not hasattr(owner, name):
        raise NotImplementedError(name)
