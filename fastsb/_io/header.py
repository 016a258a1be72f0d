"""What a raw file's header says about the encoding. Nothing about the patient is ever read."""

import math
import xml.etree.ElementTree as ElementTree
from dataclasses import dataclass

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Header:
    """Triples are (readout, phase, partition); 0 means that the header does not say."""

    encoded: tuple[int, int, int] = (0, 0, 0)
    encoded_fov: Triple = (0, 0, 0)  # millimetres, oversampling included
    recon: tuple[int, int, int] = (0, 0, 0)
    recon_fov: Triple = (0, 0, 0)
    centres: tuple[int | None, int | None] = (None, None)  # the counters of the central line and partition
    separate_calibration: bool | None = None

    def oversampling(self, axis: int) -> float:
        """How much larger than wanted the encoded field of view is."""
        if self.recon_fov[axis] > 0 and self.encoded_fov[axis] > 1.001 * self.recon_fov[axis]:
            return self.encoded_fov[axis] / self.recon_fov[axis]
        # Some writers double the readout's matrix and leave its field of view.
        doubled = axis == 0 and self.encoded[0] == 2 * self.recon[0] > 0
        return 2.0 if doubled and (self.encoded[1] == self.recon[1] or not self.recon_fov[0]) else 1.0


def refuse_trajectory(name: str) -> None:
    kind = "an EPI scan" if name == "epi" else f"a non-Cartesian scan ({name})"
    raise ValueError(f"it is {kind}, and fastsb reconstructs only plain Cartesian sampling")


def parse_ismrmrd_header(text: bytes | str, space: int = 0) -> Header:
    encodings = ElementTree.fromstring(text.strip()).findall("{*}encoding")
    if space >= len(encodings):
        return Header()
    encoding = encodings[space]

    def find(path: str) -> str:
        return encoding.findtext("/".join(f"{{*}}{step}" for step in path.split("/")), "").strip().lower()

    def lengths(path: str) -> Triple:
        x, y, z = (float(find(f"{path}/{axis}") or 0) for axis in "xyz")
        if not all(math.isfinite(value) and value >= 0 for value in (x, y, z)):
            raise ValueError(f"the header's {path} is not a size: {x}, {y}, {z}")
        return x, y, z

    def counts(path: str) -> tuple[int, int, int]:
        x, y, z = map(int, lengths(path))
        return x, y, z

    if find("trajectory") not in ("", "cartesian"):
        refuse_trajectory(find("trajectory"))
    line, partition = (find(f"encodingLimits/kspace_encoding_step_{step}/center") for step in (1, 2))
    mode = find("parallelImaging/calibrationMode")
    return Header(
        counts("encodedSpace/matrixSize"),
        lengths("encodedSpace/fieldOfView_mm"),
        counts("reconSpace/matrixSize"),
        lengths("reconSpace/fieldOfView_mm"),
        (int(line) if line else None, int(partition) if partition else None),
        {"separate": True, "external": True, "embedded": False, "interleaved": False}.get(mode),
    )
