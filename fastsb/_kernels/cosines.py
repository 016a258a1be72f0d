"""The undecimated 3 x 3 cosine transform of each plane, with its Bregman step, in one pass; and the smooth phase.

Images are (images, planes * rows, pitch). A line is a row that is continued periodically by a margin on both sides.
"""

from typing import NamedTuple

from fastsb._kernels.arrays import wrap_line
from fastsb._kernels.simd import (
    Pack,
    conj_product,
    keep,
    lanes,
    load,
    maximum,
    power,
    prefetch,
    product,
    sqrt,
    store,
    zero,
)
from fastsb._runtime.compiler import helper, inlined, kernel
from fastsb._runtime.team import Team, portion, shared, shared_kernel
from fastsb._types import Array

# The cosines are (1, 1, 1), (1, 0, -1) and (1, -2, 1), times these.
_FLAT, _SLOPE, _CURVE = 3**-0.5, 2**-0.5, 6**-0.5
_AHEAD = 2048  # bytes of the Bregman variables
_NO_PHASE = 1e-12  # where the blurred image is weaker, its phase is 0

Plane = tuple[int, int]


class Shrinkage(NamedTuple):
    """A coefficient c keeps max(1 - threshold² / e, 0) of itself, real and imaginary parts apart.

    e is `own` c², plus 1 - `own` times the mean square of the patch's eight coefficients of detail.
    """

    threshold: float
    own: float
    weight: float
    bands: int  # 8, or 9 to shrink each patch's mean too
    unit: float = 1.0  # in which the Bregman variables are stored


class Scratch(NamedTuple):
    lines: Array  # (parts, 12, pitch and two margins)
    edges: Array  # (parts, images, 2, pitch): for the rows just outside each part's own


@inlined
def _analyse(first: Pack, second: Pack, third: Pack) -> tuple[Pack, Pack, Pack]:
    ends = first + third
    return ends + second, first - third, ends - second * 2


@inlined
def _analyse_line(line: Array, at: int) -> tuple[Pack, Pack, Pack]:
    return _analyse(load(line, at - 1), load(line, at), load(line, at + 1))


@inlined
def _excess(value: Pack, pooled: Pack, own: Pack) -> Pack:
    """e / threshold², and at least 1."""
    return maximum(value * value * own + pooled, 1.0)


@inlined
def _update(new: Pack, bregman: Array, at: int) -> Pack:
    """Store b, and return d - b - coefficient, which equals b_old - 2 b."""
    old = load(bregman, at)
    store(bregman, at, new)
    return old - new * 2


@inlined
def _shrink_two(first: Pack, second: Pack, pooled: Pack, own: Pack, bregman: Array, at: int) -> tuple[Pack, Pack]:
    """Each is a coefficient plus its b. They share a division, which is the slowest step."""
    first_excess, second_excess = _excess(first, pooled, own), _excess(second, pooled, own)
    inverse = (zero(bregman) + 1.0) / (first_excess * second_excess)
    return (
        _update(first * second_excess * inverse, bregman, at),
        _update(second * first_excess * inverse, bregman, at + lanes(bregman)),
    )


@inlined
def _carry(lines: Array, band: int, at: int, flat: Pack, slope: Pack, curve: Pack) -> None:
    """Synthesise down the columns. The row above is then finished, and the next two wait for their other terms."""
    finished, waiting, newest = lines[3 + band], lines[6 + band], lines[9 + band]
    ends = flat + curve
    store(finished, at, load(waiting, at) + ends + slope)
    store(waiting, at, load(newest, at) + flat - curve * 2)
    store(newest, at, ends - slope)


@helper
def _shrink_row(lines: Array, row: int, start: int, stop: int, rule: Shrinkage, bregman: Array) -> None:
    """The patches about one row, whose neighbours are in the first three lines, by row modulo 3."""
    side, nothing = lanes(lines), zero(lines)
    above, middle, below = lines[(row + 2) % 3], lines[row % 3], lines[(row + 1) % 3]
    squared = (rule.threshold / rule.unit) ** 2
    own, others = nothing + rule.own / squared, nothing + (1 - rule.own) / (8 * squared)
    for i in range(0, lines.shape[1] - 2 * side, side):
        at = i + side
        if not start <= i < stop:
            for band in range(3):
                _carry(lines, band, at, nothing, nothing, nothing)
            continue
        b = bregman[(i - start) * rule.bands :]
        for band in range(8):
            prefetch(b, band * side, _AHEAD)
        top, centre, bottom = _analyse_line(above, at), _analyse_line(middle, at), _analyse_line(below, at)
        c00, c10, c20 = _analyse(top[0], centre[0], bottom[0])
        c01, c11, c21 = _analyse(top[1], centre[1], bottom[1])
        c02, c12, c22 = _analyse(top[2], centre[2], bottom[2])
        c01 = c01 * (_FLAT * _SLOPE) + load(b, 0)
        c02 = c02 * (_FLAT * _CURVE) + load(b, side)
        c10 = c10 * (_SLOPE * _FLAT) + load(b, 2 * side)
        c11 = c11 * (_SLOPE * _SLOPE) + load(b, 3 * side)
        c12 = c12 * (_SLOPE * _CURVE) + load(b, 4 * side)
        c20 = c20 * (_CURVE * _FLAT) + load(b, 5 * side)
        c21 = c21 * (_CURVE * _SLOPE) + load(b, 6 * side)
        c22 = c22 * (_CURVE * _CURVE) + load(b, 7 * side)
        pooled = (c01 * c01 + c02 * c02 + c10 * c10 + c11 * c11) * others
        pooled += (c12 * c12 + c20 * c20 + c21 * c21 + c22 * c22) * others
        mean = nothing
        if rule.bands == 9:
            c00 = c00 * (_FLAT * _FLAT) + load(b, 8 * side)
            mean = _update(c00 / _excess(c00, pooled, own), b, 8 * side) * (_FLAT * _FLAT)
        c01, c02 = _shrink_two(c01, c02, pooled, own, b, 0)
        c10, c11 = _shrink_two(c10, c11, pooled, own, b, 2 * side)
        c12, c20 = _shrink_two(c12, c20, pooled, own, b, 4 * side)
        c21, c22 = _shrink_two(c21, c22, pooled, own, b, 6 * side)
        _carry(lines, 0, at, mean, c10 * (_SLOPE * _FLAT), c20 * (_CURVE * _FLAT))
        _carry(lines, 1, at, c01 * (_FLAT * _SLOPE), c11 * (_SLOPE * _SLOPE), c21 * (_CURVE * _SLOPE))
        _carry(lines, 2, at, c02 * (_FLAT * _CURVE), c12 * (_SLOPE * _CURVE), c22 * (_CURVE * _CURVE))


@helper
def _emit_row(lines: Array, length: int, phase: Array, weight: float, out: Array) -> None:
    """Synthesise the finished row along x, give it its phase back, and add it to `out`."""
    side, flat, slope, curve = lanes(lines), lines[3], lines[4], lines[5]
    for band in range(3, 6):
        wrap_line(lines[band], side, length, 1)
    for i in range(0, length, side):
        at = i + side
        value = load(flat, at - 1) + load(flat, at) + load(flat, at + 1) + load(slope, at + 1) - load(slope, at - 1)
        value += load(curve, at - 1) + load(curve, at + 1) - load(curve, at) * 2
        store(out, i, load(out, i) + product(load(phase, i), keep(value, length - i)) * (weight / 9))


@shared
def _cosine_rows(
    part: int, parts: int, plane: Plane, rule: Shrinkage, image: Array, phase: Array, spans: Array, bregman: Array,
    residual: Array, scratch: Scratch,
) -> None:  # fmt: skip
    rows, length = plane
    planes, lines, side = image.shape[1] // rows, scratch.lines[part], lanes(image)
    per_unit = 1 / rule.unit
    own_planes = portion(planes, part, parts) if planes > 1 else range(1)
    own = range(rows) if planes > 1 else portion(rows, part, parts)
    for which in range(len(image) if own.stop > own.start else 0):
        phases, own_spans = phase[which % len(phase)], spans[which % len(spans)]
        for z in own_planes:
            # Two rows fill the lines before the first patch, and two more empty them after the last.
            for row in range(own.start - 2, own.stop + 2):
                if row < own.stop:
                    at, line = z * rows + (row + 1) % rows, lines[(row + 1) % 3]
                    for i in range(0, length, side):
                        store(line, side + i, conj_product(load(phases[at], i), load(image[which, at], i)) * per_unit)
                    wrap_line(line, side, length, 1)
                if row < own.start:
                    continue
                span = own_spans[z * rows + row % rows]
                _shrink_row(lines, row, span[0], span[1] if row < own.stop else 0, rule, bregman[which, span[2] :])
                at = z * rows + (row - 1) % rows
                out = residual[which, at]
                if planes == 1 and not own.start < row <= own.stop:  # another part owns that row
                    out = scratch.edges[part, which, int(row > own.stop)]
                _emit_row(lines, length, phases[at], rule.weight * rule.unit, out)


@kernel
def cosine_step(
    team: Team, plane: Plane, rule: Shrinkage, image: Array, phase: Array, spans: Array, bregman: Array,
    residual: Array, scratch: Scratch,
) -> None:  # fmt: skip
    """Shrink, update b, and add weight * W^H (d - b - W image) to the residual, with W = cosines * conj(phase).

    `phase` is zero outside the object. For each row, `spans` has the columns from and to which patches reach the
    object, in whole packs, and where the row starts in `bregman`. `scratch` starts as zeros.
    """
    _cosine_rows(team, (plane, rule, image, phase, spans, bregman, residual, scratch))
    rows = plane[0]
    for part in range(team.size if image.shape[1] == rows else 0):
        own = portion(rows, part, team.size)
        for which in range(len(image)):
            for end in range(2):
                out = residual[which, (own.stop if end else own.start - 1) % rows]
                edge = scratch.edges[part, which, end]
                for i in range(0, len(out), lanes(out)):
                    store(out, i, load(out, i) + load(edge, i))
                    store(edge, i, zero(edge))


@shared_kernel
def smooth_phase(
    part: int, parts: int, plane: Plane, taps: Array, image: Array, inside: Array, lines: Array, out: Array
) -> None:
    """The unit phase of each plane, blurred by the symmetric `taps`, from the middle one on; zero if not `inside`."""
    rows, length = plane
    line, side = lines[part], lanes(image)
    margin = (len(line) - image.shape[2]) // 2
    tiny = zero(image) + image.dtype.type(_NO_PHASE)
    for which in range(len(image)):
        for at in portion(image.shape[1], part, parts):
            x, top = image[which], at - at % rows
            for i in range(0, length, side):
                store(line, margin + i, load(x[at], i) * taps[0])
            for tap in range(1, len(taps)):
                above, below = x[top + (at - tap) % rows], x[top + (at + tap) % rows]
                for i in range(0, length, side):
                    store(line, margin + i, load(line, margin + i) + (load(above, i) + load(below, i)) * taps[tap])
            wrap_line(line, margin, length, len(taps) - 1)
            for i in range(0, length, side):
                value = load(line, margin + i) * taps[0] + tiny
                for tap in range(1, len(taps)):
                    value += (load(line, margin + i - tap) + load(line, margin + i + tap)) * taps[tap]
                magnitude = maximum(sqrt(power(value)), _NO_PHASE)
                store(out[which, at], i, value * load(inside[which % len(inside), at], i) / magnitude)
