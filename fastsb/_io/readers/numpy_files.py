""".npy and .npz, which are never unpickled."""

import functools
import math
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fastsb._io.arrays import stored
from fastsb._io.errors import parsing
from fastsb._types import Array, Shape


def is_npy(path: Path, start: bytes) -> bool:
    return start.startswith(b"\x93NUMPY")


def is_npz(path: Path, start: bytes) -> bool:
    return start.startswith(b"PK\x03\x04") and path.suffix.lower() != ".pvdatasets"


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype[Any]]:
    with parsing():
        version = npy.read_magic(file)
        return (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)


def npy_arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if not stored.is_number(dtype):
        cause = "pickled Python objects, which are never loaded" if dtype.hasobject else f"{dtype}, not numbers"
        raise ValueError(f"it holds {cause}")
    return {"": stored.raw(path, offset, shape, dtype, fortran)}


def _inflate(path: Path, member: str) -> Array:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file, parsing():
        return npy.read_array(file, allow_pickle=False)


def npz_arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    arrays = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as outer:
        if not any(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError("it is a zip archive or a spreadsheet, with no NumPy arrays; unpack it, or save it as CSV")
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                shape, fortran, dtype = _header(file)
                start = file.tell()
            if not stored.is_number(dtype):
                continue
            if start + math.prod(shape) * dtype.itemsize > member.file_size:
                raise ValueError(f"{member.filename} is truncated: its header promises shape {shape}")
            if member.compress_type == zipfile.ZIP_STORED:
                outer.seek(member.header_offset + 26)  # the lengths of the local header's name and extra field
                start += member.header_offset + 30 + sum(struct.unpack("<HH", outer.read(4)))
                array = stored.raw(path, start, shape, dtype, fortran)
            else:
                array = stored.whole(shape, dtype.kind in "cV", functools.partial(_inflate, path, member.filename))
            arrays[member.filename.removesuffix(".npy")] = array
    return arrays
