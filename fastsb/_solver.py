"""The public solver: one set-up for many frames, and the operators of its encoding."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._checks.trajectory import coordinates_last
from fastsb._findings import collect_warnings
from fastsb._io.scan import Frame
from fastsb._method.regularisers.base import Denoiser
from fastsb._method.sampling import Sampling
from fastsb._method.start import Problem
from fastsb._operators.encoding import ExactOperators
from fastsb._pipeline import inputs, stages
from fastsb._pipeline.acquisition import sampling_of
from fastsb._pipeline.inputs import Inputs, Request, checked_inputs
from fastsb._pipeline.planner import Group
from fastsb._result import Callback, Result
from fastsb._runtime.team import Team, team
from fastsb._settings import Settings, checked_settings
from fastsb._types import Array, Shape


class _Form(NamedTuple):
    """What an array shows that the maps and the sampling leave open. Each has its own set-up."""

    shape: Shape  # of one set of the maps
    samples: Shape  # of one coil's k-space
    dtype: np.dtype[Any]


def _copy(name: str, value: ArrayLike | None) -> Array | None:
    return None if value is None else arguments.numeric(name, value).copy()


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
    trajectory, grid, field_map, sample_times, weights
        As for `reconstruct`. The weights are for `solve`, and are no part of the operators.

    Examples
    --------
    >>> truth, maps = fastsb.simulate_object((64, 64)), fastsb.simulate_maps((64, 64), 8)
    >>> solver = fastsb.Solver(maps, fastsb.sampling_mask((64, 64), 2))
    >>> fastsb.nrmse(solver.solve(solver.forward(truth)).image, truth) < 0.03
    True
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
        field_map: ArrayLike | None = None,
        sample_times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._request = Request(checked_settings(settings), threads)
        maps = arguments.numeric("maps", maps)
        self._mask, self._points = _copy("mask", mask), _copy("trajectory", trajectory)
        others = {"field_map": field_map, "sample_times": sample_times, "weights": weights}
        self._others: dict[str, Any] = {name: _copy(name, value) for name, value in others.items()}
        if not 2 <= maps.ndim <= 5:
            raise ValueError(
                f"maps must be (coils, *grid) or (sets, coils, *grid) on a 2D or 3D grid; got {maps.shape}"
            )
        maps = maps[None] if maps.ndim == 2 else maps
        self._maps_shape = maps.shape
        self._form = self._likeliest_form(grid, arguments.precision(maps))
        inputs = self._inputs(maps, self._form, grid)
        problem = self._problem(inputs)
        self._copy_maps = problem.copy_maps
        self._kept = {self._form: dataclasses.replace(inputs, maps=problem)}
        self._operators: dict[_Form, tuple[ExactOperators, int]] = {}

    @property
    def settings(self) -> Settings:
        """The settings as they were given."""
        return self._request.settings

    def _likeliest_form(self, grid: Shape | None, dtype: np.dtype[Any]) -> _Form:
        whole = self._maps_shape
        if self._points is not None:
            grid = inputs.grid_of_maps(whole, self._points, grid)
            return _Form(whole[-len(grid) - 1 :], coordinates_last(self._points).shape[:-1], dtype)
        if self._mask is None:
            raise TypeError("Solver needs a mask, or else a trajectory")
        # Four axes may be sets in 2D or coils in 3D. The first array that it is given settles it if this is wrong.
        has_sets = len(whole) == 5 or (len(whole) == 4 and self._mask.ndim < 3 and whole[0] <= arguments.MOST_SETS)
        shape = whole[has_sets:]
        return _Form(shape, shape[1:], dtype)

    def _inputs(self, maps: Array, form: _Form, grid: Shape | None = None) -> Inputs:
        """The checked inputs of a call in this form, with zeros for the data that are yet to come."""
        blank = np.broadcast_to(np.zeros((), form.dtype), (form.shape[0], *form.samples))
        frame = Frame(blank, trajectory=self._points, grid=grid or form.shape[1:])
        return checked_inputs(Group([frame], maps, self._mask, **self._others))

    def _encoding_parts(self, inputs: Inputs, *, exact: bool) -> tuple[Array, Sampling]:
        """The maps as (sets, coils, *grid), and the sampling."""
        assert isinstance(inputs.maps, np.ndarray)
        (mask,), (blank,) = inputs.masks, inputs.kspace
        sampling = sampling_of(inputs, [np.ones(blank.shape[1:], bool) if mask is None else mask], exact=exact)
        return arguments.as_complex("maps", inputs.maps, inputs.dtype).reshape(-1, *inputs.shape), sampling

    def _problem(self, inputs: Inputs) -> Problem:
        stages.require_memory(inputs, self._request)
        with team(stages.thread_count(inputs, self._request.threads)) as workers:
            maps, sampling = self._encoding_parts(inputs, exact=False)
            set_axis = self._maps_shape[: -len(inputs.shape)]
            return Problem(workers, maps, sampling, self.settings, inputs.dtype, set_axis)

    def _inputs_again(self, form: _Form) -> Inputs:
        with collect_warnings():  # the user has had them
            return self._inputs(self._copy_maps(), form)

    def _checked_kspace(self, kspace: ArrayLike) -> tuple[Array, _Form]:
        if self._points is None:
            data = arguments.coil_array("kspace", kspace)
            shape, fits = data.shape, data.shape in (self._maps_shape, self._maps_shape[1:])
        else:
            data, shape = inputs.coil_samples("kspace", kspace, self._points), self._form.shape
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
        """Reconstruct one frame as `reconstruct` does, which describes the arguments and the `Result`."""
        request = dataclasses.replace(self._request, callback=callback, initial=initial, denoiser=denoiser)
        data, form = self._checked_kspace(kspace)
        if form not in self._kept:
            inputs = self._inputs_again(form)
            self._kept[form] = dataclasses.replace(inputs, maps=self._problem(inputs))
        return stages.run_stages(dataclasses.replace(self._kept[form], kspace=[data]), request)

    def _apply(self, operator: Callable[[ExactOperators, Team, Array], Array], array: Array, form: _Form) -> Array:
        if form not in self._operators:
            inputs = self._inputs_again(form)
            with team(threads := stages.thread_count(inputs, self._request.threads)) as workers:
                maps, sampling = self._encoding_parts(inputs, exact=True)
                operators = ExactOperators(workers, maps, sampling.layout(form.dtype), sampling.encoding)
            self._operators[form] = operators, threads
        operators, threads = self._operators[form]
        with team(threads) as workers:
            return operator(operators, workers, array)

    def _as_image(self, sets: Array, form: _Form) -> Array:
        return sets.reshape(*self._maps_shape[: -len(form.shape)], *form.shape[1:])

    def forward(self, image: ArrayLike) -> Array:
        """Apply E: the k-space of all coils, zero where it is not sampled, for the maps as given."""
        return self._apply(ExactOperators.forward, *self._checked_image(image))

    def adjoint(self, kspace: ArrayLike) -> Array:
        """Apply E^H, for the maps as given, and with no density compensation."""
        data, form = self._checked_kspace(kspace)
        return self._as_image(self._apply(ExactOperators.adjoint, data, form), form)

    def normal(self, image: ArrayLike) -> Array:
        """Apply E^H E, for the maps as given, and much faster than by the other two."""
        array, form = self._checked_image(image)
        return self._as_image(self._apply(ExactOperators.normal, array, form), form)

    def __reduce__(self) -> tuple[Any, ...]:
        given = (self._copy_maps(), self._mask, self.settings, self._request.threads)
        grid = None if self._points is None else self._form.shape[1:]
        return functools.partial(Solver, trajectory=self._points, grid=grid, **self._others), given
