"""Preconditioned conjugate gradients for A = mu N + lam L + gamma I, compiled whole, and the data term's update."""

from typing import NamedTuple

from fastsb._kernels.encoding import Sweep, apply_circulant
from fastsb._kernels.simd import lanes, load, store, total, zero
from fastsb._kernels.stencils import Grid, system_product
from fastsb._runtime.compiler import helper, kernel
from fastsb._runtime.parallel import share, shared, shared_kernel, summed
from fastsb._types import Array


class Circulant(NamedTuple):
    """The arguments of `apply_circulant` that do not change."""

    sweep: Sweep
    maps: Array
    spectra: Array


class System(NamedTuple):
    """A, and the inverse of its preconditioner: a circulant, or `diagonal` if that is not empty."""

    grid: Grid
    weights: tuple[float, float, float]  # mu, lam, gamma
    normal: Circulant
    inverse: Circulant
    diagonal: Array


class Vectors(NamedTuple):
    """The state of a solve. Each image has a leading axis for the partial sums of `apply_circulant`."""

    x: Array
    normal_x: Array  # N x, kept up to date so that nothing outside PCG needs a coil FFT
    residual: Array  # b - A x
    direction: Array
    normal_direction: Array
    work: Array
    sums: Array


@shared
def _inner(part: int, parts: int, first: Array, second: Array, sums: Array) -> None:
    result = 0.0
    for which in range(len(first)):
        for at in share(first.shape[1], part, parts):
            left, right, terms = first[which, at], second[which, at], zero(first)
            for i in range(0, len(left), lanes(left)):
                terms += load(left, i) * load(right, i)
            result += total(terms)
    sums[part, 0] = result


@shared
def _scale(part: int, parts: int, diagonal: Array, source: Array, out: Array) -> None:
    for which in range(len(out)):
        for at in share(out.shape[1], part, parts):
            weights, row, target = diagonal[which, at], source[which, at], out[which, at]
            for i in range(0, len(row), lanes(row)):
                store(target, i, load(row, i) * load(weights, i))


@shared
def _turn(part: int, parts: int, direction: Array, beta: float, preconditioned: Array) -> None:
    for which in range(len(direction)):
        for at in share(direction.shape[1], part, parts):
            p, z = direction[which, at], preconditioned[which, at]
            for i in range(0, len(p), lanes(p)):
                store(p, i, load(p, i) * beta + load(z, i))


@shared
def _step(part: int, parts: int, vectors: Vectors, alpha: float) -> None:
    result = 0.0
    for which in range(vectors.x.shape[1]):
        for at in share(vectors.x.shape[2], part, parts):
            x, n_x, r = vectors.x[0, which, at], vectors.normal_x[0, which, at], vectors.residual[0, which, at]
            p, n_p = vectors.direction[0, which, at], vectors.normal_direction[0, which, at]
            a_p, terms = vectors.work[0, which, at], zero(x)
            for i in range(0, len(x), lanes(x)):
                store(x, i, load(x, i) + load(p, i) * alpha)
                store(n_x, i, load(n_x, i) + load(n_p, i) * alpha)
                remaining = load(r, i) - load(a_p, i) * alpha
                store(r, i, remaining)
                terms += remaining * remaining
            result += total(terms)
    vectors.sums[part, 0] = result


@helper
def _precondition(team: Array, system: System, residual: Array, out: Array) -> None:
    if system.diagonal.size:
        _scale(team, (system.diagonal, residual, out[0]))
        return
    sweep, maps, spectra = system.inverse
    pitch = residual.shape[2]
    rows = residual.size // pitch  # the sets are its blocks
    apply_circulant(team, sweep, maps, residual.reshape(1, rows, pitch), spectra, out.reshape(1, 1, rows, pitch))


@kernel
def apply_system(team: Array, system: System, vectors: Vectors) -> float:
    """Set `normal_direction` to N p and `work` to A p, for the direction p, and return <p, A p>."""
    p, normal_p = vectors.direction[0], vectors.normal_direction
    apply_circulant(team, system.normal.sweep, system.normal.maps, p, system.normal.spectra, normal_p)
    system_product(team, (system.grid, system.weights, p, normal_p, vectors.work[0], vectors.sums, False))
    return summed(vectors.sums, 0)


@kernel
def pcg(team: Array, system: System, vectors: Vectors, tol: float, floor: float, cap: int) -> tuple[int, float, bool]:
    """Step until |b - A x| <= tol |b|, or `cap` times. Return the steps, that ratio, and whether A stayed positive.

    On entry `vectors` holds x, N x and b - A x. Below the ratio `floor`, a residual is rounding and the solve ends.
    """
    grid, weights, sums = system.grid, system.weights, vectors.sums
    r, p = vectors.residual[0], vectors.direction[0]
    system_product(team, (grid, weights, vectors.x[0], vectors.normal_x, r, sums, True))
    rhs_squared = summed(sums, 0)
    squared = rhs_squared
    if tol > 0:
        _inner(team, (r, r, sums))
        squared = summed(sums, 0)
    steps, previous, sound = 0, 1.0, True
    while steps < cap and squared > max(tol, floor) ** 2 * rhs_squared:
        z = vectors.work if steps else vectors.direction
        _precondition(team, system, r, z)
        _inner(team, (r, z[0], sums))
        rho = summed(sums, 0)
        if rho == 0:
            squared = 0.0
            break
        if steps:
            _turn(team, (p, rho / previous, z[0]))
        curvature = apply_system(team, system, vectors)
        if not (rho > 0 and curvature > 0):
            sound = False
            break
        _step(team, (vectors, rho / curvature))
        steps, previous, squared = steps + 1, rho, summed(sums, 0)
    return steps, (squared / rhs_squared) ** 0.5 if rhs_squared != 0 else 0.0, sound


@shared_kernel
def data_step(part: int, parts: int, vectors: Vectors, measured: Array, target: Array, mu: float, gain: float) -> None:
    """Feed `gain` of the data residual back into `target`, and start the residual anew as mu (target - N x).

    `measured` is E^H y. The sum is <x, 2 E^H y - N x>, which falls short of |y|² by |E x - y|².
    """
    result = 0.0
    for which in range(len(measured)):
        for at in share(measured.shape[1], part, parts):
            x, n_x, r = vectors.x[0, which, at], vectors.normal_x[0, which, at], vectors.residual[0, which, at]
            first, current, terms = measured[which, at], target[which, at], zero(x)
            for i in range(0, len(x), lanes(x)):
                misfit = load(first, i) - load(n_x, i)
                fed = load(current, i) + misfit * gain
                store(current, i, fed)
                store(r, i, (fed - load(n_x, i)) * mu)
                terms += load(x, i) * (load(first, i) + misfit)
            result += total(terms)
    vectors.sums[part, 0] = result
