"""What every reader returns: a `Scan` of frames that are read on demand, and what is known about them.

Frames are numbered along named axes, slowest first. The names tell which frames belong together.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastsb import _migrations, _pictures
from fastsb._checks import arguments
from fastsb._coils import mix_coils
from fastsb._io.errors import reading
from fastsb._pictures import plane_axes
from fastsb._runtime.centred import crop
from fastsb._types import Array, Shape

FrameAxes = dict[str, int]

TIME_AXES = ("phase", "repetition")
SAME_SLICE_AXES = (*TIME_AXES, "contrast", "set")
SERIES_AXES = (*TIME_AXES, "contrast", "frame")  # in the order in which one is looked for


def place_of(axes: FrameAxes, number: int) -> dict[str, int]:
    """A frame's index along each axis."""
    indices = np.unravel_index(number, tuple(axes.values()))
    return dict(zip(axes, map(int, indices), strict=True))


def frames_along(axes: FrameAxes, number: int, varying: Collection[str]) -> list[int]:
    """The frames that differ from this one only along the `varying` axes, itself included, in order."""
    numbers = [0]
    for name, own in place_of(axes, number).items():
        indices = range(axes[name]) if name in varying else [own]
        numbers = [outer * axes[name] + index for outer in numbers for index in indices]
    return numbers


def within_slice(axes: FrameAxes) -> list[str]:
    return [name for name, length in axes.items() if name != "slice" and length > 1]


def sharing_axes(axes: FrameAxes, share_maps: bool | None) -> list[str]:
    """The axes along which frames have the same maps."""
    if share_maps is None:
        return [name for name in within_slice(axes) if name in SAME_SLICE_AXES]
    return within_slice(axes) if share_maps else []


def series_axis(axes: FrameAxes) -> str | None:
    return next((name for name in SERIES_AXES if axes.get(name, 1) > 1), None)


def first_along(axes: FrameAxes, place: dict[str, int], varying: Collection[str]) -> int:
    """The number of the first frame that differs from the one at `place` only along the `varying` axes."""
    number = 0
    for name, length in axes.items():
        number = number * length + (0 if name in varying else place[name])
    return number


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
    sample_times
        The time of each sample in seconds, as for `reconstruct`, if the file states it. Only a field map needs it.
    """

    kspace: Array = field(repr=False)
    calibration: Array | None = field(default=None, repr=False)
    noise: float | None = None
    trajectory: Array | None = field(default=None, repr=False)
    grid: Shape | None = None
    sample_times: Array | None = field(default=None, repr=False)
    origin: Any = field(default=None, repr=False)  # the planner's `Origin`, if `load` has given the frame one

    __setstate__ = _migrations.restore_frame


FrameReader = Callable[[int], Frame]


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


@dataclass(frozen=True, eq=False)
class Geometry:
    """Sizes and places in millimetres, in the patient's LPS axes.

    Attributes
    ----------
    voxel
        For (readout, phase, slice). Where the readout is unknown, as in a plain array, in the order of the grid's axes.
    directions
        `(slices, 3, 3)`: for each slice or slab, the unit vectors along which the image's index grows, in rows for
        (readout, phase, slice). None when unknown.
    positions
        `(slices, 3)`: the place of voxel `n // 2` of each slice or slab. None when unknown.
    spacing
        From one 2D slice to the next, where that is known and their positions are not.
    """

    voxel: tuple[float, float, float]
    directions: Array | None = None
    positions: Array | None = None
    spacing: float | None = None

    def select(self, indices: Sequence[int] | Array) -> "Geometry":
        """The geometry of these slices or slabs, in this order."""
        chosen = np.asarray(indices, int)
        if self.directions is None or self.positions is None:
            steps = np.unique(np.diff(chosen))
            if self.spacing is None or len(steps) != 1 or not steps[0]:
                return self
            return Geometry(self.voxel, spacing=self.spacing * abs(int(steps[0])))
        return Geometry(self.voxel, self.directions[chosen], self.positions[chosen])


@dataclass(frozen=True, eq=False)
class Scan:
    """The frames of a file: one for each slice, contrast or repetition. Index or iterate it to read them one by one.

    Attributes
    ----------
    path, format
        Where it is from.
    coils, grid
        Each frame's k-space is `(coils, *grid)`. With a trajectory, `grid` is the image's.
    frame_axes
        The name and length of each axis along which frames are counted, slowest first.
    image_grid
        The part of the grid, about its centre, that the file asks to be kept.
    notes
        What was assumed or done while reading.
    whitening
        The matrix that has been applied to the coils, or None. Maps from elsewhere need it too.
    """

    path: Path
    format: str
    coils: int
    grid: Shape
    frame_axes: FrameAxes
    image_grid: Shape
    read: FrameReader = field(repr=False)
    notes: tuple[str, ...] = ()
    whitening: Array | None = field(default=None, repr=False)
    # What the readers tell the planner and the writers. These fields may change with any release.
    geometry: Geometry | None = field(default=None, repr=False)
    readout: int | None = field(default=None, repr=False)  # its axis of the grid, where the format tells
    bart_axes: Shape | None = field(default=None, repr=False)  # the BART dimension of each axis of the grid
    bart_frames: dict[str, int] | None = field(default=None, repr=False)  # likewise for its frames, of a BART input
    intervals: dict[str, float] | None = field(default=None, repr=False)  # seconds between frames, along known axes
    crops_as_fastmri: bool = field(default=False, repr=False)  # whose odd crop of an even grid starts a pixel earlier
    sources: tuple[Path, ...] = field(default=(), repr=False)  # other files that it is read from
    echo_times: tuple[float, ...] | None = field(default=None, repr=False)  # seconds, for each contrast
    oversampling_removed: bool = field(default=False, repr=False)  # along the readout, on reading
    is_cartesian: bool = field(default=True, repr=False)  # otherwise its frames have trajectories
    unwrapped_grid: Shape | None = field(default=None, repr=False)  # that would hold a point that overruns `grid`
    reach: int | None = field(default=None, repr=False)  # the most points that all its frames sample together
    readout_lengths: Callable[[int], Array] | None = field(default=None, repr=False)  # of a frame, where they differ

    def __len__(self) -> int:
        return math.prod(self.frame_axes.values())

    def __getitem__(self, index: int) -> Frame:
        if not isinstance(index, int | np.integer):
            raise TypeError(f"a scan's frames are read one at a time, by an integer; got {index!r}")
        if not -len(self) <= index < len(self):
            raise IndexError(f"frame {index} is out of range: {self.path} has {len(self)}")
        with reading(self.path):
            return self.read(int(index) % len(self))

    def __iter__(self) -> Iterator[Frame]:
        return map(self.__getitem__, range(len(self)))

    @functools.cached_property
    def kspace(self) -> Array:
        """`(coils, *grid)` for one frame, ready for `reconstruct`; else `(frames, coils, *grid)`, for a batch."""
        if len(self) == 1:
            return self[0].kspace
        shape = (self.coils, *self.grid) if self.is_cartesian else self[0].kspace.shape
        stack = np.empty((len(self), *shape), np.complex64)
        for target, frame in zip(stack, self, strict=True):
            if frame.kspace.shape != shape:
                raise ValueError(f"the frames of {self.path} differ in their shots; read them one by one")
            target[:] = frame.kspace
        return stack

    def _repr_html_(self) -> str:
        return _pictures.scan_html(self)

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """Millimetres from one voxel to the next along each axis of the grid, if they are known."""
        if self.geometry is None or not all(0 < size < math.inf for size in self.geometry.voxel):
            return None
        sizes = self.geometry.voxel[: len(self.grid)]
        return sizes[::-1] if self.readout else sizes

    @property
    def pixel_aspect(self) -> float:
        """A pixel's height over its width, in the `planes` of the cropped images."""
        rows, columns = plane_axes(self.image_grid)
        return 1.0 if self.spacing is None else self.spacing[rows] / self.spacing[columns]

    def crop(self, image: Array) -> Array:
        """The `image_grid` of an image, or of a stack of them."""
        grid = image.shape[-len(self.grid) :]
        sizes = tuple(map(min, grid, self.image_grid))
        if self.crops_as_fastmri:
            rows, columns = (slice((n - kept) // 2, (n + kept) // 2) for n, kept in zip(grid, sizes, strict=True))
            return image[..., rows, columns]
        return crop(image, sizes)
