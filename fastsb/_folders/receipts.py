"""What `resume` goes by: beside each output, a hidden record of what it was made from, and of its own content."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from fastsb import _migrations
from fastsb._folders.job import Job
from fastsb._folders.options import AUXILIARY_FILES, Options
from fastsb._folders.report import FileReport, from_record
from fastsb._io.formats import split_variable
from fastsb._runtime.atomic import members, whole_file
from fastsb._version import __version__

_FORMAT = 3
_PROBES = 16
_PROBE_BYTES = 4096


def _stamp(file: Path) -> list[int]:
    """A file's size and time both survive its renaming."""
    status = file.stat()
    return [status.st_size, status.st_mtime_ns]


def _digest(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _identity(path: Path) -> object:
    """Take an input's size, time and a few probes. Reading it whole would cost as much as many reconstructions."""
    if not path.is_file():
        return None
    stamp = _stamp(path)
    with path.open("rb") as file:
        probes = [(file.seek(stamp[0] * probe // _PROBES), file.read(_PROBE_BYTES)) for probe in range(_PROBES)]
    return stamp, probes


def _checksum(place: str) -> str:
    """Folders are often named after a patient. This tells two paths apart, and is too short to hold either."""
    return hashlib.sha256(os.fsencode(place)).hexdigest()[:8]


def _place(job: Job) -> str:
    """Find the way from the output to the input, which stays the same when a study is moved as a whole."""
    try:
        return os.path.relpath(job.source, job.output.parent)
    except ValueError:  # on another drive
        return os.path.abspath(job.source)


def _values(options: Options) -> dict[str, Any]:
    """List every option, as JSON gives it back. Of a file, the content and the variable count, and not the path."""
    values = dataclasses.asdict(options)
    values |= {name: {"variable": split_variable(values[name])[1]} for name in AUXILIARY_FILES if values[name]}
    return dict(json.loads(json.dumps(values, default=lambda value: getattr(value, "tolist", lambda: list(value))())))


def _files(target: Path, where: Path) -> dict[str, Path]:
    """Name the files of the output `target`, which lies at `where` for now."""
    return {(target.name / file.relative_to(where)).as_posix(): file for file in members(where)}


class Receipt:
    """A receipt is written before its outputs take their names, so no output of ours is ever without one.

    The process may be killed in between. So it also keeps the digests of the files that are being replaced.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._path = job, job.output.parent / ".fastsb" / f"{job.output.name}.json"
        self._place = _checksum(_place(job))
        self._recipe = {
            "fastsb_version": __version__,
            "content": hashlib.sha256(repr(list(map(_identity, job.inputs))).encode()).hexdigest(),
            "values": _values(job.options),
        }
        try:
            self._found = self._read()
            self._digests = dict(self._found["replaced"]) | dict(self._found["digests"])
        except (OSError, ValueError, TypeError, KeyError):
            self._found, self._digests = {}, {}

    def _read(self) -> dict[str, Any]:
        found = dict(json.loads(self._path.read_text()))
        if found["format"] >= _FORMAT:
            return found
        files = {name: file for target in self._job.targets for name, file in _files(target, target).items()}
        untouched = _migrations.untouched_files(found, self._path, members(self._job.data), files)
        digests = {name: _digest(files[name]) for name in untouched}
        return {"place": _checksum(found["input"]), "digests": digests, "replaced": {}}

    @property
    def is_for_this_input(self) -> bool:
        """Whether the output's name was last given to this input, as it lies there now or with this content."""
        return self._found.get("place") == self._place or self._found.get("content") == self._recipe["content"]

    @property
    def is_from_this_run(self) -> bool:
        return bool(self._found.get("run") == self._job.run)

    @property
    def report(self) -> FileReport | None:
        return from_record(self._found.get("report"))

    @property
    def is_up_to_date(self) -> bool:
        """Whether this release made the outputs from today's input and options, and the image is unchanged."""
        if not self._recipe.items() <= self._found.items():
            return False
        digests, stamps, folder = self._found["digests"], self._found["stamps"], self._job.output.parent
        return all((folder / name).exists() for name in digests) and all(
            _stamp(file) == stamps.get(name) or _digest(file) == digests.get(name)
            for name, file in _files(self._job.data, self._job.data).items()
        )

    def wrote(self, target: Path) -> bool:
        """Tell whether all that lies at `target` is as fastsb wrote it, so that replacing it loses nothing."""
        for name, file in _files(target, target).items():
            if (digest := _digest(file)) not in (self._digests.get(name), self._found["replaced"].get(name)):
                return False
            self._digests[name] = digest
        return True

    def write(self, partials: dict[Path, Path], report: FileReport) -> None:
        """Record the finished outputs, which still have the hidden names that `partials` gives for them."""
        files = {name: file for output in partials.items() for name, file in _files(*output).items()}
        record = {
            "format": _FORMAT,
            **self._recipe,
            "place": self._place,
            "run": self._job.run,
            "stamps": {name: _stamp(file) for name, file in files.items()},
            "digests": {name: _digest(file) for name, file in files.items()},
            "replaced": self._digests,
            "report": dataclasses.asdict(report),
        }
        self._path.parent.mkdir(exist_ok=True)
        with whole_file(self._path) as partial:
            partial.write_text(json.dumps(record))
