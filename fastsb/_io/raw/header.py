"""What a raw file's header says about the encoding. Nothing about the patient is ever read."""

import math
import re
import xml.etree.ElementTree as ElementTree
from dataclasses import dataclass

from fastsb._io.errors import parsing

Triple = tuple[float, float, float]
CARTESIAN, EPI = "cartesian", "epi"


@dataclass(frozen=True)
class Header:
    """Triples are (readout, phase, partition); 0 means that the header does not say."""

    encoded: tuple[int, int, int] = (0, 0, 0)
    encoded_fov: Triple = (0, 0, 0)  # millimetres, oversampling included
    recon: tuple[int, int, int] = (0, 0, 0)
    recon_fov: Triple = (0, 0, 0)
    centres: tuple[int | None, int | None] = (None, None)  # the counters of the central line and partition
    separate_calibration: bool | None = None
    trajectory: str = CARTESIAN
    is_siemens: bool = False
    table_offset: Triple = (0, 0, 0)  # LPS millimetres, to be added to the readouts' positions
    slices_are_alike: bool = True  # in their fields of view
    noise_bandwidth: float = 1.0  # of the receiver's filter, over the sampling rate
    bands: int = 1  # slices that are excited at once
    echo_times: tuple[float, ...] = ()  # seconds
    repetition_time: float = 0.0  # seconds
    slice_spacing: float = 0.0  # millimetres between the centres of slices, where a file has no positions
    signature: str = ""  # the MD5 hash of the Pulseq file that was run
    is_from_sequence: bool = False
    is_framed: bool = False  # by `framing`, from a format that also numbers its slices in their proper order

    @property
    def is_placed(self) -> bool:
        """Whether the matrix, the line counters and the readouts' centres are beyond doubt."""
        return self.is_from_sequence or self.is_framed

    def oversampling(self, axis: int) -> float:
        """How much larger than wanted the encoded field of view is."""
        if self.is_framed:
            return self.encoded[axis] / self.recon[axis]
        if self.recon_fov[axis] > 0 and self.encoded_fov[axis] > 1.001 * self.recon_fov[axis]:
            return self.encoded_fov[axis] / self.recon_fov[axis]
        # Some writers double the readout's matrix and leave its field of view.
        doubled = axis == 0 and self.encoded[0] == 2 * self.recon[0] > 0
        return 2.0 if doubled and (self.encoded[1] == self.recon[1] or not self.recon_fov[0]) else 1.0


def names_epi(name: str) -> bool:
    """Whether the name of a sequence or a trajectory, such as ep2d_bold or ConventionalEPI, is an EPI's."""
    in_any_case = r"(?i:ep[23]d|ep_seg|echo.?planar|(?<![a-z])epi(?![a-z])|conventionalepi)"
    return re.search(rf"{in_any_case}|[a-z0-9]EPI(?![A-Za-z])", name) is not None


def describe_epi(evidence: str = "") -> str:
    return (
        f"it is an EPI scan{evidence}, whose ghosts and ramp sampling fastsb does not correct; correct them first, "
        "and pass the k-space as an array"
    )


def refuse_epi(evidence: str = "") -> None:
    raise ValueError(describe_epi(evidence))


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext("/".join(f"{{*}}{step}" for step in path.split("/")), "").strip()


def _number(element: ElementTree.Element, path: str) -> float | None:
    with parsing():
        value = float(text) if (text := _text(element, path)) else None
    return value if value is None or math.isfinite(value) else None


def _lengths(element: ElementTree.Element, path: str) -> Triple:
    with parsing():
        x, y, z = (float(_text(element, f"{path}/{axis}") or 0) for axis in "xyz")
    if not all(math.isfinite(value) and value >= 0 for value in (x, y, z)):
        raise ValueError(f"the header's {path} is not a size: {x}, {y}, {z}")
    return x, y, z


def _counts(element: ElementTree.Element, path: str) -> tuple[int, int, int]:
    x, y, z = map(int, _lengths(element, path))
    return x, y, z


def _trajectory(root: ElementTree.Element, encoding: ElementTree.Element) -> str:
    """Siemens' converter calls EPI Cartesian, and describes any readout with ramps as EPI, even a train of 1."""
    stated = _text(encoding, "trajectory").lower() or CARTESIAN
    if stated not in (CARTESIAN, "other"):
        return stated
    parameters = encoding.findall("{*}trajectoryDescription/{*}userParameterLong")
    has_no_train = any((_text(entry, "name"), _text(entry, "value")) == ("etl", "1") for entry in parameters)
    described = "" if has_no_train else _text(encoding, "trajectoryDescription/identifier")
    names = (described, _text(root, "sequenceParameters/sequence_type"))
    return EPI if any(map(names_epi, names)) else stated


def _optional(element: ElementTree.Element, path: str, unit: float = 1.0) -> tuple[float, ...]:
    """Values that the image can do without, so that a misspelt one counts as absent."""
    try:
        values = tuple(float(entry.text or "") / unit for entry in element.findall(path))
    except ValueError:
        return ()
    return values if all(0 <= value < math.inf for value in values) and any(values) else ()


def parse_ismrmrd_header(text: bytes | str, space: int = 0) -> Header:
    # Names come in any code page, whatever is declared, and only ASCII matters here.
    text = text.decode("utf-8-sig", "replace") if isinstance(text, bytes) else text
    root = ElementTree.fromstring(text.strip("\0 \t\r\n"))
    encodings = root.findall("{*}encoding")
    if not encodings:
        return Header()
    encoding = encodings[space] if space < len(encodings) else ElementTree.Element("encoding")
    line, partition = (_number(encoding, f"encodingLimits/kspace_encoding_step_{step}/center") for step in (1, 2))
    mode = _text(encoding, "parallelImaging/calibrationMode").lower()
    x, y, z = (_number(root, f"measurementInformation/relativeTablePosition/{axis}") or 0.0 for axis in "xyz")
    bandwidth = _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth") or 1.0
    return Header(
        _counts(encoding, "encodedSpace/matrixSize"),
        _lengths(encoding, "encodedSpace/fieldOfView_mm"),
        _counts(encoding, "reconSpace/matrixSize"),
        _lengths(encoding, "reconSpace/fieldOfView_mm"),
        centres=(None if line is None else int(line), None if partition is None else int(partition)),
        separate_calibration={"separate": True, "external": True, "embedded": False, "interleaved": False}.get(mode),
        trajectory=_trajectory(root, encoding),
        is_siemens="siemens" in _text(root, "acquisitionSystemInformation/systemVendor").lower(),
        table_offset=(x, y, z),
        noise_bandwidth=bandwidth if 0 < bandwidth < 1 else 1.0,
        bands=int(_number(encoding, "parallelImaging/multiband/multiband_factor") or 1),
        echo_times=_optional(root, "{*}sequenceParameters/{*}TE", 1e3),
        repetition_time=(*_optional(root, "{*}sequenceParameters/{*}TR", 1e3), 0.0)[0],
        slice_spacing=(*_optional(encoding, "{*}spacingBetweenSlices"), 0.0)[0],  # M4Raw's own addition
    )
