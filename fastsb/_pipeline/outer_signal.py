"""Signal from outside the field of view, which oversampled spokes see, and which would streak the image.

Such a scan is first reconstructed on a wider grid, and what that finds outside is taken from the data.
"""

from collections.abc import Callable

import numpy as np

from fastsb._findings import collect_warnings, warn
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.encoding import ExactOperators
from fastsb._operators.sample_points import Trajectory
from fastsb._pipeline.acquisition import Acquisition
from fastsb._pipeline.inputs import Request
from fastsb._result import Result
from fastsb._runtime.centred import crop
from fastsb._runtime.progress import announce, portion
from fastsb._runtime.team import Team
from fastsb._settings import Settings
from fastsb._types import Array, Shape

_WIDE_PASS = 0.65  # of the whole work


def without_outer_signal(
    team: Team, acquisition: Acquisition, request: Request, reconstruct: Callable[[Team, Acquisition, Request], Result]
) -> tuple[Acquisition, float]:
    """The acquisition as if nothing lay outside its field of view, and the fraction of the work that this took.

    If the maps are to come from its own data, it gets those of the wider grid, which see no cut through the object.
    """
    kspace, sampling = acquisition.kspace, acquisition.sampling
    needs_maps = acquisition.maps is None and len(kspace[0]) > 1
    if not isinstance(sampling, TrajectorySampling) or (wide := sampling.widened(kspace, needs_maps)) is None:
        return acquisition, 0.0
    try:
        with collect_warnings(), portion(0, _WIDE_PASS):  # whatever concerns the user comes up again
            plain = Request(Settings(repair=request.settings.repair), sets=request.sets)
            result = reconstruct(team, acquisition._replace(sampling=wide, maps=None), plain)
    except ValueError as error:
        if sampling.widened(kspace, needs_maps=False) is not None:  # the object does more than touch the edge
            warn(
                "the readouts see signal from outside the field of view, which may streak the image. It is left in, as "
                f"the wider grid {wide.grid} fails: {error}"
            )
        return acquisition, _WIDE_PASS
    maps = result.maps.reshape(-1, len(kspace[0]), *wide.grid)
    images = result.image.reshape(len(kspace), -1, *wide.grid)
    inner = []
    for data, image, trajectory in zip(kspace, images, wide.trajectories, strict=True):
        announce("set-up", _WIDE_PASS)
        outer = _outer_signal(team, image, maps, trajectory, wide.field_map, sampling.grid)
        inner.append(np.subtract(data, outer, out=outer))
    if needs_maps:
        acquisition = acquisition._replace(maps=crop(result.maps, sampling.grid), notes=result.notes)
    return acquisition._replace(kspace=inner), _WIDE_PASS


def _outer_signal(
    team: Team, image: Array, maps: Array, trajectory: Trajectory, field_map: Array | None, inner: Shape
) -> Array:
    """The k-space of what a wide (sets, *grid) holds around its `inner` part."""
    outer = image.copy()
    crop(outer, inner)[...] = 0
    sampling = TrajectorySampling([trajectory], image.shape[1:], field_map, weighted=False)
    return ExactOperators(team, maps, sampling.layout(image.dtype), sampling.encoding).forward(team, outer)
