"""Differences in space and time: total variation's Bregman steps, and their part of the system matrix.

Differences in space are periodic. Images are (frames * sets, rows, pitch), the sets counting fastest.
A grid is (planes, rows, columns). A 2D image has one row in each plane, so threads always split the planes.
"""

from typing import NamedTuple

from fastsb._kernels.simd import (
    Pack,
    complex_total,
    conj_product,
    keep,
    lanes,
    load,
    power,
    remainder,
    roll,
    store,
    total,
    zero,
)
from fastsb._runtime.compiler import inlined, kernel
from fastsb._runtime.team import Team, portion, shared, shared_kernel
from fastsb._types import Array

Grid = tuple[int, int, int]


class Weights(NamedTuple):
    """A = mu N + lam L + lam_time L_t + gamma I, where L and L_t are the Laplacians in space and in time."""

    mu: float = 0.0
    lam: float = 0.0
    gamma: float = 0.0
    lam_time: float = 0.0


class Timeline(NamedTuple):
    sets: int  # from an image to the same set in the next frame
    periodic: bool


@inlined
def _preceding(row: Array, i: int, length: int) -> Pack:
    return load(row, i - 1) if i > 0 else roll(load(row, 0), 1, 0, row[length - 1])


@inlined
def _following(row: Array, i: int, length: int) -> Pack:
    return load(row, i + 1) if i + lanes(row) < length else roll(load(row, i), -1, length - 1 - i, row[0])


@inlined
def _before(index: int, length: int) -> int:
    return index - 1 if index > 0 else length - 1


@inlined
def _after(index: int, length: int) -> int:
    return index + 1 if index + 1 < length else 0


@shared
def _tv_planes(
    part: int,
    parts: int,
    grid: Grid,
    rule: tuple[float, float, bool, float],
    image: Array,
    bregman: Array,
    residual: Array,
    edges: Array,
) -> None:
    planes, rows, columns = grid
    limit, weight, isotropic, unit = rule
    threshold, weight, per_unit = zero(image) + limit / unit, weight * unit, 1 / unit
    own = portion(planes, part, parts)
    for which in range(len(image)):
        x, r, across = image[which], residual[which], edges[part, which, rows]
        for z in own:
            for y in range(rows):
                at, below, left = z * rows + y, _before(z, planes) * rows + y, z * rows + _before(y, rows)
                row, row_below, row_left = x[at], x[below], x[left]
                b_x, b_z, b_y = bregman[0, which, at], bregman[1, which, at], bregman[-1, which, at]
                out, out_left = r[at], r[left]
                out_below = edges[part, which, y] if z == own.start else r[below]  # another part owns that plane
                for i in range(0, columns, lanes(row)):
                    value = load(row, i)
                    old_x, old_z = load(b_x, i), load(b_z, i)
                    old_y = load(b_y, i) if rows > 1 else zero(row)
                    new_x = old_x + keep(value - _preceding(row, i, columns), columns - i) * per_unit
                    new_z = old_z + (value - load(row_below, i)) * per_unit
                    new_y = old_y + (value - load(row_left, i)) * per_unit if rows > 1 else zero(row)
                    if isotropic:
                        share_x = share_y = share_z = remainder(power(new_x) + power(new_z) + power(new_y), threshold)
                    else:
                        share_x, share_z = remainder(power(new_x), threshold), remainder(power(new_z), threshold)
                        share_y = remainder(power(new_y), threshold) if rows > 1 else share_x
                    new_x, new_z = new_x * share_x, new_z * share_z
                    store(b_x, i, new_x)
                    store(b_z, i, new_z)
                    push_x, push = (old_x - new_x * 2) * weight, (old_z - new_z * 2) * weight
                    store(across, i, push_x)
                    store(out_below, i, load(out_below, i) - push)
                    if rows > 1:
                        new_y *= share_y
                        store(b_y, i, new_y)
                        push_y = (old_y - new_y * 2) * weight
                        store(out_left, i, load(out_left, i) - push_y)
                        push += push_y
                    store(out, i, load(out, i) + push + push_x)
                for i in range(0, columns, lanes(row)):
                    store(out, i, load(out, i) - keep(_following(across, i, columns), columns - i))


@kernel
def tv_step(
    team: Team,
    grid: Grid,
    rule: tuple[float, float, bool, float],
    image: Array,
    bregman: Array,
    residual: Array,
    edges: Array,
) -> None:
    """Shrink, update the Bregman variables b, and add weight * D^H (d - b - D image) to the residual, in one pass.

    `rule` is (threshold, weight, isotropic, the unit of b). d - b - D image equals b_old - 2 b, so d is never stored.
    `edges` is zeroed scratch of (parts, sets, rows + 1, pitch).
    """
    _tv_planes(team, (grid, rule, image, bregman, residual, edges))
    planes, rows, _ = grid
    for part in range(team.size):
        below = _before(portion(planes, part, team.size).start, planes) * rows
        for which in range(len(image)):
            for y in range(rows):
                out, edge = residual[which, below + y], edges[part, which, y]
                for i in range(0, len(out), lanes(out)):
                    store(out, i, load(out, i) + load(edge, i))
                    store(edge, i, zero(edge))


@inlined
def _earlier(which: int, images: int, timeline: Timeline) -> int:
    """The same set in the frame before, or the image itself if there is none."""
    return (which - timeline.sets) % images if timeline.periodic or which >= timeline.sets else which


@inlined
def _later(which: int, images: int, timeline: Timeline) -> int:
    return (which + timeline.sets) % images if timeline.periodic or which + timeline.sets < images else which


@shared_kernel
def time_step(
    part: int, parts: int, timeline: Timeline, limit: float, weight: float, image: Array, bregman: Array,
    residual: Array,
) -> None:  # fmt: skip
    """Do what `tv_step` does, for the differences between frames."""
    threshold = zero(image) + limit
    for at in portion(image.shape[1], part, parts):
        for which in range(len(image)):
            before = _earlier(which, len(image), timeline)
            row, row_before, b = image[which, at], image[before, at], bregman[which, at]
            out, out_before = residual[which, at], residual[before, at]
            for i in range(0, len(row) if before != which else 0, lanes(row)):
                old = load(b, i)
                new = old + load(row, i) - load(row_before, i)
                new *= remainder(power(new), threshold)
                store(b, i, new)
                push = (old - new * 2) * weight
                store(out, i, load(out, i) + push)
                store(out_before, i, load(out_before, i) - push)


@shared_kernel
def shrink_step(part: int, parts: int, limit: float, coefficients: Array, bregman: Array) -> None:
    """Soft-threshold flat coefficients c plus b to give d, update b, and replace c with d - b - c."""
    threshold, side = zero(bregman) + limit, lanes(bregman)
    for pack in portion(len(bregman) // side, part, parts):
        old = load(bregman, pack * side)
        new = old + load(coefficients, pack * side)
        new *= remainder(power(new), threshold)
        store(bregman, pack * side, new)
        store(coefficients, pack * side, old - new * 2)


@shared
def system_product(
    part: int, parts: int, grid: Grid, timeline: Timeline, weights: Weights, image: Array, normal: Array,
    residual: Array, out: Array, sums: Array,
) -> None:  # fmt: skip
    """Form A p for p = image, after summing the groups of `normal`, which is N p, into the first.

    It goes to `out`, unless that is empty. The sums are <p, A p>, <r, p>, <r, A p>, |A p|² and |r|².
    """
    planes, rows, columns = grid
    mu, lam, gamma, lam_time = weights
    diagonal = gamma + lam * (6 if rows > 1 else 4) + 2 * lam_time
    curvature = slope = crossed = product_squared = residual_squared = 0.0
    for which in range(len(image)):
        x = image[which]
        earlier, later = image[_earlier(which, len(image), timeline)], image[_later(which, len(image), timeline)]
        for z in portion(planes, part, parts):
            for y in range(rows):
                at = z * rows + y
                row, encoded, r = x[at], normal[0, which, at], residual[which, at]
                below, above = x[_before(z, planes) * rows + y], x[_after(z, planes) * rows + y]
                left, right = x[z * rows + _before(y, rows)], x[z * rows + _after(y, rows)]
                for group in range(1, len(normal)):
                    partial = normal[group, which, at]
                    for i in range(0, columns, lanes(row)):
                        store(encoded, i, load(encoded, i) + load(partial, i))
                p_ap = r_p = r_ap = ap_ap = r_r = zero(row)
                for i in range(0, columns, lanes(row)):
                    own, remaining = load(row, i), load(r, i)
                    value = load(encoded, i) * mu + own * diagonal
                    if lam:
                        around = keep(_preceding(row, i, columns) + _following(row, i, columns), columns - i)
                        around += load(below, i) + load(above, i)
                        if rows > 1:
                            around += load(left, i) + load(right, i)
                        value -= around * lam
                    if lam_time:
                        value -= (load(earlier[at], i) + load(later[at], i)) * lam_time
                    if len(out):
                        store(out[which, at], i, value)
                    p_ap += own * value
                    r_p += remaining * own
                    r_ap += remaining * value
                    ap_ap += value * value
                    r_r += remaining * remaining
                curvature += total(p_ap)
                slope += total(r_p)
                crossed += total(r_ap)
                product_squared += total(ap_ap)
                residual_squared += total(r_r)
    sums[part, 0], sums[part, 1], sums[part, 2] = curvature, slope, crossed
    sums[part, 3], sums[part, 4] = product_squared, residual_squared


@kernel
def apply_stencils(
    team: Team, grid: Grid, timeline: Timeline, weights: Weights, image: Array, normal: Array, out: Array, sums: Array
) -> None:
    """Set `out` to A image, given N image."""
    system_product(team, (grid, timeline, weights, image, normal, image, out, sums))


@shared_kernel
def neighbour_products(
    part: int, parts: int, grid: Grid, timeline: Timeline, image: Array, inside: Array, sums: Array
) -> None:
    """Add up conj(neighbour) * pixel along z, y and x; |change from the frame before|², |pixel|², and the pixels.

    `inside` is 1 or 0 for each set, and chooses the pixels.
    """
    planes, rows, columns = grid
    for which in range(len(image)):
        x, earlier = image[which], image[_earlier(which, len(image), timeline)]
        for at in portion(planes * rows, part, parts):
            z, y = divmod(at, rows)
            row, chosen = x[at], inside[which % len(inside), at]
            below, left = x[_before(z, planes) * rows + y], x[z * rows + _before(y, rows)]
            along_z = along_y = along_x = in_time = squares = count = zero(row)
            for i in range(0, columns, lanes(row)):
                value = load(row, i) * load(chosen, i)
                along_z += conj_product(load(below, i), value)
                along_y += conj_product(load(left, i), value)
                along_x += conj_product(_preceding(row, i, columns), value)
                change = value - load(earlier[at], i) * load(chosen, i)
                in_time += change * change
                squares += value * value
                count += load(chosen, i)
            sums[part, 0] += complex_total(along_z)
            sums[part, 1] += complex_total(along_y)
            sums[part, 2] += complex_total(along_x)
            sums[part, 3] += total(in_time)
            sums[part, 4] += total(squares)
            sums[part, 5] += total(count) / 2
