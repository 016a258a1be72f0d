"""Recognising samples along a trajectory that have been multiplied by their density compensation already.

They fit an image of edges about as well as the true samples fit the true image, so no misfit gives them away.
"""

from collections.abc import Callable

import numpy as np

from fastsb._types import Array

_INNERMOST = 0.2  # cycles per field of view; each further ring is twice as wide
_MIDDLE, _RIM = (1 / 8, 1 / 2), 0.7  # radii, over the greatest
_RISING = 1.5  # the power at the rim, over that in the middle
_SLOW_FALL, _FLAT = 0.05, 0.3  # the power in the middle, over the strongest ring's; the second is that of small spots
_DIP, _ECHO = 0.6, 8  # likewise: at the centre, and of any one sample


def is_density_weighted(samples: Array, radii: Array, lacks_origin: bool, central_peak: Callable[[], float]) -> bool:
    """Whether the power of (coils, samples) has a dip at the centre, and hardly falls further out.

    An echo that is off centre leaves a dip too, but has a `central_peak` of power. Small spots have no fall at all.
    A scan `lacks_origin` if its samples are zero there and nowhere else, as a ramp makes them.
    """
    power = np.square(abs(samples), dtype=float).sum(0)
    shares = radii / radii.max()
    in_middle = (shares > _MIDDLE[0]) & (shares < _MIDDLE[1])
    if not in_middle.any():
        return False
    middle, rim = np.median(power[in_middle]), np.median(power[shares > _RIM])
    rings = np.ceil(np.log2(np.maximum((radii - radii.min()) / _INNERMOST, 1))).astype(int)
    means = np.bincount(rings, power) / np.maximum(np.bincount(rings), 1)
    centre, strongest = means[0], means.max()
    if not (lacks_origin or centre < _DIP * strongest) or middle >= _FLAT * strongest:
        return False
    is_slow = centre < middle or middle > _SLOW_FALL * strongest or rim > _RISING * middle
    return bool(is_slow and central_peak() < _ECHO * strongest)
