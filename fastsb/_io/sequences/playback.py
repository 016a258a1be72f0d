"""Playing a sequence's blocks, to find where and when each ADC event samples k-space."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastsb._io.arrays.stored import require_room
from fastsb._types import Array

LABELS = ("SLC", "REP", "AVG", "SET", "ECO", "PHS", "NAV", "REF", "IMA", "NOISE", "ONCE")
ADC = np.dtype(
    [
        ("samples", np.int64),
        ("dwell", float),  # seconds, as are all times
        ("path", np.int64),  # its index among the sequence's paths
        ("start", float, 3),  # the first sample's place, in 1/m along (x, y, z)
        ("shot", np.int64),  # counts the excitations; -1 where nothing is excited
        ("spin_echo", np.int64),  # counts the refocusing pulses since then
        ("time", float),  # from the excitation to the first sample
        ("elapsed", float),  # the same, less what has been refocused
        ("selection", float, 3),  # the gradient during the excitation, in Hz/m
        ("frequency", float),  # of the excitation, in hertz
        ("wound", float, 3),  # the area of that gradient up to the excitation's centre
        ("rf_phase", float),  # of the excitation, in radians
        ("phase", float),  # of the receiver, likewise
        ("modulation", np.int64),  # the index of the phase that it is given on top, sample by sample
        ("is_timed", bool),  # false if a soft delay has come since the excitation
        *((name, np.int64) for name in LABELS),
    ]
)
_RIGHT_ANGLE = 90.5  # degrees, with room for a file's rounding
_SAME_TIME = 2e-5


@dataclass(frozen=True, eq=False)
class Sequence:
    name: str
    adcs: Array
    paths: list[Array]  # each (samples, 3), in 1/m from its first sample; ADC events share them
    modulations: list[Array]  # each empty, or with radians for every sample
    fov: Array  # metres along (x, y, z); 0 where it is not defined
    thickness: float = 0.0  # of a slice, in metres
    splits_adcs: bool = False  # it tells the scanner to store an ADC event as several readouts
    signature: str = ""  # the hash that the file states

    def points(self, adc: np.void) -> Array:
        """The `(samples, 3)` places of one ADC event, in 1/m."""
        return np.asarray(adc["start"] + self.paths[adc["path"]])


class Gradient:
    """A waveform that is linear between its corners, and zero outside them."""

    def __init__(self, times: Array, values: Array) -> None:
        self._times, self._values = times, values
        self._areas = np.concatenate([[0], np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)])
        self.total = float(self._areas[-1])

    def value(self, times: Array) -> Array:
        return np.asarray(np.interp(times, self._times, self._values, left=0, right=0))

    def area(self, times: Array) -> Array:
        times = np.clip(times, self._times[0], self._times[-1])
        corner = np.searchsorted(self._times, times, "right") - 1
        return np.asarray(
            self._areas[corner] + (times - self._times[corner]) * (self._values[corner] + self.value(times)) / 2
        )


class Pulse(NamedTuple):
    centre: float  # from the start of its block
    flip: float  # degrees
    frequency: float
    use: str  # as Pulseq names it; files before version 1.5 leave it "undefined"
    phase: float = 0.0


class Window(NamedTuple):
    """The timing of an ADC event."""

    samples: int
    dwell: float
    first: float  # its first sample, from the start of its block
    phase: float = 0.0
    modulation: tuple[float, ...] = ()


class Block(NamedTuple):
    duration: float
    pulse: Pulse | None
    gradients: tuple[Gradient | None, ...]
    window: Window | None
    rotation: Array | None  # a matrix that turns its gradients
    labels: list[tuple[str, int, bool]]  # a name, a value, and whether it is added or set
    is_soft: bool = False  # whether the operator sets its duration


def _along_axes(block: Block, times: Array, *, integrated: bool) -> Array:
    """The `(times, 3)` gradients of a block, or their areas."""
    found = np.zeros((len(times), 3))
    for axis, gradient in enumerate(block.gradients):
        if gradient is not None:
            found[:, axis] = gradient.area(times) if integrated else gradient.value(times)
    return found if block.rotation is None else found @ block.rotation.T


class _Spins:
    """The transverse magnetisation of the latest excitation."""

    def __init__(self, strongest_excitation: float) -> None:
        self._strongest_excitation = strongest_excitation
        self.k = np.zeros(3)  # at the start of the block, had its pulse come already
        self.shots, self.is_excited, self.spin_echo = 0, False, 0
        self.excited_at = self.in_phase_at = self._refocused_at = self._spacing = 0.0
        self.excitation: tuple[object, ...] = (np.zeros(3), 0.0, np.zeros(3), 0.0)  # its fields of an `ADC`
        self.is_timed = True
        self.was_read = False  # since the latest pulse

    def _use(self, pulse: Pulse, time: float) -> str:
        if pulse.use != "undefined":
            return pulse.use
        # The later pulses of an echo train may be weak, and are known by their rhythm.
        keeps_rhythm = (
            self.spin_echo > 0 and self.was_read and abs(time - self._refocused_at - self._spacing) < _SAME_TIME
        )
        return "refocusing" if keeps_rhythm or pulse.flip > self._strongest_excitation else "excitation"

    def turn(self, block: Block, pulse: Pulse, now: float) -> None:
        time, centre = now + pulse.centre, np.array([pulse.centre])
        use, self.was_read = self._use(pulse, time), False
        if use == "excitation":
            self.k = -_along_axes(block, centre, integrated=True)[0]
            self.shots, self.is_excited, self.spin_echo = self.shots + 1, pulse.flip > 0, 0
            self.excited_at = self.in_phase_at = time
            self.excitation = (_along_axes(block, centre, integrated=False)[0], pulse.frequency, -self.k, pulse.phase)
            self.is_timed = True
        elif use == "refocusing":
            self.k = -self.k - 2 * _along_axes(block, centre, integrated=True)[0]
            self._spacing = time - self._refocused_at if self.spin_echo else 2 * (time - self.excited_at)
            self.spin_echo, self._refocused_at = self.spin_echo + 1, time
            self.in_phase_at = 2 * time - self.in_phase_at


def play(blocks: Iterable[Block], pulses: Iterable[Pulse]) -> tuple[Array, list[Array], list[Array]]:
    """Return the table of ADC events, their paths and their modulations."""
    weakest = min((pulse.flip for pulse in pulses if pulse.flip > 0), default=0)
    spins, now = _Spins(max(_RIGHT_ANGLE, 1.01 * weakest)), 0.0
    labels = dict.fromkeys(LABELS, 0)
    adcs: list[tuple[object, ...]] = []
    paths: list[Array] = []
    known: dict[object, tuple[int, Array]] = {}
    modulations: dict[tuple[float, ...], int] = {}
    for block in blocks:
        spins.is_timed &= not block.is_soft
        for name, value, is_added in block.labels:
            if name in labels:
                labels[name] = labels[name] * is_added + value
        pulse, window = block.pulse, block.window
        pulse_is_first = pulse is not None and (window is None or pulse.centre <= window.first)
        if pulse is not None and pulse_is_first:
            spins.turn(block, pulse, now)
        if window is not None:
            key = (block.gradients, window[:3], id(block.rotation))
            if key not in known:
                require_room((window.samples, 3))
                areas = _along_axes(block, window.first + window.dwell * np.arange(window.samples), integrated=True)
                known[key] = len(paths), areas[0].copy()
                paths.append((areas - areas[0]).astype(np.float32))
            (path, start), time = known[key], now + window.first
            shot = spins.shots - 1 if spins.is_excited else -1
            timing = (shot, spins.spin_echo, time - spins.excited_at, time - spins.in_phase_at)
            spins.was_read = True
            modulation = modulations.setdefault(window.modulation, len(modulations))
            others = (*spins.excitation, window.phase, modulation, spins.is_timed, *labels.values())
            adcs.append((window.samples, window.dwell, path, spins.k + start, *timing, *others))
        if pulse is not None and not pulse_is_first:
            spins.turn(block, pulse, now)
        if any(block.gradients):
            totals = [0.0 if gradient is None else gradient.total for gradient in block.gradients]
            spins.k = spins.k + (totals if block.rotation is None else block.rotation @ totals)
        now += block.duration
    table = np.array(adcs, ADC)
    if not (math.isfinite(now) and all(np.isfinite(part).all() for part in (table["start"], table["time"], *paths))):
        raise ValueError("its gradients or its times contain NaN or infinity")
    return table, paths, list(map(np.array, modulations))
