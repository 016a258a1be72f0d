"""For formats that state each readout's place in k-space, and the grid and field of view of the scanner's image.

The readouts are zero-filled to that grid, and given the phase that centres its field of view.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from fastsb._io.raw.readouts import RawFile, is_imaging
from fastsb._io.request import Request
from fastsb._types import Array

CARTESIAN_ONLY = "of this format fastsb reads only Cartesian scans, so save its k-space as an array"
_MOST_POINTS_FOR_EACH = 32  # of a grid's axis, for each that is sampled; zero-filling and acceleration stay far below


def refuse_options(request: Request, format: str) -> None:
    if request.variable is not None or request.axes is not None:
        raise ValueError(f"a {format} scan describes itself, so --var and --axes do not apply")
    if request.trajectory is not None or request.sequence is not None:
        raise ValueError(f"--trajectory does not apply: {CARTESIAN_ONLY}")


def _frequencies(samples: int, centre: int, length: int) -> Array:
    """Those of a readout that are kept, in their order on a line of `length`. One that fills the line wraps round."""
    low, high = -(length // 2), length - length // 2
    if samples < length:
        return np.arange(max(-centre, low), min(samples - centre, high))
    first = int(np.clip(low, -centre, samples - centre - length))
    return first + (np.arange(low, high) - first) % length


def _require_fit(image: Array, lengths: tuple[int, int, int]) -> None:
    if not len(image):
        raise ValueError("it has no imaging readouts")
    if ((image["centre"] < 0) | (image["centre"] >= image["samples"])).any():
        raise ValueError("it is damaged: the centre of k-space lies outside its readouts")
    sampled = (int(image["samples"].max()), len(np.unique(image["line"])), len(np.unique(image["partition"])))
    reach = (0, int(abs(image["line"]).max()), int(abs(image["partition"]).max()))
    for name, length, count, furthest in zip(("samples", "lines", "partitions"), lengths, sampled, reach, strict=True):
        if not 0 < length <= _MOST_POINTS_FOR_EACH * count or furthest > length:
            raise ValueError(f"it is damaged: its matrix of {length} {name} does not fit the {count} that it holds")
    if sampled[1] < 2:
        raise ValueError("it holds a single line of k-space, which makes no image")


def framed(raw: RawFile, shifts: Array) -> RawFile:
    """The file with its readouts on the grid `header.encoded`.

    In `raw.rows`, `source` is the row's number, and lines and partitions count from the centre of k-space. The
    `centre` of a reversed readout counts from its end. For each row, `shifts` has the place that is to become the
    image's centre, in encoded fields of view along (readout, phase, partition).
    """
    stated, lengths = raw.rows, raw.header.encoded
    imaging = is_imaging(stated)
    _require_fit(stated[imaging], lengths)
    rows = stated.copy()
    rows["line"] += lengths[1] // 2
    rows["partition"] += lengths[2] // 2
    rows["reversed"] = False
    for samples, centre in set(stated[["samples", "centre"]][imaging].tolist()):
        alike = imaging & (stated["samples"] == samples) & (stated["centre"] == centre)
        kept = _frequencies(samples, centre, lengths[0])
        rows["samples"][alike], rows["centre"][alike] = len(kept), np.flatnonzero(kept == 0)[0]
    phases = np.exp(2j * np.pi * (stated["line"] * shifts[:, 1] + stated["partition"] * shifts[:, 2]))

    @functools.lru_cache(64)
    def picks_and_ramp(samples: int, centre: int, is_reversed: bool, shift: float) -> tuple[Array, Array]:
        kept = _frequencies(samples, centre, lengths[0])
        picks = samples - 1 - (kept + centre) if is_reversed else kept + centre
        return picks, np.exp(2j * np.pi * shift * kept).astype(np.complex64)

    def fetch(wanted: Array) -> Iterator[Array]:
        numbers = wanted["source"]
        layouts = stated[numbers][["samples", "centre", "reversed"]].tolist()
        for number, layout, data in zip(numbers.tolist(), layouts, raw.fetch(stated[numbers]), strict=True):
            if imaging[number]:
                picks, ramp = picks_and_ramp(*layout, float(shifts[number, 0]))
                data = data.take(picks, axis=1) * (ramp * complex(phases[number]))
            yield data

    header = dataclasses.replace(raw.header, is_framed=True)
    return dataclasses.replace(raw, header=header, rows=rows, fetch=fetch)
