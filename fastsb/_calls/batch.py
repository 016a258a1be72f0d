"""Many reconstructions from arrays, in order."""

import copy
import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sized
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastsb._calls.reconstruct import as_frame
from fastsb._checks import arguments
from fastsb._findings import warn
from fastsb._io.scan import Frame, Scan
from fastsb._pipeline.inputs import Inputs, Request, checked_inputs, coil_samples, grid_rank, one_for_each
from fastsb._pipeline.planner import (
    Group,
    Planner,
    calibration_for,
    within_masks,
)
from fastsb._pipeline.runner import Runner, Task, fields_of, thread_runner
from fastsb._pipeline.stages import run_stages
from fastsb._result import Result
from fastsb._runtime.executors import as_executor, submitter
from fastsb._settings import Settings, checked_settings
from fastsb._solver import Solver
from fastsb._types import Shape

_REMOTE_ITEMS = 256
_MISSING = object()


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
    if len(shape) <= shared_ndim or (may_be_sets and arguments.overlap_of_maps(np.asarray(value)) < 0.1):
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
    if not frames or any(frame.origin for frame in frames):
        return frames
    if len(shapes := {np.shape(frame.kspace) for frame in frames}) > 1 and frames[0].trajectory is None:
        raise ValueError(f"items that share their maps must have one shape; got {sorted(shapes)}")
    inputs = checked_inputs(Group(frames), "kspaces")
    grid = inputs.grid

    def read(number: int) -> Frame:
        kspace = arguments.as_complex("kspaces", inputs.kspace[number])
        points = inputs.points[number] if inputs.points else None
        return dataclasses.replace(frames[number], kspace=kspace, trajectory=points, grid=grid)

    axes = {"frame": len(frames)}
    return Scan(Path("kspaces"), "arrays", inputs.shape[0], grid, axes, grid, read, is_cartesian=not inputs.points)


def _by_solver(solver: Solver, inputs: Inputs, request: Request) -> Result:
    """Items with the same maps and mask share a set-up, which knows nothing of a file's noise or reference."""
    return (
        solver.solve(inputs.kspace[0])
        if inputs.noise is None and inputs.reference is None
        else run_stages(inputs, request)
    )


def _fields(_: Group, result: Result) -> list[Any]:
    return fields_of(result)


def reconstruct_batch(
    kspaces: Iterable[Any],
    maps: Any = None,
    masks: Any = None,
    *,
    settings: Settings | None = None,
    workers: int | None = None,
    executor: Any = None,
    share_maps: bool | None = None,
    sets: int | None = None,
    trajectory: Any = None,
    grid: Shape | None = None,
    field_map: Any = None,
    sample_times: Any = None,
    weights: Any = None,
) -> list[Result]:
    """Reconstruct each item as `reconstruct` would, several at a time, and keep their order.

    Parameters
    ----------
    kspaces
        A stack `(items, coils, *grid)`, any iterable of `(coils, *grid)`, or a `Scan` or its frames, whose
        calibration data, noise level and trajectory are then used. It is read as the work proceeds.
    maps, masks, weights, field_map, sample_times
        One array for all items, or one for each: an iterable, or an array with one more axis in front. A leading
        axis of length 1 is always shared. None is as for `reconstruct`.
    workers
        How many items to solve at once; a few items get several threads each. None means one for each core that this
        process may run on. A long batch of small items moves from threads to worker processes by itself.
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
    rest = _frames(kspaces, trajectory, grid)
    is_shared = share_maps is not None and arguments.flag("share_maps", share_maps)
    if is_shared and maps is None and not isinstance(kspaces, Scan):
        kspaces = _as_one_slice([frame for frame, _ in rest])
        rest = _frames(kspaces, None, None)
    first = list(itertools.islice(rest, cores))
    if not first:
        return []
    example, _ = first[0]
    of_maps, of_samples = _ranks(example)
    each_map, each_mask = _for_each_item("maps", maps, of_maps), _for_each_item("masks", masks, of_samples)
    each_field = _for_each_item("field_map", field_map, of_maps - 1)
    each_times = _for_each_item("sample_times", sample_times, of_samples)
    each_weights = _for_each_item("weights", weights, of_samples)
    threads = max(min(cores, arguments.available_cpus()) // len(first), 1) if executor is None else workers or 1
    request = dataclasses.replace(request, threads=threads)
    planner = None
    if isinstance(kspaces, Scan):  # its frames pool their data, each within its own mask
        listed = list(itertools.islice(each_mask.values, len(kspaces) + 1))
        if len(listed) >= len(kspaces):  # or else they are refused in their turn
            planner = Planner(kspaces, within_masks(kspaces, listed.__getitem__), share_maps)
        each_mask = each_mask._replace(values=iter(listed))
    solve = run_stages
    is_one_problem = maps is not None and masks is not None and each_map.is_shared and each_mask.is_shared
    if is_one_problem and all(each is None for each in (executor, example.trajectory, field_map, sets, weights)):
        solver = Solver(next(each_map.values), next(each_mask.values), request.settings, request.threads)
        solve = functools.partial(_by_solver, solver)

    def group(index: int, frame: Frame, own_maps: Any, mask: Any, hertz: Any, seconds: Any, factors: Any) -> Group:
        shared = None
        if own_maps is None:
            shared = planner.calibration(index) if planner else calibration_for(frame, mask, share_maps)
        return Group(
            [dataclasses.replace(frame, origin=None)], own_maps, mask, False, shared, hertz, seconds, weights=factors
        )

    def tasks() -> Iterator[Task]:
        frames = itertools.chain(first, rest)
        items = _paired(
            frames, maps=each_map, masks=each_mask, field_map=each_field, sample_times=each_times, weights=each_weights
        )
        for index, ((frame, is_frame), *others) in enumerate(items):
            own = functools.partial(group, index, frame, *others)  # which may read a file, so it stays in this process
            yield Task(
                f"item {index}: ", own if executor is None else own(), request, is_frame, solve=solve, keep=_fields
            )

    if executor is None:
        with thread_runner(len(first)) as runner:
            outcomes = list(runner.run(tasks(), 2 * cores, count=operator.length_hint(kspaces)))
    else:
        outcomes = list(Runner(submitter(as_executor(executor))).run(tasks(), _REMOTE_ITEMS))
    for index, outcome in enumerate(outcomes):
        for finding in outcome.warnings:
            warn(f"item {index}: {finding}")
    return [Result(*outcome.value) for outcome in outcomes]
