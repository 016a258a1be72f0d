"""DICOM: a file for each plane, with 16-bit values on one scale. Nothing about the patient is in it.

The values are not rescaled, since many viewers round the result to integers. The Real World Value Mapping, which
viewers do not apply, leads back to the units of the data.

An MR image must state its orientation. So where that is unknown, the files are secondary captures of modality MR.
"""

import io
import math
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastsb._io.stack import UNKNOWN_ORIENTATION, Spool, Stack, frame_affines, slice_spacing, voxel_size
from fastsb._pictures import brightest_white
from fastsb._types import Array
from fastsb._version import __version__

_IMPLEMENTATION_UID = "2.25.178001091993761290686549182763988433123"
_MR_IMAGE = "1.2.840.10008.5.1.4.1.1.4"
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_EXPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2.1"
_META_BYTES = 512  # hold the preamble and the file's meta information
_LARGEST_VALUE = 32767  # which reads the same with a sign and without
_LONGEST_SIDE = 65535
# The directions of a row and of a column in LPS axes, for a sagittal, a coronal and a transverse image.
_SCANNERS_AXES = np.array([[[0, 1, 0], [0, 0, -1]], [[1, 0, 0], [0, 0, -1]], [[1, 0, 0], [0, 1, 0]]])
# The standard wants these present, and lets them be empty.
_EMPTY = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID",
    "ReferringPhysicianName", "AccessionNumber", "Manufacturer", "Laterality",
)  # fmt: skip
_EMPTY_IN_MR = (
    "PatientPosition", "PositionReferenceIndicator", "ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength",
)  # fmt: skip


class _Part(NamedTuple):
    """Magnitude or phase, and its one grey scale."""

    name: str
    series_number: int
    largest: float
    window: tuple[float, float]  # black and white
    unit: tuple[str, str]  # its code in UCUM, and its name

    @property
    def slope(self) -> float:
        return self.largest / _LARGEST_VALUE

    @property
    def is_signed(self) -> bool:
        return self.window[0] < 0


def _decimal(value: float) -> str:
    """A decimal string has at most 16 characters."""
    return f"{value + 0.0:.9g}"


def _uid(stack: Stack, name: str) -> str:
    return f"2.25.{uuid.uuid5(stack.identity, name).int}"


def _value_mapping(part: _Part) -> Any:
    import pydicom

    unit, mapping = pydicom.Dataset(), pydicom.Dataset()
    unit.CodingSchemeDesignator, (unit.CodeValue, unit.CodeMeaning) = "UCUM", part.unit
    mapping.LUTLabel, mapping.LUTExplanation = part.name.upper(), f"The {part.name} as reconstructed"
    mapping.MeasurementUnitsCodeSequence = [unit]
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = part.slope, 0.0
    kind, least = ("SS", -_LARGEST_VALUE) if part.is_signed else ("US", 0)
    mapping.add_new("RealWorldValueFirstValueMapped", kind, least)
    mapping.add_new("RealWorldValueLastValueMapped", kind, _LARGEST_VALUE)
    return mapping


def _series_attributes(stack: Stack, part: _Part, frame: int) -> dict[str, Any]:
    """Each set, such as a flow encoding, is a series of its own."""
    black, white = (round(level / part.slope) for level in part.window)
    number = stack.position(frame).get("set", 0)
    name = f"{part.name}, set {number + 1}" if "set" in stack.frame_axes else part.name
    return dict.fromkeys(_EMPTY) | {
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER", part.name.upper()],
        "StudyInstanceUID": _uid(stack, "study"),
        "SeriesInstanceUID": _uid(stack, name),
        "SeriesNumber": part.series_number + 2 * number,
        "SeriesDescription": f"fastsb {name}, not for diagnosis",
        "DerivationDescription": f"Reconstructed from k-space by fastsb {__version__}",
        "ImageComments": "For research, not for diagnosis",
        "SoftwareVersions": f"fastsb {__version__}",
        "BurnedInAnnotation": "NO",
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": int(part.is_signed),
        "RealWorldValueMappingSequence": [_value_mapping(part)],
        "WindowCenter": _decimal((black + white + 1) / 2),
        "WindowWidth": _decimal(white - black + 1),
    }


class _Turn(NamedTuple):
    """From a plane of the image to its stored pixels: a transposition, and then a step along each axis."""

    is_transposed: bool = False
    down: int = 1
    across: int = 1

    def apply(self, pixels: Array) -> Array:
        return (pixels.swapaxes(0, 1) if self.is_transposed else pixels)[:: self.down, :: self.across]


def _upright(affine: Array) -> _Turn:
    """Viewers show pixels as they are stored, so they must lie as a scanner's do."""
    along_row, along_column = (step / np.linalg.norm(step) for step in affine[:3, :2].T)
    across, down = _SCANNERS_AXES[abs(np.cross(along_row, along_column)).argmax()]
    as_is = abs(along_row @ across) + abs(along_column @ down)
    is_transposed = bool(abs(along_column @ across) + abs(along_row @ down) > as_is + 1e-6)
    if is_transposed:
        along_row, along_column = along_column, along_row
    return _Turn(is_transposed, -1 if along_column @ down < 0 else 1, -1 if along_row @ across < 0 else 1)


def _size_attributes(stack: Stack, turn: _Turn) -> dict[str, Any]:
    spacing, voxel = stack.scan.spacing if stack.scan else None, voxel_size(stack)
    if spacing is None or voxel is None:
        return {}
    sides = spacing[-2:][:: -1 if turn.is_transposed else 1]
    thickness = spacing[0] if len(spacing) == 3 else voxel[2]
    attributes = {"PixelSpacing": [_decimal(size) for size in sides], "SliceThickness": _decimal(thickness)}
    if (apart := slice_spacing(stack)) is not None:
        attributes["SpacingBetweenSlices"] = _decimal(apart)
    return attributes


def _time_attributes(stack: Stack, frame: int) -> dict[str, Any]:
    """Echoes and sets are counted apart from all else that changes between the images of one place."""
    position = stack.position(frame)
    slower_axes = list(stack.frame_axes.items())
    if stack.slices > 1:
        slower_axes.pop()
    moment, moments = 0, 1
    for name, length in slower_axes:
        if name not in ("contrast", "set"):
            moment = moment * length + position[name]
            moments *= length
    attributes: dict[str, Any] = {"AcquisitionNumber": moment + 1, "EchoNumbers": position.get("contrast", 0) + 1}
    if moments > 1:
        attributes |= {"TemporalPositionIdentifier": moment + 1, "NumberOfTemporalPositions": moments}
    if (seconds := stack.echo_time(frame)) is not None:
        attributes["EchoTime"] = _decimal(1000 * seconds)
    return attributes


def _placed_attributes(stack: Stack, affine: Array, plane: int, turn: _Turn) -> dict[str, Any]:
    along_row, along_column = (step / np.linalg.norm(step) for step in affine[:3, :2].T)
    if turn.is_transposed:
        along_row, along_column = along_column, along_row
    along_row, along_column = turn.across * along_row, turn.down * along_column
    last_row, last_column = stack.grid[-2] - 1, stack.grid[-1] - 1
    corners = np.array([[(0, 0), (last_column, 0)], [(0, last_row), (last_column, last_row)]])
    corner = (affine @ [*turn.apply(corners)[0, 0], plane, 1])[:3]
    return dict.fromkeys(_EMPTY_IN_MR) | {
        "SOPClassUID": _MR_IMAGE,
        "ScanningSequence": "RM",  # research mode
        "SequenceVariant": "NONE",
        "MRAcquisitionType": f"{len(stack.grid)}D",
        "FrameOfReferenceUID": _uid(stack, "frame of reference"),
        "ImagePositionPatient": [_decimal(value) for value in corner],
        "ImageOrientationPatient": [_decimal(value) for value in (*along_row, *along_column)],
        "SliceLocation": _decimal(corner @ np.cross(along_row, along_column)),
    }


def _unplaced_attributes(stack: Stack) -> dict[str, Any]:
    return {
        "SOPClassUID": _SECONDARY_CAPTURE,
        "ConversionType": "WSD",  # made on a workstation
        "PatientOrientation": None,
        # Without positions, this is how dcm2niix tells slices from time.
        "NumberOfSlices": stack.grid[0] if len(stack.grid) == 3 else stack.slices,
        "ImageComments": "For research, not for diagnosis. Orientation unknown",
    }


def _write_file(path: Path, attributes: dict[str, Any]) -> None:
    import pydicom

    image = pydicom.Dataset()
    for keyword, value in attributes.items():
        setattr(image, keyword, value)
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = pydicom.uid.UID(_EXPLICIT_LITTLE_ENDIAN)
    image.file_meta.ImplementationClassUID = pydicom.uid.UID(_IMPLEMENTATION_UID)
    image.file_meta.ImplementationVersionName = "FASTSB"
    content = io.BytesIO()  # pydicom rewords the errors of a file, such as a full disk, and drops their numbers
    image.save_as(content, enforce_file_format=True)
    path.write_bytes(content.getbuffer())


def _write_series(stack: Stack, path: Path, frames: Iterable[Array], part: _Part) -> None:
    count = stack.count * math.prod(stack.grid[:-2])
    digits = max(len(str(count)), 4)
    if count > 1:
        path.mkdir()
    affines = frame_affines(stack)
    number = 0
    for frame, values in enumerate(frames):
        turn = _Turn() if affines is None else _upright(affines[frame])
        shared = _series_attributes(stack, part, frame) | _size_attributes(stack, turn)
        for plane, pixels in enumerate(values.reshape(-1, *stack.grid[-2:])):
            number += 1
            if affines is None:
                place = _unplaced_attributes(stack)
            else:
                place = _placed_attributes(stack, affines[frame], plane, turn)
            stored = np.rint(turn.apply(pixels).astype(float) / part.slope)
            own = {
                "SOPInstanceUID": _uid(stack, f"{part.name} {number}"),
                "InstanceNumber": number,
                "Rows": stored.shape[0],
                "Columns": stored.shape[1],
                "PixelData": stored.astype("<i2").tobytes(),
            }
            file = path / f"{number:0{digits}}.dcm" if count > 1 else path
            _write_file(file, shared | place | _time_attributes(stack, frame) | own)


def write(stack: Stack, path: Path) -> None:
    if max(stack.grid[-2:]) > _LONGEST_SIDE:
        raise ValueError(f"a DICOM image is at most {_LONGEST_SIDE} pixels a side, and the grid is {stack.grid}")
    if frame_affines(stack) is None:
        stack.notes.append(UNKNOWN_ORIENTATION)
    with Spool(path.parent, np.float32) as magnitudes:  # the scale is known only after the last frame
        largest = white = 0.0
        for frame in stack.frames:
            magnitude = stack.magnitude(frame)
            largest = max(largest, float(magnitude.max()))
            white = max(white, brightest_white([magnitude]))
            magnitudes.append(magnitude)
        part = _Part("magnitude", 1, largest or 1, (0, white or largest or 1), ("[arb'U]", "arbitrary unit"))
        _write_series(stack, path, magnitudes, part)


def write_phase(stack: Stack, path: Path) -> None:
    _write_series(stack, path, stack.frames, _Part("phase", 2, math.pi, (-math.pi, math.pi), ("rad", "radian")))


def wrote(file: Path) -> bool:
    """Whether `write` made this file, under this name."""
    if not re.fullmatch(r"[0-9]{4,}\.dcm", file.name) or file.is_symlink() or not file.is_file():
        return False
    with file.open("rb") as content:
        return _IMPLEMENTATION_UID.encode() in content.read(_META_BYTES)
