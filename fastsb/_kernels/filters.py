"""Sparse real matrices along one axis of an image, as wavelets and interpolation need them."""

from typing import NamedTuple, Self

import numpy as np

from fastsb._kernels.simd import lanes, load, store, zero
from fastsb._runtime.team import portion, shared_kernel
from fastsb._types import Array


class Taps(NamedTuple):
    """Output k is the sum over t of weights[k, t] * input[sources[k, t]]."""

    sources: Array
    weights: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """Keep the entries of a dense matrix that are not zero."""
        sources = np.argsort(matrix == 0, 1, kind="stable")[:, : np.count_nonzero(matrix, 1).max()]
        return cls(sources.astype(np.uintp, "C"), np.take_along_axis(matrix, sources, 1).copy())


@shared_kernel
def filter_along_rows(part: int, parts: int, taps: Taps, rows: Array, out: Array) -> None:
    """Filter each row of (rows, length)."""
    for at in portion(len(out), part, parts):
        row = rows[at]
        for k in range(out.shape[1]):
            real = imag = taps.weights.dtype.type(0)
            for tap in range(taps.sources.shape[1]):
                value, weight = row[taps.sources[k, tap]], taps.weights[k, tap]
                real, imag = real + weight * value.real, imag + weight * value.imag
            out[at, k] = complex(real, imag)


@shared_kernel
def filter_across_rows(part: int, parts: int, taps: Taps, planes: Array, out: Array) -> None:
    """Filter (planes, rows, pitch) along its middle axis."""
    for job in portion(len(out) * out.shape[1], part, parts):
        plane, k = divmod(job, out.shape[1])
        for i in range(0, out.shape[2], lanes(out)):
            value = zero(out)
            for tap in range(taps.sources.shape[1]):
                value += load(planes[plane, taps.sources[k, tap]], i) * taps.weights[k, tap]
            store(out[plane, k], i, value)
