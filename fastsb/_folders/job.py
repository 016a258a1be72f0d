"""One input file, the outputs that are wanted of it, and the workers that make them."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from fastsb._findings import one_line, printable
from fastsb._folders.options import AUXILIARY_FILES, Options
from fastsb._folders.overview import check_overview
from fastsb._folders.report import FileReport
from fastsb._io.formats import files_of, split_variable
from fastsb._io.save import check_format, output_files
from fastsb._pipeline.runner import Runner


def auxiliary_files(options: Options) -> list[Path]:
    named = filter(None, (getattr(options, name) for name in AUXILIARY_FILES))
    return [file for name in named for file in files_of(split_variable(name)[0])]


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
    was_found: bool = False  # within a folder, and not named by the user
    base: Path | None = None  # the working folder, where that has been put in front of the paths that were given

    @property
    def inputs(self) -> list[Path]:
        return [*files_of(self.source), *auxiliary_files(self.options)]

    @property
    def size(self) -> int:
        """The input's bytes, as a measure of the work. It is never zero."""
        try:
            return 1 + sum(file.stat().st_size for file in files_of(self.source) if file.is_file())
        except (OSError, ValueError):  # the job's report will say why
            return 1

    @property
    def data(self) -> Path:
        """The one of the output's files that holds the image."""
        return output_files(self.output)[-1]

    @property
    def targets(self) -> list[Path]:
        files = [] if self.picture is None else [self.picture]
        if self.maps_output is not None:
            files += output_files(self.maps_output)
        return [*files, *output_files(self.output, phase=self.options.phase, sidecar=self.options.sidecar)]

    def failed(self, error: BaseException) -> FileReport:
        return self.as_given(FileReport(str(self.source), str(self.output), "failed", one_line(error)))

    def as_given(self, report: FileReport) -> FileReport:
        """Take the working folder out of a report again. Reports are shared, and folders are named after patients."""
        if self.base is None or not self.base.name:
            return report
        spellings = (str(self.base), printable(str(self.base)), repr(str(self.base))[1:-1])
        folder = "|".join(r"\s+".join(map(re.escape, spelling.split())) for spelling in spellings)
        pattern = re.compile(rf"(?<![\w.-])(?:{folder})(?:({re.escape(os.sep)}+)|(?![\w.-]))")

        def shortened(text: str) -> str:
            return pattern.sub(lambda found: "" if found[1] else os.curdir, text)

        return replace(
            report,
            input=shortened(report.input),
            output=shortened(report.output),
            error=report.error and shortened(report.error),
            notes=tuple(map(shortened, report.notes)),
            warnings=tuple(map(shortened, report.warnings)),
        )

    def check_formats(self) -> None:
        check_format(self.output, phase=self.options.phase)
        if self.maps_output is not None:
            check_format(self.maps_output, holds_maps=True)
        if self.picture is not None:
            check_overview(self.picture)
        if len(set(map(Path.resolve, self.targets))) < len(self.targets):
            raise ValueError("the image, the maps and the picture need different names")


class Workers(NamedTuple):
    """What the jobs of one process have in common."""

    runner: Runner  # solves their frames
    open_files: int
    progress: Callable[[Job, float], None]
    stage: Callable[[str], object]
