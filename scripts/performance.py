"""Print the tables of docs/performance.md for your own fully sampled, multi-coil scans, or for simulated ones.

    python scripts/performance.py
    python scripts/performance.py --slices a.h5 b.h5 --volumes c.dat --series cine.h5 --trajectories a.h5

Any `bart` on PATH is used, with the environment's BART_* variables. Its weights are searched with the true image in
hand, which takes minutes for each volume.
"""

import argparse
import datetime
import functools
import importlib.metadata
import os
import platform
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import performance_cases as cases
from performance_cases import Bart, Case
from programs import FIRST_WEIGHT, bart_name, best_weight, is_installed, process_cost, timed
from scans import Array, require_full

import fastsb
from fastsb._checks.arguments import available_cpus

_KINDS: dict[str, Callable[[str, Array], Iterator[Case]]] = {
    "slices": cases.cartesian,
    "volumes": cases.cartesian,
    "series": cases.series,
    "trajectories": cases.trajectories,
}
_SIMULATED = {"slices": (96, 96), "volumes": (32, 48, 48), "series": (64, 64), "trajectories": (64, 64)}
_SLICES_FOR_EACH_CORE = 24


class Score(NamedTuple):
    error: float
    barts_error: float
    seconds: float
    barts_seconds: float


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _heading(*cells: str) -> None:
    print()
    _row(*cells)
    print("|---" * len(cells) + "|")


def _least_seconds(works: Sequence[Callable[[], float]], repeats: int) -> list[float]:
    """They take turns, so that a slow spell of the machine hits them alike."""
    return list(np.min([[work() for work in works] for _ in range(repeats)], axis=0))


def _seconds(work: Callable[..., object], *arguments: object, **options: object) -> Callable[[], float]:
    return lambda: timed(lambda: work(*arguments, **options))[1]


def _describe_machine(threads: int) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.is_file() else None
    versions = [f"fastsb {fastsb.__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in ("NumPy", "Numba", "pyFFTW")]
    if is_installed("bart"):
        has_wisdom = os.environ.get("BART_USE_FFTW_WISDOM") == "1" and "BART_TOOLBOX_PATH" in os.environ
        versions.append(f"{bart_name()} {'with' if has_wisdom else 'without'} FFTW wisdom")
    processor = named[1] if named else platform.processor() or platform.machine()
    return f"{threads} cores of {processor}, {platform.system()}, {datetime.date.today()}: {', '.join(versions)}."


def _barts_least_error(case: Case, bart: Bart) -> float:
    """Search the solver and the weight, and then both ways of ecalib to set its thresholds."""
    maps = {thresholds: case.barts_maps(bart, thresholds)[0] for thresholds in case.thresholds}

    @functools.cache
    def error(thresholds: str, solver: str, weight: float) -> float:
        return case.error(case.barts_image(bart, solver.format(w=weight), maps[thresholds])[0])

    def tuned(thresholds: str, solver: str) -> float:
        own = functools.partial(error, thresholds, solver)
        return own(best_weight(own))

    best_solver = min(case.solvers, key=functools.partial(tuned, ""))
    return min(tuned(thresholds, best_solver) for thresholds in maps)


def _score(case: Case, bart: Bart, threads: int, repeats: int) -> Score:
    def barts_seconds() -> float:
        maps, seconds = case.barts_maps(bart)
        return seconds + case.barts_image(bart, case.solvers[0].format(w=FIRST_WEIGHT), maps)[1]

    errors = case.error(case.ours(threads)), _barts_least_error(case, bart)
    score = Score(*errors, *_least_seconds([_seconds(case.ours, threads), barts_seconds], repeats))
    print(
        f"{case.name}: {', '.join(f'{name} {value:.4f}' for name, value in score._asdict().items())}", file=sys.stderr
    )
    return score


def _print_beside_bart(scans: dict[str, list[Case]], threads: int, repeats: int) -> None:
    bart = Bart(threads)
    _heading("scans", "cases", "error", "tuned BART's", "worst ratio", "seconds", "BART's", "times faster", "at least")
    for kind, own in scans.items():
        scores = np.array([_score(case, bart, threads, repeats) for case in own])
        mean = Score(*np.exp(np.log(scores).mean(0)))
        errors = (f"{mean.error:.3f}", f"{mean.barts_error:.3f}", f"{(scores[:, 0] / scores[:, 1]).max():.2f}")
        gains = (f"{mean.barts_seconds / mean.seconds:.0f}", f"{(scores[:, 3] / scores[:, 2]).min():.0f}")
        _row(kind, len(own), *errors, f"{mean.seconds:.2g}", f"{mean.barts_seconds:.2g}", *gains)


def _print_gains(scans: dict[str, list[Case]], threads: int, repeats: int) -> None:
    """For the first case of each kind."""
    counts = sorted({min(2**power, threads) for power in range(threads.bit_length() + 1)})
    _heading("work", "seconds on 1 core", *(f"gain from {count}" for count in counts[1:]))

    def report(name: str, works: list[Callable[[], float]]) -> None:
        one, *others = _least_seconds(works, 2 * repeats)
        _row(name, f"{one:.2g}", *(f"{one / seconds:.1f}" for seconds in others))

    for kind, (case, *_) in scans.items():
        report(f"{kind}, {' x '.join(map(str, case.kspace.shape))}", [_seconds(case.ours, count) for count in counts])
    if "slices" in scans:
        batch = [scans["slices"][0].kspace] * (_SLICES_FOR_EACH_CORE * threads)
        works = [_seconds(fastsb.reconstruct_batch, batch, workers=count) for count in counts]
        report(f"a batch of {len(batch)} such slices", works)


def _print_shell(scans: dict[str, list[Case]], threads: int, repeats: int) -> None:
    _heading("from a shell", "seconds", "peak memory, MB")
    with tempfile.TemporaryDirectory() as folder:
        for kind in [kind for kind in ("slices", "volumes") if kind in scans]:
            kspace = scans[kind][0].kspace
            np.save(Path(folder, "scan.npy"), kspace)
            command: list[object] = [sys.executable, "-m", "fastsb", "recon", Path(folder, "scan.npy")]
            command += ["--axes", "coil,y,x" if kspace.ndim == 3 else "coil,z,y,x"]
            command += ["-f", "-o", Path(folder, "image.npy"), "--threads", threads]
            costs = {f"that {kind[:-1]}": min(process_cost(command, threads) for _ in range(1 + repeats))}
            if kind == "slices" and repeats > 1:
                empty_cache = ["env", f"FASTSB_CACHE_DIR={folder}/cache"]
                costs["... in the first run ever, which compiles"] = process_cost([*empty_cache, *command], threads)
            for name, cost in costs.items():
                _row(name, f"{cost.seconds:.2g}", f"{cost.peak_bytes / 1e6:.0f}")


def _frames(path: Path, kind: str, axes: str | None) -> Array:
    scan = fastsb.load(path, axes=axes)
    is_series = len(scan.frame_axes) == 1 and len(scan) > 1
    if len(scan.grid) != 2 + (kind == "volumes") or scan.coils < 2 or (kind == "series" and not is_series):
        raise ValueError(f"{path} does not suit --{kind}: {scan.coils} coils, grid {scan.grid}, {len(scan)} frames")
    frames = list(scan) if kind == "series" else [scan[len(scan) // 2]]
    return np.array([require_full(path, frame.kspace) for frame in frames])


def _simulated(kind: str) -> Array:
    grid = _SIMULATED[kind]
    images = (
        fastsb.simulate_object(grid, anatomy="heart", frames=8) if kind == "series" else fastsb.simulate_object(grid)
    )
    return fastsb.simulate_kspace(images, fastsb.simulate_maps(grid, 8), noise=0.01).reshape(-1, 8, *grid)


def measure(arguments: argparse.Namespace) -> None:
    named = {kind: paths for kind in _KINDS if (paths := getattr(arguments, kind))}
    scans = {
        kind: [case for path in paths for case in _KINDS[kind](path.name, _frames(path, kind, arguments.axes))]
        for kind, paths in named.items()
    } or {kind: list(undersampled("simulated", _simulated(kind))) for kind, undersampled in _KINDS.items()}
    print(_describe_machine(arguments.threads))
    if is_installed("bart"):
        _print_beside_bart(scans, arguments.threads, arguments.repeats)
    else:
        print("\nBART is not on PATH, so the comparison with it is left out.")
    _print_gains(scans, arguments.threads, arguments.repeats)
    _print_shell(scans, arguments.threads, arguments.repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--slices", type=Path, nargs="+", help="2D scans, of which the middle frame is used")
    add("--volumes", type=Path, nargs="+", help="3D scans, likewise")
    add("--series", type=Path, nargs="+", help="2D scans with the frames of one slice")
    add("--trajectories", type=Path, nargs="+", help="Cartesian 2D scans, to be resampled along spokes and a spiral")
    add("--axes", help="as for fastsb recon")
    add("--threads", type=int, default=available_cpus(), help="default: all cores")
    add("--repeats", type=int, default=3, help="of each timing, whose least counts; 1 leaves the first run ever out")
    try:
        with warnings.catch_warnings(action="once"):
            measure(parser.parse_args())
    except (ValueError, OSError, RuntimeError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
