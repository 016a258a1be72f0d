"""The unit of a raw file's trajectory. ISMRMRD leaves it open, so the header's resolution has to tell."""

import math
from typing import NamedTuple

import numpy as np

from fastsb._io.raw.header import Header
from fastsb._types import Array, warn

_OVERSHOOT, _EXACT, _PLAUSIBLE, _LEAST = 1.03, 0.96, 0.7, 0.4  # of the edge of k-space


class Space(NamedTuple):
    """The image that the header asks for, along (x, y, z); 0 where it does not say."""

    matrix: Array
    fov: Array  # millimetres
    encoded: Array  # the number of pixels across `fov` that the scan resolves
    oversampling: Array


class Unit(NamedTuple):
    name: str
    scale: Array  # to cycles per field of view, for (x, y, z)
    fill: float  # how far the trajectory then reaches, over the edge of k-space


def image_space(header: Header) -> Space:
    """The encoded x is often the samples of a readout, and y the number of shots. The reconstructed sizes are safer."""
    fov = np.where(header.recon_fov, header.recon_fov, header.encoded_fov).astype(float)
    oversampling = np.array([header.oversampling(axis) for axis in range(3)])
    x = header.recon[0] or round(header.encoded[0] / oversampling[0])
    y = header.recon[1] or (round(x * fov[1] / fov[0]) if fov[:2].all() else x)
    resolved = min(header.encoded[0] / oversampling[0] / x, 1.0) if x and header.encoded[0] else 1.0
    z = max(header.encoded[2], header.recon[2])
    if header.encoded[2] > 1:  # slab oversampling is reconstructed, and cropped afterwards
        z, fov[2], oversampling[2] = header.encoded[2], header.encoded_fov[2] or fov[2], 1.0
    return Space(np.array([x, y, z]), fov, np.array([x * resolved, y * resolved, z]), oversampling)


def likeliest_units(space: Space, reach: Array, axes: list[int]) -> list[Unit]:
    """The units in which `reach` along `axes` stays within k-space, those that fill it best first."""
    scales = {
        "-0.5 to 0.5": space.encoded,
        "cycles per field of view": np.ones(3),
        "-pi to pi": space.encoded / (2 * math.pi),
        "cycles per oversampled field of view": np.array([1 / space.oversampling[0]] * 2 + [1]),
        "1/m": space.fov / 1e3,
        "1/mm": space.fov,
        "-1 to 1": space.encoded / 2,
        "rad/m": space.fov / (2e3 * math.pi),
        "1/cm": space.fov / 10,
    }
    units = [
        Unit(name, scale, float((reach * scale / (space.encoded / 2))[axes].max()))
        for name, scale in scales.items()
        if scale[axes].all() and space.encoded[axes].all()
    ]
    # Among those that fill it, the commonest comes first: spokes of N samples end short of the edge.
    fitting = [unit for unit in units if _LEAST <= unit.fill <= _OVERSHOOT]
    return sorted(fitting, key=lambda unit: -1 if abs(unit.fill - 1) < 0.01 else -min(unit.fill, _EXACT))


def is_exact(unit: Unit) -> bool:
    return unit.fill >= _EXACT


def choose_unit(space: Space, reach: Array, axes: list[int]) -> Unit:
    units = likeliest_units(space, reach, axes)
    if not units:
        raise ValueError(
            f"its trajectory reaches {reach[axes].max():.4g}, which fits the header's matrix of {space.matrix[axes]} "
            "in no known unit: cycles per field of view, -0.5 to 0.5, -pi to pi, 1/m or 1/mm"
        )
    best = units[0]
    rivals = [unit.name for unit in units[1:] if _PLAUSIBLE <= unit.fill < 0.98 * best.fill]
    if not is_exact(best) and (rivals or best.fill < _PLAUSIBLE):
        warn(
            f"the trajectory's unit is taken to be {best.name}, in which it reaches {best.fill:.0%} of the header's "
            f"resolution; if it is {' or '.join(rivals) or 'another'}, the image has the wrong size"
        )
    return best
