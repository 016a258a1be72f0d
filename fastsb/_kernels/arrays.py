"""Single passes over whole coil arrays, for set-up."""

import numpy as np

from fastsb._kernels.simd import lanes, load, maximum, power, product, store, total, transpose, zero
from fastsb._runtime.compiler import inlined, kernel
from fastsb._runtime.parallel import portion, shared_kernel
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
def coil_power(part: int, parts: int, maps: Array, out: Array) -> None:
    """Sum the squared magnitudes of (coils, sets, rows, pitch) over the coils."""
    for which in range(len(out)):
        for at in portion(out.shape[1], part, parts):
            target = out[which, at]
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
def power_and_sums(part: int, parts: int, maps: Array, phases: Array, first: int, powers: Array, sums: Array) -> None:
    """Do `coil_power` and `sum_coils` in one pass, both into the rows from `first` on. There may be no `sums`."""
    for which in range(maps.shape[1]):
        for at in portion(maps.shape[2], part, parts):
            summed = powers[which, first + at]
            for coil in range(len(maps)):
                row = maps[coil, which, at]
                for i in range(0, len(row), lanes(maps)):
                    value = power(load(row, i))
                    store(summed, i, value + load(summed, i) if coil else value)
                if len(sums):
                    target = sums[coil % len(sums), which, first + at]
                    for i in range(0, len(row), lanes(maps)):
                        value = product(load(row, i), phases[coil])
                        store(target, i, value + load(target, i) if coil >= len(sums) else value)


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


@shared_kernel
def weigh_images(part: int, parts: int, images: Array, gains: Array, factor: float, out: Array, sums: Array) -> None:
    """Set `out` to (frames, sets, rows, pitch) times the sets' real `gains`, and then times `factor`.

    Each part's first sum is its largest real or imaginary part, to within a factor of 16; or NaN if any is not finite.
    """
    peaks = flaws = zero(out)
    for frame in range(len(out)):
        for which in range(out.shape[1]):
            for at in portion(out.shape[2], part, parts):
                row, weights, target = images[frame, which, at], gains[which, at], out[frame, which, at]
                for i in range(0, len(row), lanes(out)):
                    value = load(row, i) * load(weights, i) * factor
                    store(target, i, value)
                    peaks, flaws = maximum(maximum(peaks, value), value * -1.0), flaws + value * 0.0
    sums[part, 0] = total(peaks / 16 + flaws)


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
