"""Where the object is, and so where the maps are not zero."""

import numpy as np

from fastsb._types import Array


def holes(inside: Array) -> Array:
    """The points that `inside` encloses. The outside floods in from a border, on the bits of one long integer."""
    long_axes = inside.squeeze()
    padded = np.ones([length + 2 for length in long_axes.shape], bool)
    interior = (slice(1, -1),) * padded.ndim
    padded[interior] = ~long_axes
    empty = int.from_bytes(np.packbits(padded, bitorder="little").tobytes(), "little")
    flooded, before = 1 | 1 << padded.size - 1, 0  # the first corner and the last
    while flooded != before:
        before = flooded
        for stride in padded.strides:
            flooded |= (flooded << stride | flooded >> stride) & empty
    enclosed = np.frombuffer((empty & ~flooded).to_bytes(padded.size // 8 + 1, "little"), np.uint8)
    bits = np.unpackbits(enclosed, count=padded.size, bitorder="little")
    return bits.view(bool).reshape(padded.shape)[interior].reshape(inside.shape)
