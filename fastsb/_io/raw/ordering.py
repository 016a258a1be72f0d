"""Whether a raw file's readouts are the Cartesian lines that their counters say: EPI, spokes, and unlabelled scans."""

import math

import numpy as np

from fastsb._findings import warn, warn_of_misreading
from fastsb._io.arrays.trajectories import is_radial
from fastsb._io.raw.header import refuse_epi
from fastsb._io.raw.placement import CARTESIAN_ONLY
from fastsb._io.raw.readouts import IGNORED, RawFile, usable_counts, usable_readouts
from fastsb._io.request import SUPPLY_SEQUENCE, SUPPLY_TRAJECTORY
from fastsb._types import Array

_FEWEST_LINES, _CENTRAL_LINES, _MOST_LINES, _MOST_COILS = 16, 48, 512, 8
_GHOST_GAIN, _REVERSAL_GAIN = 0.985, 0.95  # of an image's sum, once it is repaired
_DEEP = 10  # a valley's energy, under that of the peaks on both sides
_SPIKE_SAMPLES = _ECHO_SHIFT = 3
_LONGEST_TRAIN = 12
_PHASES = np.arange(8) * np.pi / 8  # a further half turn only shifts the image
_UNLABELLED = "line counter only counts the readouts, as in a Pulseq scan without labels"
_BACKWARDS = "every second readout runs backwards, as in EPI or with bipolar echoes"
_REMEDY = f"To sort the readouts, {SUPPLY_SEQUENCE}"


def check(raw: RawFile, image: Array, frame: Array, energies: Array, header_doubt: str) -> None:
    """Refuse, or give one warning that includes any doubt about the header's lines.

    `frame` holds the readouts of one frame, and `energies` theirs.
    """
    plane = frame[frame["partition"] == frame["partition"][np.nan_to_num(energies).argmax()]]
    plane = plane[np.unique(plane["line"], return_index=True)[1]]
    only_counts = len(plane) == len(image) and (np.diff(image["line"]) == 1).all() and not raw.header.is_placed
    lines = _read_lines(raw, _common_part(plane) if raw.header.is_placed else plane)
    if lines is not None:
        _refuse_other_trajectories(raw, plane, lines)
    if lines is not None and only_counts and (symptom := _symptom(lines)):
        warn_of_misreading(f"its {_UNLABELLED}, and {symptom}, so the image is probably wrong. {_REMEDY}")
    elif lines is not None and not only_counts and not np.diff(plane["line"], 2).any() and _alternate(lines):
        evidence = "its sequence does not say" if raw.header.is_from_sequence else "no flag says"
        warn_of_misreading(f"{_BACKWARDS}, and {evidence} so; the image is probably wrong")
    elif header_doubt and only_counts:
        condition = "which is right only for one echo and one slice, with lines in order"
        warn(f"{header_doubt}. Its {_UNLABELLED}, {condition}. {_REMEDY}")
    elif header_doubt:
        warn(header_doubt)


def _refuse_other_trajectories(raw: RawFile, plane: Array, lines: Array) -> None:
    if is_radial(lines.swapaxes(0, 1)):
        remedy = CARTESIAN_ONLY if raw.header.is_framed else SUPPLY_TRAJECTORY
        remedy = "is the sequence this scan's?" if raw.header.is_from_sequence else remedy
        raise ValueError(
            "every readout passes through the centre of k-space, so it is a radial or spiral scan that is labelled as "
            f"Cartesian; {remedy}"
        )
    if not 0.25 < plane["reversed"].mean() < 0.75:
        return
    if raw.rows["reversed"][raw.rows["kind"] == IGNORED].any():
        refuse_epi(" (its lines alternate in direction, and it has navigators to line them up)")
    if _has_ghost(lines, plane["line"], plane["reversed"]):
        refuse_epi(" (its lines alternate in direction, and do not line up)")


def _common_part(plane: Array) -> Array:
    """The rows, cut to the places along the readout that they all sample. Their centres must be in place."""
    plane, ends = plane.copy(), usable_counts(plane) - plane["centre"]
    below, above = plane["centre"] - plane["centre"].min(), ends - ends.min()
    plane["discard_pre"] += np.where(plane["reversed"], above, below)
    plane["discard_post"] += np.where(plane["reversed"], below, above)
    return plane


def _read_lines(raw: RawFile, plane: Array) -> Array | None:
    """A plane's (lines, a few coils, samples) with a peak of 1, if there is enough to judge by."""
    lengths = usable_counts(plane)
    if len(plane) < _FEWEST_LINES or lengths.min() < _FEWEST_LINES or np.ptp(lengths):
        return None
    step = math.ceil(plane["coils"][0] / _MOST_COILS)
    in_time = np.argsort(plane["source"], kind="stable")
    lines = np.zeros((len(plane), math.ceil(plane["coils"][0] / step), lengths[0]), np.complex64)
    for index, data in zip(in_time, usable_readouts(plane[in_time], raw.fetch), strict=True):
        lines[index] = data[::step]
    peak = abs(lines).max()
    return lines / peak if 0 < peak < np.inf else None


def _energies(lines: Array) -> Array:
    """The energy of each line, without any spike."""
    return np.sort((abs(lines) ** 2).sum(1), axis=1)[:, :-_SPIKE_SAMPLES].sum(1)


def _around_peak(lines: Array, count: int) -> slice:
    start = np.clip(_energies(lines).argmax() - count // 2, 0, max(len(lines) - count, 0))
    return slice(start, start + count)


def _symptom(lines: Array) -> str | None:
    """What shows that the lines, in the order of their acquisition, are not those of one k-space."""
    if _alternate(lines):
        return _BACKWARDS
    energies = _energies(lines)
    if _has_several_centres(lines, energies):
        return "it crosses the centre of k-space several times, as with several segments, echoes, slices or partitions"
    if energies.argmax() < 3 and energies.max() > _DEEP * energies[len(energies) // 2 :].max():
        return "it starts at the centre of k-space, as with lines in centric order"
    if train := _train_length(lines[_around_peak(lines, _MOST_LINES)]):
        return f"its readouts come in trains of {train}, as with several echoes, slices or segments"
    return None


def _has_several_centres(lines: Array, energies: Array) -> bool:
    """A phantom with a lattice has further peaks too, but mostly elsewhere along the readout."""
    echoes = (abs(lines) ** 2).sum(1).argmax(1)
    peaks = np.where(abs(echoes - echoes[energies.argmax()]) <= _ECHO_SHIFT, energies, 0)
    lower_peak = np.minimum(np.maximum.accumulate(peaks), np.maximum.accumulate(peaks[::-1])[::-1])
    in_valley = (lower_peak > _DEEP * energies) & (lower_peak > 0.05 * energies.max()) & (energies > 0)
    return bool(in_valley.mean() > 0.1)


def _halves(lines: Array, counters: Array, second: Array) -> tuple[Array, Array]:
    """The sums over the coils of |A|^2 + |B|^2 and conj(A) B, for the images A and B of two groups of lines."""
    halves = np.zeros((2, np.ptp(counters) + 1, *lines.shape[1:]), np.complex64)
    halves[second.astype(int), counters - counters.min()] = lines
    first_image, second_image = np.fft.ifft2(halves, axes=(1, 3))
    return (abs(first_image) ** 2 + abs(second_image) ** 2).sum(1), (first_image.conj() * second_image).sum(1)


def _column_sums(power: Array, cross: Array, phase: Array | float) -> Array:
    """The column sums of the image whose second group of lines is turned by `phase`. Ghosts raise them."""
    rephased = cross * np.exp(1j * np.asarray(phase)).astype(np.complex64)
    return np.sqrt(np.maximum(power + 2 * rephased.real, 0)).sum(0)


def _low_resolution(lines: Array) -> tuple[Array, slice]:
    """The centre, where the signal outweighs the noise, and which lines it has."""
    chosen = _around_peak(lines, _CENTRAL_LINES)
    by_sample = (abs(lines[chosen]) ** 2).sum((0, 1))
    peak = int(by_sample.argmax())
    margin = max(min(peak, len(by_sample) - 1 - peak) - _CENTRAL_LINES, 0)  # alike at both ends, to allow reversal
    return lines[chosen, :, margin : len(by_sample) - margin], chosen


def _has_ghost(lines: Array, counters: Array, backwards: Array) -> bool:
    """Whether a delay and a phase between the two directions would clear the image."""
    lines, chosen = _low_resolution(lines)
    power, cross = _halves(lines, counters[chosen], backwards[chosen])
    ramp = 2 * np.pi * np.fft.fftfreq(lines.shape[-1])
    trials = (delay * ramp + phase for delay in np.arange(-4, 4.1, 0.25) for phase in _PHASES)
    repaired = min(_column_sums(power, cross, trial).sum() for trial in trials)
    return bool(repaired < _GHOST_GAIN * _column_sums(power, cross, 0.0).sum())


def _alternate(lines: Array) -> bool:
    """Whether the image is clearer with every second line reversed, given the best phase for each column."""
    lines, _ = _low_resolution(lines)
    counters = np.arange(len(lines))
    odd = counters % 2 == 1

    def clearest(candidate: Array) -> float:
        power, cross = _halves(candidate, counters, odd)
        return float(np.min([_column_sums(power, cross, phase) for phase in _PHASES], axis=0).sum())

    return clearest(np.where(odd[:, None, None], lines[..., ::-1], lines)) < _REVERSAL_GAIN * clearest(lines)


def _train_length(lines: Array) -> int | None:
    """The period with which the likeness of neighbouring readouts changes. In one k-space it has none."""
    profiles = np.fft.fft(lines, axis=-1)
    norms = np.linalg.norm(profiles, axis=(1, 2), keepdims=True)
    profiles /= np.where(norms > 0, norms, 1)
    products = (profiles[1:] * profiles[:-1].conj()).sum(1)
    for period in range(2, min(_LONGEST_TRAIN, len(products) // _FEWEST_LINES) + 1):
        means = np.array([products[offset::period].mean(0) for offset in range(period)])
        between = np.sum(abs(means - means.mean(0)) ** 2) / (period - 1)
        within = np.mean([products[offset::period].var(0).sum() for offset in range(period)])
        if between > 6 * within / (len(products) // period):
            return period
    return None
