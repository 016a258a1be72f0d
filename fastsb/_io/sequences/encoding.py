"""A raw file as its Pulseq sequence describes it: the counters, the header, and any trajectory."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from fastsb._findings import warn
from fastsb._io.raw import selection
from fastsb._io.raw.header import CARTESIAN, Header
from fastsb._io.raw.readouts import (
    CALIBRATION,
    IGNORED,
    IMAGE,
    RawFile,
    counter_labels,
    frame_of,
    is_imaging,
    label,
    occurrences,
    select,
)
from fastsb._io.sequences import encoding, images, matching
from fastsb._io.sequences.coverage import (
    AdcPaths,
    Lattice,
    enclosing,
    encoded_length,
    encoding_axis,
    field_of_view,
    find_lattice,
    matrix,
)
from fastsb._io.sequences.playback import Sequence
from fastsb._runtime.centred import spread_indices
from fastsb._types import Array

_MOST_OVERSAMPLING = 2.05  # of a phase-encoded axis; a smaller field of view is that of something else
_THUMBNAIL = {2: 32, 3: 10}  # pixels along each side of the image whose sharpness is compared
_MOST_SAMPLES = 4096
_MOST_COILS = 4
_AS_STORED = 0.98  # its sharpness counts less, since a phase that alternates only shifts the image


def described(raw: RawFile, sequence: Sequence, pixels: int | None, notes: list[str]) -> RawFile:
    """The file with lines on a grid, or else with a stored trajectory in cycles per field of view.

    The caller's `pixels` across the image set the field of view, where the sequence defines none and allows a wider.
    """
    raw, sequence = matching.paired(raw, sequence)
    if raw.header.signature and sequence.signature not in ("", raw.header.signature):
        warn(f"by its signature, {sequence.name} is not the file that the scanner ran, so the image may be wrong")
    coverage, rows = AdcPaths(sequence), raw.rows[: len(sequence.adcs)]
    rows["dwell"], rows["elapsed"] = 1e6 * sequence.adcs["dwell"], sequence.adcs["elapsed"]
    images.apply_labels(rows, coverage, notes)
    heights = images.separate_slices(rows, coverage)
    images.leave_out_unlabelled(rows, coverage, notes)
    image = is_imaging(rows)
    axes = images.image_axes(coverage, image)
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
        images.refuse_echo_planar(rows, sequence, fov)
    raw = with_half_pulses_added(without_rf_phase(raw, sequence, fov, notes), sequence, notes)
    _separate_repetitions(raw, notes)
    image = is_imaging(rows)

    samples, distances = coverage.nearest_samples(image, fov)
    images.check_signal(raw, sequence, distances)
    times = sequence.adcs["time"][image] + samples * sequence.adcs["dwell"][image]
    header = dataclasses.replace(raw.header, echo_times=_echo_times(rows["contrast"][image], times, distances))
    if not sequence.adcs["is_timed"][image].all():
        header = dataclasses.replace(header, echo_times=())
        notes.append("its echo time is unknown, since the operator sets a soft delay before the echo")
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
        selection.number_repeats(raw, "repetition", counts[0])
        notes.append(f"each readout comes {counts[0]} times and differs too much for averages, so they are repetitions")


def _sharpness(samples: Array, points: Array) -> Array:
    """Return the sum of the fourth power over a small image, for each of (choices, coils, samples) near the centre."""
    side, rank = _THUMBNAIL[points.shape[1]], points.shape[1]
    near = np.flatnonzero(abs(points).max(1) < side / 2)
    near = near[spread_indices(len(near), _MOST_SAMPLES)]
    angles = points[near] @ np.indices([side] * rank).reshape(rank, -1) * (2 * np.pi / side)
    # All samples count alike, or else a few lines would decide.
    alike = samples[..., near] / np.maximum(np.linalg.norm(samples[..., near], axis=1, keepdims=True), 1e-30)
    return np.asarray(np.square(np.square(abs(alike @ np.exp(1j * angles.astype(np.float32)))).sum(1)).sum(1))


def without_rf_phase(raw: RawFile, sequence: Sequence, fov: Array, notes: list[str]) -> RawFile:
    """Take out the phase of the RF pulses, if the receiver does not follow it.

    Scanners differ in its sign, and it may have been taken out already. The right one gives the sharpest image.
    """
    image = raw.rows[is_imaging(raw.rows)]
    frame = select(image, frame_of(image[len(image) // 2]))
    phases = np.pad(sequence.adcs["rf_phase"], (0, len(raw.rows) - len(sequence.adcs)))  # noise scans come last
    adcs, turns = sequence.adcs[frame["source"]], np.exp(1j * phases).astype(np.complex64)
    own = np.repeat(turns[frame["source"]], frame["samples"])
    if np.ptp(adcs["phase"]) or np.allclose(own, own[0], atol=1e-3):
        return raw
    samples = np.concatenate([data[:_MOST_COILS] for data in raw.fetch(frame)], 1)
    points = np.concatenate(list(map(sequence.points, adcs))) * fov
    scores = _sharpness(np.stack([samples * own**sign for sign in (-1, 0, 1)]), points[:, fov > 0])
    if not (sign := int(np.argmax(scores * (1, _AS_STORED, 1))) - 1):
        return raw

    def fetch(wanted: Array) -> Iterator[Array]:
        return map(np.multiply, raw.fetch(wanted), turns[wanted["source"]] ** sign)

    notes.append("its ADC events do not follow the phase of its RF pulses, which has been taken out")
    return dataclasses.replace(raw, fetch=fetch)


def with_half_pulses_added(raw: RawFile, sequence: Sequence, notes: list[str]) -> RawFile:
    """Average readouts that differ only in the sign of their slice gradient. Half pulses select a slice only so."""
    image = np.flatnonzero(is_imaging(raw.rows))
    wound = sequence.adcs["wound"][image]
    is_negative, places = wound @ wound[0] < 0, counter_labels(raw.rows[image])
    pairs = label(places, occurrences(label(places, is_negative)))
    if (np.bincount(pairs) != 2).any():
        return raw
    partners = np.arange(len(raw.rows))
    firsts, seconds = image[np.lexsort((is_negative, pairs))].reshape(-1, 2).T
    partners[firsts], raw.rows["kind"][seconds] = seconds, IGNORED

    def fetch(wanted: Array) -> Iterator[Array]:
        both = zip(raw.fetch(wanted), raw.fetch(raw.rows[partners[wanted["source"]]]), strict=True)
        return ((first + second) / 2 for first, second in both)

    notes.append("its readouts come in pairs with opposite slice gradients, as for half pulses, and are averaged")
    return dataclasses.replace(raw, fetch=fetch)


def on_lattice(raw: RawFile, coverage: AdcPaths, found: Lattice, notes: list[str]) -> RawFile:
    """The file with each readout's line, partition, centre and direction."""
    sequence, old = coverage.sequence, raw.header
    rows = raw.rows[: len(sequence.adcs)]
    used, (readout, *encoded) = rows["kind"] >= IMAGE, found.along
    in_image = is_imaging(rows)[used]
    as_stored = rows[used]
    rows["reversed"] = (coverage.last - coverage.first)[:, found.axes[0]] < 0
    lowest, counts = readout.indices, rows["samples"][used]
    low, high = int(lowest.min()), int((lowest + counts).max()) - 1
    if high == -low and 2 * high == counts.max():  # the two directions each end one sample beyond the other
        spare = lowest + counts > high
        rows["discard_pre"][used], rows["discard_post"][used] = spare & found.is_reversed, spare & ~found.is_reversed
        high -= 1
    lengths = [enclosing(low, high)]
    rows["centre"][used] = (high + low == 1) - lowest  # readouts from 1 - n / 2 to n / 2 move down by one

    for counter, axis, stated in zip(("line", "partition"), encoded, old.encoded[1:], strict=False):
        with_square_pixels = round(lengths[0] * axis.fov / readout.fov)
        length = encoded_length(axis.indices, [with_square_pixels, stated])
        # The line at +length / 2 is the one at -length / 2 too.
        rows[counter][used] = (axis.indices + length // 2) % length
        lengths.append(length)
    if len(encoded) == 1:
        rows["partition"] = 0
    if _is_mirrored(as_stored, found):
        rows["directions"] = 0

    stated = sequence.fov[found.axes[0]]
    header_agrees = np.allclose(old.recon_fov[:2], [1e3 * readout.fov / 2, 1e3 * encoded[0].fov], rtol=0.01)
    wanted = [min(stated or readout.fov / (1 + header_agrees), readout.fov)]
    wanted += [_kept_fov(sequence, axis, own.fov) for axis, own in zip(found.axes[1:], encoded, strict=True)]
    header = _header(old, lengths, [axis.fov for axis in found.along], wanted, CARTESIAN)
    source = "" if stated else "; the field of view is by their spacing, since the sequence defines none"
    turned = f", {found.is_reversed[in_image].sum()} of them reversed" * bool(found.is_reversed[in_image].any())
    notes.insert(0, f"{sequence.name}: {in_image.sum()} Cartesian lines along {'xyz'[found.axes[0]]}{turned}{source}")
    return dataclasses.replace(raw, header=header)


def _is_mirrored(as_stored: Array, found: Lattice) -> bool:
    """Whether the file's own flags or counters oppose the gradients, so that its directions may be meant for either."""
    pairs = zip(("line", "partition"), found.along[1:], strict=False)
    trends = (np.dot(as_stored[counter], axis.indices - axis.indices.mean()) for counter, axis in pairs)
    return bool((as_stored["reversed"] & ~found.is_reversed).any() or min(trends) < -1)


def along_trajectory(
    raw: RawFile, coverage: AdcPaths, axes: list[int], pixels: int | None, notes: list[str]
) -> tuple[RawFile, list[int]]:
    """The file with a stored trajectory, and the sequence's axes in the order of its own."""
    sequence, old = coverage.sequence, raw.header
    rows = raw.rows[: len(sequence.adcs)]
    image = is_imaging(rows)
    stacks = ((axis, encoding_axis(coverage, image, axis)) for axis in axes[::-1] if len(axes) == 3)
    stacked, stack = next(((axis, found) for axis, found in stacks if found is not None), (None, None))
    free = [axis for axis in axes if axis != stacked]
    fov, source = field_of_view(coverage, image, free, (old.recon_fov[0] or old.encoded_fov[0]) / 1e3)
    if pixels and not sequence.fov[free].any() and pixels < (most := max(matrix(coverage, image, free, fov))):
        fov, source = fov * pixels / most, "by the grid, since the sequence defines none"
    lengths, sampled, wanted = matrix(coverage, image, free, fov), fov.tolist(), fov.tolist()
    rows["line"], rows["partition"], rows["reversed"] = coverage.tracks(free), 0, False
    if stacked is not None and stack is not None:
        length = encoded_length(stack.indices, [old.encoded[2]])
        rows["partition"][image] = (stack.indices + length // 2) % length
        lengths, sampled = [*lengths, length], [*sampled, stack.fov]
        wanted.append(_kept_fov(sequence, stacked, stack.fov))
    rows["coordinates"] = len(free)
    rows["extent"][..., : len(free)] = np.stack([coverage.low, coverage.high], 1)[..., free] * fov

    def fetch_trajectory(chosen: Array) -> Iterator[Array]:
        return (sequence.points(adc)[:, free] * fov for adc in sequence.adcs[chosen["source"]])

    size = " x ".join(f"{1e3 * length:.4g}" for length in fov[::-1])
    notes.insert(0, f"{sequence.name}: a field of view of {size} mm, {source}")
    header = _header(old, lengths, sampled, wanted, "other")
    raw = dataclasses.replace(raw, header=header, fetch_trajectory=fetch_trajectory)
    return raw, free if stacked is None else [*free, stacked]


def _header(old: Header, encoded: list[int], sampled: list[float], wanted: list[float], trajectory: str) -> Header:
    """The header for so many points across the `sampled` metres, of which the image keeps the `wanted`."""
    kept = [max(round(n * part / whole), 1) for n, part, whole in zip(encoded, wanted, sampled, strict=True)]
    x, y, z = (*(1e3 * whole for whole in sampled), old.recon_fov[2] or old.encoded_fov[2])[:3]
    (nx, ny, nz), (mx, my, mz) = (*encoded, 1)[:3], (*kept, 1)[:3]
    return dataclasses.replace(
        old,
        encoded=(nx, ny, nz),
        encoded_fov=(x, y, z),
        recon=(mx, my, mz),
        recon_fov=(x * mx / nx, y * my / ny, z * mz / nz),
        centres=(ny // 2, nz // 2),
        separate_calibration=None,
        trajectory=trajectory,
        slices_are_alike=True,
        is_from_sequence=True,
    )


def _kept_fov(sequence: Sequence, axis: int, sampled: float) -> float:
    """The part of a phase-encoded axis that is wanted."""
    stated = sequence.fov[axis]
    if sampled < 0.95 * stated:
        warn(
            f"{sequence.name} defines a field of view of {1e3 * stated:.4g} mm along {'xyz'[axis]}, and its steps "
            f"allow {1e3 * sampled:.4g} mm; the image has the latter, and anything beyond it folds over"
        )
    return float(stated) if sampled / _MOST_OVERSAMPLING <= stated < sampled else sampled


def with_slices(header: Header, rows: Array, heights: Array, sequence: Sequence, axes: list[int]) -> Header:
    """The header with the depth of a slice. The rows lose their orientation unless it holds for the sequence too."""
    image = is_imaging(rows)
    levels = np.unique(heights[image].round(1))
    is_placed = label(*rows["position"][image].T).max() + 1 >= len(levels) > 1 or abs(levels).max() < 0.5
    depth = 1e3 * (sequence.thickness or sequence.fov[3 - sum(axes[:2])]) or header.encoded_fov[2]
    if len(levels) > 1:
        spacing = float(np.ptp(heights[image])) / (len(levels) - 1)
        # Without places, the depth is what sets slices apart. A field of view may span them all.
        depth = min(depth or spacing, spacing) if is_placed else spacing
    if not is_placed or axes != [0, 1, 2][: len(axes)]:
        rows["directions"], rows["position"] = 0, np.outer(heights, [0, 0, 1])
    if len(axes) == 3:
        return header
    encoded, recon = ((*fov[:2], round(float(depth), 4)) for fov in (header.encoded_fov, header.recon_fov))
    return dataclasses.replace(header, encoded_fov=encoded, recon_fov=recon)
