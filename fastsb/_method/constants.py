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
        """In the order of a law's powers: over a typical brain scan's, and within the range that was fitted."""
        return (
            min(max(self.noise / 0.02, 0.02), 50),
            min(max(self.detail / 0.2, 0.2), 3),
            min(self.acceleration / 4, 3),
            max(self.density / 0.5, 0.3),
            min(max(self.change / 0.1, 0.1), 10),
            min(math.hypot(1, self.noise / max(self.detail, 1e-9) / 0.3), 10),
        )


class PowerLaw(NamedTuple):
    """`typical`, times each of the relative traits to a power."""

    typical: float
    noise: float = 0.0
    detail: float = 0.0
    acceleration: float = 0.0
    density: float = 0.0
    change: float = 0.0
    drowning: float = 0.0  # 1 for a clean scan; it grows as the noise nears the detail

    def at(self, traits: Traits) -> float:
        return float(self.typical * math.prod(map(pow, traits.relative(), self[1:])))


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
    misfit_trust: float = 0.21  # the exponent with which a misfit beyond the outer samples' level counts as noise
    absorption: float = 2.5  # the exponent of the density in how much noise the fit absorbs
    momentum: float = 0.4  # the share of the last step that is taken again
    momentum_full: float = 12.0  # the iteration by which it has grown to that, from none halfway there
    feedback_gain: float = 0.53
    feedback_memory: float = 0.83
    own_share: float = 0.25  # of a cosine coefficient in the energy that decides its shrinkage
    phase_blur: float = 3.8  # pixels
    coil_loss: float = 0.02
    wavelet_mu: float = 0.033  # the factor of the automatic mu with the wavelet prior


_SLICE = Laws(
    mu=PowerLaw(6.11, noise=-0.59, detail=0.18, acceleration=-0.24, density=-0.69, drowning=-0.4),
    lam=PowerLaw(0.105, noise=0.24, detail=-0.52),
    threshold=PowerLaw(0.139, noise=0.34, detail=0.31, acceleration=-0.14, density=-0.08),
    tv_threshold=PowerLaw(0.179, noise=0.41),
    settled_step=PowerLaw(0.0054, noise=0.62, detail=0.77, drowning=-0.3),
)
_VOLUME = _SLICE._replace()
_SERIES = _SLICE._replace(
    mu=PowerLaw(5.0, noise=-1.0),
    lam=PowerLaw(0.2),
    threshold=PowerLaw(0.15),
    tv_threshold=PowerLaw(0.1),
    settled_step=PowerLaw(0.002, noise=0.5),
    lam_time=PowerLaw(0.6),
    time_threshold=PowerLaw(0.15),
)
_DENOISER = _SLICE._replace()
FITTED = Constants(slice=_SLICE, volume=_VOLUME, series=_SERIES, denoiser=_DENOISER)
