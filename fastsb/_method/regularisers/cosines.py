"""Sparsity in the cosine transform of every 3 x 3 patch, once the image's smooth phase is taken out.

Real and imaginary parts are shrunk apart, so whatever departs from that phase must earn its place, and is kept if it
does. Strong coefficients are hardly shrunk at all. In 3D the patches lie in the planes across the readout.
"""

import functools
import math

import numpy as np

from fastsb._kernels.cosines import Scratch, Shrinkage, cosine_step, smooth_phase
from fastsb._kernels.stencils import Weights
from fastsb._kernels.support import patch_spans
from fastsb._method import constants
from fastsb._method.regularisers.base import Context, Regulariser
from fastsb._method.regularisers.components import OnComponents
from fastsb._operators.layout import team_zeros
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.buffers import COMPACT, aligned_empty, aligned_zeros, pack_length, whole_packs
from fastsb._runtime.team import Team
from fastsb._types import Array


@functools.lru_cache(4)
def gaussian_taps(deviation: float) -> Array:
    """The taps of a Gaussian blur, from the middle one on."""
    return np.exp(-0.5 * (np.arange(math.ceil(2 * deviation) + 1) / deviation) ** 2)


class Cosines:
    def __init__(self, team: Team, maps: CoilMaps, start: Array, rule: Shrinkage, is_compact: bool = False) -> None:
        """The patches lie where the maps are not zero, and the phase is that of `start`."""
        layout = maps.layout
        if is_compact:  # shrinking leaves no more than this
            rule = rule._replace(unit=rule.threshold / math.sqrt(rule.own))
        stored = COMPACT if is_compact else layout.dtype
        self.weights, self._rule = Weights(gamma=rule.weight), rule
        self._plane = (layout.shape[-2], layout.shape[-1])
        taps, pitch = gaussian_taps(constants.FITTED.phase_blur).astype(layout.real), layout.padded[1]
        lines = aligned_zeros((team.size, pitch + 2 * whole_packs(len(taps), layout.dtype)), layout.dtype)
        self._phase = aligned_empty(start.shape, stored)
        smooth_phase(team, self._plane, taps, start, maps.inside, lines, self._phase)
        self._spans = np.empty((*maps.extents.shape[:2], 3), np.intp)
        room = patch_spans(self._plane, maps.extents, pack_length(layout.dtype), rule.bands, self._spans)
        self._bregman = team_zeros(team, (len(start),), (room,), stored)
        self._scratch = Scratch(
            aligned_zeros((team.size, 12, pitch + 2 * pack_length(layout.dtype)), layout.dtype),
            aligned_zeros((team.size, len(start), 2, pitch), layout.dtype),
        )

    def step(self, team: Team, image: Array, residual: Array) -> None:
        cosine_step(
            team,
            self._plane,
            self._rule,
            image,
            self._phase,
            self._spans,
            self._bregman,
            residual,
            self._scratch,
        )


def build(context: Context) -> Regulariser | None:
    settings = context.settings
    if settings.prior != "cosines" or not settings.gamma or context.denoiser is not None:
        return None
    gamma, threshold = context.split(settings.gamma, settings.wavelet_weight)
    # The weaker components of a series are sparse even in their means.
    rule = Shrinkage(threshold, constants.FITTED.own_share, gamma, 9 if context.frames > 1 else 8)

    def for_start(start: Array) -> Cosines:
        return Cosines(context.team, context.units.maps, start, rule, context.is_compact(threshold))

    return OnComponents(context, for_start) if context.frames > 1 else for_start(context.start)
