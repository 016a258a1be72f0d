"""Products of complex matrices on the team's threads, and the leading part of a matrix of windows.

BLAS cannot share the team's threads, and would need that matrix written out.
"""

from typing import NamedTuple

import numpy as np

from fastsb._kernels.simd import lanes, load, store, times_i, total, zero
from fastsb._kernels.sweeps import clear
from fastsb._runtime.compiler import ZERO, helper, kernel
from fastsb._runtime.parallel import Team, portion, shared
from fastsb._types import Array

_ROWS_AT_ONCE = 6  # whose sums fit in the registers of AVX2
_WHOLE, _UPPER = np.bool_(False), np.bool_(True)  # Numba would compile the callee again for each literal


class Table(NamedTuple):
    """The matrix of values[rows[i] + columns[k]]: any view of an array, such as all windows of a block."""

    values: Array
    rows: Array
    columns: Array


class Factoring(NamedTuple):
    """The buffers of `leading_part`. Each has a column for every seed, and is padded to whole packs."""

    tall: Array  # (2, rows of the table, pitch)
    wide: Array  # (2, its columns, pitch)
    squares: Array  # (2, pitch, pitch)
    multiples: Array  # 0, pitch, 2 pitch and so on, for the longest of these
    counting: Array  # 0, 1, 2 and so on, for the pitch


@helper
def _band(matrix: Array, i: int) -> range:
    """The rows outside which the pack at `i` is zero, as it is in much of a triangle or an interpolation."""
    start, stop = 0, len(matrix)
    while start < stop and total(load(matrix[start], i) * load(matrix[start], i)) == 0:
        start += 1
    while start < stop and total(load(matrix[stop - 1], i) * load(matrix[stop - 1], i)) == 0:
        stop -= 1
    return range(start, stop)


@shared
def _multiply(part: int, parts: int, left: Table, sign: float, right: Array, out: Array, upper: np.bool_) -> None:
    """Set `out` to left @ right, or only the packs that hold its `upper` triangle. A `sign` of -1 conjugates `left`."""
    values, rows, columns = left
    for i in range(0, out.shape[1], lanes(out)):
        last, band = (i + lanes(out) if upper else len(rows)) - 1, _band(right[: len(columns)], i)
        for group in portion(last // _ROWS_AT_ONCE + 1, part, parts):
            top = group * _ROWS_AT_ONCE
            a, b, c = rows[top], rows[min(top + 1, last)], rows[min(top + 2, last)]
            d, e, f = rows[min(top + 3, last)], rows[min(top + 4, last)], rows[min(top + 5, last)]
            sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = zero(out)
            for k in band:
                at, pack = columns[k], load(right[k], i)
                turned = times_i(pack) * sign
                value = values[np.uintp(a + at)]
                sum_a = sum_a + pack * value.real + turned * value.imag
                value = values[np.uintp(b + at)]
                sum_b = sum_b + pack * value.real + turned * value.imag
                value = values[np.uintp(c + at)]
                sum_c = sum_c + pack * value.real + turned * value.imag
                value = values[np.uintp(d + at)]
                sum_d = sum_d + pack * value.real + turned * value.imag
                value = values[np.uintp(e + at)]
                sum_e = sum_e + pack * value.real + turned * value.imag
                value = values[np.uintp(f + at)]
                sum_f = sum_f + pack * value.real + turned * value.imag
            for offset, own in enumerate((sum_a, sum_b, sum_c, sum_d, sum_e, sum_f)):
                store(out[min(top + offset, last)], i, own)


@kernel
def multiply(team: Team, left: Table, sign: float, right: Array, out: Array) -> None:
    """Set `out` to left @ right, for as many packs as its rows hold. A `sign` of -1 conjugates `left`."""
    _multiply(team, (left, sign, right, out, _WHOLE))


@helper
def _gram(team: Team, vectors: Array, buffers: Factoring) -> None:
    """Set the upper triangle of the first of the squares to that of vectors^H vectors."""
    transposed = Table(vectors.reshape(vectors.size), buffers.counting, buffers.multiples[: len(vectors)])
    _multiply(team, (transposed, -1.0, vectors, buffers.squares[0], _UPPER))


@helper
def _invert_cholesky_factor(gram: Array, ridge: float, scratch: Array) -> None:
    """Replace R^H R, its diagonal raised by the share `ridge`, with the inverse of R. Zero vectors stay zero."""
    size, side = len(gram), lanes(gram)
    for j in range(size):
        clear(scratch[j], ZERO, size)
        scratch[j, j] = 1
    for j in range(size):  # each row takes those above it out, and `scratch` keeps the record
        row, record, least = gram[j], scratch[j], ridge * gram[j, j].real
        for earlier in range(j):
            above, share = gram[earlier], gram[earlier, j]
            for i in range(j - j % side, size, side):
                store(row, i, load(row, i) - load(above, i) * share.real + times_i(load(above, i)) * share.imag)
            above = scratch[earlier]
            for i in range(0, earlier + 1, side):
                store(record, i, load(record, i) - load(above, i) * share.real + times_i(load(above, i)) * share.imag)
        scale = (max(row[j].real, 0.0) + least) ** -0.5 if least > 0 else 0.0
        for i in range(0, size, side):
            store(row, i, load(row, i) * scale)
            store(record, i, load(record, i) * scale)
    for j in range(size):
        for k in range(size):
            gram[j, k] = scratch[k, j].conjugate()


@helper
def _orthonormalise(team: Team, vectors: Array, ridge: float, buffers: Factoring) -> None:
    """Set vectors[1] to an orthonormal basis of the columns of vectors[0]."""
    _gram(team, vectors[0], buffers)
    _invert_cholesky_factor(buffers.squares[0], ridge, buffers.squares[1])
    table = Table(vectors.reshape(vectors.size), buffers.multiples[: vectors.shape[1]], buffers.counting)
    _multiply(team, (table, 1.0, buffers.squares[0], vectors[1], _WHOLE))


@kernel
def leading_part(team: Team, matrix: Table, seeds: Array, ridge: float, buffers: Factoring) -> None:
    """Find orthonormal combinations of the columns that hold most of the matrix, by a power step from some columns.

    `seeds` has the offsets of those. The result is the first of the `tall` buffers, and its Gram matrix the first of
    the `squares`. Directions with less than the share `ridge` of a vector's energy are lost in rounding, and fade.
    """
    values, rows, columns = matrix
    tall, wide = buffers.tall, buffers.wide
    for j in range(len(rows)):
        row = tall[0, j]
        clear(row, ZERO, len(row))
        for seed in range(len(seeds)):
            row[seed] = values[np.uintp(rows[j] + seeds[seed])]
    _orthonormalise(team, tall, ridge, buffers)
    _multiply(team, (Table(values, columns, rows), -1.0, tall[1], wide[0], _WHOLE))
    _orthonormalise(team, wide, ridge, buffers)
    _multiply(team, (matrix, 1.0, wide[1], tall[0], _WHOLE))
    _gram(team, tall[0], buffers)
    gram = buffers.squares[0]
    for j in range(len(gram)):
        for k in range(j):
            gram[j, k] = gram[k, j].conjugate()
