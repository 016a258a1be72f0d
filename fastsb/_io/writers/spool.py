"""Frames put aside on disk for a second pass, so that memory stays flat."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np

from fastsb._types import Array, Shape


class Spool:
    """Real arrays, given back in their order as float32. The file has no name, so a killed process leaves nothing."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed by __exit__
        self._shapes: list[Shape] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._file.close()

    def append(self, array: Array) -> None:
        self._file.write(np.ascontiguousarray(array, np.float32).data)
        self._shapes.append(array.shape)

    def __iter__(self) -> Iterator[Array]:
        self._file.seek(0)
        for shape in self._shapes:
            content = self._file.read(4 * math.prod(shape))
            yield np.frombuffer(content, np.float32).reshape(shape)
