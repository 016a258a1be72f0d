"""The public solver: one set-up for many frames, and the operators of its encoding."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._method import footprint, inputs
from fastsb._method.problem import Problem, Request
from fastsb._method.regularisers.base import Denoiser
from fastsb._method.sampling import CartesianSampling, Sampling
from fastsb._method.solve import coil_weights, maps_copier
from fastsb._operators.exact import ExactOperators
from fastsb._result import Callback, Result
from fastsb._runtime.team import team, useful_threads
from fastsb._settings import Settings, checked_settings
from fastsb._types import Array, Shape


def check_callback(callback: Callback | None) -> None:
    inputs.checked_request(Request(callback))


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
        self._operators: dict[tuple[int, np.dtype[Any]], ExactOperators] = {}
        # Four axes may be sets in 2D or coils in 3D. The first array that it is given settles it if this is wrong.
        has_sets = maps.ndim == 5 or (maps.ndim == 4 and self._mask.ndim < 3 and len(maps) <= arguments.MOST_SETS)
        shape, dtype = maps.shape[has_sets:], arguments.precision(maps)
        self._first = self._problems[len(shape), dtype] = self._set_up(maps, shape, dtype)
        self._copy_maps = maps_copier(self._first, maps.shape)

    @property
    def settings(self) -> Settings:
        return self._settings

    def _parts(self, shape: Shape) -> int:
        return useful_threads(arguments.thread_count(self._threads), shape)

    def _sampling(self, grid: Shape) -> Sampling:
        return CartesianSampling(arguments.mask_array(self._mask, grid)[None], 1)

    def _set_up(self, maps: Array, shape: Shape, dtype: np.dtype[Any], weights: Array | None = None) -> Problem:
        """`shape` is that of one set of the maps."""
        sampling, set_axis = self._sampling(shape[1:]), maps.shape[: -len(shape)]
        footprint.require_reconstruction(shape, math.prod(set_axis), dtype, self._settings, copies=0)
        sets = arguments.as_complex("maps", maps, dtype).reshape(-1, *shape)
        with team(self._parts(shape)) as workers:
            return Problem(workers, sets, sampling, self._settings, dtype, set_axis, weights)

    def _checked_kspace(self, kspace: ArrayLike) -> tuple[Array, Shape]:
        """With the shape of one set of the maps."""
        data = arguments.coil_array("kspace", kspace)
        if data.shape not in (self._maps_shape, self._maps_shape[1:]):
            raise ValueError(f"kspace must match the solver's maps of shape {self._maps_shape}; got {data.shape}")
        return arguments.as_complex("kspace", data), data.shape

    def _checked_image(self, image: ArrayLike) -> tuple[Array, Shape]:
        """With the shape of one set of the maps."""
        array, whole = arguments.finite("image", arguments.numeric("image", image)), self._maps_shape
        readings = {whole[1:]: whole} if len(whole) < 5 else {}
        if len(whole) > 3:
            readings[whole[0], *whole[2:]] = whole[1:]
        first = (self._first.maps.channels, *self._first.sampling.grid)
        fitting = first if array.shape == (*whole[: -len(first)], *first[1:]) else readings.get(array.shape)
        if fitting is None:
            raise ValueError(
                f"image must match the solver's maps of shape {whole}, less their coils; got {array.shape}"
            )
        return arguments.as_complex("image", array), fitting

    def solve(
        self,
        kspace: ArrayLike,
        *,
        callback: Callback | None = None,
        initial: ArrayLike | None = None,
        denoiser: Denoiser | None = None,
    ) -> Result:
        """Reconstruct one frame of `(coils, *grid)`; see `reconstruct` for the conventions and the arguments."""
        began = time.perf_counter()
        request = inputs.checked_request(Request(callback, None, initial, denoiser))
        data, shape = self._checked_kspace(kspace)
        if (key := (len(shape), data.dtype)) not in self._problems:
            self._problems[key] = self._set_up(self._copy_maps(), shape, data.dtype)
        problem = self._problems[key]
        if (weights := coil_weights(self._settings, problem.sampling, [data])) is not None:
            problem = self._set_up(self._copy_maps(), shape, data.dtype, weights)
        with team(self._parts(shape)) as workers:
            peak = problem.sampling.peak(workers, [data])
            result = problem.solve(workers, [data], peak, request, self._copy_maps)
        result.timings.update(maps=0.0, preconditioner=0.0, total=time.perf_counter() - began)
        return result

    def _apply(self, name: str, array: Array, shape: Shape) -> Array:
        with team(self._parts(shape)) as workers:
            if (key := (len(shape), array.dtype)) not in self._operators:
                sampling = self._sampling(shape[1:])
                maps = arguments.as_complex("maps", self._copy_maps(), array.dtype).reshape(-1, *shape)
                self._operators[key] = ExactOperators(workers, maps, sampling.layout(array.dtype), sampling.encoding)
            result: Array = getattr(self._operators[key], name)(workers, array)
        return result if name == "forward" else result.reshape(*self._maps_shape[: -len(shape)], *shape[1:])

    def forward(self, image: ArrayLike) -> Array:
        """E image: the k-space of all coils, zero where it is not sampled, for the maps as given."""
        return self._apply("forward", *self._checked_image(image))

    def adjoint(self, kspace: ArrayLike) -> Array:
        """E^H kspace, for the maps as given."""
        return self._apply("adjoint", *self._checked_kspace(kspace))

    def normal(self, image: ArrayLike) -> Array:
        """E^H E image, for the maps as given, and much sooner than by the other two."""
        return self._apply("normal", *self._checked_image(image))

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self._copy_maps(), self._mask, self._settings, self._threads)
