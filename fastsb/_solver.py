"""The public solver: one set-up for many frames, and the operators of its encoding."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._method import footprint, inputs, trajectory_inputs
from fastsb._method.problem import Problem, Request
from fastsb._method.regularisers.base import Denoiser
from fastsb._method.sampling import CartesianSampling, Sampling
from fastsb._method.solve import coil_weights, maps_copier, within_field_of_view
from fastsb._method.trajectory_problem import problem_type
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._method.whole_points import placement
from fastsb._operators.exact import ExactOperators
from fastsb._operators.sample_points import Trajectory
from fastsb._result import Callback, Result
from fastsb._runtime.parallel import Team
from fastsb._runtime.team import team, useful_threads
from fastsb._settings import Settings, checked_settings
from fastsb._types import Array, Shape


class _Form(NamedTuple):
    """What an array shows that the maps and the sampling leave open. Each has its own set-up."""

    shape: Shape  # of one set of the maps
    samples: Shape  # of one coil's k-space
    dtype: np.dtype[Any]

    @property
    def grid(self) -> Shape:
        return self.shape[1:]


class Solver:
    """Reconstructs many frames that share their maps and their mask or trajectory. Threads may share one; it pickles.

    Parameters
    ----------
    maps
        `(coils, *grid)`, or `(sets, coils, *grid)` for an image of `(sets, *grid)`. The solver keeps a copy.
    mask
        Ones where k-space is sampled and zeros elsewhere; it broadcasts to the grid. With a trajectory it broadcasts
        to the samples, and may be left out.
    settings
        None means `Settings()`.
    threads
        The most threads to use. None means every core that this process may run on.
    trajectory, grid
        As for `reconstruct`.
    """

    def __init__(
        self,
        maps: ArrayLike,
        mask: ArrayLike | None = None,
        settings: Settings | None = None,
        threads: int | None = None,
        *,
        trajectory: ArrayLike | None = None,
        grid: Shape | None = None,
    ) -> None:
        self._settings, self._threads = checked_settings(settings), threads
        maps = arguments.numeric("maps", maps)
        self._mask = None if mask is None else arguments.numeric("mask", mask).copy()
        self._points = None if trajectory is None else arguments.numeric("trajectory", trajectory).copy()
        if not 2 <= maps.ndim <= 5:
            raise ValueError(
                f"maps must be (coils, *grid) or (sets, coils, *grid) on a 2D or 3D grid; got {maps.shape}"
            )
        maps = maps[None] if maps.ndim == 2 else maps
        self._maps_shape = maps.shape
        self._form = self._likeliest_form(grid, arguments.precision(maps))
        self._trajectories: dict[Shape, Trajectory] = {}
        self._problems = {self._form: self._set_up(maps, self._form)}
        self._operators: dict[_Form, ExactOperators] = {}
        self._copy_maps = maps_copier(self._problems[self._form], maps.shape)

    @property
    def settings(self) -> Settings:
        return self._settings

    def _likeliest_form(self, grid: Shape | None, dtype: np.dtype[Any]) -> _Form:
        whole = self._maps_shape
        if self._points is not None:
            grid = trajectory_inputs.grid_of_maps(whole, self._points, grid)
            return _Form(whole[-len(grid) - 1 :], trajectory_inputs.samples_shape(self._points), dtype)
        if self._mask is None:
            raise TypeError("Solver needs a mask, or else a trajectory")
        # Four axes may be sets in 2D or coils in 3D. The first array that it is given settles it if this is wrong.
        has_sets = len(whole) == 5 or (len(whole) == 4 and self._mask.ndim < 3 and whole[0] <= arguments.MOST_SETS)
        shape = whole[has_sets:]
        inputs.refuse_grid(grid, shape[1:])
        return _Form(shape, shape[1:], dtype)

    def _parts(self, form: _Form) -> int:
        return useful_threads(arguments.thread_count(self._threads), form.shape)

    def _trajectory(self, form: _Form) -> Trajectory:
        assert self._points is not None
        if form.samples not in self._trajectories:
            found, _ = trajectory_inputs.trajectories_on_grid([self._points], [form.samples], [self._mask], form.grid)
            self._trajectories[form.samples] = found[0]
        return self._trajectories[form.samples]

    def _sampling(self, form: _Form, *, for_solves: bool) -> Sampling:
        if self._points is None:
            assert self._mask is not None
            return CartesianSampling(arguments.mask_array(self._mask, form.grid)[None], 1)
        trajectory = self._trajectory(form)
        if for_solves and (places := placement(trajectory, form.grid)) is not None:
            return CartesianSampling(places.mask[None], 1)
        sampling = TrajectorySampling([trajectory], form.grid, self._parts(form), weighted=for_solves)
        sets = math.prod(self._maps_shape[: -len(form.shape)])
        sampling.require_memory(form.shape[0], sets, form.dtype, self._settings)
        return sampling

    def _prepared(self, kspace: Array, form: _Form) -> Array:
        """As the form's problem takes it."""
        if self._points is None:
            return kspace
        trajectory = self._trajectory(form)
        if (places := placement(trajectory, form.grid)) is not None:
            return places.placed(kspace)
        given = inputs.Inputs([kspace], None, (), form.grid, False, [trajectory])
        return within_field_of_view(given, 1, self._threads, needs_maps=False).kspace[0]

    def _set_up(self, maps: Array, form: _Form, weights: Array | None = None) -> Problem:
        set_axis = maps.shape[: -len(form.shape)]
        footprint.require_reconstruction(form.shape, math.prod(set_axis), form.dtype, self._settings, copies=0)
        sampling = self._sampling(form, for_solves=True)
        sets = arguments.as_complex("maps", maps, form.dtype).reshape(-1, *form.shape)
        with team(self._parts(form)) as workers:
            return problem_type(sampling)(workers, sets, sampling, self._settings, form.dtype, set_axis, weights)

    def _checked_kspace(self, kspace: ArrayLike) -> tuple[Array, _Form]:
        if self._points is None:
            data = arguments.coil_array("kspace", kspace)
            shape, fits = data.shape, data.shape in (self._maps_shape, self._maps_shape[1:])
        else:
            data, shape = trajectory_inputs.coil_samples(kspace, self._points), self._form.shape
            fits = len(data) == shape[0]
        if not fits:
            raise ValueError(f"kspace must match the solver's maps of shape {self._maps_shape}; got {data.shape}")
        data = arguments.as_complex("kspace", data)
        return data, _Form(shape, data.shape[1:], data.dtype)

    def _checked_image(self, image: ArrayLike) -> tuple[Array, _Form]:
        array, whole = arguments.finite("image", arguments.numeric("image", image)), self._maps_shape
        likeliest = self._form.shape
        if array.shape == (*whole[: -len(likeliest)], *likeliest[1:]):
            return arguments.as_complex("image", array), self._form._replace(dtype=arguments.precision(array))
        readings = {whole[1:]: whole, (whole[0], *whole[2:]): whole[1:]} if len(whole) == 4 else {}
        if self._points is not None or array.shape not in readings:
            raise ValueError(
                f"image must match the solver's maps of shape {whole}, less their coils; got {array.shape}"
            )
        shape = readings[array.shape]
        return arguments.as_complex("image", array), _Form(shape, shape[1:], arguments.precision(array))

    def solve(
        self,
        kspace: ArrayLike,
        *,
        callback: Callback | None = None,
        initial: ArrayLike | None = None,
        denoiser: Denoiser | None = None,
    ) -> Result:
        """Reconstruct one frame; see `reconstruct` for the conventions and the arguments."""
        began = time.perf_counter()
        request = inputs.checked_request(Request(callback, None, initial, denoiser))
        data, form = self._checked_kspace(kspace)
        if form not in self._problems:
            self._problems[form] = self._set_up(self._copy_maps(), form)
        problem, data = self._problems[form], self._prepared(data, form)
        if (weights := coil_weights(self._settings, problem.sampling, [data])) is not None:
            problem = self._set_up(self._copy_maps(), form, weights)
        with team(self._parts(form)) as workers:
            peak = problem.sampling.peak(workers, [data])
            result = problem.solve(workers, [data], peak, request, self._copy_maps)
        result.timings.update(maps=0.0, preconditioner=0.0, total=time.perf_counter() - began)
        return result

    def _apply(self, operator: Callable[[ExactOperators, Team, Array], Array], array: Array, form: _Form) -> Array:
        with team(self._parts(form)) as workers:
            if form not in self._operators:
                sampling = self._sampling(form, for_solves=False)
                maps = arguments.as_complex("maps", self._copy_maps(), form.dtype).reshape(-1, *form.shape)
                self._operators[form] = ExactOperators(workers, maps, sampling.layout(form.dtype), sampling.encoding)
            return operator(self._operators[form], workers, array)

    def _as_image(self, sets: Array, form: _Form) -> Array:
        return sets.reshape(*self._maps_shape[: -len(form.shape)], *form.shape[1:])

    def forward(self, image: ArrayLike) -> Array:
        """E image: the k-space of all coils, zero where it is not sampled, for the maps as given."""
        return self._apply(ExactOperators.forward, *self._checked_image(image))

    def adjoint(self, kspace: ArrayLike) -> Array:
        """E^H kspace, for the maps as given, and with no density compensation."""
        data, form = self._checked_kspace(kspace)
        return self._as_image(self._apply(ExactOperators.adjoint, data, form), form)

    def normal(self, image: ArrayLike) -> Array:
        """E^H E image, for the maps as given, and much sooner than by the other two."""
        array, form = self._checked_image(image)
        return self._as_image(self._apply(ExactOperators.normal, array, form), form)

    def __reduce__(self) -> tuple[Any, ...]:
        given = (self._copy_maps(), self._mask, self._settings, self._threads)
        if self._points is None:
            return Solver, given
        return functools.partial(Solver, trajectory=self._points, grid=self._form.grid), given
