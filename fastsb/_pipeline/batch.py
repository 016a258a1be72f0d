"""Many reconstructions from arrays, in order."""

import contextlib
import copy
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

import numpy as np

from fastsb._calibration.espirit import espirit
from fastsb._checks import arguments
from fastsb._method import footprint
from fastsb._reconstruct import reconstruct
from fastsb._result import Result
from fastsb._runtime import memory
from fastsb._runtime.pool import as_executor, in_order, thread_pool
from fastsb._settings import Settings, checked_settings
from fastsb._solver import Solver
from fastsb._types import Array, collect_warnings, warn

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


def _reconstruct_item(
    item: Any,
    maps: Any,
    mask: Any,
    settings: Settings,
    threads: int,
    solver: Solver | None,
    stop: threading.Event | None,
) -> Result:
    """An item is k-space, or a frame of a scan with its own calibration data and noise level."""
    kspace, callback = getattr(item, "kspace", item), None if stop is None else lambda _: stop.is_set()
    if kspace is not item and settings.noise is None and item.noise is not None:
        settings, solver = dataclasses.replace(settings, noise=item.noise), None
    if kspace is not item and maps is None and item.calibration is not None:
        maps = espirit(kspace, calibration=item.calibration, threads=threads)
    if solver is not None:
        return solver.solve(kspace, callback=callback)
    return reconstruct(kspace, maps, mask, settings=settings, threads=threads, callback=callback)


def _run(index: int, work: Callable[[], Result]) -> tuple[Result, list[str]]:
    try:
        with collect_warnings() as messages:
            result = work()
        return result, [f"item {index}: {message}" for message in messages]
    except (ValueError, TypeError) as error:
        error.args = (f"item {index}: {error}",)
        raise


def _within(budget: memory.Budget, size: int, work: Callable[[], Result]) -> Result:
    with budget.share(size):
        return work()


def reconstruct_batch(
    kspaces: Iterable[Any],
    maps: Any = None,
    masks: Any = None,
    *,
    settings: Settings | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> list[Result]:
    """Reconstruct each item as `reconstruct` would, several at a time, and keep their order.

    Parameters
    ----------
    kspaces
        A stack `(items, coils, *grid)`, any iterable of `(coils, *grid)`, or a `Scan`, whose calibration data and
        noise level are then used. It is read as the work proceeds.
    maps, masks
        One array for all items, or one for each: an iterable, or an array with one more axis in front. A leading
        axis of length 1 is always shared. None is as for `reconstruct`.
    workers
        How many cores to use: one for each item, or several when items are few. None means all that this process
        may run on.
    executor
        A `concurrent.futures.Executor` or a Dask client to run the items on instead, each on `workers or 1` threads.
    """
    settings = checked_settings(settings)
    cores = arguments.available_cpus() if workers is None else arguments.integer("workers", workers, 1)
    if not isinstance(kspaces, Iterable) and not (isinstance(kspaces, Sized) and hasattr(kspaces, "__getitem__")):
        raise TypeError(f"kspaces must be a stack or an iterable of arrays, not {type(kspaces).__name__}")
    if executor is None:
        cores = min(cores, arguments.available_cpus())
    # A generator may refill one buffer, so what it yields is copied before the next is asked for.
    rest = iter(kspaces) if isinstance(kspaces, Sized) else map(copy.copy, kspaces)
    first = list(itertools.islice(rest, cores))
    if not first:
        return []
    ndim = max(np.ndim(getattr(first[0], "kspace", first[0])), 2)
    each_map, each_mask = _for_each_item("maps", maps, ndim), _for_each_item("masks", masks, max(ndim - 1, 2))
    threads = cores // len(first) if executor is None else workers or 1
    stop, budget = threading.Event(), memory.Budget()
    solver = None
    if executor is None and maps is not None and masks is not None and each_map[1] and each_mask[1]:
        solver = Solver(next(each_map[0]), next(each_mask[0]), settings, threads)

    def tasks() -> Iterator[Callable[[], tuple[Result, list[str]]]]:
        for index, (item, own_maps, mask) in enumerate(
            _paired(itertools.chain(first, rest), maps=each_map, masks=each_mask)
        ):
            work = functools.partial(
                _reconstruct_item, item, own_maps, mask, settings, threads, solver, None if executor else stop
            )
            if executor is None and len(shape := np.shape(getattr(item, "kspace", item))) in (3, 4):
                size = footprint.reconstruction_bytes(shape, 1, np.dtype(np.complex64), settings, copies=1)
                work = functools.partial(_within, budget, size, work)
            yield functools.partial(_run, index, work)

    results = []
    with thread_pool(len(first), stop) if executor is None else contextlib.nullcontext(as_executor(executor)) as pool:
        for result, messages in in_order(pool, tasks(), 2 * cores if executor is None else _REMOTE_ITEMS):
            results.append(result)
            for message in messages:
                warn(message)
    return results
