"""Frames that wait on disk, so that memory stays flat when they are finished in another order than they are written."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from fastsb._types import Array, Shape


class Spool:
    def __init__(self, folder: Path, shape: Shape) -> None:
        self._folder, self._shape = folder, shape
        self._bytes = 8 * int(np.prod(shape))
        self._cleanup = contextlib.ExitStack()
        self._file: IO[bytes] | None = None

    def put(self, position: int, frame: Array) -> None:
        if self._file is None:
            self._file = self._cleanup.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        self._file.seek(position * self._bytes)
        self._file.write(np.ascontiguousarray(frame, np.complex64).reshape(self._shape).data)

    def get(self, position: int) -> Array:
        assert self._file is not None
        self._file.seek(position * self._bytes)
        return np.frombuffer(self._file.read(self._bytes), np.complex64).reshape(self._shape)

    def in_order(self, frames: Iterable[tuple[int, Array]]) -> Iterator[Array]:
        """Frames by their positions. Only those that come early touch the disk."""
        waiting, due = set(), 0
        for position, frame in frames:
            if position != due:
                self.put(position, frame)
                waiting.add(position)
                continue
            yield frame
            while (due := due + 1) in waiting:
                waiting.remove(due)
                yield self.get(due)

    def close(self) -> None:
        self._cleanup.close()
