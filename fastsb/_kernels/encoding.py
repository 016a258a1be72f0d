"""Whole sweeps: N = S^H F^H R F S or any other circulant, E^H, and transforms that keep their spectra."""

from typing import NamedTuple

import numpy as np

from fastsb._kernels.sweeps import (
    Axis,
    Rows,
    Sweep,
    add_power,
    along_last,
    along_x,
    along_y,
    clear,
    combine,
    expand,
    fft,
    filter_last,
    team_of,
    weigh,
)
from fastsb._runtime.compiler import ZERO, helper, inlined, kernel
from fastsb._runtime.parallel import Team, for_each, portion, shared
from fastsb._types import Array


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


@inlined
def _balanced_blocks(blocks: Array, part: int, parts: int) -> range:
    """This part's blocks, such that all parts get about as many rows of coils."""
    work = done = start = stop = 0
    for block in range(len(blocks)):
        work += blocks[block, 0] * (blocks[block, 2] - blocks[block, 1])
    for block in range(len(blocks)):
        own = blocks[block, 0] * (blocks[block, 2] - blocks[block, 1])
        owner = min((2 * done + own) * parts // max(2 * work, 1), parts - 1)
        start += owner < part
        stop += owner <= part
        done += own
    return range(start, stop)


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
    for block in _balanced_blocks(coils.blocks, part, parts):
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
    for block in _balanced_blocks(coils.blocks[: blocks * (part < workspaces)], part // groups, workspaces // groups):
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
