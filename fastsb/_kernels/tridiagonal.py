"""Many cyclic or plain tridiagonal systems at once, one for each frequency, by sweeps over whole rows.

Each matrix is diag(d) + w L, with L the Laplacian along the first axis. Its LDL^T factors are two tables: the inverse
pivots, and the last row of L, which the corners of a cyclic matrix fill in.
"""

from typing import NamedTuple

from fastsb._kernels.simd import lanes, load, maximum, store, zero
from fastsb._runtime.team import portion, shared, shared_kernel
from fastsb._types import Array

# The factors and the sweeps decay geometrically, and must not reach denormal numbers, which are slow.
_LEAST_RATIO, _LEAST_VALUE = 1e-15, 1e-18
_MANY = 4  # systems for each part, from which the parts divide those, and not the frequencies
_PACKS = 32  # of a strip, which should stay in cache between the two sweeps


class Factors(NamedTuple):
    coupling: float  # w
    inverse_pivots: Array  # (length, frequencies)
    last_row: Array  # alike, and negated
    strides: tuple[int, int]  # in rows of the spectra, from one system to the next, and along the axis
    systems: int  # that share these factors


@shared_kernel
def factorise(part: int, parts: int, diagonals: Array, periodic: bool, factors: Factors) -> None:
    """`diagonals` has a row for each position along the axis, or one for all."""
    pivots, last_row, w = factors.inverse_pivots, factors.last_row, factors.coupling
    length, side = len(pivots), lanes(pivots)
    packs = pivots.shape[1] // side
    own = portion(packs, part, parts)
    one, last = zero(pivots) + 1.0, pivots[length - 1]
    at_ends = 0.0 if length == 1 else 2 * w if periodic else w
    for i in range(own.start * side, own.stop * side, side):
        store(last, i, load(diagonals[(length - 1) % len(diagonals)], i) + at_ends)
    for j in range(length - 1):
        diagonal, before = diagonals[j % len(diagonals)], max(j - 1, 0)
        direct = (w if periodic and j == 0 else 0.0) + (w if j == length - 2 else 0.0)
        for i in range(own.start * side, own.stop * side, side):
            pivot, fill = load(diagonal, i) + at_ends, zero(pivots) + direct
            if j > 0:
                pivot = load(diagonal, i) + 2 * w - load(pivots[before], i) * (w * w)
                fill += load(last_row[before], i) * w
            inverse = one / pivot
            ratio = maximum(fill * inverse, _LEAST_RATIO)
            store(pivots[j], i, inverse)
            store(last_row[j], i, ratio)
            store(last, i, load(last, i) - ratio * fill)
    for i in range(own.start * side, own.stop * side, side):
        store(last, i, one / load(last, i))


@shared
def solve_tridiagonal(part: int, parts: int, factors: Factors, spectra: Array) -> None:
    """Solve the factorised systems in place, on (rows, frequencies)."""
    pivots, last_row, w = factors.inverse_pivots, factors.last_row, factors.coupling
    length, side, step = len(pivots), lanes(spectra), factors.strides[1]
    packs, systems = pivots.shape[1] // side, factors.systems
    has_many = systems >= _MANY * parts
    own = range(packs) if has_many else portion(packs, part, parts)
    for which in portion(systems, part, parts) if has_many else range(systems):
        first = which * factors.strides[0]
        last = spectra[first + (length - 1) * step]
        for strip in range(own.start, own.stop, _PACKS):
            start, stop = strip * side, min(strip + _PACKS, own.stop) * side
            for j in range(length - 1):
                row, following, ratios = spectra[first + j * step], spectra[first + (j + 1) * step], last_row[j]
                inverse, carry = pivots[j], w if j < length - 2 else 0.0
                for i in range(start, stop, side):
                    value = load(row, i) + _LEAST_VALUE
                    scaled = value * load(inverse, i)
                    store(row, i, scaled)
                    store(following, i, load(following, i) + scaled * carry)
                    store(last, i, load(last, i) + value * load(ratios, i))
            for i in range(start, stop, side):
                store(last, i, load(last, i) * load(pivots[length - 1], i))
            for j in range(length - 2, -1, -1):
                row, following, ratios = spectra[first + j * step], spectra[first + (j + 1) * step], last_row[j]
                inverse, carry = pivots[j], w if j < length - 2 else 0.0
                for i in range(start, stop, side):
                    value = load(row, i) + load(last, i) * load(ratios, i)
                    store(row, i, value + load(following, i) * (load(inverse, i) * carry))
