"""What became of each file."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fastsb._runtime.atomic import whole_file
from fastsb._version import __version__

REPORT_NAME = "fastsb-report.json"


@dataclass(frozen=True)
class FileReport:
    """One input's outcome.

    Attributes
    ----------
    status
        "done", "skipped" (by `resume`) or "failed", in which case `error` gives the cause.
    notes
        What was assumed or done while reading.
    nrmse
        With `undersample`, the mean over the frames of the error against the fully sampled image.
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


def write_report(path: Path, reports: list[FileReport]) -> None:
    content = {"format": 1, "fastsb_version": __version__, "files": [dataclasses.asdict(report) for report in reports]}
    with whole_file(path) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n")
