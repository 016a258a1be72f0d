"""The constants that were fitted to scans. `scripts/fit_constants.py` fits them again, on any scans."""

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
        """The traits over a typical brain scan's, within the fitted range, and in the order of a law's powers."""
        return (
            min(max(self.noise / 0.02, 0.02), 50),
            min(max(self.detail / 0.2, 0.2), 3),
            min(self.acceleration / 4, 3),
            max(self.density / 0.5, 0.3),
            min(max(self.change / 0.1, 0.1), 10),
            min(math.hypot(1, self.noise / 0.06), 20),
        )


class PowerLaw(NamedTuple):
    """`typical`, times each of the relative traits to a power."""

    typical: float
    noise: float = 0.0
    detail: float = 0.0
    acceleration: float = 0.0
    density: float = 0.0
    change: float = 0.0
    low_snr: float = 0.0  # 1 for a clean scan; it grows with the noise once that is plain to see

    def at(self, traits: Traits) -> float:
        return float(self.typical * math.prod(map(pow, traits.relative(), self[1:])))


class Laws(NamedTuple):
    """The weights of one kind of run. Couplings are over gamma, and thresholds are for an image of brightness 1."""

    mu: PowerLaw
    lam: PowerLaw
    threshold: PowerLaw
    tv_threshold: PowerLaw
    settled_step: PowerLaw  # the run stops once a step's root mean square is smaller
    smooth_step: PowerLaw  # ... and once the blurred step is under this share of that
    lam_time: PowerLaw = PowerLaw(0.0)
    time_threshold: PowerLaw = PowerLaw(0.1)


class LawFactors(NamedTuple):
    """Factors on the laws, which were fitted to Cartesian scans, for another kind of sampling."""

    mu: float = 1.0
    tv_weight: float = 1.0  # with the cosine prior
    settled_step: float = 1.0
    smooth_step: float = 1.0
    misfit: float = 1.0  # that is taken seriously; no real trajectory is quite as it is stated
    edge_misfit: float = 1.0  # the same near the edges, where it shows an object that reaches beyond them


ALONG_TRAJECTORIES = LawFactors(
    mu=0.8, tv_weight=0.5, settled_step=0.68, smooth_step=math.inf, misfit=1.5, edge_misfit=0.75
)


class Constants(NamedTuple):
    slice: Laws
    volume: Laws
    series: Laws
    denoiser: Laws
    fit_settled: float = 0.12  # the fit ends with a step that removes less than this share of the misfit
    folded_fit_settled: float = 0.025  # the same for equispaced sampling
    fit_damping: float = 0.15  # of its preconditioner, relative to the largest eigenvalue of N
    series_fit_damping: float = 0.045  # the same for a series
    folded_smooth_step: float = 0.5  # the factor on the law `smooth_step` for equispaced sampling
    fit_time_coupling: float = 0.25  # likewise
    misfit_trust: float = 0.38  # the exponent with which a misfit beyond the outer samples' level counts as noise
    absorption: float = 3.2  # the exponent of the density in how much noise the fit absorbs
    padding: float = 0.25  # the exponent of the grid's acquired share in the noise that the laws see
    momentum: float = 0.3  # Nesterov's
    momentum_full: float = 16.0  # the iteration by which it has grown to that, from none halfway there
    feedback_gain: float = 0.55
    feedback_memory: float = 0.85
    own_share: float = 0.65  # of a cosine coefficient in the energy that decides its shrinkage
    phase_blur: float = 4.2  # pixels
    coil_loss: float = 0.03
    wavelet_mu: float = 0.028  # the factor of the automatic mu with the wavelet prior


_NO_LIMIT = PowerLaw(10.0)  # volumes and series gain nothing from a limit on the blurred step
_SLICE = Laws(
    mu=PowerLaw(6.8, noise=-0.63, detail=0.25, acceleration=-0.05, density=-0.45, low_snr=-0.8),
    lam=PowerLaw(0.118, noise=0.15, detail=-0.4),
    threshold=PowerLaw(0.135, noise=0.34, detail=0.3, acceleration=-0.16, density=-0.1, low_snr=0.2),
    tv_threshold=PowerLaw(0.16, noise=0.36),
    settled_step=PowerLaw(0.0057, noise=0.65, detail=0.3, acceleration=0.15, low_snr=-0.2),
    smooth_step=PowerLaw(0.37),
)
_VOLUME = _SLICE._replace(
    mu=_SLICE.mu._replace(typical=6.7),
    lam=_SLICE.lam._replace(typical=0.08),
    smooth_step=_NO_LIMIT,
)
_SERIES = _SLICE._replace(
    mu=PowerLaw(7.1, noise=-0.68, acceleration=0.65, low_snr=-0.8),
    lam=PowerLaw(0.11, noise=0.15),
    threshold=PowerLaw(0.14, noise=0.3),
    tv_threshold=PowerLaw(0.09, noise=0.36),
    settled_step=PowerLaw(0.0028, noise=0.55),
    smooth_step=_NO_LIMIT,
    lam_time=PowerLaw(0.77, noise=0.2, change=0.1),
    time_threshold=PowerLaw(0.11, noise=0.3, change=-0.1),
)
_DENOISER = _SLICE._replace(
    mu=PowerLaw(8.2, noise=-0.58, detail=0.25, acceleration=-0.05, density=-0.3, low_snr=-0.9),
    lam=PowerLaw(0.5, noise=0.15, detail=-0.4),
    threshold=PowerLaw(0.04, noise=0.3, detail=0.3, acceleration=-0.16, density=-0.1, low_snr=0.2),
    settled_step=PowerLaw(0.003, noise=0.55, detail=0.3, acceleration=0.15, low_snr=-0.2),
)
FITTED = Constants(slice=_SLICE, volume=_VOLUME, series=_SERIES, denoiser=_DENOISER)
