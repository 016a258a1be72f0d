"""For each block of rows, the fewest combinations of the coils that hold nearly all of the maps' power."""

from typing import NamedTuple

from fastsb._kernels.simd import (
    complex_total,
    conj_product,
    lanes,
    load,
    maximum,
    power,
    product,
    store,
    times_i,
    total,
    zero,
)
from fastsb._runtime.centred import GOLDEN_RATIO
from fastsb._runtime.compiler import ZERO, helper, kernel
from fastsb._runtime.team import Team, portion, shared, shared_kernel
from fastsb._types import Array

_POWER_STEPS = 2
_PROBE_MARGIN = 0.75  # of the allowed loss, so that the pixels between the probes seldom exceed it
_TIE_BREAK = 1e-4  # symmetric arrays have equal losses, between which rounding would choose
_ROUNDING = 1e-5  # of a pixel's power; a smaller loss cannot be told from none


class Blocks(NamedTuple):
    mixing: Array  # (blocks, coils, coils), of which the first `counts` rows are set, and orthonormal
    counts: Array
    rows: int  # in each block
    offset: int  # the first block's row in the whole image
    fewest: int  # virtual coils, as long as the maps span so many


class Scratch(NamedTuple):
    """The buffers that each part works in."""

    probes: Array  # (parts, coils + 2, probes): the maps at some pixels, less what the virtual coils hold of them
    rows: Array  # (parts, coils, pitch)
    formed: Array  # how many virtual coils each block has in all of its rows
    is_short: Array  # whether each row of each set loses too much


@helper
def mix_row(
    matrix: Array, start: int, stop: int, source: Array, at: int, target: Array, to: int, scratch: Array
) -> None:
    """Set target[i, to] to the sum of matrix[i, j] * source[j, at], for i from `start` to `stop`; also in place.

    The rows are copied first, as those of a whole array would all compete for the same lines of the cache.
    """
    side, width = lanes(source), scratch.shape[1]
    for left in range(0, source.shape[2], width):
        count = min(width, source.shape[2] - left)
        for j in range(len(source)):
            row, copy = source[j, at], scratch[j]
            for i in range(0, count, side):
                store(copy, i, load(row, left + i))
        for first in range(start, stop, 2):
            second = min(first + 1, stop - 1)  # two at a time, which share their loads
            upper, lower = matrix[first], matrix[second]
            for i in range(0, count, side):
                upper_real = upper_imag = lower_real = lower_imag = zero(source)
                for j in range(len(source)):
                    value = load(scratch[j], i)
                    upper_real += value * upper[j].real
                    upper_imag += value * upper[j].imag
                    lower_real += value * lower[j].real
                    lower_imag += value * lower[j].imag
                store(target[first, to], left + i, upper_real + times_i(upper_imag))
                store(target[second, to], left + i, lower_real + times_i(lower_imag))


@shared_kernel
def mix_images(part: int, parts: int, matrix: Array, source: Array, target: Array, scratch: Array) -> None:
    """target = matrix @ source, along the first axis of (images, rows, pitch)."""
    for at in portion(source.shape[1], part, parts):
        mix_row(matrix, ZERO, len(matrix), source, at, target, at, scratch[part])


@shared_kernel
def drain_images(part: int, parts: int, matrix: Array, source: Array, target: Array, scratch: Array) -> None:
    """Add matrix @ source to `target`, as `mix_images` forms it, and leave `source` zero."""
    for at in portion(source.shape[1], part, parts):
        mix_row(matrix, ZERO, len(matrix), source, at, source, at, scratch[part])
        for which in range(len(source)):
            row, out = source[which, at], target[which, at]
            for i in range(0, len(row), lanes(row)):
                store(out, i, load(out, i) + load(row, i))
                store(row, i, zero(row))


@helper
def _orthonormalise(matrix: Array, count: int) -> None:
    """Row `count`, against those above it."""
    new = matrix[count]
    for earlier in range(count):
        old, overlap = matrix[earlier], matrix.dtype.type(0)
        for coil in range(len(new)):
            overlap += old[coil].conjugate() * new[coil]
        for coil in range(len(new)):
            new[coil] -= overlap * old[coil]
    squared = 1e-30
    for coil in range(len(new)):
        squared += new[coil].real ** 2 + new[coil].imag ** 2
    for coil in range(len(new)):
        new[coil] *= squared**-0.5


@helper
def _worst_probe(probes: Array, coils: int) -> tuple[int, float]:
    losses = probes[coils + 1]
    for i in range(0, len(losses), lanes(probes)):
        terms = zero(probes)
        for coil in range(coils):
            terms += power(load(probes[coil], i))
        store(losses, i, terms)
    worst, most = 0, 0.0
    for probe in range(len(losses)):
        loss = losses[probe].real * (1 + _TIE_BREAK * probe)
        if loss > most:
            worst, most = probe, loss
    return worst, most


@helper
def _add_principal_coil(matrix: Array, count: int, probes: Array, worst: int) -> None:
    """Power iteration from the worst probe gives row `count`. What that holds is then taken from the probes."""
    new, overlaps, side = matrix[count], probes[len(matrix)], lanes(probes)
    for coil in range(len(new)):
        new[coil] = probes[coil, worst].conjugate()
    for step in range(_POWER_STEPS + 1):
        _orthonormalise(matrix, count)
        for i in range(0, len(overlaps), side):
            terms = zero(probes)
            for coil in range(len(new)):
                terms += product(load(probes[coil], i), new[coil])
            store(overlaps, i, terms)
        for coil in range(len(new)):
            row, terms = probes[coil], zero(probes)
            for i in range(0, len(overlaps), side):
                if step < _POWER_STEPS:
                    terms += conj_product(load(row, i), load(overlaps, i))
                else:
                    store(row, i, load(row, i) - product(load(overlaps, i), new[coil].conjugate()))
            if step < _POWER_STEPS:
                new[coil] = complex_total(terms)


@helper
def _take_probes(maps: Array, powers: Array, offset: int, first: int, rows: int, probes: Array) -> None:
    """Unit vectors from a lattice over these rows, which does not depend on the support."""
    sets, count = maps.shape[1], probes.shape[1]
    for probe in range(count):
        which, at = probe % sets, first + probe * rows // count
        column = int(probe * GOLDEN_RATIO % 1 * maps.shape[3])
        strength = powers[which, offset + at, column]
        scale = powers.dtype.type(strength**-0.5 if strength > 0 else 0)
        for coil in range(len(maps)):
            probes[coil, probe] = maps[coil, which, at, column] * scale


@helper
def _worst_column(mixed: Array, count: int, at: int, powers: Array, loss: float, shortfalls: Array) -> int:
    """The pixel of this row that loses the most beyond its allowance, or -1."""
    excess = zero(mixed)
    for i in range(0, len(powers), lanes(mixed)):
        shortfall = load(powers, i) * (1 - loss)
        for coil in range(count):
            shortfall -= power(load(mixed[coil, at], i))
        store(shortfalls, i, shortfall)
        excess = maximum(excess, shortfall)
    worst, most = -1, 0.0
    for column in range(len(powers) if total(excess) > 0 else 0):
        shortfall = shortfalls[column].real * (1 + _TIE_BREAK * column)
        if shortfall > most:
            worst, most = column, shortfall
    return worst


@shared
def _choose_by_probes(
    part: int, parts: int, maps: Array, powers: Array, blocks: Blocks, loss: float, scratch: Scratch
) -> None:
    coils, _, height, _ = maps.shape
    probes = scratch.probes[part]
    for block in portion(len(blocks.counts), part, parts):
        first = block * blocks.rows
        _take_probes(maps, powers, blocks.offset, first, min(blocks.rows, height - first), probes)
        count = ZERO
        while count < coils:
            worst, lost = _worst_probe(probes, coils)
            if lost < (_PROBE_MARGIN * loss if count >= blocks.fewest else _ROUNDING):
                break
            _add_principal_coil(blocks.mixing[block], count, probes, worst)
            count += 1
        blocks.counts[block], scratch.formed[block] = count, 0


@shared
def _form(
    part: int, parts: int, maps: Array, powers: Array, blocks: Blocks, loss: float, mixed: Array, scratch: Scratch
) -> None:
    """Form the virtual coils that are new. The first time, note which rows still lose too much."""
    coils, sets, height, pitch = maps.shape
    source, rows = maps.reshape(coils, sets * height, pitch), scratch.rows[part]
    target = mixed.reshape(coils, sets * mixed.shape[2], pitch)
    for which in range(sets):
        for row in portion(height, part, parts):
            block, at, to = row // blocks.rows, which * height + row, which * mixed.shape[2] + blocks.offset + row
            formed, count = scratch.formed[block], blocks.counts[block]
            if formed < count:
                mix_row(blocks.mixing[block], formed, count, source, at, target, to, rows)
            own_powers = powers[which, blocks.offset + row]
            is_open = formed == 0 and count < coils
            scratch.is_short[at] = is_open and _worst_column(target, count, to, own_powers, loss, rows[0]) >= 0


@kernel
def compress_blocks(
    team: Team, maps: Array, powers: Array, blocks: Blocks, loss: float, mixed: Array, scratch: Scratch
) -> None:
    """Choose each block's virtual coils such that no pixel loses more than `loss` of its power, and form them.

    `maps` is (coils, sets, rows, pitch), and holds the rows of `mixed` and `powers` from `blocks.offset` on.
    """
    coils, sets, height, pitch = maps.shape
    source, rows = maps.reshape(coils, sets * height, pitch), scratch.rows[0]
    target, loss = mixed.reshape(coils, sets * mixed.shape[2], pitch), max(loss, _ROUNDING)
    _choose_by_probes(team, (maps, powers, blocks, loss, scratch))
    _form(team, (maps, powers, blocks, loss, mixed, scratch))
    for block in range(len(blocks.counts)):
        scratch.formed[block] = blocks.counts[block]
    for at in range(sets * height):  # the pixels between the probes may ask for more coils
        if not scratch.is_short[at]:
            continue
        which, row = divmod(at, height)
        block, to = row // blocks.rows, which * mixed.shape[2] + blocks.offset + row
        matrix, formed = blocks.mixing[block], scratch.formed[block]
        while blocks.counts[block] < coils:
            count = blocks.counts[block]
            mix_row(matrix, formed, count, source, at, target, to, rows)
            column = _worst_column(target, count, to, powers[which, blocks.offset + row], loss, rows[0])
            if column < 0:
                break
            for coil in range(coils):
                matrix[count, coil] = source[coil, at, column].conjugate()
            _orthonormalise(matrix, count)
            formed, blocks.counts[block] = count, count + 1
    _form(team, (maps, powers, blocks, loss, mixed, scratch))
