"""Siemens raw data, VB and VD/VE/XA. twixtools parses the protocol and defines the records.

The records are walked here, as `twixtools.read_twix` reads every sample while indexing, and passes over or loops on
damage that must be refused.
"""

import ctypes
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fastsb._io import acquisitions
from fastsb._io.errors import optional
from fastsb._io.formats import TWIX
from fastsb._io.header import Header, refuse_trajectory
from fastsb._io.scan import Scan
from fastsb._types import Array

_NOT_IMAGE_DATA = (
    "RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR", "RETRO_DUMMYSCAN", "noname60",
)  # fmt: skip
_COUNTERS = {
    "line": "Lin", "partition": "Par", "slice": "Sli", "contrast": "Eco", "phase": "Phs", "repetition": "Rep",
    "set": "Set",
}  # fmt: skip
_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE"}
_INTEGRATED_REFERENCE, _SEPARATE_REFERENCE = 2, 4
_DMA_LENGTH = (1 << 25) - 1
_TRUNCATED = "it is truncated: the data end before the measurement does"


class _Records:
    """The record layout of a software version."""

    def __init__(self, library: Any, is_vb: bool) -> None:
        definitions = library.mdh_def
        self.head = np.dtype(definitions.VB17_header if is_vb else definitions.Scan_header)
        self.before_coils = 0 if is_vb else self.head.itemsize
        self.before_samples = self.head.itemsize if is_vb else ctypes.sizeof(definitions.Channel_header)
        self._bits = definitions.mask_dict

    def mask(self, *flags: str) -> np.uint64:
        return np.uint64(sum(1 << self._bits[flag] for flag in flags))

    def length(self, coils: int, samples: int) -> int:
        return self.before_coils + int(coils) * (self.before_samples + 8 * int(samples))

    def walk(self, file: BinaryIO, position: int, end: int) -> tuple[Array, list[int]]:
        """The head and the position of each readout."""
        heads = bytearray()
        positions: list[int] = []
        last, physiology = self.mask("ACQEND"), self.mask("SYNCDATA")
        while True:
            file.seek(position)
            content = file.read(self.head.itemsize)
            if position + self.head.itemsize > end:
                raise ValueError(_TRUNCATED)
            head = np.frombuffer(content, self.head)[0]
            if head["EvalInfoMask"] & last:
                return np.frombuffer(heads, self.head), positions
            if head["EvalInfoMask"] & physiology:
                length = int(head["FlagsAndDMALength"]) & _DMA_LENGTH
            else:
                length = self.length(head["UsedChannels"], head["SamplesInScan"]) if head["SamplesInScan"] else 0
                heads += content
                positions.append(position)
            if length < self.head.itemsize:
                raise ValueError(f"it is damaged: the record at byte {position} is empty")
            position += length

    def table(self, heads: Array, positions: list[int]) -> Array:
        def flagged(*flags: str) -> Array:
            return heads["EvalInfoMask"] & self.mask(*flags) != 0

        rows = np.zeros(len(heads), acquisitions.READOUT)
        rows["kind"] = np.select(
            [flagged("NOISEADJSCAN"), flagged(*_NOT_IMAGE_DATA), flagged("PATREFANDIMASCAN"), flagged("PATREFSCAN")],
            [acquisitions.NOISE, acquisitions.IGNORED, acquisitions.BOTH, acquisitions.CALIBRATION],
            acquisitions.IMAGE,
        )
        rows["source"], rows["reversed"] = positions, flagged("REFLECT")
        rows["dwell"] = np.nan  # noise is sampled at a bandwidth of its own, which the file does not give
        rows["coils"], rows["samples"], rows["centre"] = (
            heads["UsedChannels"],
            heads["SamplesInScan"],
            heads["CenterCol"],
        )
        rows["discard_pre"], rows["discard_post"] = heads["CutOff"]["Pre"], heads["CutOff"]["Post"]
        for ours, theirs in _COUNTERS.items():
            rows[ours] = heads["Counter"][theirs]
        rows["position"] = np.stack([heads["SliceData"]["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")], axis=1)
        rows["directions"] = _directions(heads["SliceData"]["Quaternion"])
        return rows


def _directions(quaternions: Array) -> Array:
    """A quaternion (w, x, y, z) rotates onto (phase, readout, slice), and the image runs against the first two."""
    from scipy.spatial.transform import Rotation

    directions = np.zeros((len(quaternions), 3, 3))
    valid = abs(np.linalg.norm(quaternions.astype(float), axis=1) - 1) < 1e-2
    if valid.any():
        columns = Rotation.from_quat(quaternions[valid][:, [1, 2, 3, 0]]).as_matrix()
        directions[valid] = columns.swapaxes(1, 2)[:, [1, 0, 2]] * np.array([[-1], [-1], [1]])
    return directions


def _number(protocol: Any, *path: str | int) -> float:
    """0 where the protocol leaves the value out, as it does for zeros."""
    try:
        for step in path:
            protocol = protocol[step]
        return float(int(protocol, 0) if isinstance(protocol, str) else protocol)
    except (KeyError, IndexError, TypeError, ValueError):
        return 0.0


def _header(protocol: dict[str, Any], heads: Array, rows: Array) -> Header:
    if (yaps := protocol.get("MeasYaps")) is None:
        raise ValueError("its protocol is damaged: the MeasYaps section is missing")
    imaging = np.isin(rows["kind"], (acquisitions.IMAGE, acquisitions.BOTH))
    if (trajectory := int(_number(yaps, "sKSpace", "ucTrajectory"))) > 1:
        refuse_trajectory(_TRAJECTORIES.get(trajectory, "unknown trajectory"))
    has_echo_train = _number(yaps, "sFastImaging", "lEPIFactor") > 1 and rows["reversed"][imaging].any()
    if has_echo_train or any(name in str(yaps.get("tSequenceFileName")).lower() for name in ("ep2d", "ep3d", "ep_seg")):
        refuse_trajectory("epi")
    if not imaging.any():
        raise ValueError("it has no imaging readouts")
    is_volume = _number(yaps, "sKSpace", "ucDimension") == 4
    x, y, z = (_number(yaps, "sSliceArray", "asSlice", 0, name) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
    x, y, z = (x, y, z) if x and y else (1.0, 0.0, 0.0)  # the readout's oversampling holds even so
    extra = (
        _number(protocol, "Dicom", "flReadoutOSFactor") or 2.0,
        1 + _number(yaps, "sKSpace", "dPhaseOversamplingForDialog"),
        1 + is_volume * _number(yaps, "sKSpace", "dSliceOversamplingForDialog"),
    )
    lines, partitions = (int(_number(yaps, "sKSpace", name)) for name in ("lPhaseEncodingLines", "lPartitions"))
    first = heads[imaging][0]
    return Header(
        encoded=(0, lines, partitions if is_volume else 1),
        encoded_fov=(x * extra[0], y * extra[1], z * extra[2]),
        recon_fov=(x, y, z),
        centres=(int(first["CenterLin"]) or None, int(first["CenterPar"]) or None),
        separate_calibration={_INTEGRATED_REFERENCE: False, _SEPARATE_REFERENCE: True}.get(
            int(_number(yaps, "sPat", "ucRefScanMode"))
        ),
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


def twix_scan(path: Path) -> Scan:
    library = optional("twixtools", "twix", "reading Siemens twix files")
    with path.open("rb") as file:
        measurements, is_vb = _measurements(library, file, path.stat().st_size)
        records = _Records(library, is_vb)

        def read(start: int, end: int) -> tuple[dict[str, Any], Array, Array]:
            file.seek(start)
            protocol_length = int.from_bytes(file.read(4), "little")
            heads, positions = records.walk(file, start + protocol_length, end)
            file.seek(start)
            protocol = library.twixprot.parse_twix_hdr(file)
            return protocol, heads, records.table(heads, positions)

        protocol, heads, rows = read(*measurements[-1])
        header = _header(protocol, heads, rows)
        # Earlier measurements are adjustments, with the body coil too. Only their noise is of use.
        for start, end in reversed(measurements[:-1]):
            if not (rows["kind"] == acquisitions.NOISE).any():
                earlier = read(start, end)[2]
                rows = np.concatenate([rows, earlier[earlier["kind"] == acquisitions.NOISE]])

    def fetch(wanted: Array) -> Iterator[Array]:
        with path.open("rb") as file:
            for source, coils, samples in wanted[["source", "coils", "samples"]].tolist():
                file.seek(source + records.before_coils)
                blocks = np.frombuffer(file.read(records.length(coils, samples) - records.before_coils), "<c8")
                yield blocks.reshape(coils, -1)[:, -samples:]

    return acquisitions.assemble(path, TWIX, rows, fetch, header)
