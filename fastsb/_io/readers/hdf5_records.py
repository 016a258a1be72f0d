"""Finding where an HDF5 table keeps its arrays of variable length, so that each is read once, and without a lock.

The library reads all the arrays of a record whichever field is asked for, and copies them three times. Only the plain
layout that every ISMRMRD writer uses is followed here. Any other, and any damage, is left to the library.
"""

import dataclasses
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fastsb._types import Array

# See "Global Heap" in the HDF5 file format specification.
_REFERENCE = np.dtype([("length", "<u4"), ("collection", "<u8"), ("index", "<u4")])
_COLLECTION, _OBJECT = struct.Struct("<5s3xQ"), struct.Struct("<H6xQ")
_SIGNATURE = b"GCOL\x01"
_INDEX_BUFFER = 2048  # bytes; a few records lie together, between long runs of samples
_VALUE = np.dtype("<f4")


@dataclasses.dataclass(frozen=True)
class Records:
    path: Path
    stamp: tuple[int, int]
    heads: Array
    places: dict[str, Array]  # for each field of arrays, (records, 2): the first byte, and the number of values

    @property
    def are_current(self) -> bool:
        return _stamp(self.path) == self.stamp

    def arrays(self, name: str, numbers: Array) -> Iterator[Array]:
        with self.path.open("rb", buffering=0) as file:
            for start, length in self.places[name][numbers].tolist():
                values = np.empty(length, _VALUE)
                _read_into(file, start, values)
                yield values


def _stamp(path: Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def _read_into(file: Any, start: int, target: Array) -> None:
    file.seek(start)
    if file.readinto(target) != target.nbytes:
        raise ValueError("it is truncated")


def locate(path: Path, node: Any) -> Records | None:
    """The table's field `head`, and the places of its float arrays. None unless the library confirms both ends."""
    try:
        stamp = _stamp(path)
        with path.open("rb", buffering=_INDEX_BUFFER) as file:
            table = _table(file, node, _layout(path, node), stamp[0])
            names = [name for name in table.dtype.names or () if name != "head"]
            records = Records(path, stamp, table["head"], _places(file, table, names, stamp[0]))
        ends = np.unique([0, len(table) - 1])
        expected = node[ends]
        _require(bool((records.heads[ends] == expected["head"]).all()))
        for name in names:
            for ours, theirs in zip(records.arrays(name, ends), expected[name], strict=True):
                _require(ours.tobytes() == theirs.tobytes())
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError, OverflowError, struct.error):
        return None
    return dataclasses.replace(records, heads=records.heads.copy())


def _require(is_plain: bool) -> None:
    if not is_plain:
        raise ValueError("the table is not stored plainly")


def _layout(path: Path, node: Any) -> np.dtype[Any]:
    """A record as it lies in the file."""
    import h5py

    file, stored, fields = node.file, node.id.get_type(), node.dtype.fields
    _require(node.ndim == 1 and Path(file.filename) == path and file.mode == "r" and not file.userblock_size)
    _require(file.id.get_create_plist().get_sizes() == (8, 8) and not node.id.get_create_plist().get_nfilters())
    _require("data" in fields and not fields["head"][0].hasobject)
    arrays = [name for name in ("data", "traj") if name in fields]
    _require(all(h5py.check_vlen_dtype(fields[name][0]) == _VALUE for name in arrays))
    names = ["head", *arrays]
    return np.dtype(
        {
            "names": names,
            "formats": [fields["head"][0], *[_REFERENCE] * len(arrays)],
            "offsets": [stored.get_member_offset(stored.get_member_index(name.encode())) for name in names],
            "itemsize": stored.get_size(),
        }
    )


def _table(file: BinaryIO, node: Any, layout: np.dtype[Any], size: int) -> Array:
    count, step = len(node), (node.chunks or node.shape)[0]
    _require(count * layout.itemsize <= size)
    if node.chunks is None:
        starts = {0: node.id.get_offset()}
    else:
        chunks: list[Any] = []
        node.id.chunk_iter(chunks.append)
        starts = {chunk.chunk_offset[0]: chunk.byte_offset for chunk in chunks if chunk.size == step * layout.itemsize}
    content = np.empty((count, layout.itemsize), np.uint8)
    for first in range(0, count, step):
        _read_into(file, starts[first], content[first : first + step])
    return content.view(layout)[:, 0]


def _places(file: BinaryIO, table: Array, names: list[str], size: int) -> dict[str, Array]:
    collections: dict[int, dict[int, tuple[int, int]]] = {}
    places = {name: np.zeros((len(table), 2), np.int64) for name in names}
    for name in names:
        filled = np.flatnonzero(table[name]["length"])
        references = table[name][filled]
        for address in sorted(set(references["collection"].tolist()) - collections.keys()):
            collections[address] = _objects(file, address, size)
        found = [collections[address][index] for _, address, index in references.tolist()]
        starts, sizes = np.array(found, np.int64).reshape(-1, 2).T
        _require(bool((sizes == references["length"].astype(np.int64) * _VALUE.itemsize).all()))
        places[name][filled] = np.column_stack([starts, references["length"]])
    return places


def _objects(file: BinaryIO, address: int, size: int) -> dict[int, tuple[int, int]]:
    """The first byte and the size of each object in a collection of the heap."""
    file.seek(address)
    signature, length = _COLLECTION.unpack(file.read(_COLLECTION.size))
    position, end = address + _COLLECTION.size, address + length
    _require(signature == _SIGNATURE and end <= size)
    objects = {}
    while position + _OBJECT.size <= end:
        file.seek(position)
        index, length = _OBJECT.unpack(file.read(_OBJECT.size))
        if index == 0:  # the free space, which comes last
            break
        objects[index] = position + _OBJECT.size, length
        position += _OBJECT.size + -(-length // 8) * 8
        _require(position <= end)
    return objects
