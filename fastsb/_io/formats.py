"""Recognising a file by its content, and listing the arrays of the formats that are plain containers."""

import errno
import os
import struct
from pathlib import Path

from fastsb._io import cfl, hdf5, matlab, numpy_files
from fastsb._io.stored import Stored

NPY, NPZ, MAT, MAT73, HDF5, CFL, TWIX = (
    "NumPy npy",
    "NumPy npz",
    "MATLAB v5",
    "MATLAB v7.3",
    "HDF5",
    "BART cfl",
    "Siemens twix",
)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _is_twix(start: bytes) -> bool:
    if len(start) < 32:
        return False
    first, second, _, _, offset = struct.unpack_from("<IIIIQ", start)
    is_multi_measurement = first < 10000 and 1 <= second <= 64 and 10240 <= offset < 1 << 20
    return is_multi_measurement or (
        second < 64 and start[8:].startswith((b"Config\0", b"Dicom\0", b"Meas", b"Phoenix\0"))
    )


def recognise(path: Path) -> str:
    if not path.is_file():
        if path.name and any(part.is_file() for part in cfl.pair(path)):
            return CFL
        if path.exists():
            raise ValueError("it is a folder, not a file" if path.is_dir() else "it is not a regular file")
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    with path.open("rb") as file:
        start = file.read(2056)
    if any(start[offset:].startswith(_HDF5_SIGNATURE) for offset in (0, 512, 1024, 2048)):
        return MAT73 if start.startswith(b"MATLAB") else HDF5
    for signature, name in ((b"\x93NUMPY", NPY), (b"PK\x03\x04", NPZ), (b"MATLAB", MAT)):
        if start.startswith(signature):
            return name
    if path.suffix.lower() in (".cfl", ".hdr"):  # the data have no signature, and are found by their header's name
        return CFL
    if _is_twix(start):
        return TWIX
    cause = "it is not in a format that fastsb reads" if start else "it is empty"
    raise ValueError(f"{cause}; expected npy, npz, MATLAB, BART cfl, fastMRI, ISMRMRD or Siemens twix")


def arrays(path: Path, format: str, variable: str | None) -> dict[str, Stored]:
    if format == NPY:
        return numpy_files.npy_arrays(path)
    if format == NPZ:
        return numpy_files.npz_arrays(path)
    if format == MAT:
        return matlab.mat_arrays(path, variable)
    if format == CFL:
        return {"": cfl.cfl_array(path)}
    if format == TWIX:
        raise ValueError("it is a Siemens raw file, and a plain array is expected here")
    return hdf5.hdf5_arrays(path, from_matlab=format == MAT73)
