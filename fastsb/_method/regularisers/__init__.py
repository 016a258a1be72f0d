"""The terms of the objective besides the data's. To add one, write its module and name its builder here."""

from fastsb._method.regularisers import cosines, denoiser, ridge, total_variation, wavelet
from fastsb._method.regularisers.base import Context, Regulariser

_BUILDERS = (
    total_variation.build,
    total_variation.build_in_time,
    wavelet.build,
    cosines.build,
    denoiser.build,
    ridge.build,
)


def regularisers_for(context: Context) -> list[Regulariser]:
    """Each builder gives None where the settings leave its term out."""
    return [term for build in _BUILDERS if (term := build(context)) is not None]
