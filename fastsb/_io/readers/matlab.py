"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io.arrays import stored
from fastsb._io.errors import parsing
from fastsb._io.readers import hdf5
from fastsb._types import Array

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

    with path.open("rb") as file, parsing():
        # Strings and tables have no name here. Loaded together with the rest, they would bring warnings.
        parts = {name: part for name, part in scipy.io.matlab.varmats_from_mat(file) if name not in ("", "None")}
        named = [name for name in parts if variable is not None and variable.startswith(name)]
        wanted = [name for name in parts if not named or name in named or name.lower() in stored.BESIDE_KSPACE]
        leaves = [leaf for name in wanted for leaf in _leaves(name, scipy.io.loadmat(parts.pop(name)).get(name))]
    return {
        name: stored.whole(array.shape, array.dtype.kind == "c", array.view, from_matlab=True) for name, array in leaves
    }
