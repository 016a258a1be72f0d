"""Philips' export of raw data: a .list that describes each vector of samples, and a .data that holds them.

The list's own header gives the rules that are followed here. It speaks of a forward Fourier transform, and ours is the
inverse, so each position in its image-space ranges changes sign.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastsb._findings import warn
from fastsb._io.arrays.stored import require_room
from fastsb._io.cfl import file_pair
from fastsb._io.raw import readouts
from fastsb._io.raw.assembly import assemble
from fastsb._io.raw.header import Header, refuse_epi
from fastsb._io.raw.placement import CARTESIAN_ONLY, framed, refuse_options
from fastsb._io.request import Request
from fastsb._io.scan import Scan
from fastsb._types import Array

_ENTRY = re.compile(rb"^\.[ \t]+(\d{1,9})[ \t]+(\d{1,9})[ \t]+(\d{1,9})[ \t]+([^:\r\n]+):([^\r\n]*)", re.MULTILINE)
_HEADINGS = re.compile(rb"^#[ \t]*typ[ \t]+(mix[ \t][^\r\n]*)", re.MULTILINE)
_VECTOR = re.compile(rb"^[ \t]*[A-Z]{3}[ \t][^\r\n]*", re.MULTILINE)

FORMAT = "Philips list/data"
_SIGNATURE = b"DATA DESCRIPTION FILE"
_COUNTERS = {"repetition": "dyn", "phase": "card", "contrast": "echo", "slice": "loca", "average": "aver"}
_PLACE = ("mix", "dyn", "card", "echo", "loca", "extr1", "extr2", "ky", "kz", "aver")
_RANGES = ("kx_range", "ky_range")
_SAMPLE_BYTES = 8
_SECTOR_BYTES, _MOST_PADDING = 512, 1 << 16  # scanners fill the last sector of the data
_LONGEST_AXIS = 1 << 20


@dataclass(frozen=True)
class List:
    entries: dict[str, dict[tuple[int, ...], bytes]]  # by name, then by mix, echo and location
    types: Array
    columns: dict[str, Array]
    has_its_end: bool  # the line that closes the table
    release: int  # of the scanner's software; 0 if it is not stated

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
    release = re.search(rb"SW release[ \t]*:[ \t]*(\d{1,3})", text)
    return List(entries, table["type"], columns, b"END OF DATA VECTOR INDEX" in text, int(release[1]) if release else 0)


def pair(path: Path) -> tuple[Path, Path]:
    return file_pair(path, ".list", ".data")


def is_pair(path: Path) -> bool:
    return path.suffix.lower() in (".list", ".data") and all(map(Path.is_file, pair(path)))


def matches(path: Path, start: bytes) -> bool:
    return is_pair(path) or (path.suffix.lower() == ".list" and _SIGNATURE in start)


def _refuse_other_scans(listed: List, image: dict[str, Array]) -> None:
    if "kx" in image or listed.has("t_range", "F_range", "F-resolution"):
        raise ValueError("it is a spectroscopy scan, and holds spectra, not an image")
    if "y" in image:
        raise ValueError("it holds images that the scanner has reconstructed already; export the raw data instead")
    if missing := [name for name in (*_PLACE, "chan") if name not in image]:
        raise ValueError(f"its list is damaged: the vectors have no attribute {missing[0]}")
    if not len(image["ky"]):
        raise ValueError("it has no imaging readouts")
    if any(listed.values(name, 2, int(image["mix"][0]), int(image["echo"][0]))[0] >= 0 for name in _RANGES):
        raise ValueError(f"its readouts are counted from 0, so it is a radial or spiral scan; {CARTESIAN_ONLY}")
    echoes = readouts.label(image["mix"], image["echo"])
    trains = readouts.label(echoes, *(image[name] for name in ("grad", "sign") if name in image))
    if trains.max() > echoes.max() or listed.values("number_of_gradient_echoes", 1, default=1)[0] > echoes.max() + 1:
        refuse_epi(" (or a GraSE)")


def _require_data(path: Path, listed: List) -> None:
    sizes, offsets = listed.columns["size"], listed.columns["offset"]
    if (sizes < _SAMPLE_BYTES).any() or (sizes % _SAMPLE_BYTES).any() or (offsets < 0).any():
        raise ValueError("its list is damaged: a vector's size or offset is impossible")
    size, described = path.stat().st_size, max(float((offsets + sizes.astype(float)).max()), sizes.sum(dtype=float))
    if listed.release >= 12 and listed.has_its_end and size - described >= max(sizes.min(), _SECTOR_BYTES):
        raise ValueError(
            f"its list lacks rows for {size - described:.0f} bytes of {path.name}, which is a fault of release 12 and "
            "later. Export it again, or read it with PhilipsDataList.jl, which repairs it, and save the k-space"
        )
    if not 0 <= size - described < (_MOST_PADDING if listed.has_its_end else _SECTOR_BYTES):
        cause = "it is truncated" if size < described else "its list is truncated, or another scan's"
        raise ValueError(f"{cause}: {path.name} has {size} bytes, and the list describes {described:.0f}")


class _Readouts(NamedTuple):
    """The vectors of one type, gathered over their channels, in the order of their acquisition."""

    attributes: dict[str, Array]  # of each readout
    channels: Array  # (readouts, coils)
    offsets: Array  # likewise


def _gathered(vectors: dict[str, Array], identifying: tuple[str, ...]) -> _Readouts | None:
    """None if the readouts differ in their number of channels, or a readout's vectors in their length."""
    places = readouts.label(*(vectors[name] for name in identifying))
    numbers = readouts.label(places, readouts.occurrences(readouts.label(places, vectors["chan"])))
    counts = np.bincount(numbers)
    if not len(counts) or np.ptp(counts):
        return None
    members = np.lexsort((vectors["chan"], numbers)).reshape(len(counts), -1)
    members = members[np.argsort(members.min(1))]
    if np.ptp(vectors["size"][members], axis=1).any():
        return None
    attributes = {name: column[members[:, 0]] for name, column in vectors.items()}
    return _Readouts(attributes, vectors["chan"][members], vectors["offset"][members])


def _noise(listed: List, image: _Readouts) -> _Readouts | None:
    """The noise of the image's own channels. Stations with other channels would each need their own whitening."""
    vectors = listed.of_type("NOI")
    own = np.isin(vectors["chan"], image.channels) & np.isin(vectors["loca"], image.attributes["loca"])
    own = own if own.any() else np.isin(vectors["chan"], image.channels)
    noise = _gathered({name: column[own] for name, column in vectors.items()}, ("loca",))
    if noise is None or noise.channels.shape[1] != image.channels.shape[1] or np.ptp(image.channels, axis=0).any():
        return None
    return noise


class _Axis(NamedTuple):
    """What the list asks for along one direction, for one echo and location."""

    length: int  # of the grid
    kept: int
    step: int  # on the grid, from one k-space coordinate to the next; negative if the range runs backwards
    shift: float  # of the image's centre, in fields of view of the grid


def _axis(listed: List, name: str, mix: int, echo: int, location: int) -> _Axis:
    """A SENSE scan's grid spans a whole number of its folded fields of view, so that its lines lie on it."""
    (resolution,) = listed.values(f"{name}-resolution", 1, mix)
    (oversampling,) = listed.values(f"k{name.lower()}_oversample_factor", 1, mix, echo, default=1)
    (sense,) = listed.values(f"{name}-direction SENSE factor", 1, default=1)
    if not (
        1 <= sense <= _LONGEST_AXIS and 1 <= resolution * oversampling / sense <= _LONGEST_AXIS and resolution >= 1
    ):
        raise ValueError(f"its list is damaged: the {name} resolution, oversampling or SENSE factor is impossible")
    folded = round(resolution * oversampling / sense)
    folds = 1 if name == "X" else math.ceil(sense - 1e-3)
    start, end = -(int(resolution) // 2), (int(resolution) - 1) // 2
    if listed.has(f"{name}_range"):
        start, end = map(round, listed.values(f"{name}_range", 2, mix, echo, location))
    direction, count = -1 if start > end else 1, abs(end - start) + 1
    kept = min(round(resolution) if folds > 1 else count, folds * folded)
    centre = direction * (count // 2) - end
    return _Axis(folds * folded, kept, direction * folds, direction * centre % (folds * folded) / (folds * folded))


def _rows(image: _Readouts) -> Array:
    attributes = image.attributes
    if any(not 0 <= attributes[name].min() <= attributes[name].max() < _LONGEST_AXIS for name in _COUNTERS.values()):
        raise ValueError("its list is damaged: a vector's attributes are impossible")
    rows = np.zeros(len(image.offsets), readouts.READOUT)
    rows["kind"], rows["coils"] = readouts.IMAGE, image.offsets.shape[1]
    rows["samples"] = attributes["size"] // _SAMPLE_BYTES
    for ours, theirs in _COUNTERS.items():
        rows[ours] = attributes[theirs]
    rows["set"] = readouts.label(*(attributes[name] for name in ("mix", "extr2", "extr1")))
    if "rtop" in attributes:  # the time since the heart's R wave tells nothing of the dynamics
        rows["clock"] = np.where(attributes["dyn"] == attributes["dyn"][0], attributes["rtop"] / 1e3, np.nan)
    return rows


def _place(listed: List, rows: Array, attributes: dict[str, Array]) -> tuple[Header, Array]:
    """Give the rows their places in k-space, and return the grid and their shifts. Other grids are left out."""
    (dimensions,) = listed.values("number_of_encoding_dimensions", 1, default=3 if attributes["kz"].any() else 2)
    names = "XYZ" if dimensions > 2 else "XY"
    groups = readouts.label(attributes["mix"], attributes["echo"], attributes["loca"])
    shifts, grids = np.zeros((len(rows), 3)), []
    for own in np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]):
        mix, echo, location = (int(attributes[name][own[0]]) for name in ("mix", "echo", "loca"))
        x, y, z = (*(_axis(listed, name, mix, echo, location) for name in names), _Axis(1, 1, 0, 0))[:3]
        grids.append(((x.length, y.length, z.length), (x.kept, y.kept, z.kept)))
        first, last = map(round, listed.values("kx_range", 2, mix, echo))
        if (rows["samples"][own] != last - first + 1).any():
            raise ValueError(f"its list is damaged: its vectors do not have the samples from kx = {first} to {last}")
        if grids[-1] != grids[0]:
            rows["kind"][own] = readouts.IGNORED
        rows["reversed"][own], rows["centre"][own] = x.step < 0, np.clip(last if x.step < 0 else -first, -1, 1 << 30)
        for ours, theirs, step in (("line", "ky", y.step), ("partition", "kz", z.step)):
            rows[ours][own] = np.clip(step * attributes[theirs][own].astype(float), -(1 << 30), 1 << 30)
        shifts[own] = x.shift, y.shift, z.shift
    if left_out := np.count_nonzero(rows["kind"] == readouts.IGNORED):
        warn(f"{left_out} readouts belong to a mix or an echo with another matrix, and are left out")
    return Header(encoded=grids[0][0], recon=grids[0][1]), shifts


def _sense_notes(listed: List) -> list[str]:
    factors = {name: listed.values(f"{name}-direction SENSE factor", 1, default=1)[0] for name in "YZ"}
    return [
        f"SENSE factor {factor:g} along {name}: the grid spans {math.ceil(factor - 1e-3)} folded fields of view"
        for name, factor in factors.items()
        if factor > 1.001
    ]


def scan(path: Path, request: Request) -> Scan:
    refuse_options(request, "Philips")
    description, data = pair(path)
    if not data.is_file():
        raise ValueError(f"a Philips scan is two files, and {data.name} is missing")
    listed = read_list(description)
    vectors = listed.of_type("STD")
    _refuse_other_scans(listed, vectors)
    _require_data(data, listed)
    if (image := _gathered(vectors, _PLACE)) is None:
        raise ValueError("its readouts differ in their channels, or a readout's channels in their length")
    rows, offsets = _rows(image), image.offsets
    header, shifts = _place(listed, rows, image.attributes)
    if (noise := _noise(listed, image)) is not None:
        noise_rows = np.zeros(len(noise.offsets), readouts.READOUT)
        noise_rows["kind"], noise_rows["coils"] = readouts.NOISE, offsets.shape[1]
        noise_rows["samples"] = noise.attributes["size"] // _SAMPLE_BYTES
        rows, offsets = np.concatenate([rows, noise_rows]), np.concatenate([offsets, noise.offsets])
        shifts = np.pad(shifts, ((0, len(noise_rows)), (0, 0)))
    rows["source"] = np.arange(len(rows))

    def fetch(wanted: Array) -> Iterator[Array]:
        with data.open("rb", buffering=0) as file:
            for number, coils, samples in wanted[["source", "coils", "samples"]].tolist():
                readout = np.zeros((coils, samples), "<c8")
                for vector, offset in zip(readout, offsets[number].tolist(), strict=True):
                    file.seek(offset)
                    if file.readinto(vector) < vector.nbytes:
                        raise ValueError(f"it is truncated: {data.name} ends within a vector")
                yield readout

    assembled = assemble(framed(readouts.RawFile(path, FORMAT, header, rows, fetch), shifts), request)
    return dataclasses.replace(assembled, notes=(*assembled.notes, *_sense_notes(listed)), sources=(description, data))
