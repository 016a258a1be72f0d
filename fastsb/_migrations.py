"""Opening what earlier releases stored, where it differs from what is stored today."""

import importlib
import json
import re
import sys
import types
from pathlib import Path
from typing import Any

# Pickles name a class by its module. Each of these modules is gone, and its classes are found in the other.
_MOVED = {
    "_pipeline.frame": "_io.scan",
    "_pipeline.pooling": "_calibration.pooling",
    "_pipeline.sharing": "_migrations",
    "_pipeline.options": "_folders.options",
    "_pipeline.report": "_folders.report",
}


def register_moved_classes() -> None:
    """Let `pickle` find the classes that have moved, without importing them before it asks."""

    class Moved(types.ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            return getattr(importlib.import_module(f"fastsb.{_MOVED[self.__name__.removeprefix('fastsb.')]}"), name)

    sys.modules.update({f"fastsb.{old}": Moved(f"fastsb.{old}") for old in _MOVED})


def SliceCalibration(pooled: Any) -> Any:
    """Open the pooled calibration data of a slice. This and the next function stand in for classes."""
    return importlib.import_module("fastsb._pipeline.planner").SliceCalibration(pooled)


def SentFrame(*fields: Any) -> Any:
    """Open a frame of a scan, whose last field is what it shares with its slice."""
    planner = importlib.import_module("fastsb._pipeline.planner")
    return planner.with_origin(planner.Frame(*fields[:5]), 0, fields[-1])


class OpenCount(int):
    """The number that stood for `n_outer=None` in 0.2."""


def restore_settings(settings: Any, state: dict[str, Any]) -> None:
    """Open the pickled `Settings` of 0.1 to 0.3, in which these values stood for "not chosen"."""
    unchosen = {"wavelet": "db2", "start": "adjoint"}
    chosen = {name: value for name, value in state.items() if name not in unchosen or value != unchosen[name]}
    if chosen.get("prior") == "cosines":
        chosen.pop("wavelet", None)
    settings.__init__(**{name: value for name, value in chosen.items() if not isinstance(value, OpenCount)})


def restore_frame(frame: Any, state: dict[str, Any]) -> None:
    """Open a pickled `Frame`. Release 0.2 called the grid `_grid`."""
    vars(frame).update({"grid" if name == "_grid" else name: value for name, value in state.items()})


def untouched_files(receipt: dict[str, Any], path: Path, image: list[Path], files: dict[str, Path]) -> list[str]:
    """Name the `files` that have not changed since a receipt of 0.1 to 0.3 was written to `path`.

    Such a receipt has only the size and the time of the files of the `image`. The others were written before it.
    """
    found = [file.stat() for file in image]
    stamp = [sum(each.st_size for each in found), max((each.st_mtime_ns for each in found), default=0)]
    if found and receipt["output"] != stamp:
        return []
    return [name for name, file in files.items() if file in image or file.stat().st_mtime <= path.stat().st_mtime]


def report_entry(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Give an entry of a report of 0.1 to 0.3 its `name`, and take the folders above its files out of it."""
    source, output = Path(entry["input"]), Path(entry["output"])
    tails = (Path(*output.parts[start:]) for start in range(1, len(output.parts)))  # the folder may have moved
    name = next((tail for tail in tails if (folder / tail).exists()), Path(output.name))
    depth, text = len(name.parts) - 1, json.dumps(entry)
    for above in sorted({*source.parents[depth:-1], *output.parents[depth:-1]}, reverse=True):
        text = text.replace(json.dumps(str(above / "x"))[1:-2], "")
    return dict(json.loads(text), name=name.as_posix(), output=str(folder / name))


def may_be_cfl_of_0_1(header: Path) -> bool:
    """Whether a header is like 0.1's: 16 dimensions, each with a space after it, and nothing else."""
    with header.open("rb") as file:
        return re.fullmatch(rb"# Dimensions\r?\n([0-9]+ ){16}\r?\n", file.read(1024)) is not None


def has_false_orientation(header: Any) -> bool:
    """Whether a NIfTI file is of release 0.1, which claimed RAS where it knew nothing."""
    return bool(bytes(header["descrip"]).startswith(b"fastsb 0.1") and header["sform_code"] != 1)
