"""One level of a separable wavelet transform, decimated or not, with the Bregman step fused into the analysis.

The two outer axes are filtered as weighted sums of whole rows, from tables that encode the step, the periodic
wrap and any zero padding. The last axis is filtered along lines that are extended to spare the wrap. Kernels are
compiled for each filter length, with the taps unrolled.
"""

from typing import NamedTuple

from fastsb._kernels.arrays import wrap_line
from fastsb._kernels.simd import (
    Pack,
    deinterleave,
    held,
    interleave,
    keep,
    lanes,
    load,
    power,
    remainder,
    store,
    weighted_sum,
    zero,
)  # fmt: skip
from fastsb._runtime.compiler import ZERO, helper, inlined, kernel
from fastsb._runtime.parallel import Team, portion, shared
from fastsb._types import Array

Taps = tuple[int, ...]
# Limits with a special meaning for the approximation band.
PASS_ON = -1.0  # it is the next level's input
NOT_SHRUNK = 0.0  # d = W image and b = 0, so the band adds nothing and keeps its zeros


class Table(NamedTuple):
    """Output k of a band is the sum over taps t of weights[k, band, t] * input[offsets[k, t]], or its transpose."""

    offsets: Array
    weights: Array


class Level(NamedTuple):
    """One direction of one level. Along x, analysis has one row in its table, and synthesis one for each phase."""

    z: Table
    y: Table
    x: Table
    taps: Taps  # only its length counts
    step: int
    rows: int  # of a plane that is read; 1 in 2D
    pitch: int  # of its rows
    length: int  # of a row of the image
    period: int  # of a row of a band
    reach: int  # of the filter beyond either end of such a row
    margin: int  # where an extended line's values start
    slabs: Array  # (parts, 4, rows * slab pitch)
    lines: Array  # (parts, 4, line pitch)


@inlined
def _taps(table: Table, k: int, like: Taps) -> tuple[Taps, Taps, Taps]:
    return held(table.offsets[k], like), held(table.weights[k, 0], like), held(table.weights[k, 1], like)


@helper
def _split(level: Level, table: Table, k: int, source: Array, low: Array, high: Array) -> None:
    """Row k of both bands."""
    offsets, smoothing, differing = _taps(table, k, level.taps)
    for i in range(0, level.pitch, lanes(source)):
        smooth, detail = weighted_sum(source, i, offsets, smoothing), weighted_sum(source, i, offsets, differing)
        store(low, i, smooth)
        store(high, i, detail)


@helper
def _merge(level: Level, table: Table, k: int, low: Array, high: Array, out: Array) -> None:
    """The adjoint of `_split`: row k from the rows of both bands."""
    offsets, smoothing, differing = _taps(table, k, level.taps)
    for i in range(0, level.pitch, lanes(low)):
        store(out, i, weighted_sum(low, i, offsets, smoothing) + weighted_sum(high, i, offsets, differing))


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
    """Filter a row along x into row `at` of `band` and the next."""
    side, margin, period = lanes(row), level.margin, level.period
    even, odd = lines[0], lines[1]
    if level.step == 2:
        for i in range(0, period, side):
            first, second = deinterleave(load(row, 2 * i), load(row, 2 * i + side))
            store(even, margin + i, first)
            store(odd, margin + i, second)
        wrap_line(odd, level.margin, level.period, level.reach)
    else:
        for i in range(0, period, side):
            store(even, margin + i, load(row, i))
    wrap_line(even, level.margin, level.period, level.reach)
    both = lines.reshape(lines.size)
    offsets, smoothing, differing = _taps(level.x, ZERO, level.taps)
    low, high, b_low, b_high = bands[band, at], bands[band + 1, at], bregman[band, at], bregman[band + 1, at]
    rule, low_limit, high_limit = limits[band], zero(row) + limits[band], zero(row) + limits[band + 1]
    for i in range(0, period, side):
        smooth = keep(weighted_sum(both, i, offsets, smoothing), period - i)
        detail = keep(weighted_sum(both, i, offsets, differing), period - i)
        if rule != NOT_SHRUNK:
            store(low, i, smooth if rule == PASS_ON else _bregman(smooth, b_low, i, low_limit))
        store(high, i, _bregman(detail, b_high, i, high_limit))


@shared
def _analyse(part: int, parts: int, level: Level, image: Array, bands: Array, bregman: Array, limits: Array) -> None:
    slabs, lines = level.slabs[part], level.lines[part]
    slab_pitch, band_rows = slabs.shape[1] // level.rows, len(level.y.offsets)
    for z in portion(len(level.z.offsets), part, parts):
        for y in range(level.rows):
            _split(level, level.z, z, image[y * level.pitch :], slabs[0, y * slab_pitch :], slabs[1, y * slab_pitch :])
        for half in range(2):
            if level.rows == 1:
                _analyse_row(level, lines, slabs[half], bands, bregman, 2 * half, z, limits)
                continue
            for y in range(band_rows):
                _split(level, level.y, y, slabs[half], lines[2], lines[3])
                for quarter in range(2):
                    band, at = 4 * half + 2 * quarter, z * band_rows + y
                    _analyse_row(level, lines, lines[2 + quarter], bands, bregman, band, at, limits)


@inlined
def _emit(out: Array, i: int, value: Pack, length: int, weight: float) -> None:
    if i < length:
        value = keep(value, length - i)
        store(out, i, load(out, i) + value * weight if weight else value)


@helper
def _synthesise_row(level: Level, low: Array, high: Array, out: Array, weight: float) -> None:
    wrap_line(low, level.margin, level.period, level.reach)
    wrap_line(high, level.margin, level.period, level.reach)
    offsets, smoothing, differing = _taps(level.x, ZERO, level.taps)
    odd_offsets, odd_smoothing, odd_differing = _taps(level.x, level.step - 1, level.taps)
    for i in range(0, level.period, lanes(out)):
        value = weighted_sum(low, i, offsets, smoothing) + weighted_sum(high, i, offsets, differing)
        if level.step == 2:
            odd = weighted_sum(low, i, odd_offsets, odd_smoothing) + weighted_sum(high, i, odd_offsets, odd_differing)
            value, second = interleave(value, odd)
            _emit(out, 2 * i + lanes(out), second, level.length, weight)
        _emit(out, level.step * i, value, level.length, weight)


@shared
def _synthesise(part: int, parts: int, level: Level, bands: Array, out: Array, weight: float) -> None:
    slabs, lines = level.slabs[part], level.lines[part]
    rows, half = len(level.y.offsets), len(bands) // 2
    for z in portion(len(level.z.offsets), part, parts):
        for band in range(half):
            for start in range(0, level.rows * level.pitch, level.pitch):
                merged = slabs[band, start:] if rows > 1 else lines[band, level.margin :]
                _merge(level, level.z, z, bands[band, start:], bands[half + band, start:], merged)
        for y in range(rows):
            for band in range(2 if rows > 1 else 0):
                _merge(level, level.y, y, slabs[band], slabs[2 + band], lines[band, level.margin :])
            _synthesise_row(level, lines[0], lines[1], out[z * rows + y], weight)


@kernel
def analyse(team: Team, level: Level, image: Array, bands: Array, bregman: Array, limits: Array) -> None:
    """Split a flat image into bands, x the fastest. Each band with a positive limit becomes its d - b - W image."""
    _analyse(team, (level, image, bands, bregman, limits))


@kernel
def synthesise(team: Team, level: Level, bands: Array, out: Array, weight: float) -> None:
    """The adjoint of the split, from flat bands: add `weight` times it to `out`, or overwrite `out` if that is 0."""
    _synthesise(team, (level, bands, out, weight))
