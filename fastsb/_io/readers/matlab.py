"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fastsb._io.arrays import stored
from fastsb._io.errors import parsing
from fastsb._io.readers import hdf5
from fastsb._types import Array, Shape

_HEADER_BYTES, _VARIABLE_HEADER_BYTES = 128, 1024
_COMPRESSED = 15
_NOT_ARRAYS = (4, 16, 17)  # the classes of text, of functions, and of objects such as strings and tables
_NUMERIC = (b"double", b"single", b"logical", b"int", b"uint")


def is_v73(path: Path, start: bytes) -> bool:
    return start.startswith(b"MATLAB") and hdf5.matches(path, start)


def is_v5(path: Path, start: bytes) -> bool:
    return start.startswith(b"MATLAB") and not hdf5.matches(path, start)


def _v73_leaves(name: str, node: Any, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Cells, and the fields of a struct array, are references to what they hold. Names are as `_leaves` has them."""
    import h5py

    def holds_references(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None

    def referred(item: Any) -> Iterator[tuple[int, Any]]:
        stored.require_room(item.shape)
        return ((number, item.file[each]) for number, each in enumerate(np.ravel(item[()]), 1) if each)

    if node is None or "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
        return
    if isinstance(node, h5py.Group) or holds_references(node):
        if node.id in seen:
            return
        seen.add(node.id)
    if holds_references(node):
        for number, item in referred(node):
            yield from _v73_leaves(f"{name}{{{number}}}", item, seen)
    elif isinstance(node, h5py.Group):
        for field, item in node.items():
            if holds_references(item) and "MATLAB_class" not in item.attrs:
                for number, value in referred(item):
                    yield from _v73_leaves(f"{name}({number}).{field}", value, seen)
            else:
                yield from _v73_leaves(f"{name}.{field}", item, seen)
    elif hdf5.is_numeric(node) and np.bytes_(node.attrs.get("MATLAB_class", b"double")).startswith(_NUMERIC):
        yield name, node


def v73_arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    with hdf5.open_hdf5(path) as file, parsing():
        variables = [name for name in file if not name.startswith("#")]
        leaves = (leaf for name in variables for leaf in _v73_leaves(name, file.get(name), set()))
        return {name: hdf5.dataset(path, node, from_matlab=True) for name, node in leaves}


def _element(content: bytes, order: str) -> tuple[bytes, bytes]:
    """The data of the first element, and what follows it. Up to four bytes are packed into the tag."""
    kind, length = struct.unpack_from(order + "II", content)
    if kind >> 16:
        return content[4 : 4 + (kind >> 16)], content[8:]
    return content[8 : 8 + length], content[8 + length + -length % 8 :]


def _variables(file: BinaryIO, size: int) -> Iterator[tuple[str, Shape]]:
    """The names and shapes of those that may hold numbers. SciPy's own listing fails at a string or a table."""
    order = "<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
    if size < _HEADER_BYTES:
        raise ValueError("it is truncated: the file ends within its header")
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(order + "II", tag)
        if (end := file.tell() + length) > size:
            raise ValueError("it is truncated: a variable runs past the end of the file")
        content = file.read(min(length, 64 * _VARIABLE_HEADER_BYTES))
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(content, _VARIABLE_HEADER_BYTES)[8:]
        flags, content = _element(content, order)
        if struct.unpack_from(order + "I", flags)[0] & 0xFF not in _NOT_ARRAYS:
            lengths, content = _element(content, order)
            if name := _element(content, order)[0].decode("latin-1"):  # the objects' own store has none
                yield name, struct.unpack(f"{order}{len(lengths) // 4}i", lengths)
        file.seek(end)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if hasattr(value, "toarray"):  # a sparse mask
        stored.require_room(value.shape)
        value = value.toarray()
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
        return
    if value.dtype.names is None and not value.dtype.hasobject:
        if stored.is_number(value.dtype):
            yield name, value
        return
    for number, item in enumerate(value.ravel("F"), 1):
        if value.dtype.names is None:
            yield from _leaves(f"{name}{{{number}}}", item)
        for field in value.dtype.names or ():
            yield from _leaves(f"{name}.{field}" if value.size == 1 else f"{name}({number}).{field}", item[field])


def v5_arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    import scipy.io

    with path.open("rb") as file:
        listed = dict(_variables(file, path.stat().st_size))
        named = [name for name in listed if variable is not None and variable.startswith(name)]
        wanted = [name for name in listed if not named or name in named or name.lower() in stored.BESIDE_KSPACE]
        for name in wanted:
            stored.require_room(listed[name])
        file.seek(0)
        with parsing():
            contents = scipy.io.loadmat(file, variable_names=wanted)
    leaves = (leaf for name in wanted for leaf in _leaves(name, contents.get(name)))
    return {
        name: stored.whole(array.shape, array.dtype.kind == "c", array.view, from_matlab=True) for name, array in leaves
    }
