"""Jobs: finding the inputs, naming the outputs of each, and the workers that make them."""

import collections
import contextlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from fastsb._findings import one_line, printable
from fastsb._folders.comparison import check_overview
from fastsb._folders.options import AUXILIARY_FILES, Options
from fastsb._folders.report import FileReport
from fastsb._io import formats
from fastsb._io.formats import files_of, split_variable
from fastsb._io.save import check_format, output_files
from fastsb._pipeline.runner import Runner

_SCAN_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".mrd", ".dat", ".cfl", ".hdr")
_STRIPPED_SUFFIXES = (*_SCAN_SUFFIXES, ".list")  # other programs have lists too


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


def _is_scan(path: Path) -> bool:
    """Whether a file is a scan: by name, so that a damaged one is reported, or else by content."""
    if path.suffix.lower() in _SCAN_SUFFIXES and not path.is_dir():
        return True
    with contextlib.suppress(OSError, ValueError):
        return formats.recognise(path) not in (formats.CFL, formats.NPZ)  # other programs' documents are zips too
    return False


def _walk(folder: Path, output: Path) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise error

    for root, folders, names in os.walk(folder, onerror=fail):
        folders[:] = sorted(name for name in folders if name[0] != "." and Path(root, name).resolve() != output)
        # Links to folders are not followed, but one may be a scan, as Bruker's are.
        names += [name for name in folders if Path(root, name).is_symlink()]
        for path in (Path(root, name) for name in sorted(names) if name[0] != "."):
            is_our_output = (path.parent / ".fastsb").is_dir() and any(
                (path.parent / ".fastsb" / f"{name}.json").exists() for name in (path.name, f"{path.stem}.cfl")
            )
            if not is_our_output and _is_scan(path):
                yield path


def _stem(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _STRIPPED_SUFFIXES else path


def _without_common_folder(paths: list[Path]) -> list[Path]:
    """Keep the folders in which the paths differ, as they were given. A drive's name becomes a folder."""
    folders = [
        [re.sub(r"\W+", "_", part).strip("_") if part == path.anchor else part for part in path.parent.parts]
        for path in paths
    ]
    shared = len(os.path.commonprefix(folders))  # noqa: RUF071 - of lists, and not of characters
    return [
        Path(*(part for part in own[shared:] if part != os.pardir), _name(path))
        for own, path in zip(folders, paths, strict=True)
    ]


def _name(source: Path) -> str:
    """A Bruker scan is a folder, which may be given as "." or "..". Its name is its number."""
    return os.path.basename(os.path.abspath(source))


def name_outputs(inputs: Sequence[Path], output: Path, excluded: Sequence[Path]) -> dict[Path, Path]:
    """Each scan's output path within the folder, without a suffix.

    A folder's structure is kept. Scans that would share a name also get their own folders, then their own suffixes.
    """
    names: dict[Path, Path] = {}
    seen = {formats.source_of(path).resolve() for path in excluded}
    for given in inputs:
        for source in map(formats.source_of, _walk(given, output.resolve()) if given.is_dir() else [given]):
            if source.resolve() not in seen:
                seen.add(source.resolve())
                is_within = given in source.parents
                names[source] = _stem(source.relative_to(given) if is_within else Path(_name(source)))

    def clashes() -> list[list[Path]]:
        groups = collections.defaultdict(list)
        for source, name in names.items():
            groups[str(name).casefold()].append(source)
        return [group for group in groups.values() if len(group) > 1]

    for group in clashes():
        if len({source.parent for source in group}) > 1:
            names.update(zip(group, map(_stem, _without_common_folder(group)), strict=True))
    for group in clashes():
        names.update({source: Path(str(names[source]) + source.suffix.replace(".", "_")) for source in group})
    while groups := clashes():
        for group in groups:
            names.update({source: Path(f"{names[source]}_{number}") for number, source in enumerate(group, 1)})
    return names
