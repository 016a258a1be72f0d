"""What a reconstruction returns, and what its callback sees."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from fastsb._settings import Settings
from fastsb._types import Array, Shape


@dataclass(frozen=True, eq=False)
class Progress:
    """The state after an outer iteration.

    Attributes
    ----------
    iteration
        How many outer iterations are done, from 1.
    image
        A copy of the image so far, in the units of the data.
    data_residual
        norm(E x - y) / norm(y).
    """

    iteration: int
    data_residual: float
    image: Array = field(repr=False)


Callback: TypeAlias = Callable[[Progress], object]


@dataclass(frozen=True, eq=False)
class Result:
    """An image and how it was reached.

    Attributes
    ----------
    image
        Complex, `grid` or `(sets, *grid)`, in the units of the data, and zero where every map is.
    maps
        The coil maps, as given or as estimated and repaired. If a second set was chosen automatically, it is merged
        with the first, so that `maps * image` gives the coil images. For a series that holds on average.
    settings
        The settings with every automatic choice filled in; passing them back gives the same image. For a scan of
        several series, which each make their own choices, those stay open.
    pcg_iterations, residuals
        For each linear solve, its steps and its final norm(b - A x) / norm(b).
    data_residuals
        For each outer iteration, norm(E x - y) / norm(y). Single precision resolves it down to about 1e-3.
        It is over the virtual coils, where `Settings.coil_loss` lets some go.
    timings
        Seconds for "maps", "setup", "preconditioner" (part of "setup"), "iterations", "pcg" (part of "iterations")
        and "total".
    notes
        Sentences on what was chosen for the user, and what was repaired.
    misfit
        Real, `grid`: the signal in the data that the image leaves unexplained, over its bright level, and blurred over
        a few pixels. Noise is left out. It is under 0.2 for most scans. Missing tissue shows about as bright as it is.
        A series has one for all frames. None for a result that release 0.1 or 0.2 pickled.
    """

    image: Array = field(repr=False)
    settings: Settings
    pcg_iterations: list[int]
    residuals: list[float] = field(repr=False)
    data_residuals: list[float] = field(repr=False)
    timings: dict[str, float]
    _copy_maps: Callable[[], Array] = field(repr=False)
    notes: tuple[str, ...] = ()
    _form_misfit: Callable[[], Array] | None = field(default=None, repr=False)

    @functools.cached_property
    def misfit(self) -> Array | None:
        return None if self._form_misfit is None else self._form_misfit()

    @functools.cached_property
    def maps(self) -> Array:
        # Copied on first use: they are many times the size of the image, and frames of one solver share them.
        return self._copy_maps()

    def _repr_html_(self) -> str:
        from fastsb._pictures import html

        settings = self.settings
        summary = {
            "image": f"{' x '.join(map(str, self.image.shape))}, {self.image.dtype}",
            "iterations": len(self.data_residuals),
            "data residual": f"{self.data_residuals[-1]:.3g}" if self.data_residuals else "none",
            "noise": "not needed" if settings.noise is None else f"{settings.noise:.3g}",
            "mu": "none" if settings.mu is None else f"{settings.mu:.3g}",
            "time": f"{self.timings['total']:.3g} s",
        }
        if self.misfit is not None:
            summary["misfit"] = f"up to {self.misfit.max():.2f}"
        summary |= {f"note {number}": note for number, note in enumerate(self.notes, 1)}
        return html(self.image, summary, misfit=self.misfit)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"maps": self.maps, "_copy_maps": None, "misfit": self.misfit, "_form_misfit": None}


def empty_result(image: Array, grid: Shape, settings: Settings, copy_maps: Callable[[], Array]) -> Result:
    """The result of a run that had nothing to solve."""
    timings = dict.fromkeys(("maps", "setup", "preconditioner", "iterations", "pcg", "total"), 0.0)
    no_misfit = functools.partial(np.zeros, grid, image.real.dtype)
    return Result(image, settings, [], [], [], timings, copy_maps, (), no_misfit)
