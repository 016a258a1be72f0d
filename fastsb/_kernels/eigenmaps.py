"""ESPIRiT's work for each pixel, a pack of pixels at a time: eigenvectors on a coarse grid, then interpolation."""

from typing import NamedTuple

from fastsb._kernels.simd import (
    conj_product,
    conjugate,
    joined_products,
    lanes,
    load,
    maximum,
    power,
    product,
    sqrt,
    store,
    swapped,
    zero,
)
from fastsb._runtime.compiler import helper
from fastsb._runtime.team import portion, shared_kernel
from fastsb._types import Array

_TINY = 1e-18


@helper
def _orthonormalise(vectors: Array, which: int, source: Array) -> None:
    """Set vectors[which] to the part of `source` that is new to the earlier sets, with unit norm, and then that norm.

    `vectors` is (sets, coils + 1, pack), and `source` is (coils, pack).
    """
    coils = len(source)
    for earlier in range(which):
        overlap = zero(source)
        for coil in range(coils):
            overlap += conj_product(load(vectors[earlier, coil], 0), load(source[coil], 0))
        for coil in range(coils):
            store(source[coil], 0, load(source[coil], 0) - product(overlap, load(vectors[earlier, coil], 0)))
    squared = zero(source)
    for coil in range(coils):
        squared += power(load(source[coil], 0))
    norm = sqrt(squared)
    store(vectors[which, coils], 0, norm)
    scale = (zero(source) + 1.0) / maximum(norm, _TINY)
    for coil in range(coils):
        store(vectors[which, coil], 0, load(source[coil], 0) * scale)


class Iteration(NamedTuple):
    """What `leading_eigenvectors` starts from, and works in."""

    first_set: Array  # (coils, points)
    other_sets: Array  # (sets - 1, coils), alike at all points
    steps: int
    matrices: Array  # (parts, coils + 1, coils, pack)
    vectors: Array  # (parts, sets, coils + 1, pack), zero at first


@shared_kernel
def leading_eigenvectors(
    part: int, parts: int, samples: Array, weights: Array, row_span: tuple[int, int], start: Iteration, out: Array
) -> None:
    """Orthogonal iteration on the Hermitian matrices G[row, x] = sum over l of samples[row, l] * weights[l, x].

    `row_span` is the first row's first point, and the length of a row. `out` is (sets, coils + 1, points), and gets
    the eigenvalues after the vectors.
    """
    (sets, coils), side, (origin, columns) = (len(out), out.shape[1] - 1), lanes(out), row_span
    matrix, image, vectors = start.matrices[part, :coils], start.matrices[part, coils], start.vectors[part]
    for row in portion(len(samples), part, parts):
        for i in range(0, columns, side):
            at, count = origin + row * columns + i, min(side, columns - i)
            for first in range(coils):
                for second in range(first + 1):
                    entry = zero(out)
                    for tap in range(len(weights)):
                        entry += load(weights[tap], i) * samples[row, tap, first, second]
                    store(matrix[second, first], 0, conjugate(entry))
                    store(matrix[first, second], 0, entry)
                for lane in range(count):
                    vectors[0, first, lane] = start.first_set[first, at + lane]
                for which in range(1, sets):
                    store(vectors[which, first], 0, zero(out) + start.other_sets[which - 1, first])
            for step in range(start.steps * sets):
                vector = vectors[step % sets]
                for first in range(coils):
                    straight = crossed = zero(out)
                    for second in range(coils):  # the conjugate of this column is the row
                        entry, value = load(matrix[second, first], 0), load(vector[second], 0)
                        straight += entry * value
                        crossed += entry * swapped(value)
                    store(image[first], 0, joined_products(straight, crossed))
                _orthonormalise(vectors, step % sets, image)
            for which in range(sets):
                for coil in range(coils + 1):
                    for lane in range(count):
                        out[which, coil, at + lane] = vectors[which, coil, lane]


@shared_kernel
def interpolate_maps(
    part: int, parts: int, coarse: Array, sources: Array, weights: Array, scratch: Array, out: Array
) -> None:
    """Set out[coil, set, row] to the weighted sum of coarse[set, sources[row], coil], with unit norm over the coils.

    `coarse` has one more entry after the coils, in both lanes; the maps are zero where its sum is not positive.
    `scratch` is (parts, coils + 2, pitch).
    """
    coils, pitch, side = len(out), out.shape[3], lanes(out)
    sums = scratch[part]
    margins, scales = sums[coils], sums[coils + 1]
    for which in range(len(coarse)):
        for row in portion(out.shape[2], part, parts):
            for coil in range(coils + 1):
                for tap in range(0, sources.shape[1], 4):
                    a, b, c, d = sources[row, tap : tap + 4]
                    w_a, w_b, w_c, w_d = weights[row, tap : tap + 4]
                    for i in range(0, pitch, side):
                        value = load(coarse[which, a, coil], i) * w_a + load(coarse[which, b, coil], i) * w_b
                        value += load(coarse[which, c, coil], i) * w_c + load(coarse[which, d, coil], i) * w_d
                        store(sums[coil], i, value + load(sums[coil], i) if tap else value)
            for i in range(0, pitch, side):
                squared, margin = zero(out), load(margins, i)
                for coil in range(coils):
                    squared += power(load(sums[coil], i))
                store(scales, i, maximum(margin, 0.0) / maximum(margin, _TINY) / maximum(sqrt(squared), _TINY))
            for coil in range(coils):
                for i in range(0, pitch, side):
                    store(out[coil, which, row], i, load(sums[coil], i) * load(scales, i))
