"""What `resume` goes by: beside each output, a hidden record of what it was made from."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from fastsb._folders import upgrade
from fastsb._folders.job import Job
from fastsb._folders.options import AUXILIARY_FILES, Options
from fastsb._folders.report import FileReport, from_record
from fastsb._io.save import output_stamp
from fastsb._runtime.atomic import whole_file
from fastsb._runtime.paths import relative_path
from fastsb._version import __version__

_FORMAT = 2
_PROBES, _PROBE_BYTES = 16, 4096


def _identity(path: Path) -> object:
    """Size, time and a few probes of the content: reading whole scans would cost as much as many reconstructions."""
    if not path.is_file() or (stamp := output_stamp(path)) is None:
        return None
    with path.open("rb") as file:
        probes = [(file.seek(stamp[0] * probe // _PROBES), file.read(_PROBE_BYTES)) for probe in range(_PROBES)]
    return stamp, probes


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _values(options: Options) -> dict[str, Any]:
    """Every option and setting, as JSON gives it back. Of a file, what counts is its content and not where it is."""
    values = dataclasses.asdict(options)
    values |= {f"settings.{name}": value for name, value in values.pop("settings").items()}
    values |= {name: Path(values[name]).name for name in AUXILIARY_FILES if values[name] is not None}
    return dict(json.loads(json.dumps(values, default=_plain)))


class Receipt:
    """A receipt is written before its output takes its name, so no output of ours is ever without one."""

    def __init__(self, job: Job) -> None:
        source, output, options = job.source, job.output, job.options
        self._path = output.parent / ".fastsb" / f"{output.name}.json"
        self._job, self._identities = job, [_identity(path) for path in job.inputs]
        values, defaults = _values(options), _values(Options())
        self._own: dict[str, Any] = {
            "format": _FORMAT,
            "fastsb_version": __version__,
            "input": relative_path(source, output.parent),
            "content": hashlib.sha256(repr(self._identities).encode()).hexdigest(),
            "values": values,
            "chosen": [name for name in values if values[name] != defaults[name]],
            "run": job.run,
        }
        try:
            self._found = dict(json.loads(self._path.read_text()))
        except (OSError, ValueError, TypeError):
            self._found = {}

    @property
    def claims_output(self) -> bool:
        """Whether the output's name was last given to this same input."""
        return bool(self._found.get("input") == self._own["input"])

    @property
    def is_from_this_run(self) -> bool:
        return bool(self._found.get("run") == self._own["run"])

    @property
    def report(self) -> FileReport | None:
        return from_record(self._found.get("report"))

    def _has_same_recipe(self) -> bool:
        """A default that a release has changed or added leaves earlier outputs up to date; a choice must be met."""
        if upgrade.has_recipe_of_0_1(self._found, self._job.options, self._identities):
            return True
        values, chosen = self._found.get("values"), self._found.get("chosen")
        if self._found.get("content") != self._own["content"] or not isinstance(values, dict):
            return False
        names = [*self._own["chosen"], *chosen] if isinstance(chosen, list) else self._own["values"]
        return all(name in values and values[name] == self._own["values"].get(name) for name in names)

    @property
    def _is_untouched(self) -> bool:
        stamp = output_stamp(self._job.data)
        return stamp is not None and self._found.get("output") == stamp and all(map(Path.exists, self._job.targets))

    @property
    def was_cut_short(self) -> bool:
        """Whether an attempt at this output began, and may have left partial files."""
        return self._path.exists() and not self._is_untouched

    @property
    def is_up_to_date(self) -> bool:
        """Whether every output is there, untouched, made from today's input and options, and not known to be wrong."""
        is_as_asked = self.claims_output and self._is_untouched and self._has_same_recipe()
        return is_as_asked and not upgrade.was_made_wrong(self._job, self._found)

    def write(self, data: Path | None, report: FileReport | None) -> None:
        """Claim the output's name, or record the finished `data`, whose size and time survive the renaming."""
        finished = {"output": data and output_stamp(data), "report": report and dataclasses.asdict(report)}
        self._path.parent.mkdir(exist_ok=True)
        with whole_file(self._path) as partial:
            partial.write_text(json.dumps(self._own | finished))
