"""Reproduce the results of Koolstra et al., Magn Reson Med 81:670 (2019): figures, and a table beside theirs.

python scripts/paper.py             simulated 12-coil spine and 15-coil head scans
python scripts/paper.py full.h5     your own fully sampled 2D scan, in place of both
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import paper_experiments as experiments
import paper_figures as figures
from paper_experiments import PATTERNS, Prepared
from scans import Array, middle_frame

import fastsb

_SIDES = (128, 256, 512, 1024)
_PAPER_SETUP_SHARES = {128: "1.7%", 256: "0.85%", 512: "0.52%", 1024: "0.48%"}
_HEAD_GAMMA = 2e-3

Row = tuple[str, str, list[str]]  # the quantity, the paper's value, and ours for each mask


def _image_rows(folder: Path, spine: Prepared, head: Prepared) -> list[Row]:
    rows = []
    cases = {"spine": (spine, (4, 8), {}), "head": (head, (4,), {"gamma": _HEAD_GAMMA})}
    for name, (scan, accelerations, changes) in cases.items():
        full = experiments.fully_sampled_image(scan)
        images = {
            f"{pattern}, R={r}": experiments.solve(scan, pattern, r, 1, **changes).image
            for pattern in PATTERNS
            for r in accelerations
        }
        figures.images(folder / f"images_{name}.png", full, images)
        for r in accelerations:
            errors = [fastsb.nrmse(images[f"{pattern}, R={r}"], full) for pattern in PATTERNS]
            rows.append((f"NRMSE, {name}, R={r}", "not given", [f"{error:.3f}" for error in errors]))
    return rows


def _step_rows(folder: Path, spine: Prepared, head: Prepared) -> list[Row]:
    cases = {
        pattern: {
            "set 1": experiments.steps(spine, pattern, ("none", "jacobi", "circulant")),
            "set 2": experiments.steps(spine, pattern, number=2),
            "set 3": experiments.steps(spine, pattern, number=3),
            "half the coils": experiments.steps(spine.compressed(), pattern),
            "head": experiments.steps(head, pattern, gamma=_HEAD_GAMMA),
        }
        for pattern in PATTERNS
    }
    figures.steps(folder / "pcg_steps.png", cases)

    def fewer(case: str, kind: str = "circulant", part: slice = slice(None)) -> list[str]:
        sums = ([int(named[case][k][part].sum()) for k in ("none", kind)] for named in cases.values())
        return [f"{plain / max(helped, 1):.2f} ({plain} / {helped})" for plain, helped in sums]

    return [
        ("Fewer PCG steps, set 1", "4.65", fewer("set 1")),
        ("... in the first Bregman iteration", "6", fewer("set 1", part=slice(1))),
        ("... in the last", "3.5", fewer("set 1", part=slice(-1, None))),
        ("... with Jacobi", "1", fewer("set 1", "jacobi")),
        ("... set 2", "3", fewer("set 2")),
        ("... set 3", "as set 1", fewer("set 3")),
        ("... with half the coils", "as set 1", fewer("half the coils")),
        ("... head coil", "4.1", fewer("head")),
    ]


def _time_rows(folder: Path, full: Array, sides: list[int]) -> list[Row]:
    scans = {side: experiments.prepare(full, side) for side in sides}
    measured = {
        pattern: {side: experiments.timings(scan, pattern, 15 if side < 512 else 4) for side, scan in scans.items()}
        for pattern in PATTERNS
    }
    figures.times(folder / "times.png", measured)

    def ratios(side: int, over: tuple[str, str], under: tuple[str, str], style: str) -> list[str]:
        runs = (by_side[side] for by_side in measured.values())
        return [format(run[over[0]][over[1]] / run[under[0]][under[1]], style) for run in runs]

    gains = {"pcg": ("PCG time gain", "over 4.5"), "total": ("Total time gain", "about 2.5")}
    rows = [
        (f"{name}, {side}²", theirs, ratios(side, ("none", part), ("circulant", part), ".1f"))
        for part, (name, theirs) in gains.items()
        for side in sides
    ]
    share = ("circulant", "preconditioner"), ("none", "total")
    return rows + [(f"Set-up share, {side}²", _PAPER_SETUP_SHARES[side], ratios(side, *share, ".2%")) for side in sides]


def _matrix_row(folder: Path, spine: Prepared) -> Row:
    pairs = {pattern: experiments.system_matrices(spine, pattern) for pattern in PATTERNS}
    figures.matrices(folder / "system_matrix.png", pairs)
    distances = [np.linalg.norm(matrix - circulant) / np.linalg.norm(matrix) for matrix, circulant in pairs.values()]
    return "Distance of A from its circulant (Frobenius)", "not given", [f"{value:.1%}" for value in distances]


def reproduce(arguments: argparse.Namespace) -> None:
    began, folder = time.perf_counter(), arguments.output
    if arguments.file:
        spine = head = middle_frame(arguments.file, arguments.var, arguments.axes)
        if spine.ndim != 3:
            raise ValueError(f"{arguments.file} is a 3D scan, and the paper's experiments are on 2D slices")
        data = f"{arguments.file.name}, {len(spine)} coils, in place of both spine and head"
    else:
        spine, head = experiments.simulated("spine", 512), experiments.simulated("head", 256)
        data = "a simulated 12-coil spine and 15-coil head"
    folder.mkdir(parents=True, exist_ok=True)
    sides = np.array(_SIDES)
    figures.operation_counts(folder / "operation_counts.png", sides, experiments.operation_counts(sides, len(spine)))
    figures.masks(folder / "masks.png", {pattern: experiments.mask(256, pattern) for pattern in PATTERNS})
    small_spine, small_head = experiments.prepare(spine, 256), experiments.prepare(head, 256)
    rows = [
        *_step_rows(folder, small_spine, small_head),
        *_time_rows(folder, spine, arguments.sides),
        *_image_rows(folder, experiments.prepare(spine, 512), small_head),
        _matrix_row(folder, small_spine),
    ]
    lines = [f"Data: {data}.", "", "| | paper | line mask | random mask |", "|---|---|---|---|"]
    lines += [f"| {' | '.join([name, theirs, *ours])} |" for name, theirs, ours in rows]
    (folder / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(*lines, f"\nfigures and table: {folder} ({time.perf_counter() - began:.0f} s)", sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("file", nargs="?", type=Path, help="a fully sampled scan, of which the middle frame is used")
    add("--var", help="as for fastsb recon")
    add("--axes", help="as for fastsb recon")
    add("--sides", type=int, nargs="+", choices=_SIDES, default=_SIDES, help="of the grids that are timed")
    add("-o", "--output", type=Path, default=Path("paper-results"), help="a folder (default: paper-results)")
    try:
        reproduce(parser.parse_args())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
