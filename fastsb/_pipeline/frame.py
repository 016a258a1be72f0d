"""The data of one image."""

from dataclasses import dataclass, field, replace

import numpy as np

from fastsb import _migrations
from fastsb._calibration.preparation import mix_coils
from fastsb._checks import arguments
from fastsb._types import Array, Shape


@dataclass(frozen=True, eq=False)
class Frame:
    """The data of one image, from a `Scan` or made by hand.

    Attributes
    ----------
    kspace
        Complex `(coils, *grid)`, zero where nothing was sampled; with a trajectory, `(coils, *samples)`.
    calibration
        Separately acquired Cartesian k-space to estimate the maps from, or None.
    noise
        The noise in one sample by a noise scan, or None. It is used as far as the data bear it out.
    trajectory
        Where a non-Cartesian scan was sampled: `(*samples, axes)` in cycles per field of view.
    grid
        The image's shape, with a trajectory. None means that of the maps, or else the trajectory's extent.
    """

    kspace: Array = field(repr=False)
    calibration: Array | None = field(default=None, repr=False)
    noise: float | None = None
    trajectory: Array | None = field(default=None, repr=False)
    grid: Shape | None = None

    __setstate__ = _migrations.restore_frame


def plain_fields(frame: Frame) -> tuple[Array, Array | None, float | None, Array | None, Shape | None]:
    """The arguments that make a `Frame` with the same data."""
    return frame.kspace, frame.calibration, frame.noise, frame.trajectory, frame.grid


def masked(frame: Frame, mask: Array | None) -> Frame:
    """The frame with its k-space set to zero outside `mask`."""
    return frame if mask is None else replace(frame, kspace=np.where(mask, frame.kspace, 0))


def mixed(frame: Frame, matrix: Array | None) -> Frame:
    """The frame for the coils that a (new coils, coils) matrix makes of its own."""
    if matrix is None:
        return frame

    def mix(name: str, data: Array) -> Array:
        if len(data) != matrix.shape[1]:
            raise ValueError(f"{name} must have the frame's {matrix.shape[1]} coils; got shape {np.shape(data)}")
        return mix_coils(matrix, arguments.finite(name, arguments.as_complex(name, np.asarray(data))))

    calibration = None if frame.calibration is None else mix("calibration", frame.calibration)
    return replace(frame, kspace=mix("kspace", frame.kspace), calibration=calibration)
