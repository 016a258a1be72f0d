"""Solving a file's frame, or one of its series, and keeping of it only what the outputs need."""

import zlib
from collections.abc import Collection
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np

from fastsb._calibration.preparation import mix_coils, sampled_points
from fastsb._calibration.region import NoMapsError
from fastsb._calls.series import along_axis
from fastsb._checks.plausibility import diagnosed
from fastsb._folders.comparison import Scores, coil_images_magnitude, magnitude, scores
from fastsb._folders.job import Job, Workers
from fastsb._folders.overview import Overview
from fastsb._folders.prepared import Prepared, PreparedScan
from fastsb._method.band import acceleration_of
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.frame_axes import series_axis
from fastsb._pipeline.inputs import Request, checked_inputs
from fastsb._pipeline.stages import blank_result, run_stages
from fastsb._result import Result
from fastsb._runtime.progress import announce, watching
from fastsb._settings import Settings
from fastsb._types import Array, collect_warnings

_UNDERSAMPLED = 0.7  # of the grid without any zero-padding; partial Fourier alone leaves about this much


class Image(NamedTuple):
    number: int
    values: Array
    scores: Scores | None
    sampling: int | None  # a digest of where it is sampled; None if that is nearly everywhere
    overview: Overview | None


class Outcome(NamedTuple):
    numbers: list[int]
    images: list[Image]  # of the frames that were asked for
    settings: Settings
    maps: Array | None  # for the file's own coils, so that --maps takes them back
    misfit: float  # its peak
    notes: tuple[str, ...]
    warnings: list[str]
    error: NoMapsError | None  # if it is left zero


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


def _images(job: Job, source: PreparedScan, numbers: list[int], prepared: Prepared, result: Result) -> list[Image]:
    scan, images = source.scan, []
    pictured = source.numbers[len(source.numbers) // 2] if job.picture is not None else None
    could_be_series = source.series_axis is None and series_axis(source.source.frame_axes) is not None
    solved = result.image[None] if source.series_axis is None else result.image
    for number, values, frame in zip(numbers, solved, prepared.frames, strict=True):
        if number not in source.positions:
            continue
        shown, reference, found, overview = values, None, None, None
        if source.reference is not None:
            if source.reference.is_of_coils and prepared.maps is not None:  # given maps have any norm
                shown = coil_images_magnitude(values, prepared.maps, len(scan.grid))
            reference = source.reference.read(number)
            found = scores(scan.crop(magnitude(shown, len(scan.grid))), reference)
        if number == pictured:
            overview = Overview(scan, frame, result, scan.crop(magnitude(shown, len(scan.grid))), reference, found)
        sampling = _sampling_digest(frame) if could_be_series else None
        images.append(Image(number, scan.crop(values), found, sampling, overview))
    return images


def run_task(job: Job, workers: Workers, source: PreparedScan, numbers: list[int], task_count: int) -> Outcome:
    threads = max(workers.cores // (workers.open_files * task_count), 1)
    request = along_axis(Request(job.options.settings, threads, job.options.sets), source.series_axis)

    def watch(stage: str, done: float) -> None:
        if workers.stop.is_set():
            raise CancelledError
        workers.stage(stage)
        if task_count == 1 and done:
            workers.progress(job, done)

    lack = None
    try:
        with (
            workers.budget.reserve(source.task_bytes),
            collect_warnings() as messages,
            watching(watch),
            diagnosed(source.is_diagnosed),
        ):
            announce("reading")
            prepared = source.prepare(numbers)
            is_series = source.series_axis is not None
            inputs = checked_inputs(
                prepared.frames,
                prepared.maps,
                is_series=is_series,
                shared=prepared.shared,
                off_resonance=prepared.off_resonance,
            )
            try:
                result = run_stages(inputs, request)
            except NoMapsError as error:
                messages.clear()
                result = blank_result(inputs, request)
                lack = NoMapsError(*error.args)  # without the traceback, which holds on to the frame's arrays
            images = _images(job, source, numbers, prepared, result)
    except ValueError as error:
        raise ValueError(f"{frames_label(numbers) if task_count > 1 else ''}{error}") from error
    maps = None
    if job.maps_output is not None:
        maps = result.maps.reshape(source.sets, -1, *source.scan.grid)
        maps = maps if prepared.mixing is None else mix_coils(np.linalg.pinv(prepared.mixing), maps, 1)
    assert result.misfit is not None
    return Outcome(numbers, images, result.settings, maps, float(result.misfit.max()), result.notes, messages, lack)
