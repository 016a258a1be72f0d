"""The one place that decides a trajectory's unit, axes and grid, from its points, the caller, the maps and the header.

Each known unit is tried against each size that is stated. The reading that fills its size, in plausible steps, wins.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._checks.trajectory import PointCloud, as_floats, coordinates_last, used_axes
from fastsb._findings import warn
from fastsb._types import Array, Shape

_HALF, _RADIANS, _CYCLES = "-0.5 to 0.5", "-pi to pi", "cycles per field of view"
_OVERSAMPLED, _ONE_SCALE = "cycles per oversampled field of view", ", with one scale for all axes"
_SPELLED = {_HALF: "-0.5 to 0.5 (cycles per pixel)", _RADIANS: "-pi to pi (radians per pixel)"}
_UNITS = "cycles per field of view (-N/2 to N/2 for N pixels), from -0.5 to 0.5, or from -pi to pi"
# Of the edge of k-space. Measured trajectories end a little beyond it, and spokes of N samples a little short of it.
_OVERSHOOT, _EXACT, _CERTAIN, _PLAUSIBLE, _LEAST, _LOW_RESOLUTION = 1.03, 0.96, 0.85, 0.7, 0.4, 0.2
_AT_EDGE = 1e-3
_REACHES = {_HALF: (0.1, 0.55), _RADIANS: (1.1, 1.1 * math.pi)}  # that no other unit of a plain array may have
_MOST_DELAY = 2.5  # cycles per field of view by which a correction for gradient delays may move a spoke
_WIDEST_STEP = 1.5  # along a readout, in the same unit
_LEAST_DEPTH = 0.75  # the reach of a third axis, in the same unit
_MANY_POINTS, _MANY_SHOTS = 100, 8
_GRID, _HEADER = "grid", "header's matrix"


class Space(NamedTuple):
    """The image that a header asks for, in the order of the grid's axes; 0 where it does not say."""

    matrix: Array
    fov: Array  # millimetres
    encoded: Array  # the number of pixels across `fov` that the scan resolves
    oversampling: float  # of the readout

    def along(self, axes: slice) -> "Space":
        return Space(self.matrix[axes], self.fov[axes], self.encoded[axes], self.oversampling)


class Reading(NamedTuple):
    """What a trajectory's numbers mean."""

    axes: list[int]  # the coordinates that are used
    scale: Array  # of each of those, to cycles per field of view
    grid: Shape
    unit: str
    fov: Array | None  # millimetres, if the grid is known to span the header's field of view
    stacked_axis: int | None
    notes: tuple[str, ...]

    def in_cycles(self, points: Array) -> Array:
        used = points if len(self.axes) == points.shape[-1] else points[..., self.axes]
        return np.ascontiguousarray(used if (self.scale == 1).all() else used * self.scale.astype(points.dtype))


class _Unit(NamedTuple):
    name: str
    scale: Array  # 0 along an axis for which it is not known
    source: str | None = None  # of the size that it has been tried against
    fill: float = 0.0  # how far the trajectory then reaches, over the edge of that k-space
    is_exact: bool = False  # along some axis
    is_full: bool = False  # along every axis

    def __str__(self) -> str:
        plain = self.name.removesuffix(_ONE_SCALE)
        origin = f" of the {self.source}" if self.source else ""
        return _SPELLED.get(plain, plain) + origin + self.name.removeprefix(plain)


def grid_edge(lengths: Array) -> Array:
    """The largest coordinate along each axis that a grid holds."""
    return np.asarray(np.maximum(1.02 * lengths / 2, lengths / 2 + 0.5))


def decide(
    pieces: Sequence[Array], grid: Shape | None, space: Space | None = None, *, is_stored: bool = False,
    maps: Sequence[Shape] = (),
) -> Reading:  # fmt: skip
    """Read floating-point `(*samples, 2 or 3)`, of which there is one for each frame or readout.

    `grid` is the caller's, and `maps` are the grids that given maps may have. `space` is a header's, along three axes.
    It outranks the caller's grid only for a trajectory that `is_stored` with it: Pulseq leaves any header as it was.
    """
    coverage, axes, notes = PointCloud(pieces), list(range(pieces[0].shape[-1])), []
    if not np.isfinite(coverage.reach).all():
        raise ValueError("trajectory contains NaN or infinity; expected finite values")
    if (grid is None or len(grid) == 2) and (unused := coverage.unused_axis) is not None:
        notes += ["a residue in the trajectory's third coordinate is dropped"] * bool(coverage.reach[unused])
        axes.remove(unused)
        coverage = PointCloud([piece[..., axes] for piece in pieces])
    is_reversed = space is not None and coverage.stacked_axis == 2  # (x, y, z), where a header has (z, y, x)
    if space is not None:
        space = space.along(slice(-coverage.rank, None)).along(slice(None, None, -1 if is_reversed else 1))
    if grid is None and maps and not (is_stored and space is not None and space.matrix[-2:].all()):
        grid = _grid_of_maps(maps, coverage, space)
        notes.append("the grid is that of the maps")
    _check_axes(coverage, grid)

    evidence = _Evidence(coverage, grid, space, is_stored)
    unit, spans_header = evidence.unit()
    scale, matrix = unit.scale.copy(), evidence.space.matrix * (unit.source == _HEADER)
    if (depth := evidence.depth) is not None:
        scale[depth], matrix[depth] = evidence.along_depth(unit, depth)
    if grid is None:
        smallest = matrix if matrix.all() else coverage.smallest_grid(scale)
        grid = tuple(int(stated or least) for stated, least in zip(matrix, smallest, strict=True))
    if (coverage.reach * scale > grid_edge(np.array(grid))).any():
        notes.append("samples beyond the grid, such as the corners of blades, are left out")
    fov = None
    if spans_header and not is_reversed and evidence.space.fov[-2:].all():
        fov = np.where(evidence.space.fov, evidence.space.fov, evidence.space.fov[-1] * scale / scale[-1])
        if not evidence.space.fov.all() and coverage.stacked_axis is not None:
            fov[0] = 0  # nothing tells how thick a stack is
    return Reading(axes, scale, grid, unit.name, fov, coverage.stacked_axis, tuple(notes))


def _grid_of_maps(grids: Sequence[Shape], coverage: PointCloud, space: Space | None) -> Shape:
    """The header's matrix if that is among them, or else the first with the proportions of the trajectory."""

    def doubt(grid: Shape) -> tuple[bool, float]:
        proportions = np.log(np.maximum(coverage.reach, 1e-9) / grid)
        return space is None or grid != tuple(space.matrix), round(float(np.ptp(proportions)), 1)

    return min(grids, key=doubt)


def _check_axes(coverage: PointCloud, grid: Shape | None) -> None:
    if grid is not None and coverage.rank != len(grid):
        advice = "; it is 3D, and needs a 3D grid, unless one coordinate is a density weight, which must be left out"
        raise ValueError(
            f"trajectory has {coverage.rank} coordinates for each sample, and the grid is {grid}"
            + advice * (coverage.rank == 3)
        )
    for axis, length in enumerate(grid or ()):
        if length == 1 and not coverage.is_idle(axis):
            raise ValueError(f"trajectory is {coverage.rank}D, and the grid {grid} has one pixel along axis {axis}")
    if coverage.count < _MANY_POINTS:
        return
    if (coverage.lowest >= 0).all():
        raise ValueError(f"trajectory has no negative coordinates; it must be centred on 0, in {_UNITS}")
    if grid is None and coverage.rank == 3 and (coverage.lowest >= 0).any():
        warn(
            f"trajectory is taken to be 3D, but coordinate {coverage.lowest.argmax()} is never negative; leave it out "
            "if it is a density weight, and centre it on 0 if it counts partitions"
        )


def _fits(reach: Array, lengths: Array) -> bool:
    """Whether a grid holds this reach, or would but for gradient delays, and not because the axes are swapped."""
    edge = grid_edge(lengths)
    if (reach <= edge).all():
        return True
    furthest = np.maximum(_OVERSHOOT * lengths / 2, lengths / 2 + np.minimum(lengths / 20, _MOST_DELAY))
    return bool((reach <= np.maximum(edge, furthest)).all() and not (reach[::-1] <= edge).all())


def _fills(reach: Array, lengths: Array) -> Array:
    """Whether each axis' reach ends at the edge of k-space, to within a few percent or one sample."""
    least = np.minimum(_EXACT * lengths / 2, np.maximum(lengths / 2 - 1.01, _CERTAIN * lengths / 2))
    return np.asarray((least <= reach) & (reach <= _OVERSHOOT * lengths / 2))


class _Evidence:
    """All that is known of one trajectory. Its `plane` shares a unit, and its `depth` may have another."""

    def __init__(self, coverage: PointCloud, grid: Shape | None, space: Space | None, is_stored: bool) -> None:
        self.coverage, self.grid, self.is_stored, self.has_header = coverage, grid, is_stored, space is not None
        nothing = np.zeros(coverage.rank)
        self.space = space or Space(nothing, nothing, nothing, 1.0)
        self.depth = coverage.stacked_axis
        if coverage.rank == 3 and space is not None and self.depth != 2:
            self.depth = 0
        if grid is not None and 1 in grid and len(grid) == 3:
            self.depth = grid.index(1)
        self.plane = [axis for axis in range(coverage.rank) if axis != self.depth]
        # A slice's thickness is no field of view. Pulseq's header counts two partitions for any volume.
        if self.depth is not None and self.space.matrix[self.depth] <= 1 + (coverage.stacked_axis is None):
            known = np.arange(3) != self.depth
            matrix, fov, encoded, oversampling = self.space
            self.space = Space(matrix * known, fov * known, encoded * known, oversampling)
        self.sizes: dict[str, Array] = {}
        if grid is not None and grid != tuple(self.space.matrix):
            self.sizes[_GRID] = np.array(grid, float)
        if self.space.encoded[self.plane].all():
            self.sizes[_HEADER] = self.space.encoded

    def _scales(self, lengths: Array) -> dict[str, Array]:
        """From each unit to cycles per field of view, the commonest first. Only a header tells the rarer ones apart."""
        ones, fov = np.ones(len(lengths)), self.space.fov
        scales = {_HALF: lengths, _CYCLES: ones, _RADIANS: lengths / (2 * math.pi)}
        if self.has_header:
            scales[_OVERSAMPLED] = np.where(np.arange(len(fov)) == self.depth, 1, 1 / self.space.oversampling)
            scales |= {"1/m": fov / 1e3, "1/mm": fov, "-1 to 1": lengths / 2}
            scales |= {"rad/m": fov / (2e3 * math.pi), "1/cm": fov / 10}
        return {name: scale for name, scale in scales.items() if scale[self.plane].all()}

    def _one_scale(self, name: str, scale: Array) -> Array:
        """The scale of a writer that, like KomaMRI, divides all axes of k by one number."""
        fov = self.space.fov if self.space.fov[self.plane].all() else np.ones(len(scale))
        if name == _CYCLES:
            return np.asarray(fov / fov[self.plane[-1]])
        return np.asarray(fov * (scale[fov > 0] / fov[fov > 0]).max())

    def _reach(self, scale: Array, lengths: Array) -> Array:
        """The reach along the plane's axes, without any corners that stick out of a grid."""
        reach = self.coverage.reach * scale
        over = reach[self.plane] / (lengths[self.plane] / 2)
        if 1.01 < over.max() < 1.5:
            reach = np.where(reach > 1.01 * lengths / 2, self.coverage.core * scale, reach)
        return np.asarray(reach[self.plane])

    def _fits_grid(self, unit: _Unit) -> bool:
        if self.grid is None:
            return True
        lengths = np.array(self.grid, float)
        return _fits(self._reach(unit.scale, lengths), lengths[self.plane])

    def _tried(self, source: str) -> Iterator[_Unit]:
        """The units in which the trajectory stays within a stated size, and fills a fair part of it."""
        lengths = self.sizes[source]
        own = lengths[self.plane]

        def measured(name: str, scale: Array) -> _Unit | None:
            reach = self._reach(scale, lengths)
            if (fill := float((reach / (own / 2)).max())) < _LEAST or not _fits(reach, own):
                return None
            filled = _fills(reach, own) & (fill <= _OVERSHOOT)
            return _Unit(name, scale, source, fill, bool(filled.any()), bool(filled.all()))

        for name, scale in self._scales(lengths).items():
            if name == _OVERSAMPLED and source == _GRID:
                continue
            plain, shared = measured(name, scale), measured(name + _ONE_SCALE, self._one_scale(name, scale))
            if plain and name in _SPELLED and (wider := self._without_corners(plain, lengths)):
                plain = measured(name, wider.scale)
            # A few spokes may fill the axes by chance.
            if shared and shared.is_full and not (plain and plain.is_full) and self.coverage.shots >= _MANY_SHOTS:
                yield shared
            elif plain:
                yield plain

    def _without_corners(self, unit: _Unit, lengths: Array) -> _Unit | None:
        """The unit of blades that were divided by their largest coordinate, if their steps bear that out."""
        if abs(unit.fill - 1) > _AT_EDGE or not self.coverage.step(unit.scale) or self._is_nyquist(unit):
            return None
        fill = (self.coverage.core * unit.scale)[self.plane].max() / (lengths[self.plane].max() / 2)
        wider = unit._replace(scale=np.where(np.arange(len(lengths)) == self.depth, 1, 1 / fill) * unit.scale)
        return wider if fill < 1 - _AT_EDGE and self._is_nyquist(wider) else None

    def _is_nyquist(self, unit: _Unit) -> bool:
        """Whether a straight readout then has one or two samples for each cycle, as a scanner takes them."""
        step = self.coverage.step(unit.scale)
        return any(abs(step / usual - 1) < 0.01 for usual in (0.5, 1))

    def _differ(self, first: _Unit, second: _Unit) -> bool:
        return not np.allclose(first.scale[self.plane], second.scale[self.plane], 0.05, 0)

    def _farthest(self) -> float:
        reach = self.coverage.reach[self.plane].max()
        return float(self.coverage.core[self.plane].max() if math.pi < reach < 1.5 * math.pi else reach)

    def _candidates(self, tried: list[_Unit]) -> list[_Unit]:
        """Every reading that the evidence allows, the likeliest first."""
        has_own = self.is_stored and any(unit.source == _HEADER for unit in tried)
        is_tiny = self.grid is not None and max(self.grid) < 8 and self._farthest() > 0.55  # so it ends by pi

        def is_allowed(unit: _Unit) -> bool:
            if unit.source == _GRID and has_own:  # only the readouts' steps can overrule the trajectory's own header
                return unit.is_exact and self._is_nyquist(unit)
            if unit.is_exact or (unit.source == _HEADER and self.is_stored):
                return True
            spans_grid = unit.source == _GRID or (self.grid is not None and _GRID not in self.sizes)
            return spans_grid and unit.name in _SPELLED and unit.fill >= 0.5

        def rank(unit: _Unit) -> tuple[bool, bool, bool, float]:
            is_odd = self.is_stored and unit.is_exact and len(self.sizes) > 1 and not self._is_nyquist(unit)
            miss = abs(math.log(unit.fill))
            miss = float(miss >= 0.01) if unit.is_exact else miss  # among exact ones, the commonest comes first
            is_second = (unit.source == _GRID) == self.is_stored
            return not unit.is_exact, is_odd, is_second, miss

        found = sorted(filter(is_allowed, tried), key=rank)
        cycles = _Unit(_CYCLES, np.ones(self.coverage.rank))
        if self.has_header and not self._is_nyquist(cycles):  # its field of view may be right where its matrix is not
            physical = (_Unit(name, scale) for name, scale in self._scales(0 * cycles.scale).items() if "/" in name)
            found += filter(self._is_nyquist, physical)
        if is_tiny:
            found.insert(0, cycles)
        elif self._farthest() > 1.1 * math.pi and not (self.is_stored and _HEADER in self.sizes):
            found.append(cycles)
        elif self.grid is not None and not found and not self.is_stored:  # the grid may be much finer than the scan
            scales, reach = self._scales(np.array(self.grid, float)), self._farthest()
            found = [
                _Unit(name, scales[name], _GRID, 1) for name, (least, most) in _REACHES.items() if least < reach < most
            ]
        found.sort(key=lambda unit: self.has_header and self.coverage.step(unit.scale) > _WIDEST_STEP)
        if has_own:  # a grid that is too small for the header's reading is no evidence for a worse one
            own = next(unit for unit in found if unit.source == _HEADER)
            found = [unit for unit in found if unit is own or unit.source == _GRID or not self._differ(unit, own)]
        return list(filter(self._fits_grid, found))

    def unit(self) -> tuple[_Unit, bool]:
        """The unit of the plane, and whether it makes the grid span the header's field of view. Warns of any doubt."""
        tried = [unit for source in self.sizes for unit in self._tried(source)]
        if not (found := self._candidates(tried)):
            raise ValueError(self._refusal(tried))
        best = found[0]
        if best.name == _CYCLES and best.source is None:
            if self.grid is None and (step := self.coverage.step(best.scale)) > _WIDEST_STEP:
                raise ValueError(
                    f"trajectory is not in {_CYCLES}: its samples lie {step:.3g} apart along straight readouts, and "
                    "may lie at most 1 apart. If it is in 1/m, multiply it by the field of view in metres"
                )
            self._warn_of_low_resolution()
            return best, False
        others = [unit for unit in tried if self._differ(unit, best)]
        if best.is_exact:
            rivals = [str(unit) for unit in others if unit.is_exact and unit.source != best.source]
        else:
            rivals = [str(unit) for unit in others if unit.fill >= _PLAUSIBLE]
        if _ONE_SCALE in best.name and _HEADER not in self.sizes:  # a grid may be finer than the scan on purpose
            rivals.append("scaled for each axis")
        if rivals or (self.is_stored and not best.is_exact and best.fill < _PLAUSIBLE):
            warn(
                f"the trajectory's unit is taken to be {best}, which it then fills to {best.fill:.0%}; if it is "
                f"{' or '.join(rivals[:2]) or 'another'}, the image has the wrong size"
            )
        agrees = any(unit.source == _HEADER and unit.is_exact and not self._differ(unit, best) for unit in tried)
        return best, agrees or best.source == _HEADER or "/" in best.name

    def along_depth(self, unit: _Unit, axis: int) -> tuple[float, int]:
        """Return the scale of the third axis, and its length if the header gives that.

        It has the plane's unit, or any in which it fills its size. Where nothing tells, the closest planes of a stack
        are neighbours, and any other field of view is as deep as it is wide.
        """
        cloud, reach = self.coverage, self.coverage.reach[axis]
        given = 0 if self.grid is None else self.grid[axis]
        stated = int(self.space.matrix[axis]) if unit.source == _HEADER else 0
        if (length := stated or given) == 1 or given == 1:
            return 0.0, 1
        lengths = np.where(np.arange(3) == axis, length, self.sizes.get(unit.source or "", 0))
        scales = self._scales(np.maximum(lengths, np.arange(3) != axis))
        plain = scales[unit.name.removesuffix(_ONE_SCALE)]
        same = unit.scale[axis] or plain[axis]
        shared = self._one_scale(unit.name, plain)[axis] if self.space.fov.all() else 0
        is_counted = cloud.stacked_axis == axis and cloud.is_whole(axis)

        def is_within(scale: float) -> bool:
            return bool(scale) and all(_fits(np.array([reach * scale]), np.array([n])) for n in (length, given) if n)

        def fills(scale: float) -> bool:
            return is_within(scale) and bool(length and _fills(np.array(reach * scale), np.array(length)))

        is_plausible = is_within(same) and not 0 < reach * same < max(_LEAST * length / 2, _LEAST_DEPTH)
        others = [1.0] * is_within(1) if is_counted else filter(fills, (own[axis] for own in scales.values()))
        for scale in (*filter(fills, (same, shared)), *[same] * is_plausible, *others):
            return scale, stated
        last = self.plane[-1]
        scale = 1 / cloud.spacing(axis) if cloud.stacked_axis == axis else unit.scale[last]
        if length and not (cloud.stacked_axis == axis and is_within(scale)):
            raise ValueError(
                f"the trajectory is 3D, and reaches {reach:.4g} along axis {axis}, which fits {length} partitions in "
                f"no known unit. Check the grid (--grid), or give that axis in {_CYCLES}, centred on 0"
            )
        return scale, 0 if cloud.stacked_axis == axis else int(self.space.matrix[last] * (unit.source == _HEADER))

    def _warn_of_low_resolution(self) -> None:
        if self.grid is None:
            return
        coverage = self.coverage
        fills = (coverage.reach / (np.array(self.grid) / 2))[self.plane]
        # A few spokes, as in one frame of a series, need not reach far along every axis.
        if coverage.count < _MANY_POINTS or (coverage.shots < _MANY_SHOTS and fills.max() > 0.5):
            return
        for axis, fill in zip(self.plane, fills, strict=True):
            if fill < _LOW_RESOLUTION and coverage.reach[axis] > 1e-3:
                warn(
                    f"trajectory is taken to be in {_CYCLES}, but along axis {axis} it reaches only "
                    f"{coverage.reach[axis]:.3g} of the {self.grid[axis] / 2:g} that the grid {self.grid} holds; "
                    "check its unit"
                )
                return

    def _refusal(self, tried: list[_Unit]) -> str:
        reach, matrix = self._farthest(), tuple(int(length) for length in self.space.matrix[self.plane])
        if self.is_stored and _HEADER in self.sizes:
            if any(unit.source == _HEADER for unit in tried):
                return f"its trajectory reaches beyond the grid {self.grid}; it needs {matrix}"
            return (
                f"its trajectory reaches {reach:.4g}, which fits the header's matrix of {matrix} in no known unit: "
                f"{_CYCLES}, -0.5 to 0.5, -pi to pi, 1/m or 1/mm"
            )
        if self.grid is not None and reach > 1.1 * math.pi:
            axis = max(self.plane, key=(self.coverage.reach / self.grid).__getitem__)
            return (
                f"trajectory reaches {self.coverage.reach[axis]:.4g} along axis {axis}, beyond the grid {self.grid}, "
                f"which ends at {self.grid[axis] / 2:g} {_CYCLES}. Check its unit and the order of its axes, or pass a "
                "larger grid or maps; multiply 1/m by the field of view in metres"
            )
        for name, edge in ((_HALF, 0.5), (_RADIANS, math.pi)):
            if self.grid is None and edge / 2 <= reach <= 1.1 * edge:
                return (
                    f"trajectory reaches {reach:.3g}, so it seems to run from {_SPELLED[name]}, which does not tell "
                    f"the size of the image; pass grid (--grid) or maps, or give it in {_CYCLES}"
                )
        return f"trajectory reaches only {reach:.3g}, so its unit is unclear; give it in {_UNITS}"


def standard_trajectory(points: ArrayLike, samples_shape: Shape, grid: Shape | None) -> tuple[Array, Shape]:
    """Floats of shape `(*samples_shape, axes)` in cycles per field of view, and the grid that they lie on.

    The coordinates may be along the last axis or the first, or the whole array may be transposed, as BART's is. They
    are in the order of the grid's axes, and a third that encodes nothing is dropped. Complex numbers are kx + i ky on a
    grid of (y, x): the imaginary part is along axis 0, and the real part along axis 1.

    The unit is cycles per field of view, or, if `grid` is given, -0.5 to 0.5 or -pi to pi. Without `grid`, it is the
    smallest that holds the points.
    """
    (standard,), grid = standard_trajectories([(points, samples_shape)], grid)
    return standard, grid


def standard_trajectories(given: Sequence[tuple[ArrayLike, Shape]], grid: Shape | None) -> tuple[list[Array], Shape]:
    """The standard form of each frame's points, given the shape of its samples. They have one unit and one grid."""
    grid = None if grid is None else arguments.grid_shape("grid", grid)
    pieces = [as_floats(coordinates_last(arguments.numeric("trajectory", own), tuple(shape))) for own, shape in given]
    if len({piece.shape[-1] for piece in pieces}) > 1:
        pieces = [piece[..., used_axes(piece)] for piece in pieces]
    if len({piece.shape[-1] for piece in pieces}) > 1:
        raise ValueError("the frames of a series must all have 2D trajectories, or all 3D ones")
    reading = decide(pieces, grid)
    return list(map(reading.in_cycles, pieces)), reading.grid
