"""Coil maps and FFTs in one sweep: N = S^H F^H R F S, any other circulant, and the halves of N that set-up needs.

An image is (sets, rows, pitch) and maps are (coils, sets, rows, pitch); maps without sets stand for one unit coil.
Each FFT runs along a few contiguous rows, which are then turned tile by tile so that the next axis is contiguous:

    image (z, y, x)  ->  turned (kx, z, y)  ->  turned again (kx, ky, z)  ->  spectrum (kx, ky, kz)
"""

from typing import NamedTuple

import numpy as np

from fastsb._kernels.simd import (
    conj_product,
    keep,
    lanes,
    load,
    power,
    prefetch,
    product,
    store,
    total,
    transpose,
    zero,
)
from fastsb._runtime.compiler import ZERO, helper, inlined, kernel
from fastsb._runtime.parallel import call_address, share, shared
from fastsb._types import Array


class Axis(NamedTuple):
    """The FFT along one axis."""

    execute: int
    forward: int
    backward: int
    length: int  # of the image; the FFT is longer where the axis is embedded
    buffers: Array  # (parts, 2, rows of a plan, pitch)


class Sweep(NamedTuple):
    """Plans and buffers to transform the last `rank` axes, one block of the other axes at a time."""

    rank: int
    x: Axis
    y: Axis
    last: Axis  # x, y or z
    extents: Array  # (blocks, 2): the rows of each block that the maps reach
    turned: Array  # (slots, rows, pitch)
    spectral: Array  # (slots, rows, pitch), along the last axis; `turned` itself for rank 2
    solo: Array  # a mailbox for one


class Samples(NamedTuple):
    """Where the acquired points go in the spectrum, row by row."""

    starts: Array
    columns: Array
    sources: Array  # flat indices into a coil's k-space
    phases: Array


class Data(NamedTuple):
    samples: Samples
    kspace: Array  # (coils, points)
    scale: float


@inlined
def _fft(axis: Axis, plan: int, source: Array, target: Array) -> None:
    call_address(axis.execute, plan, source.ctypes.data, target.ctypes.data)


@inlined
def _clear(row: Array, start: int, stop: int) -> None:
    for i in range(start, stop, lanes(row)):
        store(row, i, zero(row))


@helper
def _expand(buffer: Array, maps: Array, image: Array, first: int, count: int, ahead: int) -> None:
    """Fill the buffer with `count` rows of one coil's image, padded with zeros; prefetch the maps `ahead` bytes on."""
    pitch = image.shape[2]
    for line in range(len(buffer)):
        target = buffer[line]
        _clear(target, pitch if line < count else 0, len(target))
        if line >= count:
            continue
        source = image[0, first + line]
        if len(maps) == 0:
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
def _combine(
    buffer: Array, maps: Array, out: Array, first: int, count: int, length: int, add: bool, ahead: int
) -> None:
    """The adjoint of `_expand`. A set of `out` beyond those of the maps gathers the sum of squares."""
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
def _weigh(row: Array, weights: Array) -> None:
    for i in range(0, len(weights), lanes(row)):
        store(row, i, load(row, i) * load(weights, i))


@inlined
def _add_power(sums: Array, row: Array) -> None:
    for i in range(0, len(sums), lanes(row)):
        store(sums, i, load(sums, i) + power(load(row, i)))


@shared
def _lines(
    part: int, parts: int, axis: Axis, extent: Array, maps: Array, image: Array, spectra: Array, out: Array
) -> None:
    """Rank 1: each few rows pass through every coil while they are in cache. With no `out`, sum their power."""
    near, far = axis.buffers[part, 0], axis.buffers[part, 1]
    batch = len(near)
    for group in share((extent[1] - extent[0] + batch - 1) // batch, part, parts):
        first = extent[0] + group * batch
        count = min(batch, extent[1] - first)
        for coil in range(len(maps)):
            _expand(near, maps[coil], image, first, count, ZERO)
            _fft(axis, axis.forward, near, far)
            if len(out) == 0:
                for line in range(count):
                    _add_power(spectra[part, 0], far[line])
                continue
            for line in range(count):
                _weigh(far[line], spectra[0, 0])
            _fft(axis, axis.backward, far, near)
            _combine(near, maps[coil], out[0], first, count, axis.length, coil > 0, maps.strides[0])


@shared
def _along_x(
    part: int, parts: int, sweep: Sweep, slot: int, block: int, maps: Array, coils: tuple[int, int, int], image: Array,
    out: Array,
) -> None:  # fmt: skip
    """Take one coil of a block from `turned` into `out`, and put the next coil's image in its place while in cache.

    `coils` is (the first to reach `out`, the one that leaves, the one that enters), with -1 for none.
    """
    axis, turned, side = sweep.x, sweep.turned[slot], lanes(out)
    near, far = axis.buffers[slot + part, 0], axis.buffers[slot + part, 1]
    earliest, leaving, entering = coils
    planes = sweep.last.length if sweep.rank == 3 else 1
    step = (planes + side - 1) // side * side if sweep.rank == 3 else 1
    start, stop = sweep.extents[block, 0], sweep.extents[block, 1]
    groups = (stop - start + side - 1) // side
    next_group = side * maps.strides[2]
    for job in share(planes * groups, part, parts):
        plane, y = job // groups, start + job % groups * side
        first, count = (block * planes + plane) * sweep.y.length + y, min(side, stop - y)
        if leaving >= 0:
            for k in range(0, len(turned) // step, side):
                transpose(turned, (k * step + plane, y, step), far, (0, k, 1))
            _fft(axis, axis.backward, far, near)
            _combine(near, maps[leaving], out, first, count, axis.length, leaving > earliest, next_group)
        if entering >= 0:
            _expand(near, maps[entering], image, first, count, next_group)
            _fft(axis, axis.forward, near, far)
            for k in range(0, len(turned) // step, side):
                transpose(far, (0, k, 1), turned, (k * step + plane, y, step))


@shared
def _along_y(part: int, parts: int, sweep: Sweep, slot: int, back: bool) -> None:
    """Rank 3: from `turned` to `spectral`, or back."""
    axis, turned, spectral, side = sweep.y, sweep.turned[slot], sweep.spectral[slot], lanes(sweep.turned)
    far = axis.buffers[slot + part, 1]
    groups = (sweep.last.length + side - 1) // side
    height = len(spectral) // (len(turned) // (groups * side))
    for job in share(len(turned) // side, part, parts):
        rows, corner, z = turned[job * side : (job + 1) * side], job // groups * height, job % groups * side
        if back:
            for k in range(0, height, side):
                transpose(spectral, (corner + k, z, 1), far, (0, k, 1))
            _fft(axis, axis.backward, far, rows)
        else:
            for line in range(side):
                row = rows[line]
                _clear(row, (axis.length + side - 1) // side * side if z + line < sweep.last.length else 0, len(row))
            _fft(axis, axis.forward, rows, far)
            for k in range(0, height, side):
                transpose(far, (0, k, 1), spectral, (corner + k, z, 1))


@shared
def _along_last(part: int, parts: int, sweep: Sweep, slot: int, block: int, spectrum: Array, back: bool) -> None:
    """Transform the last axis. Then weigh by the spectrum and go `back`, or else add the power to the spectrum."""
    axis, spectral, side = sweep.last, sweep.spectral[slot], lanes(sweep.spectral)
    far = axis.buffers[slot + part, 1]
    start, stop = (sweep.extents[block, 0], sweep.extents[block, 1]) if sweep.rank == 2 else (0, axis.length)
    for group in share(len(spectral) // side, part, parts):
        rows = spectral[group * side : (group + 1) * side]
        for line in range(side):
            _clear(rows[line], ZERO, start)
            _clear(rows[line], (stop + side - 1) // side * side, rows.shape[1])
        _fft(axis, axis.forward, rows, far)
        if back:
            for line in range(side):
                _weigh(far[line], spectrum[group * side + line])
            _fft(axis, axis.backward, far, rows)
        else:
            for line in range(side):
                _add_power(spectrum[group * side + line], far[line])


@shared
def _scatter(
    part: int, parts: int, sweep: Sweep, slot: int, samples: Samples, kspace: Array, scale: float, energy: Array
) -> None:
    """Place one coil's samples in the spectrum, sum their power, and transform the last axis back."""
    axis, spectral, side = sweep.last, sweep.spectral[slot], lanes(sweep.spectral)
    far = axis.buffers[slot + part, 1]
    result = 0.0
    for group in share(len(spectral) // side, part, parts):
        for line in range(side):
            row, at, terms = far[line], group * side + line, zero(far)
            _clear(row, ZERO, len(row))
            for j in range(np.uintp(samples.starts[at]), np.uintp(samples.starts[at + 1])):
                value = kspace[np.uintp(samples.sources[j])] * scale
                row[np.uintp(samples.columns[j])] = value * samples.phases[j]
            for i in range(0, len(row), side):
                terms += load(row, i) * load(row, i)
            result += total(terms)
        _fft(axis, axis.backward, far, spectral[group * side : (group + 1) * side])
    energy[slot + part] += result


@inlined
def _coil_group(sweep: Sweep, team: Array, slot: int, coils: int, groups: int) -> tuple[Array, range]:
    """Who works on a slot, and on which coils: one thread on its own group, or the whole team on the only slot."""
    return team if len(sweep.turned) == 1 else sweep.solo, share(coils, slot % groups, groups)


@helper
def _filter_slot(team: Array, sweep: Sweep, slot: int, maps: Array, image: Array, spectra: Array, out: Array) -> None:
    slots, blocks, back = len(sweep.turned), len(sweep.extents), len(out) > 0
    groups = slots if blocks == 1 else 1
    team, coils = _coil_group(sweep, team, slot, len(maps), groups)
    for block in range(slot // groups, blocks, slots // groups):  # dealt in turn, since extents vary along z
        if sweep.extents[block, 0] == sweep.extents[block, 1]:
            continue
        for coil in range(coils.start, coils.stop + 1):
            leaving, entering = coil - 1 if back and coil > coils.start else -1, coil if coil < coils.stop else -1
            target = out[slot % groups] if back else image
            _along_x(team, (sweep, slot, block, maps, (coils.start, leaving, entering), image, target))
            if entering < 0:
                break
            if sweep.rank == 3:
                _along_y(team, (sweep, slot, False))
            _along_last(team, (sweep, slot, block, spectra[0 if back else slot], back))
            if sweep.rank == 3 and back:
                _along_y(team, (sweep, slot, True))


@shared
def _filter_slots(part: int, parts: int, sweep: Sweep, maps: Array, image: Array, spectra: Array, out: Array) -> None:
    if part < len(sweep.turned):
        _filter_slot(sweep.solo, sweep, part, maps, image, spectra, out)


@kernel
def apply_circulant(team: Array, sweep: Sweep, maps: Array, image: Array, spectra: Array, out: Array) -> None:
    """Sum S^H F^H diag(spectra[0]) F S image over the coils; `out` is (groups, *image), a partial sum for each.

    With an empty `out`, add the power of F S image to `spectra`, which then holds a partial sum for each part.
    Rows outside the extents are not written.
    """
    if sweep.rank == 1:
        _lines(team, (sweep.x, sweep.extents[0], maps, image, spectra, out))
    elif len(sweep.turned) == 1:
        _filter_slot(team, sweep, ZERO, maps, image, spectra, out)
    else:
        _filter_slots(team, (sweep, maps, image, spectra, out))


@helper
def _adjoint_slot(team: Array, sweep: Sweep, slot: int, maps: Array, data: Data, out: Array, energy: Array) -> None:
    team, coils = _coil_group(sweep, team, slot, len(maps), len(out))
    for coil in coils:
        _scatter(team, (sweep, slot, data.samples, data.kspace[coil], data.scale, energy))
        if sweep.rank == 3:
            _along_y(team, (sweep, slot, True))
        _along_x(team, (sweep, slot, 0, maps, (coils.start, coil, -1), out[slot], out[slot]))


@shared
def _adjoint_slots(part: int, parts: int, sweep: Sweep, maps: Array, data: Data, out: Array, energy: Array) -> None:
    if part < len(sweep.turned):
        _adjoint_slot(sweep.solo, sweep, part, maps, data, out, energy)


@kernel
def apply_adjoint(team: Array, sweep: Sweep, maps: Array, data: Data, out: Array, energy: Array) -> None:
    """Sum S^H F^H of the data over the coils. `out` has a partial sum for each slot, `energy` one for each part."""
    if len(sweep.turned) == 1:
        _adjoint_slot(team, sweep, ZERO, maps, data, out, energy)
    else:
        _adjoint_slots(team, (sweep, maps, data, out, energy))
