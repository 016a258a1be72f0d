"""The formats that are read, and recognising a file by its content. A new format is one reader and one line here."""

import errno
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fastsb._io import cfl
from fastsb._io.arrays.stored import Stored
from fastsb._io.readers import (
    bart,
    bruker,
    fastmri,
    foreign,
    hdf5,
    image_files,
    ismrmrd,
    matlab,
    numpy_files,
    philips,
    pulseq,
    text,
    twix,
)
from fastsb._io.request import Request
from fastsb._io.scan import Scan


class Format(NamedTuple):
    name: str
    matches: Callable[[Path, bytes], bool]  # given the path, and the file's first bytes
    arrays: Callable[[Path, str | None], dict[str, Stored]] | None = None  # given the variable that was asked for
    scan: Callable[[Path, Request], Scan | None] | None = None  # for a format that describes itself; None passes


NPY, NPZ, MAT, MAT73, HDF5, CFL = "NumPy npy", "NumPy npz", "MATLAB v5", "MATLAB v7.3", "HDF5", bart.FORMAT
RAW = (ismrmrd.FORMAT, twix.FORMAT, bruker.FORMAT, philips.FORMAT)
SCANS = (
    Format(bruker.FORMAT, bruker.matches, scan=bruker.scan),
    Format(philips.FORMAT, philips.matches, scan=philips.scan),
    Format(MAT73, matlab.is_v73, matlab.v73_arrays),
    Format(ismrmrd.FORMAT, hdf5.matches, scan=ismrmrd.scan),
    Format(fastmri.FORMAT, hdf5.matches, scan=fastmri.scan),
    Format(HDF5, hdf5.matches, hdf5.arrays),
    Format(NPY, numpy_files.is_npy, numpy_files.npy_arrays),
    Format(NPZ, numpy_files.is_npz, numpy_files.npz_arrays),
    Format(MAT, matlab.is_v5, matlab.v5_arrays),
    Format(CFL, bart.matches, bart.arrays, bart.scan),
    Format(twix.FORMAT, twix.matches, scan=twix.scan),
)
NIFTI = Format("NIfTI", image_files.is_nifti, image_files.nifti_arrays)
IMAGES = (*SCANS, NIFTI)
TEXT = Format("text", text.matches, text.arrays)
MASKS = (*SCANS, Format("PNG", image_files.is_png, image_files.png_arrays), TEXT)
FIELD_MAPS = (*IMAGES, TEXT._replace(arrays=functools.partial(text.arrays, may_hold_nan=True)))
TRAJECTORIES = (*SCANS, Format("text", text.matches, text.points))
_FIRST_BYTES = 4096


def candidates(path: Path, among: tuple[Format, ...] = SCANS) -> list[Format]:
    """The formats that the file may have, the likeliest first."""
    if not path.is_file():
        if path.name and any(part.is_file() for part in cfl.pair(path)):
            return [format for format in among if format.name == CFL]
        if bruker.folder_of(path) is not None:
            return [format for format in among if format.name == bruker.FORMAT]
        if path.is_dir():
            raise ValueError(foreign.describe_folder(path) or "it is a folder, not a file")
        if path.exists():
            raise ValueError("it is not a regular file")
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    with path.open("rb") as file:
        start = file.read(_FIRST_BYTES)
    if found := [format for format in among if format.matches(path, start)]:
        return found
    if pulseq.matches(path, start):
        raise ValueError("it is a Pulseq sequence, which holds no data; pass it with --trajectory, beside its scan")
    if start and (description := foreign.describe(path, start)):
        raise ValueError(description)
    cause = "it is not in a format that fastsb reads" if start else "it is empty"
    raise ValueError(f"{cause}; expected one of {', '.join(format.name for format in among)}")


def recognise(path: Path) -> str:
    """The name of a scan's format, or of its container."""
    found = candidates(path)
    return next((format for format in found if format.arrays), found[0]).name


def describes_itself(path: Path, variable: str | None) -> bool:
    """Whether it is a raw or fastMRI file, and so is certain to hold k-space."""
    name = recognise(path)
    return name in RAW or (name == HDF5 and (ismrmrd.holds(path, variable) or fastmri.holds(path, variable)))


def files_of(path: Path) -> tuple[Path, ...]:
    """The files that a scan is read from, whichever of them names it."""
    if (folder := bruker.folder_of(path)) is not None:
        return bruker.files(folder)
    if philips.is_pair(path):
        return philips.pair(path)
    if not path.name:
        return ()
    return (path,) if path.is_file() and path.suffix.lower() not in (".cfl", ".hdr") else cfl.pair(path)


def source_of(path: Path) -> Path:
    """The one path that stands for a scan of several files."""
    if philips.is_pair(path):
        return philips.pair(path)[0]
    is_barts = path.suffix.lower() in (".cfl", ".hdr") or (not path.exists() and cfl.pair(path)[1].exists())
    return bruker.folder_of(path) or (cfl.pair(path)[1] if is_barts else path)


def holds_scans(path: Path) -> bool:
    """Whether it is a folder to be searched, and not itself one scan."""
    return path.is_dir() and bruker.folder_of(path) is None


def is_sequence(path: Path) -> bool:
    """Whether it is a Pulseq file."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return pulseq.matches(path, file.read(_FIRST_BYTES))


def arrays(path: Path, variable: str | None, among: tuple[Format, ...] = SCANS) -> tuple[str, dict[str, Stored]]:
    """The name of the file's format, and its arrays by name."""
    found = candidates(path, among)
    for format in found:
        if format.arrays is not None:
            return format.name, format.arrays(path, variable)
    raise ValueError(f"it is a {found[0].name} file, and a plain array is expected here")


def split_variable(source: str) -> tuple[Path, str | None]:
    """An array is named as FILE, or as FILE:VARIABLE."""
    file, colon, variable = source.rpartition(":")
    if colon and not Path(source).exists() and Path(file).is_file():
        return Path(file), variable
    return Path(source), None
