"""What to do with each file, and with which of its frames."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

from fastsb._checks import arguments
from fastsb._io.scan import SERIES_AXES, Geometry, Scan, place_of
from fastsb._settings import Settings, checked_settings
from fastsb._simulation.sampling import PATTERNS

AUXILIARY_FILES = ("maps", "mask", "weights", "calibration", "noise_scan", "reference", "trajectory", "field_map")
"""The options that name a file to read, as FILE or FILE:VARIABLE."""

_SHORTEST_DWELL = 0.01  # microseconds; no scanner samples so fast
CARTESIAN_ONLY = ("mask", "calibration", "remove_oversampling", "readout", "undersample", "coil_images", "uncentred")


def parse_frames(text: str) -> list[int | slice]:
    """Indices and Python slices between commas, as in "0,4:8,-1"."""
    parts: list[int | slice] = []
    try:
        for part in text.split(","):
            bounds = [int(bound) if bound.strip() else None for bound in part.split(":")]
            if len(bounds) > 3 or bounds[2:] == [0]:
                raise ValueError(part)
            parts.append(slice(*bounds) if len(bounds) > 1 else int(part))
    except ValueError:
        raise ValueError(f"frames must be indices or ranges from 0, such as 3 or 0,4:8; got {text!r}") from None
    return parts


def _numbers(frames: str, count: int) -> list[int]:
    everything = range(count)
    chosen: list[int] = []
    try:
        for part in parse_frames(frames):
            chosen += everything[part] if isinstance(part, slice) else [everything[part]]
    except IndexError:
        chosen = []
    if not chosen:
        raise ValueError(f"frames {frames} is out of range: the file has {count}, numbered from 0")
    return chosen


def selected(scan: Scan, frames: str | None) -> tuple[Scan, list[int]]:
    """The scan as its output describes it, and the numbers of the frames in it."""
    if frames is None:
        return scan, list(range(len(scan)))
    chosen = _numbers(frames, len(scan))
    places = [place_of(scan.frame_axes, number) for number in chosen]
    varying = {name for name in scan.frame_axes if len({place[name] for place in places}) > 1}
    slices = [place.get("slice", 0) for place in places]
    axis = "slice" if varying <= {"slice"} else "frame"

    geometry = scan.geometry
    if geometry is not None and axis == "slice":
        geometry = geometry.select(slices)
    elif geometry is not None:
        geometry = Geometry(geometry.voxel) if "slice" in varying else geometry.select(slices[:1])

    echo_times = None
    if scan.echo_times is not None:
        each = tuple(scan.echo_times[place.get("contrast", 0)] for place in places)
        if varying == {"contrast"}:
            axis, echo_times = "contrast", each
        elif "contrast" not in varying:
            echo_times = each[:1]

    axes = {axis: len(chosen)} if len(chosen) > 1 else {}
    return dataclasses.replace(scan, frame_axes=axes, geometry=geometry, echo_times=echo_times), chosen


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `fastsb recon` that decide what is written, under the same names; see docs/command.md.

    `maps`, `mask`, `weights`, `calibration`, `noise_scan`, `reference`, `trajectory` and `field_map` name files.
    `save_maps` and `picture` are endings, such as "maps.cfl", for files that are named after each image. `series` is
    the axis along which frames are joined, or "auto" to find it. `dwell_time` is in microseconds.
    """

    settings: Settings = field(default_factory=Settings)
    variable: str | None = None
    axes: str | None = None
    coil_images: bool = False
    uncentred: bool = False
    frames: str | None = None
    maps: str | None = None
    mask: str | None = None
    calibration: str | None = None
    sets: int | None = None
    coils: int | None = None
    energy: float | None = None
    noise_scan: str | None = None
    remove_oversampling: bool = False
    readout: int | None = None
    undersample: str | None = None
    acceleration: float = 4.0
    calibration_size: int | None = None
    seed: int = 0
    save_maps: str | None = None
    picture: str | None = None
    share_maps: bool | None = None
    series: str | None = None
    shift: str | Sequence[int] | None = None
    voxel_size: Sequence[float] | None = None
    trajectory: str | None = None
    grid: Sequence[int] | None = None
    spokes_per_frame: int | None = None
    reference: str | None = None
    phase: bool = False
    sidecar: bool = False
    field_map: str | None = None
    dwell_time: float | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        vars(self)["settings"] = checked_settings(self.settings)
        for name in (*AUXILIARY_FILES, "save_maps", "picture"):
            if getattr(self, name) is not None:
                vars(self)[name] = str(getattr(self, name))
        if self.frames is not None:
            vars(self)["frames"] = str(self.frames)
            parse_frames(str(self.frames))
        arguments.integer("sets", 1 if self.sets is None else self.sets, 1, arguments.MOST_SETS)
        arguments.integer("seed", self.seed, 0)
        if self.coils is not None:
            arguments.integer("coils", self.coils, 1)
        if self.energy is not None and arguments.number("energy", self.energy, positive=True) > 1:
            raise ValueError(f"energy must be a fraction of at most 1, not {self.energy}")
        if self.undersample is not None:
            arguments.choice("undersample", self.undersample, PATTERNS)
        if arguments.number("acceleration", self.acceleration) < 1:
            raise ValueError(f"acceleration must be at least 1, not {self.acceleration}")
        if self.coils is not None and self.energy is not None:
            raise ValueError("coils and energy exclude each other")
        if self.maps is not None and (self.sets not in (None, 1) or self.calibration is not None):
            raise ValueError("sets and calibration are for estimating maps, and maps are given")
        if self.dwell_time is not None:
            if arguments.number("dwell_time", self.dwell_time, positive=True) < _SHORTEST_DWELL:
                raise ValueError(f"--dwell-time is in microseconds, and {self.dwell_time:g} looks like seconds")
            if self.field_map is None:
                raise ValueError("dwell_time is for correcting off-resonance, which needs field_map too")
        self._check_series()
        arguments.flag("phase", self.phase)
        arguments.flag("sidecar", self.sidecar)
        if self.share_maps is not None:
            arguments.flag("share_maps", self.share_maps)
        if self.grid is not None:
            vars(self)["grid"] = arguments.grid_shape("grid", self.grid)
        if self.trajectory is not None and not self.trajectory.lower().endswith(".seq"):  # which may be Cartesian
            self.check_for_trajectory()

    def _check_series(self) -> None:
        if isinstance(self.series, bool):
            vars(self)["series"] = "auto" if self.series else None
        if self.series == "echo":  # as in `axes`
            vars(self)["series"] = "contrast"
        if self.series is not None:
            arguments.choice("series", self.series, ("auto", "time", *SERIES_AXES))
        if self.spokes_per_frame is not None:
            arguments.integer("spokes_per_frame", self.spokes_per_frame, 1)

    def check_for_trajectory(self) -> None:
        for name in CARTESIAN_ONLY:
            value = getattr(self, name)
            if value is not None and value is not False:
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"{flag} is for Cartesian k-space, and this scan has a trajectory; leave it out")
