"""Masks and trajectories as tables of numbers, as programs, spreadsheets and editors save them."""

import codecs
import csv
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastsb._io.arrays import stored
from fastsb._types import Array

_WORDS = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_FAILED = re.compile(r"#[A-Z/0]+[!?]?(?![\w ])|[+-]?(?i:nan|inf|n/a|na)\b")  # a value, and so no comment or heading
_COORDINATE = re.compile(r"(?:k|traj\w*?|coord\w*?)?[ _]?([xyz])(?![a-z]).*", re.IGNORECASE)  # as a heading
_Row = tuple[int, list[str]]  # the number of its line, and its cells


def _decode(content: bytes) -> str:
    """Decode a text file. Only digits matter, so any code page will do."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if content[:2].count(0) == 1:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def matches(path: Path, start: bytes) -> bool:
    return bool(start) and re.search(r"[\x00-\x08\x0e-\x19]", _decode(start)) is None


def _number(cell: str) -> float | None:
    cell = cell.lower()
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else _WORDS.get(cell)


def _is_comment(line: str) -> bool:
    line = line.lstrip('" ')
    return line.startswith(("#", "%")) and not _FAILED.match(line)


def _is_text(cell: str) -> bool:
    return _number(cell) is None and not _FAILED.fullmatch(cell)


def _rows(text: str) -> list[_Row]:
    lines = [(number, line.strip("\ufeff\x1a")) for number, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip() and not _is_comment(line)]
    body = [line for _, line in lines[len(lines) // 2 :]]  # a title may hold any punctuation
    delimiter = next((mark for mark in ";\t|," if any(mark in line.strip() for line in body)), None)
    if delimiter == "," and all(re.fullmatch(r"\s*(-?\d+,\d+(e[+-]\d+)?\s+)+-?\d+,\d+\S*\s*", line) for line in body):
        delimiter = None  # decimal commas, between spaces
    rows = []
    for number, line in lines:
        line = re.sub(r"[\[\]]", " ", line)
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else line.split()
        cells = [cell.strip().strip("\"'=\u200b").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2... or 1, 2, 3..., as the labels of rows and columns are."""
    values = [_number(cell) for cell in cells]
    return len(values) > 2 and values in (list(range(len(values))), list(range(1, len(values) + 1)))


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """The rows without titles, remarks, and the names of columns and rows."""

    def is_heading(cells: list[str]) -> bool:
        filled = list(filter(None, cells))
        names_one_column = cells == ["", "0"]  # as pandas does
        return names_one_column or _counts(filled) or _counts(filled[1:]) or all(map(_is_text, filled))

    start = next((index for index, (_, cells) in enumerate(rows) if not is_heading(cells)), len(rows))
    rows = rows[start:]
    while rows and all(map(_is_text, rows[-1][1])):
        rows.pop()
    while rows and all(len(cells) > 1 for _, cells in rows):
        first = [cells[0] for _, cells in rows]
        if not _counts(first) and not all(map(_is_text, first)):
            break
        rows = [(number, cells[1:]) for number, cells in rows]
    while rows and all(len(cells) > 1 and _is_text(cells[-1]) for _, cells in rows):
        rows = [(number, cells[:-1]) for number, cells in rows]
    return rows


def _read(path: Path) -> str:
    stored.require_room((path.stat().st_size,))
    return unicodedata.normalize("NFKC", _decode(path.read_bytes()))


def _table(rows: list[_Row], parse: Callable[[str], complex | None], expected: str) -> Array:
    table = np.zeros((len(rows), len(rows[0][1])), complex)
    for values, (number, cells) in zip(table, rows, strict=True):
        if len(cells) != len(values):
            raise ValueError(f"line {number} has {len(cells)} values, and line {rows[0][0]} has {len(values)}")
        for column, cell in enumerate(cells):
            if (value := parse(cell)) is None:
                raise ValueError(f"line {number} has {cell!r:.40} as value {column + 1}; expected {expected}")
            values[column] = value
    return table if table.imag.any() else table.real.copy()


def arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    if not (rows := _without_labels(_rows(_read(path)))):
        raise ValueError("it holds no table of numbers; a mask has a 0 or a 1 for each line or each point")
    table = _table(rows, _number, "0 or 1")
    return {"": stored.whole(table.shape, False, table.view)}


def _coordinate(cell: str) -> complex | None:
    """A real number, or kx + i ky as NumPy or MATLAB writes it."""
    if (value := _number(cell)) is not None or not cell.endswith(("i", "j", "j)")):
        return value
    try:
        return complex(cell.replace("i", "j").replace("+-", "-").replace(" ", ""))
    except ValueError:
        return None


def _headings(text: str, first: int, width: int) -> list[str]:
    """The names of the columns, from the last line before the numbers, which NumPy makes a comment."""
    above = [line for line in text.splitlines()[: first - 1] if line.strip()]
    line = re.sub(r"\(.*?\)|\[.*?\]", "", above[-1] if above else "").lstrip("\ufeff#% ")  # without any units
    names = [
        name.strip("\"' ") for name in (re.split(r"[;\t|,]", line) if re.search(r"[;\t|,]", line) else line.split())
    ]
    return ["", *names][-width:] if len(names) in (width, width - 1) else []


def points(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    """A trajectory with a row for each sample, or for each coordinate. Headings may pick the coordinates' columns."""
    text = _read(path)
    rows = _rows(text)
    # pandas numbers the columns unless they have names.
    if rows and (cells := list(filter(None, rows[0][1]))) == [str(number) for number in range(len(cells))]:
        is_point = len(rows) > 1 and all(cell.lstrip("-").isdigit() for _, own in rows[1:] for cell in own)
        rows = rows[not is_point :]
    rows = list(itertools.dropwhile(lambda row: _coordinate(row[1][-1]) is None and _is_text(row[1][-1]), rows))
    if not rows:
        raise ValueError("it holds no table of numbers; a trajectory has a row of 2 or 3 coordinates for each sample")
    matches = map(_COORDINATE.fullmatch, _headings(text, rows[0][0], len(rows[0][1])))
    named = {column: match[1].lower() for column, match in enumerate(matches) if match}
    if len(set(named.values())) == len(named) > 1:
        columns = sorted(named, key=named.__getitem__, reverse=named[min(named)] != "x")
        rows = [(number, [cells[column] for column in columns if column < len(cells)]) for number, cells in rows]
    elif len(rows[0][1]) > 1:
        first = [cells[0] for _, cells in rows]
        if _counts(first) or first == ["0", "1"] or all(_coordinate(cell) is None for cell in first):  # the rows' names
            rows = [(number, cells[1:]) for number, cells in rows]
    table = _table(rows, _coordinate, "a number")
    array = stored.whole(table.shape, table.dtype.kind == "c", table.view)
    return {"": dataclasses.replace(array, has_x_first=len(named) > 1 and named[min(named)] == "x")}
