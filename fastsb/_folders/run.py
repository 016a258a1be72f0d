"""Running jobs on this machine's cores, or on an executor's workers."""

import dataclasses
import os
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, as_completed
from pathlib import Path
from typing import Any

from fastsb._checks import arguments
from fastsb._folders.job import Job, Workers, auxiliary_files, name_outputs
from fastsb._folders.options import AUXILIARY_FILES, Options
from fastsb._folders.processes import Crew
from fastsb._folders.report import FileReport, write_report
from fastsb._io.formats import files_of, source_of
from fastsb._pipeline.runner import thread_runner
from fastsb._runtime.executors import as_executor, thread_executor
from fastsb._types import PathLike

Listener = Callable[[FileReport], object]
Meter = Callable[[Job, float], None]


def _ignore(*_: object) -> None:
    pass


def _collect(futures: dict[Future[FileReport], Job], finished: Listener, meter: Meter) -> list[FileReport]:
    reports = {}
    try:
        for future in as_completed(futures):
            try:
                reports[future] = future.result()
            except Exception as error:  # the executor lost the job
                reports[future] = futures[future].failed(error)
            meter(futures[future], 1.0)
            finished(reports[future])
    finally:
        for future in futures:
            future.cancel()
    return [reports[future] for future in futures]


def run_here(
    jobs: Sequence[Job],
    threads: int | None,
    finished: Listener = _ignore,
    meter: Meter = _ignore,
    stage: Callable[[str], object] = _ignore,
) -> list[FileReport]:
    """A thread for each open file reads and writes it, and all their frames share one thread for each core.

    In a long run, the files' threads hand them to worker processes.
    """
    cores = arguments.thread_count(threads)
    files = min(cores, len(jobs))
    with (
        thread_runner(cores) as runner,
        thread_executor(files, runner.stop) as file_threads,
        Crew(jobs, Workers(runner, files, meter, stage)) as crew,
    ):
        return _collect({file_threads.submit(crew.run, job): job for job in jobs}, finished, meter)


def reconstruct_on_worker(job: Job, threads: int) -> FileReport:
    return run_here([job], threads)[0]


def run_on(
    executor: Executor, jobs: Sequence[Job], threads: int, finished: Listener = _ignore, meter: Meter = _ignore
) -> list[FileReport]:
    return _collect({executor.submit(reconstruct_on_worker, job, threads): job for job in jobs}, finished, meter)


def plan_jobs(
    inputs: Sequence[Path], folder: Path, options: Options, format: str, force: bool, resume: bool
) -> list[Job]:
    """Paths are made absolute, since a cluster's workers have other working folders."""
    base = Path.cwd()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"the output must be a folder, and {folder} is a file")
    named: dict[str, Any] = {
        name: os.path.join(base, given) for name in AUXILIARY_FILES if (given := getattr(options, name)) is not None
    }
    options, run = dataclasses.replace(options, **named), uuid.uuid4().hex
    for ending in filter(None, (options.save_maps, options.picture)):
        if Path(ending).name != ending:
            raise ValueError(
                f"for a folder of outputs, give an ending for each one's name, such as maps.npy; got {ending}"
            )
    jobs, sources = [], {source_of(path).resolve() for path in inputs}
    companions = [file for file in auxiliary_files(options) if source_of(file).resolve() not in sources]
    for source, name in name_outputs(inputs, folder, companions).items():
        stem, was_found = base / folder / name, source.resolve() not in sources
        maps, picture = (Path(f"{stem}_{end}") if end else None for end in (options.save_maps, options.picture))
        output = Path(f"{stem}.{format.lstrip('.')}")
        jobs.append(Job(base / source, output, maps, picture, options, force, resume, run, was_found, base))
    if not jobs:
        raise ValueError(f"found no scans in {', '.join(map(str, inputs)) or 'an empty list of inputs'}")
    jobs[0].check_formats()
    owners = {file.resolve(): job for job in jobs for file in files_of(job.source)}
    for job in jobs:
        for target in job.targets:
            if owners.setdefault(target.resolve(), job) is not job:
                raise ValueError(f"{target} would be written for {job.source.name}, and belongs to another input")
    folder.mkdir(parents=True, exist_ok=True)
    return jobs


def reconstruct_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    options: Options | None = None,
    format: str = "npy",
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
    resume: bool = False,
) -> list[FileReport]:
    """Reconstruct files, and the scans within folders, into the folder `output`, as `fastsb recon` does.

    A bad file does not raise: its report says "failed", and the rest go on. The reports are also added to
    fastsb-report.json in the folder. Of a Bruker study, the scans that hold no Cartesian image are "skipped".

    Parameters
    ----------
    format
        The outputs' suffix; see `save`.
    workers
        How many cores to use. None means all that this process may run on. A long run of many files starts a
        worker process for each; the script needs no main guard.
    executor
        A `concurrent.futures.Executor` or a Dask client. Its workers read and write whole files, each on
        `workers or 1` threads, so they must see the same paths.
    force
        Replace existing outputs.
    resume
        Keep the outputs that are up to date, and redo those whose input, options or release of fastsb have changed.
        An output that has been edited is replaced only with `force`.

    Returns
    -------
    list of FileReport
        One for each input.

    Examples
    --------
    >>> np.save("a.npy", fastsb.simulate_kspace(fastsb.simulate_object((64, 64)), fastsb.simulate_maps((64, 64), 4)))
    >>> [report.status for report in fastsb.reconstruct_files("a.npy", "images", format="png")]
    ['done']
    """
    if not isinstance(options, Options | None):
        raise TypeError(f"options must be a fastsb.Options or None, not {type(options).__name__}")
    workers = None if workers is None else arguments.integer("workers", workers, 1)
    paths = [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))
    jobs = plan_jobs(paths, Path(output), options or Options(), format, force, resume)
    reports = run_here(jobs, workers) if executor is None else run_on(as_executor(executor), jobs, workers or 1)
    write_report(Path(output), reports)
    return reports
