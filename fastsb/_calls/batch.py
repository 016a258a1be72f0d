"""Many reconstructions from arrays, in order."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastsb._calibration.region import NoMapsError
from fastsb._calls.single import as_frame
from fastsb._checks import arguments
from fastsb._io.scan import Scan
from fastsb._method import footprint
from fastsb._pipeline.frame import Frame, plain_fields
from fastsb._pipeline.inputs import Request, checked_inputs
from fastsb._pipeline.off_resonance_inputs import OffResonance
from fastsb._pipeline.sharing import CalibrationCache, Planner, ScanFrame, SentFrame, calibration_for, within_masks
from fastsb._pipeline.stages import blank_result, run_stages
from fastsb._pipeline.trajectory_inputs import coil_samples, grid_rank, one_for_each
from fastsb._result import Result
from fastsb._runtime import memory
from fastsb._runtime.executors import as_executor, in_order, submitter, thread_executor
from fastsb._runtime.progress import watching
from fastsb._settings import Settings, checked_settings
from fastsb._solver import Solver
from fastsb._types import Array, Shape, collect_warnings, warn

_REMOTE_ITEMS = 256
_MISSING = object()


def _are_sets(maps: Array) -> bool:
    """Sets of ESPIRiT maps are orthogonal at every pixel, which the maps of two items never are."""
    first, second = maps / (abs(maps).max() or 1)
    overlap = abs((first.conj() * second).sum(0))
    return bool(overlap.sum() < 0.1 * (np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)).sum())


class _Each(NamedTuple):
    """An argument, an item's worth at a time."""

    values: Iterator[Any]
    is_shared: bool


def _for_each_item(name: str, value: Any, shared_ndim: int) -> _Each:
    if value is None:
        return _Each(itertools.repeat(None), True)
    is_array = hasattr(value, "__array__") or (isinstance(value, list | tuple) and all(map(np.isscalar, value)))
    if not is_array:
        if not isinstance(value, Iterable) or isinstance(value, str):
            raise TypeError(
                f"{name} must be an array, or an iterable with one for each item; got {type(value).__name__}"
            )
        return _Each(iter(value) if isinstance(value, Sized) else map(copy.copy, value), False)
    shape = np.shape(value)
    may_be_sets = name == "maps" and len(shape) == shared_ndim + 1 and shape[0] == 2
    if len(shape) <= shared_ndim or (may_be_sets and _are_sets(np.asarray(value))):
        return _Each(itertools.repeat(arguments.numeric(name, value)), True)
    if shape[0] == 1:
        return _Each(itertools.repeat(arguments.numeric(name, value[0])), True)
    return _Each(iter(value), False)


def _frames(kspaces: Iterable[Any], trajectory: Any, grid: Shape | None) -> Iterator[tuple[Frame, bool]]:
    """Each item as a frame, and whether it came as one."""
    items = iter(kspaces) if isinstance(kspaces, Sized) else map(_snapshot, kspaces)
    first = list(itertools.islice(items, 1))
    own: Iterable[Any] | None = trajectory if isinstance(trajectory, Iterator) else None
    if own is None and trajectory is not None and first and not isinstance(first[0], Frame):
        own = one_for_each(trajectory, np.shape(first[0]), len(kspaces) if isinstance(kspaces, Sized) else None)
    each = _Each(itertools.repeat(trajectory), True) if own is None else _Each(map(copy.copy, own), False)
    for item, points in _paired(itertools.chain(first, items), trajectory=each):
        yield as_frame(item, points, grid), isinstance(item, Frame)


def _paired(kspaces: Iterator[Any], **others: _Each) -> Iterator[list[Any]]:
    count = 0
    for count, kspace in enumerate(kspaces, 1):
        item = [kspace, *(next(values, _MISSING) for values, _ in others.values())]
        for name, value in zip(others, item[1:], strict=True):
            if value is _MISSING:
                raise ValueError(f"{name} has {count - 1} items, and kspaces has more; to share one, pass {name}[None]")
        yield item
    for name, (values, shared) in others.items():
        if not shared and next(values, _MISSING) is not _MISSING:
            raise ValueError(f"{name} has more items than kspaces, which has {count}; to share one, pass {name}[None]")


class _Outcome(NamedTuple):
    result: Result
    warnings: list[str]
    error: NoMapsError | None  # for a frame of a scan that was left zero


@dataclasses.dataclass(frozen=True)
class _Batch:
    """What all items have in common. Those on this process's threads also share a solver, memory and a way to stop."""

    request: Request
    calibration: Callable[[int, Frame, Any], Any]
    solver: Solver | None = None
    budget: memory.Budget | None = None
    stop: threading.Event | None = None

    def run(self, index: int, frame: Frame, is_frame: bool, maps: Any, mask: Any, field: OffResonance) -> _Outcome:
        try:
            with collect_warnings() as messages, watching(self._heed_stop):
                result, lack = self._solve(index, frame, is_frame, maps, mask, field)
        except (ValueError, TypeError) as error:
            error.args = (f"item {index}: {error}",)
            raise
        return _Outcome(result, [f"item {index}: {message}" for message in messages], lack)

    def _heed_stop(self, stage: str, done: float) -> None:
        if self.stop is not None and self.stop.is_set():
            raise CancelledError

    def _solve(
        self, index: int, frame: Frame, is_frame: bool, maps: Any, mask: Any, field: OffResonance
    ) -> tuple[Result, NoMapsError | None]:
        shared = self.calibration(index, frame, mask) if maps is None else None
        inputs = checked_inputs([frame], maps, mask, shared=shared, off_resonance=field)
        size = footprint.reconstruction_bytes(inputs.shape, self.request.sets, inputs.dtype, self.request.settings, 1)
        with self.budget.reserve(size) if self.budget else contextlib.nullcontext():
            if self.solver is not None and not is_frame:
                return self.solver.solve(frame.kspace), None
            try:
                return run_stages(inputs, self.request), None
            except NoMapsError as error:
                if not is_frame:
                    raise
                return blank_result(inputs, self.request), error


def _calibration(planner: Planner | None, share_maps: bool | None, index: int, frame: Frame, mask: Any) -> Any:
    """Find what an item shares with its slice. A whole scan has a `planner`; a frame on its own knows its scan."""
    if planner is None:
        return calibration_for(frame, mask, share_maps)
    if len(frame.kspace) == 1:
        return None
    return planner.calibration(index, frame if mask is None or planner.shared_axes else planner.read(index))


def _snapshot(item: Any) -> Any:
    """A generator may refill one buffer, so what it yields is copied before the next is asked for."""
    if not isinstance(item, Frame):
        return copy.copy(item)
    return dataclasses.replace(item, kspace=copy.copy(item.kspace), trajectory=copy.copy(item.trajectory))


def _ranks(frame: Frame) -> tuple[int, int]:
    """The number of axes of one item's maps, and of its mask."""
    axes = max(np.ndim(frame.kspace), 2)
    if frame.trajectory is None:
        return axes, max(axes - 1, 2)
    points = arguments.numeric("trajectory", frame.trajectory)
    rank = grid_rank(points) if frame.grid is None else np.size(frame.grid)
    return 1 + rank, coil_samples("kspace", frame.kspace, points).ndim - 1


def _as_one_slice(frames: list[Frame]) -> Iterable[Frame]:
    """Items that are to share their maps, as a scan. The frames of a scan already know where they belong."""
    if not frames or any(isinstance(frame, ScanFrame) for frame in frames):
        return frames
    if len(shapes := {np.shape(frame.kspace) for frame in frames}) > 1 and frames[0].trajectory is None:
        raise ValueError(f"items that share their maps must have one shape; got {sorted(shapes)}")
    inputs = checked_inputs(frames, name="kspaces")
    grid = inputs.grid

    def read(number: int) -> Frame:
        kspace = arguments.as_complex("kspaces", inputs.kspace[number])
        points = inputs.points[number] if inputs.points else None
        return dataclasses.replace(frames[number], kspace=kspace, trajectory=points, grid=grid)

    axes = {"frame": len(frames)}
    return Scan(Path("kspaces"), "arrays", inputs.shape[0], grid, axes, grid, read, _is_cartesian=not inputs.points)


def reconstruct_batch(
    kspaces: Iterable[Any],
    maps: Any = None,
    masks: Any = None,
    *,
    settings: Settings | None = None,
    workers: int | None = None,
    executor: Any = None,
    share_maps: bool | None = None,
    sets: int = 1,
    trajectory: Any = None,
    grid: Shape | None = None,
    field_map: Any = None,
    sample_times: Any = None,
) -> list[Result]:
    """Reconstruct each item as `reconstruct` would, several at a time, and keep their order.

    Parameters
    ----------
    kspaces
        A stack `(items, coils, *grid)`, any iterable of `(coils, *grid)`, or a `Scan` or its frames, whose
        calibration data, noise level and trajectory are then used. It is read as the work proceeds.
    maps, masks, field_map, sample_times
        One array for all items, or one for each: an iterable, or an array with one more axis in front. A leading
        axis of length 1 is always shared. None is as for `reconstruct`.
    workers
        How many cores to use: one for each item, or several when items are few. None means all that this process
        may run on.
    executor
        A `concurrent.futures.Executor` or a Dask client to run the items on instead, each on `workers or 1` threads.
    share_maps
        Whether the frames of one slice get the same estimated maps, which keeps the phase between them. None does so
        for a scan's echoes, phases, sets and repetitions; True also for frames of unknown kind, and for arrays and
        hand-made frames.
    sets, grid
        As for `reconstruct`.
    trajectory
        One for all items, or one for each: a list, an iterator, or an array with one more axis in front. The items
        are then `(coils, *samples)`.

    Returns
    -------
    list of Result
        One for each item.

    Examples
    --------
    >>> kspace = fastsb.simulate_kspace(fastsb.simulate_object((64, 64)), fastsb.simulate_maps((64, 64), 8), noise=0.01)
    >>> results = fastsb.reconstruct_batch([kspace, 2 * kspace], masks=fastsb.sampling_mask((64, 64), 2))
    >>> [result.image.shape for result in results]
    [(64, 64), (64, 64)]
    """
    request = Request(checked_settings(settings), sets=sets)
    cores = arguments.available_cpus() if workers is None else arguments.integer("workers", workers, 1)
    if not isinstance(kspaces, Iterable) and not (isinstance(kspaces, Sized) and hasattr(kspaces, "__getitem__")):
        raise TypeError(f"kspaces must be a stack or an iterable of arrays, not {type(kspaces).__name__}")
    if executor is None:
        cores = min(cores, arguments.available_cpus())
    rest = _frames(kspaces, trajectory, grid)
    is_shared = share_maps is not None and arguments.flag("share_maps", share_maps)
    if is_shared and maps is None and not isinstance(kspaces, Scan):
        kspaces = _as_one_slice([frame for frame, _ in rest])
        rest = _frames(kspaces, None, None)
    first = list(itertools.islice(rest, cores))
    if not first:
        return []
    example, is_frame = first[0]
    of_maps, of_samples = _ranks(example)
    each_map, each_mask = _for_each_item("maps", maps, of_maps), _for_each_item("masks", masks, of_samples)
    each_field = _for_each_item("field_map", field_map, of_maps - 1)
    each_times = _for_each_item("sample_times", sample_times, of_samples)
    request = dataclasses.replace(request, threads=cores // len(first) if executor is None else workers or 1)
    planner = None
    if isinstance(kspaces, Scan) and maps is None:  # its frames pool their data, each within its own mask
        listed = list(itertools.islice(each_mask.values, len(kspaces) + 1))
        if len(listed) >= len(kspaces):  # or else they are refused in their turn
            cache = None if masks is None else CalibrationCache(kspaces.frame_axes.get("slice", 1))
            planner = Planner(kspaces, within_masks(kspaces, listed.__getitem__), share_maps, cache=cache)
        each_mask = each_mask._replace(values=iter(listed))
    calibration = functools.partial(_calibration, planner, share_maps)
    batch, stop = _Batch(request, functools.partial(_calibration, None, share_maps)), threading.Event()
    if executor is None:
        solver = None
        is_one_problem = maps is not None and masks is not None and each_map.is_shared and each_mask.is_shared
        if is_one_problem and not is_frame and trajectory is None and sets == 1:
            solver = Solver(next(each_map.values), next(each_mask.values), request.settings, request.threads)
        batch = _Batch(request, calibration, solver, memory.Budget(), stop)

    def tasks() -> Iterator[Callable[[], _Outcome]]:
        frames = itertools.chain(first, rest)
        items = _paired(frames, maps=each_map, masks=each_mask, field_map=each_field, sample_times=each_times)
        for index, ((frame, is_frame), own_maps, mask, *hertz_and_seconds) in enumerate(items):
            field = OffResonance(*hertz_and_seconds).for_frames([frame])
            if executor is not None:
                frame = SentFrame(
                    *plain_fields(frame), None, calibration(index, frame, mask) if own_maps is None else None
                )
            yield functools.partial(batch.run, index, frame, is_frame, own_maps, mask, field)

    if executor is None:
        with thread_executor(len(first), stop) as threads:
            outcomes = list(in_order(threads.submit, tasks(), 2 * cores))
    else:
        outcomes = list(in_order(submitter(as_executor(executor)), tasks(), _REMOTE_ITEMS))
    if all(outcome.error for outcome in outcomes):
        raise ValueError(f"item 0: {outcomes[0].error}")
    for outcome in outcomes:
        for message in outcome.warnings:
            warn(message)
    return [outcome.result for outcome in outcomes]
