"""Argument checks and conversions. Kernels check nothing, so all that reaches them passes through here."""

import functools
import math
import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._types import Array, Shape

MOST_SETS = 4
"""Of maps. A longer leading axis is taken for something else."""


def integer(name: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not minimum <= int(value) <= maximum:
        bounds = f"at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be {bounds}, not {value}")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}, not {value}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def grid_shape(name: str, value: Any) -> Shape:
    if not isinstance(value, tuple | list) or len(value) not in (2, 3):
        raise ValueError(f"{name} must be a 2D or 3D grid such as (256, 256), not {value!r}")
    return tuple(integer(f"each length of {name}", length, 1) for length in value)


def available_cpus() -> int:
    """Count the CPUs that this process may use, within a container's quota, beyond which threads are throttled."""
    return _cpus_within(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0)


@functools.cache
def _cpus_within(affinity: int) -> int:
    """The quota is read from files, so the count is kept for as long as the affinity does not change."""
    import loky

    return int(loky.cpu_count())


def thread_count(threads: int | None) -> int:
    """More threads than cores would only wait for each other."""
    if threads is None:
        return available_cpus()
    return 1 if integer("threads", threads, 1) == 1 else min(int(threads), available_cpus())


def numeric(name: str, value: ArrayLike) -> Array:
    if type(value).__module__.startswith("fastsb."):  # NumPy would read a whole scan to find that out
        raise TypeError(f"{name} must be an array, such as scan[0].kspace; reconstruct_batch takes a whole scan")
    try:
        array = np.ma.filled(value, 0) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype.names is not None and len(array.dtype.names) == 2 and array.dtype.names[0] in ("real", "r", "re"):
        array = array[array.dtype.names[0]] + np.complex64(1j) * array[array.dtype.names[1]]
    if array.dtype.kind not in "biufc":
        found = f"an array of {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{name} must be an array of numbers, not {found}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    return array


def finite(name: str, array: Array) -> Array:
    if not all(np.isfinite(slab).all() for slab in np.atleast_2d(array)):
        raise ValueError(f"{name} contains NaN or infinity; expected finite values")
    return array


def precision(array: Array) -> np.dtype[Any]:
    """complex128 in either byte order is solved in double precision, and anything else in single."""
    return np.dtype(np.complex128 if (array.dtype.kind, array.dtype.itemsize) == ("c", 16) else np.complex64)


def as_complex(name: str, array: Array, dtype: np.dtype[Any] | None = None) -> Array:
    """The array as native, aligned, C-contiguous complex numbers; a copy only where it is not that already."""
    dtype = dtype or precision(array)
    if type(array) is np.ndarray and array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            converted = np.require(array, dtype, ("C", "A", "E"))
    except FloatingPointError:
        raise ValueError(f"{name} has values too large for single precision; pass complex128 k-space") from None
    narrowed = np.issubdtype(array.dtype, np.inexact) and np.finfo(array.dtype).bits > np.finfo(converted.dtype).bits
    if narrowed and 0 < max(abs(slab).max() for slab in np.atleast_2d(array)) < 1e-30:
        raise ValueError(f"{name} has values too small for single precision; pass complex128 k-space")
    return converted


def has_parts(array: Any) -> bool:
    """Tell whether an array holds complex numbers as a last axis of two reals, as fastMRI's tensors do."""
    shape: Shape = getattr(array, "shape", ())
    return len(shape) > 2 and shape[-1] == 2 and numeric("kspace", array).dtype.kind != "c"


def joined_parts(value: Any) -> Any:
    """Return such an array as a complex one, and anything else as it is."""
    if not has_parts(value):
        return value
    return np.asarray(value)[..., 0] + np.complex64(1j) * np.asarray(value)[..., 1]


def coil_array(name: str, value: ArrayLike) -> Array:
    """The array as (coils, *grid), in whatever type and order it came."""
    array = numeric(name, joined_parts(value))
    if array.ndim not in (2, 3, 4):
        raise ValueError(f"{name} must be (coils, y, x), (coils, z, y, x) or, for one coil, (y, x); got {array.shape}")
    return array[None] if array.ndim == 2 else array


def maps_array(value: ArrayLike, kspace_shape: Shape) -> Array:
    """The maps as (coils, *grid) or (sets, coils, *grid), which must match the k-space."""
    maps = numeric("maps", value if kspace_shape[-1] == 2 else joined_parts(value))
    if maps.ndim == 2:
        maps = maps[None]
    if kspace_shape not in (maps.shape, maps.shape[1:]):
        raise ValueError(
            f"maps must have kspace's shape {kspace_shape}, or that after an axis of sets; got {maps.shape}"
        )
    return maps


def overlap_of_maps(maps: Array) -> float:
    """Return the mean cosine between the first two maps: 0 for ESPIRiT's sets, and near 1 for one slice's frames."""
    first, second = maps[:2] / (abs(maps[:2]).max() or 1)
    overlap = abs((first.conj() * second).sum(0))
    return float(overlap.sum() / ((np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)).sum() or 1))


def _broadcast(name: str, array: Array, grid: Shape, what: str) -> Array:
    given = array.shape
    while array.ndim > len(grid) and (array == array[:1]).all():  # a copy for each coil
        array = array[0]
    try:
        array = np.broadcast_to(array, grid)
    except ValueError:
        hint = f"; for lines along the other axis, pass {name}[:, None]" if given == grid[-2:-1] else ""
        raise ValueError(f"{name} must broadcast to {what} {grid}, alike for all coils; got {given}{hint}") from None
    if not array.any():
        raise ValueError(f"{name} must be above zero somewhere; expected at least one sampled point")
    return array


def mask_array(value: ArrayLike, grid: Shape, what: str = "the grid") -> Array:
    """Return a mask as a boolean view on the whole grid."""
    mask = numeric("mask", value)
    if mask.dtype.kind != "b" and not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must hold only 0 and 1; pass other values as weights (--weights)")
    return _broadcast("mask", mask != 0, grid, what)


def weights_array(value: ArrayLike, samples: Shape) -> Array:
    """Return the weights of the data as a real view on all of one coil's samples."""
    weights = finite("weights", numeric("weights", value))
    if weights.imag.any() or (weights.real < 0).any():
        raise ValueError("weights must be real and not negative")
    return _broadcast("weights", weights.real.astype(float), samples, "the samples")


def sample_mask(mask: ArrayLike, samples: Shape) -> Array:
    """A boolean view on all of one coil's samples."""
    return mask_array(mask, samples, "the samples")
