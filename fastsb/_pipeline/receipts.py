"""What `resume` goes by: beside each output, a hidden record of what it was made from."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fastsb._pipeline.options import Options
from fastsb._runtime.atomic import whole_file

_PROBES, _PROBE_BYTES = 16, 4096


def _stamp(path: Path) -> list[int] | None:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.is_file() else None


def _identity(path: Path) -> object:
    """Size, time and a few probes of the content: reading whole scans would cost as much as many reconstructions."""
    if (stamp := _stamp(path)) is None:
        return None
    with path.open("rb") as file:
        probes = [(file.seek(stamp[0] * probe // _PROBES), file.read(_PROBE_BYTES)) for probe in range(_PROBES)]
    return stamp, probes


def _not_default(choices: Any) -> dict[str, Any]:
    """So that a field added in a later release leaves earlier outputs up to date."""
    values = ((field, getattr(choices, field.name)) for field in dataclasses.fields(choices))
    return {field.name: value for field, value in values if value != field.default}


class Receipt:
    """It is written before its output takes its name, so no output of ours is ever without one."""

    def __init__(self, source: Path, inputs: Iterable[Path], output: Path, options: Options, run: str) -> None:
        self._path = output.parent / ".fastsb" / f"{output.name}.json"
        # Of the files that the options name, what counts is their content and not where they are.
        changed = _not_default(options)
        changed["settings"] = _not_default(options.settings)
        for name in changed.keys() & {"maps", "mask", "calibration", "noise_scan"}:
            changed[name] = Path(changed[name]).name
        recipe = repr((sorted(changed.items()), [_identity(path) for path in inputs]))
        self._own: dict[str, Any] = {
            "format": 1,
            "input": os.path.relpath(source, output.parent),
            "recipe": hashlib.sha256(recipe.encode()).hexdigest(),
            "run": run,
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

    def vouches_for(self, data: Path) -> bool:
        same_recipe = self._found.get("recipe") == self._own["recipe"]
        return self.claims_output and same_recipe and data.is_file() and self._found.get("output") == _stamp(data)

    def write(self, data: Path | None) -> None:
        """Claim the output's name, or record the finished `data`, whose size and time survive the renaming."""
        self._path.parent.mkdir(exist_ok=True)
        with whole_file(self._path) as partial:
            partial.write_text(json.dumps(self._own | {"output": data and _stamp(data)}))
