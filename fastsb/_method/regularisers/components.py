"""A regulariser of single images, applied to the principal components of a series, which favours a low rank.

A long series is split into equal windows of up to 32 frames, so that the work grows only in proportion to the frames.
The components are found from the start, and twice more in the first iterations.
"""

from collections.abc import Callable

import numpy as np

from fastsb._coils import eigenpairs
from fastsb._kernels.stencils import Weights
from fastsb._kernels.virtual_coils import drain_images, mix_images
from fastsb._method.regularisers.base import Context, Regulariser
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.buffers import aligned_empty
from fastsb._runtime.team import Team
from fastsb._types import Array

_LONGEST_WINDOW = 32
_PIXELS = 1 << 12  # that the components are found from
_MIXED_AT_ONCE = 120
_RENEWALS = (4, 8)  # steps before which the components are found anew


def principal_components(frames: Array) -> Array:
    """The unitary matrix that forms them from (frames, pixels), strongest first."""
    with single_threaded_blas():
        _, rows = eigenpairs((frames @ frames.conj().T).astype(np.complex128))
    # Frames that are alike have no clear largest entry, so fix the phases by their order.
    overlaps = rows @ np.linspace(1, 2, len(rows)) ** 2
    return np.ascontiguousarray(rows * np.exp(-1j * np.angle(overlaps))[:, None], frames.dtype)


class OnComponents:
    """T is the inner regulariser's after a unitary mixing of the frames, so T^H T is still a multiple of I."""

    def __init__(self, context: Context, build_inner: Callable[[Array], Regulariser]) -> None:
        """`build_inner` makes the regulariser for a start of (components * sets, rows, pitch)."""
        layout, self._build_inner, self._steps = context.layout, build_inner, 0
        self._frames = context.frames
        windows = np.array_split(np.arange(context.frames), -(-context.frames // _LONGEST_WINDOW))
        self._windows = [slice(window[0], window[-1] + 1) for window in windows]
        inside = np.flatnonzero(context.units.maps.support)
        self._pixels = inside[:: len(inside) // _PIXELS + 1]
        self._components, self._pushes = layout.zeros(2, len(context.start), team=context.team)
        self._scratch = aligned_empty((context.team.size, len(windows[0]), _MIXED_AT_ONCE), layout.dtype)
        self._inner: Regulariser | None = None
        self._renew(context.team, context.start)
        assert self._inner is not None
        self.weights: Weights = self._inner.weights

    def _renew(self, team: Team, image: Array) -> None:
        samples = image.reshape(self._frames, -1).take(self._pixels, 1)
        self._matrices = [principal_components(samples[window]) for window in self._windows]
        self._inverses = [np.ascontiguousarray(matrix.conj().T) for matrix in self._matrices]
        self._mix(team, self._matrices, image, self._components)
        self._inner = None  # so that two are never held at once
        self._inner = self._build_inner(self._components)

    def _mix(
        self, team: Team, matrices: list[Array], source: Array, target: Array, mix: Callable[..., None] = mix_images
    ) -> None:
        source, target = (array.reshape(self._frames, -1, array.shape[-1]) for array in (source, target))
        for matrix, window in zip(matrices, self._windows, strict=True):
            mix(team, matrix, source[window], target[window], self._scratch)

    def step(self, team: Team, image: Array, residual: Array) -> None:
        if self._steps in _RENEWALS:
            self._renew(team, image)
        elif self._steps:
            self._mix(team, self._matrices, image, self._components)
        self._steps += 1
        assert self._inner is not None
        self._inner.step(team, self._components, self._pushes)
        self._mix(team, self._inverses, self._pushes, residual, drain_images)
