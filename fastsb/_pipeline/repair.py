"""Mending estimated maps where the data speak against them.

Each repair is judged by the misfit of the least-squares fit. That is known before any weight is chosen, so the image is
solved for only once, and the settings of a result repeat its repairs.

- Where there is signal and the maps are zero, as under a steep phase, they are widened, and if need be estimated
  there from that signal.
- Where the object reaches both edges of an axis, ESPIRiT's periodic maps blend, and are continued to the edges. A
  volume whose calibration lines show that along its readout starts with mended maps, and keeps them if they leave no
  misfit.
- Where a trajectory misses the centre, as at zero echo time, object and maps are fitted together.
- Where echoes cancel when pooled, the maps come from the first. Where the calibration data do not fit the scan, they
  come from its own centre.
- Where a misfit above 0.3 remains, they are estimated again, from coil images that the fit completes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from fastsb._calibration.espirit import Calibration, Estimate, estimate_maps
from fastsb._calibration.evolution import Contrast
from fastsb._findings import Code, Finding, collect_warnings
from fastsb._method import map_repairs
from fastsb._method.map_repairs import completed_coil_images, frames_cancel
from fastsb._method.misfit import FAINT, GRAVE, PLAIN, VISIBLE, Misfit, measure_misfit
from fastsb._method.start import Problem, Start, coil_weights, find_start
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._pipeline.acquisition import Acquisition
from fastsb._runtime.progress import announce
from fastsb._runtime.team import Team
from fastsb._settings import Settings
from fastsb._types import Array, Shape

_LOWER, _FAR_LOWER = 0.9, 0.65  # of the misfit
_LOWER_MEAN = 0.93  # of its energy
_MOST_GAIN = 4  # the energy that restored tissue may add to the image, over what it explains

_EXPLAINED = 0.5  # what restored tissue may leave of it, where it lies
_ALIAS = 0.6  # of cropped tissue: a misfit so strong within the maps is taken for its alias
_AT_THE_EDGE, _EDGE_PIXELS = 0.1, 3  # of the bright level, beyond the noise, over so many pixels at both edges
_FEWEST_PIXELS = 16  # along an axis whose edges are mended
_REFITS, _SPARE = 2, 1.25  # the second is the fewest coils for them, over the acceleration
_OWN_CENTRE = "the calibration data did not fit the scan, so the maps come from its own centre of k-space"
_UNCROPPED = "the maps had cut off some tissue, which has been restored"
_REFITTED = "the maps have been fitted again, to the whole scan"


class Attempt(NamedTuple):
    """Estimated maps, and how well their least-squares fit explains the data."""

    estimate: Estimate
    start: Start
    misfit: Misfit


class Trials(NamedTuple):
    team: Team
    acquisition: Acquisition
    settings: Settings
    set_axis: Shape
    coil_weights: Array | None

    @classmethod
    def on(cls, team: Team, acquisition: Acquisition, settings: Settings, set_axis: Shape) -> Self:
        weights = coil_weights(settings, acquisition.sampling, acquisition.kspace)
        return cls(team, acquisition, settings, set_axis, weights)

    def start_with(self, maps: Array | CoarseMaps) -> Start:
        """Set the operators up, and find the first image."""
        announce("set-up")
        team, (kspace, sampling, peak, *_) = self.team, self.acquisition
        problem = Problem(team, maps, sampling, self.settings, kspace[0].dtype, self.set_axis, self.coil_weights)
        return find_start(team, problem, kspace, peak, self.acquisition.is_series)

    def estimate(self, calibration: Callable[[], Calibration], sets: int) -> Estimate | None:
        """Maps from other calibration data. None if those have no usable centre."""
        try:
            return estimate_maps(self.team, calibration(), self.acquisition.sampling.grid, sets)
        except ValueError:
            return None

    def attempt(self, estimate: Estimate | None) -> Attempt | None:
        """None if there are no maps, or they see no signal."""
        if estimate is None or (start := self.start_with(estimate.maps)).is_empty:
            return None
        return Attempt(estimate, start, measure_misfit(self.team, start))


def better(best: Attempt, trial: Attempt | None) -> Attempt:
    """The trial, if it lowers the peaks of the misfit; or its mean, since the peaks may have another cause."""
    if trial is None:
        return best
    is_lower = trial.misfit.beside(best.misfit) < _LOWER or trial.misfit.total < _LOWER_MEAN * best.misfit.total
    return trial if is_lower else best


def far_better(best: Attempt, trial: Attempt | None) -> Attempt:
    """The trial, if it removes most of the misfit. This is the test where nothing else speaks for it."""
    return trial if trial is not None and trial.misfit.beside(best.misfit) < _FAR_LOWER else best


def amplifies(first: Attempt, trial: Attempt) -> bool:
    """Whether the image gains far more energy than it explains, as when new maps are like those of their alias."""
    before, after = (float(np.square(abs(each.start.system.x)).sum()) for each in (first, trial))
    explained = (first.misfit.total - trial.misfit.total) * first.start.system.x.size
    return after - before > _MOST_GAIN * explained


def repaired(trials: Trials, best: Attempt, may_repair: bool, is_foreign: bool) -> Attempt:
    """The best attempt, with its notes and any finding. An estimate `is_foreign` if it comes from other data."""
    with collect_warnings():
        if may_repair:
            best = _recalibrated(trials, best, is_foreign)
            best = _with_open_edges(trials, best)  # first, since its aliases would pass for cropped tissue
            best = _uncropped(trials, best)
            if best.misfit.peak > GRAVE and best.estimate.finding != Code.LOST_TISSUE():
                best = far_better(best, _refitted(trials, best, _REFITTED))
        finding = _finding(trials, best)
    return best._replace(estimate=best.estimate._replace(finding=finding, data=None))


def _recalibrated(trials: Trials, first: Attempt, is_foreign: bool) -> Attempt:
    """Estimate the maps in another way, or from other data."""
    kspace, sampling, peak, *_ = trials.acquisition

    def attempt(calibration: Callable[[], Calibration], note: str) -> Attempt | None:
        estimate = trials.estimate(calibration, first.start.problem.maps.sets)
        return trials.attempt(estimate and estimate._replace(notes=(note,)))

    best = first
    cancel = functools.partial(frames_cancel, first.start)
    if isinstance(sampling, TrajectorySampling) and (other := sampling.other_calibration(kspace, cancel)):
        trial = attempt(*other)
        # The scan's own form speaks for it, and noise may hide a large error at low frequencies; so any gain counts.
        best = trial if trial is not None and trial.misfit.total < best.misfit.total else better(best, trial)
    if is_foreign and best.misfit.peak > PLAIN:
        best = far_better(best, attempt(functools.partial(sampling.calibration, kspace, peak, "kspace"), _OWN_CENTRE))
    return _refitted(trials, best) if best is not first and best.misfit.peak > VISIBLE else best


def _uncropped(trials: Trials, first: Attempt) -> Attempt:
    """Widen the maps over any signal that lies where they are zero."""
    misfit = first.misfit
    least = PLAIN * trials.acquisition.sampling.law_factors.misfit
    if misfit.peak <= least:
        return first
    outside = misfit.outside(first.start.problem.maps)
    if not outside.any():
        return first
    # The fit takes up some of the noise within the maps, and none outside.
    floor = max(misfit.floor, float(np.quantile(misfit.energy[outside], 0.25)))
    lost = misfit.beyond_noise(floor) * outside
    if lost.max() <= least:
        return first
    where = lost > VISIBLE
    tissue = [misfit.pixels(axis)[nodes] for axis, nodes in enumerate(np.nonzero(where))]
    trial = trials.attempt(
        first.estimate.mended(map_repairs.with_tissue(first.estimate.maps, tissue, misfit.grid), _UNCROPPED)
    )
    if trial is None:
        return first
    # The calibration data may have no maps for it. The scan has, unless any mix with those of an alias fits as well.
    has_alias = (misfit.beyond_noise() * ~outside).max() > _ALIAS * lost.max()
    for _ in range(0 if has_alias else _REFITS):
        if trial.misfit.beyond_noise(floor)[where].max() > VISIBLE:
            trial = better(trial, _with_maps_of_tissue(trials, first, trial))
    # Any unknowns take up some of a misfit. Only tissue explains nearly all of it where it lies.
    is_explained = trial.misfit.beside(misfit, where) < _EXPLAINED and trial.misfit.beside(misfit) < 1
    if is_explained and not amplifies(first, trial):
        return trial
    if lost.max() > GRAVE and (is_explained or (has_alias and not misfit.peaks_at_edge)):
        return first._replace(estimate=first.estimate._replace(finding=Code.LOST_TISSUE()))
    return first


def _with_maps_of_tissue(trials: Trials, cropped: Attempt, widened: Attempt) -> Attempt | None:
    """Estimate maps for restored tissue from that tissue, in which its brightest pixels count the most."""
    held = cropped.start.problem.maps
    if held.sets > 1:
        return None
    weights = held.layout.unpack(np.linalg.norm(widened.start.system.x, axis=0) * ~held.support[0])
    images = completed_coil_images(trials.team, widened.start, trials.acquisition.kspace, may_pool=False)
    maps = map_repairs.with_maps_of_tissue(
        widened.estimate.maps, cropped.estimate.maps, (each * weights for each in images)
    )
    return trials.attempt(widened.estimate.mended(maps, None))


def _opened(estimate: Estimate, axes: list[int]) -> Estimate:
    named = f"{'axes' if axes[1:] else 'axis'} {', '.join(map(str, axes))}"
    note = f"the object reaches both edges along grid {named}, so the maps have been mended there"
    return estimate.mended(map_repairs.with_open_edges(estimate.maps, axes), note)


def foreseen(trials: Trials, estimate: Estimate) -> Attempt | None:
    """A sound attempt with open edges, if a volume's own calibration lines show that it needs them along its readout.

    That spares the fit with the maps as estimated, which for most such volumes is a third of the work.
    """
    kspace, sampling, *_ = trials.acquisition
    layout, data = sampling.layout(kspace[0].dtype), estimate.data
    is_own_volume = data is not None and data.kspace is kspace[0] and data.find_centre and len(layout.shape) == 3
    if not (is_own_volume and layout.separates and len(estimate.maps.vectors) == 1):
        return None
    if layout.shape[0] < _FEWEST_PIXELS or map_repairs.clash_of_edges(estimate, layout.axes[0]) <= VISIBLE:
        return None
    trial = trials.attempt(_opened(estimate, [layout.axes[0]]))
    if trial is not None and trial.misfit.peak > FAINT:
        with collect_warnings():
            trial = _refitted(trials, trial)
    return trial if trial is not None and trial.misfit.peak <= VISIBLE else None


def _with_open_edges(trials: Trials, first: Attempt) -> Attempt:
    """Keep the maps from blending across the edges: along all axes that need it, or else along one."""
    best, held = first, first.start.problem.maps
    if held.sets > 1:  # a second set takes the other edge
        return first
    is_single = first.start.problem.encoding.frames == 1  # sparse frames hide more of their errors
    if is_single and first.misfit.peak <= VISIBLE:
        return first
    blending = [axis for axis in range(len(held.layout.grid)) if _reaches_both_edges(first, axis)]
    at_edges = max((first.misfit.at_edges(axis) for axis in blending), default=0)
    if is_single and at_edges <= VISIBLE:
        return first
    for axes in [blending] * (len(blending) > 1) + [[axis] for axis in blending]:
        trial = trials.attempt(_opened(first.estimate, axes))
        # Along an axis that aliases, errors of the maps hide from the misfit, and still grow in the image.
        aliases = not set(axes).isdisjoint(held.layout.axes[-held.layout.rank :])
        if trial is not None and (aliases or trial.misfit.peak > FAINT):
            trial = _refitted(trials, trial)
        best = better(best, trial)
        if best is not first and best.misfit.peak <= PLAIN:
            break
    return best


def _reaches_both_edges(attempt: Attempt, axis: int) -> bool:
    """Whether the object does so at one and the same place, along an axis that is long enough to mend.

    The fit may hold aliasing there, and the calibration data are too blurred to tell the edges apart. Both must agree.
    """
    start = attempt.start
    images = np.moveaxis(start.problem.maps.layout.unpack(start.system.x), axis + 1, 1)
    if images.shape[1] < _FEWEST_PIXELS or attempt.estimate.thumbnail.at_edge(axis) <= _AT_THE_EDGE:
        return False
    first, last = (abs(edge).mean((0, 1)) for edge in (images[:, :_EDGE_PIXELS], images[:, -_EDGE_PIXELS:]))
    return bool(np.minimum(first, last).max() / start.units.level > _AT_THE_EDGE + attempt.misfit.floor**0.5)


def _refitted(trials: Trials, best: Attempt, note: str | None = None) -> Attempt:
    """Estimate one set of maps again, from the coil images that the fit and its residual give together."""
    problem = best.start.problem
    # With no coil to spare, any maps fit the data, and the coil images are only those of the last ones.
    is_tight = problem.encoding.samples_frames_alike and problem.maps.channels < _SPARE * problem.sampling.acceleration
    for number in range(0 if problem.maps.sets > 1 or is_tight else _REFITS):
        images = completed_coil_images(trials.team, best.start, trials.acquisition.kspace, may_pool=number == 0)
        held, weights = best.start.problem.maps, best.start.problem.coil_weights
        within = (each * held.layout.unpack(held.inside) for each in images)  # outside, they hold only aliasing
        maps = map_repairs.refitted(trials.team, within, held.layout.grid, best.estimate.maps.open_axes, weights)
        trial = better(best, trials.attempt(best.estimate.mended(maps, note)))
        if trial is best:
            break
        best, note = trial, None
    return best


def _finding(trials: Trials, best: Attempt) -> Finding | None:
    """Find what speaks against the maps. Two sets are advised only if they explain the data far better than one."""
    estimate, data = best.estimate, best.estimate.data
    if data is not None and data.is_diagnosed:
        return Code.ALREADY_REPORTED()
    if estimate.finding and not estimate.overlaps:
        return estimate.finding
    if data is None or data.is_gridded or best.start.problem.maps.sets > 1:
        return None
    # Edges that meet pass for an overlap, and mending them leaves no misfit. A true one may leave little.
    peak, axes = best.misfit.peak, range(len(best.misfit.grid))
    is_suspect = estimate.overlaps and (peak > PLAIN or not estimate.maps.open_axes)
    if not (is_suspect or peak > GRAVE or (peak > PLAIN and any(_reaches_both_edges(best, axis) for axis in axes))):
        return None
    two = trials._replace(set_axis=(2,)).attempt(trials.estimate(lambda: data, 2))
    if far_better(best, two) is two:
        return Code.FOLD_OVER()
    is_from_pooling = is_suspect and data.contrast is not Contrast.STEADY and not estimate.maps.open_axes
    return Code.ERRATIC_FRAMES() if is_from_pooling else None
