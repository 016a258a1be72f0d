"""Solving a file's frame, or one of its series, and keeping of it only what the outputs need."""

import functools
import zlib
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from fastsb._calls.series import along_axis
from fastsb._coils import mix_coils, sampled_points
from fastsb._folders.comparison import Scores, coil_images_magnitude, magnitude, scores
from fastsb._folders.job import Job
from fastsb._folders.overview import Overview
from fastsb._folders.prepared import PreparedScan
from fastsb._io.scan import Frame, series_axis
from fastsb._method.band import acceleration_of
from fastsb._pipeline.inputs import Request
from fastsb._pipeline.planner import Group
from fastsb._pipeline.runner import Task
from fastsb._result import Result
from fastsb._settings import Settings
from fastsb._types import Array

_UNDERSAMPLED = 0.7  # of the grid without any zero-padding; partial Fourier alone leaves about this much


class Image(NamedTuple):
    number: int
    values: Array
    scores: Scores | None
    sampling: int | None  # a digest of where it is sampled; None if that is nearly everywhere
    overview: Overview | None


class Kept(NamedTuple):
    """What the outputs need of one solve."""

    images: list[Image]  # of the frames that were asked for
    settings: Settings
    maps: Array | None  # for the file's own coils, so that --maps takes them back
    misfit: float  # its peak
    notes: tuple[str, ...]


def frames_label(numbers: Collection[int]) -> str:
    first, *others = sorted(numbers)
    if not others:
        return f"frame {first}: "
    if len(others) <= 3:
        return f"frames {', '.join(map(str, (first, *others)))}: "
    return f"{len(numbers)} frames from {first} to {others[-1]}: "


def _sampling_digest(frame: Frame) -> int | None:
    if frame.trajectory is not None:
        return zlib.crc32(frame.trajectory.tobytes())
    mask = sampled_points(frame.kspace)
    return zlib.crc32(mask.tobytes()) if mask.any() and 1 / acceleration_of(mask) < _UNDERSAMPLED else None


def _kept(job: Job, source: PreparedScan, numbers: list[int], group: Group, result: Result) -> Kept:
    scan, images = source.scan, []
    pictured = source.numbers[len(source.numbers) // 2] if job.picture is not None else None
    could_be_series = source.series_axis is None and series_axis(source.source.frame_axes) is not None
    solved = result.image[None] if source.series_axis is None else result.image
    for number, values, frame in zip(numbers, solved, group.frames, strict=True):
        if number not in source.positions:
            continue
        shown, reference, found, overview = values, None, None, None
        if source.reference is not None:
            if source.reference.is_of_coils and group.maps is not None:  # given maps have any norm
                shown = coil_images_magnitude(values, group.maps, len(scan.grid))
            reference = source.reference.read(number)
            found = scores(scan.crop(magnitude(shown, len(scan.grid))), reference)
        if number == pictured:
            overview = Overview(scan, frame, result, scan.crop(magnitude(shown, len(scan.grid))), reference, found)
        sampling = _sampling_digest(frame) if could_be_series else None
        images.append(Image(number, scan.crop(values), found, sampling, overview))
    maps = None
    if job.maps_output is not None:
        maps = result.maps.reshape(source.sets, -1, *scan.grid)
        maps = maps if group.mixing is None else mix_coils(np.linalg.pinv(group.mixing), maps, 1)
    return Kept(images, result.settings, maps, float(np.max(result.misfit)), result.notes)  # type: ignore[arg-type]


def tasks_of(job: Job, source: PreparedScan, cores: int) -> Iterator[Task]:
    """Yield the solves of a file, which share so many `cores`."""
    count = len(source.tasks)
    request = along_axis(Request(job.options.settings, max(cores // count, 1), job.options.sets), source.series_axis)
    for numbers in source.tasks:
        label, prepare = frames_label(numbers) * (count > 1), functools.partial(source.prepare, numbers)
        yield Task(label, prepare, request, size=source.task_bytes, keep=functools.partial(_kept, job, source, numbers))
