"""The gradient delays of a trajectory. They move each sample by D s, for its step s and a symmetric matrix D.

They are those under which the central samples of a few shots are likeliest, for a k-space that is a Gaussian process.
Each shot has a factor of its own, since the signal may change. That needs no maps, and works with one coil.
"""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastsb._operators.sample_points import Trajectory, readout_axis
from fastsb._runtime.centred import spread_indices
from fastsb._types import Array, Shape

_JUMP = 2  # times the neighbouring step; a longer one leads to the next shot
_CENTRAL = 0.75  # how much further from the centre than the nearest a shot may pass, in cycles per field of view
_SPACING = 0.5  # between the samples that are used, at least, in the same unit
_STILL = 0.05  # of the longest step: an axis along which the shots move less is that of a stack
_FEWEST_SHOTS = 3
_POOLED_SHOTS = 8  # frames with fewer are joined with their neighbours
_MOST_REACH = 200  # samples to each side of the centre

_SIZES = {False: ((9, 7), (15, 11)), True: ((12, 5), (20, 8))}  # shots and samples, for a glance and for the fit
_ECHO_SIZE = (15, 17)  # likewise

_STEADINESS = 0.03  # the cost of unequal factors for the shots, beside that of their misfit
_RIDGES = (1e-5, 0.1)  # the least and the greatest variance of the noise, over that of the signal
_FIRST_RIDGE = 1e-3
_RIDGE_OF_RESIDUAL = 10
_PROBES = (-0.35, -0.8)  # delays that a glance also tries where shots start at rest, since their likelihood is bumpy
_FIRST_DELAYS = (-3, -2.5, -2, *np.arange(-1.5, 1.1, 0.25), 1.5, 2)  # in samples, from which a search there starts
_TRIED_STARTS = 3  # the likeliest of those
_UNLIKE_AXES = 0.1  # the cost of unequal delays; half a circle of echoes hardly tells them from the phase
_MOST_STEPS = 10
_DAMPING = 3  # of the steps in the sharpness, whose curvature the fit alone understates
_LONGEST_STEP = 0.7
_SETTLED = 0.004  # the gain of a step, in the log-likelihood of a sample
_WORTH_A_SEARCH = 0.05  # likewise
_WORTH_A_TRIAL = 0.015  # likewise
_SHORTEST = 0.03  # samples; a shorter delay does no harm
_ABOVE_NOISE = 4  # a residual of so many times the noise is worth a search too


def _steps(line: Array, at: Array) -> tuple[Array, Array]:
    """Return the step at some samples of (samples, axes), and its change. Beside a jump, the other side counts."""
    before, after = line[at] - line.take(at - 1, 0, mode="wrap"), line.take(at + 1, 0, mode="wrap") - line[at]
    lengths = [np.linalg.norm(each, axis=-1, keepdims=True) for each in (before, after)]
    is_first = (lengths[0] > _JUMP * lengths[1]) | (at == 0)[..., None]
    is_last = (lengths[1] > _JUMP * lengths[0]) | (at == len(line) - 1)[..., None]
    before, after = np.where(is_first, after, before), np.where(is_last & ~is_first, before, after)
    return (before + after) / 2, after - before


class _Readouts(NamedTuple):
    """A frame's samples in the order in which they were acquired."""

    points: Array  # (samples, axes)
    axis: int  # of the trajectory's samples, along which its readouts run

    @classmethod
    def of(cls, trajectory: Trajectory) -> "_Readouts":
        points, axis = trajectory.points, readout_axis(trajectory)
        return cls(np.moveaxis(points, axis, -2).reshape(-1, points.shape[-1]), axis)

    @property
    def start_at_rest(self) -> bool:
        """Whether shots begin at the centre of k-space, where they stay until the gradients come on."""
        step = self.points[1] - self.points[0]
        return bool(np.linalg.norm(self.points[0] * (step != 0)) <= np.linalg.norm(step))


def _moved(points: Array, steps: Array, bends: Array, matrix: Array, start_at_rest: bool) -> tuple[Array, Array]:
    """Return where samples lie under the delays `matrix`, and their steps there."""
    shifts = steps @ matrix
    moved, steps = points + shifts + bends @ matrix @ matrix / 2, steps + bends @ matrix
    if not start_at_rest:
        return moved, steps
    moves = steps.reshape(-1, len(matrix)).any(0)
    has_left = ((moved * moves * steps).sum(-1) > 0) | ((points * moves * steps).sum(-1) < 0)
    has_left |= np.square(points * moves).sum(-1) > np.square(shifts).sum(-1)
    return np.where(has_left[..., None] | ~moves, moved, 0), steps * has_left[..., None]


class Delays(NamedTuple):
    """Gradient delays, which are positive where the samples lie further along their readouts than was stated."""

    samples: Array  # D, along the `axes`
    axes: list[int]  # of the grid, along which the readouts run
    steps: Array  # the longest step along each axis of the grid, in cycles per pixel

    def matrix(self, grid: Shape, samples: Array | None = None) -> Array:
        """Return D, or other `samples`, for steps in cycles per field of view along all axes."""
        steps, matrix = (self.steps * grid)[self.axes], np.zeros((len(grid), len(grid)))
        matrix[np.ix_(self.axes, self.axes)] = (self.samples if samples is None else samples) * steps / steps[:, None]
        return matrix

    def applied(self, trajectory: Trajectory, grid: Shape) -> Trajectory:
        """Return the trajectory that the gradients really took."""
        readouts = _Readouts.of(trajectory)
        motion = _steps(readouts.points, np.arange(len(readouts.points)))
        moved, _ = _moved(readouts.points, *motion, self.matrix(grid), readouts.start_at_rest)
        moved = moved.reshape(np.moveaxis(trajectory.points, readouts.axis, -2).shape)
        return trajectory._replace(points=np.ascontiguousarray(np.moveaxis(moved, -2, readouts.axis)))

    @property
    def note(self) -> str:
        along = " and ".join(f"{delay:z.2f}" for delay in np.diag(self.samples))
        across = ", ".join(f"{delay:z.2f}" for delay in self.samples[np.triu_indices(len(self.axes), 1)])
        delays = f"{along} samples along grid axes {' and '.join(map(str, self.axes))} (and {across} across them)"
        return f"gradient delays of {delays} have been corrected"


class CentralShots(NamedTuple):
    """The samples of a few shots near the centre of k-space."""

    samples: Array  # (shots, length, coils)
    points: Array  # (shots, length, axes)
    steps: Array  # likewise
    bends: Array  # likewise: the change of the step


def _central_shots(kspace: Array, trajectory: Trajectory, count: int, length: int, turn: float) -> CentralShots:
    """Take up to `count` shots of even angles, with `length` samples each. Another `turn`, up to 1, takes others."""
    line, axis = _Readouts.of(trajectory)
    radii = np.einsum("ij,ij->i", line, line)
    near = np.flatnonzero(radii < (radii.min() ** 0.5 + _CENTRAL) ** 2)
    is_nearest = (radii[near] < radii.take(near - 1, mode="wrap")) & (radii[near] <= radii.take(near + 1, mode="wrap"))
    middles = near[is_nearest | (near == radii.argmin())]

    # All shots are sampled as the one in the middle of the list is, from one jump to the next.
    middle = middles[len(middles) // 2]
    around = np.arange(max(middle - _MOST_REACH, 0), min(middle + _MOST_REACH, len(line)))
    steps = np.linalg.norm(np.diff(line[around], axis=0), axis=1)
    shots = np.append(0, np.cumsum(steps > _JUMP * np.median(steps) + 1))
    around, path = (each[shots == shots[middle - around[0]]] for each in (around, np.append(0, np.cumsum(steps))))
    path -= path[middle - around[0]]
    spaced = np.unique(np.interp(_SPACING * np.arange(-length, length + 1), path, around - middle).round().astype(int))
    at = middles[:, None] + np.sort(spaced[np.argsort(abs(spaced), kind="stable")[:length]])

    at = at[(at[:, 0] >= 0) & (at[:, -1] < len(line))]
    places = np.moveaxis(np.arange(len(line)).reshape(trajectory.shape), axis, -1).take(at)
    is_whole = radii[at].max(1) < (2 * abs(path).max() + 2 * _CENTRAL) ** 2
    is_whole &= True if trajectory.mask is None else trajectory.mask.take(places).all(1)
    at, places = at[is_whole], places[is_whole]
    directions = line[at[:, -1]] - line[at[:, 0]]
    chosen = np.argsort(np.arctan2(directions[:, -2], directions[:, -1]))
    chosen = chosen[((np.arange(count) + turn) * len(chosen) / count).astype(int)] if len(chosen) > count else chosen
    samples = kspace.reshape(len(kspace), -1).T[places[chosen]]
    at = at[chosen][samples.any((1, 2))]
    return CentralShots(samples[samples.any((1, 2))], line[at].astype(float), *_steps(line, at))


@functools.cache
def _symmetric_basis(rank: int) -> Array:
    """Return a basis of the symmetric matrices, which begins with the identity."""
    pairs = list(itertools.combinations_with_replacement(range(rank), 2))
    basis = np.zeros((len(pairs), rank, rank))
    for matrix, (row, column) in zip(basis, pairs, strict=True):
        matrix[row, column] = matrix[column, row] = 1
    basis[0] = np.eye(rank)
    return basis


class _Likelihood(NamedTuple):
    """The negative log-likelihood of a sample, with its derivatives by the parameters."""

    cost: float
    gradient: Array
    curvature: Array
    residual: float  # as a share of the data's energy


def _likelihood(shots: CentralShots, basis: Array, start_at_rest: bool, parameters: Array, ridge: float) -> _Likelihood:
    """Fit a smooth k-space to delayed shots, with noise of `ridge` times its variance.

    The parameters are the logarithm of its sharpness, and then the delays in the `basis`. The curvature is that of
    Gauss and Newton.
    """
    count, length, coils = shots.samples.shape
    norms = np.linalg.norm(shots.samples.astype(complex), axis=(1, 2))
    samples, norms = shots.samples / norms[:, None, None], norms / np.linalg.norm(norms)
    moved = _moved(*shots[1:], np.tensordot(parameters[1:], basis, 1), start_at_rest)
    points, steps = (each.reshape(count * length, -1) * np.exp(parameters[0] / 2) for each in moved)
    products = points @ points.T
    exponents = products - products.diagonal() / 2 - products.diagonal()[:, None] / 2
    covariance = np.exp(exponents) / ridge
    leaves = np.linalg.inv(covariance + np.eye(len(points)))  # takes samples to their residual

    # The signal may grow, decay or turn from shot to shot, so each gets the factor that fits best.
    flat = samples.reshape(-1, coils)
    costs = (leaves * (flat.conj() @ flat.T)).reshape(count, length, count, length).sum((1, 3))
    costs += _STEADINESS * costs.trace().real / count * (np.eye(count) - np.outer(norms, norms))
    costs, factors = np.linalg.eigh(costs)
    residual = leaves @ (samples * factors[:, :1, None]).reshape(flat.shape).view(float)

    # How the covariance of two samples changes as the first moves. The second adds as much again.
    moves = steps @ basis
    changes = covariance * np.array([exponents / 2, *(moves @ points.T - (moves * points).sum(-1, keepdims=True))])
    of_fit = changes @ residual
    left = leaves @ of_fit
    # The shots' factors take up a part of any change.
    by_factors = (samples * left.view(complex).reshape(-1, *samples.shape).conj()).sum((2, 3)) @ factors[:, 1:]
    curvature = np.tensordot(of_fit, left, ((1, 2), (1, 2))) - (by_factors / costs[1:] @ by_factors.conj().T).real
    curvature[0, 0] *= _DAMPING
    return _Likelihood(
        np.log(costs[0]) - np.linalg.slogdet(leaves)[1] / len(points),
        2 * (np.tensordot(changes, leaves) / len(points) - np.tensordot(of_fit, residual) / costs[0]),
        2 * curvature / costs[0],
        float(np.vdot(residual, residual)),
    )


class _Fit(NamedTuple):
    """The state of Newton's method."""

    cost: float
    parameters: Array
    ridge: float
    promise: float = 0.0  # by how much the parameters that were held fixed would lower the cost
    residual: float = 0.0


_cost = operator.attrgetter("cost")


def _group(kspace: Sequence[Array], frames: Sequence[Trajectory], count: int, length: int, turn: float) -> CentralShots:
    """Take shots of one frame, since the object may change; or of as few neighbours as have enough."""
    found: list[CentralShots] = []
    first = min(int(turn * len(frames)), max(len(frames) - _POOLED_SHOTS, 0))
    for frame in range(first, len(frames)):
        if sum(len(each.samples) for each in found) < _POOLED_SHOTS:
            found.append(_central_shots(kspace[frame], frames[frame], count, length, turn))
    return CentralShots(*map(np.concatenate, zip(*found, strict=True)))


class _Search(NamedTuple):
    """Newton's method for the sharpness and the delays."""

    basis: Array  # of the delays, as matrices for `_moved`
    start_at_rest: bool

    def descend(self, groups: list[CentralShots], fit: _Fit, most_steps: int, free: int) -> _Fit:
        """Improve the first `free` parameters. The ridge falls with the residual, so that no wild k-space fits."""
        for _ in range(most_steps):
            each = [_likelihood(shots, *self, fit.parameters, fit.ridge) for shots in groups]
            cost, gradient, curvature, residual = (np.mean(values, axis=0) for values in zip(*each, strict=True))
            step, whole = (-np.linalg.lstsq(curvature[:n, :n], gradient[:n], 1e-9)[0] for n in (free, len(gradient)))
            promise = (step @ gradient[:free] - whole @ gradient) / 2
            step = np.pad(step / max(abs(step).max() / _LONGEST_STEP, 1), (0, len(gradient) - free))
            ridge, before = float(np.clip(_RIDGE_OF_RESIDUAL * residual, *_RIDGES)), fit.ridge
            fit = _Fit(cost + step @ gradient / 2, fit.parameters + step, ridge, promise, residual)
            if -step @ gradient < _SETTLED and before / 3 < ridge < 3 * before:
                break
        return fit

    def at(self, shots: CentralShots, delay: float, like: _Fit, most_steps: int) -> _Fit:
        """Fit the sharpness alone, for one delay along all axes."""
        parameters = np.array([like.parameters[0], delay, *[0] * (len(self.basis) - 1)])
        return self.descend([shots], like._replace(parameters=parameters), most_steps, 1)


def gradient_delays(kspace: Sequence[Array], frames: Sequence[Trajectory], grid: Shape) -> Iterator[Delays]:
    """Propose the likeliest delay along all axes, and then delays for each, unless a first glance shows none."""
    start_at_rest = _Readouts.of(frames[0]).start_at_rest
    small, large = _SIZES[start_at_rest]
    glance = _group(kspace, frames, *small, 0.5)
    steps = abs(glance.steps).max((0, 1), initial=0)
    axes = np.flatnonzero(steps > _STILL * steps.max()).tolist()
    if len(axes) < 2 or len(glance.samples) < _FEWEST_SHOTS:
        return
    if np.linalg.norm(glance.points[..., axes], axis=-1).min() > _CENTRAL:  # a delay would only seem to close the gap
        return
    none, entries = Delays(np.zeros((len(axes),) * 2), axes, steps / grid), _symmetric_basis(len(axes))
    search = _Search(np.array([none.matrix(grid, each) for each in entries]), start_at_rest)

    as_stated = search.at(glance, 0, _Fit(0, np.zeros(1), _FIRST_RIDGE), 1 + start_at_rest)
    far = kspace[0].reshape(len(kspace[0]), -1)[:, _outermost(frames[0])]
    noise = (
        np.median(np.square(abs(far), dtype=float).sum(0)) / np.square(abs(glance.samples), dtype=float).sum(-1).mean()
    )
    is_suspect = as_stated.promise > _WORTH_A_SEARCH or as_stated.residual > _ABOVE_NOISE * noise
    if not is_suspect and all(
        search.at(glance, late, as_stated, 1).cost > as_stated.cost for late in _PROBES * start_at_rest
    ):
        return
    if start_at_rest:
        starts = sorted((search.at(glance, delay, as_stated, 2) for delay in _FIRST_DELAYS), key=_cost)[:_TRIED_STARTS]
    else:
        by_echoes = _echo_delays(_group(kspace, frames, *_ECHO_SIZE, 0.5), search.basis)
        starts = [_Fit(0, np.append(0, delays), _RIDGES[1]) for delays in (0 * by_echoes, by_echoes)]
    rough = min((search.descend([glance], start, _MOST_STEPS, 1 + len(entries)) for start in starts), key=_cost)
    if abs(rough.parameters[1:]).max() < 2 * _SHORTEST:
        return
    groups = [_group(kspace, frames, *large, turn) for turn in (1 / 6, 1 / 2, 5 / 6)]
    each = search.descend(groups, rough, _MOST_STEPS, 1 + len(entries))
    mean = np.tensordot(each.parameters[1:], entries, 1).trace() / len(axes)
    common = search.descend(groups, search.at(glance, mean, each, 0), _MOST_STEPS, 2)
    cost = search.descend(groups, as_stated, _MOST_STEPS, 1).cost
    for fit in (common, each):
        if fit.cost < cost - _WORTH_A_TRIAL and abs(fit.parameters[1:]).max() > _SHORTEST:
            cost = fit.cost
            yield none._replace(samples=np.tensordot(fit.parameters[1:], entries, 1))


def _echo_delays(shots: CentralShots, basis: Array) -> Array:
    """Find rough delays by where the echoes peak along the spokes. A linear phase of the object moves the peaks too."""
    power = np.square(abs(shots.samples / abs(shots.samples).max()), dtype=float).sum(-1) ** 3
    steps = shots.steps.mean(1)
    directions = steps / np.square(steps).sum(1, keepdims=True)
    peaks = np.einsum("sl,sli,si->s", power, shots.points, directions) / power.sum(1)
    causes = np.hstack(
        [
            np.einsum("si,eij,sj->se", steps, basis, directions),
            directions / np.linalg.norm(directions, axis=1, keepdims=True),
        ]
    )
    damping = len(peaks) * np.diag([0, *[_UNLIKE_AXES] * (len(basis) - 1), *[_UNLIKE_AXES / 10] * steps.shape[1]])
    return -np.linalg.solve(causes.T @ causes + damping, causes.T @ peaks)[: len(basis)]


def _outermost(trajectory: Trajectory) -> Array:
    """Return the flat indices of some samples that lie far out, and hold little besides noise."""
    points = trajectory.points.reshape(-1, trajectory.points.shape[-1])
    some = spread_indices(len(points), 256)
    some = some if trajectory.mask is None else some[trajectory.mask.take(some)]
    return np.asarray(some[np.argsort(np.linalg.norm(points[some], axis=1))[-32:]])
