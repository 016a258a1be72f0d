"""The start of a run: the operators of a scan, which a `Solver` keeps, and the least-squares fit of its data."""

import cmath
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastsb._calibration.conjugate_gradients import RIDGE
from fastsb._kernels.pcg import Limits
from fastsb._kernels.stencils import Weights, neighbour_products
from fastsb._method import constants
from fastsb._method.sampling import Sampling
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._method.units import Units, merged_maps
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.encoding import Measurement
from fastsb._operators.layout import Layout, unit_scale
from fastsb._operators.maps import CoilMaps
from fastsb._operators.system import LinearSystem
from fastsb._runtime.centred import bright_level
from fastsb._runtime.progress import announce
from fastsb._runtime.team import Team
from fastsb._settings import Settings, filled_in, makes_fit, resolved
from fastsb._types import Array, Shape

_USUAL_ACCELERATION = 2.2
_MOST_STEPS = 16
_POOLED_STEPS = 4
_POOLING = 100.0  # a coupling in time that moves all frames alike
_RESOLVED = 3  # times the precision: the least share of |y|² that a misfit can be told to
_LEVEL_PIXELS = 1 << 12
_STEEP = 0.1  # radians for each pixel; a steeper linear phase would pass for detail
_TURNING = 0.3  # radians for each frame; a faster phase would pass for change
_COHERENT = 0.5  # the correlation of neighbours, below which their phase difference says nothing


class Fit(NamedTuple):
    misfit: float  # |E x - y|²
    level: float  # the image's bright level
    detail: float  # the root mean square of its gradient, less any linear phase, over `level`
    change: float  # the same for the difference between neighbouring frames
    cycles: Shape  # of a linear phase that is worth removing, along each axis of the layout


def fit_least_squares(team: Team, system: LinearSystem, energy: float, is_folded: bool) -> Fit:
    """Leave the fit in `system`. `energy` is |y|².

    Until it settles, what it has not yet unfolded would pass for noise. The frames of a series first move together,
    so that each starts from the pooled image.

    Where the image `is_folded` in sharp copies, the fit goes on for longer. The prior takes a folded edge for detail,
    so only the data remove it, and conjugate gradients do that in far fewer steps than the iterations do.

    N is singular wherever the coils cannot fill a gap, and conjugate gradients would amplify rounding there without
    end. So the fit minimises |E x - y|² + ridge |x|². Each step lowers that from |y|², which bounds the image by
    |y| / sqrt(ridge) after any number of steps; and it keeps the ridge's share of |y|², so the stop can always fire.
    """
    fitted, encoding = constants.FITTED, system.encoding
    power = encoding.maps.norm**2
    if not power:
        return Fit(energy, 0.0, 0.0, 0.0, ())
    settled = fitted.folded_fit_settled if is_folded else fitted.fit_settled
    damping = fitted.series_fit_damping if encoding.frames > 1 else fitted.fit_damping
    stages = [(0.0, _MOST_STEPS)]
    if encoding.frames > 1:
        stages = [(_POOLING, _POOLED_STEPS), (fitted.fit_time_coupling, _MOST_STEPS)]
    misfit, least = energy, _RESOLVED * float(np.finfo(encoding.layout.real).eps) * energy
    system.restart()
    for coupling, steps in stages:
        preconditioned = Weights(mu=1.0, gamma=damping * power, lam_time=coupling * power)
        system.weigh(Weights(mu=1.0, gamma=RIDGE * power), preconditioned)
        explained = system.solve(Limits(steps, 0.0, misfit, settled)).explained
        misfit = max(energy - explained, least)
    system.rest()
    level = _sampled_level(system.x, encoding.maps.inside, encoding.layout)
    return Fit(misfit, level, *_describe(team, system, level or 1.0))


def level_over_sets(images: Array) -> float:
    """Return the 99th percentile of the root sum of squares over the first axis."""
    return bright_level(functools.reduce(np.hypot, abs(images)))


def _sampled_level(x: Array, inside: Array, layout: Layout) -> float:
    """The bright level from a lattice of pixels, or from all if that misses the object."""
    frames = x.reshape(-1, *inside.shape).swapaxes(0, 1)[..., : layout.shape[-1]]
    inside = inside[:, None, :, : layout.shape[-1]]
    step = max(math.isqrt(frames[0].size // _LEVEL_PIXELS), 1)
    lattice = frames[..., ::step, ::step] * inside[..., ::step, ::step]
    level = level_over_sets(lattice)
    return (
        level if np.count_nonzero(abs(lattice) > level / 10) > _LEVEL_PIXELS / 20 else level_over_sets(frames * inside)
    )


def _describe(team: Team, system: LinearSystem, level: float) -> tuple[float, float, Shape]:
    """The detail, change and cycles of a `Fit`."""
    layout, inside = system.encoding.layout, system.encoding.maps.inside
    sums = np.zeros((team.size, 8), complex)
    neighbour_products(team, layout.planes_rows_columns, system.timeline, system.x, inside, sums)
    along_z, along_y, along_x, in_time, energy, pixels = sums.sum(0).tolist()[:6]
    products = (along_z, along_y, along_x) if len(layout.shape) == 3 else (along_z, along_x)
    energy, unit = energy.real, (pixels.real or 1) * level**2
    gradient, cycles = 0.0, []
    for product, length in zip(products, layout.shape, strict=True):
        slope = cmath.phase(product)
        is_linear = abs(product) > _COHERENT * energy and abs(slope) > _STEEP
        cycles.append(round(slope * length / (2 * math.pi)) if is_linear else 0)
        gradient += 2 * max(energy - abs(product), 0)
    return math.sqrt(gradient / unit), math.sqrt(in_time.real / unit), tuple(cycles)


def linear_phase(layout: Layout, cycles: Shape) -> Array:
    """A phase ramp of so many cycles along each axis, as (rows, pitch)."""
    waves = [np.exp(2j * np.pi * count * np.arange(n) / n) for count, n in zip(cycles, layout.shape, strict=True)]
    waves[-1] = np.resize(waves[-1], layout.padded[1])
    return functools.reduce(np.multiply.outer, [wave.astype(layout.dtype) for wave in waves]).reshape(layout.padded)


class Problem:
    """Maps and a sampling, ready for any data. Nothing here changes in a solve, so threads can share it."""

    def __init__(
        self, team: Team, maps: Array | CoarseMaps, sampling: Sampling, settings: Settings, dtype: np.dtype[Any],
        set_axis: Shape, coil_weights: Array | None = None,
    ) -> None:  # fmt: skip
        """An array of `maps` is C-contiguous (sets, coils, *grid). The user's have `set_axis` for the first axis."""
        self.sampling, self.dtype, self.set_axis, self.coil_weights = sampling, dtype, set_axis, coil_weights
        layout, settings = sampling.layout(dtype), resolved(settings, sampling.grid)
        if isinstance(sampling, TrajectorySampling):  # whose encoding takes more memory than the inputs show
            sets, coils = (maps.vectors if isinstance(maps, CoarseMaps) else maps).shape[:2]
            sampling.require_memory(coils, sets, dtype, settings)
        if settings.coil_loss is None:
            settings = filled_in(settings, coil_loss=_coil_loss(sampling.acceleration, layout.rank))
        self.settings = settings
        normalize = settings.normalize_maps and settings.normalize_to is not None
        self.maps = CoilMaps(
            team, layout, maps, normalize, settings.coil_loss or 0.0, coil_weights, folds=sampling.folds,
            is_soft_sense=settings.prior == "cosines",  # weights for the wavelet refer to sets of unit norm
        )  # fmt: skip
        # A result keeps this, and so holds on to no more of the problem than it needs.
        self.copy_maps = functools.partial(_with_set_axis, self.maps.as_given, set_axis)
        self.encoding = sampling.encoding(team, self.maps)
        began = time.perf_counter()
        if settings.preconditioner == "circulant" or settings.start == "fit":
            self.encoding.fourier_diagonal(team)
        self.preconditioner_seconds = time.perf_counter() - began


def _coil_loss(acceleration: float, axes: int) -> float:
    """The further the coils have to unfold along each of so many `axes`, the more their weak combinations count."""
    return constants.FITTED.coil_loss * min(_USUAL_ACCELERATION / acceleration ** (1 / axes), 1) ** 2


def _with_set_axis(as_given: Callable[[], Array], set_axis: Shape) -> Array:
    maps = as_given()
    return maps.reshape(*set_axis, *maps.shape[1:])


class Start(NamedTuple):
    """A problem with its data and a first image."""

    problem: Problem
    kspace: Sequence[Array]  # with the problem's coil weights
    data: Measurement
    system: LinearSystem  # holds the image x, which the solve improves in place
    units: Units
    fit: Fit | None  # for a run that goes by the noise
    is_given: bool = False  # whether the image is the user's

    @property
    def is_empty(self) -> bool:
        """Whether the maps see no signal at all."""
        return self.units.level == 0

    def with_linear_phase(self) -> Array:
        """The image x as the problem's own encoding takes it."""
        return self.system.x if self.units.ramp is None else self.system.x * self.units.ramp

    def maps_of_result(self) -> Callable[[], Array]:
        """Return a function that makes the maps for the user's image."""
        if self.units.merges_sets:
            return functools.partial(merged_maps, self.problem.maps.as_given, self.units.sets(self.system.x))
        return self.problem.copy_maps

    def with_first_image(self, team: Team, initial: object) -> "Start":
        """Put the user's `initial` image, or the one that the settings name, in the place of any fit."""
        maps, kind = self.problem.maps, self.problem.settings.start
        with np.errstate(all="ignore"):  # maps of an absurd scale, taken as given, end in the error of `Units.image`
            if initial is not None:
                initial = self.units.checked("initial", initial)
                self.system.start_from(self.units.packed(team, "initial", initial, self.system.x))
            elif kind == "adjoint":
                self.system.start_from(self.data.adjoint * maps.strength**2)
            elif kind == "sos":
                first_sets = np.zeros_like(self.data.adjoint)
                first_sets[:: maps.sets] = self.data.squares
                self.system.start_from(first_sets * maps.strength)
        return self._replace(is_given=initial is not None)


def _turning_phase(images: Array, frames: int) -> Array | None:
    """Find any phase that turns steadily over the images of a series, as that of echoes does."""
    each = images.reshape(frames, -1)
    if abs(turn := cmath.phase(np.vdot(each[:-1], each[1:]))) < _TURNING:
        return None
    return np.exp(1j * turn * np.arange(frames)).astype(images.dtype).repeat(len(images) // frames)[:, None, None]


def find_start(team: Team, problem: Problem, kspace: Sequence[Array], peak: float, is_series: bool) -> Start:
    """Take E^H y, and make the least-squares fit if the run needs one. `peak` is the data's largest part."""
    settings, maps, layout = problem.settings, problem.maps, problem.maps.layout
    if problem.coil_weights is not None:
        kspace = [(data.T * problem.coil_weights.astype(layout.real)).T for data in kspace]
    scale = unit_scale(peak, layout.real)
    data = problem.encoding.measure(team, kspace, scale, squares=settings.start == "sos")
    periodic, is_papers = bool(settings.periodic), settings.prior == "wavelet"

    def fitted() -> tuple[LinearSystem, Fit | None]:
        system, is_folded = (
            LinearSystem(team, problem.encoding, data.adjoint, periodic, exact=is_papers),
            problem.sampling.folds > 1,
        )
        return system, fit_least_squares(team, system, data.energy, is_folded) if makes_fit(settings) else None

    announce("start")
    system, fit = fitted()
    if (ramp := _turning_phase(system.x, len(kspace)) if settings.start == "fit" else None) is not None:
        np.multiply(data.adjoint, ramp.conj(), out=data.adjoint)
        system, fit = fitted()
    if fit is None:
        by_set = data.adjoint.reshape(-1, maps.sets, *layout.padded).swapaxes(0, 1)
        level = level_over_sets(by_set[..., : layout.shape[-1]]) / (maps.norm**2 or 1)
    else:
        level = fit.level
    shape = (len(kspace),) * is_series + problem.set_axis + layout.grid
    if fit is not None and settings.start == "fit" and any(fit.cycles):
        system.demodulate(fit.cycles, in_space := linear_phase(layout, fit.cycles))
        ramp = in_space if ramp is None else ramp * in_space
    units = Units(maps, shape, scale, level, settings.normalize_to, maps.sets > math.prod(problem.set_axis), ramp)
    return Start(problem, kspace, data, system, units, fit)
