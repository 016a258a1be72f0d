"""Writes the same readouts as ISMRMRD, through its own library, and as twix, from its byte layout."""

import struct
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
from scipy.spatial.transform import Rotation

import fastsb
from tests import reference

PATIENT = "Secret^Name"
# Each flag's ISMRMRD number, and its bit in twix.
FLAGS = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT, 25),
    "calibration": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, 22),
    "both": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING, 23),
    "reversed": (ismrmrd.ACQ_IS_REVERSE, 24),
    "navigator": (ismrmrd.ACQ_IS_NAVIGATION_DATA, 1),
    "phase correction": (ismrmrd.ACQ_IS_PHASECORR_DATA, 21),
    "stabilisation": (ismrmrd.ACQ_IS_PHASE_STABILIZATION, 15),
    "adjustment": (ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA, None),  # twix has an earlier measurement
    "gain correction": (ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA, 10),  # as Siemens' converter maps it
    "multi-band reference": (None, 38),  # which that converter drops
}


@dataclass
class Readout:
    data: np.ndarray  # (coils, samples)
    line: int = 0
    partition: int = 0
    slice: int = 0
    contrast: int = 0
    repetition: int = 0
    average: int = 0
    flags: tuple = ()
    centre: int | None = None
    discard: tuple = (0, 0)
    height: float = 0.0
    dwell: float = 5.0
    phase: int = 0
    free: int = 0
    set: int = 0
    ticks: int = 0  # of the scanner's clock
    receivers: tuple = ()  # the number of each channel, which only twix stores
    rotation: tuple = (0, 0, 0)  # a rotation vector, from the patient's axes to (phase, readout, slice)
    trajectory: np.ndarray | None = None  # (samples, coordinates), which only ISMRMRD stores

    @property
    def centre_sample(self):
        return self.data.shape[1] // 2 if self.centre is None else self.centre


@dataclass
class Protocol:
    samples: int  # oversampled twice
    lines: int
    partitions: int = 1
    centre_line: int | None = None
    trajectory: str = "cartesian"
    separate: bool = False
    vendor: str = "SIEMENS"
    entries: dict = field(default_factory=dict)  # more for twix's protocol
    dicom: dict = field(default_factory=dict)  # and for its Dicom section
    edits: tuple = ()  # (old, new) in ISMRMRD's header

    @property
    def centre(self):
        return self.lines // 2 if self.centre_line is None else self.centre_line

    @property
    def fov(self):
        """For voxels of 2 x 3 x 5 mm."""
        return self.samples, 3 * self.lines, 5 * self.partitions


def ismrmrd_header(protocol):
    def space(name, samples, width):
        return f"""<{name}><matrixSize><x>{samples}</x><y>{protocol.lines}</y><z>{protocol.partitions}</z></matrixSize>
        <fieldOfView_mm><x>{width}</x><y>{protocol.fov[1]}</y><z>{protocol.fov[2]}</z></fieldOfView_mm></{name}>"""

    text = f"""<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
    <subjectInformation><patientName>{PATIENT}</patientName></subjectInformation>
    <acquisitionSystemInformation><systemVendor>{protocol.vendor}</systemVendor></acquisitionSystemInformation><encoding>
    {space("encodedSpace", protocol.samples, 2 * protocol.fov[0])}
    {space("reconSpace", protocol.samples // 2, protocol.fov[0])}
    <encodingLimits><kspace_encoding_step_1><center>{protocol.centre}</center></kspace_encoding_step_1></encodingLimits>
    <trajectory>{protocol.trajectory}</trajectory>
    {"<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>" * protocol.separate}
    </encoding></ismrmrdHeader>"""
    for old, new in protocol.edits:
        assert old in text
        text = text.replace(old, new, 1)
    return text


def write_ismrmrd(path, readouts, protocol):
    records = np.zeros(len(readouts), ismrmrd.hdf5.acquisition_dtype)
    for index, readout in enumerate(readouts):
        # Siemens' converter stores the columns of the rotation as they are.
        phase, read, normal = map(tuple, Rotation.from_rotvec(readout.rotation).as_matrix().T)
        acquisition = ismrmrd.Acquisition.from_array(
            readout.data.astype(np.complex64), readout.trajectory, center_sample=readout.centre_sample,
            sample_time_us=readout.dwell, acquisition_time_stamp=readout.ticks,
            discard_pre=readout.discard[0], discard_post=readout.discard[1], position=(10, 20, readout.height),
            read_dir=read, phase_dir=phase, slice_dir=normal,
        )  # fmt: skip
        acquisition.idx.kspace_encode_step_1, acquisition.idx.kspace_encode_step_2 = readout.line, readout.partition
        for counter in ("slice", "contrast", "repetition", "average", "phase", "set"):
            setattr(acquisition.idx, counter, getattr(readout, counter))
        acquisition.idx.user[1] = readout.free
        for number in filter(None, (FLAGS[flag][0] for flag in readout.flags)):
            acquisition.set_flag(number)
        head = np.frombuffer(acquisition.getHead(), ismrmrd.hdf5.acquisition_header_dtype)[0]
        records[index] = head, acquisition.traj.ravel(), acquisition.data.view(np.float32).ravel()
    Path(path).unlink(missing_ok=True)
    with ismrmrd.Dataset(path) as dataset:
        dataset.write_xml_header(ismrmrd_header(protocol).encode())
    with h5py.File(path, "a") as file:  # all at once, which is a hundred times faster
        file["dataset/data"] = records
    return path


def _twix_protocol(protocol):
    values = {
        "sKSpace.lPhaseEncodingLines": protocol.lines,
        "sKSpace.lPartitions": protocol.partitions,
        "sKSpace.ucDimension": "0x4" if protocol.partitions > 1 else "0x2",
        "sKSpace.ucTrajectory": 2 if protocol.trajectory == "radial" else 1,
        "sPat.ucRefScanMode": 4 if protocol.separate else 1,
        "tSequenceFileName": '"%SiemensSeq%\\ep2d_bold"' if protocol.trajectory == "epi" else '"gre"',
        "tPatientName": f'"{PATIENT}"',
    }
    for name, size in zip(("dReadoutFOV", "dPhaseFOV", "dThickness"), protocol.fov, strict=True):
        values[f"sSliceArray.asSlice[0].{name}"] = float(size)
    values |= protocol.entries
    text = "### ASCCONV BEGIN ###\n" + "".join(f"{k} = {v}\n" for k, v in values.items()) + "### ASCCONV END ###\n"
    dicom = "".join(
        f'<ParamDouble."{name}">  {{ <Precision> 6  {value}  }}\n' for name, value in protocol.dicom.items()
    )
    sections = {b"MeasYaps": text.encode(), b"Dicom": f"<XProtocol>\n{{\n{dicom}}}\n".encode()}
    body = b"".join(name + b"\0" + struct.pack("<I", len(content)) + content for name, content in sections.items())
    return struct.pack("<II", 16384, len(sections)) + body.ljust(16376, b"\0")


def _twix_record(readout, protocol, is_vb, bits=0):
    coils, samples = readout.data.shape
    bits |= sum(1 << FLAGS[flag][1] for flag in readout.flags if FLAGS[flag][1]) | ("both" in readout.flags) << 22
    head = bytearray(128 if is_vb else 192)
    counters = (
        readout.line,
        readout.average,
        readout.slice,
        readout.partition,
        readout.contrast,
        readout.phase,
        readout.repetition,
        readout.set,
    )
    struct.pack_into("<I", head, 0, coils * (128 + 8 * samples) if is_vb else 192 + coils * (32 + 8 * samples))
    struct.pack_into(
        "<Q2H8H4xH6x3H10x2H", head, 20 if is_vb else 40, bits, samples, coils, *counters, readout.free,
        *readout.discard, readout.centre_sample, protocol.centre, protocol.partitions // 2,
    )  # fmt: skip
    quaternion = np.roll(Rotation.from_rotvec(readout.rotation).as_quat(), 1)
    struct.pack_into("<7f", head, 96 if is_vb else 100, 10, 20, readout.height, *quaternion)
    struct.pack_into("<I", head, 12, readout.ticks)
    blocks = []
    for coil, receiver in zip(readout.data, readout.receivers or range(coils), strict=True):
        channel = bytearray(head if is_vb else 32)
        struct.pack_into("<H", channel, 124 if is_vb else 24, receiver)
        blocks.append(channel + coil.astype("<c8").tobytes())
    return bytes(head) * (not is_vb) + b"".join(blocks)


def _twix_measurement(readouts, protocol, is_vb):
    physiology, end = (_twix_record(Readout(np.ones((1, 16))), protocol, is_vb, 1 << bit) for bit in (5, 0))
    records = [_twix_record(readout, protocol, is_vb) for readout in readouts]
    return b"".join([_twix_protocol(protocol), *records[:1], physiology, *records[1:], end])


def write_vb(path, readouts, protocol):
    path.write_bytes(_twix_measurement([r for r in readouts if "adjustment" not in r.flags], protocol, is_vb=True))
    return path


def write_ve(path, readouts, protocol, early_protocol=None):
    is_early = [bool({"adjustment", "noise"} & set(readout.flags)) for readout in readouts]
    groups = [[r for r, early in zip(readouts, is_early, strict=True) if early == wanted] for wanted in (True, False)]
    protocols = (early_protocol or protocol, protocol)
    measurements = [_twix_measurement(*each, is_vb=False) for each in zip(groups, protocols, strict=True) if each[0]]
    table, body = struct.pack("<II", 0, len(measurements)), b""
    for measurement in measurements:
        table += struct.pack("<IIQQ64s64s", 1, 1, 10240 + len(body), len(measurement), PATIENT.encode(), b"gre")
        body += measurement + bytes(-len(measurement) % 512)
    path.write_bytes(table.ljust(10240, b"\0") + body)
    return path


WRITERS = (write_ismrmrd, write_vb, write_ve)

# A small scan that most tests start from.
COILS, LINES, SAMPLES = 4, 32, 48
PROTOCOL = Protocol(2 * SAMPLES, LINES)
TRUTH = fastsb.simulate_object((LINES, SAMPLES))
IMAGES = TRUTH * fastsb.simulate_maps((LINES, SAMPLES), COILS)


def oversampled(images):
    padded = np.pad(images, [(0, 0)] * (images.ndim - 1) + [(images.shape[-1] // 2,) * 2])
    return reference.fft(padded, range(1, images.ndim))


KSPACE, RAW = reference.fft(IMAGES, (1, 2)), oversampled(IMAGES)


def readouts(lines=range(LINES), factor=1, **fields):
    return [Readout(factor * RAW[:, line], line, **fields) for line in lines]


def only(lines):
    return KSPACE * np.isin(np.arange(LINES), lines)[:, None]
