"""Circular convolutions of lines and planes, fused from the first pass to the last.

A pack's count of lines go through together, one in each lane, and their spectra are never put in order. That takes
about half as long as FFTW's transforms, which serve wherever a spectrum is kept, and for other lengths.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastsb._kernels.butterflies import (
    MIDDLE_RADIX,
    RADICES,
    first_pass_back,
    join_pass,
    last_pass,
    middle_pass,
    split_pass,
    transpose_reals,
)
from fastsb._kernels.simd import lanes, store, zero
from fastsb._runtime.compiler import ZERO, helper
from fastsb._types import Array


class Passes(NamedTuple):
    """The tables for one length. They are empty if the radices do not make it up."""

    radices: Array  # of all but the middle one
    order: Array  # the frequency at each place of a spectrum
    twiddles: Array


@functools.lru_cache(64)
def passes_for(length: int, dtype: np.dtype[Any]) -> Passes:
    radices, rest = [], length // MIDDLE_RADIX
    for radix in RADICES:
        while rest and rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1 or length % MIDDLE_RADIX:
        return Passes(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, dtype))
    order = np.arange(length, dtype=np.int64).reshape(MIDDLE_RADIX, *radices).T.flatten()
    twiddles = np.exp(2j * np.pi * np.arange(length) / length).astype(dtype)
    return Passes(np.array(radices[::-1], np.int64), order, twiddles)


@helper
def lay_out_gains(weights: Array, first: int, middle: int, step: int, gains: Array) -> None:
    """Give each lane its row of the real `weights`: every `step`-th from `first` on, and for half from `middle` on."""
    side, pitch = lanes(weights), weights.shape[1]
    for k in range(0, pitch, side):
        transpose_reals(weights, (first * pitch + k, step * pitch, middle * pitch + k), gains, (k * side, side))


@helper
def _split(passes: Passes, start: int, stop: int, work: Array) -> None:
    """Make all passes but the last. Samples outside those from `start` to `stop` count as zero."""
    radices, length, flat = passes.radices, len(passes.order), work.reshape(work.size)
    for at in range(length - (min(stop, length) - start)):
        store(flat, (at if at < start else at + stop - start) * lanes(flat), zero(flat))
    span = length
    for number in range(len(radices)):
        split_pass(work, passes.twiddles, length, span, radices[number])
        span //= radices[number]


@helper
def _join(passes: Passes, work: Array) -> None:
    span = MIDDLE_RADIX
    for number in range(len(passes.radices) - 1, -1, -1):
        span *= passes.radices[number]
        join_pass(work, passes.twiddles, len(passes.order), span, passes.radices[number])


@helper
def _into_lanes(lines: Array, start: int, stop: int, work: Array) -> None:
    for i in range(2 * start, 2 * stop, lanes(lines)):
        transpose_reals(lines, (i, 2 * lines.shape[1]), work, (i * lanes(lines), lanes(lines)))


@helper
def _out_of_lanes(work: Array, start: int, stop: int, lines: Array) -> None:
    for i in range(2 * start, 2 * stop, lanes(lines)):
        transpose_reals(work, (i * lanes(lines), lanes(lines)), lines, (i, 2 * lines.shape[1]))


@helper
def convolve_lanes(passes: Passes, gains: Array, start: int, stop: int, work: Array) -> None:
    """Multiply each lane's spectrum by its gains, unnormalised. Only samples from `start` to `stop` count."""
    _split(passes, start, stop, work)
    middle_pass(work, gains, passes.order, len(passes.order))
    _join(passes, work)


@helper
def convolve_lines(passes: Passes, gains: Array, lines: Array, start: int, stop: int, work: Array) -> None:
    """Do `convolve_lanes` to ordinary lines, in place. `start` and `stop` are in whole packs."""
    _into_lanes(lines, start, stop, work)
    convolve_lanes(passes, gains, start, stop, work)
    _out_of_lanes(work, start, stop, lines)


@helper
def rows_to_columns(passes: Passes, rows: Array, stop: int, work: Array, columns: Array, y: int) -> None:
    """Transform the first `stop` samples of a plane's rows from `y` on.

    Each pack's count of `columns` is work for `convolve_lanes`. Its lanes have the frequencies of `passes.order`.
    """
    side = lanes(rows)
    _into_lanes(rows, ZERO, stop, work)
    _split(passes, ZERO, stop, work)
    last_pass(work, len(passes.order))
    for tile in range(2 * len(passes.order) // side):
        place, parts = tile // 2 * side, tile % 2 * side  # the real parts, and then the imaginary ones
        corner = 2 * (place * columns.shape[1] + y * side) + parts
        transpose_reals(work, (2 * place * side + parts, 2 * side), columns, (corner, 2 * side))


@helper
def columns_to_rows(passes: Passes, rows: Array, stop: int, work: Array, columns: Array, y: int) -> None:
    """The adjoint of `rows_to_columns`."""
    side = lanes(rows)
    for tile in range(2 * len(passes.order) // side):
        place, parts = tile // 2 * side, tile % 2 * side
        corner = 2 * (place * columns.shape[1] + y * side) + parts
        transpose_reals(columns, (corner, 2 * side), work, (2 * place * side + parts, 2 * side))
    first_pass_back(work, len(passes.order))
    _join(passes, work)
    _out_of_lanes(work, ZERO, stop, rows)
