"""Which image each ADC event belongs to, and whether that is an image which fastsb can reconstruct."""

import numpy as np

from fastsb._findings import warn_of_misreading
from fastsb._io.raw.header import CARTESIAN, refuse_epi
from fastsb._io.raw.readouts import (
    BOTH,
    CALIBRATION,
    FRAME_COUNTERS,
    IGNORED,
    IMAGE,
    NOISE,
    RawFile,
    is_imaging,
    label,
    occurrences,
)
from fastsb._io.sequences.coverage import AdcPaths
from fastsb._io.sequences.matching import is_noise
from fastsb._io.sequences.playback import Sequence
from fastsb._types import Array

_COUNTERS = {"SLC": "slice", "REP": "repetition", "AVG": "average", "SET": "set", "ECO": "contrast", "PHS": "phase"}
_SAME_TIME, _SAME_HEIGHT = 5e-6, 0.05  # seconds, millimetres

_FEWEST_READOUTS, _MOST_READOUTS = 8, 256  # that are compared
_FAINT = 0.03  # of the strongest readouts' energy


def _ranks(values: Array, tolerance: float) -> Array:
    """The rank of each value among those that differ by more than the tolerance."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.asarray(np.concatenate([[0], np.cumsum(np.diff(distinct) > tolerance)])[which])


def apply_labels(rows: Array, coverage: AdcPaths, notes: list[str]) -> None:
    """Set the kinds and counters of the rows. What the file says already stays, as a scanner may add repetitions."""
    adcs = coverage.sequence.adcs
    is_reference = adcs["REF"] != 0
    is_still = ~coverage.moves() & ~is_noise(adcs)
    rows["kind"] = np.select(
        [is_noise(adcs), rows["kind"] < IMAGE, (adcs["NAV"] != 0) | is_still, is_reference],
        [NOISE, rows["kind"], IGNORED, np.where(adcs["IMA"] != 0, BOTH, CALIBRATION)],
        rows["kind"],
    )
    if not is_imaging(rows).any():
        raise ValueError(
            f"the sequence {coverage.sequence.name} has no imaging readouts: none follows an excitation under a "
            "gradient, or all are labelled as noise, navigators or references"
        )
    if is_still.any():
        notes.append(f"{is_still.sum()} readouts without a gradient left out")
    for name, counter in _COUNTERS.items():
        rows[counter] = label(rows[counter], adcs[name])


def separate_slices(rows: Array, coverage: AdcPaths) -> Array:
    """Count slices by where they are excited, and return each row's millimetres from the centre along the normal."""
    used = rows["kind"] >= IMAGE
    adcs, heights = coverage.sequence.adcs[used], np.zeros(len(rows))
    strengths = np.linalg.norm(adcs["selection"], axis=1)
    if not strengths.any():
        return heights
    normal = adcs["selection"][strengths.argmax()] / strengths.max()
    normal *= np.sign(normal[abs(normal).argmax()])
    gradients = adcs["selection"] @ normal
    if (abs(gradients) < 0.999 * strengths).any():
        travel = (coverage.last - coverage.first)[used]
        if (abs((adcs["selection"] * travel).sum(1)) > 0.9 * strengths * np.linalg.norm(travel, axis=1)).all():
            return heights  # the readout gradient is on already, as for a zero echo time
        raise ValueError(f"the sequence {coverage.sequence.name} excites slices that are not parallel")
    heights[used] = 1e3 * adcs["frequency"] / np.where(strengths > 0, gradients, np.inf)
    rows["slice"][used] = label(_ranks(heights[used], _SAME_HEIGHT), rows["slice"][used])
    return heights


def _within_images(rows: Array, places: Array) -> Array:
    return label(rows["kind"] == CALIBRATION, *(rows[name] for name in ("average", *FRAME_COUNTERS)), places)


def leave_out_unlabelled(rows: Array, coverage: AdcPaths, notes: list[str]) -> None:
    """Navigators and dummy scans come back to one place more often than the image's readouts do."""
    for what, find in (("navigators", _navigators), ("dummy scans", _dummy_scans)):
        image = np.flatnonzero(is_imaging(rows))
        if (found := find(rows[image], coverage, image)).any():
            rows["kind"][image[found]] = IGNORED
            notes.append(f"{found.sum()} readouts without a label are taken as {what}, and left out")


def _navigators(rows: Array, coverage: AdcPaths, chosen: Array) -> Array:
    adcs, lines = coverage.sequence.adcs[chosen], coverage.lines(coverage.encoded_axes(chosen))[chosen]
    places, times = _within_images(rows, lines), _ranks(adcs["time"], _SAME_TIME)
    visits = np.bincount(places)
    usual = np.median(visits)
    is_ordinary = visits[places] <= usual
    has_own_time = ~np.isin(times, times[is_ordinary])
    lines_at = np.bincount(times[np.unique(label(times, lines), return_index=True)[1]])
    has_own_line = has_own_time & (lines_at[times] == 1) & (visits[places] >= 3 * usual)
    in_own_shot = ~np.isin(adcs["shot"], adcs["shot"][is_ordinary])  # as an echo train without phase encoding is
    found = np.zeros(len(rows), bool)
    for suspects in (has_own_time, in_own_shot):
        left = np.bincount(places[~(found | suspects)], minlength=len(visits))
        found |= suspects & (left[places] >= usual)
    return np.asarray(found | has_own_line)


def _dummy_scans(rows: Array, coverage: AdcPaths, chosen: Array) -> Array:
    tracks = coverage.tracks(coverage.encoded_axes(chosen))[chosen]
    places = _within_images(rows, label(tracks, _ranks(coverage.sequence.adcs["time"][chosen], _SAME_TIME)))
    visits = np.bincount(places)
    is_surplus = occurrences(places) < visits[places] - np.ceil(np.median(visits))
    # They lead the image that they prepare for; later repeats are averages.
    groups = _within_images(rows, np.zeros(len(rows)))
    return np.asarray(is_surplus & (occurrences(label(groups, is_surplus)) == occurrences(groups)))


def separate_echoes(rows: Array, coverage: AdcPaths, axes: list[int]) -> None:
    """Readouts of one place at different echo times are contrasts. Those of different places are segments."""
    used = rows["kind"] >= IMAGE
    adcs, places = coverage.sequence.adcs[used], _within_images(rows[used], coverage.lines(axes)[used])
    times = _ranks(adcs["time"], _SAME_TIME)
    _, firsts, pairs = np.unique(label(places, times), return_index=True, return_inverse=True)
    count = int(np.median(np.bincount(places[firsts])[places[firsts]]))
    if count > 1:
        echoes = times if times.max() + 1 == count else np.minimum(occurrences(places[firsts])[pairs], count - 1)
        rows["contrast"][used] = label(rows["contrast"][used], echoes)


def separate_turned_echoes(rows: Array, coverage: AdcPaths, fov: Array) -> None:
    """Gradient echoes that each cross the centre are contrasts, even if the spoke turns from one to the next."""
    image = is_imaging(rows)
    adcs = coverage.sequence.adcs[image]
    if not coverage.is_straight[image].all() or not occurrences(adcs["shot"]).any():
        return
    along_readouts = (coverage.high - coverage.low)[image].max(0) * fov > 1  # which leaves out the axis of a stack
    if along_readouts.sum() > 1 and (coverage.nearest_samples(image, fov * along_readouts)[1] < 1).all():
        echoes = occurrences(label(adcs["shot"], adcs["spin_echo"], _within_images(rows, rows["partition"])[image]))
        rows["contrast"][image] = label(rows["contrast"][image], echoes)


def image_axes(coverage: AdcPaths, image: Array) -> list[int]:
    """The axes that the imaging readouts encode, if they span an image about the centre of k-space."""
    axes, name = coverage.encoded_axes(image), coverage.sequence.name
    if len(axes) < 2:
        raise ValueError(f"the sequence {name} encodes fewer than two axes, so it makes no image")
    low, high = coverage.low[image].min(0), coverage.high[image].max(0)
    for axis in axes:
        if max(low[axis], -high[axis]) > 0.05 * (high[axis] - low[axis]):
            raise ValueError(
                f"the sequence {name} never reaches the centre of k-space along {'xyz'[axis]}. If it should, save it "
                "in version 1.5 with the use of each RF pulse stated"
            )
    one = coverage.sequence.points(coverage.sequence.adcs[image.argmax()])
    outline = np.concatenate([one, coverage.first[image], coverage.middle[image], coverage.last[image]])[:, axes]
    spreads = np.linalg.svd((outline - outline.mean(0)) / (high - low)[axes], compute_uv=False)
    if spreads[-1] < 1e-3 * spreads[0]:
        raise ValueError(f"the sequence {name} samples an oblique line or plane; write it along its own axes")
    return axes


def refuse_echo_planar(rows: Array, sequence: Sequence, fov: Array) -> None:
    """Off a lattice, nothing checks that the lines of a shot that runs to and fro line up."""
    image = is_imaging(rows)
    adcs, contrasts = sequence.adcs[image], rows["contrast"][image]
    shot = adcs[(adcs["shot"] == adcs["shot"][0]) & (contrasts == contrasts[0])]
    points = np.concatenate(list(map(sequence.points, shot))) * fov
    steps = np.diff(points, axis=0)
    if not len(steps):
        return
    readout = abs(steps).sum(0).argmax()
    along = steps[abs(steps[:, readout]) > 0.999 * np.linalg.norm(steps, axis=1), readout]
    has_several_lines = np.ptp(np.delete(points, readout, 1), 0).max() > 0.5
    if has_several_lines and min((along > 0).sum(), (along < 0).sum()) > len(steps) / 4:
        refuse_epi(f" (by its sequence, {sequence.name})")


def check_signal(raw: RawFile, sequence: Sequence, distances: Array) -> None:
    """Another sequence may have as many samples. Its readouts through the centre would not be the strong ones."""
    image = raw.rows[is_imaging(raw.rows)]
    frames = label(*(image[name] for name in FRAME_COUNTERS))
    own = np.flatnonzero(frames == frames[distances.argmin()])
    if len(own) < _FEWEST_READOUTS:
        return

    def energies(chosen: Array) -> Array:
        spread = chosen[:: -(-len(chosen) // _MOST_READOUTS)]
        return np.array([np.sum(abs(data).astype(float) ** 2) for data in raw.fetch(image[spread])])

    least = distances[own].min()
    if raw.header.trajectory == CARTESIAN:  # a poor shim moves the echo by some lines
        central = energies(own[distances[own] <= least + 0.1 * distances[own].max()]).max()
    else:
        central = np.median(energies(own[distances[own] <= least + 0.5]))
    if central < _FAINT * np.sort(energies(own))[-2]:  # the strongest may hold a spike
        warn_of_misreading(
            f"its signal is not where {sequence.name} crosses the centre of k-space, so the image is probably wrong; "
            "is it this scan's sequence, and are the readouts in the order of their acquisition?"
        )
