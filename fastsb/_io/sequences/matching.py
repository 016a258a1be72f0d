"""Pairing a file's readouts with a sequence's ADC events, by their order and their lengths."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from fastsb._io.raw.readouts import FRAME_COUNTERS, IMAGE, NOISE, RawFile, describe_lengths, label
from fastsb._io.sequences.coverage import is_straight
from fastsb._io.sequences.playback import Sequence
from fastsb._types import Array

_LONGEST_READOUT = 8192  # that a Siemens stores in one piece


def is_noise(adcs: Array) -> Array:
    return np.asarray((adcs["NOISE"] != 0) | (adcs["shot"] < 0))


def mismatch(data: str, sequence: Sequence) -> ValueError:
    events = describe_lengths(sequence.adcs["samples"], "ADC event")
    return ValueError(f"it has {data}, and the sequence {sequence.name} has {events}; is it this scan's sequence?")


def find_pairing(rows: Array, sequence: Sequence) -> tuple[Array, Array] | None:
    """Which of the rows, in the order of time, hold which ADC events. Either side may have some that are no image's."""
    kinds, adcs = rows["kind"], sequence.adcs
    leading_noise = np.arange(len(rows)) < min(len(rows) - len(adcs), int(np.argmax(kinds != NOISE)))
    for recorded in (np.ones(len(rows), bool), ~leading_noise, kinds != NOISE, kinds >= IMAGE):
        for played in (adcs, adcs[~is_noise(adcs)], adcs[~is_noise(adcs) & (adcs["NAV"] == 0)]):
            for events in (played, _repeated(played, rows[recorded])):
                if len(events) and _fit(rows["samples"][recorded], events, sequence):
                    return recorded, events
    return None


def _repeated(adcs: Array, rows: Array) -> Array:
    """The events of a sequence that the scanner ran several times. Only the file's counters can vouch for that."""
    once = adcs["ONCE"]
    each, ends = adcs["samples"][once == 0].sum(), adcs["samples"][once != 0].sum()
    times = (rows["samples"].sum() - ends) // each if each else 0
    if not 2 <= times <= len(rows):
        return adcs[:0]
    runs = [adcs[(once == 0) | (once == 1) & (n == 0) | (once == 2) & (n == times - 1)] for n in range(times)]
    for number, run in enumerate(runs):
        run["shot"] += np.where(run["shot"] < 0, 0, number * (adcs["shot"].max() + 1))
    run_of_row = np.searchsorted(np.cumsum([run["samples"].sum() for run in runs]), np.cumsum(rows["samples"]))
    imaging = rows["kind"] >= IMAGE
    counters = label(*(rows[name][imaging] for name in ("average", *FRAME_COUNTERS)))
    are_told_apart = label(counters, run_of_row[imaging]).max() == counters.max()
    return np.concatenate(runs) if are_told_apart else adcs[:0]


def _fit(samples: Array, adcs: Array, sequence: Sequence) -> bool:
    """Whether readouts of these lengths are the events, or pieces of long ones, or whole shots."""
    stored, played = np.cumsum(samples), np.cumsum(adcs["samples"])
    if not len(stored) or stored[-1] != played[-1] or samples.min() < 1:
        return False
    is_joined = ~np.isin(played[:-1], stored)
    split = adcs[np.unique(np.searchsorted(played, np.setdiff1d(stored, played)))]
    if is_joined.any():
        return not len(split) and not np.diff(adcs["shot"])[is_joined].any()
    short = np.unique(split["path"][split["samples"] <= _LONGEST_READOUT])
    return sequence.splits_adcs or not any(is_straight(sequence.paths[path]) for path in short)


def paired(raw: RawFile, sequence: Sequence) -> tuple[RawFile, Sequence]:
    """The file with a row for each event of the returned sequence, in time order, and then any other noise scan."""
    stored = raw.rows[np.argsort(raw.rows["source"], kind="stable")]
    if (pairing := find_pairing(stored, sequence)) is None:
        compared = stored if is_noise(sequence.adcs).any() else stored[stored["kind"] != NOISE]
        raise mismatch(describe_lengths(compared["samples"]), sequence)
    recorded, adcs = pairing
    noise = stored[~recorded & (stored["kind"] == NOISE) & ~is_noise(adcs).any()]
    stored = np.concatenate([stored[recorded], noise])
    lengths = np.concatenate([adcs["samples"], noise["samples"]])
    # Places in the stream of all samples, which the file and the sequence may cut differently.
    edges, stops = np.concatenate([[0], np.cumsum(stored["samples"])]), np.cumsum(lengths)
    firsts, lasts = np.searchsorted(edges, stops - lengths, "right") - 1, np.searchsorted(edges, stops) - 1
    starts = np.maximum(stops - lengths, edges[firsts] + stored["discard_pre"][firsts])
    skipped = starts - (stops - lengths)
    stops = np.minimum(stops, edges[lasts + 1] - stored["discard_post"][lasts])
    if (stops <= starts).any():
        raise ValueError("a readout has no samples left once the discarded ones are dropped")

    def fetch(wanted: Array) -> Iterator[Array]:
        numbers = wanted["source"].tolist()
        pieces = raw.fetch(stored[[piece for n in numbers for piece in range(firsts[n], lasts[n] + 1)]])
        for n in numbers:
            own = list(itertools.islice(pieces, lasts[n] + 1 - firsts[n]))
            joined = own[0] if len(own) == 1 else np.concatenate(own, axis=1)
            joined = joined[:, starts[n] - edges[firsts[n]] : stops[n] - edges[firsts[n]]]
            if n < len(adcs) and len(phase := sequence.modulations[adcs["modulation"][n]]):  # which no scanner applies
                joined = joined * np.exp(-1j * phase[skipped[n] :][: joined.shape[1]]).astype(np.complex64)
            yield joined

    rows = stored[firsts]
    rows["source"], rows["samples"] = np.arange(len(rows)), stops - starts
    rows["discard_pre"] = rows["discard_post"] = rows["coordinates"] = rows["extent"] = 0
    kept = _trimmed(dataclasses.replace(sequence, adcs=adcs), skipped[: len(adcs)], rows["samples"][: len(adcs)])
    return RawFile(raw.path, raw.format, raw.header, rows, fetch), kept


def _trimmed(sequence: Sequence, skipped: Array, kept: Array) -> Sequence:
    """The sequence without the samples that the file discards."""
    adcs = sequence.adcs.copy()
    cuts, which = np.unique(np.column_stack([adcs["path"], skipped, kept]), axis=0, return_inverse=True)
    parts = [sequence.paths[path][start : start + count] for path, start, count in cuts.tolist()]
    adcs["path"], adcs["samples"] = which.ravel(), kept
    adcs["start"] += np.array([part[0] for part in parts])[adcs["path"]]
    for name in ("time", "elapsed"):
        adcs[name] += skipped * adcs["dwell"]
    return dataclasses.replace(sequence, adcs=adcs, paths=[part - part[0] if part[0].any() else part for part in parts])
