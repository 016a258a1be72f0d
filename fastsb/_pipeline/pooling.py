"""One set of calibration data for the frames of a slice.

Any weighted sum of the frames has their coil maps, provided that each point is summed over the same frames. So frames
that have a calibration region are combined on that region alone, and only those that lack one are averaged over time.
"""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastsb._calibration.preparation import sampled_points
from fastsb._calibration.region import SMALLEST_SIDE, Region, region_shape, sampled_centre
from fastsb._io.scan import Frame
from fastsb._runtime.centred import centre, to_images
from fastsb._types import Array

Reader = Callable[[int], Frame]

_PROBED_FRAMES = 8
_POOLED_TRAJECTORIES = 32
_WINDOW_SIDE = {2: 48, 3: 24}  # more than ESPIRiT looks at
_AMPLE_SIDE = 16  # of a calibration region; pooling to widen it would gain less than unlike frames cost
_OBJECT_LEVEL = 0.1  # of the brightest low-resolution pixel
_NULL_LEVEL = 0.05  # of a pixel's brightest frame; a darker pixel is no worse


class Pooled(NamedTuple):
    data: Frame  # the centre of k-space; or samples, with their trajectory
    usual_samples: int  # how many a frame has


def _calibration_of(frame: Frame) -> Array:
    return frame.kspace if frame.calibration is None else frame.calibration


def _region_side(kspace: Array) -> int:
    """The calibration region's shortest side. An axis that it spans sets no limit."""
    sides = region_shape(sampled_centre(sampled_points(kspace), _AMPLE_SIDE))
    return min(
        (side for side, length in zip(sides, kspace.shape[1:], strict=True) if side < length), default=_AMPLE_SIDE
    )


def has_calibration_region(frame: Frame) -> bool:
    return frame.trajectory is not None or _region_side(_calibration_of(frame)) >= SMALLEST_SIDE


def is_incomplete(frame: Frame, usual_samples: int) -> bool:
    """Whether the frame has some samples, but under half of the usual number or none near the centre."""
    if frame.trajectory is not None:
        return False
    mask = sampled_points(frame.kspace)
    middle = centre(mask.shape, tuple(min(length, _AMPLE_SIDE + 1) for length in mask.shape))
    count = int(np.count_nonzero(mask))
    return count > 0 and (2 * count < usual_samples or not mask[middle].any())


def _window(kspace: Array) -> Region:
    """The centre of k-space, which follows the echo along any axis that is sampled far enough for that."""
    grid = kspace.shape[1:]
    sides = tuple(min(length, _WINDOW_SIDE[len(grid)]) for length in grid)
    window = list(centre(grid, sides))
    sampled = sampled_centre(sampled_points(kspace))
    if not all(region_shape(sampled)):
        return tuple(window)
    strength = sum(abs(coil[sampled]) for coil in kspace)
    peak = np.unravel_index(np.argmax(strength), region_shape(sampled))
    for axis, (span, side) in enumerate(zip(sampled, sides, strict=True)):
        if span.stop - span.start > side:
            start = min(max(span.start + int(peak[axis]) - side // 2, span.start), span.stop - side)
            window[axis] = slice(start, start + side)
    return tuple(window)


def _evenly_spaced(numbers: Sequence[int], count: int) -> list[int]:
    positions = np.linspace(0, len(numbers) - 1, min(count, len(numbers)))
    return [numbers[round(position)] for position in positions]


def _finite(read: Reader, numbers: Iterable[int]) -> Iterable[Frame]:
    """A damaged frame is reported when its own turn comes, and must not spoil the others."""
    return (frame for frame in map(read, numbers) if np.isfinite(_calibration_of(frame)).all())


def _probe(read: Reader, numbers: Sequence[int]) -> tuple[list[Array], int]:
    """The centres of a few frames, and how many samples a frame usually has."""
    windows: dict[tuple[int, ...], Region] = {}
    blocks, counts = [], []
    for frame in _finite(read, _evenly_spaced(numbers, _PROBED_FRAMES)):
        kspace = _calibration_of(frame)
        if not kspace.any():
            continue
        if kspace.shape not in windows:
            windows[kspace.shape] = _window(kspace)
        blocks.append(kspace[:, *windows[kspace.shape]].copy())
        counts.append(int(sampled_points(frame.kspace).sum()))
    return blocks, statistics.median_low(counts or [0])


def _combined(blocks: list[Array]) -> Array:
    """The best block, plus each other one that fills more of the object than it cancels.

    One frame alone may null a tissue or precede a bolus, and a plain mean of echoes cancels wherever their phase turns.
    """
    best = max(blocks, key=lambda block: (_region_side(block), np.linalg.norm(block.astype(complex))))
    region = sampled_centre(sampled_points(best))
    others = [
        block
        for block in blocks
        if block is not best and block.shape == best.shape and sampled_points(block)[region].all()
    ]
    if not others or not all(region_shape(region)):
        return best
    peak = max(float(abs(block).max()) for block in (best, *others))
    parts = [block[:, *region] / peak for block in (best, *others)]
    images = [to_images(part, range(1, part.ndim)) for part in parts]
    brightest = np.max([np.linalg.norm(image, axis=0) for image in images], axis=0)
    inside = brightest > _OBJECT_LEVEL * brightest.max()

    def coverage(image: Array, count: int) -> float:
        signal = np.linalg.norm(image[:, inside], axis=0) / math.sqrt(count)  # at the noise of one frame
        return float(np.log(signal + _NULL_LEVEL * brightest[inside]).mean())

    total, total_image, count = parts[0], images[0], 1
    for part, image in zip(parts[1:], images[1:], strict=True):
        alignment = complex(np.exp(1j * np.angle(np.vdot(part, total))))
        trial = total_image + alignment * image
        if coverage(trial, count + 1) > coverage(total_image, count):
            total, total_image, count = total + alignment * part, trial, count + 1
    combined = np.zeros_like(best)
    combined[:, *region] = total * (peak / count)
    return combined


def _time_average(read: Reader, numbers: Sequence[int]) -> Array | None:
    """The centre of k-space, each point the mean of the frames that sample it."""
    total = counts = None
    for frame in _finite(read, numbers):
        if total is None or counts is None:
            total, counts = np.zeros_like(frame.kspace), np.zeros(frame.kspace.shape[1:], np.float32)
        total += frame.kspace
        counts += sampled_points(frame.kspace)
    if total is None or counts is None:
        return None
    total /= np.maximum(counts, 1)
    return total[:, *_window(total)].copy()


def _joined_shots(read: Reader, numbers: Sequence[int]) -> Frame:
    """Neighbours in time, since evenly spaced frames may all repeat one rotation of the trajectory."""
    start = max(len(numbers) - _POOLED_TRAJECTORIES, 0) // 2
    frames = [read(number) for number in numbers[start : start + _POOLED_TRAJECTORIES]]
    kspace = np.concatenate([frame.kspace for frame in frames], axis=1)
    trajectory = np.concatenate([np.asarray(frame.trajectory) for frame in frames])
    return Frame(kspace, trajectory=trajectory, _grid=frames[0]._grid)


def pool_frames(
    read: Reader, numbers: Sequence[int], same_contrast: Sequence[int], is_cartesian: bool
) -> Pooled | None:
    """From the frames `numbers`, of which `same_contrast` differ only in time. None if all are empty."""
    if not is_cartesian:
        return Pooled(_joined_shots(read, same_contrast), 0)
    blocks, usual_samples = _probe(read, numbers)
    best = _combined(blocks) if blocks else None
    for pooled, wanted_side in ((same_contrast, _AMPLE_SIDE), (numbers, SMALLEST_SIDE)):
        side = -1 if best is None else _region_side(best)
        if side < wanted_side and len(pooled) > 1:
            average = _time_average(read, pooled)
            if average is not None and average.any() and _region_side(average) > side:
                best = average
    return None if best is None else Pooled(Frame(best), usual_samples)
