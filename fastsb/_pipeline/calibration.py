"""The second stage: the coil maps, for slices, volumes, series and trajectories alike."""

import numpy as np

from fastsb._calibration.espirit import Calibration, estimate_maps
from fastsb._checks import arguments
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._pipeline.acquisition import Acquisition, acquire
from fastsb._pipeline.inputs import Inputs, checked_inputs
from fastsb._pipeline.pooling import Pooled
from fastsb._pipeline.sharing import SliceCalibration
from fastsb._runtime.parallel import Team
from fastsb._runtime.progress import announce
from fastsb._types import Array


def calibrate(team: Team, acquisition: Acquisition, sets: int) -> Array | CoarseMaps:
    """The maps as (sets, coils, *grid), or a coarse estimate of them."""
    kspace, sampling, source = acquisition.kspace, acquisition.sampling, acquisition.maps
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

    def from_pooled(pooled: Pooled) -> CoarseMaps:
        data = calibration_data(acquire(team, checked_inputs([pooled.data], name="calibration")))
        return estimate_maps(team, data._replace(contrast=pooled.contrast), grid, sets)

    announce("maps")
    try:
        if isinstance(source, SliceCalibration):
            return source.maps(sets, from_pooled)
        own = acquire(team, source) if isinstance(source, Inputs) else acquisition
        return estimate_maps(team, calibration_data(own), grid, sets)
    except ValueError as error:
        if len(kspace) > 1:
            raise ValueError(f"with all {len(kspace)} frames pooled, {error}") from None
        raise


def calibration_data(acquisition: Acquisition) -> Calibration:
    """The Cartesian k-space that an acquisition offers for estimating maps."""
    return acquisition.sampling.calibration(acquisition.kspace, acquisition.peak, acquisition.name)
