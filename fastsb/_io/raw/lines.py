"""From readouts to lines of k-space. Only acquired lines are worked on, as many at a time as stay in the cache."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fastsb._coils import whole_readouts
from fastsb._io.raw.oversampling import Cropping, nearest_samples
from fastsb._io.raw.readouts import Fetch, usable_counts, usable_readouts
from fastsb._types import Array

_BLOCK_SAMPLES = 1 << 16


def fill_lines(kspace: Array, places: Array, rows: Array, fetch: Fetch, length: int, whitening: Array | None) -> float:
    """Put each row's readout at its place in (coils, lines, kept), and return the factor by which means lower noise.

    A line is `length` samples long until its oversampling is removed.
    """
    coils, _, kept = kspace.shape
    order = np.argsort(places, kind="stable")
    rows = rows[order]
    acquired, firsts, slots = np.unique(places[order], return_index=True, return_inverse=True)
    starts = length // 2 - rows["centre"]
    positions = np.arange(length, dtype=starts.dtype)
    sampled = (positions >= starts[:, None]) & (positions < (starts + usable_counts(rows))[:, None])
    counts, noise_factor = None, 1.0
    if len(acquired) < len(rows):
        counts = np.add.reduceat(sampled, firsts, dtype=np.float32)
        sampled = counts > 0
        noise_factor = math.sqrt(np.mean(1 / counts[sampled]))
    shape = (max(min(_BLOCK_SAMPLES // (coils * length), len(acquired)), 1), coils, length)
    cropping = Cropping(shape, kept) if kept < length else None
    buffer = np.empty(shape, np.complex64) if cropping is None else cropping.lines
    matrix = None if whitening is None else whitening.astype(np.complex64)
    for block, lines in _sums(usable_readouts(rows, fetch), slots, starts, buffer):
        if counts is not None:
            lines /= np.maximum(counts[block, None], 1)
        if cropping is not None:
            if (sampled[block] & (lines[:, 0] == 0)).any():  # a writer may pad with zeros
                sampled[block] = lines.any(1)
            lines = cropping.run(len(lines))
        if not np.isfinite(lines.view(np.float32)).all():
            raise ValueError("its readouts contain NaN or infinity")
        if matrix is None:
            kspace[:, acquired[block]] = lines.swapaxes(0, 1)
        else:
            for place, line in zip(acquired[block].tolist(), lines, strict=True):
                np.matmul(matrix, line, out=kspace[:, place])
    if kept < length and not sampled.all():
        line, sample = np.nonzero(~whole_readouts(sampled, -1)[:, nearest_samples(length, kept)])
        kspace[:, acquired[line], sample] = 0
    return noise_factor


def _sums(readouts: Iterator[Array], slots: Array, starts: Array, buffer: Array) -> Iterator[tuple[slice, Array]]:
    """Blocks of (lines, coils, samples) in `buffer`, and which lines they are. `slots` has each readout's line."""
    step, length, filled = len(buffer), buffer.shape[2], -1
    placed = zip(slots.tolist(), starts.tolist(), readouts, strict=True)
    for number, block in itertools.groupby(placed, lambda each: each[0] // step):
        for slot, start, data in block:
            line = buffer[slot % step]
            if slot == filled:
                line[:, start : start + data.shape[1]] += data
            else:
                if data.shape[1] < length:
                    line[:] = 0
                line[:, start : start + data.shape[1]] = data
            filled = slot
        yield slice(number * step, filled + 1), buffer[: filled % step + 1]
