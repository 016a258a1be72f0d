"""Tasks for a Dask cluster whose arrays go to the workers as data, each once, and not inside the task graph."""

import dataclasses
import io
import pickle
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

_ATTEMPTS = 4  # as many as Dask gives a task whose workers die


@dataclasses.dataclass(eq=False)
class _Datum:
    array: Any
    future: Any = None


def _run(packed: bytes, *arrays: Any) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return arrays[index]

    return Unpickler(io.BytesIO(packed)).load()()


class Scattering:
    """Submits tasks to a Dask client's executor. An array stays on the cluster while a task that needs it is kept."""

    def __init__(self, executor: Any) -> None:
        self._executor, self._client = executor, executor._client
        self._data: weakref.WeakValueDictionary[int, _Datum] = weakref.WeakValueDictionary()
        self._tasks: weakref.WeakSet[_Task] = weakref.WeakSet()
        # Data cannot wait for a worker as a task can, and an adaptive cluster starts one only for a task.
        self._first = executor.submit(int)

    def submit(self, task: Callable[[], Any]) -> "_Task":
        known, packed = self._data, io.BytesIO()
        indices: dict[_Datum, int] = {}

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if not hasattr(type(value), "__array__") or isinstance(value, np.generic):
                    return None
                return indices.setdefault(known.setdefault(id(value), _Datum(value)), len(indices))

        Pickler(packed).dump(task)
        data = list(indices)
        indices.clear()  # the class is part of a cycle, and would keep them until the next collection
        return _Task(lambda: self._start(packed.getvalue(), data), self._tasks)

    def _start(self, packed: bytes, data: list[_Datum]) -> Any:
        self._first.result()
        missing = [datum for datum in data if datum.future is None or datum.future.status != "finished"]
        futures = self._client.scatter([datum.array for datum in missing], hash=False) if missing else []
        for datum, future in zip(missing, futures, strict=True):
            datum.future = future
        return self._executor.submit(_run, packed, *(datum.future for datum in data))


class _Task:
    """Dask cancels the tasks whose data died with a worker, so they are all sent again."""

    def __init__(self, start: Callable[[], Any], batch: "weakref.WeakSet[_Task]") -> None:
        self._start, self._future, self._batch = start, start(), batch
        batch.add(self)

    def result(self) -> Any:
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._future.result()
            except CancelledError:
                for task in [self, *(task for task in self._batch if task is not self and task._future.cancelled())]:
                    task._future = task._start()
        return self._future.result()

    def cancel(self) -> None:
        self._future.cancel()
