"""A filter on images that turns the weights of a trajectory's data term into its density compensation."""

import math

import numpy as np

from fastsb._operators.fourier import Transform
from fastsb._operators.sample_points import SamplePoints
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.fft import fast_length
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_MARGIN = 12  # mirrored pixels beyond each edge, since the filter would amplify a step there


class Equaliser:
    def __init__(self, points: Array, own: SamplePoints, shape: Shape, dtype: np.dtype[np.complexfloating]) -> None:
        """The `own` samples of a frame lie at `points`, in cycles per field of view of `shape`."""
        self._lengths = tuple(fast_length(length + 2 * _MARGIN) for length in shape)
        cells = np.rint(points * np.divide(self._lengths, shape)).astype(np.intp)
        flat = np.ravel_multi_index(tuple(cells.T), self._lengths, mode="wrap")
        sums = [np.bincount(flat, each, math.prod(self._lengths)) for each in (own.compensation, own.weights)]
        around = here = np.array(sums, np.float32).reshape(2, *self._lengths)
        for axis in range(1, here.ndim):
            around = around + np.roll(around, 1, axis) + np.roll(around, -1, axis)
        gains = np.full(self._lengths, own.compensation.max() / own.weights.max())  # far from any sample it is sparse
        for wanted, given in (around, here):
            np.divide(wanted, given, out=gains, where=given > 0)
        self._transform = Transform(self._lengths, dtype)
        self._weights = self._transform.weights(gains[None])

    def apply(self, team: Team, images: Array) -> None:
        """Filter (count, *shape) in place."""
        shape, lengths = images.shape[1:], self._lengths
        buffer = aligned_zeros((len(images), *lengths[:-1], whole_packs(lengths[-1], images.dtype)), images.dtype)
        inner = buffer[:, *(slice(_MARGIN, _MARGIN + length) for length in shape)]
        inner[...] = images
        for axis, length in enumerate(shape, 1):
            lines, sources = buffer.swapaxes(0, axis), np.pad(np.arange(length), _MARGIN, "symmetric") + _MARGIN
            lines[:_MARGIN], lines[_MARGIN + length :][:_MARGIN] = lines[sources[:_MARGIN]], lines[sources[-_MARGIN:]]
        self._transform.convolve(team, buffer.reshape(len(images), 1, math.prod(lengths[:-1]), -1), self._weights)
        images[...] = inner
