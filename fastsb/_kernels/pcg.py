"""Preconditioned conjugate gradients for A x = b, compiled whole, with the data term's update in its last step."""

from typing import NamedTuple

from fastsb._kernels.encoding import Coils, Sweep, apply_circulant, transform
from fastsb._kernels.simd import lanes, load, store, total, zero
from fastsb._kernels.stencils import Grid, Timeline, Weights, system_product
from fastsb._kernels.tridiagonal import Factors, solve_tridiagonal
from fastsb._runtime.compiler import helper, kernel
from fastsb._runtime.team import Team, portion, shared, summed
from fastsb._types import Array


class Circulant(NamedTuple):
    """The arguments of `apply_circulant` that do not change."""

    sweep: Sweep
    coils: Coils
    weights: Array


class Tridiagonal(NamedTuple):
    factors: Factors
    spectra: Array


class Inverse(NamedTuple):
    """The preconditioner's inverse: `diagonal` unless empty, or the circulant, or its FFTs around any `tridiagonal`."""

    diagonal: Array
    circulant: Circulant
    tridiagonal: Tridiagonal | None = None  # with None, its code is not even compiled


class System(NamedTuple):
    grid: Grid
    timeline: Timeline
    weights: Weights
    normal: Circulant
    inverse: Inverse


class Vectors(NamedTuple):
    """The state of a solve, each as (frames * sets, rows, pitch)."""

    x: Array
    normal_x: Array  # N x, kept up to date so that nothing outside PCG needs a coil FFT
    residual: Array  # b - A x
    direction: Array
    normal_direction: Array  # with a leading axis for the partial sums of `apply_circulant`
    work: Array  # scratch for solves of several steps. With momentum, which allows only one, it is that lead
    normal_work: Array  # N times that; empty without momentum
    measured: Array  # E^H y
    target: Array  # the same with the feedback so far
    sums: Array


class Limits(NamedTuple):
    """A solve ends at the first of these."""

    steps: int
    tol: float  # of |b - A x| / |b|
    misfit: float  # |E x - y|² at the start, for a least-squares fit, which is settled when a step removes...
    settled: float  # ...less than this share of what is left
    fewest: int = 0  # steps that are taken even within `tol`


class Feedback(NamedTuple):
    """After a solve, target - measured becomes `memory` times itself, plus `gain` times E^H (y - E x)."""

    gain: float = 0.0
    memory: float = 1.0
    momentum: float = 0.0  # Nesterov's: x is kept ahead of the iterate, by this share of the iterate's last change


@shared
def _inner(part: int, parts: int, first: Array, second: Array, sums: Array) -> None:
    result = 0.0
    for which in range(len(first)):
        for at in portion(first.shape[1], part, parts):
            left, right, terms = first[which, at], second[which, at], zero(first)
            for i in range(0, len(left), lanes(left)):
                terms += load(left, i) * load(right, i)
            result += total(terms)
    sums[part, 0] = result


@shared
def _scale(part: int, parts: int, diagonal: Array, source: Array, out: Array) -> None:
    for which in range(len(out)):
        for at in portion(out.shape[1], part, parts):
            weights, row, target = diagonal[which % len(diagonal), at], source[which, at], out[which, at]
            for i in range(0, len(row), lanes(row)):
                store(target, i, load(row, i) * load(weights, i))


@shared
def _update_direction(part: int, parts: int, direction: Array, beta: float, preconditioned: Array) -> None:
    for which in range(len(direction)):
        for at in portion(direction.shape[1], part, parts):
            p, z = direction[which, at], preconditioned[which, at]
            for i in range(0, len(p), lanes(p)):
                store(p, i, load(p, i) * beta + load(z, i))


@shared
def _step(part: int, parts: int, vectors: Vectors, alpha: float) -> None:
    result = 0.0
    for which in range(len(vectors.x)):
        for at in portion(vectors.x.shape[1], part, parts):
            x, n_x, r = vectors.x[which, at], vectors.normal_x[which, at], vectors.residual[which, at]
            p, n_p = vectors.direction[which, at], vectors.normal_direction[0, which, at]
            a_p, terms = vectors.work[which, at], zero(x)
            for i in range(0, len(x), lanes(x)):
                store(x, i, load(x, i) + load(p, i) * alpha)
                store(n_x, i, load(n_x, i) + load(n_p, i) * alpha)
                remaining = load(r, i) - load(a_p, i) * alpha
                store(r, i, remaining)
                terms += remaining * remaining
            result += total(terms)
    vectors.sums[part, 0] = result


@shared
def _last_step(part: int, parts: int, vectors: Vectors, alpha: float, mu: float, feedback: Feedback) -> None:
    """Step, feed back, and start the residual anew as mu (target - N x).

    The sums are |step|², and <x, 2 E^H y - N x>, which falls short of |y|² by |E x - y|².
    """
    gain, memory, momentum = feedback
    moved = explained = 0.0
    for which in range(len(vectors.x)):
        for at in portion(vectors.x.shape[1], part, parts):
            x, n_x, r = vectors.x[which, at], vectors.normal_x[which, at], vectors.residual[which, at]
            p, n_p = vectors.direction[which, at], vectors.normal_direction[0, which, at]
            measured, target = vectors.measured[which, at], vectors.target[which, at]
            step_terms = fit_terms = zero(x)
            for i in range(0, len(x), lanes(x)):
                step = load(p, i) * alpha if alpha else zero(x)  # without a step, the direction is unset
                normal_step = load(n_p, i) * alpha
                if momentum:
                    ahead = (load(vectors.work[which, at], i) + step) * momentum
                    normal_ahead = (load(vectors.normal_work[which, at], i) + normal_step) * momentum
                    store(vectors.work[which, at], i, ahead)
                    store(vectors.normal_work[which, at], i, normal_ahead)
                    step, normal_step = step + ahead, normal_step + normal_ahead
                image, encoded, data = load(x, i) + step, load(n_x, i) + normal_step, load(measured, i)
                misfit = data - encoded
                fed = data + (load(target, i) - data) * memory + misfit * gain
                store(x, i, image)
                store(n_x, i, encoded)
                store(target, i, fed)
                store(r, i, (fed - encoded) * mu)
                step_terms += step * step
                fit_terms += image * (data + misfit)
            moved += total(step_terms)
            explained += total(fit_terms)
    vectors.sums[part, 0], vectors.sums[part, 1] = moved, explained


@helper
def _precondition(
    team: Team, diagonal: Array, circulant: Circulant, tridiagonal: Tridiagonal | None, residual: Array, out: Array
) -> None:
    sweep, coils, weights = circulant
    images, rows, pitch = residual.shape
    if tridiagonal is not None:
        factors, spectra = tridiagonal
        transform(team, sweep, coils.maps, residual.reshape(1, images * rows, pitch), spectra, spectra.size < 0)
        width = factors.inverse_pivots.shape[1]
        solve_tridiagonal(team, (factors, spectra.reshape(spectra.size // width, width)))
        transform(team, sweep, coils.maps, out.reshape(1, images * rows, pitch), spectra, spectra.size > 0)
    elif diagonal.size:
        _scale(team, (diagonal, residual, out))
    else:
        source, target = residual.reshape(images, 1, rows, pitch), out.reshape(1, images, 1, rows, pitch)
        apply_circulant(team, sweep, coils, source, weights, target)


@helper
def _apply_normal(team: Team, system: System, image: Array, out: Array) -> None:
    sweep, coils, weights = system.normal
    sets = system.timeline.sets
    shape = (len(image) // sets, sets, image.shape[1], image.shape[2])
    apply_circulant(team, sweep, coils, image.reshape(shape), weights, out.reshape((len(out), *shape)))


@kernel
def pcg(
    team: Team, system: System, vectors: Vectors, limits: Limits, floor: float, feedback: Feedback
) -> tuple[int, float, bool, float, float]:
    """Improve x. On entry `vectors` holds x, N x and b - A x; on return, the residual has its new data term alone.

    Below the ratio `floor`, a residual is rounding. Returns the steps, |b - A x| / |b|, whether A stayed positive,
    the last step's squared length, and |y|² - |E x - y|².
    """
    grid, timeline, weights, sums = system.grid, system.timeline, system.weights, vectors.sums
    diagonal, circulant, tridiagonal = system.inverse
    r, p, nowhere = vectors.residual, vectors.direction, vectors.work[:0]
    normal_x = vectors.normal_x.reshape((1, *r.shape))
    system_product(team, (grid, timeline, weights, vectors.x, normal_x, r, nowhere, sums))
    squared = summed(sums, 4)
    rhs_squared = max(squared + 2 * summed(sums, 2) + summed(sums, 3), 0.0)
    steps, rho, alpha, misfit, sound = 0, 1.0, 0.0, limits.misfit, True
    while steps < limits.steps and squared > max(limits.tol * (steps >= limits.fewest), floor) ** 2 * rhs_squared:
        _precondition(team, diagonal, circulant, tridiagonal, r, vectors.work if steps else p)
        if steps:
            _inner(team, (r, vectors.work, sums))
            _update_direction(team, (p, summed(sums, 0) / rho, vectors.work))
        _apply_normal(team, system, p, vectors.normal_direction)
        is_last = steps + 1 == limits.steps
        out = nowhere if is_last else vectors.work
        system_product(team, (grid, timeline, weights, p, vectors.normal_direction, r, out, sums))
        curvature, rho = summed(sums, 0), summed(sums, 1)
        if not (rho > 0 and curvature > 0):
            sound = rho == 0
            break
        steps, length = steps + 1, rho / curvature
        if is_last or length * rho < limits.settled * misfit:
            alpha = length
            squared = max(squared - 2 * alpha * summed(sums, 2) + alpha**2 * summed(sums, 3), 0.0)
            break
        _step(team, (vectors, length))
        squared, misfit = summed(sums, 0), misfit - length * rho
    _last_step(team, (vectors, alpha, weights.mu, feedback))
    ratio = (squared / rhs_squared) ** 0.5 if rhs_squared != 0 else 0.0
    return steps, ratio, sound, summed(sums, 0), summed(sums, 1)
