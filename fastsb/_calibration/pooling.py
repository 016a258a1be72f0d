"""One centre of k-space, to estimate maps from, for Cartesian frames that share their coils.

Any weighted sum of the frames has their coil maps, provided that each point is summed over the same frames. So frames
that have a calibration region are combined on that region alone. Only those that lack one fill each other's gaps.

Frames are summed in phase, without any that cancels more than it adds. A region under 16 samples a side counts as
lacking.
"""

import dataclasses
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastsb._calibration.evolution import Contrast, without_evolution
from fastsb._calibration.region import SMALLEST_SIDE, Region, longest_side, region_shape, sampled_centre
from fastsb._checks.appearance import echo_centre
from fastsb._coils import sampled_points
from fastsb._findings import warn
from fastsb._io.scan import Frame, FrameReader
from fastsb._kernels.arrays import add_samples
from fastsb._operators.layout import kernel_view
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.centred import centre, sampled_block, to_images
from fastsb._types import Array

AMPLE_SIDE = 16  # of a calibration region; pooling to widen it would gain less than unlike frames cost
_FAIR_SIDE = 10  # the same, where the contrast evolves
_PROBED_FRAMES = 8
_FITTED_FRAMES, _MOST_FITTED_FRAMES = 24, 96
_WINDOW_SIDE = {2: 48, 3: 24}  # more than ESPIRiT looks at
_OBJECT_LEVEL = 0.1  # of the brightest low-resolution pixel
_NULL_LEVEL = 0.05  # of a pixel's brightest frame; a darker pixel is no worse


_POOLED_TRAJECTORIES = 32


class Samples(NamedTuple):
    kspace: Array  # which may hold anything outside the mask
    mask: Array

    def within(self, region: Region) -> "Samples":
        """A copy that is zero outside its mask."""
        mask = self.mask[region].copy()
        return Samples(np.where(mask, self.kspace[:, *region], 0), mask)


class Centre(NamedTuple):
    samples: Samples
    window: Region  # where they lie in a frame
    contrast: Contrast = Contrast.STEADY


Reader = Callable[[int], Samples | None]  # None for a frame that is to be left out


def region_side(mask: Array) -> int:
    """The calibration region's shortest side. An axis that it spans sets no limit."""
    sides = region_shape(sampled_centre(mask, AMPLE_SIDE))
    return min((side for side, length in zip(sides, mask.shape, strict=True) if side < length), default=AMPLE_SIDE)


def _window(samples: Samples) -> Region:
    """The centre of k-space, which follows the echo along any axis that is sampled far enough for that."""
    grid = samples.mask.shape
    sides = tuple(min(length, _WINDOW_SIDE[len(grid)]) for length in grid)
    window = list(centre(grid, sides))
    sampled = sampled_centre(samples.mask)
    if not all(region_shape(sampled)):
        return tuple(window)
    strength = sum(abs(coil[sampled]) for coil in samples.kspace)
    peak = np.unravel_index(np.argmax(strength), region_shape(sampled))
    for axis, (span, side) in enumerate(zip(sampled, sides, strict=True)):
        if span.stop - span.start > side:
            start = min(max(span.start + int(peak[axis]) - side // 2, span.start), span.stop - side)
            window[axis] = slice(start, start + side)
    return tuple(window)


def _evenly_spaced(numbers: Sequence[int], count: int) -> list[int]:
    positions = np.linspace(0, len(numbers) - 1, min(count, len(numbers)))
    return [numbers[round(position)] for position in positions]


def _own_centre(read: Reader, numbers: Sequence[int]) -> Centre | None:
    """The combined centres of a few frames, which fill none of each other's gaps. None if all are empty."""
    windows: dict[tuple[int, ...], Region] = {}
    centres = []
    for samples in map(read, _evenly_spaced(numbers, _PROBED_FRAMES)):
        if samples is None or not samples.mask.any():
            continue
        grid = samples.mask.shape
        if grid not in windows:
            windows[grid] = _window(samples)
        centres.append(Centre(samples.within(windows[grid]), windows[grid]))
    return _combined(centres) if centres else None


def _merit(candidate: Centre) -> tuple[int, float]:
    kspace, mask = candidate.samples
    return region_side(mask), float(np.linalg.norm(kspace.astype(complex)))


def _combined(centres: list[Centre]) -> Centre:
    """The best centre, plus each other one that fills more of the object than it cancels.

    One frame alone may null a tissue or precede a bolus, and a plain mean of echoes cancels wherever their phase turns.
    """
    best = max(centres, key=_merit)
    kspace, mask = best.samples
    region = sampled_centre(mask)
    rest = [other.samples for other in centres if other is not best]
    others = [other.kspace for other in rest if other.mask.shape == mask.shape and other.mask[region].all()]
    parts = [block[:, *region] for block in (kspace, *others)]
    peak = max(float(abs(part).max(initial=0)) for part in parts)
    if not others or not peak:
        return best
    total = _filling_sum([part / peak for part in parts])
    combined = Samples(np.zeros_like(kspace), np.zeros_like(mask))
    combined.kspace[:, *region], combined.mask[region] = total * peak, True
    return best._replace(samples=combined)


def _filling_sum(parts: list[Array]) -> Array:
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
    return total / count


def time_average(frames: Iterable[Samples | None]) -> Samples | None:
    """Each point's mean over the frames that sample it."""
    total = counts = None
    for kspace, mask in filter(None, frames):
        if total is None or counts is None:
            total, counts = np.zeros(kspace.shape, kspace.dtype), np.zeros(mask.shape, kspace.real.dtype)
        values = kernel_view(np.ascontiguousarray(kspace, total.dtype)).reshape(len(total), -1)
        add_samples(values, np.flatnonzero(mask), total.reshape(values.shape))
        counts += mask
    if total is None or counts is None:
        return None
    total *= 1 / np.maximum(counts, 1)
    return Samples(total, counts > 0)


def _covering_run(frames: Iterable[Samples | None], window: Region, box: Region, region: Region) -> list[Samples]:
    """The `box` of the first frames, as many as sample all of `region`. Both lie in `window`. Empty if too many."""
    run: list[Samples] = []
    covered = np.zeros(region_shape(region), bool)
    for frame in filter(None, frames):
        samples = frame.within(window)
        run.append(samples.within(box))
        covered |= samples.mask[region]
        if len(run) >= (_FITTED_FRAMES if covered.all() else _MOST_FITTED_FRAMES):
            break
    return run if covered.all() else []


def _widened(region: Region, side: int, grid: tuple[int, ...]) -> Region:
    """About `side` long along each axis, if the grid is."""
    starts = [(span.start + span.stop) // 2 - side // 2 for span in region]
    return tuple(
        slice(max(min(start, span.start), 0), min(max(start + side, span.stop), length))
        for start, span, length in zip(starts, region, grid, strict=True)
    )


def _without_ghosts(average: Centre, frames: Iterable[Samples | None]) -> Centre:
    """The average, with the region that ESPIRiT looks at fitted to `frames`."""
    kspace, mask = average.samples
    side = longest_side(mask.shape)
    region = sampled_block(mask, echo_centre(kspace, mask), side)
    if len(kspace) == 1 or region_side(mask) < SMALLEST_SIDE or not kspace[:, *region].any():
        return average
    box = _widened(region, side, mask.shape)
    run = _covering_run(frames, average.window, box, region)
    if len(run) < 2 or not any(samples.kspace.any() for samples in run):
        return average
    with single_threaded_blas():
        fit = without_evolution(*map(np.stack, zip(*run, strict=True)))
    if fit is None:
        return average
    # A fence of unsampled points keeps the region from growing into the average, which stays to show the coils' noise.
    fenced = mask.copy()
    fenced[tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in region)] = False
    fenced[region] = True
    kspace = kspace.copy()
    kspace[:, *box] = fit.kspace
    return Centre(Samples(kspace * fenced, fenced), average.window, fit.contrast)


def _side(candidate: Centre | None) -> int:
    return -1 if candidate is None else region_side(candidate.samples.mask)


def _filled(own: Centre | None, average: Samples | None, frames: Iterable[Samples | None]) -> Centre | None:
    """The centre that the frames fill together, if it is better than their `own`."""
    if average is None or not average.mask.any():
        return own
    window = _window(average)
    filled = Centre(average.within(window), window)
    if _side(filled) <= _side(own):
        return own
    filled = _without_ghosts(filled, frames)
    evolves = filled.contrast not in (Contrast.STEADY, Contrast.DRIFTING)
    return own if evolves and _side(own) >= _FAIR_SIDE else filled


def pooled_centre(
    read: Reader, read_calibration: Reader, numbers: Sequence[int], same_contrast: Sequence[int]
) -> Centre | None:
    """The best centre of the frames `numbers`, of which `same_contrast` differ only in time. None if all are empty."""
    best = _own_centre(read_calibration, numbers)
    for pooled, wanted_side in ((same_contrast, AMPLE_SIDE), (numbers, SMALLEST_SIDE)):
        if _side(best) < wanted_side and len(pooled) > 1:
            best = _filled(best, time_average(map(read, pooled)), map(read, pooled))
    return best


def with_pooled_centre(average: Samples, frames: Sequence[Samples]) -> tuple[Samples, Contrast]:
    """Set the best centre of frames in memory into their time `average`, whose edge still shows the coils' noise."""
    best = _own_centre(frames.__getitem__, range(len(frames)))
    if _side(best) < AMPLE_SIDE:
        best = _filled(best, average, frames)
    if best is None:
        return average, Contrast.STEADY
    average.kspace[:, *best.window], average.mask[best.window] = best.samples
    return average, best.contrast


class Pooled(NamedTuple):
    """The calibration data of a slice."""

    data: Frame  # the centre of k-space; or samples, with their trajectory
    usual_samples: int  # how many a frame has
    contrast: Contrast = Contrast.STEADY
    example: Frame | None = None  # one whole frame, on which the maps are checked and repaired for all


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


def _joined_shots(read: FrameReader, numbers: Sequence[int]) -> Frame:
    """Join neighbours in time, since evenly spaced frames may all repeat one rotation of the trajectory."""
    start = max(len(numbers) - _POOLED_TRAJECTORIES, 0) // 2
    frames = [read(number) for number in numbers[start : start + _POOLED_TRAJECTORIES]]
    kspace = np.concatenate([frame.kspace.reshape(len(frame.kspace), -1) for frame in frames], axis=1)
    each = [np.asarray(frame.trajectory) for frame in frames]
    trajectory = np.concatenate([points.reshape(-1, points.shape[-1]) for points in each])
    return Frame(kspace, trajectory=trajectory, grid=frames[0].grid)


def _example(read: FrameReader, numbers: Sequence[int]) -> Frame | None:
    """The middle frame, unless it is damaged or empty. It is a plain one, which does not keep its scan alive."""
    frame = read(numbers[len(numbers) // 2])
    return dataclasses.replace(frame, origin=None) if np.isfinite(frame.kspace).all() and frame.kspace.any() else None


def pool_frames(
    read: FrameReader,
    numbers: Sequence[int],
    same_contrast: Sequence[int],
    is_cartesian: bool,
    reach: int | None = None,
) -> Pooled | None:
    """Pool the frames `numbers`, of which `same_contrast` differ only in time. None if all are empty.

    `reach` is the most points that they sample together, where that is known without reading them.
    """
    if not is_cartesian:
        return Pooled(_joined_shots(read, same_contrast), 0, example=_example(read, numbers))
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
    return Pooled(Frame(pooled.samples.kspace), usual_samples, pooled.contrast, _example(read, numbers))
