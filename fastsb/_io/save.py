"""From images to a file that appears whole or not at all."""

import errno
import functools
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._io import cfl, writers
from fastsb._io.errors import optional
from fastsb._io.scan import Scan
from fastsb._io.stack import Stack
from fastsb._runtime.atomic import flush, whole_file
from fastsb._settings import Settings
from fastsb._types import PathLike

_WRITERS: dict[str, Callable[[Path, Stack], None]] = {
    ".npy": writers.write_npy,
    ".cfl": writers.write_cfl,
    ".hdr": writers.write_cfl,
    ".mat": writers.write_mat,
    ".h5": writers.write_hdf5,
    ".hdf5": writers.write_hdf5,
    ".nii": writers.write_nifti,
    ".nii.gz": functools.partial(writers.write_nifti, compressed=True),
    ".png": writers.write_png,
}


def output_suffix(path: Path) -> str | None:
    return next((suffix for suffix in _WRITERS if path.name.lower().endswith(suffix)), None)


def output_files(path: Path) -> tuple[Path, ...]:
    return cfl.pair(path) if output_suffix(path) in (".cfl", ".hdr") else (path,)


def check_format(path: Path, *, holds_maps: bool = False) -> None:
    suffixes = [suffix for suffix in _WRITERS if not holds_maps or suffix not in (".png", ".nii", ".nii.gz")]
    if output_suffix(path) not in suffixes:
        raise ValueError(f"cannot write {path.name}: its name must end in one of {', '.join(suffixes)}")
    if ".nii" in str(output_suffix(path)):
        optional("nibabel", "nifti", "writing NIfTI")


def check_target(file: Path, inputs: Iterable[Path], force: bool) -> None:
    """Refuse what cannot or must not be written, before any work is spent on it."""
    if not file.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "the folder for the output does not exist", str(file.parent))
    if not os.access(file.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "the folder for the output is not writable", str(file.parent))
    if not file.exists():
        return
    if any(source.exists() and file.samefile(source) for source in inputs):
        raise ValueError(f"{file} is an input, and inputs are never overwritten; choose another output")
    if file.is_dir():
        raise IsADirectoryError(errno.EISDIR, "the output is a folder", str(file))
    if not force:
        raise FileExistsError(errno.EEXIST, "the output exists; pass --force (force=True) to replace it", str(file))


def write_stack(path: Path, stack: Stack, when_whole: Callable[[Path], None] = lambda partial: None) -> None:
    """`when_whole` sees the finished data just before they take their name."""
    writer = _WRITERS[str(output_suffix(path))]
    if writer is not writers.write_cfl:
        with whole_file(path) as partial:
            writer(partial, stack)
            when_whole(partial)
        return
    # The header makes the pair readable, so an old one goes before the data change and the new one comes last.
    header, data = cfl.pair(path)
    with whole_file(header, durable=False) as partial_header, whole_file(data, durable=False) as partial_data:
        writer(partial_data, stack)
        partial_header.write_text(cfl.header_text(writers.bart_shape(stack)[0]))
        flush(partial_data)
        flush(partial_header)
        when_whole(partial_data)
        header.unlink(missing_ok=True)


def save(
    path: PathLike, image: ArrayLike, *, scan: Scan | None = None, settings: Settings | None = None, force: bool = False
) -> None:
    """Write an image as .npy, .cfl, .mat, .h5, .nii, .nii.gz or .png, whole or not at all.

    Parameters
    ----------
    image
        2D, 3D, or a stack of volumes. With `scan`, it is `([frames,] [sets,] *grid)` for all the scan's frames.
    scan
        The image's source. It gives the size to crop to, the voxel size and orientation, and BART's dimensions.
    settings
        Recorded in .h5 and .mat.
    force
        Replace an existing file, unless it is the scan's own.
    """
    path, image = Path(path), arguments.finite("image", arguments.numeric("image", image))
    if not isinstance(scan, Scan | None) or not isinstance(settings, Settings | None):
        raise TypeError("scan must be a Scan from fastsb.load, and settings a fastsb.Settings; either may be None")
    check_format(path)
    for file in output_files(path):
        check_target(file, () if scan is None else (scan.path, *scan._sources), force)
    if scan is None:
        if not 2 <= image.ndim <= 4:
            raise ValueError(f"image must have 2, 3 or 4 axes; got shape {image.shape}")
        grid, inner, frame_axes = image.shape[-3:], {}, {"repetition": len(image)} if image.ndim == 4 else {}
    else:
        image = scan.crop(image) if image.shape[-len(scan.grid) :] == scan.grid else image
        grid, frame_axes = scan.image_grid, scan.frame_axes
        sets, rest = divmod(math.prod(image.shape[: -len(grid)]), len(scan))
        if image.shape[-len(grid) :] != grid or rest or (len(scan) > 1 and len(image) != len(scan)):
            raise ValueError(f"image must hold the scan's {len(scan)} frames of {scan.grid}; got shape {image.shape}")
        inner = {"set": sets} if sets > 1 else {}
    frames = image.reshape(-1, *inner.values(), *grid)
    write_stack(
        path, Stack(frames, frame_axes, inner, grid, image.dtype, scan, [settings] * len(frames) if settings else [])
    )
