"""What each axis of a plain array means: as the user says, or as inferred where one reading is plausible."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fastsb._checks import arguments
from fastsb._io.stored import Stored
from fastsb._types import Array, Shape

Names = tuple[str, ...]

SPATIAL = ("x", "y", "z")
SKIPPED = "1"
PARTS = "complex"
_SYNONYMS = {
    "coil": "c coils channel channels ch cha nc",
    "x": "kx readout read ro col column columns width w",
    "y": "ky pe line lines lin row rows height h",
    "z": "kz partition partitions par",
    "slice": "s slices sli",
    "frame": "f frames batch b",
    "repetition": "t time rep repetitions",
    "contrast": "e echo echoes contrasts",
    "set": "m sets maps",
    PARTS: "ri reim 2",
    SKIPPED: "_ -",
}
_MEANINGS = {word: name for name, words in _SYNONYMS.items() for word in (name, *words.split())}
_MOST_COILS = 128
_LEAST_SIDE = 8
_PEAKED = 4  # how far the centre of a k-space axis stands above its typical energy


def parse(axes: str | Sequence[str], shape: Shape) -> Names:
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
    if sum(name in SPATIAL for name in names) < 2:
        raise ValueError(f"axes must name at least two of x, y and z; got {axes!r:.80}")
    return tuple(names)


def _peaked_axes(array: Stored, axes: list[int]) -> list[bool]:
    """Whether the energy along each of `axes` peaks as it does in k-space: at the centre, or at 0 if uncentred."""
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
    return [_is_peaked(profiles[axis]) for axis in axes]


def _is_peaked(profile: Array) -> bool:
    length, top = len(profile), int(profile.argmax())
    if length < _LEAST_SIDE or not profile.any():
        return False
    near = max(length // 16, 1)
    placed = abs(top - length // 2) <= near or (top == 0 and profile[-1] > np.median(profile))
    return bool(placed and profile[top] > _PEAKED * np.median(profile[profile > 0]))


def _readings(count: int, from_matlab: bool) -> list[Names]:
    """The layouts in common use for `count` axes that are longer than 1."""
    python = {
        2: ["y x"],
        3: ["coil y x", "z y x"],
        4: ["coil z y x", "slice coil y x", "coil slice y x"],
        5: ["frame coil z y x", "frame slice coil y x"],
    }
    matlab = {
        2: ["x y"],
        3: ["x y coil", "x y z"],
        4: ["x y z coil", "x y coil slice", "x y slice coil"],
        5: ["x y z coil frame", "x y coil slice frame"],
    }
    own, other = (matlab, python) if from_matlab else (python, matlab)
    layouts = own.get(count, []) + [text for text in other.get(count, []) if "coil" in text]
    return [tuple(text.split()) for text in layouts]


def infer(array: Stored, holds_images: bool = False) -> Names:
    """Name the axes of k-space. The data show which axes are k-space, and custom which of the rest holds the coils."""
    names = [SKIPPED] * len(array.shape)
    axes = [axis for axis, length in enumerate(array.shape) if length > 1]
    if not array.is_complex and len(axes) > 2 and array.shape[axes[-1]] == 2:
        names[axes.pop()] = PARTS
    lengths = [array.shape[axis] for axis in axes]

    def possible(reading: Names) -> bool:
        pairs = list(zip(reading, lengths, strict=True))
        return all(n <= _MOST_COILS for name, n in pairs if name == "coil") and (
            len(pairs) == 2 or all(n >= _LEAST_SIDE for name, n in pairs if name in SPATIAL)
        )

    readings = list(filter(possible, _readings(len(axes), array.from_matlab)))
    if len(readings) > 1:
        peaked = [False] * len(axes) if holds_images else _peaked_axes(array, axes)
        matching = [reading for reading in readings if [name in SPATIAL for name in reading] == peaked]
        if not matching:  # coil images, or an object too small to peak: go by size, if that is clear

            def sides_dominate(reading: Names) -> bool:
                sides = [n for name, n in zip(reading, lengths, strict=True) if name in SPATIAL]
                others = [n for name, n in zip(reading, lengths, strict=True) if name not in SPATIAL]
                return len(sides) == 2 == len(reading) - 1 and min(sides) > max(others)

            matching = list(filter(sides_dominate, readings))
        # Each language keeps its coils beside the grid.
        customary = [reading for reading in matching if " ".join(reading) not in ("coil slice y x", "x y slice coil")]
        readings = (matching if array.from_matlab else customary) or readings
    if len(readings) != 1:
        options = " or ".join(f"--axes {','.join(reading)}" for reading in readings[:3]) or "--axes, such as coil,y,x"
        raise ValueError(f"cannot tell what the axes of shape {array.shape} are; say so with {options}")
    for axis, name in zip(axes, readings[0], strict=True):
        names[axis] = name
    return tuple(names)
