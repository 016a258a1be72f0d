"""Many reconstructions from arrays, in order."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastsb._checks import arguments
from fastsb._io.scan import Frame, Scan
from fastsb._method import footprint
from fastsb._pipeline.frame import NoMapsError, blank_result, solve_frame
from fastsb._pipeline.sharing import SliceCalibration, calibration_for, sent
from fastsb._result import Result
from fastsb._runtime import memory
from fastsb._runtime.executors import as_executor, in_order, thread_executor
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


def _for_each_item(name: str, value: Any, shared_ndim: int) -> tuple[Iterator[Any], bool]:
    """An item's worth at a time, and whether all items share it."""
    if value is None:
        return itertools.repeat(None), True
    is_array = hasattr(value, "__array__") or (isinstance(value, list | tuple) and all(map(np.isscalar, value)))
    if not is_array:
        if not isinstance(value, Iterable) or isinstance(value, str):
            raise TypeError(
                f"{name} must be an array, or an iterable with one for each item; got {type(value).__name__}"
            )
        return iter(value) if isinstance(value, Sized) else map(copy.copy, value), False
    shape = np.shape(value)
    if len(shape) <= shared_ndim or (
        name == "maps" and len(shape) == shared_ndim + 1 and shape[0] == 2 and _are_sets(np.asarray(value))
    ):
        return itertools.repeat(arguments.numeric(name, value)), True
    return (itertools.repeat(arguments.numeric(name, value[0])), True) if shape[0] == 1 else (iter(value), False)


def _paired(kspaces: Iterator[Any], **others: tuple[Iterator[Any], bool]) -> Iterator[list[Any]]:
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


def _solve(
    item: Any, maps: Any, mask: Any, *, settings: Settings, threads: int,
    calibration: Callable[[Frame, Any], SliceCalibration | None],
    solver: Solver | None, stop: threading.Event | None,
) -> tuple[Result, NoMapsError | None]:  # fmt: skip
    callback = None if stop is None else lambda _: stop.is_set()
    if solver is not None and not isinstance(item, Frame):
        return solver.solve(item, callback=callback), None
    frame = item if isinstance(item, Frame) else Frame(item)
    shared = calibration(frame, mask) if maps is None else None
    try:
        result = solve_frame(frame, maps, mask, settings=settings, threads=threads, callback=callback, shared=shared)
    except NoMapsError as error:
        if frame is not item:
            raise
        return blank_result(frame, settings), error
    return result, None


def _run(index: int, work: Callable[[], tuple[Result, NoMapsError | None]]) -> _Outcome:
    try:
        with collect_warnings() as messages:
            result, lack = work()
    except (ValueError, TypeError) as error:
        error.args = (f"item {index}: {error}",)
        raise
    return _Outcome(result, [f"item {index}: {message}" for message in messages], lack)


def _within(budget: memory.Budget, size: int, work: Callable[[], Any]) -> Any:
    with budget.reserve(size):
        return work()


def _snapshot(item: Any) -> Any:
    """A generator may refill one buffer, so what it yields is copied before the next is asked for."""
    return dataclasses.replace(item, kspace=copy.copy(item.kspace)) if isinstance(item, Frame) else copy.copy(item)


def _shape(item: Any) -> Shape:
    if isinstance(item, Frame) and item._grid is not None:
        return (len(item.kspace), *item._grid)
    return np.shape(item.kspace if isinstance(item, Frame) else item)


def _as_one_slice(kspaces: Iterable[Any]) -> Iterable[Any]:
    """Arrays that are to share their maps, as the frames of a scan. Frames already know where they belong."""
    items = list(kspaces if isinstance(kspaces, Sized) else map(_snapshot, kspaces))
    if not items or any(isinstance(item, Frame) for item in items):
        return items
    arrays = [arguments.coil_array("kspaces", item) for item in items]
    if len(shapes := {array.shape for array in arrays}) > 1:
        raise ValueError(f"items that share their maps must have one shape; got {sorted(shapes)}")
    coils, grid = len(arrays[0]), arrays[0].shape[1:]

    def read(number: int) -> Frame:
        return Frame(arguments.as_complex("kspaces", arrays[number]))

    return Scan(Path("kspaces"), "arrays", coils, grid, {"frame": len(arrays)}, grid, read)


def reconstruct_batch(
    kspaces: Iterable[Any],
    maps: Any = None,
    masks: Any = None,
    *,
    settings: Settings | None = None,
    workers: int | None = None,
    executor: Any = None,
    share_maps: bool | None = None,
) -> list[Result]:
    """Reconstruct each item as `reconstruct` would, several at a time, and keep their order.

    Parameters
    ----------
    kspaces
        A stack `(items, coils, *grid)`, any iterable of `(coils, *grid)`, or a `Scan` or its frames, whose
        calibration data, noise level and trajectory are then used. It is read as the work proceeds.
    maps, masks
        One array for all items, or one for each: an iterable, or an array with one more axis in front. A leading
        axis of length 1 is always shared. None is as for `reconstruct`.
    workers
        How many cores to use: one for each item, or several when items are few. None means all that this process
        may run on.
    executor
        A `concurrent.futures.Executor` or a Dask client to run the items on instead, each on `workers or 1` threads.
    share_maps
        Whether the frames of one slice get the same estimated maps, which keeps the phase between them. None does so
        for a scan's echoes, phases, sets and repetitions; True also for frames of unknown kind, and for arrays.
    """
    settings = checked_settings(settings)
    cores = arguments.available_cpus() if workers is None else arguments.integer("workers", workers, 1)
    if not isinstance(kspaces, Iterable) and not (isinstance(kspaces, Sized) and hasattr(kspaces, "__getitem__")):
        raise TypeError(f"kspaces must be a stack or an iterable of arrays, not {type(kspaces).__name__}")
    if executor is None:
        cores = min(cores, arguments.available_cpus())
    if share_maps is not None and arguments.flag("share_maps", share_maps) and not isinstance(kspaces, Scan):
        kspaces = _as_one_slice(kspaces) if maps is None else kspaces
    rest = iter(kspaces) if isinstance(kspaces, Sized) else map(_snapshot, kspaces)
    first = list(itertools.islice(rest, cores))
    if not first:
        return []
    ndim = max(len(_shape(first[0])), 2)
    each_map, each_mask = _for_each_item("maps", maps, ndim), _for_each_item("masks", masks, max(ndim - 1, 2))
    threads = cores // len(first) if executor is None else workers or 1
    stop, budget = threading.Event(), memory.Budget()
    solver = None
    is_one_problem = maps is not None and masks is not None and each_map[1] and each_mask[1]
    if executor is None and is_one_problem and not isinstance(first[0], Frame):
        solver = Solver(next(each_map[0]), next(each_mask[0]), settings, threads)
    calibration = functools.partial(calibration_for, share_maps=share_maps, is_fresh=isinstance(kspaces, Scan))
    solve = functools.partial(
        _solve, settings=settings, threads=threads, calibration=calibration, solver=solver,
        stop=stop if executor is None else None,
    )  # fmt: skip

    def tasks() -> Iterator[Callable[[], _Outcome]]:
        items = _paired(itertools.chain(first, rest), maps=each_map, masks=each_mask)
        for index, (item, own_maps, mask) in enumerate(items):
            if executor is not None and isinstance(item, Frame):
                item = sent(item, calibration(item, mask) if own_maps is None else None)
            work = functools.partial(solve, item, own_maps, mask)
            if executor is None and len(shape := _shape(item)) in (3, 4):
                size = footprint.reconstruction_bytes(shape, 1, np.dtype(np.complex64), settings, copies=1)
                work = functools.partial(_within, budget, size, work)
            yield functools.partial(_run, index, work)

    with contextlib.ExitStack() as stack:
        if executor is None:
            outcomes = list(in_order(stack.enter_context(thread_executor(len(first), stop)), tasks(), 2 * cores))
        else:
            outcomes = list(in_order(as_executor(executor), tasks(), _REMOTE_ITEMS))
    if all(outcome.error for outcome in outcomes):
        raise ValueError(f"item 0: {outcomes[0].error}")
    for outcome in outcomes:
        for message in outcome.warnings:
            warn(message)
    return [outcome.result for outcome in outcomes]
