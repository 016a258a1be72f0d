"""Arrays that wait on disk, so that memory stays flat: for a second pass, or until their turn comes."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Self

import numpy as np
from numpy.typing import DTypeLike

from fastsb._types import Array, Shape


class Spool:
    """Arrays that wait on disk. The file is made when first needed and has no name, so a kill leaves nothing."""

    def __init__(self, folder: Path, dtype: DTypeLike) -> None:
        self._folder, self._dtype = folder, np.dtype(dtype)
        self._file: IO[bytes] | None = None
        self._stored: dict[int, tuple[int, Shape]] = {}  # for each position, the offset in the file and the shape
        self._end = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._file is not None:
            self._file.close()

    def put(self, position: int, array: Array) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 - closed by __exit__
        self._stored[position] = self._end, array.shape
        self._file.seek(self._end)
        self._end += self._file.write(np.ascontiguousarray(array, self._dtype).data)

    def append(self, array: Array) -> None:
        self.put(len(self._stored), array)

    def get(self, position: int) -> Array:
        assert self._file is not None
        offset, shape = self._stored[position]
        self._file.seek(offset)
        content = self._file.read(self._dtype.itemsize * math.prod(shape))
        return np.frombuffer(content, self._dtype).reshape(shape)

    def __iter__(self) -> Iterator[Array]:
        return map(self.get, sorted(self._stored))

    def in_order(self, arrays: Iterable[tuple[int, Array]]) -> Iterator[Array]:
        """Arrays by their positions. Only those that come early touch the disk."""
        due = 0
        for position, array in arrays:
            if position != due:
                self.put(position, array)
                continue
            yield array
            due += 1
            while due in self._stored:
                yield self.get(due)
                due += 1
