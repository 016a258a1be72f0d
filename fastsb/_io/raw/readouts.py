"""The table of a raw file's readouts, the frames that its counters describe, and what its noise scan says."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._coils import coil_gram, whitening_matrix
from fastsb._io.raw.header import Header
from fastsb._types import Array

IGNORED, NOISE, IMAGE, CALIBRATION, BOTH = range(5)
FRAME_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
FREE_COUNTERS = 8
READOUT = np.dtype(
    [
        ("source", np.int64),  # where the reader finds its samples; it grows with time
        ("kind", np.int8),
        ("reversed", bool),
        ("correction", bool),  # flagged as a surface-coil correction scan, which imaging lines may be too
        *((name, np.int32) for name in ("coils", "samples", "centre", "discard_pre", "discard_post")),
        *((name, np.int32) for name in ("line", "partition", "average", "space", *FRAME_COUNTERS)),
        ("free", np.uint16, FREE_COUNTERS),  # counters to which each sequence gives its own meaning
        ("dwell", np.float32),  # microseconds; 0 if it was never set, NaN if it cannot be known
        ("elapsed", np.float32),  # seconds over which spins have dephased by its first sample; 0 if it is not known
        ("clock", np.float64),  # seconds, from any origin; equal throughout if it is not known
        ("position", np.float32, 3),
        ("directions", np.float32, (3, 3)),  # readout, phase, slice, as the file has them
        ("coordinates", np.int32),  # for each sample of a stored trajectory
        ("extent", np.float32, (2, 3)),  # the least and the greatest of its first three coordinates
    ]
)
Fetch = Callable[[Array], Iterator[Array]]
"""Yields an array for each row of a table."""

SORT_BY_HAND = (
    "So they do not hold its encoding as the standard defines it; sort the readouts into an array, and save that"
)
_MOST_READOUTS = 512


@dataclasses.dataclass(frozen=True, eq=False)
class RawFile:
    path: Path
    format: str
    header: Header
    rows: Array
    fetch: Fetch  # of (coils, samples)
    fetch_trajectory: Fetch | None = None  # of (samples, coordinates)


def is_imaging(rows: Array) -> Array:
    return np.isin(rows["kind"], (IMAGE, BOTH))


def usable_counts(rows: Array) -> Array:
    return np.asarray(rows["samples"] - rows["discard_pre"] - rows["discard_post"])


def kept_parts(rows: Array) -> list[slice]:
    """For each row, the samples that are not discarded."""
    return list(
        map(slice, rows["discard_pre"].tolist(), np.maximum(rows["samples"] - rows["discard_post"], 0).tolist())
    )


def usable_readouts(rows: Array, fetch: Fetch) -> Iterator[Array]:
    """Each readout without its discarded samples, in the forward direction."""
    for kept, is_reversed, data in zip(kept_parts(rows), rows["reversed"].tolist(), fetch(rows), strict=True):
        yield data[:, kept][:, ::-1] if is_reversed else data[:, kept]


def label(*columns: Array) -> Array:
    """A number from 0 for each row, equal where all the columns are, and in their lexical order."""
    labels = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, ranks = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + ranks, return_inverse=True)[1]
    return labels


def counter_labels(rows: Array) -> Array:
    """A number that readouts share if no standard counter tells them apart."""
    return label(*(rows[name] for name in ("line", "partition", "average", *FRAME_COUNTERS)))


def occurrences(labels: Array) -> Array:
    """How often each label came before."""
    order = np.argsort(labels, kind="stable")
    counts = np.empty(len(labels), np.int64)
    counts[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return counts


def select(rows: Array, counters: dict[str, int]) -> Array:
    chosen = np.ones(len(rows), bool)
    for name, value in counters.items():
        chosen &= rows[name] == value
    return rows[chosen]


def frame_of(row: Any) -> dict[str, int]:
    return {name: int(row[name]) for name in FRAME_COUNTERS}


class ByFrame:
    """Rows, sorted once so that those of a frame are found without a search."""

    _LEVELS = ("slice", *FRAME_COUNTERS[:-1])

    def __init__(self, rows: Array) -> None:
        self._rows, self._indices = rows, collections.defaultdict[tuple[int, ...], list[int]](list)
        for index, key in enumerate(rows[list(self._LEVELS)].tolist()):
            self._indices[key].append(index)
        self._keys = np.array(list(self._indices)).reshape(-1, len(self._LEVELS))

    def own(self, counters: dict[str, int]) -> Array:
        return self._rows[self._indices.get(tuple(map(counters.__getitem__, self._LEVELS)), [])]

    def nearest(self, counters: dict[str, int]) -> Array:
        """Return one frame of the same slice: this one if it has any rows. Calibration is often acquired only once."""
        keys = self._keys[self._keys[:, 0] == counters["slice"]]
        distances = abs(keys - [counters[name] for name in self._LEVELS])
        return self._rows[self._indices[tuple(keys[np.lexsort(distances.T[::-1])[0]])] if len(keys) else []]


class Frames:
    """The frames of the imaging readouts, with slices counting fastest: in spatial order, unless `is_ordered`."""

    def __init__(self, image: Array, is_ordered: bool = False) -> None:
        slices = image[np.unique(image["slice"], return_index=True)[1]]
        normal = np.nan_to_num(slices["directions"][0, 2])
        positions = np.nan_to_num(slices["position"]).astype(np.float64)
        heights = positions @ normal if normal.any() else positions[:, np.ptp(positions, axis=0).argmax()]
        self.slices = slices if is_ordered else slices[np.argsort(heights, kind="stable")]  # the first readout of each
        self.values = {name: np.unique(image[name]) for name in FRAME_COUNTERS} | {"slice": self.slices["slice"]}
        self.axes = {name: len(found) for name, found in self.values.items() if len(found) > 1}
        self.count = math.prod(self.axes.values())
        if self.count > len(image):
            raise ValueError(
                f"its counters describe {self.count} frames, and it has {len(image)} imaging readouts. {SORT_BY_HAND}"
            )

    def counters(self, index: int) -> dict[str, int]:
        position = np.unravel_index(index, tuple(map(len, self.values.values())))
        return {name: int(found[at]) for (name, found), at in zip(self.values.items(), position, strict=True)}

    def echo_times(self, header: Header) -> tuple[float, ...] | None:
        contrasts = self.values["contrast"]
        if contrasts.max() >= len(header.echo_times):
            return None
        return tuple(header.echo_times[contrast] for contrast in contrasts)


def by_length(counts: Array) -> list[tuple[int, int]]:
    """Each length of a readout and how many have it, the commonest first."""
    lengths, numbers = np.unique(counts, return_counts=True)
    return sorted(zip(lengths.tolist(), numbers.tolist(), strict=True), key=lambda pair: -pair[1])


def describe_lengths(counts: Array, what: str = "readout") -> str:
    parts = [f"{number} {what}{'s' * (number > 1)} of {length} samples" for length, number in by_length(counts)]
    if len(parts) > 3:
        return f"{len(counts)} {what}s of {counts.min()} to {counts.max()} samples"
    return " and ".join(parts) or f"no {what}s"


def measure_noise(raw: RawFile, image: Array, is_oversampled: bool) -> tuple[Array | None, float | None]:
    """The whitening matrix, and the noise that it leaves in one imaging sample."""
    coils = int(image["coils"][0])
    rows = raw.rows[(raw.rows["kind"] == NOISE) & (raw.rows["coils"] == coils)][:_MOST_READOUTS]
    gram, count = np.zeros((coils, coils), complex), 0
    for data in usable_readouts(rows, raw.fetch):
        gram, count = gram + coil_gram(data), count + data.shape[1]
    if count <= 2 * coils or not gram.any() or not np.isfinite(gram).all():
        return None, None
    matrix, level = whitening_matrix(gram / count, coils)
    dwells = float(rows["dwell"][0]), float(image["dwell"][0])
    if not all(0 <= dwell < math.inf for dwell in dwells):
        return matrix, None
    if all(dwells):  # noise grows with the root of the bandwidth
        level *= math.sqrt(dwells[0] / dwells[1])
    if is_oversampled:  # the receiver's filter lowers the noise only at the edges of the band, outside the image
        level /= math.sqrt(raw.header.noise_bandwidth)
    return matrix, level
