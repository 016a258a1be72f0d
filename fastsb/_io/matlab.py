"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastsb._io import stored
from fastsb._types import Array

_HEADER_BYTES = 128


def _check_length(path: Path) -> None:
    """Each variable states its length, so a truncated file shows before anything is unpacked."""
    size = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            if file.seek(struct.unpack(order + "II", tag)[1], 1) > size:
                raise ValueError("it is truncated: a variable runs past the end of the file")


def _leaves(name: str, value: object) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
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


def mat_arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    import scipy.io

    _check_length(path)
    with path.open("rb") as file:
        listed = scipy.io.whosmat(file)
        named = [entry for entry in listed if variable is not None and variable.startswith(entry[0])] or listed
        for _, shape, _ in named:
            stored.require_room(shape)
        file.seek(0)
        contents = scipy.io.loadmat(file, variable_names=[entry[0] for entry in named])
    leaves = (leaf for name, value in contents.items() if not name.startswith("__") for leaf in _leaves(name, value))
    return {
        name: stored.whole(array.shape, array.dtype.kind == "c", array.view, from_matlab=True) for name, array in leaves
    }
