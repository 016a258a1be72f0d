"""Periodic differences: total variation's Bregman step, and the regularisers' part of the system matrix.

A grid is (planes, rows, columns). A 2D image has one row in each plane, so threads always split the planes.
"""

from fastsb._kernels.simd import Pack, keep, lanes, load, power, remainder, roll, store, total, zero
from fastsb._runtime.compiler import inlined, kernel
from fastsb._runtime.parallel import share, shared
from fastsb._types import Array

Grid = tuple[int, int, int]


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
    rule: tuple[float, float, bool],
    image: Array,
    bregman: Array,
    residual: Array,
    edges: Array,
) -> None:
    planes, rows, columns = grid
    limit, weight, isotropic = rule
    threshold = zero(image) + limit
    own = share(planes, part, parts)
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
                    new_x = old_x + keep(value - _preceding(row, i, columns), columns - i)
                    new_z = old_z + value - load(row_below, i)
                    new_y = old_y + value - load(row_left, i) if rows > 1 else zero(row)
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
    team: Array,
    grid: Grid,
    rule: tuple[float, float, bool],
    image: Array,
    bregman: Array,
    residual: Array,
    edges: Array,
) -> None:
    """Shrink, update the Bregman variables b, and add weight * D^H (d - b - D image) to the residual, in one pass.

    `rule` is (threshold, weight, isotropic). d - b - D image equals b_old - 2 b, so d is never stored.
    `edges` is zeroed scratch of (parts, sets, rows + 1, pitch).
    """
    _tv_planes(team, (grid, rule, image, bregman, residual, edges))
    planes, rows, _ = grid
    for part in range(len(team)):
        below = _before(share(planes, part, len(team)).start, planes) * rows
        for which in range(len(image)):
            for y in range(rows):
                out, edge = residual[which, below + y], edges[part, which, y]
                for i in range(0, len(out), lanes(out)):
                    store(out, i, load(out, i) + load(edge, i))
                    store(edge, i, zero(edge))


@shared
def system_product(
    part: int,
    parts: int,
    grid: Grid,
    weights: tuple[float, float, float],
    image: Array,
    normal: Array,
    out: Array,
    sums: Array,
    offset: bool,
) -> None:
    """Form A image = mu normal + lam L image + gamma image, after summing the groups of `normal` into the first.

    Store it in `out` and sum <image, A image>; or, with `offset`, leave `out` alone and sum |out + A image|².
    """
    planes, rows, columns = grid
    mu, lam, gamma = weights
    diagonal = gamma + lam * (6 if rows > 1 else 4)
    result = 0.0
    for which in range(len(image)):
        x = image[which]
        for z in share(planes, part, parts):
            for y in range(rows):
                at = z * rows + y
                row, encoded, target = x[at], normal[0, which, at], out[which, at]
                below, above = x[_before(z, planes) * rows + y], x[_after(z, planes) * rows + y]
                left, right = x[z * rows + _before(y, rows)], x[z * rows + _after(y, rows)]
                for group in range(1, len(normal)):
                    partial = normal[group, which, at]
                    for i in range(0, columns, lanes(row)):
                        store(encoded, i, load(encoded, i) + load(partial, i))
                terms = zero(row)
                for i in range(0, columns, lanes(row)):
                    around = keep(_preceding(row, i, columns) + _following(row, i, columns), columns - i)
                    around += load(below, i) + load(above, i)
                    if rows > 1:
                        around += load(left, i) + load(right, i)
                    value = load(encoded, i) * mu + load(row, i) * diagonal - around * lam
                    if offset:
                        value += load(target, i)
                        terms += value * value
                    else:
                        store(target, i, value)
                        terms += value * load(row, i)
                result += total(terms)
    sums[part, 0] = result
