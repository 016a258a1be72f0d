"""What each axis of a plain array means: as the user says, or as inferred where one layout clearly wins.

Every possible layout gets a cost. It grows with how rare the layout is, with each axis of its grid that has no peak or
each other that has one, and with coils that do not behave as coils do.
"""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastsb._checks import appearance, arguments
from fastsb._checks.appearance import Kind
from fastsb._io.arrays.stored import Stored
from fastsb._io.request import SUPPLY_TRAJECTORY
from fastsb._io.scan import Frame, Scan, place_of
from fastsb._runtime.cache import remembered
from fastsb._runtime.centred import spread_indices, to_kspace
from fastsb._types import Array, Shape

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
_MOST_AXES = 7
_MOST_COST = 4  # of a layout that is taken, which may thus lack one peak
_STRONG_PEAK = 16  # the energy at the centre of an axis over the median, which slices and coils stay below
_THIN_SLAB = 8  # the same for a short axis
_OFF_CENTRE = 0.5  # the grade of a peak that is either a partial echo or one bright coil
_DENSER = 2  # the samples in the middle of an axis, over those at its ends
_CMRXRECONS_ONE_COIL = "kspace_single"
# Layouts in common use, by whether the file is MATLAB's. Those of the other language are less so.
_CUSTOMARY = {
    False: ("y x", "coil y x", "z y x", "coil z y x", "slice coil y x", "frame coil z y x", "frame slice coil y x"),
    True: (
        "x y", "x y coil", "x y z", "x y z coil", "x y coil slice", "x y slice coil", "x y z coil frame",
        "x y coil slice repetition",
    ),
}  # fmt: skip
# With the coils next to the readout, as twixtools has them in Python, and mapVBVD in MATLAB.
_AS_ACQUIRED = {False: ("y coil x", "z y coil x", "slice y coil x"), True: ("x coil y", "x coil y z", "x coil y slice")}
# The cost of calling an axis coils, by what it seems to hold. Calling coils anything else costs 2.
_AS_COILS = {Kind.COILS: 0, Kind.UNKNOWN: 0, Kind.AMBIGUOUS: 1, Kind.SLICES: 2, Kind.TIMES: 2}

_SINGLE = np.dtype(np.complex64)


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


def peak_grades(array: Stored, axes: list[int]) -> list[float]:
    """Grade how each of `axes` peaks as k-space does: from 0 for not at all to 2 for as nothing else does."""
    slowest = axes[-1] if array.from_matlab else axes[0]
    count = array.shape[slowest]
    picks = range(count) if math.prod(array.shape) < 1 << 22 else sorted({*range(0, count, -(-count // 8)), count // 2})
    profiles = [np.zeros((2, length)) for length in array.shape]
    for pick in picks:
        part = array.read(tuple(pick if axis == slowest else slice(None) for axis in range(len(array.shape))))
        energy = np.expand_dims(np.nan_to_num(abs(arguments.numeric("the array", part)).astype(float)) ** 2, slowest)
        for axis in axes:
            others = tuple(other for other in range(energy.ndim) if other != axis)
            own = slice(pick, pick + 1) if axis == slowest else slice(None)
            profiles[axis][:, own] += energy.sum(others), (energy > 0).sum(others)
    return [_grade(*profiles[axis]) for axis in axes]


def _grade(energies: Array, samples: Array) -> float:
    length, middle = len(energies), len(energies) // 2
    height = float(energies.max() / np.median(energies[energies > 0])) if energies.any() else 0
    if length < appearance.SHORT_AXIS:
        return int(length > 2 and energies.argmax() == middle and height > _THIN_SLAB)
    is_denser = samples[middle] > _DENSER * max(samples[samples > 0][[0, -1]] if height else [0])
    if appearance.is_peaked(energies) or is_denser or (length > _MOST_COILS / 2 and height > _STRONG_PEAK):
        return 1 + (height > _STRONG_PEAK)
    top = int(energies.argmax())
    is_smooth = 1 < top < length - 2 and energies[top - 2 : top + 3].min() > np.quantile(energies, 0.7)
    return _OFF_CENTRE if height > _STRONG_PEAK and is_smooth else 0


def _roles(layout: Names) -> Names:
    return tuple("x" if name in SPATIAL else name if name == "coil" else "frame" for name in layout)


def _layouts(count: int, from_matlab: bool) -> dict[Names, float]:
    """List the layouts of so many axes, each with a cost that is higher the rarer it is."""
    foreign = [text for text in _CUSTOMARY[not from_matlab] if "coil" in text]
    known = ((_CUSTOMARY[from_matlab], 0.0), (_AS_ACQUIRED[from_matlab], 1.0), (foreign, 1.0))
    costs = {tuple(text.split()): cost for texts, cost in known for text in texts if len(text.split()) == count}
    covered = set(map(_roles, costs))
    for roles in itertools.product(("x", "coil", "frame"), repeat=count):
        rank, coils, frames = map(roles.count, ("x", "coil", "frame"))
        if rank in (2, 3) and coils < 2 and frames < 4 and roles not in covered:
            is_together = "".join(roles).count("x" * rank) and "x" in (roles[0], roles[-1])
            step = 1 if roles[0] == "x" else -1  # from the fastest axis to the slowest
            for order in itertools.permutations(("slice", "repetition", "contrast")[:frames]):
                names = {"x": iter(SPATIAL), "coil": iter(["coil"]), "frame": iter(order)}
                layout = tuple(next(names[role]) for role in roles[::step])[::step]
                costs[layout] = (2 if coils else 1) if is_together else 2.5 if coils else _MOST_COST + 1
    return costs


class _Evidence:
    """What an array's values say about its `axes`, which leave out those of length 1 and that of complex parts."""

    def __init__(self, array: Stored, axes: list[int], holds_images: bool) -> None:
        self._array, self._axes, self.lengths = array, axes, [array.shape[axis] for axis in axes]
        self._holds_images = holds_images
        self.peaks = [0.0] * len(axes) if holds_images or len(axes) < 3 else peak_grades(array, axes)

    @remembered
    def kind(self, at: int) -> Kind:
        """Compare some planes along an axis, at the middle of all others."""
        others = sorted(set(range(len(self._axes))) - {at}, key=lambda own: (self.peaks[own], self.lengths[own]))
        if len(others) < 2 or not (self._holds_images or self.peaks[others[-2]]) or self.peaks[at] > 1:
            return Kind.UNKNOWN
        array, axis, planes = self._array, self._axes[at], []
        hidden = [self._axes[own] for own in others[:-2]]
        for pick in spread_indices(self.lengths[at], appearance.MOST_PLANES).tolist():
            index = [
                pick if own == axis else n // 2 if own in hidden or n == 1 else slice(None)
                for own, n in enumerate(array.shape)
            ]
            planes.append(arguments.joined_parts(arguments.numeric("the array", array.read(tuple(index)))))
        return appearance.kind_of(to_kspace(np.stack(planes), (1, 2)) if self._holds_images else np.stack(planes))

    def cost(self, layout: Names) -> float:
        """Add up what speaks against a layout."""
        sides = [length for name, length in zip(layout, self.lengths, strict=True) if name in SPATIAL]
        # Coil images have no peaks, nor has a tiny object. Their grid is at least larger than all else.
        cost = float(not any(self.peaks) and (len(sides) > 2 or min(sides) <= sorted([0, *self.lengths])[-3]))
        for at, (name, length, peak) in enumerate(zip(layout, self.lengths, self.peaks, strict=True)):
            if name == "coil":
                cost += math.inf if length > _MOST_COILS else 2 * peak + _AS_COILS[self.kind(at)]
            elif name not in SPATIAL:
                may_be_coils = self.kind(at) is Kind.UNKNOWN and "coil" not in layout
                cost += 2 * peak + 2 * (self.kind(at) is Kind.COILS) + may_be_coils
            elif length < _LEAST_SIDE and not peak and len(layout) > 2:
                cost = math.inf
            else:
                cost += (
                    3 * (not peak and any(self.peaks)) + peak % 1 + 3 * (len(sides) > 2 and self.kind(at) is Kind.COILS)
                )
        return cost


def _best_layout(layouts: dict[Names, float], evidence: _Evidence, shape: Shape, last: Names) -> Names:
    """Return the layout that costs clearly less than any other, or else offer the best few, each ending in `last`."""
    costs = {layout: cost + evidence.cost(layout) for layout, cost in layouts.items()}
    ranked = sorted((layout for layout in costs if costs[layout] < math.inf), key=costs.__getitem__)
    least, runner_up, *_ = *map(costs.__getitem__, ranked), math.inf, math.inf
    if least <= min(runner_up - 1, _MOST_COST):
        return ranked[0]
    options = " or ".join(f"--axes {','.join(layout + last)}" for layout in ranked[:_MOST_HINTS])
    radial = f". If it is radial or spiral, {SUPPLY_TRAJECTORY}" * (evidence.peaks.count(2) < 2)
    raise ValueError(
        f"cannot tell what the axes of shape {shape} are; say so with {options or '--axes, such as coil,y,x'}{radial}"
    )


def infer(array: Stored, holds_images: bool, variable: str, notes: list[str]) -> Names:
    """Name the axes of k-space, if one layout fits its values and custom clearly better than any other."""
    array.require_samples()
    names, axes = [SKIPPED] * len(array.shape), [axis for axis, length in enumerate(array.shape) if length > 1]
    if not array.is_complex and len(axes) > 2 and array.shape[axes[-1]] == 2:
        names[axes.pop()] = PARTS
    layouts = _layouts(len(axes), array.from_matlab) if len(axes) <= _MOST_AXES else {}
    if variable.startswith(_CMRXRECONS_ONE_COIL):  # whose last axis is time
        layouts = {own: float(own[-1] != "repetition") for own in layouts if "coil" not in own}
    evidence = _Evidence(array, axes, holds_images)
    best = list(_best_layout(layouts, evidence, array.shape, (PARTS,) * (PARTS in names)))
    if "slice" in best and "coil" not in best:
        notes.append("it is taken for the frames of one coil; if an axis holds coils, say so with --axes")
        if "repetition" not in best and ("z" in best or evidence.kind(best.index("slice")) is Kind.TIMES):
            best[best.index("slice")] = "repetition"
    if array.from_matlab and axes == [0, 1, 2, 4] and best[2:] == ["coil", "slice"]:
        best[3] = "repetition"  # MATLAB keeps the axis of a single slice
    for axis, name in zip(axes, best, strict=True):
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
