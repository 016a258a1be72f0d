"""One level of a separable wavelet transform, decimated or not, with the Bregman step fused into the analysis.

The two outer axes are filtered as weighted sums of whole rows, from tables that encode the step, the periodic
wrap and any zero padding. The last axis is filtered along a line that is extended to spare the wrap.
"""

from typing import NamedTuple

import numpy as np

from fastsb._kernels.compiler import helper, inlined
from fastsb._kernels.parallel import share, shared_kernel
from fastsb._kernels.simd import Pack, deinterleave, interleave, keep, lanes, load, power, store, zero
from fastsb._kernels.stencils import remainder
from fastsb._types import Array


class Table(NamedTuple):
    """Output k of a band is the sum over taps t of weights[k, t, band] * input[sources[k, t]], or its transpose."""

    sources: Array
    weights: Array


class Level(NamedTuple):
    """One direction of one level. The table for x has a row for each phase, and points into the extended lines."""

    z: Table
    y: Table
    x: Table
    step: int
    length: int  # of a row of the input
    period: int  # of a row of a band
    reach: int  # of the filter beyond either end of such a row
    margin: int  # where an extended line's values start
    slabs: Array  # (parts, 4, rows, pitch)
    lines: Array  # (parts, 4, pitch + 2 margins)


@inlined
def _wrap(level: Level, line: Array) -> None:
    """Continue a line's values periodically on both sides."""
    margin, period = level.margin, level.period
    for i in range(level.reach):
        line[margin - 1 - i] = line[margin - 1 - i + period]
        line[margin + period + i] = line[margin + i]


@helper
def _split(table: Table, k: int, source: Array, first: int, stride: int, low: Array, high: Array) -> None:
    """Both bands' row k, from the rows `first + stride * sources[k]`."""
    sources, weights = table.sources[k], table.weights[k]
    for i in range(0, source.shape[1], lanes(source)):
        smooth = detail = zero(source)
        for tap in range(len(sources)):
            value = load(source[np.uintp(first + stride * sources[tap])], i)
            smooth += value * weights[tap, 0]
            detail += value * weights[tap, 1]
        store(low, i, smooth)
        store(high, i, detail)


@helper
def _merge(table: Table, k: int, low: Array, high: Array, first: int, stride: int, out: Array) -> None:
    """The adjoint of `_split`: row k from the rows of both bands."""
    sources, weights = table.sources[k], table.weights[k]
    for i in range(0, low.shape[1], lanes(low)):
        smooth = detail = zero(low)
        for tap in range(len(sources)):
            at = np.uintp(first + stride * sources[tap])
            smooth += load(low[at], i) * weights[tap, 0]
            detail += load(high[at], i) * weights[tap, 1]
        store(out, i, smooth + detail)


@inlined
def _bregman(value: Pack, bregman: Array, i: int, threshold: Pack) -> Pack:
    """Shrink, update b, and return d - b - value, which equals b_old - 2 b."""
    old = load(bregman, i)
    new = old + value
    new *= remainder(power(new), threshold)
    store(bregman, i, new)
    return old - new * 2


@helper
def _analyse_row(
    level: Level, lines: Array, row: Array, bands: Array, bregman: Array, band: int, at: int, limits: Array
) -> None:
    """Filter a row along x into row `at` of `band` and the next. A low band with limit 0 is not shrunk."""
    side, margin, period = lanes(row), level.margin, level.period
    even, odd = lines[0], lines[1]
    if level.step == 2:
        for i in range(0, period, side):
            first, second = deinterleave(load(row, 2 * i), load(row, 2 * i + side))
            store(even, margin + i, first)
            store(odd, margin + i, second)
        _wrap(level, odd)
    else:
        for i in range(0, period, side):
            store(even, margin + i, load(row, i))
    _wrap(level, even)
    sources, weights = level.x.sources, level.x.weights
    low, high, b_low, b_high = bands[band, at], bands[band + 1, at], bregman[band, at], bregman[band + 1, at]
    low_limit, high_limit = limits[band], limits[band + 1]
    for i in range(0, period, side):
        smooth = detail = zero(row)
        for phase in range(level.step):
            for tap in range(sources.shape[1]):
                value = load(lines[phase], i + sources[phase, tap])
                smooth += value * weights[phase, tap, 0]
                detail += value * weights[phase, tap, 1]
        smooth, detail = keep(smooth, period - i), keep(detail, period - i)
        store(low, i, _bregman(smooth, b_low, i, zero(row) + low_limit) if low_limit > 0 else smooth)
        store(high, i, _bregman(detail, b_high, i, zero(row) + high_limit))


@shared_kernel
def analyse(part: int, parts: int, level: Level, image: Array, bands: Array, bregman: Array, limits: Array) -> None:
    """Split an image into bands, x the fastest. Each band with a positive limit becomes its d - b - W image."""
    slabs, lines = level.slabs[part], level.lines[part]
    rows, band_rows = slabs.shape[1], len(level.y.sources)
    for z in share(len(level.z.sources), part, parts):
        for y in range(rows):
            _split(level.z, z, image, y, rows, slabs[0, y], slabs[1, y])
        for half in range(2):
            if rows == 1:
                _analyse_row(level, lines, slabs[half, 0], bands, bregman, 2 * half, z, limits)
                continue
            for y in range(band_rows):
                _split(level.y, y, slabs[half], np.intp(0), np.intp(1), lines[2], lines[3])
                for quarter in range(2):
                    band, at = 4 * half + 2 * quarter, z * band_rows + y
                    _analyse_row(level, lines, lines[2 + quarter], bands, bregman, band, at, limits)


@inlined
def _phase(level: Level, low: Array, high: Array, phase: int, i: int) -> Pack:
    smooth = detail = zero(low)
    for tap in range(level.x.sources.shape[1]):
        at = i + level.x.sources[phase, tap]
        smooth += load(low, at) * level.x.weights[phase, tap, 0]
        detail += load(high, at) * level.x.weights[phase, tap, 1]
    return smooth + detail


@inlined
def _emit(out: Array, i: int, value: Pack, length: int, weight: float) -> None:
    if i < length:
        value = keep(value, length - i)
        store(out, i, load(out, i) + value * weight if weight else value)


@shared_kernel
def synthesise(part: int, parts: int, level: Level, bands: Array, out: Array, weight: float) -> None:
    """The adjoint of the split: add `weight` times it to `out`, or overwrite `out` if the weight is 0."""
    slabs, lines, side = level.slabs[part], level.lines[part], lanes(out)
    rows, band_rows, half = len(level.y.sources), slabs.shape[1], len(bands) // 2
    low, high, margin = lines[0], lines[1], level.margin
    for z in share(len(level.z.sources), part, parts):
        for band in range(half):
            for y in range(band_rows):
                merged = slabs[band, y] if rows > 1 else lines[band, margin:]
                _merge(level.z, z, bands[band], bands[half + band], y, band_rows, merged)
        for y in range(rows):
            for band in range(2):
                if rows > 1:
                    _merge(level.y, y, slabs[band], slabs[2 + band], np.intp(0), np.intp(1), lines[band, margin:])
                _wrap(level, lines[band])
            target = out[z * rows + y]
            for i in range(0, level.period, side):
                value = _phase(level, low, high, np.intp(0), i)
                if level.step == 2:
                    value, second = interleave(value, _phase(level, low, high, np.intp(1), i))
                    _emit(target, 2 * i + side, second, level.length, weight)
                _emit(target, level.step * i, value, level.length, weight)
