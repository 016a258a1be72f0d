"""The passes that FFTs are built from, with the coil maps applied on the way in and out.

An image is (sets, rows, pitch) and one coil's maps are alike; maps without sets stand for a unit coil. Each FFT runs
along a few contiguous rows, which are then transposed tile by tile so that the next axis is contiguous:

    image (z, y, x)  ->  transposed (kx, z, y)  ->  spectral (kx, ky, z)  ->  spectrum (kx, ky, kz)
"""

from typing import NamedTuple

from fastsb._kernels.simd import conj_product, keep, lanes, load, power, prefetch, product, store, transpose, zero
from fastsb._runtime.compiler import ZERO, helper, inlined
from fastsb._runtime.parallel import Team, call_address, portion, shared
from fastsb._types import Array


class Axis(NamedTuple):
    """The FFT along one axis."""

    execute: int
    forward: int
    backward: int
    length: int  # of the image; the FFT is longer where the axis is embedded
    buffers: Array  # (parts, 2, rows of a plan, pitch)


class Sweep(NamedTuple):
    """Plans and buffers to transform the last `rank` axes, one block of the other axes at a time.

    A workspace holds one block of one coil. Either each thread has its own, or the team works on the only one.
    """

    rank: int
    x: Axis
    y: Axis
    last: Axis  # x, y or z
    transposed: Array  # (workspaces, rows, pitch)
    spectral: Array  # (workspaces, rows, pitch), along the last axis; `transposed` itself for rank 2
    solo: Team


class Rows(NamedTuple):
    """Rows `start` to `stop` of each plane of a block."""

    block: int
    start: int
    stop: int


@inlined
def fft(axis: Axis, plan: int, source: Array, target: Array) -> None:
    call_address(axis.execute, plan, source.ctypes.data, target.ctypes.data)


@inlined
def clear(row: Array, start: int, stop: int) -> None:
    for i in range(start, stop, lanes(row)):
        store(row, i, zero(row))


@inlined
def rounded_up(count: int, step: int) -> int:
    return (count + step - 1) // step * step


@inlined
def team_of(sweep: Sweep, team: Team) -> Team:
    """Who works on a workspace."""
    return team if len(sweep.transposed) == 1 else sweep.solo


@helper
def expand(buffer: Array, maps: Array, image: Array, first: int, count: int, ahead: int) -> None:
    """Fill the buffer with `count` rows of one coil's image, padded with zeros; prefetch the maps `ahead` bytes on."""
    pitch = image.shape[2]
    for line in range(len(buffer)):
        target = buffer[line]
        clear(target, pitch if line < count else 0, len(target))
        if line >= count:
            continue
        source = image[0, first + line] if len(image) else maps[0, first + line]
        if len(maps) == 0 or len(image) == 0:
            for i in range(0, pitch, lanes(image)):
                store(target, i, load(source, i))
            continue
        weights = maps[0, first + line]
        for i in range(0, pitch, lanes(image)):
            prefetch(weights, i, ahead)
            store(target, i, product(load(weights, i), load(source, i)))
        for extra in range(1, len(maps)):
            source, weights = image[extra, first + line], maps[extra, first + line]
            for i in range(0, pitch, lanes(image)):
                store(target, i, load(target, i) + product(load(weights, i), load(source, i)))


@helper
def combine(buffer: Array, maps: Array, out: Array, first: int, count: int, length: int, add: bool, ahead: int) -> None:
    """The adjoint of `expand`. A set of `out` beyond those of the maps gathers the sum of squares."""
    pitch = out.shape[2]
    for line in range(count):
        source = buffer[line]
        for which in range(len(out)):
            target = out[which, first + line]
            if which < len(maps):
                weights = maps[which, first + line]
                for i in range(0, pitch, lanes(out)):
                    prefetch(weights, i, ahead)
                    value = conj_product(load(weights, i), load(source, i))
                    store(target, i, value + load(target, i) if add else value)
            else:
                for i in range(0, pitch, lanes(out)):
                    value = keep(load(source, i), length - i)
                    value = power(value) if len(maps) else value
                    store(target, i, value + load(target, i) if add else value)


@inlined
def weigh(row: Array, weights: Array) -> None:
    for i in range(0, len(weights), lanes(row)):
        store(row, i, load(row, i) * load(weights, i))


@inlined
def add_power(sums: Array, row: Array) -> None:
    for i in range(0, len(sums), lanes(row)):
        store(sums, i, load(sums, i) + power(load(row, i)))


@shared
def along_x(
    part: int, parts: int, sweep: Sweep, workspace: int, rows: Rows, maps: Array, coils: tuple[int, int, int],
    image: Array, out: Array,
) -> None:  # fmt: skip
    """Take one coil of a block from `transposed` into `out`, and put the next coil in its place while in cache.

    `coils` is (the first to reach `out`, the one that leaves, the one that enters), with -1 for none.
    """
    axis, transposed, side = sweep.x, sweep.transposed[workspace], lanes(out)
    near, far = axis.buffers[workspace + part, 0], axis.buffers[workspace + part, 1]
    earliest, leaving, entering = coils
    planes = sweep.last.length if sweep.rank == 3 else 1
    step = rounded_up(planes, side) if sweep.rank == 3 else 1
    groups = (rows.stop - rows.start + side - 1) // side
    next_group = side * maps.strides[2]
    for job in portion(planes * groups, part, parts):
        plane = job // groups
        y = rows.start + job % groups * side
        first = (rows.block * planes + plane) * sweep.y.length + y
        count = min(side, rows.stop - y)
        if leaving >= 0:
            for k in range(0, len(transposed) // step, side):
                transpose(transposed, (k * step + plane, y, step), far, (0, k, 1))
            fft(axis, axis.backward, far, near)
            combine(near, maps[leaving], out, first, count, axis.length, leaving > earliest, next_group)
        if entering >= 0:
            expand(near, maps[entering], image, first, count, next_group)
            fft(axis, axis.forward, near, far)
            for k in range(0, len(transposed) // step, side):
                transpose(far, (0, k, 1), transposed, (k * step + plane, y, step))


@shared
def along_y(part: int, parts: int, sweep: Sweep, workspace: int, back: bool) -> None:
    """Rank 3: from `transposed` to `spectral`, or back."""
    axis, transposed, spectral = sweep.y, sweep.transposed[workspace], sweep.spectral[workspace]
    far, side = axis.buffers[workspace + part, 1], lanes(transposed)
    depth = rounded_up(sweep.last.length, side)
    height = len(spectral) // (len(transposed) // depth)
    for job in portion(len(transposed) // side, part, parts):
        rows = transposed[job * side : (job + 1) * side]
        column, z = divmod(job * side, depth)
        if back:
            for k in range(0, height, side):
                transpose(spectral, (column * height + k, z, 1), far, (0, k, 1))
            fft(axis, axis.backward, far, rows)
        else:
            for line in range(side):
                filled = rounded_up(axis.length, side) if z + line < sweep.last.length else 0
                clear(rows[line], filled, rows.shape[1])
            fft(axis, axis.forward, rows, far)
            for k in range(0, height, side):
                transpose(far, (0, k, 1), spectral, (column * height + k, z, 1))


@inlined
def _filled(sweep: Sweep, rows: Rows) -> tuple[int, int]:
    """From and to where the lines along the last axis hold anything, in whole packs."""
    start, stop = (rows.start, rows.stop) if sweep.rank == 2 else (0, sweep.last.length)
    return start, rounded_up(stop, lanes(sweep.spectral))


@inlined
def _clear_unfilled(lines: Array, start: int, stop: int) -> None:
    for line in range(len(lines)):
        clear(lines[line], ZERO, start)
        clear(lines[line], stop, lines.shape[1])


@shared
def filter_last(part: int, parts: int, sweep: Sweep, workspace: int, rows: Rows, weights: Array, back: bool) -> None:
    """Transform the last axis. Then apply the weights and go `back`, or else add the power to the weights."""
    axis, spectral, side = sweep.last, sweep.spectral[workspace], lanes(sweep.spectral)
    far, (start, stop) = axis.buffers[workspace + part, 1], _filled(sweep, rows)
    for group in portion(len(spectral) // side, part, parts):
        first = group * side
        lines = spectral[first : first + side]
        _clear_unfilled(lines, start, stop)
        fft(axis, axis.forward, lines, far)
        if back:
            for line in range(side):
                weigh(far[line], weights[first + line])
            fft(axis, axis.backward, far, lines)
        else:
            for line in range(side):
                add_power(weights[first + line], far[line])


@shared
def along_last(part: int, parts: int, sweep: Sweep, workspace: int, rows: Rows, spectrum: Array, back: bool) -> None:
    """Transform `spectral` to a whole spectrum of the same shape, or back, which spoils the spectrum."""
    axis, spectral, side = sweep.last, sweep.spectral[workspace], lanes(sweep.spectral)
    for group in portion(len(spectral) // side, part, parts):
        lines = spectral[group * side : (group + 1) * side]
        if back:
            fft(axis, axis.backward, spectrum[group * side :], lines)
        else:
            _clear_unfilled(lines, *_filled(sweep, rows))
            fft(axis, axis.forward, lines, spectrum[group * side :])
