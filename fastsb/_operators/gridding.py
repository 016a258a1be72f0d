"""The adjoint transform from points in a plane, in single precision, to about 1e-6.

It does what FINUFFT does, with its kernel (Barnett et al., SIAM J Sci Comput 41:C479, 2019). But the kernel's values
are worked out once, and not again for each coil, and the work runs on the team's threads.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from fastsb._kernels.gridding import WIDTH, Footprints, grid_coils
from fastsb._operators.fourier import shared_transform
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.fft import fast_length
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_OVERSAMPLING = 1.4
_SINGLE = np.dtype(np.complex64)


def _fine_length(length: int) -> int:
    """An even number of packs, whose rows then have a spare one."""
    return 2 * WIDTH * fast_length(math.ceil(_OVERSAMPLING * length / (2 * WIDTH)))


def _kernel(distances: Array, length: int) -> Array:
    """The exponential of a semicircle, at distances in points of the fine grid."""
    sharpness = 0.97 * math.pi * WIDTH * (1 - length / (2 * _fine_length(length)))
    return np.asarray(np.exp(sharpness * (np.sqrt(np.maximum(1 - np.square(distances / (WIDTH / 2)), 0)) - 1)))


@functools.lru_cache(16)
def _along_axis(length: int) -> tuple[Array, Array]:
    """The phases on the fine grid that centre an axis, and the factors that undo the kernel's shading of it."""
    fine, (nodes, weights) = _fine_length(length), np.polynomial.legendre.leggauss(4 * WIDTH)
    waves = np.cos(np.pi * WIDTH * np.outer(np.arange(length) - length // 2, nodes) / fine)
    shading = waves @ (_kernel(nodes * WIDTH / 2, length) * weights * WIDTH / 2)
    phases = np.exp(-2j * np.pi * np.arange(fine) * (length // 2) / fine)
    return phases.astype(_SINGLE), (1 / shading).astype(np.float32)


class Gridding:
    def __init__(self, points: Array, shape: Shape) -> None:
        """`points` is (samples, 2), in cycles per field of view of `shape`."""
        self._shape, self._transform = shape, shared_transform(shape, _SINGLE, tuple(map(_fine_length, shape)))
        corners, weights = np.empty((len(points), 2), np.intp), np.empty((len(points), 2, WIDTH), np.float32)
        for axis, length in enumerate(shape):  # a spectrum has its axes reversed
            positions = np.multiply(points[:, axis], _fine_length(length) / length, dtype=float)
            firsts = np.ceil(positions - WIDTH / 2)
            corners[:, 1 - axis] = firsts.astype(np.intp) % _fine_length(length)
            distances = (firsts - positions).astype(np.float32)[:, None] + np.arange(WIDTH, dtype=np.float32)
            weights[:, 1 - axis] = _kernel(distances, length)
        self._footprints = Footprints(corners, weights, _along_axis(shape[1])[0], _along_axis(shape[0])[0])

    def combined(self, team: Team, maps: CoilMaps, planes: Sequence[Array], out: Array, sketch: Array) -> None:
        """Set `out` to S^H F^H of the planes' virtual coils and any sum of squares, and `sketch` to F^H of the rest."""
        sweep, spectra = self._transform.sweep(team.size, team.size), self._transform.new_spectra(team.size)
        sums = maps.layout.zeros(team.size, len(out))
        for plane, values in enumerate(planes):
            grid_coils(team, sweep, self._footprints, values, plane, maps.coils.maps, spectra, sums, sketch[:, None])
        sums.sum(0, out=out)
        unshading = np.outer(*(_along_axis(length)[1] for length in self._shape))
        for images in (out, out[maps.sets :], sketch):  # squares are shaded twice
            images.reshape(-1, self._shape[0], images.shape[-1])[..., : self._shape[1]] *= unshading
