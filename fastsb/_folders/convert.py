"""One input file to its outputs, streamed a few frames at a time."""

import collections
import contextlib
import dataclasses
import errno
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastsb._findings import Code, Finding, collect_warnings
from fastsb._folders.comparison import Scores, scale_warnings
from fastsb._folders.job import Job, Workers
from fastsb._folders.overview import Overview
from fastsb._folders.prepared import PreparedScan
from fastsb._folders.receipts import Receipt
from fastsb._folders.report import FileReport
from fastsb._folders.tasks import Image, Kept, frames_label, tasks_of
from fastsb._io.errors import reading
from fastsb._io.readers import bruker
from fastsb._io.save import check_target, reserved, staged
from fastsb._io.scan import first_along, place_of, series_axis
from fastsb._io.stack import Stack
from fastsb._runtime.atomic import is_partial, whole_file
from fastsb._runtime.spool import Spool
from fastsb._types import Array

_SPARE_TASKS = 2  # beyond one for each core, so that none waits while a frame is written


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
        self._series_axis = series_axis(source.source.frame_axes) if source.series_axis is None else None
        self._last_sampling: dict[int, int | None] = {}
        self._sampling_changes: collections.Counter[bool] = collections.Counter()

    def add(self, outcome: Kept, warnings: list[Finding]) -> None:
        self._misfit = max(self._misfit, outcome.misfit)
        for note in outcome.notes:
            self._noted[note].update(image.number for image in outcome.images)
        is_diagnosed = any(finding.code is Code.NOT_KSPACE for finding in self._of_the_file)
        for finding in warnings:
            if not (is_diagnosed and finding.code is Code.NOT_KSPACE):  # one diagnosis is enough
                self._warned[str(finding)].update(image.number for image in outcome.images)
        for image in outcome.images:
            for position in self._source.positions[image.number]:
                self.settings[position] = outcome.settings
            self.overview = image.overview or self.overview
            if image.scores is not None:
                self._scores.append(image.scores)
            self._follow_sampling(image)

    def _follow_sampling(self, image: Image) -> None:
        if self._series_axis is None:
            return
        axes = self._source.source.frame_axes
        series = first_along(axes, place_of(axes, image.number), [self._series_axis])
        if series in self._last_sampling:
            pair = (self._last_sampling[series], image.sampling)
            self._sampling_changes[None not in pair and pair[0] != pair[1]] += 1
        self._last_sampling[series] = image.sampling

    def report(self, job: Job, seconds: float) -> FileReport:
        count, every = len(self._source.numbers), set(self._source.numbers)
        noted = (note if numbers == every else frames_label(numbers) + note for note, numbers in self._noted.items())
        notes = (*self._source.scan.notes, *noted, *self.writer_notes)
        if self._sampling_changes[True] > self._sampling_changes[False]:
            notes += ("its frames are undersampled in different ways, so --series should give better images",)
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
    outcomes = runner.run(tasks_of(job, source, runner.cores // workers.open_files), ahead, watch)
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
