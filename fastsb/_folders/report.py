"""What became of each file."""

import dataclasses
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from fastsb import _migrations
from fastsb._runtime.atomic import locked, whole_file
from fastsb._version import __version__

REPORT_NAME = "fastsb-report.json"


@dataclass(frozen=True)
class FileReport:
    """One input's outcome.

    Attributes
    ----------
    input, output
        The paths, beginning as they were given. The folders above those are never recorded.
    status
        "done", "skipped" or "failed". `error` gives the cause of a failure, and the reason for skipping a scan of a
        Bruker study. It is None for an output that `resume` kept.
    notes
        What was assumed or done while reading, and what was repaired.
    nrmse
        With `reference` or `undersample`, the mean over the frames of the error against the reference. For a fully
        sampled scan, that is the root sum of squares of its coil images.
    ssim
        The structural similarity to the same reference, over the whole image.
    misfit
        The peak of `Result.misfit` over all frames. None if the file failed.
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


def by_misfit(reports: list[FileReport]) -> list[FileReport]:
    """The files that have a misfit, the worst first."""
    measured = [report for report in reports if isinstance(report.misfit, float | int)]
    return sorted(measured, key=lambda report: -(report.misfit or 0))


def _read_entries(folder: Path) -> list[dict[str, Any]]:
    try:
        entries = filter(from_record, json.loads((folder / REPORT_NAME).read_text())["files"])
        return [entry if "name" in entry else _migrations.report_entry(entry, folder) for entry in entries]
    except (OSError, ValueError, TypeError, KeyError):
        return []


def _merged(folder: Path, earlier: list[dict[str, Any]], new: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Keep an entry for each output that is still there, and for each other input whose last run gave none."""
    searched = {Path(entry["input"]).parent for entry in new} - {Path()}
    outputs, failures = {}, {}
    for entry in earlier:
        source = Path(entry["input"])
        if entry.get("frames") or entry.get("error") is None:
            if (folder / entry["name"]).exists():
                outputs[entry["name"]] = entry
        elif source.parent not in searched or source.exists():
            failures[entry["name"], entry["input"]] = entry
    for entry in new:
        name = entry["name"]
        failures.pop((name, entry["input"]), None)
        if entry["error"] is None:
            outputs[name] = entry
        elif name in outputs and outputs[name]["input"] == entry["input"]:  # the findings still describe the output
            outputs[name] |= {"status": entry["status"], "error": entry["error"]}
        else:
            failures[name, entry["input"]] = entry
    return sorted([*failures.values(), *outputs.values()], key=lambda entry: str(entry["name"]))


def write_report(folder: Path, reports: list[FileReport]) -> None:
    """Add a run's reports to those that earlier runs, and others at the same time, have left in the folder."""
    new = [
        {"name": Path(os.path.relpath(report.output, folder)).as_posix(), **dataclasses.asdict(report)}
        for report in reports
    ]
    with locked([folder / REPORT_NAME]), whole_file(folder / REPORT_NAME) as partial:
        entries = _merged(folder, _read_entries(folder), new)
        ranked = by_misfit(list(filter(None, map(from_record, entries))))
        ranking = [{"input": report.input, "misfit": report.misfit} for report in ranked]
        content = {"format": 1, "fastsb_version": __version__, "by_misfit": ranking, "files": entries}
        partial.write_text(json.dumps(content, indent=1) + "\n")
