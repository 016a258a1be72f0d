"""The gradient delays of a radial scan. They move each sample by D s, for its step s and a symmetric matrix D.

They are those under which the central 11 samples of up to 45 spokes are likeliest, for a k-space that is a Gaussian
process. Each spoke has a factor of its own, since the signal may change. That needs no maps, and works with one coil.
A correction is kept only if it removes 40% of the residual, beyond the noise, that the spokes leave when each is
predicted from the others.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._calibration.spokes import Spokes
from fastsb._operators.sample_points import Trajectory
from fastsb._runtime.blas import single_threaded_blas
from fastsb._types import Array

_CORRELATIONS = (0.1, 0.95)  # of neighbouring samples
_UNLIKE_AXES, _DAMPING = 0.3, 0.01  # half a circle of echoes hardly tells the axes' delays from the phase
_STEADINESS = 0.03  # the cost of unequal factors for the spokes, beside that of their misfit

_CENTRAL = 0.75  # how much further from the centre than the nearest a spoke may pass, in cycles per field of view
_SPACING = 0.5  # between the samples that are used, at least, in the same unit
_STILL = 0.05  # of the longest step: an axis along which the spokes move less is that of a stack
_FEWEST_SPOKES, _POOLED_SPOKES = 3, 8
_FIRST_RIDGE, _LEAST_RIDGE, _RIDGE_OF_RESIDUAL = 0.1, 1e-6, 10
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 12, 0.7, 0.02  # the last two in samples
_WORTH_A_SEARCH = 0.25  # the gain of the first step, over the residual
_CLEAR, _NOTABLE = 0.6, 0.8  # of the held-out residual's energy: the most that such delays leave
_LONG_DELAY = 0.5  # samples; the steps might not find their way to a longer one


class CentralSpokes:
    """The central samples of a few spokes. Lengths are in steps between those samples."""

    def __init__(self, samples: Array, points: Array, steps: Array, ends: Array) -> None:
        """`samples` is (spokes, length, coils), at `points`. The scan's own samples lie `steps` apart.

        `ends` has as many from the far end of each spoke, which are mostly noise.
        """
        samples = samples.astype(complex, order="C")
        size = np.linalg.norm(samples)
        samples /= size
        # Its share of the energy, which is what it adds to a residual.
        self.noise = len(samples) * float(np.median(np.square(abs(ends) / size).sum((1, 2))))
        self.norms = np.linalg.norm(samples, axis=(1, 2))
        self.samples, self.points, self.steps = samples / self.norms[:, None, None], points, steps
        # The wider the object, the sooner its k-space changes.
        self.correlation = np.clip(np.vdot(samples[:, 1:], samples[:, :-1]).real, *_CORRELATIONS)

    def echo_delays(self) -> Array:
        """Rough delays, by where the echoes peak. A linear phase of the object moves the peaks too."""
        power, rank = np.square(abs(self.samples)).sum(-1) ** 3, self.steps.shape[1]
        directions = self.steps / np.linalg.norm(self.steps, axis=1, keepdims=True)
        along = (self.points * directions[:, None]).sum(-1) / np.linalg.norm(self.steps, axis=1, keepdims=True)
        peaks = (power * along).sum(1) / power.sum(1)
        basis = np.concatenate([np.eye(rank)[None], _UNLIKE_AXES * _symmetric_basis(rank)])
        causes = np.hstack([np.einsum("si,eij,sj->se", directions, basis, directions), directions])
        shares = np.linalg.solve(causes.T @ causes + _DAMPING * len(peaks) * np.eye(causes.shape[1]), causes.T @ peaks)
        return -np.tensordot(shares[: len(basis)], basis, 1)


@functools.cache
def _symmetric_basis(rank: int) -> Array:
    pairs = list(itertools.combinations_with_replacement(range(rank), 2))
    basis = np.zeros((len(pairs), rank, rank))
    for matrix, (row, column) in zip(basis, pairs, strict=True):
        matrix[row, column] = matrix[column, row] = 1
    return basis


class Slope(NamedTuple):
    """The likelihood around some delays, by their free entries and in units of the residual."""

    gradient: Array
    curvature: Array


class Agreement:
    """The smooth k-space that fits delayed spokes best, with noise of `ridge` times its variance."""

    def __init__(self, spokes: CentralSpokes, delays: Array, ridge: float) -> None:
        count, length, coils = spokes.samples.shape
        self._spokes = spokes
        self._points = (spokes.points + spokes.steps[:, None] @ delays).reshape(count * length, -1)
        self._sharpness = -2 * np.log(spokes.correlation)
        products = self._sharpness * self._points @ self._points.T
        halves = products.diagonal() / 2
        self._covariance = np.exp(products - halves - halves[:, None]) / ridge
        self._leaves = np.linalg.inv(self._covariance + np.eye(count * length))  # takes samples to their residual

        # The signal may grow, decay or turn from spoke to spoke, so each gets the factor that fits best.
        flat = spokes.samples.reshape(-1, coils)
        costs = (self._leaves * (flat.conj() @ flat.T)).reshape(count, length, count, length).sum((1, 3))
        costs += _STEADINESS * costs.trace().real / count * (np.eye(count) - np.outer(spokes.norms, spokes.norms))
        self._costs, self._factors = np.linalg.eigh(costs)
        self._samples = (spokes.samples * self._factors[:, :1, None]).reshape(flat.shape).view(float)
        self._residual = self._leaves @ self._samples
        self.residual = float(np.vdot(self._residual, self._residual))

    def held_out_residual(self) -> float:
        """The energy by which each spoke differs from what the others predict. Overfitting cannot lower it."""
        count, length, _ = self._spokes.samples.shape
        blocks = np.einsum("sisj->sij", self._leaves.reshape(count, length, count, length))
        return float(np.square(np.linalg.solve(blocks, self._residual.reshape(count, length, -1))).sum())

    def slope(self) -> Slope:
        spokes, points = self._spokes, self._points
        steps = np.repeat(spokes.steps, spokes.samples.shape[1], 0)
        moves = self._sharpness * steps @ _symmetric_basis(points.shape[1])
        # How the covariance of two samples changes as the first moves, and how the fit does.
        changes = self._covariance * (moves @ points.T - (moves * points).sum(-1, keepdims=True))
        of_fit = changes @ self._residual
        left = self._leaves @ of_fit
        entries = len(moves)
        gradient = of_fit.reshape(entries, -1) @ self._residual.ravel()
        # Spokes that move apart overlap less, and so fit better by chance. The determinant allows for that.
        variance = np.vdot(self._samples, self._residual) / len(points)
        gradient -= variance * (changes.reshape(entries, -1) @ self._leaves.ravel())
        curvature = of_fit.reshape(entries, -1) @ left.reshape(entries, -1).T
        # The spokes' factors take up a part of any change.
        by_spokes = (spokes.samples * left.view(complex).reshape(entries, *spokes.samples.shape).conj()).sum((2, 3))
        by_factors = by_spokes @ self._factors[:, 1:]
        curvature -= (by_factors / self._costs[1:] @ by_factors.conj().T).real
        return Slope(gradient / self.residual, curvature / self.residual)


def newton_step(agreements: Sequence[Agreement], rank: int) -> tuple[Array, float]:
    """The next change of the delays, and its gain over the residual. Spokes that agree less count for less."""
    gradient, curvature = (np.mean(each, axis=0) for each in zip(*map(Agreement.slope, agreements), strict=True))
    step = np.linalg.lstsq(curvature, gradient, 1e-6)[0]
    return np.tensordot(step, _symmetric_basis(rank), 1), float(step @ gradient)


class _Size(NamedTuple):
    groups: int
    spokes: int  # odd, so that those of a full circle do not pair up
    reach: int  # samples to each side of the centre


_GLANCE, _ECHOES, _FINE = _Size(1, 11, 3), _Size(1, 15, 8), _Size(3, 15, 5)


class Delays(NamedTuple):
    """Gradient delays, which are positive where the samples lie further along their spokes than was stated."""

    samples: Array  # D, along the `axes`
    axes: list[int]  # of the grid, along which the spokes run
    steps: Array  # the longest step along each of them, in cycles per field of view
    left: float = 1.0  # of the residual's energy beyond the noise, once they are corrected

    def shifts(self, steps: Array) -> Array:
        """How far samples with these (..., all axes) steps are from where they were stated."""
        matrix = np.zeros((steps.shape[-1],) * 2, steps.dtype)
        matrix[np.ix_(self.axes, self.axes)] = self.samples * self.steps / self.steps[:, None]
        return np.asarray(steps @ matrix)

    @property
    def are_clear(self) -> bool:
        """Whether they are to be corrected. Motion and off-resonance can pass for delays that explain less."""
        return self.left <= _CLEAR

    def corrected(self, spokes: Spokes) -> Trajectory:
        stated = spokes.trajectory
        return stated._replace(points=stated.points + self.shifts(spokes.steps_of_samples()))

    @property
    def note(self) -> str:
        along = " and ".join(f"{delay:z.2f}" for delay in np.diag(self.samples))
        across = ", ".join(f"{delay:z.2f}" for delay in self.samples[np.triu_indices(len(self.axes), 1)])
        delays = f"{along} samples along grid axes {' and '.join(map(str, self.axes))} (and {across} across them)"
        if self.are_clear:
            return f"gradient delays of {delays} have been corrected"
        return f"the spokes hint at gradient delays of {delays}, too weakly for a correction"


def _through_centre(spokes: Spokes, delays: Delays, offsets: Array) -> tuple[Array, Array]:
    """The spokes that are sampled right through the centre, and the places along each at `offsets` from there."""
    steps = spokes.steps
    late = (delays.shifts(steps) * steps).sum(1) / np.maximum(np.square(steps).sum(1), 1e-12)
    middles = np.rint(spokes.middles - late).astype(np.intp)
    planes = np.delete(spokes.firsts, delays.axes, 1)
    is_in_plane = (abs(planes - planes[spokes.misses.argmin()]) < _SPACING).all(1)
    is_central = is_in_plane & (spokes.misses < spokes.misses.min() + _CENTRAL)
    chosen = np.flatnonzero(is_central & (middles + offsets[0] >= 0) & (middles + offsets[-1] < spokes.lengths))
    along = middles[chosen, None] + offsets
    if spokes.trajectory.mask is None:
        return chosen, along
    is_whole = spokes.are_sampled(spokes.indices(chosen, along)).all(1)
    return chosen[is_whole], along[is_whole]


def _of_even_angles(steps: Array, count: int, turn: float) -> Array:
    """Up to `count` spokes. Another `turn`, from 0 to 1, picks others."""
    order = np.argsort(np.arctan2(steps[:, -2], steps[:, -1]))
    return order if len(order) <= count else order[((np.arange(count) + turn) * len(order) / count).astype(np.intp)]


class _Search(NamedTuple):
    kspace: Sequence[Array]
    frames: Sequence[Spokes]

    def groups(self, delays: Delays, size: _Size) -> list[CentralSpokes]:
        """Groups of spokes from all over the scan, around the centre that the delays give."""
        groups = (self._group(delays, size, (number + 0.5) / size.groups) for number in range(size.groups))
        return [group for group in groups if group is not None]

    def _group(self, delays: Delays, size: _Size, turn: float) -> CentralSpokes | None:
        """Spokes of one frame, since the object may change; or of as few neighbours as have enough."""
        stride, count = max(round(_SPACING / delays.steps.max()), 1), len(self.frames)
        found = []
        first = min(int(turn * count), max(count - _POOLED_SPOKES, 0))
        for frame in (*range(first, count), *range(first)):
            data, spokes = self.kspace[frame], self.frames[frame]
            chosen, along = _through_centre(spokes, delays, stride * np.arange(-size.reach, size.reach + 1))
            own = _of_even_angles(spokes.steps[chosen], size.spokes, turn)
            chosen, along, steps = chosen[own], along[own], spokes.steps[chosen[own]]
            lengths, by_points = spokes.lengths[chosen, None], data.reshape(len(data), -1).T
            inwards = np.arange(along.shape[1])
            far_end = np.where(2 * spokes.middles[chosen, None] > lengths, inwards, lengths - 1 - inwards)
            samples, ends = (by_points[spokes.indices(chosen, each)] for each in (along, far_end))
            points = spokes.firsts[chosen, None] + along[..., None] * steps[:, None]
            found.append([each[samples.any((1, 2))] for each in (samples, points, steps, ends)])
            if sum(len(each[0]) for each in found) >= _POOLED_SPOKES:
                break
        samples, points, steps, ends = map(np.concatenate, zip(*found, strict=True))
        if len(samples) < _FEWEST_SPOKES:
            return None
        points, steps = (each[..., delays.axes] / (stride * delays.steps) for each in (points, steps))
        return CentralSpokes(samples, points, steps, ends)

    def rough(self, none: Delays) -> tuple[Delays, float] | None:
        """Delays and a ridge from a few samples. None if a glance shows no delay, which keeps such a scan fast."""
        by_echoes = (none._replace(samples=group.echo_delays()) for group in self.groups(none, _ECHOES))
        starts = [each for each in by_echoes if abs(each.samples).max() > _LONG_DELAY]
        glance = [Agreement(group, none.samples, _FIRST_RIDGE) for group in self.groups(none, _GLANCE)]
        if glance and (starts or newton_step(glance, len(none.axes))[1] > _WORTH_A_SEARCH):
            fits = [_fitted(self.groups(start, _GLANCE), start, _FIRST_RIDGE) for start in (none, *starts)]
            return min(fits, key=lambda fit: _held_out(self.groups(fit[0], _GLANCE), fit[0]) or np.inf)
        return None


def _held_out(groups: Sequence[CentralSpokes], delays: Delays) -> float:
    return sum(Agreement(group, delays.samples, _FIRST_RIDGE).held_out_residual() for group in groups)


def _fitted(groups: Sequence[CentralSpokes], delays: Delays, ridge: float) -> tuple[Delays, float]:
    """The delays, and the last ridge. That falls with the residual, so that no wild k-space explains wrong delays."""
    matrix = delays.samples
    for _ in range(_MOST_STEPS if groups else 0):
        agreements = [Agreement(group, matrix, ridge) for group in groups]
        step, _ = newton_step(agreements, len(matrix))
        matrix = matrix + step / max(abs(step).max() / _LONGEST_STEP, 1)
        residual, before = np.mean([each.residual for each in agreements]), ridge
        ridge = np.clip(_RIDGE_OF_RESIDUAL * residual, _LEAST_RIDGE, _FIRST_RIDGE)
        if abs(step).max() < _SETTLED and ridge > before / 3:
            break
    return delays._replace(samples=matrix), ridge


def gradient_delays(kspace: Sequence[Array], frames: Sequence[Spokes]) -> Delays | None:
    """The delays that the frames have in common. None if they show none."""
    steps = np.max([abs(spokes.steps).max(0) for spokes in frames], axis=0)
    axes = np.flatnonzero(steps > _STILL * steps.max()).tolist()
    if len(axes) < 2:
        return None
    search, none = _Search(kspace, frames), Delays(np.zeros((len(axes), len(axes))), axes, steps[axes])
    with single_threaded_blas():
        if (fit := search.rough(none)) is None:
            return None
        rough, ridge = fit
        groups = search.groups(rough, _FINE)
        found, _ = _fitted(groups, rough, ridge)
        before, after = _held_out(groups, none), _held_out(groups, found)
    if not groups or after > _NOTABLE * before:
        return None
    noise = min(sum(group.noise for group in groups), after)
    return found._replace(left=(after - noise) / (before - noise))
