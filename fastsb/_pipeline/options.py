"""What to do with each file."""

from dataclasses import dataclass, field

from fastsb._checks import arguments
from fastsb._settings import Settings, checked_settings
from fastsb._simulation.masks import PATTERNS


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


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `fastsb recon` that decide what is written, under the same names; see docs/files.md.

    `maps`, `mask`, `calibration` and `noise_scan` name files. `save_maps` and `picture` are endings, such as
    "maps.cfl", for files that are named after each image.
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
    sets: int = 1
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

    def __post_init__(self) -> None:
        vars(self)["settings"] = checked_settings(self.settings)
        for name in ("maps", "mask", "calibration", "noise_scan", "save_maps", "picture"):
            if getattr(self, name) is not None:
                vars(self)[name] = str(getattr(self, name))
        if self.frames is not None:
            vars(self)["frames"] = str(self.frames)
            parse_frames(str(self.frames))
        arguments.integer("sets", self.sets, 1, 4)
        arguments.integer("seed", self.seed, 0)
        if self.coils is not None:
            arguments.integer("coils", self.coils, 1)
        if self.energy is not None and arguments.number("energy", self.energy, positive=True) > 1:
            raise ValueError(f"energy must be a share of at most 1, not {self.energy}")
        if self.undersample is not None:
            arguments.choice("undersample", self.undersample, PATTERNS)
        if arguments.number("acceleration", self.acceleration) < 1:
            raise ValueError(f"acceleration must be at least 1, not {self.acceleration}")
        if self.coils is not None and self.energy is not None:
            raise ValueError("coils and energy exclude each other")
        if self.maps is not None and (self.sets > 1 or self.calibration is not None):
            raise ValueError("sets and calibration are for estimating maps, and maps are given")
