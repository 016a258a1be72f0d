"""One set of calibration data for the frames of a slice, which are read one at a time."""

import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastsb._calibration.evolution import Contrast
from fastsb._calibration.pooling import AMPLE_SIDE, Samples, pooled_centre, region_side
from fastsb._calibration.preparation import sampled_points
from fastsb._calibration.region import SMALLEST_SIDE
from fastsb._pipeline.frame import Frame, plain_fields
from fastsb._runtime.centred import centre
from fastsb._types import Array, warn

Reader = Callable[[int], Frame]

_POOLED_TRAJECTORIES = 32


class Pooled(NamedTuple):
    """The calibration data of a slice."""

    data: Frame  # the centre of k-space; or samples, with their trajectory
    usual_samples: int  # how many a frame has
    contrast: Contrast = Contrast.STEADY
    witness: Frame | None = None  # one whole frame, on which the maps are checked and repaired for all


def _calibration_of(frame: Frame) -> Array:
    return frame.kspace if frame.calibration is None else frame.calibration


def has_calibration_region(frame: Frame) -> bool:
    return frame.trajectory is not None or region_side(sampled_points(_calibration_of(frame))) >= SMALLEST_SIDE


def warn_if_incomplete(kspace: Array, pooled: Pooled) -> None:
    """Warn of a Cartesian frame with some samples, but under half of the usual number or none near the centre."""
    mask = sampled_points(kspace)
    middle = centre(mask.shape, tuple(min(length, AMPLE_SIDE + 1) for length in mask.shape))
    count = int(np.count_nonzero(mask))
    if count > 0 and (2 * count < pooled.usual_samples or not mask[middle].any()):
        warn("it is incomplete: it lacks the centre of k-space or most of the samples that the other frames have")


def _samples(kspace: Array) -> Samples | None:
    """A damaged frame is reported when its own turn comes, and must not spoil the others."""
    return Samples(kspace, sampled_points(kspace)) if np.isfinite(kspace).all() else None


def _joined_shots(read: Reader, numbers: Sequence[int]) -> Frame:
    """Join neighbours in time, since evenly spaced frames may all repeat one rotation of the trajectory."""
    start = max(len(numbers) - _POOLED_TRAJECTORIES, 0) // 2
    frames = [read(number) for number in numbers[start : start + _POOLED_TRAJECTORIES]]
    kspace = np.concatenate([frame.kspace.reshape(len(frame.kspace), -1) for frame in frames], axis=1)
    each = [np.asarray(frame.trajectory) for frame in frames]
    trajectory = np.concatenate([points.reshape(-1, points.shape[-1]) for points in each])
    return Frame(kspace, trajectory=trajectory, grid=frames[0].grid)


def _witness(read: Reader, numbers: Sequence[int]) -> Frame | None:
    """The middle frame, unless it is damaged or empty. It is a plain one, which does not keep its scan alive."""
    frame = read(numbers[len(numbers) // 2])
    return Frame(*plain_fields(frame)) if np.isfinite(frame.kspace).all() and frame.kspace.any() else None


def pool_frames(
    read: Reader, numbers: Sequence[int], same_contrast: Sequence[int], is_cartesian: bool, reach: int | None = None
) -> Pooled | None:
    """Pool the frames `numbers`, of which `same_contrast` differ only in time. None if all are empty.

    `reach` is the most points that they sample together, where that is known without reading them.
    """
    if not is_cartesian:
        return Pooled(_joined_shots(read, same_contrast), 0, witness=_witness(read, numbers))
    counts: list[int] = []
    has_gaps_to_fill = True

    def read_calibration(number: int) -> Samples | None:
        nonlocal has_gaps_to_fill
        frame = read(number)
        samples = _samples(_calibration_of(frame))
        if samples is not None and samples.mask.any():
            own = samples.mask if frame.calibration is None else sampled_points(frame.kspace)
            counts.append(int(np.count_nonzero(own)))
            has_gaps_to_fill &= frame.calibration is not None or counts[-1] != reach
        return samples

    def read_to_fill_gaps(number: int) -> Samples | None:
        return _samples(read(number).kspace) if has_gaps_to_fill else None

    pooled = pooled_centre(read_to_fill_gaps, read_calibration, numbers, same_contrast)
    if pooled is None:
        return None
    usual_samples = statistics.median_low(counts or [0])
    return Pooled(Frame(pooled.samples.kspace), usual_samples, pooled.contrast, _witness(read, numbers))
