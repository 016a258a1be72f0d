"""The second stage: the coil maps, for slices, volumes, series and trajectories alike."""

import dataclasses
import functools

import numpy as np

from fastsb._calibration.espirit import Calibration, Estimate, estimate_maps
from fastsb._calibration.pooling import Pooled
from fastsb._checks import arguments
from fastsb._findings import collect_warnings
from fastsb._io.scan import Frame
from fastsb._pipeline.acquisition import Acquisition, acquire, without_delays
from fastsb._pipeline.inputs import Inputs, Request, checked_inputs
from fastsb._pipeline.planner import Group, SliceCalibration
from fastsb._pipeline.repair import repaired
from fastsb._pipeline.trials import Trials
from fastsb._runtime.parallel import Team
from fastsb._runtime.progress import announce
from fastsb._settings import DEFAULTS, makes_fit
from fastsb._types import Array, Shape


def calibrate(team: Team, acquisition: Acquisition, request: Request) -> Array | Estimate:
    """The maps as (sets, coils, *grid), or a coarse estimate of them. One that frames share is repaired already."""
    kspace, sampling, source, sets = acquisition.kspace, acquisition.sampling, acquisition.maps, request.sets
    coils, grid, dtype = len(kspace[0]), sampling.grid, kspace[0].dtype
    if isinstance(source, np.ndarray):
        if coils > grid[-1]:  # the coils may be last in both arrays
            sampling.warn_of_appearance(kspace)
        maps = arguments.as_complex("maps", source, dtype).reshape(-1, coils, *grid)
        if sets not in (1, len(maps)):
            raise ValueError(f"sets={sets} is for estimating maps, and the given ones have {len(maps)}")
        return maps
    arguments.integer("sets (at most one for each coil)", sets, 1, coils)
    if coils == 1:
        sampling.warn_of_appearance(kspace)
        return np.ones((1, 1, *grid), dtype)
    announce("maps")
    try:
        if isinstance(source, SliceCalibration):
            may_repair = request.settings.repair if makes_fit(request.settings) else None
            return source.maps((sets, may_repair), functools.partial(_for_slice, team, grid, sets, may_repair))
        own = acquire(team, source) if isinstance(source, Inputs) else acquisition
        return estimate_maps(team, calibration_data(own), grid, sets)._replace(is_separate=own is not acquisition)
    except ValueError as error:
        if len(kspace) > 1:
            raise ValueError(f"with all {len(kspace)} frames pooled, {error}") from None
        raise


def _for_slice(team: Team, grid: Shape, sets: int, may_repair: bool | None, pooled: Pooled) -> Estimate:
    """The maps of all frames of a slice. They are checked on its witness, unless `may_repair` is None."""

    def acquired(frame: Frame, name: str) -> Acquisition:
        as_given = acquire(team, checked_inputs(Group([frame]), name))
        return without_delays(as_given) if may_repair else as_given

    data = calibration_data(acquired(pooled.data, "calibration"))
    estimate, witness = estimate_maps(team, data._replace(contrast=pooled.contrast), grid, sets), pooled.witness
    if witness is None or may_repair is None:
        return estimate
    estimate = estimate._replace(is_separate=witness.calibration is not None)
    with collect_warnings():  # they come up when it is the frame's own turn
        acquisition = acquired(dataclasses.replace(witness, calibration=None, grid=grid), "kspace")
    trials = Trials.on(team, acquisition, DEFAULTS, (sets,))
    first = trials.attempt(estimate)
    return estimate if first is None else repaired(trials, first, may_repair, is_foreign=True).estimate


def calibration_data(acquisition: Acquisition) -> Calibration:
    """The Cartesian k-space that an acquisition offers for estimating maps."""
    return acquisition.sampling.calibration(acquisition.kspace, acquisition.peak, acquisition.name)
