"""A scan that is sampled along a trajectory."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastsb._calibration.espirit import Calibration
from fastsb._calibration.gradient_delays import Delays
from fastsb._calibration.gridded import CentralSamples
from fastsb._calibration.outliers import noisy_coil_weights
from fastsb._calibration.spokes import Spokes, grid_for_whole_object
from fastsb._checks.plausibility import NOISE_WINDOW, is_density_weighted, noise_rises
from fastsb._findings import Code, Finding
from fastsb._method.constants import ALONG_TRAJECTORIES
from fastsb._method.footprint import reconstruction_bytes
from fastsb._method.sampling import Band, Places, Sampling, random_tenth, typical_square
from fastsb._operators.encoding import Encoding
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._operators.off_resonance import (
    SEGMENT_TOLERANCES,
    OffResonantEncoding,
    SegmentedSamples,
    TimeSegments,
)
from fastsb._operators.sample_points import SamplePoints, Trajectory, as_planes, cartesian_axes, readout_axis
from fastsb._operators.toeplitz import ToeplitzEncoding, ToeplitzSamples
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.cache import remembered
from fastsb._runtime.centred import resampled, spread_indices, with_edges_continued
from fastsb._runtime.memory import require
from fastsb._runtime.nonuniform import density_compensation
from fastsb._runtime.team import Team
from fastsb._settings import Settings
from fastsb._types import Array, Shape

_MOST_CROWDING = 12.0  # times the density where samples are sparse; up to it, all weigh the same
_CROWDED = 2  # likewise; below it, a density compensation is nearly flat
_WIDEST_GAP, _WIDEST_BRIDGED_GAP = 0.75, 2.25  # in cycles per field of view: for one coil, and for all together
_OVERSAMPLED = (
    0.55  # the longest step, in cycles per field of view, at which a readout holds noise alone at its band's edge
)
_NOISE_RINGS = ((0.12, 0.35), (0.65, 1.01))  # radii, over the greatest
_SAME_TIME = 1e-12  # seconds
_ECHO_SIDE = 32  # of a box that holds the echo
_SPARSE_QUANTILE = 0.9
_PROFILE_SAMPLES, _CENTRAL_SAMPLES = 1024, 9
# In complex arrays on the doubled grid: the sweeps' workspaces and the transforms of the set-up; T for each frame.
_DOUBLED_IMAGES, _DOUBLED_FOR_EACH_FRAME = 7, 3
_BYTES_FOR_EACH_POINT = 250  # while the density is counted
_BYTES_KEPT = 120  # for each point of each frame: its weights, and its footprint on the fine grid


def _extremes(trajectories: Sequence[Trajectory]) -> list[tuple[float, float]]:
    """The least and the greatest coordinate of any sample, for each axis."""
    by_axis = zip(*(each.sampled()[1].T for each in trajectories), strict=True)
    return [
        (min(float(column.min(initial=0)) for column in own), max(float(column.max(initial=0)) for column in own))
        for own in by_axis
    ]


def _is_same(first: Trajectory, second: Trajectory) -> bool:
    is_alike = first.points is second.points and first.times is second.times
    pairs = ((first.mask, second.mask), (first.weights, second.weights))
    return is_alike and all(np.array_equal(np.asarray(one), np.asarray(other)) for one, other in pairs)


def _planes_are_alike(trajectory: Trajectory, indices: Array) -> bool:
    """Tell whether all planes of a stack have the same times and weights."""
    given = (values for values in (trajectory.times, trajectory.weights) if values is not None)
    return all(np.ptp(values.take(indices).astype(float), axis=0).max() < _SAME_TIME for values in given)


class TrajectorySampling(Sampling):
    """Samples anywhere in k-space, weighted by their density unless all are to count alike."""

    law_factors = ALONG_TRAJECTORIES

    def __init__(
        self, trajectories: Sequence[Trajectory], grid: Shape, field_map: Array | None = None,
        weighted: bool = True,
    ) -> None:  # fmt: skip
        """There is a trajectory for each frame, and they are kept. With a `field_map`, in hertz, they have times."""
        self.grid, self.frames, self.field_map = grid, len(trajectories), field_map
        self._tables: dict[Layout, Any] = {}
        first = trajectories[0]
        is_shared = all(_is_same(each, first) for each in trajectories[1:])
        self.trajectories = list(trajectories)
        self._distinct = distinct = [first] if is_shared else self.trajectories
        self._cartesian = cartesian_axes(distinct)
        self._stack_axis, self._planes = self._as_stack([each.sampled() for each in distinct])
        self.fullest = int(np.argmax([indices.size for indices, _ in self._planes]))
        self._is_weighted = weighted
        if first.weights is not None:
            self.weight_unit = typical_square([self.weights(frame) for frame in range(len(distinct))])
        self.band = Band.around(_extremes(distinct), grid)
        self.acceleration = self._central_acceleration(self._planes[self.fullest][1])

    def require_memory(self, coils: int, sets: int, dtype: np.dtype[Any], settings: Settings) -> None:
        doubled = math.prod(self.grid[axis] * (2 - self._cartesian[axis]) for axis in self._transformed_axes)
        indices, points = self._planes[self.fullest]
        segments = 0 if self.field_map is None else len(self._segments(dtype, True).times)
        numbers = doubled * (_DOUBLED_IMAGES + _DOUBLED_FOR_EACH_FRAME * len(self._planes) * (1 + segments))
        numbers += 2 * coils * indices.size + segments * (coils * sets + 1) * math.prod(self.grid)
        size = reconstruction_bytes((coils, *self.grid), sets, dtype, settings, 0, self.frames)
        require(
            size + numbers * dtype.itemsize + (_BYTES_FOR_EACH_POINT + _BYTES_KEPT * len(self._planes)) * len(points),
            f"reconstructing {coils} coils along this trajectory, on the grid {self.grid},",
            f"its convolution doubles every axis that is not Cartesian, so {Code.COMPRESS_COILS()}, "
            "or keep the centre of k-space for a smaller grid",
        )

    def weights(self, frame: int) -> Array:
        own = self.trajectories[frame]
        return next((each for each in (own.weights, own.mask) if each is not None), np.ones(own.shape, bool))

    def weighted(self, factors: Sequence[Array]) -> Sampling:
        products = [self.weights(frame) * own for frame, own in enumerate(factors)]
        pairs = zip(self.trajectories, products, strict=True)
        return self.along([each._replace(mask=None if own.all() else own > 0, weights=own) for each, own in pairs])

    def along(self, trajectories: Sequence[Trajectory]) -> "TrajectorySampling":
        """Return the sampling of the same image along other trajectories."""
        return TrajectorySampling(trajectories, self.grid, self.field_map)

    def delayed(self, delays: Delays) -> "TrajectorySampling":
        """Return the sampling along the trajectories that the gradients really took."""
        distinct = [delays.applied(each, self.grid) for each in self._distinct]
        return self.along(distinct * (self.frames // len(distinct)))

    def held_out(self, frame: int) -> Array:
        (indices, _), shape = self._planes[frame % len(self._planes)], self.trajectories[frame].shape
        held = np.zeros(shape, bool)
        held.flat[indices[:, random_tenth(indices.shape[1:])]] = True
        return held

    def central(self, grid: Shape) -> Sampling:
        inner, half = [], np.array(grid) / 2 + np.equal(grid, self.grid) * max(grid)
        for frame, each in enumerate(self._distinct):
            within = ((each.points >= -half) & (each.points < half)).all(-1) & (self.weights(frame) > 0)
            inner.append(each._replace(mask=within, weights=None if each.weights is None else each.weights * within))
        field_map = None if self.field_map is None else resampled(self.field_map, grid)
        return TrajectorySampling(inner * (self.frames // len(inner)), grid, field_map)

    @property
    @remembered
    def _shares(self) -> list[Array | float]:
        """The squared weights of each distinct frame's samples, over a typical one."""
        return [
            1.0 if each.weights is None else (each.weights.take(indices[0]) ** 2 / self.weight_unit).astype(np.float32)
            for each, (indices, _) in zip(self._distinct, self._planes, strict=True)
        ]

    @property
    @remembered
    def _compensation(self) -> list[Array]:
        """The density compensation of each distinct frame's samples."""
        if not self._is_weighted:
            return [np.ones(len(points), np.float32) for _, points in self._planes]
        axes = self._transformed_axes
        grid, cartesian = tuple(self.grid[axis] for axis in axes), [self._cartesian[axis] for axis in axes]
        pairs = zip(self._planes, self._shares, strict=True)
        return [density_compensation(points[:, axes], grid, cartesian, shares) for (_, points), shares in pairs]

    @property
    @remembered
    def _sparse_compensation(self) -> float:
        """The density compensation of a sample where the sampling is sparse."""
        compensation = self._compensation[self.fullest]
        rank = int(_SPARSE_QUANTILE * len(compensation))
        return float(np.partition(compensation, rank)[rank])

    @property
    @remembered
    def gain(self) -> float:  # type: ignore[override]
        return self._crowding * self.weight_unit

    @property
    @remembered
    def _crowding(self) -> float:
        """The encoding's weights are so much lower than mu's, which keeps N's eigenvalues to 1, as the fit expects."""
        return min(self._sparse_compensation / float(self._compensation[self.fullest].min()), _MOST_CROWDING)

    @property
    @remembered
    def _samples(self) -> list[SamplePoints]:
        """Equal weights would suit the noise best. Only crowded samples get less, or they would slow every solve."""
        most = self._sparse_compensation / self._crowding
        frames = zip(self._distinct, self._planes, self._compensation, self._shares, strict=True)
        return [
            SamplePoints(*planes, shares * compensation, shares * np.minimum(compensation, most), each.shape)
            for each, planes, compensation, shares in frames
        ]

    @property
    @remembered
    def weight_of_a_cell(self) -> float:  # type: ignore[override]
        cells = sum(float(own.compensation.sum()) for own in self._samples)
        return sum(float(own.weights.sum()) for own in self._samples) / cells

    def _as_stack(self, frames: list[tuple[Array, Array]]) -> tuple[int | None, list[tuple[Array, Array]]]:
        """The axis along which N separates, if any, and each frame's indices and points by planes."""
        for axis, length in enumerate(self.grid):
            if len(self.grid) == 3 and min(self.grid) > 1 and self._cartesian[axis]:
                planes = [as_planes(*frame, axis, length) for frame in frames]
                pairs = zip(self._distinct, planes, strict=True)
                alike = [own for each, own in pairs if own is not None and _planes_are_alike(each, own[0])]
                if len(alike) == len(frames):
                    return axis, alike
        flat_axis = self.grid.index(1) if len(self.grid) == 3 and 1 in self.grid else None
        return flat_axis, [(indices[None], points) for indices, points in frames]

    @property
    def _transformed_axes(self) -> list[int]:
        return [axis for axis in range(len(self.grid)) if axis != self._stack_axis]

    def _central_acceleration(self, points: Array) -> float:
        """The cells in the middle half of k-space, for each that holds a sample."""
        axes = self._transformed_axes
        sides = [max(self.band.lengths[axis] // 2, 1) for axis in axes]
        cells = [np.rint(points[:, axis]).astype(np.intp) + side // 2 for axis, side in zip(axes, sides, strict=True)]
        central = np.logical_and.reduce([(at >= 0) & (at < side) for at, side in zip(cells, sides, strict=True)])
        sampled = np.zeros(sides, bool)
        sampled[tuple(at[central] for at in cells)] = True
        return sampled.size / max(int(np.count_nonzero(sampled)), 1)

    def layout(self, dtype: np.dtype[Any]) -> Layout:
        return Layout.for_axes(self.grid, [axis != self._stack_axis for axis in range(len(self.grid))], dtype)

    @property
    @remembered
    def _times(self) -> list[Array]:
        """The times of each distinct frame's samples, in its first plane."""
        pairs = zip(self._distinct, self._planes, strict=True)
        return [each.times.take(indices[0]) for each, (indices, _) in pairs if each.times is not None]

    @remembered
    def _segments(self, dtype: np.dtype[Any], is_normal: bool) -> TimeSegments:
        assert self.field_map is not None
        times = np.concatenate([np.unique(own) for own in self._times])
        with single_threaded_blas():
            return TimeSegments(
                self.field_map, times if times.size else np.zeros(1), SEGMENT_TOLERANCES[dtype], is_normal
            )

    def encoding(self, team: Team, maps: CoilMaps) -> Encoding:
        layout = maps.layout
        if (tables := self._tables.get(layout)) is None:
            tables = ToeplitzSamples(team, layout, self._samples, self._cartesian)
            if self.field_map is not None:
                with single_threaded_blas():
                    of_normal, of_samples = (self._segments(layout.dtype, each) for each in (True, False))
                    tables = SegmentedSamples(team, layout, tables, of_normal, of_samples, self._times)
            self._tables[layout] = tables
        return (ToeplitzEncoding if self.field_map is None else OffResonantEncoding)(maps, tables, self.frames)  # type: ignore[arg-type]

    def notes(self, dtype: np.dtype[Any]) -> tuple[str, ...]:
        if self.field_map is None:
            return ()
        count = len(self._segments(dtype, True).times)
        return (f"off-resonance has been corrected, with {count} time segment{'s' * (count > 1)}",)

    def some_samples(self, frame: int, most: int) -> Places:
        indices, points = self.trajectories[frame].sampled()
        chosen = spread_indices(len(indices), most)
        return Places(indices[chosen], points[chosen])

    def samples_within(self, middle: Array, sides: Shape) -> Places:
        indices, points = self.trajectories[self.fullest].sampled()
        along_each = [abs(column - at) <= side / 2 for column, at, side in zip(points.T, middle, sides, strict=True)]
        within = np.logical_and.reduce(along_each)
        return Places(indices[within], points[within])

    @property
    @remembered
    def _spokes(self) -> list[Spokes]:
        """The spokes of each frame. Empty unless all frames have straight readouts."""
        found = [spokes for spokes in map(Spokes.of, self._distinct) if spokes is not None]
        return found * (self.frames // len(found)) if len(found) == len(self._distinct) else []

    def widened(self, kspace: Sequence[Array], needs_maps: bool) -> "TrajectorySampling | None":
        grid = grid_for_whole_object(kspace, self._spokes, self.grid, needs_maps) if self._spokes else self.grid
        if grid == self.grid:
            return None
        stretched = [each._replace(points=each.points * np.divide(grid, self.grid)) for each in self.trajectories]
        field_map = None if self.field_map is None else with_edges_continued(self.field_map, grid)
        return TrajectorySampling(stretched, grid, field_map)

    def calibration(self, kspace: Sequence[Array], peak: float, name: str) -> Calibration:
        return CentralSamples.of(kspace, self.trajectories).calibration(self.grid, self.coil_weights(kspace))

    @property
    @remembered
    def _gap(self) -> float:
        """The distance from the centre of k-space to the nearest sample."""
        return float(np.linalg.norm(self._profile.points, axis=1).min())

    def shortfall(self, coils: int) -> Finding | None:
        return Code.GAP_AT_CENTRE(gap=self._gap) if self._gap > _WIDEST_BRIDGED_GAP else None

    def other_calibration(
        self, kspace: Sequence[Array], frames_cancel: Callable[[], bool]
    ) -> tuple[Callable[[], Calibration], str] | None:
        has_gap = self._gap > _WIDEST_GAP

        def from_frames(frames: slice) -> Calibration:
            central = CentralSamples.of(kspace[frames], self.trajectories[frames])
            return central.calibration(self.grid, self.coil_weights(kspace), has_gap)

        if self.frames > 1 and frames_cancel():  # the first echo has lost the least
            first = next(frame for frame, data in enumerate(kspace) if data.any())
            note = f"the frames cancel when they are pooled, as echoes do, so the maps come from frame {first}"
            return lambda: from_frames(slice(first, first + 1)), note
        note = "the trajectory leaves a gap at the centre of k-space, so the maps have been fitted across it"
        return (lambda: from_frames(slice(None)), note) if has_gap else None

    @property
    @remembered
    def _profile(self) -> Places:
        """Some samples from all over k-space, and the innermost ones, in the order of their radii."""
        indices, points = self.trajectories[self.fullest].sampled()
        radii = np.zeros(len(points), points.dtype)
        for column, length in zip(points.T, self.grid, strict=True):
            radii += np.square(column / length)
        spread = spread_indices(len(indices), _PROFILE_SAMPLES)
        inner = np.flatnonzero(radii <= radii[spread].min())
        chosen = np.union1d(spread, inner[np.argsort(radii[inner])[:_CENTRAL_SAMPLES]])
        chosen = chosen[np.argsort(radii[chosen])]
        return Places(indices[chosen], points[chosen])

    def _along_profile(self, kspace: Sequence[Array]) -> Array:
        data = kspace[self.fullest]
        return data.reshape(len(data), -1).take(self._profile.indices, 1)

    def coil_weights(self, kspace: Sequence[Array]) -> Array | None:
        return noisy_coil_weights(kspace[self.fullest], self._profile.indices[::-1])

    def mean_power(self, kspace: Sequence[Array]) -> float:
        own = self._samples[self.fullest]
        powers = (np.square(abs(coil.take(own.indices)), dtype=float).mean(0) for coil in kspace[self.fullest])
        return float(np.mean([np.average(power, weights=own.weights) for power in powers]))

    @property
    @remembered
    def _near_echo(self) -> Array:
        rank = len(self.grid)
        return self.samples_within(np.zeros(rank), (_ECHO_SIDE,) * rank).indices

    def _central_peak(self, kspace: Sequence[Array]) -> float:
        """The greatest power of any sample near the centre."""
        data = kspace[self.fullest]
        near = self._near_echo
        return float(np.square(abs(data.reshape(len(data), -1)[:, near]), dtype=float).sum(0).max(initial=0))

    @property
    def has_ramp(self) -> bool:
        """Whether the samples of straight spokes are zero at the origin and nowhere else, as after a ramp filter."""
        points, mask, *_ = self.trajectories[self.fullest]
        return mask is not None and not points[~mask][:, self._transformed_axes].any() and bool(self._spokes)

    def radii(self, frame: int) -> Array:
        """Return the distance of a frame's samples from the origin, within the planes of a stack."""
        return np.asarray(np.linalg.norm(self.trajectories[frame].points[..., self._transformed_axes], axis=-1))

    def is_density_weighted(self, kspace: Sequence[Array]) -> bool:
        """Tell whether the samples have been multiplied by their density compensation, or by its root."""
        data = kspace[self.fullest]
        is_weighted = noise_rises(data.reshape(len(data), -1), *self._noise_windows)
        if is_weighted is None:
            radii, peak = np.linalg.norm(self._profile.points, axis=1), functools.partial(self._central_peak, kspace)
            is_weighted = is_density_weighted(self._along_profile(kspace), radii, self.has_ramp, peak)
        return is_weighted and self._crowding > _CROWDED

    @property
    @remembered
    def _noise_windows(self) -> list[Array]:
        """The flat indices of runs along oversampled readouts, in the middle of k-space and in its outer part."""
        own = self.trajectories[self.fullest]
        windows = self._profile.indices[:, None] + np.arange(NOISE_WINDOW) * math.prod(
            own.shape[readout_axis(own) + 1 :]
        )
        paths = own.points.reshape(-1, len(self.grid)).take(windows, 0, mode="clip")
        is_usable = (np.square(np.diff(paths, axis=1)).sum(-1).max(1) < _OVERSAMPLED**2) & (
            windows[:, -1] < math.prod(own.shape)
        )
        is_usable &= self.weights(self.fullest).take(windows, mode="clip").all(1)
        radii = np.linalg.norm(paths[:, NOISE_WINDOW // 2, self._transformed_axes], axis=1)
        return [
            windows[is_usable & (radii > least * radii.max()) & (radii < most * radii.max())]
            for least, most in _NOISE_RINGS
        ]

    def cause_of_misfit(self, kspace: Sequence[Array]) -> Finding:
        field = Code.NO_FIELD_MAP if self.field_map is None else Code.WRONG_FIELD_MAP
        return Code.WRONG_TRAJECTORY(cause=field())
