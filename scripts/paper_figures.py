"""Drawing the paper's figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scans import Array

_DIFFERENCE_GAIN = 5
_STYLES = {"none": ".-", "jacobi": "o", "circulant": ".--"}

Steps = Mapping[str, Array]


def _panels(rows: int, columns: int, size: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size * columns, size * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _show(axes: Any, image: Array, title: str, **options: Any) -> Any:
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(image, **{"cmap": "gray"} | options)


def operation_counts(path: Path, sides: Array, counts: Mapping[str, Array]) -> None:
    figure, ((axes,),) = _panels(1, 1, 4.5)
    for name, values in counts.items():
        axes.loglog(sides**2, values, ".-", label=name)
    axes.set(xlabel="unknowns", ylabel="floating-point operations")
    axes.legend()
    figure.savefig(path)


def masks(path: Path, named: Mapping[str, Array]) -> None:
    figure, (row,) = _panels(1, len(named))
    for axes, (name, mask) in zip(row, named.items(), strict=True):
        _show(axes, mask, f"{name}, R={mask.size / mask.sum():.1f}")
    figure.savefig(path)


def images(path: Path, reference: Array, named: Mapping[str, Array]) -> None:
    figure, (top, bottom) = _panels(2, 1 + len(named))
    window = {"vmin": 0, "vmax": np.percentile(reference, 99.8)}
    _show(top[0], reference, "fully sampled", **window)
    bottom[0].set_axis_off()
    for above, below, (name, image) in zip(top[1:], bottom[1:], named.items(), strict=True):
        _show(above, abs(image), name, **window)
        _show(below, _DIFFERENCE_GAIN * abs(abs(image) - reference), f"difference x {_DIFFERENCE_GAIN}", **window)
    figure.savefig(path)


def matrices(path: Path, pairs: Mapping[str, tuple[Array, Array]]) -> None:
    figure, rows = _panels(2, 2 * len(pairs))
    for column, (pattern, pair) in enumerate(pairs.items()):
        for row, name, matrix in zip(rows, ("A", "circulant"), pair, strict=True):
            relative = abs(matrix) / abs(pair[0]).max()
            logarithm, phase = np.log10(relative + 1e-12), np.angle(matrix + 1e-12j) * (relative > 1e-6)
            left = _show(
                row[2 * column], logarithm, f"{name}, {pattern}: log magnitude", vmin=-4, vmax=0, cmap="viridis"
            )
            right = _show(row[2 * column + 1], phase, "phase", vmin=-np.pi, vmax=np.pi, cmap="twilight_shifted")
        figure.colorbar(left, ax=rows[:, 2 * column], location="bottom")
        figure.colorbar(right, ax=rows[:, 2 * column + 1], location="bottom")
    figure.savefig(path)


def steps(path: Path, cases: Mapping[str, Mapping[str, Steps]]) -> None:
    """A row for each mask, and a column for each case."""
    figure, rows = _panels(len(cases), len(next(iter(cases.values()))), 2.8)
    for row, (pattern, named) in zip(rows, cases.items(), strict=True):
        for axes, (name, by_kind) in zip(row, named.items(), strict=True):
            for kind, counts in by_kind.items():
                colour = f"C{list(_STYLES).index(kind)}"
                axes.plot(np.arange(len(counts)) + 1, counts, _STYLES[kind], color=colour, fillstyle="none", label=kind)
            axes.set(title=f"{name}, {pattern}", xlabel="Bregman iteration", ylim=(0, None))
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(5, integer=True))
        row[0].set_ylabel("PCG steps")
        row[0].legend()
    figure.savefig(path)


def times(path: Path, measured: Mapping[str, Mapping[int, Mapping[str, Mapping[str, float]]]]) -> None:
    """`measured[pattern][side][preconditioner][part]` is in seconds."""
    figure, (row,) = _panels(1, 2, 4.2)
    for axes, (part, title) in zip(row, {"pcg": "PCG", "total": "whole reconstruction"}.items(), strict=True):
        for colour, (pattern, by_side) in enumerate(measured.items()):
            for kind in ("none", "circulant"):
                seconds = [run[kind][part] for run in by_side.values()]
                axes.loglog(list(by_side), seconds, _STYLES[kind], color=f"C{colour}", label=f"{kind}, {pattern}")
        axes.set(title=title, xlabel="side of the grid", ylabel="seconds")
        axes.set_xticks(list(by_side), map(str, by_side))
        axes.set_xticks([], minor=True)
    row[0].legend()
    figure.savefig(path)
