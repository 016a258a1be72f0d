"""Which readouts belong to which image, where the flags and counters leave that open."""

import numpy as np

from fastsb._findings import warn, warn_of_misreading
from fastsb._io.raw.readouts import (
    CALIBRATION,
    FRAME_COUNTERS,
    FREE_COUNTERS,
    IGNORED,
    IMAGE,
    SORT_BY_HAND,
    RawFile,
    counter_labels,
    describe_lengths,
    frame_of,
    is_imaging,
    label,
    occurrences,
    select,
    usable_readouts,
)
from fastsb._types import Array

_BODY_COIL_CHANNELS = 2
_FEWEST_LINES = 8  # of a frame
_CENTRAL_LINES = 3  # to each side
_PEAK_OF_PARTITIONS = 10  # times the median energy, which slices stay below
_COMPARED_PAIRS = 32
_MOST_DRIFT = 0.05  # between two averages of a line, beyond their noise


def leave_out_other_scans(raw: RawFile, notes: list[str]) -> None:
    """Mark as ignored what only looks like the image's readouts."""
    rows = raw.rows
    if not is_imaging(rows).any():
        raise ValueError("it has no imaging readouts")
    _settle_correction_scans(rows, notes)
    imaging = is_imaging(rows)
    body_coil = imaging & (rows["coils"] < min(rows["coils"][imaging].max(), _BODY_COIL_CHANNELS + 1))
    if body_coil.any():
        rows["kind"][body_coil] = IGNORED
        notes.append(f"{body_coil.sum()} readouts of the body coil left out")
    imaging = is_imaging(rows)
    if (others := imaging & (rows["space"] != main_space(rows))).any():
        rows["kind"][others] = IGNORED
        warn(f"{others.sum()} readouts belong to another encoding space, and so to another image; they are left out")
    _leave_out_unplaced(rows)
    coils = np.unique(rows["coils"][is_imaging(rows)])
    if len(coils) > 1 or coils[0] < 1:
        raise ValueError(f"its imaging readouts must share their coils; they have {coils[:5]}")
    if raw.header.bands > 1:
        warn_of_misreading(
            f"it is a multi-band scan, and fastsb does not separate slices: each image is the sum of {raw.header.bands}"
        )


def _leave_out_unplaced(rows: Array) -> None:
    """Among readouts along a stored trajectory, those of another length that stay in place are spectra or the like."""
    imaging = is_imaging(rows)
    moves = imaging & (rows["coordinates"] >= 2) & (np.ptp(rows["extent"][..., :2], axis=1) != 0).any(1)
    others = imaging & ~np.isin(rows["samples"], rows["samples"][moves])
    if 0 < others.sum() <= moves.sum():
        rows["kind"][others] = IGNORED
        warn(f"{describe_lengths(rows['samples'][others])} have no trajectory, unlike the rest, and are left out")


def main_space(rows: Array) -> int:
    """The encoding space of the image."""
    imaging = rows[is_imaging(rows)]
    if not imaging["correction"].all():
        imaging = imaging[~imaging["correction"]]
    return int(np.bincount(imaging["space"], imaging["coils"] + 1e-3, minlength=1).argmax())


def _settle_correction_scans(rows: Array, notes: list[str]) -> None:
    """Siemens' converter gives the flag of a surface-coil correction scan to imaging lines with a gain correction.

    Those are like the image's other lines and fill its gaps, where a scan of its own would repeat some.
    """
    flagged = rows["correction"] & (rows["kind"] >= IMAGE)
    if not flagged.any():
        return
    plain = is_imaging(rows) & ~flagged
    kept = flagged.copy()
    if plain.any():
        for name in ("coils", "samples", "space"):
            kept &= np.isin(rows[name], rows[name][plain | (rows["kind"] == CALIBRATION) & ~flagged])
        places = counter_labels(rows)
        repeats = np.isin(places[kept & is_imaging(rows)], places[plain])
        if repeats.any():
            kept[:] = False
    rows["kind"][flagged & ~kept] = IGNORED
    if kept.any():
        notes.append(f"{kept.sum()} readouts flagged as surface-coil correction are imaging lines, and kept")
    if (flagged & ~kept).any():
        notes.append(f"{(flagged & ~kept).sum()} readouts of a surface-coil correction scan left out")


def settle_counters(raw: RawFile, notes: list[str]) -> None:
    """Take slices for partitions where the header and the signal say so, as GE's converter needs."""
    rows, used = raw.rows, raw.rows["kind"] >= IMAGE
    image = rows[is_imaging(rows)]
    frames = label(*(image[name] for name in FRAME_COUNTERS))
    if not any(raw.header.encoded) and (lines := np.bincount(frames).max()) < _FEWEST_LINES:
        raise ValueError(
            f"its header states no encoding, and its counters give no frame over {lines} lines. {SORT_BY_HAND}"
        )
    if raw.header.encoded[2] < 2 or np.ptp(image["partition"]) or not np.ptp(image["slice"]):
        return
    volume = select(image, {name: value for name, value in frame_of(image[0]).items() if name != "slice"})
    central = volume[abs(volume["line"] - (raw.header.centres[0] or np.median(volume["line"]))) < _CENTRAL_LINES]
    energies = np.bincount(label(central["slice"]), [np.vdot(data, data).real for data in raw.fetch(central)])
    if len(energies) and energies.max() > _PEAK_OF_PARTITIONS * np.median(energies):
        rows["partition"][used], rows["slice"][used] = rows["slice"][used], 0
        rows["position"][used] = image["position"].mean(0)
        notes.append("its slice counter is taken for the partitions, which the header states and the signal shows")


def separate_images(rows: Array, notes: list[str]) -> None:
    """Make frames of readouts that have the same standard counters, and differ in their place or a free counter."""
    used = rows["kind"] >= IMAGE
    if not occurrences(counter_labels(rows[is_imaging(rows)])).any():
        return
    places = np.column_stack([rows["position"], 10 * rows["directions"].reshape(-1, 9).astype(float)])
    places[~np.isfinite(places)] = 0
    candidates = [("slice", "their position", label(*np.round(places, 1).T))]
    candidates += [("set", f"free counter {number}", rows["free"][:, number]) for number in range(FREE_COUNTERS)]
    for axis, source, values in candidates:
        if _tells_images_apart(rows[is_imaging(rows)], values[is_imaging(rows)], values_repeat=axis == "set"):
            rows[axis][used] = label(rows[axis][used], values[used])
            notes.append(f"images that differ only in {source} are counted as {axis}s")


def _tells_images_apart(image: Array, values: Array, values_repeat: bool) -> bool:
    """Whether some lines come once for each value. A count of shots or heartbeats has far more values than that."""
    places = counter_labels(image)
    distinct = np.unique(label(places, values), return_index=True)[1]
    most = np.bincount(places[distinct]).max()
    frames = 1 if values_repeat else len(np.unique(image["slice"]))
    return bool(most > 1 and len(np.unique(values)) <= most * frames)


def settle_repeated_lines(raw: RawFile, notes: list[str]) -> bool:
    """Lines that no counter tells apart are averages if they agree. Returns whether they became frames instead."""
    image = raw.rows[is_imaging(raw.rows)]
    places = counter_labels(image)
    turns = occurrences(places)
    if not turns.any():
        return False
    if repeats_agree(raw, image, places, turns):
        notes.append(f"{np.count_nonzero(turns)} repeated readouts agree, and are taken as averages")
        return False
    counts = np.bincount(places)
    if counts.min() < counts.max():
        warn(
            f"{np.count_nonzero(counts > 1)} lines come more than once with the same counters, and differ by more than "
            "their noise. They are averaged, which is wrong if they are unlabelled navigators, echoes or references"
        )
        return False
    # Echoes follow each other at once; repetitions each go through all the lines.
    axis = "contrast" if np.mean(np.diff(places) == 0) > 0.4 else "repetition"
    number_repeats(raw, axis, counts[0])
    warn(
        f"each line comes {counts[0]} times with the same counters, and they differ too much for averages. They are "
        f"taken as unlabelled echoes, slices or repetitions, and kept apart along the axis {axis!r}"
    )
    return True


def number_repeats(raw: RawFile, axis: str, count: int) -> None:
    """Make frames along `axis` of readouts that each come `count` times. Calibration lines go with their images."""
    used = raw.rows["kind"] >= IMAGE
    rows = raw.rows[used]
    turns = occurrences(label(counter_labels(rows), is_imaging(rows)))
    raw.rows[axis][used] = label(rows[axis], np.minimum(turns, count - 1))


def repeats_agree(raw: RawFile, image: Array, places: Array, turns: Array) -> bool:
    """Compares repeats with their first readouts, near the centre of one frame, where the signal is."""
    firsts = np.unique(places, return_index=True)[1]
    repeats = np.flatnonzero(turns)
    own = select(image, frame_of(image[repeats[0]]))
    repeats = repeats[np.isin(image["source"][repeats], own["source"])]
    distance = np.zeros(len(repeats))
    for name, centre in zip(("line", "partition"), raw.header.centres, strict=True):
        distance += abs(image[name][repeats] - (centre or np.median(own[name])))
    signal = excess = noise = 0.0
    for index in repeats[np.argsort(distance, kind="stable")[:_COMPARED_PAIRS]]:
        pair = image[[firsts[places[index]], index]]
        first, second = (data.astype(complex) for data in usable_readouts(pair, raw.fetch))
        if first.shape != second.shape:
            return False
        power = abs(first - second) ** 2
        floor = power.shape[1] * np.median(power, axis=1).sum() / np.log(2) if power.size else 0.0
        signal, excess, noise = signal + np.sum(abs(first) ** 2), excess + power.sum() - floor, noise + floor
    return not (excess > _MOST_DRIFT**2 * signal and excess > noise / 2)
