"""The public solver, and the steps that it shares with `reconstruct`."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._method import footprint
from fastsb._method.problem import Problem
from fastsb._operators.layout import survey
from fastsb._result import Callback, Result
from fastsb._runtime.team import team, useful_threads
from fastsb._settings import Settings, checked_settings
from fastsb._types import Array, Shape

_MOST_SETS = 4


def check_callback(callback: Callback | None) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, or None, not {type(callback).__name__}")


class Solver:
    """Reconstructs many frames that share their maps and mask. Threads may share one, and it pickles.

    Parameters
    ----------
    maps
        `(coils, *grid)`, or `(sets, coils, *grid)` for an image of `(sets, *grid)`. The solver keeps a copy.
    mask
        Ones where k-space is sampled and zeros elsewhere; it broadcasts to the grid.
    settings
        None means `Settings()`.
    threads
        The most threads to use. None means every core that this process may run on.
    """

    def __init__(
        self, maps: ArrayLike, mask: ArrayLike, settings: Settings | None = None, threads: int | None = None
    ) -> None:
        self._settings, self._threads = checked_settings(settings), threads
        maps, self._mask = arguments.numeric("maps", maps), arguments.numeric("mask", mask).copy()
        if not 2 <= maps.ndim <= 5:
            raise ValueError(
                f"maps must be (coils, *grid) or (sets, coils, *grid) on a 2D or 3D grid; got {maps.shape}"
            )
        maps = maps[None] if maps.ndim == 2 else maps
        self._maps_shape = maps.shape
        self._problems: dict[tuple[int, np.dtype[Any]], Problem] = {}
        # Four axes may be sets in 2D or coils in 3D. The first frame settles it if this guess is wrong.
        has_sets = maps.ndim == 5 or (maps.ndim == 4 and self._mask.ndim < 3 and len(maps) <= _MOST_SETS)
        self._first = self._set_up(maps, maps.shape[has_sets:], arguments.precision(maps))

    @property
    def settings(self) -> Settings:
        return self._settings

    def _set_up(self, maps: Array, shape: Shape, dtype: np.dtype[Any]) -> Problem:
        mask = arguments.mask_array(self._mask, shape[1:])
        footprint.require_reconstruction(shape, maps.size // math.prod(shape), dtype, self._settings, copies=0)
        with team(useful_threads(arguments.thread_count(self._threads), shape)) as threads:
            problem = self._problems[len(shape), dtype] = Problem(threads, maps, mask, self._settings, dtype)
        return problem

    def solve(self, kspace: ArrayLike, *, callback: Callback | None = None) -> Result:
        """Reconstruct one frame of `(coils, *grid)`; see `reconstruct` for the conventions and the callback."""
        began = time.perf_counter()
        check_callback(callback)
        kspace = arguments.coil_array("kspace", kspace)
        if kspace.shape not in (self._maps_shape, self._maps_shape[1:]):
            raise ValueError(f"kspace must match the solver's maps of shape {self._maps_shape}; got {kspace.shape}")
        kspace = arguments.as_complex("kspace", kspace)
        problem = self._problems.get((kspace.ndim, kspace.dtype))
        problem = problem or self._set_up(self._first.copy_maps(), kspace.shape, kspace.dtype)
        with team(useful_threads(arguments.thread_count(self._threads), kspace.shape)) as threads:
            result = problem.solve(threads, kspace, survey(threads, kspace, problem.mask)[1], callback)
        result.timings.update(maps=0.0, preconditioner=0.0, total=time.perf_counter() - began)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._first.copy_maps(), self._mask, self._settings, self._threads)
