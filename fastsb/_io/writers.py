"""One function for each output format. All but MATLAB's write each frame as it arrives."""

import dataclasses
import gzip
import io
import json
import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from fastsb._io import cfl
from fastsb._io.errors import optional
from fastsb._io.pictures import montage
from fastsb._io.stack import Stack
from fastsb._types import Array, Shape
from fastsb._version import __version__

_LARGEST_MAT_BYTES = 2**31


def _settings_json(stack: Stack) -> str:
    """The settings that the frames share; those chosen for each frame are null unless all agree."""
    each = [dataclasses.asdict(settings) for settings in stack.settings] or [{}]
    return json.dumps(
        {name: value if all(own[name] == value for own in each) else None for name, value in each[0].items()}
    )


def write_npy(path: Path, stack: Stack) -> None:
    with path.open("wb") as file:
        header = {"descr": stack.dtype.str, "fortran_order": False, "shape": stack.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for frame in stack.frames:
            file.write(np.ascontiguousarray(frame, stack.dtype).data)


def bart_shape(stack: Stack) -> tuple[Shape, dict[str, int]]:
    """BART's 16 lengths, and the dimension of each axis of frames. An input in BART's format keeps its own."""
    shape = [1] * len(cfl.DIMENSIONS)
    for dimension, length in zip((stack.scan and stack.scan._bart_axes) or range(3), stack.grid, strict=False):
        shape[dimension] = length
    for name, length in stack.inner.items():
        shape[cfl.DIMENSIONS.index(name)] = length
    others = {"set": "coefficient", "frame": "phase" if "slice" in stack.frame_axes else "slice"}
    dimensions = {name: cfl.DIMENSIONS.index(others.get(name, name)) for name in stack.frame_axes}
    for name, dimension in dimensions.items():
        shape[dimension] = stack.frame_axes[name]
    return tuple(shape), dimensions


def write_cfl(path: Path, stack: Stack) -> None:
    shape, dimensions = bart_shape(stack)
    strides = [8 * math.prod(shape[:dimension]) for dimension in dimensions.values()]
    with path.open("wb") as file:
        for position, frame in zip(np.ndindex(*stack.frame_axes.values()), stack.frames, strict=True):
            file.seek(sum(at * stride for at, stride in zip(position, strides, strict=True)))
            for image in frame.reshape(-1, *stack.grid):
                file.write(np.ascontiguousarray(image.T, "<c8").data)


def write_mat(path: Path, stack: Stack) -> None:
    import scipy.io

    if math.prod(stack.shape) * stack.dtype.itemsize >= _LARGEST_MAT_BYTES:
        raise ValueError("a .mat variable is limited to 2 GB; write .h5 or .npy")
    images = np.empty((stack.count, *stack.frame_shape), stack.dtype)
    for target, frame in zip(images, stack.frames, strict=True):
        target[...] = frame
    leading = len(stack.shape) - len(stack.grid)
    trailing = np.moveaxis(images.reshape(stack.shape), range(leading), range(-1, -leading - 1, -1))
    with path.open("wb") as file:
        name = "maps" if "coil" in stack.inner else "image"
        scipy.io.savemat(file, {name: trailing, "settings": _settings_json(stack), "fastsb_version": __version__})


class _PatientFile(io.FileIO):
    """Keeps write errors, such as a full disk, for `check`: HDF5 can crash after it has met one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error.with_traceback(None)
            return 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def __exit__(self, *details: Any) -> None:
        self.close()
        self.check()


def write_hdf5(path: Path, stack: Stack) -> None:
    import h5py

    with _PatientFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        are_maps = "coil" in stack.inner
        values = file.create_dataset("maps" if are_maps else "image", (stack.count, *stack.frame_shape), stack.dtype)
        planes = math.prod(stack.grid[:-2])
        if not are_maps:
            magnitudes = file.create_dataset("reconstruction", (stack.count * planes, *stack.grid[-2:]), np.float32)
        for index, frame in enumerate(stack.frames):
            raw.check()
            values[index] = frame
            if not are_maps:
                magnitudes[index * planes : (index + 1) * planes] = stack.magnitude(frame)
        file.attrs.update(fastsb_version=__version__, settings=_settings_json(stack))
        for name in ("mu", "noise") if stack.settings else ():
            file[name] = np.array([getattr(settings, name) for settings in stack.settings], float)


def _affine(stack: Stack, shape: Shape) -> tuple[Array, bool]:
    """From voxel indices to RAS millimetres, and whether it is the scanner's own orientation."""
    geometry = stack.scan and stack.scan._geometry
    if not geometry:
        return np.eye(4), False
    if geometry.directions is None or geometry.positions is None:
        return np.diag([*geometry.voxel, 1]), False
    steps, positions = geometry.directions[0] * np.array(geometry.voxel)[:, None], geometry.positions
    if len(stack.grid) == 2 and shape[2] > 1 and np.ptp(positions, axis=0).any():
        step = (positions[-1] - positions[0]) / (len(positions) - 1)
        is_even = np.allclose(np.diff(positions, axis=0), step, atol=0.05 * np.linalg.norm(step))
        if not is_even or abs(step @ geometry.directions[0, 2]) < 1e-3:  # no one matrix places such slices
            return np.diag([*geometry.voxel, 1]), False
        steps[2] = step
    affine = np.eye(4)
    affine[:3, :3] = steps.T
    affine[:3, 3] = positions[0] - np.array(shape[: len(stack.grid)]) // 2 @ steps[: len(stack.grid)]
    return np.diag([-1, -1, 1, 1]) @ affine, True


def write_nifti(path: Path, stack: Stack, compressed: bool = False) -> None:
    nibabel = optional("nibabel", "nifti", "writing NIfTI")
    readout_last = stack.scan is not None and bool(stack.scan._readout)
    shape = stack.grid[::-1] if readout_last else stack.grid
    if len(shape) == 2:
        shape += (stack.frame_axes.get("slice", stack.frame_axes.get("frame", 1)),)
    volumes = stack.count * math.prod(stack.grid) // math.prod(shape)
    header = nibabel.Nifti1Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape + (volumes,) * (volumes > 1))
    affine, is_oriented = _affine(stack, shape)
    header.set_qform(affine, "scanner" if is_oriented else "aligned")
    header.set_sform(affine, "scanner" if is_oriented else "aligned")
    header.set_xyzt_units("mm" if stack.scan and stack.scan._geometry else None)
    header["descrip"] = f"fastsb {__version__}"
    with path.open("wb") as raw:
        file: IO[bytes] | Any = gzip.GzipFile("", "wb", 1, raw, mtime=0) if compressed else raw
        with file:
            header.write_to(file)
            for frame in stack.frames:
                file.write(stack.magnitude(frame).tobytes("C" if readout_last else "F"))


def write_png(path: Path, stack: Stack) -> None:
    montage(stack).save(path, "PNG")
