"""Where a raw file's counters and samples lie on a centred grid, by its header and its signal, or as it states."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastsb._io.raw.readouts import RawFile, is_imaging, usable_counts
from fastsb._io.request import Request
from fastsb._types import Array

_LEAST_COVERAGE = 0.25  # of the header's matrix; partial Fourier and low resolution together stay above it

CARTESIAN_ONLY = "of this format fastsb reads only Cartesian scans, so save its k-space as an array"
_MOST_POINTS_FOR_EACH = 32  # of a grid's axis, for each that is sampled; zero-filling and acceleration stay far below


class Placement(NamedTuple):
    length: int
    shift: int  # from a counter to its index, which wraps round
    overrun: bool = False  # by one point, as the stated centre is length / 2 - 1
    doubt: str = ""  # why the header was not followed


def _enclosing(before: int, after: int) -> int:
    """The even length that holds `before` points below its centre, and `after` from it on; odd if they just fill it."""
    return before + after if after == before + 1 else 2 * max(before, after)


def place_readout(rows: Array, stated: int) -> Placement:
    """The readout axis. Each row's `centre` is changed to index its usable samples."""
    counts = usable_counts(rows)
    if counts.min() < 1:
        raise ValueError("a readout has no samples left once the discarded ones are dropped")
    centres = rows["centre"] - rows["discard_pre"]
    centres = np.where((centres > 0) & (centres < counts), centres, counts // 2)  # 0 means that it was never set
    # Writers differ on whether a reversed readout's centre counts from its first sample or from its last.
    mirrored = counts - 1 - centres
    rows["centre"] = np.where(rows["reversed"] & np.isin(mirrored, centres[~rows["reversed"]]), mirrored, centres)
    before, after = int(rows["centre"].max()), int((counts - rows["centre"]).max())
    if stated // 2 >= before and stated - stated // 2 >= after and stated < 1.5 * _enclosing(before, after):
        return Placement(stated, 0)
    overrun = after == before + 2
    if overrun:
        rows["centre"] += 1
        before, after = before + 1, after - 1
    needed = _enclosing(before, after)
    if stated in (0, needed, counts.max()):  # some headers count only the acquired part of an asymmetric echo
        return Placement(needed, 0, overrun)
    doubt = f"the header gives {stated} readout samples, and the readouts span {needed}; trusting the readouts"
    return Placement(needed, 0, overrun, doubt)


def _strongest(counters: Array, energies: Array) -> tuple[int, bool]:
    """The counter at which the signal peaks, and whether it clearly does. A spike in a single line is passed over."""
    values, which = np.unique(counters, return_inverse=True)
    profile = np.bincount(which, np.nan_to_num(energies, posinf=0)) / np.bincount(which)
    pairs = np.minimum(profile[:-1], profile[1:]) if len(profile) > 1 else profile
    first = int(pairs.argmax())
    return int(values[first + profile[first : first + 2].argmax()]), bool(pairs[first] > 10 * np.median(profile))


def place_counters(
    name: str, counters: Array, stated: int, centre: int | None, sampled: Array, energies: Array
) -> Placement:
    """Place by the stated centre. `energies` belong to the counters `sampled`, and show where the centre really is."""
    low, high = int(counters.min()), int(counters.max())
    if low == high:
        doubt = f"the header gives {stated} partitions, and the counters one; trusting the counters"
        return Placement(1, -low, doubt=doubt if stated > 1 and name == "partition" else "")
    span = high - low + 1
    peak, is_clear = _strongest(sampled, energies)

    def is_centre(candidate: int) -> bool:
        return low <= candidate <= high and (not is_clear or abs(candidate - peak) <= max(span // 8, 2))

    def overrunning(length: int, centre: int, doubt: str = "") -> Placement:
        """The line at +length / 2 is the one at -length / 2 too. Or else the centre is misstated by one."""
        return Placement(length, length // 2 - centre - (peak == centre + 1), True, doubt)

    centre = stated // 2 if centre is None else centre
    if centre and is_centre(centre):
        shift = stated // 2 - centre
        if span >= _LEAST_COVERAGE * stated and low + shift >= 0 and high + shift < stated:
            return Placement(stated, shift)
        if span >= _LEAST_COVERAGE * stated and low + shift > 0 and high + shift == stated:
            return overrunning(stated, centre)
    elif is_centre(stated // 2) and high < stated:
        doubt = (
            f"the header's central {name} is not where the signal is; taking {stated // 2}, the middle of its {stated}"
        )
        return Placement(stated, 0, doubt=doubt)
    else:
        centre = low + span // 2 if is_centre(low + span // 2) else peak
    doubt = f"the header gives {stated} {name}s, and the counters run from {low} to {high}; trusting the counters"
    doubt = doubt if stated else ""
    if high - centre == centre - low + 1:
        return overrunning(span, centre, doubt)
    length = _enclosing(centre - low, high - centre + 1)
    return Placement(length, length // 2 - centre, doubt=doubt)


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
    """Zero-fill the readouts to the grid `header.encoded`, and give them the phase that centres its field of view.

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
