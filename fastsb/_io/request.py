"""What the caller says about a file, for the reader of its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fastsb._io.arrays.stored import Stored
from fastsb._io.sequences.playback import Sequence as PulseSequence
from fastsb._types import Array, Shape

SUPPLY_TRAJECTORY = "supply the k-space positions with --trajectory FILE (trajectory=), which may be a Pulseq .seq"
SUPPLY_SEQUENCE = "pass its Pulseq sequence with --trajectory FILE.seq (trajectory=)"


@dataclass(frozen=True, eq=False)
class Request:
    variable: str | None = None
    axes: str | Sequence[str] | None = None
    holds_images: bool = False
    trajectory: Array | None = None  # as its file has it
    trajectory_is_barts: bool = False  # so its axes are BART's dimensions, and its coordinates (x, y, z)
    grid: Shape | None = None
    sequence: PulseSequence | None = None  # in place of a trajectory
    open_maps: Callable[[], tuple[Stored, bool]] | None = None  # gives the maps, and whether they are BART's
