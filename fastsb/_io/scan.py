"""What every reader returns: frames of k-space that are read on demand, and what is known about them."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fastsb import _notebook
from fastsb._io.errors import reading
from fastsb._io.geometry import Geometry
from fastsb._io.raw.header import Header
from fastsb._operators.sample_points import density_compensation
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.sharing import CalibrationCache, ScanFrame, plain_fields
from fastsb._runtime.centred import crop, root_sum_of_squares
from fastsb._runtime.grey import plane_axes
from fastsb._types import Array, Shape, collect_warnings

_KEPT_BYTES = 1 << 28  # of calibration data, at most, since the caller may ask for the frames in any order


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
    frame_axes: dict[str, int]
    image_grid: Shape
    _read: Callable[[int], Frame] = field(repr=False)
    notes: tuple[str, ...] = ()
    whitening: Array | None = field(default=None, repr=False)
    _geometry: Geometry | None = field(default=None, repr=False)
    _readout: int | None = field(default=None, repr=False)  # its axis of the grid, where the format tells
    _bart_axes: Shape | None = field(default=None, repr=False)  # the BART dimension of each axis of the grid
    _bart_frames: dict[str, int] | None = field(default=None, repr=False)  # likewise for its frames, of a BART input
    _intervals: dict[str, float] | None = field(default=None, repr=False)  # seconds between frames, along known axes
    _crops_as_fastmri: bool = field(default=False, repr=False)  # whose odd crop of an even grid starts a pixel sooner
    _sources: tuple[Path, ...] = field(default=(), repr=False)  # other files that it is read from
    _echo_times: tuple[float, ...] | None = field(default=None, repr=False)  # seconds, for each contrast
    _oversampling_removed: bool = field(default=False, repr=False)  # along the readout, on reading
    _is_cartesian: bool = field(default=True, repr=False)  # otherwise its frames have trajectories
    _is_diagnosed: bool = field(default=False, repr=False)  # `load` has warned that it does not look like k-space
    _header: Header | None = field(default=None, repr=False)  # of a raw file
    _unwrapped_grid: Shape | None = field(default=None, repr=False)  # that would hold a point that overruns `grid`
    _reach: int | None = field(default=None, repr=False)  # the most points that all its frames sample together
    # Seconds of dephasing at each sample of a frame, which broadcast to its samples; None without a dwell time.
    _sample_times: Callable[[int], Array] | None = field(default=None, repr=False)
    _readout_lengths: Callable[[int], Array] | None = field(default=None, repr=False)  # of a frame, where they differ

    def __len__(self) -> int:
        return math.prod(self.frame_axes.values())

    def __getitem__(self, index: int) -> Frame:
        if not isinstance(index, int | np.integer):
            raise TypeError(f"a scan's frames are read one at a time, by an integer; got {index!r}")
        if not -len(self) <= index < len(self):
            raise IndexError(f"frame {index} is out of range: {self.path} has {len(self)}")
        number = int(index) % len(self)
        with reading(self.path):
            return ScanFrame(*plain_fields(self._read(number)), (self, number))

    def __iter__(self) -> Iterator[Frame]:
        return map(self.__getitem__, range(len(self)))

    @functools.cached_property
    def kspace(self) -> Array:
        """`(coils, *grid)` for one frame, ready for `reconstruct`; else `(frames, coils, *grid)`, for a batch."""
        if len(self) == 1:
            return self[0].kspace
        shape = (self.coils, *self.grid) if self._is_cartesian else self[0].kspace.shape
        stack = np.empty((len(self), *shape), np.complex64)
        for target, frame in zip(stack, self, strict=True):
            if frame.kspace.shape != shape:
                raise ValueError(f"the frames of {self.path} differ in their shots; read them one by one")
            target[:] = frame.kspace
        return stack

    @functools.cached_property
    def _calibrations(self) -> CalibrationCache:
        return CalibrationCache(max(_KEPT_BYTES // (8 * self.coils * math.prod(self.grid)), 1))

    def _repr_html_(self) -> str:
        """The middle frame's zero-filled image, beside what is known of the scan."""
        counted = ", ".join(f"{name} {length}" for name, length in self.frame_axes.items())
        summary: dict[str, object] = {"file": self.path.name, "format": self.format, "coils": self.coils}
        summary |= {"grid": " x ".join(map(str, self.grid)), "frames": counted or 1}
        if self._geometry is not None:
            summary["voxel"] = " x ".join(f"{size:.3g}" for size in self._geometry.voxel) + " mm"
        try:
            with collect_warnings():
                frame = self[len(self) // 2]
        except (OSError, ValueError, MemoryError) as error:
            return _notebook.html(None, summary | {"error": error})
        if frame.trajectory is None:
            sampled = frame.kspace.any(0)
            summary |= {"sampled": f"{sampled.mean():.0%}", "picture": "zero-filled"}
        else:
            summary |= {"shots": " of ".join(map(str, frame.kspace.shape[1:])) + " samples", "picture": "gridded"}
        with np.errstate(all="ignore"):
            image = self.crop(_rough_image(frame, self.grid))
        return _notebook.html(image, summary | {"notes": "; ".join(self.notes)}, self._pixel_aspect)

    @property
    def _spacing(self) -> tuple[float, ...] | None:
        """Millimetres from one voxel to the next along each axis of the grid, if they are known."""
        if self._geometry is None or not all(0 < size < math.inf for size in self._geometry.voxel):
            return None
        sizes = self._geometry.voxel[: len(self.grid)]
        return sizes[::-1] if self._readout else sizes

    @property
    def _pixel_aspect(self) -> float:
        """A pixel's height over its width, in the `planes` of the cropped images."""
        rows, columns = plane_axes(self.image_grid)
        return 1.0 if self._spacing is None else self._spacing[rows] / self._spacing[columns]

    def crop(self, image: Array) -> Array:
        """The `image_grid` of an image, or of a stack of them."""
        grid = image.shape[-len(self.grid) :]
        sizes = tuple(map(min, grid, self.image_grid))
        if self._crops_as_fastmri:
            rows, columns = (slice((n - kept) // 2, (n + kept) // 2) for n, kept in zip(grid, sizes, strict=True))
            return image[..., rows, columns]
        return crop(image, sizes)


def _rough_image(frame: Frame, grid: Shape) -> Array:
    """The root sum of squares, with what is missing left at zero, and each sample at its nearest point of the grid."""
    if frame.trajectory is None:
        return root_sum_of_squares(frame.kspace)
    points = frame.trajectory.reshape(-1, len(grid))
    nearest = (np.rint(points).astype(int) + np.array(grid) // 2) % grid
    weighted = frame.kspace.reshape(len(frame.kspace), -1) * density_compensation(points, grid, [True] * len(grid))

    def gridded(samples: Array) -> Array:
        kspace = np.zeros(grid, np.complex64)
        np.add.at(kspace, tuple(nearest.T), samples)
        return kspace

    return root_sum_of_squares(map(gridded, weighted))
