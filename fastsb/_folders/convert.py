"""One input file to its outputs, streamed a few frames at a time."""

import collections
import contextlib
import dataclasses
import errno
import functools
import statistics
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastsb._calls.reconstruct import along_axis
from fastsb._coils import mix_coils
from fastsb._findings import Code, Finding, collect_warnings
from fastsb._folders.comparison import Overview, Scores, coil_images_magnitude, magnitude, scale_warnings, scores
from fastsb._folders.job import Job, Workers
from fastsb._folders.prepared import PreparedScan
from fastsb._folders.receipts import Receipt
from fastsb._folders.report import FileReport
from fastsb._io.errors import reading
from fastsb._io.readers import bruker
from fastsb._io.save import check_target, reserved, staged
from fastsb._io.stack import Spool, Stack
from fastsb._pipeline.inputs import Request
from fastsb._pipeline.planner import Group
from fastsb._pipeline.runner import Task
from fastsb._result import Result
from fastsb._runtime.atomic import is_partial, whole_file
from fastsb._settings import Settings
from fastsb._types import Array

_SPARE_TASKS = 2  # beyond one for each core, so that none waits while a frame is written


class Image(NamedTuple):
    number: int
    values: Array
    scores: Scores | None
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


def _kept(job: Job, source: PreparedScan, numbers: list[int], group: Group, result: Result) -> Kept:
    scan, images = source.scan, []
    pictured = source.middle if job.picture is not None else None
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
        images.append(Image(number, scan.crop(values), found, overview))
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


class _Findings:
    """What the frames of a file tell, beside their images."""

    def __init__(self, source: PreparedScan, of_the_file: list[Finding]) -> None:
        self._source, self._of_the_file = source, of_the_file
        self.settings = [source.options.settings] * len(source.numbers)
        self.overview: Overview | None = None
        self.writer_notes: list[str] = []
        self._scores: list[Scores] = []
        self._misfit = 0.0
        self._noted: dict[str, set[int]] = collections.defaultdict(set)
        self._warned: dict[str, set[int]] = collections.defaultdict(set)

    def add(self, outcome: Kept, warnings: list[Finding]) -> None:
        self._misfit = max(self._misfit, outcome.misfit)
        for note in outcome.notes:
            self._noted[note].update(image.number for image in outcome.images)
        is_diagnosed = any(finding.code is Code.NOT_KSPACE for finding in self._of_the_file)
        if any(image.number == self._source.middle for image in outcome.images):
            self._source.refuse_wrong_image(warnings)
        for finding in warnings:
            if not (is_diagnosed and finding.code is Code.NOT_KSPACE):  # one diagnosis is enough
                self._warned[str(finding)].update(image.number for image in outcome.images)
        for image in outcome.images:
            for position in self._source.positions[image.number]:
                self.settings[position] = outcome.settings
            self.overview = image.overview or self.overview
            if image.scores is not None:
                self._scores.append(image.scores)

    def report(self, job: Job, seconds: float) -> FileReport:
        count, every = len(self._source.numbers), set(self._source.numbers)
        noted = (note if numbers == every else frames_label(numbers) + note for note, numbers in self._noted.items())
        notes = (*self._source.scan.notes, *noted, *self.writer_notes)
        of_frames = list(self._warned)
        if len(self._source.tasks) > 1:
            of_frames = [frames_label(numbers) + message for message, numbers in self._warned.items()]
        warnings = (*map(str, self._of_the_file), *of_frames, *scale_warnings(self._scores))
        errors = [scores.nrmse for scores in self._scores]
        similarities = [scores.ssim for scores in self._scores if scores.ssim is not None]
        report = FileReport(
            str(job.source), str(job.output), "done", None, count, seconds, notes, warnings,
            statistics.fmean(errors) if errors else None, statistics.fmean(similarities) if similarities else None,
            round(self._misfit, 4),
        )  # fmt: skip
        return job.as_given(report)


def _solved(
    job: Job, workers: Workers, source: PreparedScan, findings: _Findings, maps: Spool
) -> Iterator[tuple[int, Array]]:
    """Each image with its position in the output, as they are finished."""
    runner, count = workers.runner, len(source.tasks)

    def watch(stage: str, done: float) -> None:
        workers.stage(stage)
        if count == 1 and done:
            workers.progress(job, done)

    # A series is many times the size of a frame, so none waits to be written.
    ahead = runner.cores + (_SPARE_TASKS if source.series_axis is None else 0)
    outcomes = runner.run(
        tasks_of(job, source, runner.cores // workers.open_files),
        ahead,
        watch,
        count if workers.open_files == 1 else None,
    )
    for done, (outcome, warnings, _) in enumerate(outcomes, 1):
        findings.add(outcome, warnings)
        workers.progress(job, done / count)
        for image in outcome.images:
            for position in source.positions[image.number]:
                if outcome.maps is not None:
                    maps.put(position, outcome.maps)
                yield position, image.values


def _convert(job: Job, workers: Workers, receipt: Receipt | None, warnings: list[Finding]) -> FileReport:
    began, options = time.perf_counter(), job.options
    workers.stage("reading")
    source = PreparedScan(job.source, options, slices_at_once=workers.runner.cores + 1)
    scan, findings = source.scan, _Findings(source, warnings)
    sets = {"set": source.sets} if source.sets > 1 else {}
    plain = Stack((), scan.frame_axes, sets, scan.image_grid, np.dtype(np.complex64), scan, findings.settings)
    maps_stack = dataclasses.replace(plain, inner=sets | {"coil": scan.coils}, grid=scan.grid)
    image_spool = Spool(job.output.parent, np.complex64)
    maps_spool = Spool((job.maps_output or job.output).parent, np.complex64)
    with image_spool, maps_spool, contextlib.ExitStack() as renamings:  # they happen in reverse, so the image is last
        images = image_spool.in_order(_solved(job, workers, source, findings, maps_spool))
        stack = dataclasses.replace(
            plain, frames=images, phase=options.phase, sidecar=options.sidecar, notes=findings.writer_notes
        )
        partials = renamings.enter_context(staged(job.output, stack))
        if job.maps_output is not None:
            maps = (each.reshape(maps_stack.frame_shape) for each in maps_spool)
            partials |= renamings.enter_context(staged(job.maps_output, dataclasses.replace(maps_stack, frames=maps)))
        if job.picture is not None and findings.overview is not None:
            partials[job.picture] = renamings.enter_context(whole_file(job.picture))
            findings.overview.write(partials[job.picture], job.picture.suffix)
        report = findings.report(job, time.perf_counter() - began)
        if receipt is not None:
            receipt.write(partials, report)
    return report


def _check_target(job: Job, target: Path, receipt: Receipt | None) -> None:
    """Refuse to replace anything, unless forced, but what an earlier run on this input wrote and nobody has edited."""
    check_target(target, job.inputs, force=job.force or receipt is not None)
    if job.force or receipt is None or not target.exists():
        return
    if not (job.resume or receipt.is_from_this_run):
        cause = "the output exists; pass --resume (resume=True) to do only what is missing or changed, or --force"
    elif not receipt.is_for_this_input:
        cause = "the output exists, and was not made from this input; pass --force (force=True)"
    elif not receipt.wrote(target):
        cause = "the output has been edited or damaged since it was written; pass --force (force=True)"
    else:
        return
    raise FileExistsError(errno.EEXIST, f"{cause} to replace it", str(target))


def run_job(job: Job, workers: Workers) -> FileReport:
    """Whatever goes wrong with the file is in the report."""
    skipped = job.as_given(FileReport(str(job.source), str(job.output), "skipped"))
    try:
        with reading(job.source):
            if job.was_found and (reason := bruker.why_no_image(job.source)):
                return job.as_given(dataclasses.replace(skipped, error=reason))
        if job.run is not None:
            job.output.parent.mkdir(parents=True, exist_ok=True)
        with reserved(job.targets, workers.runner.stop.is_set):
            receipt = None if job.run is None else Receipt(job)
            # A cluster runs a job again when its worker dies, perhaps after the output was finished.
            if receipt is not None and (job.resume or receipt.is_from_this_run) and receipt.is_up_to_date:
                kept = dataclasses.replace(receipt.report or skipped, input=skipped.input, output=skipped.output)
                return dataclasses.replace(kept, status="done" if receipt.is_from_this_run else "skipped")
            for target in job.targets:
                _check_target(job, target, receipt)
            with collect_warnings() as warnings:
                return _convert(job, workers, receipt, warnings)
    except Exception as error:
        if isinstance(error, OSError) and (error.filename is None or is_partial(Path(str(error.filename)))):
            error.filename = str(job.output)
        return job.failed(error)
