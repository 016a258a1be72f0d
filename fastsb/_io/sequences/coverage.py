"""The part of k-space that each ADC event covers."""

import numpy as np

from fastsb._io.raw.readouts import label
from fastsb._io.sequences.playback import Sequence
from fastsb._types import Array

LARGE_FOV = 0.4  # metres; stands in for one that is not defined, to tell what distances in k-space matter
_BEND = 1e-3  # of a straight readout's length
_LEAST_SPAN = 0.7  # cycles per field of view; less is the residue of slice selection
_SAME_PLACE = 0.05


def is_straight(path: Array) -> bool:
    length = np.linalg.norm(path[-1])
    return bool(abs(np.cross(path, path[-1])).max() <= _BEND * length**2 and abs(path).max() <= (1 + _BEND) * length)


class Coverage:
    """For each ADC event, places in 1/m along (x, y, z)."""

    def __init__(self, sequence: Sequence) -> None:
        paths, which = sequence.paths, sequence.adcs["path"]
        self.sequence, self.first = sequence, sequence.adcs["start"]
        outlines = np.array([[path[len(path) // 2], path[-1], path.min(0), path.max(0)] for path in paths])
        self.middle, self.last, self.low, self.high = self.first + outlines[which].swapaxes(0, 1)
        self.is_straight = np.array(list(map(is_straight, paths)))[which]
        self._fov = np.where(sequence.fov > 0, sequence.fov, LARGE_FOV)

    def moves(self) -> Array:
        """Whether each event is read under a gradient."""
        return np.asarray(((self.high - self.low) * LARGE_FOV).max(1) > _SAME_PLACE)

    def encoded_axes(self, chosen: Array) -> list[int]:
        spans = self.high[chosen].max(0) - self.low[chosen].min(0)
        return [axis for axis in range(3) if spans[axis] * self._fov[axis] > _LEAST_SPAN]

    def _scale(self, axes: list[int]) -> Array:
        return np.where(np.isin(range(3), axes), self._fov, 0)

    def tracks(self, axes: list[int]) -> Array:
        """A number that events share if they take the same samples in the same order."""
        places = np.hstack([point * self._scale(axes) for point in (self.first, self.middle, self.last)])
        return label(_clusters(places), self.sequence.adcs["samples"])

    def lines(self, axes: list[int]) -> Array:
        """A number that events share if they have one track, or lie on one straight line in either direction."""
        first, last = self.first * self._scale(axes), self.last * self._scale(axes)
        lengths = np.linalg.norm(last - first, axis=1, keepdims=True)
        along = (last - first) / np.where(lengths > 0, lengths, 1)
        nearest = first - along * (first * along).sum(1, keepdims=True)
        bearings = (along[:, :, None] * along[:, None]).reshape(-1, 9)[:, [0, 1, 2, 4, 5, 8]] * lengths.max() / 2
        straight = _clusters(np.hstack([nearest, bearings]))
        return label(self.is_straight, np.where(self.is_straight, straight, self.tracks(axes)))

    def nearest_samples(self, chosen: Array, scale: Array) -> tuple[Array, Array]:
        """The sample of each chosen event that is nearest the centre, and its distance once multiplied by `scale`."""
        squares = (self.sequence.points(adc) ** 2 @ scale**2 for adc in self.sequence.adcs[chosen])
        samples, least = np.array([(own.argmin(), own.min()) for own in squares]).T
        return samples, np.sqrt(least)


def _clusters(places: Array) -> Array:
    """A number that nearly equal rows share. Rounding alone would part those that straddle a boundary."""
    from scipy.spatial import KDTree  # slow to import

    distinct, which = np.unique(np.rint(places * (4 / _SAME_PLACE)) + 0.0, axis=0, return_inverse=True)
    leaders = np.array(list(map(min, KDTree(distinct).query_ball_point(distinct, 4, p=np.inf))))
    return np.asarray(leaders[which.ravel()])
