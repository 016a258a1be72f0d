"""A call's field map and sample times, fitted to its grid and its samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastsb._checks import arguments
from fastsb._pipeline.planner import Group
from fastsb._types import Array, Shape

_MOST_CYCLES = 50  # between any two pixels, over the samples' times; each takes two time segments


def field_and_times(group: Group, shapes: Sequence[Shape], grid: Shape) -> tuple[Array | None, list[Array]]:
    """Check the field map, and give each frame's times the shape of its samples. There are none without a field map."""
    if group.field_map is None:
        if group.sample_times is not None:
            raise ValueError("sample_times is for correcting off-resonance, which needs field_map too")
        return None, []
    if group.frames[0].trajectory is None:
        raise ValueError("field_map needs a trajectory; for Cartesian samples, pass their points on the grid as one")
    each = [frame.sample_times for frame in group.frames]
    if group.sample_times is not None:
        each = times_for_each(group.sample_times, len(shapes), len(shapes[0]))
    if any(own is None for own in each):
        raise ValueError("field_map needs sample_times: the seconds from the excitation, or echo, to each sample")
    field_map = _real("field_map", group.field_map, "hertz")
    if field_map.shape != grid:
        raise ValueError(f"field_map must have the image's grid, {grid}; got {field_map.shape}")
    times: list[Array] = []
    for own, shape in zip(each, shapes, strict=True):
        values = _on_samples(_real("sample_times", own, "seconds"), shape)
        times.append(times[-1] if times and np.array_equal(values, times[-1]) else values)  # to share the operators
    span, duration = np.ptp(field_map), max(own.max() for own in times) - min(own.min() for own in times)
    if span * duration > _MOST_CYCLES:
        raise ValueError(
            f"the field map spans {span:.4g} Hz and the samples {duration:.4g} s. That makes {span * duration:.0f} "
            f"cycles of phase, and at most {_MOST_CYCLES} can be corrected. Check that the units are hertz and "
            "seconds, and set the map to 0 where it is only noise"
        )
    return field_map, times


def times_for_each(times: Any, frames: int, rank: int) -> list[Any]:
    """Split times that have more than the samples' `rank` axes, or are a list of unlike arrays. Repeat others."""
    is_listed = isinstance(times, list | tuple) and len(set(map(np.shape, times))) > 1
    if not is_listed and np.ndim(times) <= rank:
        return [times] * frames
    if len(times) not in (1, frames):
        raise ValueError(
            f"sample_times must broadcast to the samples of one frame, or of {frames}; it has {len(times)}"
        )
    return list(times) * (frames // len(times))


def _real(name: str, value: Any, unit: str) -> Array:
    array = arguments.finite(name, arguments.numeric(name, value))
    if array.imag.any():
        raise TypeError(f"{name} must be real, in {unit}; got complex values")
    return array.real.astype(float)


def _on_samples(times: Array, shape: Shape) -> Array:
    if times.ndim == 0:
        raise ValueError("sample_times must hold the time of each sample, such as dwell_time * np.arange(samples)")
    try:
        return np.broadcast_to(times, shape)
    except ValueError:
        raise ValueError(f"sample_times must broadcast to one coil's samples, {shape}; got {times.shape}") from None
