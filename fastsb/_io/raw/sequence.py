"""A raw file as its Pulseq sequence describes it: the counters, the header, and any trajectory."""

import dataclasses

import numpy as np

from fastsb._findings import warn
from fastsb._io.raw import selection
from fastsb._io.raw.readouts import (
    CALIBRATION,
    IGNORED,
    IMAGE,
    RawFile,
    counter_labels,
    is_imaging,
    label,
    occurrences,
)
from fastsb._io.sequences import checks, encoding, images, matching
from fastsb._io.sequences.coverage import Coverage
from fastsb._io.sequences.lattice import find_lattice
from fastsb._io.sequences.playback import Sequence
from fastsb._types import Array


def described(raw: RawFile, sequence: Sequence, pixels: int | None, notes: list[str]) -> RawFile:
    """The file with lines on a grid, or else with a stored trajectory in cycles per field of view.

    The caller's `pixels` across the image set the field of view, where the sequence defines none and allows a wider.
    """
    raw, sequence = matching.paired(raw, sequence)
    if raw.header.signature and sequence.signature not in ("", raw.header.signature):
        warn(f"by its signature, {sequence.name} is not the file that the scanner ran, so the image may be wrong")
    coverage, rows = Coverage(sequence), raw.rows[: len(sequence.adcs)]
    rows["dwell"], rows["elapsed"] = 1e6 * sequence.adcs["dwell"], sequence.adcs["elapsed"]
    images.apply_labels(rows, coverage, notes)
    heights = images.separate_slices(rows, coverage)
    images.leave_out_unlabelled(rows, coverage, notes)
    image = is_imaging(rows)
    axes = checks.image_axes(coverage, image)
    images.separate_echoes(rows, coverage, axes)

    lattice = find_lattice(coverage, rows["kind"] >= IMAGE, axes)
    if lattice is None and (lattice := find_lattice(coverage, image, axes)) is not None:
        rows["kind"][rows["kind"] == CALIBRATION] = IGNORED
        notes.append("its reference scan is on another grid, and is left out")
    if lattice is None:
        raw, axes = encoding.along_trajectory(raw, coverage, axes, pixels, notes)
    else:
        raw, axes = encoding.on_lattice(raw, coverage, lattice, notes), lattice.axes
    fov = np.zeros(3)
    fov[axes] = np.array(raw.header.recon_fov[: len(axes)]) / 1e3
    if lattice is None:
        images.separate_turned_echoes(rows, coverage, fov)
        checks.refuse_echo_planar(rows, sequence, fov)
    _separate_repetitions(raw, notes)

    samples, distances = coverage.nearest_samples(image, fov)
    checks.check_signal(raw, sequence, distances)
    times = sequence.adcs["time"][image] + samples * sequence.adcs["dwell"][image]
    header = dataclasses.replace(raw.header, echo_times=_echo_times(rows["contrast"][image], times, distances))
    return dataclasses.replace(raw, header=encoding.with_slices(header, rows, heights, sequence, axes))


def _echo_times(contrasts: Array, times: Array, distances: Array) -> tuple[float, ...]:
    """For each contrast, the time of the readout that comes nearest the centre of k-space."""
    order = np.argsort(distances, kind="stable")
    present, nearest = np.unique(contrasts[order], return_index=True)
    return tuple(np.bincount(present, times[order[nearest]]).round(9).tolist())


def _separate_repetitions(raw: RawFile, notes: list[str]) -> None:
    """What a sequence acquires several times over without a label is averages if it agrees, or else repetitions."""
    image = raw.rows[is_imaging(raw.rows)]
    places = counter_labels(image)
    counts = np.bincount(places)
    if counts.min() == counts.max() > 1 and not selection.repeats_agree(raw, image, places, occurrences(places)):
        used = raw.rows["kind"] >= IMAGE
        rows = raw.rows[used]
        turns = occurrences(label(counter_labels(rows), is_imaging(rows)))
        raw.rows["repetition"][used] = label(rows["repetition"], np.minimum(turns, counts[0] - 1))
        notes.append(f"each readout comes {counts[0]} times and differs too much for averages, so they are repetitions")
