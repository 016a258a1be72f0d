"""A call's field map and sample times, fitted to its grid and its samples."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastsb._checks import arguments
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.sharing import sample_times_of
from fastsb._types import Array, Shape

_MOST_CYCLES = 50  # between any two pixels, over the samples' times; each takes two time segments


class _ForEach(list[Any]):
    """Times that are known to be for each frame."""


class OffResonance(NamedTuple):
    """The arguments `field_map` and `sample_times`, still unchecked."""

    field_map: Any = None
    sample_times: Any = None

    @classmethod
    def with_times_for_each(cls, field_map: Any, times: Iterable[Any]) -> "OffResonance":
        return cls(field_map, _ForEach(times))

    def for_frames(self, frames: Sequence[Frame]) -> "OffResonance":
        """With the times that the frames' file states, unless others are given."""
        if self.field_map is None or self.sample_times is not None:
            return self
        times = [sample_times_of(frame) for frame in frames]
        if any(own is None for own in times):
            return self
        return self._replace(sample_times=_ForEach(times))

    def of_some(self, numbers: Sequence[int], frames: int, rank: int) -> "OffResonance":
        """For some of so many `frames`, whose samples have `rank` axes."""
        times = None if self.sample_times is None else _for_each(self.sample_times, frames, rank)
        return self if times is None else self._replace(sample_times=_ForEach(times[number] for number in numbers))

    def fitted(self, kspace: Sequence[Array], grid: Shape, has_trajectory: bool) -> tuple[Array | None, list[Array]]:
        """The field map, and each frame's times in the shape of its samples. None and none without a field map."""
        if self.field_map is None:
            if self.sample_times is not None:
                raise ValueError("sample_times is for correcting off-resonance, which needs field_map too")
            return None, []
        if not has_trajectory:
            raise ValueError(
                "field_map needs a trajectory; for Cartesian samples, pass their points on the grid as one"
            )
        if self.sample_times is None:
            raise ValueError("field_map needs sample_times: the seconds from the excitation, or echo, to each sample")
        field_map = _real("field_map", self.field_map, "hertz")
        if field_map.shape != grid:
            raise ValueError(f"field_map must have the image's grid, {grid}; got {field_map.shape}")
        times = _times_of_frames(self.sample_times, [data.shape[1:] for data in kspace])
        span, duration = np.ptp(field_map), max(own.max() for own in times) - min(own.min() for own in times)
        if span * duration > _MOST_CYCLES:
            raise ValueError(
                f"the field map spans {span:.4g} Hz and the samples {duration:.4g} s. That makes {span * duration:.0f} "
                f"cycles of phase, and at most {_MOST_CYCLES} can be corrected. Check that the units are hertz and "
                "seconds, and set the map to 0 where it is only noise"
            )
        return field_map, times


ON_RESONANCE = OffResonance()


def _real(name: str, value: Any, unit: str) -> Array:
    array = arguments.finite(name, arguments.numeric(name, value))
    if array.imag.any():
        raise TypeError(f"{name} must be real, in {unit}; got complex values")
    return array.real.astype(float)


def _for_each(times: Any, frames: int, rank: int) -> Sequence[Any] | None:
    """The times of each frame, if they have one more axis in front, or are a list of unlike arrays. Else None."""
    is_listed = isinstance(times, list | tuple) and (isinstance(times, _ForEach) or len(set(map(np.shape, times))) > 1)
    if not is_listed and np.ndim(times) <= rank:
        return None
    if len(times) not in (1, frames):
        raise ValueError(
            f"sample_times must broadcast to the samples of one frame, or of {frames}; it has {len(times)}"
        )
    return list(times) * (frames // len(times))


def _times_of_frames(times: Any, shapes: Sequence[Shape]) -> list[Array]:
    """Frames with the same times share one array, and so can share their operators."""
    fitted: list[Array] = []
    for own, shape in zip(_for_each(times, len(shapes), len(shapes[0])) or [times] * len(shapes), shapes, strict=True):
        values = _on_samples(_real("sample_times", own, "seconds"), shape)
        fitted.append(fitted[-1] if fitted and np.array_equal(values, fitted[-1]) else values)
    return fitted


def _on_samples(times: Array, shape: Shape) -> Array:
    if times.ndim == 0:
        raise ValueError("sample_times must hold the time of each sample, such as dwell_time * np.arange(samples)")
    try:
        return np.broadcast_to(times, shape)
    except ValueError:
        raise ValueError(f"sample_times must broadcast to one coil's samples, {shape}; got {times.shape}") from None
