"""Plain datasets in HDF5. No file stays open between reads, so forks and threads are safe."""

import contextlib
import math
from pathlib import Path
from typing import Any

from fastsb._io.arrays import stored
from fastsb._io.errors import parsing
from fastsb._io.readers import foreign
from fastsb._types import Array

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OFFSETS = (0, 512, 1024, 2048)  # of the superblock


def matches(path: Path, start: bytes) -> bool:
    return any(start[offset:].startswith(_SIGNATURE) for offset in _OFFSETS)


def open_hdf5(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r", locking=False)  # locks fail on many network file systems
    except OSError:
        # Where the caller has the file open, HDF5 insists on the same options.
        for options in ({}, {"locking": True}, {"swmr": True}, {"swmr": True, "locking": False}):
            with contextlib.suppress(OSError):
                return h5py.File(path, "r", **options)
        raise


def require_filters(node: Any) -> None:
    import h5py

    properties = node.id.get_create_plist()
    for number, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise ValueError(
                f"{node.name} is compressed with HDF5 filter {number}, which is not installed; import hdf5plugin "
                "first, or set HDF5_PLUGIN_PATH"
            )


def dataset(path: Path, node: Any, from_matlab: bool = False) -> stored.Stored:
    """MATLAB stores its axes in reverse; they are given back as MATLAB shows them."""
    name, shape = node.name, node.shape
    is_linked = Path(node.file.filename) != path  # into another file
    source = Path(node.file.filename) if is_linked else path
    is_unwritten = math.prod(shape) and not node.is_virtual and not node.external and node.id.get_storage_size() == 0

    def read(index: stored.Index) -> Array:
        if is_unwritten:
            raise ValueError(f"{name} promises shape {shape}, but no data were ever written to it")
        index = index[::-1] if from_matlab else index
        stored.require_room(tuple(n for n, part in zip(shape, index, strict=True) if isinstance(part, slice)))
        with open_hdf5(source) as file:
            require_filters(file[name])
            with parsing():
                part: Array = file[name][index]
        return part.T if from_matlab else part

    return stored.Stored(shape[::-1] if from_matlab else shape, node.dtype.kind in "cV", read, from_matlab)


def is_numeric(node: Any) -> bool:
    """Whether it is a dataset of numbers, with at least one axis."""
    with contextlib.suppress(TypeError):  # of a type that NumPy lacks
        return bool(getattr(node, "shape", None)) and stored.is_number(node.dtype)
    return False


def arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    found = {}

    def visit(name: str, node: Any) -> None:
        if is_numeric(node):
            found[name] = dataset(path, node)

    with open_hdf5(path) as file, parsing():
        file.visititems(visit)
    if variable is None and all(len(array.shape) < 2 for array in found.values()):
        with open_hdf5(path) as file:
            if path.name.startswith("ScanArchive") or {"Header", "Data"} <= set(file):
                raise ValueError(foreign.GE)
    return found
