"""The weights that suit a scan."""

import math

from fastsb._kernels.pcg import Feedback
from fastsb._method import constants
from fastsb._method.constants import Laws, Traits
from fastsb._method.sampling import Sampling
from fastsb._method.start import Fit
from fastsb._method.units import Units
from fastsb._operators.encoding import Coverage
from fastsb._settings import DEFAULTS, USUAL_ITERATIONS, Settings, filled_in
from fastsb._types import Array

_MOST_ACCELERATION = 12
_PLAIN_NOISE = 0.15  # of the brightness; beyond it, the laws give up detail for smoothness
_NOISE_IN_GRADIENT = 4.0  # for a fully sampled slice
_UNFOLDING, _LEAST_DENSITY = 1.7, 0.4  # it grows by this power as the samples have fewer neighbours
_WITHOUT_FEEDBACK = 40  # times the mu
SETTLED_WEIGHT = 6.2  # times mu; stored settings rely on it, whatever the gain and memory of the feedback
_LEAST_MU = 0.05
_MOST_MU_FOR_DETAIL = 450.0  # beyond it, one PCG step no longer keeps up with the data term
_MOST_COUPLING = 2.0  # lam + gamma, over mu
_TIME_COUPLING, _TIME_THRESHOLD = 1.3, 0.15  # with the wavelet prior: over gamma, and for a brightness of 1


def rescale_for_sparse_image(units: Units, noise: float, x: Array) -> Units:
    """The units that the laws go by. In an image of a few spots, the bright level is only that of the noise.

    Such an image would pass for one with a low SNR, and be smoothed so hard that its spots go too.
    """
    if (excess := units.relative_noise(noise) / _PLAIN_NOISE) <= 1:
        return units
    half_peak = float(abs(x).max()) / 2
    return units.brighter(max(min(excess, half_peak / units.level), 1.0))


def traits_of(fit: Fit, units: Units, sample_noise: float, coverage: Coverage) -> Traits:
    """The fit's gradient holds some noise, which is no detail."""
    noise = units.relative_noise(sample_noise) * coverage.band_share**constants.FITTED.padding
    gradient, change = (value * fit.level / units.level for value in (fit.detail, fit.change))
    amplification = max(coverage.density, _LEAST_DENSITY) ** -_UNFOLDING
    detail = math.sqrt(max(gradient**2 - _NOISE_IN_GRADIENT * amplification * noise**2, gradient**2 / 9))
    return Traits(*map(float, (noise, detail, coverage.acceleration, coverage.density, change)))


def laws_for(frames: int, axes: int, has_denoiser: bool) -> Laws:
    fitted = constants.FITTED
    if has_denoiser:
        return fitted.denoiser
    return fitted.series if frames > 1 else fitted.volume if axes == 3 else fitted.slice


def feedback_of(settings: Settings, iteration: int) -> Feedback:
    """The cosine prior's feedback fades, so that its runs settle and do not go on to fit the noise.

    On errors that the coils resolve poorly, such as folded edges, feedback acts as momentum, and its memory sets the
    damping. With more memory, or with plain momentum on top, they swing back and forth. Nesterov's damps them.

    Momentum would make a quick run overshoot, so it sets in only where a run goes on. `iteration` counts from 1.
    """
    if settings.prior == "wavelet":
        return Feedback(gain=float(settings.feedback))
    fitted = constants.FITTED
    onset = min(max(2 * iteration / fitted.momentum_full - 1, 0.0), 1.0)
    momentum = fitted.momentum * onset if settings.max_pcg == 1 else 0.0
    return Feedback(fitted.feedback_gain * settings.feedback, fitted.feedback_memory, momentum)


def data_weight(settings: Settings) -> float:
    """Return the data term's weight in A. Fading feedback multiplies it as a run settles, always to the same total."""
    assert settings.mu is not None
    if settings.prior == "wavelet" or not settings.feedback:
        return settings.mu
    fitted = constants.FITTED
    return settings.mu * SETTLED_WEIGHT / (1 + fitted.feedback_gain / (1 - fitted.feedback_memory))


def automatic(settings: Settings, laws: Laws, traits: Traits, units: Units, sampling: Sampling) -> Settings:
    """Fill in mu, and whatever goes with it."""
    factors, level = sampling.law_factors, units.settings_level
    if settings.prior == "wavelet":
        chosen = _for_wavelet(settings, traits, units)
    else:
        chosen = _for_cosines(settings, laws, traits, units)
        chosen["tv_weight"] *= factors.tv_weight
        if sampling.frames > 1:
            coupling, threshold = DEFAULTS.gamma * laws.lam_time.at(traits), level * laws.time_threshold.at(traits)
            chosen |= _in_time(settings, coupling, threshold)
    chosen["mu"] *= factors.mu / sampling.weight_unit
    return filled_in(settings, smoothing=1.0, **chosen)


def _for_cosines(settings: Settings, laws: Laws, traits: Traits, units: Units) -> dict[str, float]:
    """The given weights, which are seldom other than the defaults, scale those of the laws."""
    gamma, level = DEFAULTS.gamma, units.settings_level
    lam = gamma * laws.lam.at(traits)
    return {
        "mu": gamma * laws.mu.at(traits) / (settings.smoothing * units.settings_power),
        "lam": lam * settings.lam / DEFAULTS.lam,
        "tv_weight": lam * laws.tv_threshold.at(traits) * level * settings.tv_weight,
        "wavelet_weight": gamma * laws.threshold.at(traits) * level * settings.wavelet_weight,
    }


def _for_wavelet(settings: Settings, traits: Traits, units: Units) -> dict[str, float]:
    """A Bayesian threshold asks for detail / noise², and a threshold at the noise for 1 / noise.

    Feedback restores strong detail whatever the weight, which puts the best one halfway between them. The data term
    has 1 / acceleration of its terms left, and is scaled up for that; by less below 4, where the coils fill the gaps.
    Each feedback adds the data term again, so a longer run shares the same total, and one without takes it at once.
    """
    noise, detail, acceleration = traits[:3]
    sparsity = min(max(acceleration, 2 * math.sqrt(acceleration)), _MOST_ACCELERATION)
    weight = sparsity * math.sqrt(detail / noise) / noise if noise else math.inf
    iterations = settings.n_outer or USUAL_ITERATIONS
    stretch = min(USUAL_ITERATIONS / iterations, 1) if settings.feedback else _WITHOUT_FEEDBACK
    mu = max(min(constants.FITTED.wavelet_mu * weight * stretch, _MOST_MU_FOR_DETAIL * detail), _LEAST_MU * stretch)
    mu /= settings.smoothing * units.settings_level
    # Couplings far above mu make feedback overshoot and ring.
    coupling = settings.lam + settings.gamma
    lowered = min(_MOST_COUPLING * mu / coupling, 1.0) if coupling else 1.0
    return {"mu": mu / units.settings_power, "lam": lowered * settings.lam, "gamma": lowered * settings.gamma}


def _in_time(settings: Settings, coupling: float, threshold: float) -> dict[str, float]:
    """Choose `lam_time` and `time_weight`, where they are not given."""
    if settings.lam_time is None:
        coupling *= settings.time_smoothing
    else:
        coupling = settings.lam_time
    weight = coupling * threshold if settings.time_weight is None else settings.time_weight * settings.time_smoothing
    return {"lam_time": coupling, "time_weight": weight, "time_smoothing": 1.0}


def with_time_weights(settings: Settings, units: Units) -> Settings:
    """Fill in the weights in time of a series, where the laws have not."""
    coupling = _TIME_COUPLING * (settings.gamma or settings.lam or DEFAULTS.gamma)
    return filled_in(settings, **_in_time(settings, coupling, _TIME_THRESHOLD * units.settings_level))
