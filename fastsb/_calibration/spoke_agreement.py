"""How well spokes agree near the centre of k-space, for given gradient delays.

There each coil's k-space is smooth, and the spokes sample it many times over. So it is modelled as a Gaussian process,
which needs no maps and works for one coil too. The delays are those under which the samples are likeliest.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._types import Array

_CORRELATIONS = (0.1, 0.95)  # of neighbouring samples
_UNLIKE_AXES, _DAMPING = 0.3, 0.01  # half a circle of echoes hardly tells the axes' delays from the phase
_STEADINESS = 0.03  # the cost of unequal factors for the spokes, beside that of their misfit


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
