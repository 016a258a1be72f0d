"""The eigenvectors of a small Hermitian matrix, in its own precision: Householder reflections, then QL steps.

NumPy's solver always works in double precision, and takes twice as long at the size of ESPIRiT's subspace.
"""

import math

import numpy as np

from fastsb._kernels.simd import complex_total, conj_product, lanes, load, product, store, zero
from fastsb._kernels.sweeps import clear
from fastsb._runtime.compiler import ZERO, helper, kernel
from fastsb._types import Array

_NEGLIGIBLE = 1e-15  # of the largest number on the diagonal
_MOST_SWEEPS = 60  # for one eigenvalue; it takes two or three, unless the matrix holds a NaN


@helper
def _reflect_rows(matrix: Array, first: int, mirror: Array) -> None:
    """Multiply the rows from `first` on by I - u^H u, for the row u = `mirror`, which is zero before `first`."""
    side, start = lanes(matrix), first
    for j in range(first, len(matrix)):
        row, terms = matrix[j], zero(matrix)
        for i in range(start - start % side, len(row), side):
            terms += conj_product(load(mirror, i), load(row, i))
        overlap = complex_total(terms)
        for i in range(start - start % side, len(row), side):
            store(row, i, load(row, i) - product(load(mirror, i), overlap))


@helper
def _reflect_columns(matrix: Array, first: int, start: int, mirror: Array, overlaps: Array) -> None:
    """Multiply by the same from the left, in the columns from `start` on. `mirror` is zero before `first`."""
    side = lanes(matrix)
    clear(overlaps, ZERO, len(overlaps))
    for j in range(first, len(matrix)):
        row, factor = matrix[j], mirror[j]
        for i in range(start - start % side, len(row), side):
            store(overlaps, i, load(overlaps, i) + product(zero(row) + factor, load(row, i)))
    for j in range(first, len(matrix)):
        row, factor = matrix[j], mirror[j].conjugate()
        for i in range(start - start % side, len(row), side):
            store(row, i, load(row, i) - product(zero(row) + factor, load(overlaps, i)))


@helper
def _tridiagonalise(matrix: Array, vectors: Array, scratch: Array, bands: Array) -> None:
    """Find unitary rows V, and the two real `bands` of V matrix V^H."""
    size, turn = len(matrix), 1.0 + 0.0j
    mirror, largest = scratch[0], 0.0
    for k in range(size):
        largest = max(largest, matrix[k, k].real)
        clear(vectors[k], ZERO, size)
        vectors[k, k] = 1
    for k in range(size):
        bands[0, k], squared = matrix[k, k].real, 0.0
        for j in range(size):
            mirror[j] = matrix[k, j] if j > k else 0
            squared += np.float64(mirror[j].real) ** 2 + np.float64(mirror[j].imag) ** 2
        bands[1, k] = norm = math.sqrt(squared)
        for j in range(size):  # the phase that makes the band above this row real
            vectors[k, j] *= turn
        if norm > _NEGLIGIBLE * largest:
            lead = math.sqrt(np.float64(mirror[k + 1].real) ** 2 + np.float64(mirror[k + 1].imag) ** 2)
            phase = mirror[k + 1] * (1 / lead) if lead else 1.0
            mirror[k + 1] += phase * norm
            for j in range(k + 1, size):
                mirror[j] *= (norm * (norm + lead)) ** -0.5
            _reflect_rows(matrix, k + 1, mirror)
            _reflect_columns(matrix, k + 1, k + 1, mirror, scratch[1])
            _reflect_columns(vectors, k + 1, ZERO, mirror, scratch[1])
            turn *= -phase
        else:
            bands[1, k] = 0


@kernel
def diagonalise(matrix: Array, precision: float, vectors: Array, scratch: Array, bands: Array) -> None:
    """Set the rows of `vectors` to the conjugate eigenvectors, and bands[0] to their eigenvalues, in no order.

    The matrix is square, in whole packs, and is overwritten. `scratch` has two such rows, and `bands` two of doubles.
    """
    _tridiagonalise(matrix, vectors, scratch, bands)
    size, diagonal, beside = len(matrix), bands[0], bands[1]
    for first in range(size):
        for _ in range(_MOST_SWEEPS):
            last = first
            while last + 1 < size and abs(beside[last]) > precision * (abs(diagonal[last]) + abs(diagonal[last + 1])):
                last += 1
            if last == first:
                break
            ratio = (diagonal[first + 1] - diagonal[first]) / (2 * beside[first])  # for Wilkinson's shift
            shift = diagonal[first] - beside[first] / (ratio + math.copysign(math.sqrt(ratio**2 + 1), ratio))
            along = diagonal[last] - shift
            sine, cosine, moved = 1.0, 1.0, 0.0
            for j in range(last - 1, first - 1, -1):
                across, kept = sine * beside[j], cosine * beside[j]
                beside[j + 1] = radius = math.sqrt(across**2 + along**2)
                sine, cosine = (across / radius, along / radius) if radius else (0.0, 1.0)
                lower = diagonal[j + 1] - moved
                mixed = (diagonal[j] - lower) * sine + 2 * cosine * kept
                moved = sine * mixed
                diagonal[j + 1], along = lower + moved, cosine * mixed - kept
                above, below = vectors[j], vectors[j + 1]
                for i in range(0, size, lanes(vectors)):
                    upper, under = load(above, i), load(below, i)
                    store(above, i, upper * cosine - under * sine)
                    store(below, i, upper * sine + under * cosine)
            diagonal[first] -= moved
            beside[first], beside[last] = along, 0.0
