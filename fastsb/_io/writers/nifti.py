"""NIfTI-1: float32 with the readout first, slices third and time fourth."""

import functools
import gzip
import itertools
import math
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from fastsb._findings import warn
from fastsb._io.scan import TIME_AXES
from fastsb._io.stack import UNKNOWN_ORIENTATION, Stack, frame_affines, readout_is_last, slice_spacing, voxel_size
from fastsb._types import Array, Shape
from fastsb._version import __version__

_LPS_TO_RAS = np.diag([-1, -1, 1, 1])
_TOLERANCE = 0.05  # of a voxel's shortest side: the furthest that any voxel may be from its place
_LONGEST_AXIS = 32767


def _distinct_slices(stack: Stack, affines: Array | None) -> int:
    """The length of the third axis for 2D frames. Frames of unknown kind that return to a place start a new volume."""
    if affines is None or "slice" in stack.frame_axes:
        return stack.slices
    periods = (period for period in range(1, stack.slices + 1) if stack.slices % period == 0)
    return next((period for period in periods if np.allclose(affines[period:], affines[:-period])), stack.slices)


def _volume_affine(affines: Array, frame_shape: Shape, slices: int) -> Array | None:
    """The one matrix that places all frames, `slices` of them to a volume, if there is one."""
    affine = affines[0].copy()
    tolerance = _TOLERANCE * np.linalg.norm(affine[:3, :3], axis=0).min()
    if slices > 1:
        normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        affine[:, 2] = (affines[slices - 1, :, 3] - affine[:, 3]) / (slices - 1)
        if abs(affine[:3, 2] @ normal) < tolerance:  # the slices lie in one plane
            return None
    ends = [(0, length - 1) for length in frame_shape]
    corners = np.array(list(itertools.product(*ends, [1]))).T
    for frame, own in enumerate(affines):
        in_volume = corners + np.array([[0], [0], [frame % slices], [0]])
        if np.linalg.norm(affine @ in_volume - own @ corners, axis=0).max() > tolerance:
            return None
    return affine


def _header(stack: Stack) -> tuple[Any, bool]:
    """The header, and whether it has to leave out an orientation that the scan gives."""
    import nibabel

    affines = frame_affines(stack)
    grid = stack.grid[::-1] if readout_is_last(stack.scan) else stack.grid
    slices = _distinct_slices(stack, affines) if len(grid) == 2 else 1
    volume = (*grid, slices)[:3]
    volumes = stack.count // slices
    shape = (*volume, volumes) if volumes > 1 else volume
    if max(shape) > _LONGEST_AXIS:
        raise ValueError(f"an axis of NIfTI holds at most {_LONGEST_AXIS}, and the shape is {shape}; write .h5 or .npy")
    header = nibabel.Nifti1Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape)
    voxel = voxel_size(stack)
    if voxel is not None:
        header["pixdim"][1:4] = (*voxel[:2], slice_spacing(stack) or voxel[2])
    if volumes > 1:
        header["pixdim"][4] = stack.interval or 0  # programs take any other step for seconds, whatever the unit
    header.set_xyzt_units("mm" if voxel else None, "sec" if stack.interval else None)
    affine = None if affines is None else _volume_affine(affines, (*grid, 1)[:3], slices)
    header["descrip"] = f"fastsb {__version__}" + (", orientation unknown" if affine is None else "")
    if affine is not None:
        _orient(header, _LPS_TO_RAS @ affine, volume)
    return header, affine is None and affines is not None


def _orient(header: Any, affine: Array, volume: Shape) -> None:
    header.set_sform(affine, "scanner")
    header.set_qform(affine, "scanner")
    # A quaternion cannot hold the shear of slices that are also shifted within their plane.
    furthest = abs(header.get_qform() - affine)[:3, :3] @ np.subtract(volume, 1)
    if math.hypot(*furthest) > _TOLERANCE * min(header.get_zooms()[:3]):
        header["qform_code"] = 0


def _write(stack: Stack, path: Path, *, is_phase: bool, compressed: bool) -> None:
    header, loses_orientation = _header(stack)
    if loses_orientation and not is_phase:
        cause = (
            "its slabs lie in different places" if len(stack.grid) == 3 else "its slices are no even, parallel stack"
        )
        warn(
            f"{cause}, which one NIfTI file cannot describe, so the output claims no orientation; "
            "write .dcm, which places each image, or choose frames that belong together with --frames"
        )
    elif not is_phase and not header["sform_code"]:
        stack.notes.append(UNKNOWN_ORIENTATION)
    if not is_phase and stack.interval is None and not stack.frame_axes.keys().isdisjoint(TIME_AXES):
        stack.notes.append("the time from one volume to the next is unknown, so the output's time step is 0")
    order: Literal["C", "F"] = "C" if readout_is_last(stack.scan) else "F"
    with path.open("wb") as raw:
        file: IO[bytes] | Any = gzip.GzipFile("", "wb", 1, raw, mtime=0) if compressed else raw
        with file:
            header.write_to(file)
            for frame in stack.frames:
                values = frame if is_phase else stack.magnitude(frame)
                file.write(values.tobytes(order))


write = functools.partial(_write, is_phase=False, compressed=False)
write_phase = functools.partial(_write, is_phase=True, compressed=False)
write_gzip = functools.partial(_write, is_phase=False, compressed=True)
write_gzip_phase = functools.partial(_write, is_phase=True, compressed=True)
