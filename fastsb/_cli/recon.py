"""fastsb recon"""

import argparse
import collections
import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

from fastsb._cli.console import Console, duration
from fastsb._cli.parser import SETTINGS
from fastsb._folders.job import Job
from fastsb._folders.options import Options
from fastsb._folders.report import REPORT_NAME, FileReport, by_misfit, write_report
from fastsb._folders.run import Meter, plan_jobs, run_here, run_on
from fastsb._io.errors import optional
from fastsb._io.formats import holds_scans
from fastsb._io.save import may_be_folder, output_suffix
from fastsb._runtime.executors import as_executor
from fastsb._settings import Settings

_CONNECT_SECONDS = 10
_MOST_NAMED = 10
_SERIES_ONLY = {"time_smoothing", "periodic", "lam_time", "time_weight"}


def _base_settings(arguments: argparse.Namespace) -> Settings:
    if arguments.paper:
        return Settings.paper(arguments.paper)
    return Settings.best() if arguments.best else Settings()


def _options(arguments: argparse.Namespace) -> Options:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    if "undersample" not in given and given.keys() & {"acceleration", "calibration_size"}:
        raise ValueError("--acceleration and --calibration-size need --undersample")
    if given.keys() & _SERIES_ONLY and not given.keys() & {"series", "spokes_per_frame"}:
        raise ValueError("--time-smoothing, --periodic, --lam-time and --time-weight need --series")
    changes = {name: given[name] for name in SETTINGS if name in given}
    if changes.get("normalize_to") == 0:
        changes["normalize_to"] = None
    chosen = {field.name: given[field.name] for field in dataclasses.fields(Options) if field.name in given}
    return Options(settings=dataclasses.replace(_base_settings(arguments), **changes), **chosen)


def _writes_one_file(arguments: argparse.Namespace) -> bool:
    output, inputs = Path(arguments.output), arguments.inputs
    if (output.is_dir() and not may_be_folder(output)) or arguments.output.endswith(("/", os.sep)):
        return False
    if len(inputs) > 1 or holds_scans(Path(inputs[0])):
        if output_suffix(output):
            raise ValueError(
                f"several inputs need a folder for their outputs, not {output}; choose their type with --format"
            )
        return False
    if output.suffix and (arguments.resume or arguments.scheduler or arguments.format):
        raise ValueError("--format, --resume and --scheduler need a folder as the output")
    return bool(output.suffix)


def _describe(console: Console, options: Options, report: FileReport, count: str = "") -> None:
    name = report.input
    if report.status == "skipped":
        if report.error is not None:
            console.say(f"{count}{name} skipped: {report.error}")
        return
    for message in report.warnings:
        console.say(f"fastsb: warning: {_about(report, message)}", is_problem=True)
    if report.error is not None:
        console.say(f"fastsb: error: {_about(report, report.error)}", is_problem=True)
    else:
        frames = f"{report.frames} frames in " * (report.frames > 1)
        console.say(f"{count}{name} -> {report.output} ({frames}{duration(report.seconds)})")
        for note in report.notes:
            console.say(f"  {note}")
        if report.nrmse is not None:
            reference = "the full scan's root sum of squares" if options.reference is None else "the reference"
            similarity = "" if report.ssim is None else f", SSIM: {report.ssim:.4f} over the whole image"
            console.say(f"  error against {reference} (NRMSE): {report.nrmse:.4f}{similarity}")


def _name_worst(console: Console, reports: list[FileReport]) -> None:
    if len(ranked := by_misfit(reports)) > 1:
        console.say("highest misfit (most scans are under 0.2):")
        for report in ranked[:_MOST_NAMED]:
            console.say(f"  {report.misfit:.2f}  {report.input}")


def _about(report: FileReport, message: str) -> str:
    return message if report.input in message else f"{report.input}: {message}"


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    distributed = optional("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield as_executor(client)


def _meter(console: Console, jobs: list[Job]) -> Meter:
    """Return what moves the bar on, by each job's share of the bytes."""
    sizes = {job.source: job.size for job in jobs}
    total, reached = sum(sizes.values()), dict.fromkeys(sizes, 0.0)

    def meter(job: Job, fraction: float) -> None:
        step, reached[job.source] = fraction - reached[job.source], fraction
        console.advance(step * sizes[job.source] / total)

    return meter


def _run_folder(arguments: argparse.Namespace, options: Options, console: Console) -> int:
    began, folder = time.perf_counter(), Path(arguments.output)
    is_one_file = len(arguments.inputs) == 1 and not holds_scans(Path(arguments.inputs[0]))
    may_be_meant_as_file = is_one_file and not folder.exists() and not arguments.output.endswith(("/", os.sep))
    jobs = plan_jobs(
        list(map(Path, arguments.inputs)), folder, options, arguments.format or "npy", arguments.force, arguments.resume
    )
    if may_be_meant_as_file:
        console.say(
            f"-o {folder} has no suffix, so it makes a folder; for one file, write {folder}.npy or {folder}.cfl"
        )
    meter, reports = _meter(console, jobs), list[FileReport]()

    def finished(report: FileReport) -> None:
        reports.append(report)
        _describe(console, options, report, f"[{len(reports)}/{len(jobs)}] ")

    try:
        if arguments.scheduler is None:
            run_here(jobs, arguments.threads, finished, meter, console.stage)
        else:
            with _cluster(arguments.scheduler) as executor:
                run_on(executor, jobs, arguments.threads or 1, finished, meter)
    finally:
        if reports:
            counts = collections.Counter(report.status for report in reports)
            summary = ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
            console.say(
                f"{summary} of {len(jobs)} in {duration(time.perf_counter() - began)}; report: {folder / REPORT_NAME}"
            )
            write_report(folder, reports)
            _name_worst(console, reports)
    return int(any(report.status == "failed" for report in reports))


def run(arguments: argparse.Namespace) -> int:
    options, console = _options(arguments), Console(arguments.quiet)
    with console.running(arguments.threads):
        if not _writes_one_file(arguments):
            return _run_folder(arguments, options, console)
        maps, picture = (None if name is None else Path(name) for name in (options.save_maps, options.picture))
        job = Job(Path(arguments.inputs[0]), Path(arguments.output), maps, picture, options, arguments.force)
        job.check_formats()
        (report,) = run_here([job], arguments.threads, meter=_meter(console, [job]), stage=console.stage)
        _describe(console, options, report)
        return int(report.status == "failed")
