"""Arrays as plans and packs need them: on a cache line, with rows of whole packs."""

import ctypes
import functools
import math
from typing import Any

import numpy as np

from fastsb._types import Array, Shape

PACK_BYTES = 64
COMPACT = np.dtype(np.int32)  # for complex numbers whose parts lie within 1; kernels keep each in 16 bits

# glibc hands freed memory back to the system once it exceeds twice the largest block freed so far, up to 64 MB.
# Faulting the work arrays in again took a third of a 256 x 256 reconstruction, so free one large, untouched block.
np.empty(31 << 20, np.uint8)

_first_byte = ctypes.c_char.from_buffer  # several times faster than NumPy's own ways to an address


def aligned_empty(shape: Shape, dtype: Any, allocate: Any = np.empty) -> Array:
    memory = allocate(math.prod(shape) * np.dtype(dtype).itemsize + PACK_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, -ctypes.addressof(_first_byte(memory)) % PACK_BYTES)


def aligned_zeros(shape: Shape, dtype: Any) -> Array:
    return aligned_empty(shape, dtype, np.zeros)


@functools.cache
def pack_length(dtype: Any) -> int:
    return PACK_BYTES // np.dtype(dtype).itemsize


def whole_packs(length: int, dtype: Any) -> int:
    return length + -length % pack_length(dtype)
