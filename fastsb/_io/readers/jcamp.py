"""ParaVision's parameter files, which brukerapi parses. They name people too, so no error quotes them."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io.errors import optional
from fastsb._types import Array

_MOST_CHARACTERS = 1 << 23  # of a file, and of a value with its repeats written out
_REPEAT = re.compile(r"@(\d{1,9})\*\(([^()@]*)\)")
_LARGEST_COUNT = 1 << 30


def library(module: str) -> Any:
    return optional(f"brukerapi.{module}", "bruker", "reading Bruker scans")


class _Text:
    """Stands in for a path. brukerapi insists on UTF-8, which older versions of ParaVision do not write."""

    def __init__(self, content: bytes) -> None:
        # It also relies on a space at the end of each line of numbers, which editors strip.
        self._text = re.sub(r"\r\n?|\n", " \n", content.decode("latin-1"))

    def is_dir(self) -> bool:
        return False

    def open(self, *_: object, **__: object) -> io.StringIO:
        return io.StringIO(self._text)


@contextlib.contextmanager
def _parsing(what: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception:  # brukerapi's own errors derive from nothing narrower
        raise ValueError(f"its {what} is damaged") from None


class Parameters:
    """The parameters of several files together. Each is parsed when it is asked for."""

    def __init__(self, *paths: Path) -> None:
        parser = library("jcampdx").JCAMPDX
        self._found: dict[str, Any] = {}
        for path in paths:
            if path.stat().st_size > _MOST_CHARACTERS:
                raise ValueError(f"its file {path.name} is far too long for parameters")
            text = _Text(path.read_bytes())
            with _parsing(f"file {path.name}"):
                self._found |= parser(text).get_parameters()

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __contains__(self, name: str) -> bool:
        return name in self._found

    def _parameter(self, name: str) -> Any:
        if name not in self._found:
            raise ValueError(f"its parameter {name} is missing")
        stored = self._found[name].val_str
        repeats = _REPEAT.findall(stored)
        length = sum(int(count) * (len(value) + 1) for count, value in repeats)
        if length > _MOST_CHARACTERS or len(repeats) != stored.count("*("):
            raise ValueError(f"its parameter {name} is damaged")
        return self._found[name]

    def text(self, name: str) -> str:
        """A word or a string, or several with spaces between them. It is empty if the parameter is absent."""
        return " ".join(re.sub("[<>]", "", self._found[name].val_str).split()) if name in self else ""

    def records(self, name: str) -> list[list[Any]]:
        """The fields of each struct in a list of them."""
        if not self.text(name):
            return []
        parameter = self._parameter(name)
        with _parsing(f"parameter {name}"):
            return list(map(list, parameter.nested))

    def numbers(self, name: str, count: int | None = None, default: float | None = None) -> Array:
        """All its values in one row. With a `count`, there must be so many, or one that stands for all."""
        if default is not None and not self.text(name):
            return np.full(1 if count is None else count, float(default))
        parameter = self._parameter(name)
        with _parsing(f"parameter {name}"):
            values = np.ravel(parameter.value).astype(float)
        if not np.isfinite(values).all() or not len(values):
            raise ValueError(f"its parameter {name} is damaged")
        if count is not None and len(values) not in (1, count):
            raise ValueError(f"its parameter {name} has {len(values)} values, and should have {count}")
        return values if count is None else np.resize(values, count)

    def integers(self, name: str, count: int | None = None, default: int | None = None) -> Array:
        values = self.numbers(name, count, default)
        if (values != np.rint(values)).any() or abs(values).max() > _LARGEST_COUNT:
            raise ValueError(f"its parameter {name} is damaged")
        return values.astype(np.int64)

    def count(self, name: str, default: int | None = None) -> int:
        """Its first value, which must be a positive integer."""
        if (value := int(self.integers(name, None, default)[0])) < 1:
            raise ValueError(f"its parameter {name} must be positive, and is {value}")
        return value
