"""Everything that decides which image comes out."""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fastsb import _migrations
from fastsb._checks import arguments
from fastsb._findings import Code
from fastsb._types import Array, Shape

PRECONDITIONERS = ("circulant", "jacobi", "none")
TV_KINDS = ("isotropic", "anisotropic")
STARTS = ("adjoint", "sos", "fit")
PRIORS = ("cosines", "wavelet")
_MAX_LEVELS = 8
_USUAL_WAVELET = "db2"
_PAPER_WEIGHTS = {1: (1e-3, 4e-3, 1e-3), 2: (1e-2, 4e-3, 1e-3), 3: (1e-3, 4e-3, 4e-3)}

# These are the wavelet's own options, or are defined by the paper's objective. So changing one selects that prior.
_WAVELET_FIELDS = ("mu", "wavelet", "levels", "undecimated", "shrink_coarse", "gamma", "feedback")


USUAL_ITERATIONS = 20  # of a run that does not stop itself
_UsualCount = _migrations.OpenCount  # the pickles of 0.2 look for it here


@functools.cache
def wavelet_filters(name: str) -> Array:
    """The low-pass and high-pass decomposition filters as the columns of (taps, 2)."""
    import pywt

    try:
        wavelet = pywt.Wavelet(name)
    except (ValueError, TypeError):
        raise ValueError(
            f"wavelet must be an orthogonal PyWavelets name such as 'db4' or 'haar', not {name!r}"
        ) from None
    low = np.array(wavelet.dec_lo)
    overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    if not wavelet.orthogonal or not np.allclose(overlaps, np.arange(len(overlaps)) == 0, rtol=0, atol=1e-8):
        raise ValueError(
            f"wavelet must be exactly orthogonal, as the haar, db, sym and coif families are; {name!r} is not"
        )
    return np.stack([low, wavelet.dec_hi], axis=1)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Weights and loop counts of Split Bregman; `reconstruct` states what they weigh.

    The defaults aim at the best image and may improve between releases. `Settings.paper` never changes.
    Settings that print alike are equal, and `Settings(**dataclasses.asdict(settings))` is too, also by way of JSON.

    Attributes
    ----------
    mu
        Weight of the data term. None chooses it from the noise, and fits the other weights to it.
    smoothing
        Above 1 the image is smoother than the automatic `mu` makes it, and below 1 sharper.
    noise
        Standard deviation of the complex noise in one k-space sample, in the data's units, for the automatic `mu`.
        Under a filter, it is the level halfway out in k-space. None estimates it.
    lam, gamma
        Weights that tie the differences and the wavelet coefficients to their shrunk copies. 0 drops the term.
    tv_weight, wavelet_weight
        The thresholds are `tv_weight / lam` and `wavelet_weight / gamma`.
    normalize_to
        The 99th percentile of the fit's magnitude, or without a fit of E^H y's, is scaled to this, and the image is
        scaled back. None takes the data and the maps as given.
    normalize_maps
        Unless `normalize_to` is None, solve with maps of unit norm and rescale the image to the maps as given.
    coil_loss
        Solve with fewer, virtual coils if they keep all but this share of the maps' power at every pixel.
        None is a few percent with the automatic `mu`; with a given one it is 0, which keeps every coil.
    n_outer, n_inner
        Loop counts. With an `n_outer` of None, a run with the cosine prior and the automatic `mu` stops once it has
        converged, or after 60 iterations. Any other makes 20.
    tol, max_pcg
        PCG stops at norm(b - A x) <= tol * norm(b), or at the cap. With the cosine prior it takes at least a step.
    preconditioner
        "circulant", "jacobi" or "none".
    tv
        "isotropic" or "anisotropic".
    wavelet, levels
        An orthogonal PyWavelets name, and the depth of the transform. None is "db2", with 1 level if undecimated, and 3
        if not.
    undecimated
        Use the shift-invariant transform. None does so on a 2D grid, unless `levels` is given.
    shrink_coarse
        Threshold the approximation band too.
    start
        "sos": x is the root sum of squares and d = b = 0. "adjoint": x = E^H y, then one shrink and Bregman step.
        "fit": the same from a least-squares fit that has settled; None is "fit" with the automatic `mu`, and
        "adjoint" with a given one.
    feedback
        Add the data residual back after each outer iteration. False converges to the minimiser of the objective.
    prior
        W is "cosines", of every 3 x 3 patch and with a gentler shrinkage, or the paper's "wavelet". None is "cosines",
        unless `mu`, `gamma`, `feedback`, an option of the wavelet or the start "sos" is given; `Result.notes` says so.
    time_smoothing
        Above 1 a series is smoother in time than the automatic weights make it, and below 1 sharper.
    periodic
        The last frame of a series neighbours the first, as in a cine. None is True only for a file's cardiac phases.
    lam_time, time_weight
        As `lam` and `tv_weight`, for the differences between frames. None chooses them.
    repair
        Repair defects such as fold-over, spikes, moved lines, a noisy coil and gradient delays. `Result.notes` says
        what was done. Given maps are never changed, and a run that makes no least-squares fit, such as the paper's,
        repairs nothing.
    """

    mu: float | None = None
    smoothing: float = 1.0
    noise: float | None = None
    lam: float = 3.75
    gamma: float = 6.25
    tv_weight: float = 1.0
    wavelet_weight: float = 1.0
    normalize_to: float | None = 1.0
    normalize_maps: bool = True
    coil_loss: float | None = None
    n_outer: int | None = None
    n_inner: int = 1
    tol: float = 0.0
    max_pcg: int = 1
    preconditioner: Literal["circulant", "jacobi", "none"] = "circulant"
    tv: Literal["isotropic", "anisotropic"] = "isotropic"
    wavelet: str | None = None
    levels: int | None = None
    undecimated: bool | None = None
    shrink_coarse: bool = False
    start: Literal["adjoint", "sos", "fit"] | None = None
    feedback: bool = True
    prior: Literal["cosines", "wavelet"] | None = None
    time_smoothing: float = 1.0
    periodic: bool | None = None
    lam_time: float | None = None
    time_weight: float | None = None
    repair: bool = True

    def __post_init__(self) -> None:
        def check(names: str, convert: Any, *bounds: Any, optional: bool = False, **options: bool) -> None:
            for name in names.split():
                if getattr(self, name) is not None or not optional:
                    object.__setattr__(self, name, convert(name, getattr(self, name), *bounds, **options))

        check("mu normalize_to", arguments.number, optional=True, positive=True)
        check("noise coil_loss lam_time time_weight", arguments.number, optional=True)
        check("smoothing", arguments.number, positive=True)
        check("lam gamma tv_weight wavelet_weight tol time_smoothing", arguments.number)
        check("n_inner max_pcg", arguments.integer, 1, 10**9)
        check("n_outer", arguments.integer, 1, 10**9, optional=True)
        check("prior", arguments.choice, PRIORS, optional=True)
        check("levels", arguments.integer, 1, _MAX_LEVELS, optional=True)
        check("undecimated periodic", arguments.flag, optional=True)
        check("normalize_maps shrink_coarse feedback repair", arguments.flag)
        check("preconditioner", arguments.choice, PRECONDITIONERS)
        check("tv", arguments.choice, TV_KINDS)
        check("start", arguments.choice, STARTS, optional=True)
        if not isinstance(self.wavelet, str | None):
            raise TypeError(f"wavelet must be a PyWavelets name such as 'db4', not {self.wavelet!r}")
        if self.wavelet not in (None, _USUAL_WAVELET):  # PyWavelets is slow to import
            wavelet_filters(self.wavelet)
            if self.prior == "cosines":
                raise ValueError(f"wavelet={self.wavelet!r} has no effect with prior='cosines'; leave one of them out")
        if self.mu is not None and self.smoothing != 1:
            raise ValueError("smoothing adjusts the automatic mu, so it needs mu=None; or divide mu by it yourself")
        if self.coil_loss is not None and self.coil_loss >= 1:
            raise ValueError(f"coil_loss is a share and must be below 1, not {self.coil_loss}")
        if self.tol >= 1:
            raise ValueError(f"tol is a relative residual and must be below 1, not {self.tol}")

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Settings, **vars(self)), ()

    __setstate__ = _migrations.restore_settings

    @classmethod
    def best(cls) -> "Settings":
        """The defaults with more virtual coils: slower, and under 1% better. Like the defaults, it may improve."""
        return cls(coil_loss=0.002)  # more iterations or PCG steps gain on some scans, and lose over 5% on others

    @classmethod
    def paper(cls, number: int = 1) -> "Settings":
        """Algorithm 1 of Koolstra et al. (2019) as printed, with its parameter set 1, 2 or 3."""
        mu, lam, gamma = _PAPER_WEIGHTS[arguments.integer("the paper's set number", number, 1, 3)]
        return cls(
            mu=mu, lam=lam, gamma=gamma, tv_weight=1, wavelet_weight=1, normalize_to=1e4, normalize_maps=False,
            n_outer=20, n_inner=1, tol=1e-3, max_pcg=200, preconditioner="circulant", tv="anisotropic", wavelet="db4",
            levels=4, undecimated=False, shrink_coarse=True, start="sos", feedback=True, coil_loss=0,
        )  # fmt: skip


DEFAULTS = Settings()


def checked_settings(settings: Settings | None) -> Settings:
    if not isinstance(settings, Settings | None):
        raise TypeError(f"settings must be a fastsb.Settings or None, not {type(settings).__name__}")
    return settings or DEFAULTS


def filled_in(settings: Settings, **choices: Any) -> Settings:
    """`dataclasses.replace` for values that need no checks, which cost as much as a small reconstruction's step."""
    copied = object.__new__(type(settings))
    vars(copied).update(vars(settings), **choices)
    return copied


def _selects_wavelet(settings: Settings) -> str | None:
    """The first field that makes the wavelet the prior, where none is named."""
    if settings.prior is not None:
        return None
    changed = (name for name in _WAVELET_FIELDS if getattr(settings, name) != getattr(DEFAULTS, name))
    return next(changed, "start" if settings.start == "sos" else None)


def makes_fit(settings: Settings) -> bool:
    """Whether a run makes a least-squares fit, as its start or to find the noise."""
    return settings.mu is None or settings.start == "fit"


def prior_notes(settings: Settings) -> tuple[str, ...]:
    """A sentence for the user, if another setting has selected the prior."""
    if (name := _selects_wavelet(settings)) is None:
        return ()
    return (str(Code.WAVELET_SELECTED(name=name, value=getattr(settings, name))),)


@functools.lru_cache(16)
def resolved(settings: Settings, grid: Shape) -> Settings:
    """Fill in what needs no data. In 3D, the eight bands of an undecimated level do not earn their time."""
    prior = settings.prior or ("wavelet" if _selects_wavelet(settings) else "cosines")
    undecimated = settings.undecimated
    if undecimated is None:
        undecimated = settings.levels is None and sum(length > 1 for length in grid) < 3
    chosen: dict[str, Any] = {
        "prior": prior,
        "start": settings.start or ("fit" if settings.mu is None else "adjoint"),
        "wavelet": settings.wavelet or (_USUAL_WAVELET if prior == "wavelet" else None),
        "undecimated": undecimated,
        "levels": settings.levels or (1 if undecimated else 3),
    }
    if settings.mu is not None and settings.coil_loss is None:
        chosen["coil_loss"] = 0.0
    return filled_in(settings, **chosen)
