"""The text of a Philips .list: lines of general information, and a table of vectors. Its comments are never kept."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastsb._io.arrays.stored import require_room
from fastsb._types import Array

_ENTRY = re.compile(rb"^\.[ \t]+(\d{1,9})[ \t]+(\d{1,9})[ \t]+(\d{1,9})[ \t]+([^:\r\n]+):([^\r\n]*)", re.MULTILINE)
_HEADINGS = re.compile(rb"^#[ \t]*typ[ \t]+(mix[ \t][^\r\n]*)", re.MULTILINE)
_VECTOR = re.compile(rb"^[ \t]*[A-Z]{3}[ \t][^\r\n]*", re.MULTILINE)


@dataclass(frozen=True)
class List:
    entries: dict[str, dict[tuple[int, ...], bytes]]  # by name, then by mix, echo and location
    types: Array
    columns: dict[str, Array]
    has_its_end: bool  # the line that closes the table

    def has(self, *names: str) -> bool:
        return any(name in self.entries for name in names)

    def values(
        self, name: str, count: int, mix: int = 0, echo: int = 0, location: int = 0, default: float | None = None
    ) -> list[float]:
        """The `count` numbers of an entry. One that is not repeated for a mix, an echo or a location holds for all."""
        if name not in self.entries:
            if default is None:
                raise ValueError(f"its list is damaged: {name} is missing")
            return [default] * count
        stated = self.entries[name]
        keys = ((mix, echo, location), (mix, echo, 0), (mix, 0, location), (mix, 0, 0), *stated)
        text = next(stated[key] for key in keys if key in stated)
        words = text.replace(b",", b".").split()
        if len(words) != count or not all(re.fullmatch(rb"[+-]?\d{1,9}(\.\d*)?", word) for word in words):
            raise ValueError(f"its list is damaged: {name} should be {count} number{'s' * (count > 1)}")
        return list(map(float, words))

    def of_type(self, kind: str) -> dict[str, Array]:
        """The attributes of the vectors of one type, such as "STD"."""
        chosen = self.types == kind.encode()
        return {name: column[chosen] for name, column in self.columns.items()}


def read_list(path: Path) -> List:
    require_room((path.stat().st_size,), itemsize=5)
    text = path.read_bytes()
    entries: dict[str, dict[tuple[int, ...], bytes]] = {}
    for *key, name, value in _ENTRY.findall(text):
        entries.setdefault(name.decode("latin-1").strip(), {})[tuple(map(int, key))] = value
    first = _VECTOR.search(text)
    headings = _HEADINGS.findall(text, 0, first.start()) if first else []
    names = headings[-1].decode("latin-1").split() if headings else []
    if first is None or not {"size", "offset"} <= set(names):
        raise ValueError(f"{path.name} is truncated, or no list of Philips data vectors: it has no table of them")
    layout = np.dtype([("type", "S3"), ("values", np.int64, len(names))])
    try:
        table = np.loadtxt(_VECTOR.findall(text, first.start()), layout, ndmin=1, encoding="latin-1")
    except ValueError:
        raise ValueError(f"its list is damaged or truncated: a vector does not have {len(names)} integers") from None
    columns = dict(zip(names, table["values"].T, strict=True))
    return List(entries, table["type"], columns, b"END OF DATA VECTOR INDEX" in text)
