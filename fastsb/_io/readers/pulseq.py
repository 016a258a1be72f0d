"""Pulseq sequence files, versions 1.2 to 1.5. PyPulseq decodes the events, whose layout each version changes.

It is given a tidied copy, since it loops for ever on a file that ends within a shape. The extensions are read here,
since it refuses a file with any label or extension that is newer than itself.
"""

import functools
import re
import tempfile
import threading
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io.arrays.stored import require_room
from fastsb._io.errors import optional, parsing
from fastsb._io.sequences.playback import Block, Gradient, Pulse, Sequence, Window, play
from fastsb._types import Array

_EVENTS = ("[VERSION]", "[DEFINITIONS]", "[BLOCKS]", "[RF]", "[GRADIENTS]", "[TRAP]", "[ADC]", "[DELAYS]", "[SHAPES]")
_KNOWN_EXTENSIONS = {"LABELSET", "LABELINC", "ROTATIONS", "TRIGGERS", "DELAYS", "RF_SHIMS"}
_RF, _GX, _ADC = 1, 2, 5  # columns of PyPulseq's table of blocks
_LARGEST_FOV = 2.0  # metres; older sequences define theirs in millimetres
_WARNING_FILTERS = threading.Lock()

_Sections = dict[str, list[str]]


def matches(path: Path, start: bytes) -> bool:
    return path.suffix.lower() == ".seq" or re.match(rb"(?:#.*\n|\s)*+\[VERSION\]", start) is not None


def read(path: Path) -> Sequence:
    library = optional("pypulseq", "pulseq", "reading Pulseq sequences")
    sections = _sections(path.read_text("utf-8-sig", "replace"))
    version = _version(sections)
    with parsing():
        firsts = _take_extensions(sections["[BLOCKS]"]) if version >= (1, 3) else [0] * len(sections["[BLOCKS]"])
        _check_shapes(sections.get("[SHAPES]", []), version)
        try:
            parsed = _parse(library, sections)
            events = _Events(parsed, states_edges=version >= (1, 5))
            pulses = list(map(events.pulse, parsed.rf_library.data))
            adcs, paths, modulations = play(events.blocks(firsts, _Extensions(sections)), filter(None, pulses))
        except KeyError as error:
            raise ValueError(f"its blocks need an event or a shape, number {error.args[0]}, that it lacks") from error
    if unknown := set(str(parsed.definitions.get("RequiredExtensions", "")).split()) - _KNOWN_EXTENSIONS:
        raise ValueError(f"it requires the Pulseq extension {', '.join(sorted(unknown))}, which fastsb does not know")
    if not len(adcs):
        raise ValueError("it has no ADC events, so it acquires nothing")
    fov, thickness = _lengths(parsed.definitions.get("FOV")), _lengths(parsed.definitions.get("SliceThickness"))[0]
    fov = fov / 1e3 if fov.max() > _LARGEST_FOV else fov
    thickness = thickness / 1e3 if thickness > _LARGEST_FOV / 4 else thickness
    splits_adcs = "MaxAdcSegmentLength" in parsed.definitions
    signature = " ".join(sections.get("[SIGNATURE]", [])).partition("Type md5 Hash ")[2]
    return Sequence(path.name, adcs, paths, modulations, fov, float(thickness), splits_adcs, signature)


def _sections(text: str) -> _Sections:
    """The lines under each heading, without comments and blank lines."""
    sections: _Sections = {}
    lines: list[str] = []
    for line in (" ".join(line.split()) for line in text.splitlines()):
        if line.startswith(("[", "extension ")):
            lines = sections.setdefault(line, [])
        elif line and not line.startswith("#"):
            lines.append(line)
    if not sections.get("[BLOCKS]"):
        raise ValueError("it has no [BLOCKS], so it is truncated, or is not a Pulseq sequence in the text format")
    return sections


def _version(sections: _Sections) -> tuple[int, ...]:
    found = re.match(r"major (\d+) minor (\d+)", " ".join(sections.get("[VERSION]", [])))
    version = tuple(map(int, found.groups())) if found else ()
    if not (1, 2) <= version <= (1, 5):
        stated = ".".join(map(str, version)) or "not stated"
        raise ValueError(f"its Pulseq version is {stated}, and fastsb reads versions 1.2 to 1.5")
    return version


def _take_extensions(blocks: list[str]) -> list[int]:
    """The first extension of each block, which is cleared in its line."""
    parts = [line.rpartition(" ") for line in blocks]
    blocks[:] = [f"{events} 0" for events, _, _ in parts]
    return [int(first) for _, _, first in parts]


def _check_shapes(lines: list[str], version: tuple[int, ...]) -> None:
    """PyPulseq fills a shape that ends early with zeros."""
    for shape in " ".join(lines).split("shape_id ")[1:]:
        number, _, stated, *words = shape.split()
        packed, at, length = list(map(float, words)), 0, 0
        while at < len(packed):  # a value that comes twice is followed by the number of its further repeats
            is_run = at + 2 < len(packed) and packed[at] == packed[at + 1]
            length, at = (length + 2 + int(packed[at + 2]), at + 3) if is_run else (length + 1, at + 1)
        if int(stated) != length and not (version >= (1, 4) and int(stated) == len(packed)):
            raise ValueError(f"shape {number} does not hold the {stated} samples that it promises")
        require_room((int(stated),))


def _parse(library: Any, sections: _Sections) -> Any:
    text = "".join("\n".join([name, *sections[name], "\n"]) for name in _EVENTS if sections.get(name))
    parsed = library.Sequence(use_block_cache=False)
    with tempfile.TemporaryDirectory() as folder, _WARNING_FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pypulseq")  # that the file is older than itself, or newer
        copy = Path(folder, "copy.seq")
        copy.write_text(text.replace("\nshape_id", "\n\nshape_id") + "[SIGNATURE]\nType none\n\n", "ascii", "replace")
        try:
            parsed.read(str(copy), detect_rf_use=False, remove_duplicates=False)
        except Exception as error:
            warnings.simplefilter("ignore", ResourceWarning)
            traceback.clear_frames(error.__traceback__)  # which closes the copy that PyPulseq has left open
            raise
    return parsed


def _lengths(definition: Any) -> Array:
    """Three lengths from a definition, with 0 for any that it does not give."""
    values = np.ravel(definition if isinstance(definition, float | np.ndarray) else [])[:3]
    return np.pad(np.where(np.isfinite(values) & (values > 0), values, 0), (0, 3 - len(values)))


class _Extensions:
    """The rotation, the labels and any soft delay that each chain of extensions stands for."""

    def __init__(self, sections: _Sections) -> None:
        def table(lines: list[str]) -> dict[int, list[str]]:
            return {int(number): words for number, *words in map(str.split, lines)}

        self._links = table(sections.get("[EXTENSIONS]", []))
        headings = [heading.split() for heading in sections if heading.startswith("extension ")]
        self._kinds = {words[2]: (words[1], table(sections[" ".join(words)])) for words in headings}
        self.chain = functools.cache(self._chain)

    def _chain(self, link: int) -> tuple[Array | None, list[tuple[str, int, bool]], bool]:
        labels: list[tuple[str, int, bool]] = []
        rotation, seen, is_soft = None, set(), False
        while link:
            if link in seen:
                raise ValueError("its extensions refer to each other in a circle")
            seen.add(link)
            kind, number, following = self._links[link]
            name, entries = self._kinds[kind]
            words, link = entries[int(number)], int(following)
            is_soft |= name == "DELAYS"
            if name in ("LABELSET", "LABELINC"):
                labels.insert(0, (words[1], int(words[0]), name == "LABELINC"))
            elif name == "ROTATIONS":
                from scipy.spatial.transform import Rotation  # slow to import

                rotation = Rotation.from_quat(np.roll(np.array(words, float), -1)).as_matrix()
        return rotation, sorted(labels, key=lambda label: label[2]), is_soft  # labels are set before they are added to


class _Events:
    """Decodes each event once, however many blocks use it."""

    def __init__(self, parsed: Any, states_edges: bool) -> None:
        self._parsed, self._states_edges = parsed, states_edges
        self._table = [(parsed.block_durations[n], row.tolist()) for n, row in parsed.block_events.items()]
        self.pulse = functools.cache(self._pulse)
        self.gradient = functools.cache(self._gradient)
        self.window = functools.cache(self._window)

    def blocks(self, firsts: list[int], extensions: _Extensions) -> Iterator[Block]:
        for (duration, row), first in zip(self._table, firsts, strict=True):
            gradients = tuple(map(self.gradient, row[_GX:_ADC]))
            yield Block(duration, self.pulse(row[_RF]), gradients, self.window(row[_ADC]), *extensions.chain(first))

    def _alone(self, column: int, number: int) -> Any:
        """A block that holds only this event."""
        self._parsed.block_events[0] = np.where(np.arange(7) == column, int(number), 0)
        self._parsed.block_durations[0] = 0.0
        return self._parsed.get_block(0)

    def _pulse(self, number: int) -> Pulse | None:
        if not number:
            return None
        rf = self._alone(_RF, number).rf
        flip = 360 * abs(np.trapezoid(rf.signal, rf.t) if len(rf.t) > 1 else rf.signal[0] * rf.shape_dur)
        return Pulse(float(rf.delay + rf.center), float(flip), float(rf.freq_offset), rf.use, float(rf.phase_offset))

    def _window(self, number: int) -> Window | None:
        if not number:
            return None
        adc = self._alone(_ADC, number).adc
        if adc.num_samples < 1 or not adc.dwell > 0:
            raise ValueError(f"ADC event {number} has no samples, or no dwell time")
        if len(modulation := tuple(np.ravel(adc.phase_modulation).tolist())) not in (0, adc.num_samples):
            raise ValueError(f"the phase modulation of ADC event {number} does not fit its samples")
        first = float(adc.delay + adc.dwell / 2)
        return Window(adc.num_samples, float(adc.dwell), first, float(adc.phase_offset), modulation)

    def _gradient(self, number: int) -> Gradient | None:
        if not number:
            return None
        event = self._alone(_GX, number).gx
        if event.type == "trap":
            times = np.cumsum([event.delay, event.rise_time, event.flat_time, event.fall_time])
            return Gradient(times, event.amplitude * np.array([0, 1, 1, 0]))
        times, values = event.tt, event.waveform
        if event.time_id > 0:
            return Gradient(event.delay + times, values)
        first = event.first
        if not self._states_edges and len(values) > 1 and abs(first - values[0]) > 2 * abs(np.diff(values)).max():
            first = (3 * values[0] - values[1]) / 2  # PyPulseq's guess misses some gradients that continue another
        times = np.concatenate([[0], times, [times[-1] + self._parsed.grad_raster_time / 2]])
        return Gradient(event.delay + times, np.concatenate([[first], values, [event.last]]))
