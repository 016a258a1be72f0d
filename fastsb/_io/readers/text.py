"""Masks, field maps and trajectories as tables of numbers in UTF-8 text."""

import cmath
import csv
import re
from pathlib import Path

import numpy as np

from fastsb._io.arrays import stored

_WORDS = {"true": "1", "false": "0"}
_COMMENT = re.compile(r"[#%](?![A-Z/0]+[!?]?(?![\w ]))")  # but not a spreadsheet's failed value, such as #N/A
_UNIT = re.compile(r"\(.*?\)|\[.*?\]")
_COORDINATE = re.compile(r"(?:k|traj\w*?|coord\w*?)?[ _]?([xyz])(?![a-z]).*", re.IGNORECASE)  # as a heading


def matches(path: Path, start: bytes) -> bool:
    return bool(start) and re.search(rb"[\x00-\x08\x0e-\x19]", start) is None


def _number(cell: str) -> complex | None:
    """Read a real number, with a decimal point or comma, or a complex one as NumPy or MATLAB writes it."""
    try:
        return complex(_WORDS.get(cell.lower(), re.sub("i$", "j", cell.replace(",", ".").replace("+-", "-"))))
    except ValueError:
        return None


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.rstrip(delimiter + " ")], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _counts(cells: list[str]) -> bool:
    """Tell whether the cells are 0, 1, 2... or 1, 2, 3..., as pandas and R label rows and columns."""
    return list(map(_number, cells)) in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _read(path: Path, fewest_labels: int) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the headings of the columns, and each row's line number and cells, without a column of labels."""
    stored.require_room((path.stat().st_size,))
    lines = dict(enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1))
    body = {number: line for number, line in lines.items() if line.strip(" \t;,") and not _COMMENT.match(line)}
    last = next(reversed(body.values()), "").strip()
    delimiter = next((mark for mark in ";\t," if mark in last), " ")
    rows = [(number, _cells(line, delimiter)) for number, line in body.items()]
    while rows and all(_number(cell) is None for cell in rows[0][1]):  # titles and headings
        del rows[0]
    if rows and (rows[0][1][0] == "" or len(rows[0][1]) >= fewest_labels) and _counts([*filter(None, rows[0][1])]):
        del rows[0]
    if not rows:
        raise ValueError("it holds no table of numbers")
    first = [cells[0] for _, cells in rows]
    if len(rows[0][1]) > 1 and len(rows) > 2 and (_counts(first) or all(_number(cell) is None for cell in first)):
        rows = [(number, cells[1:]) for number, cells in rows]
    # NumPy writes the headings as a comment.
    return _cells(_UNIT.sub("", lines.get(rows[0][0] - 1, "")).lstrip("#% "), delimiter)[-len(rows[0][1]) :], rows


def _as_arrays(rows: list[tuple[int, list[str]]], may_hold_nan: bool = False) -> dict[str, stored.Stored]:
    table = np.zeros((len(rows), len(rows[0][1])), complex)
    for values, (number, cells) in zip(table, rows, strict=True):
        if len(cells) != len(values):
            raise ValueError(f"line {number} has {len(cells)} values, and line {rows[0][0]} has {len(values)}")
        for column, cell in enumerate(cells):
            if (value := _number(cell)) is None or cmath.isinf(value) or (cmath.isnan(value) and not may_hold_nan):
                raise ValueError(f"line {number} has {cell!r:.40} as value {column + 1}; expected a number")
            values[column] = value
    table = table if table.imag.any() else table.real.copy()
    return {"": stored.whole(table.shape, table.dtype.kind == "c", table.view)}


def arrays(path: Path, variable: str | None, may_hold_nan: bool = False) -> dict[str, stored.Stored]:
    return _as_arrays(_read(path, fewest_labels=3)[1], may_hold_nan)  # a mask's row may be 0, 1


def points(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    """Read a trajectory with a row for each sample, or for each coordinate. Headings put them as (z, y, x)."""
    headings, rows = _read(path, fewest_labels=2)
    named = {column: match[1].lower() for column, name in enumerate(headings) if (match := _COORDINATE.fullmatch(name))}
    is_named = len(headings) == len(rows[0][1]) and len(set(named.values())) == len(named) > 1
    if is_named:
        columns = sorted(named, key=named.__getitem__, reverse=True)
        rows = [(number, [cells[column] for column in columns if column < len(cells)]) for number, cells in rows]
    return _as_arrays(rows)
