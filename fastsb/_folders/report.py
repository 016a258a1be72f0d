"""What became of each file."""

import collections
import dataclasses
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from fastsb._runtime.atomic import whole_file
from fastsb._runtime.paths import relative_path
from fastsb._version import __version__

REPORT_NAME = "fastsb-report.json"


@dataclass(frozen=True)
class FileReport:
    """One input's outcome.

    Attributes
    ----------
    status
        "done", "skipped" or "failed". `error` gives the cause of a failure, and the reason for skipping a scan of a
        Bruker study. It is None for an output that `resume` kept.
    notes
        What was assumed or done while reading, and what was repaired.
    nrmse
        With `reference` or `undersample`, the mean over the frames of the error against that image, or the full scan's.
    ssim
        The structural similarity to the same.
    misfit
        The peak of `Result.misfit` over all frames. None if the file failed, or release 0.1 or 0.2 made its output.
    """

    input: str
    output: str
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    frames: int = 0
    seconds: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    nrmse: float | None = None
    ssim: float | None = None
    misfit: float | None = None


def from_record(record: Any) -> FileReport | None:
    """A report as it was stored, by any release. None if it is damaged."""
    try:
        known = {field.name: record[field.name] for field in dataclasses.fields(FileReport) if field.name in record}
        known |= {name: tuple(record[name]) for name in ("notes", "warnings")}
        known |= {name: str(record[name]) for name in ("input", "output")}
        return FileReport(**known)
    except (TypeError, KeyError):
        return None


def read_report(folder: Path) -> list[FileReport]:
    try:
        records = list(json.loads((folder / REPORT_NAME).read_text())["files"])
    except (OSError, ValueError, TypeError, KeyError):
        return []
    return list(filter(None, map(from_record, records)))


def as_kept(earlier: FileReport, now: FileReport) -> FileReport:
    """What was found when the output was made, under today's names and status."""
    return dataclasses.replace(earlier, input=now.input, output=now.output, status=now.status, error=None)


def by_misfit(reports: list[FileReport]) -> list[FileReport]:
    """The files that have a misfit, the worst first."""
    measured = [report for report in reports if isinstance(report.misfit, float | int)]
    return sorted(measured, key=lambda report: -(report.misfit or 0))


def _lies_in(folder: Path, entry: FileReport) -> bool:
    return Path(entry.output).is_relative_to(os.path.abspath(folder))


def _with_earlier(folder: Path, reports: list[FileReport]) -> tuple[list[FileReport], list[FileReport]]:
    """A resumed run's reports, completed from the folder's last report; and that one's entries for other files."""
    by_name = collections.defaultdict(list)
    for entry in read_report(folder):
        by_name[Path(entry.output).name].append(entry)
    completed = []
    for report in reports:
        within = Path(relative_path(report.output, folder)).parts  # the folder may have moved
        namesakes = by_name[within[-1]]
        matches = [entry for entry in namesakes if Path(entry.output).parts[-len(within) :] == within]
        matches = [entry for entry in matches if entry.output == report.output or not _lies_in(folder, entry)]
        if matches:
            earlier = min(matches, key=lambda entry: len(entry.output))
            namesakes.remove(earlier)
            if report.status == "skipped" and not report.frames and report.error is None:
                report = as_kept(earlier, report)
        completed.append(report)
    others = [entry for namesakes in by_name.values() for entry in namesakes]
    return completed, [entry for entry in others if os.path.exists(entry.input if entry.error else entry.output)]


def write_report(folder: Path, reports: list[FileReport], resume: bool) -> list[FileReport]:
    """Write the folder's report, and return its entries. A resumed run loses nothing that the last one reported."""
    reports, others = _with_earlier(folder, reports) if resume else (reports, [])
    entries = sorted(reports + others, key=lambda report: report.input) if others else reports
    ranking = [{"input": entry.input, "misfit": entry.misfit} for entry in by_misfit(entries)]
    files = list(map(dataclasses.asdict, entries))
    content = {"format": 1, "fastsb_version": __version__, "by_misfit": ranking, "files": files}
    with whole_file(folder / REPORT_NAME) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n")
    return reports
