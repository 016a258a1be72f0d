"""FFT sweeps with the coil maps applied on the way in and out: N = S^H F^H R F S or any other circulant, and E^H.

An image is (sets, rows, pitch) and one coil's maps are alike; maps without sets stand for a unit coil. Each FFT runs
along a few contiguous rows, which are then transposed tile by tile so that the next axis is contiguous:

    image (z, y, x)  ->  transposed (kx, z, y)  ->  spectral (kx, ky, z)  ->  spectrum (kx, ky, kz)
"""

from typing import NamedTuple

import numpy as np

from fastsb._kernels.simd import conj_product, keep, lanes, load, power, prefetch, product, store, transpose, zero
from fastsb._runtime.compiler import ZERO, helper, inlined, kernel
from fastsb._runtime.team import Team, call_address, for_each, portion, shared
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


class Coils(NamedTuple):
    """Maps in blocks of rows. Each block has its own virtual coils, and leaves the rest of `maps` unset."""

    maps: Array  # (coils, sets, rows, pitch)
    blocks: Array  # (blocks, 3): how many coils, and the rows within the block from and to which they reach
    block_rows: int
    segments: int = 1  # the coils take so many circulants in turn; only for a rank above 1


class Samples(NamedTuple):
    """Data that are transformed along the readout already, where that separates."""

    values: Array  # (coils, positions along the readout, samples)
    targets: Array  # the flat index of each sample in a spectrum
    adds: bool = False  # whether their image goes on top of what is there


@for_each
def _filter_lines(part: int, item: int, axis: Axis, coils: Coils, images: Array, weights: Array, out: Array) -> None:
    """Rank 1: each few rows of one block and frame pass through every coil while they are in cache."""
    near, far, maps = axis.buffers[part, 0], axis.buffers[part, 1], coils.maps
    block, frame = divmod(item, len(images))
    top = block * coils.block_rows
    stop = top + coils.blocks[block, 2]
    for first in range(top + coils.blocks[block, 1], stop, len(near)):
        count = min(len(near), stop - first)
        for coil in range(coils.blocks[block, 0]):
            expand(near, maps[coil], images[frame], first, count, ZERO)
            fft(axis, axis.forward, near, far)
            if len(out) == 0:
                for line in range(count):
                    add_power(weights[part, 0], far[line])
                continue
            for line in range(count):
                weigh(far[line], weights[frame % len(weights), 0])
            fft(axis, axis.backward, far, near)
            is_last = coil + 1 == coils.blocks[block, 0]
            next_maps = count * maps.strides[2] - coil * maps.strides[0] if is_last else maps.strides[0]
            combine(near, maps[coil], out[0, frame], first, count, axis.length, coil > 0, next_maps)


@inlined
def _coil_groups(sweep: Sweep, items: int) -> int:
    """Workspaces divide the items among them or, if there is only one, its coils."""
    return len(sweep.transposed) if items == 1 else 1


class _Round(NamedTuple):
    """Some of the work on the blocks of all frames: each block's coils from `first_coil` on, in so many groups."""

    first_block: int
    blocks: int
    first_coil: int
    coils_left_out: int
    groups: int


@for_each
def _filter_blocks(
    part: int, item: int, work: _Round, team: Team, sweep: Sweep, coils: Coils, images: Array, weights: Array,
    out: Array,
) -> None:  # fmt: skip
    workspace = item if work.blocks * work.groups <= len(sweep.transposed) else part
    block, frame = divmod(work.first_block + item // work.groups, len(images))
    group, back = item % work.groups, len(out) > 0
    rows = Rows(block, coils.blocks[block, 1], coils.blocks[block, 2])
    own = portion(coils.blocks[block, 0] - work.first_coil - work.coils_left_out, group, work.groups)
    start, stop = work.first_coil + own.start, work.first_coil + own.stop
    target = out[group, frame] if back else images[frame]
    for coil in range(start, stop + 1):
        leaving = coil - 1 if back and coil > start else -1
        entering = coil if coil < stop else -1
        turn = (own.start, leaving, entering)
        along_x(team, (sweep, workspace, rows, coils.maps, turn, images[frame], target))
        if entering < 0:
            break
        if sweep.rank == 3:
            along_y(team, (sweep, workspace, False))
        circulant = (frame * coils.segments + coil % coils.segments) % len(weights) if back else workspace
        filter_last(team, (sweep, workspace, rows, weights[circulant], back))
        if sweep.rank == 3 and back:
            along_y(team, (sweep, workspace, True))


@inlined
def _across_workspaces(sweep: Sweep, team: Team) -> Team:
    return sweep.solo if len(sweep.transposed) == 1 else team


@kernel
def apply_circulant(team: Team, sweep: Sweep, coils: Coils, images: Array, weights: Array, out: Array) -> None:
    """Sum S^H F^H diag(weights) F S image over the coils, for each frame of (frames, sets, rows, pitch).

    The frames have their own weights, or share one set. `out` is (groups, *images), with a partial sum for each group
    of coils. Rows that no coil reaches are not written. With an empty `out`, add the power of F S image to `weights`,
    which then holds a partial sum for each part; an image without sets then stands for ones.
    """
    items, helps = len(images) * len(coils.blocks), len(out) > 0
    if sweep.rank == 1:
        _filter_lines(team, (sweep.x, coils, images, weights, out), items, helps)
        return
    # One block or coil that is left over would keep all other threads waiting, so they do it together.
    workspaces, last_coil = len(sweep.transposed), coils.blocks[0, 0] - 1
    odd_block = int(items > 1 and items % workspaces == 1)
    odd_coil = int(items == 1 and last_coil > 0 and (last_coil + 1) % workspaces == 1)
    work = _Round(0, items - odd_block, 0, odd_coil, _coil_groups(sweep, items))
    arguments = (work, team_of(sweep, team), sweep, coils, images, weights, out)
    _filter_blocks(_across_workspaces(sweep, team), arguments, work.blocks * work.groups, helps)
    rest = _Round(items - 1, 1, odd_coil * last_coil, 0, 1)
    _filter_blocks(sweep.solo, (rest, team, sweep, coils, images, weights, out), odd_block + odd_coil, False)


@shared
def _transform_lines(
    part: int, parts: int, axis: Axis, no_maps: Array, image: Array, spectra: Array, back: bool
) -> None:
    near, rows = axis.buffers[part, 0], image.shape[1] // len(spectra)
    for which in range(len(spectra)):
        for group in portion((rows + len(near) - 1) // len(near), part, parts):
            first = group * len(near)
            count, lines = min(len(near), rows - first), spectra[which, first:]
            if back:
                fft(axis, axis.backward, lines, near)
                combine(near, no_maps, image, which * rows + first, count, axis.length, not back, ZERO)
            else:
                expand(near, no_maps, image, which * rows + first, count, ZERO)
                fft(axis, axis.forward, near, lines)


@helper
def from_spectrum(
    team: Team, sweep: Sweep, workspace: int, rows: Rows, maps: Array, coils: tuple[int, int], spectrum: Array,
    out: Array,
) -> None:  # fmt: skip
    """`coils` is (the first to reach `out`, this one)."""
    along_last(team, (sweep, workspace, rows, spectrum, True))
    if sweep.rank == 3:
        along_y(team, (sweep, workspace, True))
    along_x(team, (sweep, workspace, rows, maps, (coils[0], coils[1], -1), out, out))


@shared
def _transform_blocks(
    part: int, parts: int, team: Team, sweep: Sweep, maps: Array, image: Array, spectra: Array, back: bool
) -> None:
    workspaces = len(sweep.transposed)
    for item in portion(len(spectra) if part < workspaces else 0, part, workspaces):
        coil, block = (item, 0) if maps.shape[1] else (0, item)
        rows = Rows(block, 0, sweep.y.length)
        if back:
            from_spectrum(team, sweep, part, rows, maps, (coil, coil), spectra[item], image)
            continue
        along_x(team, (sweep, part, rows, maps, (coil, -1, coil), image, image))
        if sweep.rank == 3:
            along_y(team, (sweep, part, False))
        along_last(team, (sweep, part, rows, spectra[item], False))


@helper
def transform(team: Team, sweep: Sweep, maps: Array, image: Array, spectra: Array, back: bool) -> None:
    """Transform an image to `spectra`, or back, unnormalised: one for each block or, with maps, for each coil.

    For rank 1, `spectra` has an entry for each of the images that lie below each other in `image`.
    """
    if sweep.rank == 1:
        _transform_lines(team, (sweep.x, maps[0], image, spectra, back))
    else:
        _transform_blocks(_across_workspaces(sweep, team), (team_of(sweep, team), sweep, maps, image, spectra, back))


@kernel
def coil_spectra(team: Team, sweep: Sweep, maps: Array, image: Array, spectra: Array) -> None:
    transform(team, sweep, maps, image, spectra, spectra.size < 0)


@helper
def _scatter(values: Array, targets: Array, spectrum: Array) -> None:
    clear(spectrum, ZERO, len(spectrum))
    for j in range(len(targets)):
        spectrum[np.uintp(targets[j])] = values[j]


@shared
def _adjoint_lines(part: int, parts: int, axis: Axis, coils: Coils, samples: Samples, out: Array) -> None:
    near, far = axis.buffers[part, 0], axis.buffers[part, 1]
    for block in range(part, len(coils.blocks), parts):  # neighbours have about as many coils
        top = block * coils.block_rows
        stop = min(top + coils.block_rows, out.shape[1])
        for first in range(top, stop, len(near)):
            count = min(len(near), stop - first)
            for coil in range(coils.blocks[block, 0]):
                for line in range(count):
                    _scatter(samples.values[coil, first + line], samples.targets, far[line])
                fft(axis, axis.backward, far, near)
                combine(near, coils.maps[coil], out, first, count, axis.length, coil > 0 or samples.adds, ZERO)


@shared
def _adjoint_blocks(
    part: int, parts: int, team: Team, sweep: Sweep, coils: Coils, samples: Samples, spectra: Array, out: Array
) -> None:
    blocks, workspaces = len(coils.blocks), len(sweep.transposed)
    groups = _coil_groups(sweep, blocks)
    for block in range(part // groups, blocks * (part < workspaces), workspaces // groups):
        own, spectrum = portion(coils.blocks[block, 0], part % groups, groups), spectra[part]
        rows = Rows(block, coils.blocks[block, 1], coils.blocks[block, 2])
        earliest = own.start - samples.adds
        for coil in own:
            _scatter(samples.values[coil, block], samples.targets, spectrum.reshape(spectrum.size))
            from_spectrum(team, sweep, part, rows, coils.maps, (earliest, coil), spectrum, out[part % groups])


@kernel
def apply_adjoint(team: Team, sweep: Sweep, coils: Coils, samples: Samples, spectra: Array, out: Array) -> None:
    """Sum S^H F^H of the samples over the coils, into a partial sum for each group. `spectra` is scratch."""
    if sweep.rank == 1:
        _adjoint_lines(team, (sweep.x, coils, samples, out[0]))
    else:
        _adjoint_blocks(_across_workspaces(sweep, team), (team_of(sweep, team), sweep, coils, samples, spectra, out))
