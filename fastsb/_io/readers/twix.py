"""Siemens raw data, VB and VD/VE/XA. twixtools parses the protocol and defines the records.

The records are walked here, as `twixtools.read_twix` reads every sample while indexing, and passes over or loops on
damage that must be refused.
"""

import ctypes
import dataclasses
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fastsb._findings import warn
from fastsb._io.errors import optional, parsing
from fastsb._io.raw import readouts
from fastsb._io.raw.assembly import assemble
from fastsb._io.raw.geometry import SIEMENS_TICK
from fastsb._io.raw.header import CARTESIAN, EPI, Header, names_epi
from fastsb._io.request import Request
from fastsb._io.scan import Scan
from fastsb._types import Array

FORMAT = "Siemens twix"
_NOT_IMAGE_DATA = (
    "RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR", "RETRO_DUMMYSCAN", "noname60",
)  # fmt: skip
_MULTI_BAND_REFERENCE = ("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR")
_COUNTERS = {
    "line": "Lin", "partition": "Par", "slice": "Sli", "contrast": "Eco", "phase": "Phs", "repetition": "Rep",
    "set": "Set", "average": "Ave",
}  # fmt: skip
_FREE_COUNTERS = ("Ida", "Idb", "Idc", "Idd", "Ide")
_COIL_SELECTION = len(_FREE_COUNTERS)  # its place among the free counters
_TRAJECTORIES = {0: CARTESIAN, 1: CARTESIAN, 2: "radial", 4: "spiral", 8: "BLADE"}
_SEPARATE_REFERENCE = {2: False, 4: True, 8: True}  # for each mode of the reference scan
_DIALOG = "d{}OversamplingForDialog"
_DMA_LENGTH = (1 << 25) - 1
_HEAD_BYTES = 256  # a larger buffer would fill with samples at every head
_TRUNCATED = "it is truncated: the data end before the measurement does"


class Channels(NamedTuple):
    """Of a readout, in the order of its samples."""

    numbers: list[int]  # of the receivers
    elements: list[tuple[str, str]] | None  # the coil's name and its element's, if the protocol lists them all


def channels(protocol: dict[str, Any], selection: int, numbers: list[int]) -> Channels:
    """The protocol lists each element with the receiver that it is connected to."""
    try:
        entries = protocol["MeasYaps"]["sCoilSelectMeas"]["aRxCoilSelectData"][selection]["asList"]
        by_receiver = {
            int(entry["lADCChannelConnected"]): (
                str(entry["sCoilElementID"].get("tCoilID")),
                str(entry["sCoilElementID"]["tElement"]),
            )
            for entry in entries
            if entry
        }
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        return Channels(numbers, None)
    if not len(by_receiver) == len(set(by_receiver.values())) == len(set(numbers)) == len(numbers):
        return Channels(numbers, None)
    # Software versions differ in where they start to count the receivers, so only their order is used.
    receivers = dict(zip(sorted(numbers), sorted(by_receiver), strict=True))
    return Channels(numbers, [by_receiver[receivers[number]] for number in numbers])


def places_among(wanted: Channels, offered: Channels) -> list[int] | None:
    """Where each wanted channel is among the offered ones, or None if one is absent."""
    ours: list[Any] = wanted.numbers
    theirs: list[Any] = offered.numbers
    if wanted.elements is not None and offered.elements is not None:
        ours, theirs = wanted.elements, offered.elements
    if ours == theirs:
        return list(range(len(ours)))
    if len(set(ours)) < len(ours) or not set(ours) <= set(theirs):
        return None
    return [theirs.index(channel) for channel in ours]


def matches(path: Path, start: bytes) -> bool:
    if len(start) < 32:
        return False
    first, second, _, _, offset = struct.unpack_from("<IIIIQ", start)
    is_multi_measurement = first < 10000 and 1 <= second <= 64 and 10240 <= offset < 1 << 20
    sections = (b"Config\0", b"Dicom\0", b"Meas", b"Phoenix\0")
    return is_multi_measurement or (second < 64 and start[8:].startswith(sections))


class _Records:
    """The record layout of a software version."""

    def __init__(self, library: Any, is_vb: bool) -> None:
        definitions = library.mdh_def
        self.head = np.dtype(definitions.VB17_header if is_vb else definitions.Scan_header)
        self.before_coils = 0 if is_vb else self.head.itemsize
        self.before_samples = self.head.itemsize if is_vb else ctypes.sizeof(definitions.Channel_header)
        self._receiver_at = (definitions.VB17_header if is_vb else definitions.Channel_header).ChannelId.offset
        self._bits = definitions.mask_dict
        # What leads to the next record: FlagsAndDMALength, then EvalInfoMask, SamplesInScan and UsedChannels.
        self._outline = struct.Struct(f"<I{self.head.fields['EvalInfoMask'][1] - 4}xQ2H")  # type: ignore[index]

    def mask(self, *flags: str) -> np.uint64:
        return np.uint64(sum(1 << self._bits[flag] for flag in flags))

    def length(self, coils: int, samples: int) -> int:
        return self.before_coils + coils * (self.before_samples + 8 * samples)

    def blocks(self, file: BinaryIO, position: int, coils: int, samples: int) -> Array:
        """A readout's bytes, with a row for each channel: its head, then its samples."""
        file.seek(position + self.before_coils)
        return np.frombuffer(file.read(self.length(coils, samples) - self.before_coils), np.uint8).reshape(coils, -1)

    def channels(self, file: BinaryIO, protocol: dict[str, Any], row: Any) -> Channels:
        blocks = self.blocks(file, *row[["source", "coils", "samples"]].tolist())
        numbers = blocks[:, self._receiver_at : self._receiver_at + 2].copy().view("<u2").ravel().tolist()
        return channels(protocol, int(row["free"][_COIL_SELECTION]), numbers)

    def walk(self, file: BinaryIO, position: int, end: int) -> tuple[Array, list[int]]:
        """The head and the position of each readout."""
        heads = bytearray()
        positions: list[int] = []
        last, physiology = int(self.mask("ACQEND")), int(self.mask("SYNCDATA"))
        while True:
            file.seek(position)
            content = file.read(self.head.itemsize)
            if position + self.head.itemsize > end:
                raise ValueError(_TRUNCATED)
            stated, flags, samples, coils = self._outline.unpack_from(content)
            if flags & last:
                return np.frombuffer(heads, self.head), positions
            if flags & physiology:
                length = stated & _DMA_LENGTH
            else:
                length = self.length(coils, samples) if samples else 0
                heads += content
                positions.append(position)
            if length < self.head.itemsize:
                raise ValueError(f"it is damaged: the record at byte {position} is empty")
            position += length

    def table(self, heads: Array, positions: list[int]) -> Array:
        def flagged(*flags: str) -> Array:
            return heads["EvalInfoMask"] & self.mask(*flags) != 0

        rows = np.zeros(len(heads), readouts.READOUT)
        other_data = flagged(*_NOT_IMAGE_DATA, *_MULTI_BAND_REFERENCE)
        rows["kind"] = np.select(
            [flagged("NOISEADJSCAN"), other_data, flagged("PATREFANDIMASCAN"), flagged("PATREFSCAN")],
            [readouts.NOISE, readouts.IGNORED, readouts.BOTH, readouts.CALIBRATION],
            readouts.IMAGE,
        )
        rows["source"], rows["reversed"] = positions, flagged("REFLECT")
        rows["clock"] = heads["TimeStamp"] * SIEMENS_TICK
        rows["dwell"] = np.nan  # noise is sampled at a bandwidth of its own, which the file does not give
        rows["coils"], rows["samples"], rows["centre"] = (
            heads["UsedChannels"],
            heads["SamplesInScan"],
            heads["CenterCol"],
        )
        rows["discard_pre"], rows["discard_post"] = heads["CutOff"]["Pre"], heads["CutOff"]["Post"]
        for ours, theirs in _COUNTERS.items():
            rows[ours] = heads["Counter"][theirs]
        free = [*(heads["Counter"][name] for name in _FREE_COUNTERS), heads["CoilSelect"]]
        rows["free"][:, : len(free)] = np.stack(free, axis=1)
        rows["position"] = np.stack([heads["SliceData"]["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")], axis=1)
        rows["directions"] = _directions(heads["SliceData"]["Quaternion"])
        return rows


def _directions(quaternions: Array) -> Array:
    """Rows for (readout, phase, slice). A quaternion (w, x, y, z) rotates the axes onto (phase, readout, slice)."""
    norms = np.linalg.norm(quaternions.astype(float), axis=1, keepdims=True)
    w, x, y, z = (quaternions / norms).T
    phase = (1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y))
    readout = (2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x))
    normal = (2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y))
    directions = np.moveaxis(np.array([readout, phase, normal]), -1, 0)
    return np.where(abs(norms[..., None] - 1) < 1e-2, directions, 0)


def _number(protocol: Any, *path: str | int) -> float:
    """0 where the protocol leaves the value out, as it does for zeros."""
    try:
        for step in path:
            protocol = protocol[step]
        is_hexadecimal = isinstance(protocol, str) and protocol.startswith("0x")
        value = float(int(protocol, 16) if is_hexadecimal else protocol)
    except (KeyError, IndexError, TypeError, ValueError):
        return 0.0
    return value if math.isfinite(value) else 0.0


def _first_number(protocol: dict[str, Any], *names: str) -> float:
    """Each software version fills other sections."""
    sections = ("Dicom", "Meas", "Config", "Spice", "MeasYaps")
    return next(filter(None, (_number(protocol, section, name) for name in names for section in sections)), 0.0)


def _oversampling(protocol: dict[str, Any], axis: str) -> float:
    """The oversampling along "Phase" or "Slice". The protocol holds the share that is added."""
    dialog = _DIALOG.format(axis)
    others = (f"fl{axis}OS", f"{axis.lower()}Oversampling", f"{axis}Oversampling", dialog)
    return 1 + max(_number(protocol, "MeasYaps", "sKSpace", dialog) or _first_number(protocol, *others), 0)


def _table_offset(protocol: dict[str, Any], axis: str) -> float:
    return _first_number(protocol, f"lGlobalTablePos{axis}", f"GlobalTablePos{axis}", f"lScanRegionPos{axis}")


def _header(protocol: dict[str, Any], heads: Array, rows: Array) -> Header:
    if (yaps := protocol.get("MeasYaps")) is None:
        raise ValueError("its protocol is damaged: the MeasYaps section is missing")
    imaging = readouts.is_imaging(rows)
    if not imaging.any():
        raise ValueError("it has no imaging readouts")

    def kspace(name: str) -> int:
        return int(_number(yaps, "sKSpace", name))

    def fov(number: int) -> tuple[float, ...]:
        names = ("dReadoutFOV", "dPhaseFOV", "dThickness")
        return tuple(max(_number(yaps, "sSliceArray", "asSlice", number, name), 0) for name in names)

    sequence = str(yaps.get("tSequenceFileName")).rpartition("\\")[2]
    trajectory = _TRAJECTORIES.get(kspace("ucTrajectory"), "unknown trajectory")
    has_echo_train = _number(yaps, "sFastImaging", "lEPIFactor") > 1 and rows["reversed"][imaging].any()
    if trajectory == CARTESIAN and (has_echo_train or names_epi(sequence)):
        trajectory = EPI
    is_volume = kspace("ucDimension") == 4
    x, y, z = fov(0) if all(fov(0)[:2]) else (1.0, 0.0, 0.0)  # the readout's oversampling holds even so
    slices = range(len(np.unique(rows["slice"][imaging])))
    contrasts = range(rows["contrast"][imaging].max() + 1)
    echo_times = tuple(_number(yaps, "alTE", contrast) / 1e6 for contrast in contrasts)
    has_echo_times = min(echo_times) > 0 and "pulseq" not in sequence.lower()  # which takes them from its own file
    first = heads[imaging][0]
    variant = " ".join(str(protocol.get(section, {}).get("tSequenceVariant")) for section in ("Dicom", "Meas"))
    return Header(
        encoded=(0, kspace("lPhaseEncodingLines"), kspace("lPartitions") if is_volume else 1),
        encoded_fov=(
            x * (_first_number(protocol, "flReadoutOSFactor") or 2.0),
            y * _oversampling(protocol, "Phase"),
            z * (_oversampling(protocol, "Slice") if is_volume else 1),
        ),
        recon=(max(kspace("lBaseResolution"), 0), 0, 0),
        recon_fov=(x, y, z),
        centres=(int(first["CenterLin"]) or None, int(first["CenterPar"]) or None),
        separate_calibration=_SEPARATE_REFERENCE.get(int(_number(yaps, "sPat", "ucRefScanMode"))),
        trajectory=trajectory,
        is_siemens=True,
        table_offset=(_table_offset(protocol, "Sag"), _table_offset(protocol, "Cor"), _table_offset(protocol, "Tra")),
        slices_are_alike=all(fov(number) == fov(0) for number in slices if all(fov(number))),
        bands=max(int(_number(yaps, "sSliceAcceleration", "lMultiBandFactor")), 1),
        echo_times=echo_times if has_echo_times else (),
        signature="".join(re.findall(r"\b[0-9a-f]{32}\b", variant)[:1]),
    )


def _measurements(library: Any, file: BinaryIO, size: int) -> tuple[list[tuple[int, int]], bool]:
    """The first and last byte of each measurement, and whether the software is VB."""
    if not library.helpers.idea_version_check(file)[0]:
        return [(0, size)], True
    if size < library.hdr_def.MultiRaidFileHeader.itemsize:
        raise ValueError(_TRUNCATED)
    contents = np.fromfile(file, library.hdr_def.MultiRaidFileHeader, 1)[0]
    entries = contents["entry"][: contents["hdr"]["count_"]]
    return [
        (int(entry["off_"]), min(int(entry["off_"]) + (int(entry["len_"]) or size), size)) for entry in entries
    ], False


class _Borrowed(NamedTuple):
    """The noise of an earlier measurement."""

    rows: Array  # with the image's number of coils
    coils: int  # that are stored
    places: list[int]  # of the image's coils among them


def _borrow_noise(
    file: BinaryIO, records: _Records, protocol: dict[str, Any], rows: Array,
    earlier: Iterator[tuple[dict[str, Any], Array, Array]], notes: list[str],
) -> _Borrowed | None:  # fmt: skip
    """Earlier measurements are adjustments, which measure each selection of coils in turn, the body coil too."""
    image = rows[readouts.is_imaging(rows)]
    widest, has_noise = image[image["coils"].argmax()], False
    if not widest["coils"]:
        return None
    wanted = records.channels(file, protocol, widest)
    for its_protocol, _, its_rows in earlier:
        noise = its_rows[(its_rows["kind"] == readouts.NOISE) & (its_rows["coils"] > 0)]
        selections = readouts.label(noise["coils"], noise["free"][:, _COIL_SELECTION])
        for own in (noise[selections == selection] for selection in np.unique(selections)):
            has_noise, stored = True, int(own["coils"][0])
            if (places := places_among(wanted, records.channels(file, its_protocol, own[0]))) is not None:
                if places != list(range(stored)):
                    notes.append("the noise of an earlier measurement is matched to the coils by their identity")
                own["coils"] = len(places)
                return _Borrowed(own, stored, places)
    if has_noise:
        notes.append("the noise of an earlier measurement is of other coils, and is not used")
    return None


def scan(path: Path, request: Request) -> Scan:
    if request.variable is not None or request.axes is not None:
        raise ValueError("a twix file describes itself, so --var and --axes do not apply")
    library = optional("twixtools", "twix", "reading Siemens twix files")
    with path.open("rb", buffering=_HEAD_BYTES) as file:
        measurements, is_vb = _measurements(library, file, path.stat().st_size)
        records = _Records(library, is_vb)

        def read(start: int, end: int) -> tuple[dict[str, Any], Array, Array]:
            file.seek(start)
            protocol_length = int.from_bytes(file.read(4), "little")
            heads, positions = records.walk(file, start + protocol_length, end)
            file.seek(start)
            with parsing():
                protocol = library.twixprot.parse_twix_hdr(file)
            return protocol, heads, records.table(heads, positions)

        protocol, heads, rows = read(*measurements[-1])
        header = _header(protocol, heads, rows)
        if "pulseq" not in str(protocol["MeasYaps"].get("tSequenceFileName")).lower():  # which has its own file's
            nanoseconds = _number(protocol, "MeasYaps", "sRXSPEC", "alDwellTime", 0)
            rows["dwell"][readouts.is_imaging(rows)] = nanoseconds / 1e3 or np.nan
        notes: list[str] = []
        earlier = (read(*measurement) for measurement in reversed(measurements[:-1]))
        has_own_noise = (rows["kind"] == readouts.NOISE).any()
        borrowed = None if has_own_noise else _borrow_noise(file, records, protocol, rows, earlier, notes)
    if borrowed is not None:
        rows = np.concatenate([rows, borrowed.rows])

    def fetch(wanted: Array) -> Iterator[Array]:
        with path.open("rb") as file:
            for source, kind, coils, samples in wanted[["source", "kind", "coils", "samples"]].tolist():
                if borrowed is not None and kind == readouts.NOISE:
                    blocks = records.blocks(file, source, borrowed.coils, samples)[borrowed.places]
                else:
                    blocks = records.blocks(file, source, coils, samples)
                yield blocks.view("<c8")[:, -samples:]

    assembled = assemble(readouts.RawFile(path, FORMAT, header, rows, fetch), request)
    references = np.count_nonzero(heads["EvalInfoMask"] & records.mask(*_MULTI_BAND_REFERENCE))
    if references and header.bands == 1:
        warn(f"{references} readouts of a multi-band reference scan are left out, and slices are not separated")
    notes += [
        f"its {axis.lower()} oversampling is missing from the protocol, and is taken from another part of the header"
        for axis in ("Phase", "Slice")[: len(assembled.grid) - 1]
        if _oversampling(protocol, axis) > 1 and not _number(protocol, "MeasYaps", "sKSpace", _DIALOG.format(axis))
    ]
    return dataclasses.replace(assembled, notes=(*assembled.notes, *notes))
