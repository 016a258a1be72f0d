"""The matrix A = mu N + lam L + gamma I with its preconditioner, and the state of its solves."""

import numpy as np

from fastsb._kernels import pcg
from fastsb._kernels.encoding import Sweep
from fastsb._method.total_variation import laplacian_eigenvalues
from fastsb._operators.encoding import Encoding
from fastsb._operators.fourier import Transform
from fastsb._runtime.parallel import new_sums
from fastsb._types import Array

Weights = tuple[float, float, float]

_WEAKEST_EIGENVALUE = 1e-6  # of the largest; without the wavelet term A can be singular


def _reciprocal(values: Array) -> Array:
    return 1 / np.maximum(values, _WEAKEST_EIGENVALUE * values.max())


class Preconditioner:
    """What a preconditioner needs of the encoding, which holds for any weights. Only the circulant needs `spectrum`."""

    def __init__(self, encoding: Encoding, kind: str, spectrum: Array | None) -> None:
        self._encoding, self._kind, self._spectrum = encoding, kind, spectrum
        if kind == "circulant":
            self._transform = Transform(encoding.layout.shape, encoding.layout.dtype, embed=True)

    def eigenvalues(self, weights: Weights) -> Array:
        """Of the circulant preconditioner: the diagonal of F A F^H."""
        mu, lam, gamma = weights
        layout = self._encoding.layout
        values = np.full((), gamma, layout.real)
        for length in reversed(layout.shape):  # built transposed, as the sweeps lay spectra out
            values = np.add.outer(values, (lam * laplacian_eigenvalues(length)).astype(layout.real))
        values = values.T
        assert self._spectrum is not None
        values += mu * self._spectrum
        return values

    def sweep(self, parts: int) -> Sweep | None:
        if self._kind != "circulant":
            return None
        return self._transform.sweep(parts, 1, self._transform.whole(self._encoding.sets))

    def inverse(self, weights: Weights) -> Array:
        """The spectra for that sweep or, where there is none, a diagonal."""
        layout = self._encoding.layout
        if self._kind == "circulant":
            return self._transform.weights(_reciprocal(self.eigenvalues(weights)))
        if self._kind == "none":
            return np.ones((self._encoding.sets, *layout.padded), layout.real)
        mu, lam, gamma = weights
        neighbours = 2 * sum(length > 1 for length in layout.shape)
        return _reciprocal(mu * self._encoding.diagonal() + (lam * neighbours + gamma))


class LinearSystem:
    """Solves A x = b again and again, holding x, N x and the residual b - A x in between.

    Until `weigh` is called, A is N and there is no preconditioner to solve with.
    """

    def __init__(self, team: Array, encoding: Encoding, preconditioner: Preconditioner) -> None:
        layout, parts = encoding.layout, len(team)
        self._team, self._encoding, self._preconditioner = team, encoding, preconditioner
        normal, groups = encoding.normal(parts)
        self._sweep = preconditioner.sweep(parts)
        no_diagonal = np.zeros((0, 0, 0), layout.real)
        self._system = pcg.System(layout.planes_rows_columns, (1.0, 0.0, 0.0), normal, normal, no_diagonal)
        x, normal_x, residual, direction, work = (layout.zeros(1, encoding.sets) for _ in range(5))
        normal_direction = layout.zeros(groups, encoding.sets)
        self._vectors = pcg.Vectors(x, normal_x, residual, direction, normal_direction, work, new_sums(parts))
        self._floor = float(np.finfo(layout.real).eps) / 16
        self.x, self.normal_x, self.residual = x[0], normal_x[0], residual[0]

    @property
    def mu(self) -> float:
        return self._system.weights[0]

    def weigh(self, weights: Weights, preconditioner_weights: Weights | None = None) -> None:
        """Set mu, lam and gamma. The residual is stale afterwards."""
        inverse = self._preconditioner.inverse(preconditioner_weights or weights)
        if self._sweep is None:
            self._system = self._system._replace(weights=weights, diagonal=inverse)
        else:
            circulant = pcg.Circulant(self._sweep, self._encoding.layout.zeros(1, 0), inverse)
            self._system = self._system._replace(weights=weights, inverse=circulant)

    def apply(self, image: Array) -> tuple[Array, Array]:
        """A image and N image, in buffers that the next call overwrites."""
        self._vectors.direction[0] = image
        pcg.apply_system(self._team, self._system, self._vectors)
        return self._vectors.work[0], self._vectors.normal_direction[0]

    def solve(self, tol: float, cap: int) -> tuple[int, float, bool]:
        """Run PCG from x. Return the steps, the relative residual, and False if it broke down."""
        return pcg.pcg(self._team, self._system, self._vectors, tol, self._floor, cap)

    def restart_residual(self, measured: Array, target: Array, feedback: bool) -> float:
        """Set the residual to its data term, mu (target - N x), and return |y|² - |E x - y|².

        `measured` is E^H y. With `feedback`, `target` first gains E^H (y - E x).
        """
        pcg.data_step(self._team, self._vectors, measured, target, self.mu, float(feedback))
        return float(sum(self._vectors.sums[:, 0].tolist()))
