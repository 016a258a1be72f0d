"""From readouts to lines of k-space. Only acquired lines are worked on, as many at a time as stay in the cache."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from fastsb._calibration.preparation import _whole_readouts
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
    acquired, slots = np.unique(places[order], return_inverse=True)
    starts = length // 2 - rows["centre"]
    counts = _counts(slots, starts, starts + usable_counts(rows), (len(acquired), length))
    sampled = counts > 0
    noise_factor = math.sqrt(np.mean(1 / counts[sampled])) if len(rows) else 1.0
    for block, lines in _sums(usable_readouts(rows, fetch), slots, starts, coils, length):
        if not np.isfinite(lines.view(np.float32)).all():
            raise ValueError("its readouts contain NaN or infinity")
        if counts[block].max() > 1:
            lines /= np.maximum(counts[block, None], 1)
        if kept < length:
            if np.count_nonzero(lines[:, 0]) < np.count_nonzero(sampled[block]):  # a writer may pad with zeros
                sampled[block] = lines.any(1)
            lines = _cropped(lines, kept)
        if whitening is not None:
            lines = whitening.astype(np.complex64) @ lines
        kspace[:, acquired[block]] = lines.swapaxes(0, 1)
    if kept < length and not sampled.all():
        line, sample = np.nonzero(~_whole_readouts(sampled, -1)[:, nearest_samples(length, kept)])
        kspace[:, acquired[line], sample] = 0
    return noise_factor


def nearest_samples(length: int, kept: int) -> Array:
    """For each sample of a line without oversampling, the nearest that it had before."""
    return np.clip(np.rint((np.arange(kept) - kept // 2) * length / kept).astype(int) + length // 2, 0, length - 1)


def _counts(slots: Array, starts: Array, stops: Array, shape: tuple[int, int]) -> Array:
    """How many readouts cover each of (lines, samples)."""
    steps = np.zeros((shape[0], shape[1] + 1), np.float32)
    np.add.at(steps, (slots, starts), 1)
    np.add.at(steps, (slots, stops), -1)
    return np.cumsum(steps[:, :-1], axis=1)


def _sums(
    readouts: Iterator[Array], slots: Array, starts: Array, coils: int, length: int
) -> Iterator[tuple[slice, Array]]:
    """Blocks of (lines, coils, samples) in one buffer, and which lines they are. `slots` has each readout's line."""
    step = max(_BLOCK_SAMPLES // (coils * length), 1)
    buffer, filled = np.empty((step, coils, length), np.complex64), -1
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


@functools.lru_cache(8)
def _centring(length: int, kept: int) -> Array | None:
    """The phase of each kept pixel that stands for the shifts of both transforms. None where they cancel."""
    if (kept // 2) * length == (length // 2) * kept:
        return None
    pixels = np.fft.ifftshift(np.arange(kept) - kept // 2)
    return np.asarray(np.exp(2j * np.pi * pixels * (kept // 2 / kept - length // 2 / length)), np.complex64)


def _cropped(lines: Array, kept: int) -> Array:
    """The lines of the central `kept` pixels. Without a `norm`, NumPy would transform in double precision."""
    length = lines.shape[-1]
    pixels = np.fft.ifft(lines, norm="ortho")
    pixels[..., kept - kept // 2 : kept] = pixels[..., length - kept // 2 :]
    central = pixels[..., :kept]
    if (phases := _centring(length, kept)) is not None:
        central *= phases
    return np.fft.fft(central, norm="ortho")
