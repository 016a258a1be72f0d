"""From images to files that appear whole or not at all."""

import contextlib
import dataclasses
import errno
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._io.errors import optional
from fastsb._io.scan import Scan
from fastsb._io.stack import PLAYED_AXES, Spool, Stack
from fastsb._io.writers import BY_SUFFIX, Format
from fastsb._io.writers import sidecar as sidecars
from fastsb._runtime.atomic import flush, locked, members, remove, whole_file
from fastsb._settings import Settings
from fastsb._types import Array, PathLike


class _Files(NamedTuple):
    """All that one output writes."""

    image: tuple[Path, ...]
    phase: tuple[Path, ...] = ()
    sidecar: Path | None = None
    phase_sidecar: Path | None = None

    @property
    def all(self) -> tuple[Path, ...]:
        return tuple(filter(None, (self.phase_sidecar, self.sidecar, *self.phase, *self.image)))


def output_suffix(path: Path) -> str | None:
    return next((suffix for suffix in BY_SUFFIX if path.name.lower().endswith(suffix)), None)


def _format(path: Path) -> Format | None:
    return BY_SUFFIX.get(output_suffix(path) or "")


def _files(path: Path, phase: bool, sidecar: bool) -> _Files:
    suffix = output_suffix(path)
    if suffix is None:
        return _Files((path,))
    format = BY_SUFFIX[suffix]
    stem, ending = path.name[: -len(suffix)], path.name[-len(suffix) :]
    files = _Files(format.files(path))
    if phase or sidecar:
        files = files._replace(sidecar=path.with_name(f"{stem}.json"))
    if phase and format.write_phase is not None:
        stem = sidecars.phase_stem(stem)
        files = files._replace(
            phase=format.files(path.with_name(stem + ending)), phase_sidecar=path.with_name(f"{stem}.json")
        )
    return files


def output_files(path: Path, *, phase: bool = False, sidecar: bool = False) -> tuple[Path, ...]:
    """Each name that writing `path` takes. The image's data come last; for a series of DICOM images, it is a folder."""
    return _files(path, phase, sidecar).all


def may_be_folder(path: Path) -> bool:
    """Whether a folder of this name is one output, and not a place for outputs."""
    format = _format(path)
    return format is not None and format.wrote is not None


def check_format(path: Path, *, holds_maps: bool = False, phase: bool = False) -> Format:
    able = {suffix: format for suffix, format in BY_SUFFIX.items() if format.is_complex or not holds_maps}
    if phase:
        able = {suffix: format for suffix, format in able.items() if format.is_complex or format.write_phase}
    suffix = output_suffix(path)
    if suffix is None or suffix not in able:
        wanted = f"{path.name} with its phase" if phase else path.name
        raise ValueError(f"cannot write {wanted}: its name must end in one of {', '.join(able)}")
    format = able[suffix]
    if format.needs is not None:
        optional(*format.needs, f"writing {suffix}")
    return format


def reserved(
    files: Sequence[Path], is_cancelled: Callable[[], bool] | None = None
) -> contextlib.AbstractContextManager[None]:
    """Keep other runs from these names. Within it, what `check_target` finds stays true."""
    for file in files:
        if not file.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "the folder for the output does not exist", str(file.parent))
        if not os.access(file.parent, os.W_OK):
            raise PermissionError(errno.EACCES, "the folder for the output is not writable", str(file.parent))
    return locked(files, is_cancelled)


def check_target(file: Path, inputs: Iterable[Path], force: bool) -> None:
    """Refuse what must not be replaced. Of a folder, only the files that its format's writer made may be."""
    if not file.exists():
        return
    if any(source.exists() and file.samefile(source) for source in inputs):
        raise ValueError(f"{file} is an input, and inputs are never overwritten; choose another output")
    if file.is_dir():
        format = _format(file)
        if format is None or format.wrote is None:
            raise IsADirectoryError(errno.EISDIR, "the output is a folder", str(file))
        if foreign := next((member.name for member in members(file) if not format.wrote(member)), None):
            cause = f"the output is a folder with {foreign} in it, which fastsb did not write and will not delete"
            raise IsADirectoryError(errno.EISDIR, f"{cause}; move that away, or choose another output", str(file))
    if not force:
        raise FileExistsError(errno.EEXIST, "the output exists; pass --force (force=True) to replace it", str(file))


def _write_with_phase(format: Format, stack: Stack, image: list[Path], phase: list[Path]) -> None:
    """The frames come only once, so their angles wait on disk."""
    assert format.write_phase is not None

    def frames() -> Iterator[Array]:
        for frame in stack.frames:
            angles.append(stack.angle(frame))
            yield frame

    with Spool(image[-1].parent, np.float32) as angles:
        format.write(dataclasses.replace(stack, frames=frames()), *image)
        format.write_phase(dataclasses.replace(stack, frames=angles, inner={}, dtype=np.dtype(np.float32)), *phase)


@contextlib.contextmanager
def staged(path: Path, stack: Stack) -> Iterator[dict[Path, Path]]:
    """Write an output's files, and yield the hidden name of each. They take their own if the block succeeds."""
    phase, sidecar = (False, False) if stack.holds_maps else (stack.phase, stack.sidecar)
    format = check_format(path, holds_maps=stack.holds_maps, phase=phase)
    files = _files(path, phase, sidecar)
    if format.write_phase is not None:
        sidecars.check_bids_name(path.name[: -len(output_suffix(path) or "")], stack)
    with contextlib.ExitStack() as renamings:  # they happen in reverse, so the image's data are the first
        partials = {
            file: renamings.enter_context(whole_file(file, durable=False, may_be_folder=may_be_folder(file)))
            for file in files.all
        }
        image = [partials[file] for file in files.image]
        if files.phase:
            _write_with_phase(format, stack, image, [partials[file] for file in files.phase])
        else:
            format.write(stack, *image)
        if files.sidecar is not None:
            sidecars.write(stack, partials[files.sidecar])
        if files.phase_sidecar is not None:
            sidecars.write(stack, partials[files.phase_sidecar], of_phase=True)
        for partial in partials.values():
            flush(partial)
        yield dict(partials)
        for file in files.all:  # a folder may have appeared, or have got other files, since the work began
            check_target(file, (), force=True)
        for file in files.all[:-1]:  # an old header, sidecar or phase must never be seen beside new data
            remove(file)


def _plain_stack(image: Array, series: bool) -> Stack:
    if series and image.ndim not in (3, 4):
        raise ValueError(f"a series must be (frames, y, x) or (frames, z, y, x); got shape {image.shape}")
    if not 2 <= image.ndim <= 4:
        raise ValueError(f"image must have 2, 3 or 4 axes; got shape {image.shape}")
    if series or image.ndim == 4:
        return Stack(image, {"repetition": len(image)}, {}, image.shape[1:], image.dtype)
    return Stack([image], {}, {}, image.shape, image.dtype)


def _scan_stack(image: Array, scan: Scan, series: bool) -> Stack:
    rank, grid = len(scan.grid), scan.image_grid
    if image.shape[-rank:] == scan.grid:
        image = scan.crop(image)
    sets, rest = divmod(math.prod(image.shape[:-rank]), len(scan))
    if image.shape[-rank:] != grid or rest or (len(scan) > 1 and len(image) != len(scan)):
        raise ValueError(f"image must hold the scan's {len(scan)} frames of {scan.grid}; got shape {image.shape}")
    frame_axes = scan.frame_axes
    if series and frame_axes.keys().isdisjoint(PLAYED_AXES):
        if "frame" not in frame_axes and image.shape != grid:
            raise ValueError(f"series=True needs frames in time, and the scan's frame axes are {frame_axes}")
        frame_axes = {"repetition" if name == "frame" else name: length for name, length in frame_axes.items()}
    inner = {"set": sets} if sets > 1 else {}
    return Stack(image.reshape(-1, *inner.values(), *grid), frame_axes, inner, grid, image.dtype, scan)


def save(
    path: PathLike,
    image: ArrayLike,
    *,
    scan: Scan | None = None,
    settings: Settings | None = None,
    force: bool = False,
    phase: bool = False,
    sidecar: bool = False,
    series: bool = False,
) -> None:
    """Write an image as .npy, .cfl, .mat, .h5, .nii, .nii.gz, .dcm, .png or .gif, whole or not at all.

    Parameters
    ----------
    image
        2D, 3D, or a series of volumes. With `scan`, it is `([frames,] [sets,] *grid)` for all the scan's frames.
    scan
        The image's source. It gives the size to crop to, the voxel size and orientation, and BART's dimensions.
        Without it, NIfTI and DICOM claim no orientation.
    settings
        Recorded in .h5, .mat and the sidecar.
    force
        Replace an existing file, unless it is the scan's own.
    phase
        Write the phase in radians beside a NIfTI or DICOM magnitude, with `part-phase` in its name, and the sidecars.
    sidecar
        Write a .json beside the image, with the echo times, the settings and the version.
    series
        The first axis is time. Otherwise three axes are a volume, except in a .gif.

    Examples
    --------
    >>> fastsb.save("head.png", fastsb.simulate_object((64, 64)))
    """
    path, image = Path(path), arguments.finite("image", arguments.numeric("image", image))
    if not isinstance(scan, Scan | None) or not isinstance(settings, Settings | None):
        raise TypeError("scan must be a Scan from fastsb.load, and settings a fastsb.Settings; either may be None")
    phase = arguments.flag("phase", phase)
    sidecar = arguments.flag("sidecar", sidecar)
    series = arguments.flag("series", series)
    check_format(path, phase=phase)
    stack = _plain_stack(image, series) if scan is None else _scan_stack(image, scan, series)
    each_frame = [settings] * stack.count if settings else []
    stack = dataclasses.replace(stack, settings=each_frame, phase=phase, sidecar=sidecar)
    with reserved(files := output_files(path, phase=phase, sidecar=sidecar)):
        for file in files:
            check_target(file, () if scan is None else (scan.path, *scan.sources), force)
        with staged(path, stack):
            pass
