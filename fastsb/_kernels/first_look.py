"""Recognising ordinary, centred k-space at little cost. `fastsb._checks.appearance` looks into anything else."""

import numpy as np

from fastsb._checks.appearance import ALIKE, CLEAR, SHORT_AXIS, WIDEST_PEAK
from fastsb._runtime.compiler import helper, kernel
from fastsb._types import Array

_REACH = 3  # of the neighbourhoods that `appearance` looks at


@helper
def _power(kspace: Array, mask: Array, at: int) -> float:
    """The largest over the coils; zero where nothing is sampled."""
    result = 0.0
    for coil in range(len(kspace) if mask[at] else 0):
        value = np.complex128(kspace[coil, at])
        result = max(result, value.real * value.real + value.imag * value.imag)
    return result


@helper
def _is_narrow_peak(kspace: Array, mask: Array, peak: int, length: int, stride: int) -> bool:
    """Whether a point is the top of its line, and stands clear above most of the far half of it."""
    top, position = _power(kspace, mask, peak), peak // stride % length
    high = far = far_and_high = 0
    for step in range(length):
        power = _power(kspace, mask, peak + ((position + step) % length - position) * stride)
        if power > top:
            return False
        high += power > top / 16
        if 0 <= step - (length + 3) // 4 < length // 2:
            far += power > 0
            far_and_high += power * CLEAR**2 >= top
    is_placed = abs(position - length // 2) <= (2 if length >= 32 else 1)
    return is_placed and high <= max(WIDEST_PEAK * length, SHORT_AXIS) and 2 * far_and_high < max(far, 1)


@helper
def _neighbour(lengths: tuple[int, int, int], point: int, number: int) -> int:
    """The flat index of one of the 7 x 7 x 7 points around another, or -1 beyond the grid."""
    side, stride, result = 2 * _REACH + 1, 1, 0
    for axis in range(2, -1, -1):
        position = point // stride % lengths[axis] + number % side - _REACH
        if not 0 <= position < lengths[axis]:
            return -1
        result, stride, number = result + position * stride, stride * lengths[axis], number // side
    return result


@kernel
def looks_centred(kspace: Array, mask: Array, lengths: tuple[int, int, int]) -> bool:
    """Whether (coils, points) has a narrow, complex peak at its centre, around which neighbours are alike."""
    side, strides = 2 * _REACH + 1, (lengths[1] * lengths[2], lengths[2], 1)
    centre = lengths[0] // 2 * strides[0] + lengths[1] // 2 * strides[1] + lengths[2] // 2
    peak, top = centre, 0.0
    for number in range(side**3):
        at = _neighbour(lengths, centre, number)
        power = _power(kspace, mask, at) if at >= 0 else 0.0
        if power > top:
            peak, top = at, power
    for axis in range(3 if top else 0):
        if not _is_narrow_peak(kspace, mask, peak, lengths[axis], strides[axis]):
            return False
        real = imag = alike = 0.0
        for number in range(side**3 if lengths[axis] > 1 else 0):
            at, step = _neighbour(lengths, peak, number), side ** (2 - axis)
            before = _neighbour(lengths, peak, number - step) if number // step % side else -1
            for coil in range(len(kspace) if at >= 0 and mask[at] else 0):
                value = np.complex128(kspace[coil, at])
                real, imag = real + value.real * value.real, imag + value.imag * value.imag
                if before >= 0 and mask[before]:
                    alike += value.real * kspace[coil, before].real + value.imag * kspace[coil, before].imag
        if lengths[axis] > 1 and not (real and imag and alike > ALIKE * (real + imag)):
            return False
    return top > 0
