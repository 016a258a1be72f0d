"""DICOM: a file for each plane, with 16-bit values on one scale. Nothing about the patient is in it.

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

from fastsb._io.stack import Stack
from fastsb._io.writers.patient_space import UNKNOWN_ORIENTATION, frame_affines, voxel_size
from fastsb._runtime.grey import brightest_white
from fastsb._runtime.spool import Spool
from fastsb._types import Array
from fastsb._version import __version__

_IMPLEMENTATION_UID = "2.25.178001091993761290686549182763988433123"
_MR_IMAGE = "1.2.840.10008.5.1.4.1.1.4"
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_EXPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2.1"
_META_BYTES = 512  # hold the preamble and the file's meta information
_LARGEST_VALUE = 32767  # which reads the same with a sign and without
_LONGEST_SIDE = 65535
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

    @property
    def slope(self) -> str:
        return _decimal(self.largest / _LARGEST_VALUE)

    @property
    def is_signed(self) -> bool:
        return self.window[0] < 0


def _decimal(value: float) -> str:
    """A decimal string has at most 16 characters."""
    return f"{value + 0.0:.9g}"


def _uid(stack: Stack, name: str) -> str:
    return f"2.25.{uuid.uuid5(stack.identity, name).int}"


def _series_attributes(stack: Stack, part: _Part) -> dict[str, Any]:
    black, white = part.window
    return dict.fromkeys(_EMPTY) | {
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", "OTHER", part.name.upper()],
        "StudyInstanceUID": _uid(stack, "study"),
        "SeriesInstanceUID": _uid(stack, part.name),
        "SeriesNumber": part.series_number,
        "SeriesDescription": f"fastsb {part.name}, not for diagnosis",
        "DerivationDescription": f"Reconstructed from k-space by fastsb {__version__}",
        "ImageComments": "For research, not for diagnosis",
        "SoftwareVersions": f"fastsb {__version__}",
        "BurnedInAnnotation": "NO",
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": stack.grid[-2],
        "Columns": stack.grid[-1],
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": int(part.is_signed),
        "RescaleIntercept": "0",
        "RescaleSlope": part.slope,
        "RescaleType": "US",
        "WindowCenter": _decimal((black + white) / 2),
        "WindowWidth": _decimal(white - black),
        "VOILUTFunction": "LINEAR_EXACT",  # the default cannot have a width below 1
    }


def _size_attributes(stack: Stack) -> dict[str, Any]:
    spacing, voxel = stack.scan._spacing if stack.scan else None, voxel_size(stack)
    if spacing is None or voxel is None:
        return {}
    thickness = spacing[0] if len(spacing) == 3 else voxel[2]
    return {"PixelSpacing": [_decimal(size) for size in spacing[-2:]], "SliceThickness": _decimal(thickness)}


def _time_attributes(stack: Stack, frame: int) -> dict[str, Any]:
    """Echoes are counted apart from all else that changes between the images of one place."""
    position = stack.position(frame)
    slower_axes = list(stack.frame_axes.items())
    if stack.slices > 1:
        slower_axes.pop()
    moment, moments = 0, 1
    for name, length in slower_axes:
        if name != "contrast":
            moment = moment * length + position[name]
            moments *= length
    attributes: dict[str, Any] = {"AcquisitionNumber": moment + 1, "EchoNumbers": position.get("contrast", 0) + 1}
    if moments > 1:
        attributes |= {"TemporalPositionIdentifier": moment + 1, "NumberOfTemporalPositions": moments}
    if (seconds := stack.echo_time(frame)) is not None:
        attributes["EchoTime"] = _decimal(1000 * seconds)
    return attributes


def _placed_attributes(stack: Stack, affine: Array, plane: int) -> dict[str, Any]:
    corner = (affine @ [0, 0, plane, 1])[:3]
    along_row, along_column = (step / np.linalg.norm(step) for step in affine[:3, :2].T)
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
    shared = _series_attributes(stack, part) | _size_attributes(stack)
    number = 0
    for frame, values in enumerate(frames):
        for plane, pixels in enumerate(values.reshape(-1, *stack.grid[-2:])):
            number += 1
            place = _unplaced_attributes(stack) if affines is None else _placed_attributes(stack, affines[frame], plane)
            stored = np.rint(pixels.astype(float) / float(part.slope))
            own = {
                "SOPInstanceUID": _uid(stack, f"{part.name} {number}"),
                "InstanceNumber": number,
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
        _write_series(stack, path, magnitudes, _Part("magnitude", 1, largest or 1, (0, white or 1)))


def write_phase(stack: Stack, path: Path) -> None:
    _write_series(stack, path, stack.frames, _Part("phase", 2, math.pi, (-math.pi, math.pi)))


def wrote(file: Path) -> bool:
    """Whether `write` made this file, under this name."""
    if not re.fullmatch(r"[0-9]{4,}\.dcm", file.name) or file.is_symlink() or not file.is_file():
        return False
    with file.open("rb") as content:
        return _IMPLEMENTATION_UID.encode() in content.read(_META_BYTES)
