"""Every constant that was fitted to scans. `scripts/fit_constants.py` fits them again, on any scans."""

import math
from typing import NamedTuple


class Traits(NamedTuple):
    """What the automatic weights go by, for an image of brightness 1."""

    noise: float
    detail: float  # the root mean square of the gradient
    acceleration: float
    density: float  # the share of its neighbours that a sample has sampled too
    change: float = 0.0  # the root mean square of the difference between neighbouring frames

    def relative(self) -> tuple[float, ...]:
        """Over those of a typical brain scan, and within the range that the laws were fitted in."""
        return (
            min(max(self.noise / 0.02, 0.02), 50),
            min(max(self.detail / 0.2, 0.2), 3),
            min(self.acceleration / 4, 3),
            max(self.density / 0.5, 0.3),
            min(max(self.change / 0.1, 0.1), 10),
        )


class PowerLaw(NamedTuple):
    """`typical`, times each of the relative traits to a power."""

    typical: float
    noise: float = 0.0
    detail: float = 0.0
    acceleration: float = 0.0
    density: float = 0.0
    change: float = 0.0

    def at(self, traits: Traits) -> float:
        return self.typical * math.prod(trait**power for trait, power in zip(traits.relative(), self[1:], strict=True))


class Laws(NamedTuple):
    """The weights of one kind of run. Couplings are over gamma, and thresholds are for an image of brightness 1."""

    mu: PowerLaw
    lam: PowerLaw
    threshold: PowerLaw
    tv_threshold: PowerLaw
    settled_step: PowerLaw  # the run stops once a step's root mean square is smaller
    lam_time: PowerLaw = PowerLaw(0.0)
    time_threshold: PowerLaw = PowerLaw(0.1)


class Constants(NamedTuple):
    slice: Laws
    volume: Laws
    series: Laws
    denoiser: Laws
    fit_settled: float = 0.15  # the fit ends with a step that removes less than this share of the misfit
    fit_damping: float = 0.03  # of its preconditioner, relative to the largest eigenvalue of N
    fit_time_coupling: float = 0.3  # likewise
    misfit_trust: float = 0.3  # the exponent with which a misfit beyond the outer samples' level counts as noise
    absorption: float = 2.5  # the exponent of the density in how much noise the fit absorbs
    momentum: float = 0.3
    feedback_gain: float = 0.5
    feedback_memory: float = 0.95
    own_share: float = 0.3  # of a cosine coefficient in the energy that decides its shrinkage
    phase_blur: float = 4.0  # pixels
    coil_loss: float = 0.02
    wavelet_mu: float = 0.033  # the factor of the automatic mu with the wavelet prior


_SLICE = Laws(
    mu=PowerLaw(5.0, noise=-1.0),
    lam=PowerLaw(0.2),
    threshold=PowerLaw(0.15),
    tv_threshold=PowerLaw(0.1),
    settled_step=PowerLaw(0.004, noise=0.5),
)
_SERIES = Laws(
    mu=PowerLaw(5.0, noise=-1.0),
    lam=PowerLaw(0.2),
    threshold=PowerLaw(0.15),
    tv_threshold=PowerLaw(0.1),
    settled_step=PowerLaw(0.002, noise=0.5),
    lam_time=PowerLaw(0.6),
    time_threshold=PowerLaw(0.15),
)
FITTED = Constants(slice=_SLICE, volume=_SLICE, series=_SERIES, denoiser=_SLICE)
