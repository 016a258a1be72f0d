"""Circular convolution of a pack's count of lines, fused from the first pass to the last.

Their spectra are never put in order, and a line lies in each lane. So this takes about half as long as two of FFTW's
transforms, which serve wherever a spectrum is kept, and for other lengths.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastsb._kernels.butterflies import MIDDLE_RADIX, RADICES, join_pass, middle_pass, split_pass, transpose_reals
from fastsb._kernels.simd import lanes, store, zero
from fastsb._runtime.compiler import helper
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
def lay_out_gains(weights: Array, first: int, step: int, gains: Array) -> None:
    """Give each line its row of the real `weights`: every `step`-th from `first` on."""
    side, pitch = lanes(weights), weights.shape[1]
    for k in range(0, pitch, side):
        transpose_reals(weights, (first * pitch + k, step * pitch), gains, (k * side, side))


@helper
def convolve_lines(passes: Passes, gains: Array, lines: Array, start: int, stop: int, work: Array) -> None:
    """Multiply the lines' spectra by their gains, in place and unnormalised.

    Only the whole packs from `start` to `stop` are read and written; the rest of each line counts as zero.
    """
    radices, order, twiddles = passes
    side, length, pitch, flat = lanes(lines), len(order), 2 * lines.shape[1], work.reshape(work.size)
    for at in range(length - (min(stop, length) - start)):
        store(flat, (at if at < start else at + stop - start) * side, zero(flat))
    for i in range(2 * start, 2 * stop, side):
        transpose_reals(lines, (i, pitch), work, (i * side, side))
    span = length
    for number in range(len(radices)):
        split_pass(work, twiddles, length, span, radices[number])
        span //= radices[number]
    middle_pass(work, gains, order, length)
    for number in range(len(radices) - 1, -1, -1):
        span *= radices[number]
        join_pass(work, twiddles, length, span, radices[number])
    for i in range(2 * start, 2 * stop, side):
        transpose_reals(work, (i * side, side), lines, (i, pitch))
