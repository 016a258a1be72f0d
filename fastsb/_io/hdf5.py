"""Plain datasets in HDF5, MATLAB v7.3 among them. No file stays open between reads, so forks and threads are safe."""

import math
from pathlib import Path
from typing import Any

from fastsb._io import stored
from fastsb._types import Array


def open_hdf5(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking=False)  # locks fail on many network file systems


def dataset(path: Path, node: Any, from_matlab: bool = False) -> stored.Stored:
    """MATLAB stores its axes in reverse; they are given back as MATLAB shows them."""
    name, shape = node.name, node.shape
    if math.prod(shape) and not node.is_virtual and node.id.get_storage_size() == 0:
        fault = f"{name} promises shape {shape}, but no data were ever written to it"
    else:
        fault = ""

    def read(index: stored.Index) -> Array:
        if fault:
            raise ValueError(fault)
        index = index[::-1] if from_matlab else index
        stored.require_room(tuple(n for n, part in zip(shape, index, strict=True) if isinstance(part, slice)))
        with open_hdf5(path) as file:
            part: Array = file[name][index]
        return part.T if from_matlab else part

    return stored.Stored(shape[::-1] if from_matlab else shape, node.dtype.kind in "cV", read, from_matlab)


def hdf5_arrays(path: Path, from_matlab: bool) -> dict[str, stored.Stored]:
    arrays = {}

    def visit(name: str, node: Any) -> None:
        is_array = getattr(node, "shape", None) and stored.is_number(node.dtype)
        if is_array and not name.startswith("#") and node.attrs.get("MATLAB_class") != b"char":
            arrays[name.replace("/", ".") if from_matlab else name] = dataset(path, node, from_matlab)

    with open_hdf5(path) as file:
        file.visititems(visit)
    return arrays
