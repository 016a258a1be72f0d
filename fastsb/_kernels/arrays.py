"""Single passes over whole coil arrays, for set-up: from k-space to the samples that E^H takes, and sums over coils."""

from typing import NamedTuple

import numpy as np

from fastsb._kernels.encoding import Axis, clear, fft
from fastsb._kernels.simd import lanes, load, power, product, store, total, transpose, zero
from fastsb._kernels.virtual_coils import mix_row
from fastsb._runtime.compiler import ZERO, helper, inlined, kernel
from fastsb._runtime.team import portion, shared_kernel
from fastsb._types import Array


@shared_kernel
def peak_bits(part: int, parts: int, bits: Array, unsigned: int, scratch: Array, out: Array) -> None:
    """The largest magnitude of any part down each column of complex numbers, whose floats are viewed as integers.

    Integer order is the order of magnitudes, with infinity and NaN on top, so nothing overflows or hides.
    """
    width = scratch.shape[1]
    for chunk in portion((bits.shape[1] + width - 1) // width, part, parts):
        peaks = scratch[part, : min(width, bits.shape[1] - chunk * width)]
        for i in range(len(peaks)):
            peaks[i] = 0
        for coil in range(len(bits)):
            row = bits[coil, chunk * width :]
            for i in range(len(peaks)):
                peaks[i] = max(peaks[i], bits.dtype.type(row[i] & unsigned))
        target = out[chunk * width // 2 :]
        for i in range(len(peaks) // 2):
            target[i] = max(peaks[2 * i], peaks[2 * i + 1])


@shared_kernel
def arrange(
    part: int, parts: int, source: Array, offsets: Array, stride: int, length: int, scale: float, out: Array
) -> None:
    """Set out[coil, row, i] to scale * source[coil, offsets[row] + i * stride], for i below `length`, and 0 beyond."""
    side = lanes(out)
    packed = length // side * side
    for group in portion((len(offsets) + side - 1) // side, part, parts):
        first, stop = group * side, min(group * side + side, len(offsets))
        tiled = stride > 1 and stop - first == side
        for at in range(first + 1, stop):
            tiled &= offsets[at] == offsets[at - 1] + 1
        for coil in range(len(out)):
            values, target = source[coil], out[coil]
            if tiled:
                matrix = values.reshape(len(values) // stride, stride)
                top, left = divmod(offsets[first], stride)
                for i in range(0, packed, side):
                    transpose(matrix, (top + i, left, 1), target, (first, i, 1))
            for at in range(first, stop):
                row = target[at]
                done = packed if tiled or stride == 1 else 0
                origin = row if tiled else values[offsets[at] :]
                for i in range(0, done, side):
                    store(row, i, load(origin, i) * scale)
                if length > packed:
                    store(row, packed, zero(row))
                for i in range(done, length):
                    row[i] = values[np.uintp(offsets[at] + i * stride)] * scale


@shared_kernel
def coil_power(part: int, parts: int, maps: Array, first: int, out: Array) -> None:
    """Sum the squared magnitudes of (coils, sets, rows, pitch) over the coils, into the rows from `first` on."""
    for which in range(len(out)):
        for at in portion(maps.shape[2], part, parts):
            target = out[which, first + at]
            for coil in range(len(maps)):
                row = maps[coil, which, at]
                for i in range(0, len(target), lanes(maps)):
                    value = power(load(row, i))
                    store(target, i, value + load(target, i) if coil else value)


@shared_kernel
def sum_coils(part: int, parts: int, source: Array, phases: Array, first: int, out: Array) -> None:
    """Set out[j, :, first + row] to the sum of phases[c] * source[c, :, row], over every coil c = j modulo len(out).

    Both are (coils, sets, rows, pitch). Rows that would lie beyond `out` are left out.
    """
    for which in range(source.shape[1]):
        for at in portion(min(source.shape[2], out.shape[2] - first), part, parts):
            for coil in range(len(source)):
                row, target = source[coil, which, at], out[coil % len(out), which, first + at]
                for i in range(0, len(row), lanes(out)):
                    value = product(load(row, i), phases[coil])
                    store(target, i, value + load(target, i) if coil >= len(out) else value)


@shared_kernel
def expand_sets(part: int, parts: int, maps: Array, images: Array, out: Array) -> None:
    """Set out[frame, coil] to the sum over the sets of maps[coil] * images[frame], each (sets, rows, pitch)."""
    for frame in range(len(images)):
        for job in portion(len(maps) * out.shape[2], part, parts):  # as the sweeps will divide them
            coil, at = divmod(job, out.shape[2])
            target = out[frame, coil, at]
            for which in range(maps.shape[1]):
                weights, row = maps[coil, which, at], images[frame, which, at]
                for i in range(0, len(row), lanes(out)):
                    value = product(load(weights, i), load(row, i))
                    store(target, i, value + load(target, i) if which else value)


@shared_kernel
def clear_portions(part: int, parts: int, images: Array) -> None:
    """Zero (images, words) such that each thread starts with its own rows of each in its cache."""
    for which in range(len(images)):
        own = portion(images.shape[1], part, parts)
        words = images[which, own.start : own.stop]
        for i in range(len(words)):
            words[i] = 0


@shared_kernel
def scaled_difference(part: int, parts: int, first: Array, second: Array, factor: float, out: Array) -> None:
    """Set `out` to factor * (first - second), each (images, rows, pitch)."""
    for which in range(len(out)):
        for at in portion(out.shape[1], part, parts):
            left, right, target = first[which, at], second[which, at], out[which, at]
            for i in range(0, len(target), lanes(out)):
                store(target, i, (load(left, i) - load(right, i)) * factor)


@kernel
def add_samples(source: Array, indices: Array, out: Array) -> None:
    """Add the columns `indices` of (coils, points) to those of `out`."""
    for coil in range(len(out)):
        values, sums = source[coil], out[coil]
        for j in range(len(indices)):
            sums[np.uintp(indices[j])] += values[np.uintp(indices[j])]


@inlined
def wrap_line(line: Array, margin: int, length: int, reach: int) -> None:
    """Continue the `length` values that follow `margin` periodically, by `reach` on both sides."""
    for i in range(reach):
        line[margin - 1 - i] = line[margin - 1 - i + length]
        line[margin + length + i] = line[margin + i]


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
