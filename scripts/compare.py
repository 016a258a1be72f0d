"""Compare fastsb with BART and SigPy, where they are installed, and plot error against time.

All get the same maps and threads. The others' weights are searched with the true image in hand, and fastsb gets no
tuning. Any `bart` on PATH is used, with the environment's BART_* variables.

    python scripts/compare.py                              a simulated slice
    python scripts/compare.py full.h5 --pattern poisson    your own fully sampled scan
    python scripts/compare.py --grid 128 128 128 --coils 8 --pattern random --acceleration 6 --skip sigpy
"""

import argparse
import functools
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import threadpoolctl
from programs import FIRST_WEIGHT, PROGRAMS, Cost, Job, Method, Program, best_weight, is_installed
from scans import Array, combine, middle_frame

import fastsb

Value = TypeVar("Value", float, Cost)

_ITERATION_SHARES = (0.2, 0.5, 1, 2)
_REPEAT_SECONDS = 3


class Point(NamedTuple):
    iterations: int
    weight: float
    error: float
    seconds: float


def _best_of_repeats(measure: Callable[[], Value], most: int) -> Value:
    """Short measurements are repeated, since noise only ever adds time."""
    values = [measure()]
    seconds = values[0] if isinstance(values[0], float) else values[0].seconds
    return min(values + [measure() for _ in range(min(int(_REPEAT_SECONDS / max(seconds, 1e-3)), most - 1))])


def _best_point(method: Method, iterations: int, weight: float, reference: Array, repeats: int) -> Point:
    @functools.cache
    def trial(weight: float) -> Point:
        image, seconds = method.run(weight, iterations)
        return Point(iterations, weight, fastsb.nrmse(image, reference), seconds)

    if method.has_weight:
        weight = best_weight(lambda each: trial(each).error, weight)
    return trial(weight)._replace(seconds=_best_of_repeats(lambda: method.run(weight, iterations)[1], repeats))


def _curve(method: Method, shares: tuple[float, ...], reference: Array, repeats: int) -> list[Point]:
    points: list[Point] = []
    for share in shares:
        weight = points[-1].weight if points else FIRST_WEIGHT
        point = _best_point(method, round(share * method.iterations), weight, reference, repeats)
        shown = f"{point.weight:.2g}" if method.has_weight else "automatic"
        print(f"| {method.name} | {point.iterations} | {shown} | {point.error:.4f} | {point.seconds:.3f} |", flush=True)
        points.append(point)
    return points


def _plot(curves: dict[Method, list[Point]], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, points in curves.items():
        (line,) = axes.plot([p.seconds for p in points], [p.error for p in points], ".-", label=method.name)
        usual = next(point for point in points if point.iterations == method.iterations)
        axes.plot(usual.seconds, usual.error, "o", color=line.get_color(), markersize=9, fillstyle="none")
    axes.set(xscale="log", xlabel="seconds (a ring marks the usual count of iterations)", ylabel="NRMSE", title=title)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def _print_costs(programs: list[Program], batch: int, repeats: int) -> None:
    print(
        "\n| program | maps, s | from a shell, s | its peak, MB | batch, scans/s | its peak, MB |\n" + "|---" * 6 + "|"
    )
    for program in programs:
        maps, process = _best_of_repeats(program.maps_seconds, repeats), _best_of_repeats(program.process, repeats)
        many = program.batch(batch) if batch else None
        last = f"{batch / many.seconds:.2f} | {many.peak_bytes / 1e6:.0f}" if many else "- | -"
        print(
            f"| {program.name} | {maps:.3f} | {process.seconds:.2f} | {process.peak_bytes / 1e6:.0f} | {last} |",
            flush=True,
        )


def _full_scan(arguments: argparse.Namespace) -> tuple[Array, Array]:
    """Fully sampled k-space and the true image."""
    if arguments.file:
        full = middle_frame(arguments.file, arguments.var, arguments.axes)
        return full, combine(full, fastsb.espirit(full))
    truth, maps = fastsb.simulate_object(arguments.grid), fastsb.simulate_maps(arguments.grid, arguments.coils)
    return fastsb.simulate_kspace(truth, maps, noise=arguments.noise), truth


def compare(arguments: argparse.Namespace) -> None:
    full, truth = _full_scan(arguments)
    grid, is_volume = truth.shape, truth.ndim == 3
    calibration = arguments.calibration or (20 if min(grid) >= 128 else 12)
    mask = fastsb.sampling_mask(grid, arguments.acceleration, pattern=arguments.pattern, calibration=calibration)
    kspace = full * mask
    maps = fastsb.espirit(kspace)
    scale = float(np.percentile(abs(combine(kspace, maps)), 99))  # the others' weights depend on it
    kspace /= scale
    reference = truth / scale
    title = f"{' x '.join(map(str, grid))}, {len(kspace)} coils, {arguments.pattern}, R={arguments.acceleration:g}"
    title += f", {arguments.threads} threads"
    print(f"{arguments.file or 'simulated head'}: {title}")
    names = [name for name in PROGRAMS if name not in arguments.skip]
    for name in [name for name in names if not is_installed(name)]:
        print(f"{name} is not installed, and is left out")
        names.remove(name)
    with tempfile.TemporaryDirectory() as folder, threadpoolctl.threadpool_limits(arguments.threads):
        np.save(Path(folder, "kspace.npy"), kspace)
        programs = [PROGRAMS[name](Job(kspace, maps, calibration, arguments.threads, Path(folder))) for name in names]
        print("\n| method | iterations | best weight | NRMSE | seconds |\n" + "|---" * 5 + "|")
        shares = (0.5, 1) if is_volume else _ITERATION_SHARES
        methods = [method for program in programs for method in program.methods()]
        curves = {method: _curve(method, shares, reference, arguments.repeats) for method in methods}
        _plot(curves, title, arguments.output)
        batch = (0 if is_volume else 24) if arguments.batch is None else arguments.batch
        _print_costs(programs, batch, arguments.repeats)
    print(f"\nplot: {arguments.output}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("file", nargs="?", type=Path, help="a fully sampled scan, of which the middle frame is used")
    add("--var", help="as for fastsb recon")
    add("--axes", help="as for fastsb recon")
    add("--grid", type=int, nargs="+", default=[256, 256], metavar="N", help="of the simulation, 2D or 3D")
    add("--coils", type=int, default=12, help="of the simulation")
    add("--noise", type=float, default=0.015, help="of the simulation, relative to its peak")
    add("--pattern", choices=("lines", "random", "regular", "poisson"), default="lines")
    add("--acceleration", type=float, default=4)
    add("--calibration", type=int, metavar="N", help="side of the fully sampled centre (default: 20, or 12 below 128)")
    add("--threads", type=int, default=os.cpu_count())
    add("--batch", type=int, metavar="N", help="scans in the batch (default: 24 in 2D, none in 3D)")
    add("--repeats", type=int, default=10, metavar="N", help="the most runs of which the least time is taken")
    add("--skip", nargs="+", choices=("bart", "sigpy"), default=[])
    add("-o", "--output", type=Path, default=Path("compare.png"))
    try:
        compare(parser.parse_args())
    except (ValueError, OSError, RuntimeError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
