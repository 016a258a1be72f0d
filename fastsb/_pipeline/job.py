"""One input file to its outputs, streamed a few frames at a time."""

import contextlib
import dataclasses
import functools
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from fastsb._calibration.preparation import mix_coils
from fastsb._io import cfl
from fastsb._io.companions import split_variable
from fastsb._io.save import check_format, check_target, output_files, write_stack
from fastsb._io.stack import Stack
from fastsb._pipeline.frames import FramePipeline
from fastsb._pipeline.options import Options
from fastsb._pipeline.overview import Overview, check_overview
from fastsb._pipeline.receipts import Receipt
from fastsb._pipeline.report import FileReport
from fastsb._result import Progress
from fastsb._runtime.atomic import remove_partials
from fastsb._runtime.memory import Budget
from fastsb._runtime.messages import one_line
from fastsb._runtime.pool import in_order
from fastsb._settings import Settings
from fastsb._types import Array, collect_warnings


def files_of(path: Path) -> tuple[Path, ...]:
    if not path.name:
        return ()
    return (path,) if path.is_file() and path.suffix.lower() not in (".cfl", ".hdr") else cfl.pair(path)


def companion_files(options: Options) -> list[Path]:
    named = (options.maps, options.mask, options.calibration, options.noise_scan)
    return [file for name in named if name is not None for file in files_of(split_variable(name)[0])]


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    maps_output: Path | None
    picture: Path | None
    options: Options
    force: bool
    resume: bool = False
    run: str | None = None  # names the batch; without it, no receipt is kept

    @property
    def targets(self) -> list[Path]:
        """The image's data come last."""
        return [file for path in (self.picture, self.maps_output, self.output) if path for file in output_files(path)]

    def failed(self, error: BaseException) -> FileReport:
        return FileReport(str(self.source), str(self.output), "failed", one_line(error))

    def check_formats(self) -> None:
        for path in filter(None, (self.output, self.maps_output)):
            check_format(path, holds_maps=path is self.maps_output)
        if self.picture is not None:
            check_overview(self.picture)
        if len(set(map(Path.resolve, self.targets))) < len(self.targets):
            raise ValueError("the image, the maps and the picture need different names")


class Crew(NamedTuple):
    """What the jobs of one process share."""

    pool: Executor
    cores: int
    files: int  # that are open at a time
    budget: Budget
    stop: threading.Event
    progress: Callable[[Job, float], None]


class _Outcome(NamedTuple):
    image: Array
    settings: Settings
    maps: Array | None
    overview: Overview | None
    error: float | None
    warnings: list[str]


def _solve(job: Job, crew: Crew, pipeline: FramePipeline, position: int) -> _Outcome:
    count, number = len(pipeline.numbers), pipeline.numbers[position]
    label = f"frame {number}: " if count > 1 else ""

    def watch(progress: Progress) -> None:
        if crew.stop.is_set():
            raise CancelledError
        if count == 1:
            crew.progress(job, progress.iteration / job.options.settings.n_outer)

    try:
        with crew.budget.share(pipeline.frame_bytes), collect_warnings() as messages:
            solved = pipeline.solve(number, max(crew.cores // (crew.files * count), 1), watch)
    except ValueError as error:
        raise ValueError(f"{label}{error}") from error
    maps = None
    if job.maps_output is not None:  # for the file's own coils, so that --maps takes them back
        maps = solved.result.maps.reshape(pipeline.sets, *solved.kspace.shape)
        maps = maps if solved.mixing is None else mix_coils(np.linalg.pinv(solved.mixing), maps, 1)
    overview = Overview(solved, pipeline.scan) if job.picture is not None and position == count // 2 else None
    image = pipeline.scan.crop(solved.result.image)
    return _Outcome(image, solved.result.settings, maps, overview, solved.error, [label + text for text in messages])


def _convert(job: Job, crew: Crew, receipt: Receipt | None, spool: IO[bytes] | None, warnings: list[str]) -> FileReport:
    pipeline = FramePipeline(job.source, job.options)
    scan, count = pipeline.scan, len(pipeline.numbers)
    errors: list[float] = []
    overviews: list[Overview] = []
    settings: list[Settings] = []

    def images() -> Iterator[Array]:
        tasks = (functools.partial(_solve, job, crew, pipeline, position) for position in range(count))
        for outcome in in_order(crew.pool, tasks, crew.cores + 2):
            settings.append(outcome.settings)
            warnings.extend(outcome.warnings)
            errors.extend([] if outcome.error is None else [outcome.error])
            overviews.extend([] if outcome.overview is None else [outcome.overview])
            if spool is not None and outcome.maps is not None:
                spool.write(np.ascontiguousarray(outcome.maps).data)
            crew.progress(job, len(settings) / count)
            yield outcome.image

    sets = {"set": pipeline.sets} if pipeline.sets > 1 else {}
    stack = Stack(images(), scan.frame_axes, sets, scan.image_grid, np.dtype(np.complex64), scan, settings)

    def finish(data: Path) -> None:
        if spool is not None and job.maps_output is not None:
            spool.seek(0)
            maps = dataclasses.replace(stack, inner=sets | {"coil": scan.coils}, grid=scan.grid)
            size = 8 * int(np.prod(maps.frame_shape))
            frames = (np.frombuffer(spool.read(size), np.complex64).reshape(maps.frame_shape) for _ in range(count))
            write_stack(job.maps_output, dataclasses.replace(maps, frames=frames))
        if job.picture is not None:
            overviews[0].write(job.picture)
        if receipt is not None:
            receipt.write(data)

    if receipt is not None:
        receipt.write(None)
    write_stack(job.output, stack, finish)
    nrmse = float(np.mean(errors)) if errors else None
    return FileReport(str(job.source), str(job.output), "done", None, count, 0.0, scan.notes, tuple(warnings), nrmse)


def run_job(job: Job, crew: Crew) -> FileReport:
    """Whatever goes wrong with the file is in the report."""
    began = time.perf_counter()
    try:
        inputs = [*files_of(job.source), *companion_files(job.options)]
        receipt, force = None, job.force
        if job.run is not None:
            job.output.parent.mkdir(parents=True, exist_ok=True)
            receipt = Receipt(job.source, inputs, job.output, job.options, job.run)
            # A cluster runs a job again when its worker dies, perhaps after the output was finished.
            if job.resume or receipt.is_from_this_run:
                if receipt.vouches_for(job.targets[-1]) and all(map(Path.is_file, job.targets)):
                    return FileReport(
                        str(job.source), str(job.output), "done" if receipt.is_from_this_run else "skipped"
                    )
                force = force or receipt.claims_output
        for target in job.targets:
            check_target(target, inputs, force)
            remove_partials(target)
        with contextlib.ExitStack() as stack:
            spool = stack.enter_context(tempfile.TemporaryFile(dir=job.maps_output.parent)) if job.maps_output else None
            report = _convert(job, crew, receipt, spool, stack.enter_context(collect_warnings()))
    except Exception as error:
        if isinstance(error, OSError) and (error.filename is None or str(error.filename).endswith(".partial")):
            error.filename = str(job.output)
        return job.failed(error)
    return dataclasses.replace(report, seconds=time.perf_counter() - began)
