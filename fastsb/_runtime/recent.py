"""Keeping what the next call is likely to need again, as the slices of a scan need the same sampling."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from fastsb._types import Array

Value = TypeVar("Value")
Method = TypeVar("Method", bound=Callable[..., Any])


class _Entry(NamedTuple):
    key: object
    value: Any
    size: int


class Recent(Generic[Value]):
    """The latest values that were made from arrays, as many as fit a count and a size in bytes.

    The entries are replaced as a whole, so threads need no lock. Two that race may both make a value.
    """

    def __init__(self, most_values: int, most_bytes: int) -> None:
        self._most_values, self._most_bytes = most_values, most_bytes
        self._entries: tuple[_Entry, ...] = ()

    def get(self, facts: object, arrays: Sequence[Array], size: int, make: Callable[[Sequence[Array]], Value]) -> Value:
        """The value for these facts and the arrays' contents. One that is kept is made from copies of the arrays."""
        if size > self._most_bytes:
            return make(arrays)
        contents = {id(array): array.tobytes() for array in {id(array): array for array in arrays}.values()}
        key = (facts, [(array.shape, array.dtype, contents[id(array)]) for array in arrays])
        for entry in self._entries:
            if entry.key == key:
                return cast(Value, entry.value)
        copies = {id(array): np.ndarray(array.shape, array.dtype, contents[id(array)]) for array in arrays}
        value = make([copies[id(array)] for array in arrays])
        entries = (_Entry(key, value, size), *self._entries)[: self._most_values]
        while sum(entry.size for entry in entries) > self._most_bytes:
            entries = entries[:-1]
        self._entries = entries
        return value

    def clear(self) -> None:
        self._entries = ()


def remembered(method: Method) -> Method:
    """Keep a method's results with its object, for as long as that lives. Callers must not change them."""

    @functools.wraps(method)
    def recall(self: object, *arguments: Hashable) -> Any:
        results, key = vars(self).setdefault("_remembered", {}), (method, arguments)
        if key not in results:
            results[key] = method(self, *arguments)
        return results[key]

    return cast(Method, recall)
