"""What each axis of a plain array means: as the user says, or as inferred where one reading is plausible."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastsb._checks import appearance, arguments
from fastsb._io.arrays.stored import Stored
from fastsb._io.request import SUPPLY_TRAJECTORY
from fastsb._io.scan import Frame, Scan, place_of
from fastsb._types import Array, Shape

_MISSING = 0.1  # of the strong points; a coil lacks none of them
_CENTRAL_POINTS, _CENTRAL_SIDE, _FEWEST_FRAMES = 25, 16, 3
_ALIKE = 0.98  # real cines have 0.987 and more, and real arrays of coils under 0.7
_UNEXPLAINED = 0.73  # real cines leave 0.8 and more, and simulated coils without a phase under 0.67
_ROUNDING = 1e-4  # frames that differ only by a factor leave no more, and a fit to that shows nothing

Names = tuple[str, ...]

SPATIAL = ("x", "y", "z")
SKIPPED = "1"
PARTS = "complex"
_SYNONYMS = {
    "coil": "c coils channel channels ch cha nc",
    "x": "kx readout read ro col column columns width w sample samples",
    "y": "ky pe line lines lin row rows height h shot shots spoke spokes interleaf interleaves arm arms",
    "z": "kz partition partitions par",
    "slice": "s slices sli",
    "frame": "f frames batch b",
    "repetition": "t time rep repetitions dynamic dynamics",
    "phase": "phases phs",
    "contrast": "e echo echoes contrasts",
    "set": "m sets maps",
    PARTS: "ri reim 2",
    SKIPPED: "_ -",
}
_MEANINGS = {word: name for name, words in _SYNONYMS.items() for word in (name, *words.split())}
_MOST_COILS = 128
_LEAST_SIDE = 8
_MOST_HINTS = 4
_THIN_SLAB = 8  # the energy of its central partition over the median, which slices and coils stay below
_CMRXRECONS_ONE_COIL = "kspace_single"
_FRAME_NAMES = ("slice", "time", "contrast")
_PYTHON = {
    2: ["y x"],
    3: ["coil y x", "z y x"],
    4: ["coil z y x", "slice coil y x", "coil slice y x"],
    5: ["frame coil z y x", "frame slice coil y x"],
}
_MATLAB = {
    2: ["x y"],
    3: ["x y coil", "x y z"],
    4: ["x y z coil", "x y coil slice", "x y slice coil"],
    5: ["x y z coil frame", "x y coil slice repetition"],
}
# With the coils next to the readout, as twixtools has them in Python, and mapVBVD in MATLAB.
_AS_ACQUIRED = {
    False: {3: ["y coil x"], 4: ["z y coil x", "slice y coil x"]},
    True: {3: ["x coil y"], 4: ["x coil y z", "x coil y slice"]},
}

_SINGLE = np.dtype(np.complex64)


def _planes(array: Stored, axis: int, plane: list[int], parts: int | None) -> Array:
    """The middle plane of k-space for each index along `axis` that has data, at the middle of every other axis."""
    kept = sorted([axis, *plane] + ([] if parts is None else [parts]))
    index = tuple(slice(None) if other in kept else length // 2 for other, length in enumerate(array.shape))
    values = arguments.numeric("the array", array.read(index))
    if parts is not None:
        values = values[..., 0] + 1j * values[..., 1]
    values = np.moveaxis(values, kept.index(axis), 0)
    return values[values.any((1, 2)) & np.isfinite(values).all((1, 2))]


def _normalised(values: Array) -> Array:
    values = values.astype(complex) / abs(values).max()
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30))


def _differ_by_shading(planes: Array, peak: int) -> bool:
    """Whether each image is the mean one times a smooth map, which in k-space is a short convolution."""
    around = np.arange(_CENTRAL_SIDE) - _CENTRAL_SIDE // 2
    rows, columns = ((at + around) % n for at, n in zip(divmod(peak, planes.shape[2]), planes.shape[1:], strict=True))
    centres = _normalised(planes[:, rows[:, None], columns].reshape(len(planes), -1)).reshape(-1, len(rows), len(rows))
    windows = np.lib.stride_tricks.sliding_window_view(centres.mean(0), (3, 3)).reshape(-1, 9)
    if not (sampled := windows.all(1)).any():
        return True  # nothing tells, and coils are commoner
    windows, targets = windows[sampled], centres[:, 1:-1, 1:-1].reshape(len(planes), -1).T[sampled]
    shaded, scaled = (
        np.linalg.norm(targets - basis @ np.linalg.lstsq(basis, targets)[0]) for basis in (windows, windows[:, 4:5])
    )
    return bool(scaled > _ROUNDING and shaded <= _UNEXPLAINED * scaled)


def holds_frames(array: Stored, axis: int, plane: list[int], parts: int | None) -> bool:
    """Coils share their sampling, and each sees the object's outline in its own way. Frames do the opposite.

    `plane` has two axes of k-space, and `parts` is the last axis if it holds real and imaginary parts.
    """
    if len(planes := _planes(array, axis, plane, parts)) < 2:
        return False
    values = planes.reshape(len(planes), -1)
    peaks = abs(values).max(0)
    strong = values[:, peaks >= np.median(peaks[peaks > 0])]
    if np.median((strong == 0).mean(1)) > _MISSING:
        return True
    likeness = np.linalg.norm(_normalised(values[:, np.argsort(peaks)[-_CENTRAL_POINTS:]]).mean(0))
    are_alike = len(values) >= _FEWEST_FRAMES and bool(likeness > _ALIKE)
    return are_alike and not _differ_by_shading(planes, int(peaks.argmax()))


def parse(axes: str | Sequence[str], shape: Shape, least_spatial: int = 2) -> Names:
    """A name for each axis, from "coil,y,x", "cyx" or a sequence. Axes of length 1 may be left out."""
    if isinstance(axes, str):
        words = re.findall(r"[^\s,;()\[\]'\"]+", axes.lower())
        words = list(words[0]) if len(words) == 1 else words
    elif isinstance(axes, Sequence) and all(isinstance(word, str) for word in axes):
        words = [word.strip().lower() for word in axes]
    else:
        raise TypeError(f"axes must be text such as 'coil,y,x', not {axes!r}")
    if any(word not in _MEANINGS for word in words):
        raise ValueError(f"axes must be names from {', '.join(_SYNONYMS)}, such as 'coil,y,x'; got {axes!r:.80}")
    names = [_MEANINGS[word] for word in words]
    if len(names) == sum(length != 1 for length in shape):
        names = [names.pop(0) if length != 1 else SKIPPED for length in shape]
    if len(names) != len(shape):
        raise ValueError(f"axes names {len(names)} axes, and the array has shape {shape}")
    for name, length in zip(names, shape, strict=True):
        if name != SKIPPED and names.count(name) > 1:
            raise ValueError(f"axes names {name!r} twice")
        if length != (expected := {SKIPPED: 1, PARTS: 2}.get(name, length)):
            raise ValueError(f"axes calls an axis of length {length} {name!r}, which must have length {expected}")
    if sum(name in SPATIAL for name in names) < least_spatial:
        raise ValueError(f"axes must name at least two of x, y and z; got {axes!r:.80}")
    return tuple(names)


def _energy_profiles(array: Stored, axes: list[int]) -> list[Array]:
    """The energy along each of `axes`."""
    slowest = axes[-1] if array.from_matlab else axes[0]
    count = array.shape[slowest]
    picks = range(count) if math.prod(array.shape) < 1 << 22 else sorted({*range(0, count, -(-count // 8)), count // 2})
    profiles = [np.zeros(length) for length in array.shape]
    for pick in picks:
        part = arguments.numeric(
            "the array", array.read(tuple(pick if a == slowest else slice(None) for a in range(len(array.shape))))
        )
        energy = np.expand_dims(np.nan_to_num(abs(part).astype(np.float64)) ** 2, slowest)
        for axis in axes:
            profile = energy.sum(tuple(other for other in range(energy.ndim) if other != axis))
            profiles[axis][pick if axis == slowest else slice(None)] += profile[0] if axis == slowest else profile
    return [profiles[axis] for axis in axes]


def peaked_axes(array: Stored, axes: list[int]) -> list[bool]:
    """Whether the energy along each of `axes` peaks as it does in k-space: at the centre, or at 0 if uncentred."""
    return list(map(appearance.is_peaked, _energy_profiles(array, axes)))


def _readings(count: int, from_matlab: bool) -> list[Names]:
    """The layouts in common use for `count` axes that are longer than 1."""
    own, other = (_MATLAB, _PYTHON) if from_matlab else (_PYTHON, _MATLAB)
    layouts = own.get(count, []) + [text for text in other.get(count, []) if "coil" in text]
    return [tuple(text.split()) for text in layouts]


def _sides_dominate(reading: Names, lengths: list[int]) -> bool:
    sides = [n for name, n in zip(reading, lengths, strict=True) if name in SPATIAL]
    others = [n for name, n in zip(reading, lengths, strict=True) if name not in SPATIAL]
    return len(sides) == 2 == len(reading) - 1 and min(sides) > max(others)


def _is_possible(reading: Names, lengths: list[int]) -> bool:
    pairs = list(zip(reading, lengths, strict=True))
    few_coils = all(n <= _MOST_COILS for name, n in pairs if name == "coil")
    return few_coils and (len(pairs) == 2 or all(n >= _LEAST_SIDE for name, n in pairs if name in SPATIAL))


def _guesses(peaked: list[bool], lengths: list[int]) -> list[Names]:
    """Guesses at a layout that is not in common use: each choice of the coils among the axes that do not peak."""
    others = [axis for axis, is_peaked in enumerate(peaked) if not is_peaked]
    if sum(peaked) not in (2, 3) or len(others) > 1 + len(_FRAME_NAMES):
        return []
    guesses = []
    for coil in sorted(others, key=lambda axis: not any(peaked[max(axis - 1, 0) : axis + 2])):  # beside the grid first
        sides, frames = iter(SPATIAL[: sum(peaked)][::-1]), iter(_FRAME_NAMES)
        roles = ("coil" if axis == coil else next(sides if peaked[axis] else frames) for axis in range(len(peaked)))
        guesses.append(tuple(roles))
    return [guess for guess in guesses if _is_possible(guess, lengths)]


def _likely_readings(array: Stored, axes: list[int], holds_images: bool) -> tuple[list[Names], bool]:
    """The layouts that the data leave open, and whether they are in common use."""
    lengths = [array.shape[axis] for axis in axes]
    readings = [reading for reading in _readings(len(axes), array.from_matlab) if _is_possible(reading, lengths)]
    as_acquired = [tuple(text.split()) for text in _AS_ACQUIRED[array.from_matlab].get(len(axes), [])]
    as_acquired = [reading for reading in as_acquired if _is_possible(reading, lengths)]
    if len(axes) < 3 or (len(readings) == 1 and not as_acquired):
        return readings, True
    peaked = [False] * len(axes) if holds_images else peaked_axes(array, axes)
    matching = [reading for reading in readings + as_acquired if [name in SPATIAL for name in reading] == peaked]
    if matching == [("x", "y", "coil", "slice"), ("x", "y", "slice", "coil")] and axes == [0, 1, 2, 4]:
        return [("x", "y", "coil", "repetition")], True  # MATLAB keeps the axis of a single slice
    if not matching and len(readings) == 1:
        return readings, True
    # Coil images, or an object too small to peak: go by size, if that is clear.
    matching = matching or [reading for reading in readings if _sides_dominate(reading, lengths)]
    if not array.from_matlab:  # Python keeps its coils beside the grid
        matching = [reading for reading in matching if " ".join(reading) not in ("coil slice y x", "x y slice coil")]
    return (matching, True) if matching else (_guesses(peaked, lengths) + readings + as_acquired, False)


def _one_coil_reading(array: Stored, axes: list[int]) -> Names | None:
    """The layout if no axis holds coils. MATLAB has time last, and Python first."""

    def is_spatial(profile: Array) -> bool:
        is_thin_slab = len(profile) > 2 and profile[len(profile) // 2] > _THIN_SLAB * np.median(profile)
        return appearance.is_peaked(profile) or (len(profile) < appearance.SHORT_AXIS and is_thin_slab)

    spatial = list(map(is_spatial, _energy_profiles(array, axes)))
    if sum(spatial) not in (2, 3) or len(axes) - sum(spatial) not in (1, 2):
        return None
    step = -1 if spatial[0] else 1  # from the slowest axis to the fastest
    sides, frames = iter(SPATIAL[: sum(spatial)][::-1]), iter(("repetition", "slice"))
    return tuple(next(sides if is_side else frames) for is_side in spatial[::step])[::step]


def _has_frames_for_coils(array: Stored, axes: list[int], reading: Names, parts: int | None) -> bool:
    if "coil" not in reading:
        return False
    plane = [axes[reading.index(name)] for name in ("x", "y")]
    return holds_frames(array, axes[reading.index("coil")], plane, parts)


def _choose(
    array: Stored, axes: list[int], parts: int | None, holds_images: bool, is_one_coil: bool
) -> tuple[Names, bool]:
    """The names of `axes`, and whether they are taken for the frames of one coil."""
    readings, are_customary = _likely_readings(array, axes, holds_images)
    is_settled = are_customary and len(readings) == 1
    is_doubted = is_one_coil or not is_settled or _has_frames_for_coils(array, axes, readings[0], parts)
    alone = _one_coil_reading(array, axes) if is_doubted and len(axes) > 2 and not holds_images else None
    if alone is None and is_settled:
        return readings[0], False
    if alone is not None and (is_one_coil or (is_settled and "slice" not in alone)):
        return alone, True
    if alone is not None and is_settled:  # either of the two other axes may hold the coils, or the frames
        readings += [tuple({"repetition": "coil", "slice": "repetition"}.get(name, name) for name in alone)]
    hints = [*readings[: _MOST_HINTS - bool(alone)], *filter(None, [alone])]
    spelled = dict.fromkeys(",".join(hint + (PARTS,) * (parts is not None)) for hint in hints)
    options = " or ".join(f"--axes {text}" for text in spelled) or "--axes, such as coil,y,x"
    radial = f". If it is radial or spiral, {SUPPLY_TRAJECTORY}" * (not are_customary)
    raise ValueError(f"cannot tell what the axes of shape {array.shape} are; say so with {options}{radial}")


def infer(array: Stored, holds_images: bool = False, variable: str = "", notes: list[str] | None = None) -> Names:
    """Name the axes of k-space. The data show which axes are k-space, and custom which of the rest holds the coils."""
    array.require_samples()
    names, parts = [SKIPPED] * len(array.shape), None
    axes = [axis for axis, length in enumerate(array.shape) if length > 1]
    if not array.is_complex and len(axes) > 2 and array.shape[axes[-1]] == 2:
        parts = axes.pop()
        names[parts] = PARTS
    reading, has_one_coil = _choose(array, axes, parts, holds_images, variable.startswith(_CMRXRECONS_ONE_COIL))
    if has_one_coil and notes is not None:
        notes.append("it is taken for the frames of one coil; if an axis holds coils, say so with --axes")
    for axis, name in zip(axes, reading, strict=True):
        names[axis] = name
    return tuple(names)


@dataclasses.dataclass(frozen=True)
class Named:
    """The grid keeps the order in which the file has its axes, so an image is indexed as its k-space was."""

    array: Stored
    names: Names

    def __post_init__(self) -> None:
        self.array.require_samples()
        if PARTS in self.names and self.array.is_complex:
            raise ValueError("axes names an axis of real and imaginary parts, but the array is complex already")

    def length(self, name: str) -> int:
        return self.array.shape[self.names.index(name)] if name in self.names else 1

    @functools.cached_property
    def spatial(self) -> Names:
        names = [name for name in self.names if name in SPATIAL]
        singletons = [name for name in names if self.length(name) == 1]
        return tuple(name for name in names if len(names) < 3 or name not in singletons[-1:])

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(self.length, self.spatial))

    def frame_axes(self, *, keep: Names = ()) -> dict[str, int]:
        """Slices count fastest."""
        names = [name for name in self.names if name not in (*SPATIAL, "coil", PARTS, SKIPPED, *keep)]
        return {
            name: self.length(name) for name in sorted(names, key=lambda name: name == "slice") if self.length(name) > 1
        }

    def read(self, frame: int, leading: Names = ("coil",)) -> Array:
        """One frame as complex64 (*leading, *grid)."""
        position = place_of(self.frame_axes(keep=leading), frame)
        kept = [name for name in self.names if name in (*leading, *self.spatial, PARTS)]
        part = self.array.read(tuple(slice(None) if name in kept else position.get(name, 0) for name in self.names))
        order = [kept.index(name) for name in (PARTS, *leading, *self.spatial) if name in kept]
        part = arguments.numeric("the array", part).transpose(order)
        if PARTS in kept:
            part = part[0] + np.complex64(1j) * part[1]
        return arguments.as_complex("the array", part, _SINGLE).reshape(*map(self.length, leading), *self.grid)

    def describe(self) -> str:
        return ", ".join(f"{name} {n}" for name, n in zip(self.names, self.array.shape, strict=True) if n > 1)

    def scan(self, path: Path, format: str, notes: tuple[str, ...]) -> Scan:
        def read(index: int) -> Frame:
            return Frame(self.read(index))

        return Scan(path, format, self.length("coil"), self.grid, self.frame_axes(), self.grid, read, notes)
