"""From k-space to the samples that E^H takes."""

from typing import NamedTuple

import numpy as np

from fastsb._kernels.simd import lanes, load, product, store, total, transpose, zero
from fastsb._kernels.sweeps import Axis, clear, fft
from fastsb._kernels.virtual_coils import mix_row
from fastsb._runtime.compiler import ZERO, helper
from fastsb._runtime.parallel import portion, shared_kernel
from fastsb._types import Array


class Picks(NamedTuple):
    """Flat indices into a coil's k-space, and the phases that centre the FFT there."""

    indices: Array
    phases: Array


@shared_kernel
def gather(
    part: int, parts: int, axis: Axis, kspace: Array, scale: float, points: Picks, readout: Picks, out: Array
) -> None:
    """Set out[coil, :, j] to the inverse FFT along the readout through point j. A readout of length 1 needs none."""
    near, far, side = axis.buffers[part, 0], axis.buffers[part, 1], lanes(out)
    groups = out.shape[2] // side
    for job in portion(len(kspace) * groups, part, parts):
        coil, group = divmod(job, groups)
        source, first = kspace[coil], group * side
        indices = points.indices[first : first + side]
        if len(readout.indices) == 1:
            row = out[coil, 0]
            clear(row, first, first + side)
            for line in range(len(indices)):
                row[first + line] = source[np.uintp(indices[line])]
            store(row, first, product(load(row, first) * scale, load(points.phases, first)))
            continue
        for line in range(0, len(indices), 4):  # four at a time, which mostly share their lines of the cache
            last = len(indices) - 1
            a, b = indices[line], indices[min(line + 1, last)]
            c, d = indices[min(line + 2, last)], indices[min(line + 3, last)]
            to_a, to_b, to_c, to_d = near[line], near[line + 1], near[line + 2], near[line + 3]
            for k in range(len(readout.indices)):
                at = readout.indices[k]
                to_a[k], to_b[k] = source[np.uintp(at + a)], source[np.uintp(at + b)]
                to_c[k], to_d[k] = source[np.uintp(at + c)], source[np.uintp(at + d)]
        for line in range(side):
            row = near[line]
            if line >= len(indices):
                clear(row, ZERO, len(row))
            for i in range(0, len(readout.phases), side):
                centred = product(load(readout.phases, i), load(row, i) * scale)
                store(row, i, product(centred, points.phases[first + line]))
        fft(axis, axis.backward, near, far)
        for k in range(0, out.shape[1], side):
            transpose(far, (0, k, 1), out[coil], (k, first, 1))


@helper
def _energy(values: Array, position: int, coils: int) -> float:
    result = 0.0
    for coil in range(coils):
        row, terms = values[coil, position], zero(values)
        for i in range(0, len(row), lanes(row)):
            terms += load(row, i) * load(row, i)
        result += total(terms)
    return result


@shared_kernel
def mix_samples(
    part: int, parts: int, values: Array, positions: int, step: int, mixing: Array, counts: Array, scratch: Array,
    sums: Array,
) -> None:  # fmt: skip
    """Form each block's virtual coils in place, where a block is `step` positions. Sum the energy before and after."""
    before = after = 0.0
    for position in portion(positions, part, parts):
        energy, block = _energy(values, position, len(values)), position // step
        before += energy
        if len(mixing):
            mix_row(mixing[block], ZERO, counts[block], values, position, values, position, scratch[part])
            energy = _energy(values, position, counts[block])
        after += energy
    sums[part, 0], sums[part, 1] = before, after
