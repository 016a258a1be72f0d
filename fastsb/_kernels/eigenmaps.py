"""ESPIRiT's work for each pixel, a pack of pixels at a time: eigenvectors on a coarse grid, then interpolation."""

import numpy as np

from fastsb._kernels.simd import (
    complex_total,
    conj_product,
    conjugate,
    lanes,
    load,
    maximum,
    power,
    product,
    sqrt,
    store,
    total,
    zero,
)
from fastsb._runtime.compiler import helper, kernel
from fastsb._runtime.parallel import portion, shared_kernel
from fastsb._types import Array

_TINY = 1e-18
_NEAR_ZERO = 0.01  # the squared overlap below which a point counts as a zero of the reference


@helper
def _orthonormalise(vectors: Array, which: int, i: int, source: Array, norms: Array) -> None:
    """Store the part of `source`, (coils, pack), that is new to the earlier sets as unit vectors, and its norm."""
    coils = len(source)
    for earlier in range(which):
        overlap = zero(source)
        for coil in range(coils):
            overlap += conj_product(load(vectors[earlier, coil], i), load(source[coil], 0))
        for coil in range(coils):
            store(source[coil], 0, load(source[coil], 0) - product(overlap, load(vectors[earlier, coil], i)))
    squared = zero(source)
    for coil in range(coils):
        squared += power(load(source[coil], 0))
    norm = sqrt(squared)
    store(norms, i, norm)
    scale = (zero(source) + 1.0) / maximum(norm, _TINY)
    for coil in range(coils):
        store(vectors[which, coil], i, load(source[coil], 0) * scale)


@shared_kernel
def leading_eigenvectors(
    part: int, parts: int, samples: Array, weights: Array, steps: int, vectors: Array, values: Array, scratch: Array
) -> None:
    """Orthogonal iteration on the Hermitian matrices G[row, x] = sum over l of samples[row, l] * weights[l, x].

    `vectors`, (rows, sets, coils, pitch), holds the start. `scratch` is (parts, coils + 1, coils, pack).
    """
    coils = vectors.shape[2]
    matrix, image = scratch[part, :coils], scratch[part, coils]
    for row in portion(len(vectors), part, parts):
        for i in range(0, vectors.shape[3], lanes(vectors)):
            for first in range(coils):
                for second in range(first + 1):
                    entry = zero(vectors)
                    for tap in range(len(weights)):
                        entry += load(weights[tap], i) * samples[row, tap, first, second]
                    store(matrix[second, first], 0, conjugate(entry))
                    store(matrix[first, second], 0, entry)
            for _ in range(steps):
                for which in range(vectors.shape[1]):
                    vector = vectors[row, which]
                    for first in range(coils):
                        entry = zero(vectors)
                        for second in range(coils):
                            entry += product(load(matrix[first, second], 0), load(vector[second], i))
                        store(image[first], 0, entry)
                    _orthonormalise(vectors[row], which, i, image, values[row, which])


@kernel
def steer_phase(vectors: Array, steps: int, scratch: Array) -> None:
    """Take from each set's (coils + 1, points) the phase of its overlap with one reference vector.

    The reference starts as the first coil, and climbs the mean logarithm of the overlaps, which steers it away from
    zeros. The last row is 1 at the points that count, and 0 elsewhere. `scratch` is (coils + 1, coils in whole packs).
    """
    coils, side = len(scratch) - 1, lanes(vectors)
    reference = scratch[coils]
    for own in vectors:
        counted = zero(vectors)
        for i in range(0, own.shape[1], side):
            counted += load(own[coils], i)
        share = 1 / max(total(counted), 1.0)
        for coil in range(coils):
            reference[coil] = coil == 0
        for step in range(steps + 1):
            for i in range(0, own.shape[1], side):
                overlap = zero(vectors)
                for coil in range(coils):
                    overlap += product(load(own[coil], i), reference[coil].conjugate())
                if step == steps:
                    overlap += vectors.dtype.type(_TINY)
                    turn = overlap / maximum(sqrt(power(overlap)), _TINY)
                    for coil in range(coils):
                        store(own[coil], i, conj_product(turn, load(own[coil], i)))
                    continue
                pull = overlap * power(load(own[coils], i)) / (power(overlap) + _NEAR_ZERO) * share
                for coil in range(coils):
                    term = conj_product(pull, load(own[coil], i))
                    store(scratch[coil], 0, term + load(scratch[coil], 0) if i else term)
            squared = 0.0
            for coil in range(coils):
                reference[coil] += complex_total(load(scratch[coil], 0))
                squared += reference[coil].real ** 2 + reference[coil].imag ** 2
            for coil in range(coils):
                reference[coil] *= squared**-0.5


@shared_kernel
def interpolate_rows(part: int, parts: int, coarse: Array, sources: Array, weights: Array, out: Array) -> None:
    """Set out[row, x] to the weighted sum of coarse[row, sources[x]]."""
    for row in portion(len(out), part, parts):
        values, target = coarse[row], out[row]
        for x in range(len(sources)):
            real = imag = weights.dtype.type(0)
            for tap in range(4):
                value = values[np.uintp(sources[x, tap])]
                real += value.real * weights[x, tap]
                imag += value.imag * weights[x, tap]
            target[x] = complex(real, imag)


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
