"""Signal from outside the field of view, which oversampled spokes see, and which would streak the image.

Such a scan is first reconstructed on a wider grid, and what that finds outside is taken from the data.
"""

from dataclasses import replace

import numpy as np

from fastsb._findings import collect_warnings, warn
from fastsb._method.solve import make_plan, solve
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.encoding import ExactOperators
from fastsb._operators.sample_points import Trajectory
from fastsb._pipeline.candidates import REPAIRS, correct_gradient_delays, repaired
from fastsb._pipeline.model import Model
from fastsb._runtime.centred import crop
from fastsb._runtime.progress import announce, portion
from fastsb._runtime.team import Team
from fastsb._settings import Settings
from fastsb._types import Array, Shape

_WIDE_PASS = 0.65  # of the whole work


def without_outer_signal(model: Model) -> tuple[Model, float]:
    """Return the model as if nothing lay outside its field of view, and the fraction of the work that this took.

    If the maps are to come from its own data, it gets those of the wider grid, which see no cut through the object.
    """
    data, team = model.acquisition, model.team
    kspace, sampling, needs_maps = data.kspace, data.sampling, model.source is data
    if not isinstance(sampling, TrajectorySampling) or (wide := sampling.widened(kspace, needs_maps)) is None:
        return model, 0.0
    widened, settings = replace(data, sampling=wide), Settings(repair=model.may_be_repaired)
    source, ones = (widened, None) if len(kspace[0]) > 1 else (None, np.ones((1, 1, *wide.grid), kspace[0].dtype))
    try:
        with collect_warnings(), portion(0, _WIDE_PASS):  # whatever concerns the user comes up again
            found = Model(team, widened, wide, source, ones, model.sets or 1, settings, (model.sets or 1,))
            found = repaired(found, [correct_gradient_delays, *REPAIRS])
            if found.start.is_empty:
                return model, _WIDE_PASS
            images = solve(team, found.start, make_plan(team, found.start, data.noise, False), None, None).image
    except ValueError as error:
        if sampling.widened(kspace, needs_maps=False) is not None:  # the object does more than touch the edge
            warn(
                "the readouts see signal from outside the field of view, which may streak the image. It is left in, as "
                f"the wider grid {wide.grid} fails: {error}"
            )
        return model, _WIDE_PASS
    maps, delays, inner = found.start.problem.maps.as_given(), None if data.delays else found.acquisition.delays, []
    paths = (wide if delays is None else wide.delayed(delays)).trajectories
    for own, image, trajectory in zip(kspace, images.reshape(len(kspace), -1, *wide.grid), paths, strict=True):
        announce("set-up", _WIDE_PASS)
        outer = _outer_signal(team, image, maps, trajectory, wide.field_map, sampling.grid)
        inner.append(np.subtract(own, outer, out=outer))
    if needs_maps:
        model = replace(
            model, source=None, maps=crop(maps, sampling.grid).copy(), notes=model.notes + found.estimate.notes
        )
    return replace(model, acquisition=replace(data, kspace=inner).delayed(delays)), _WIDE_PASS


def _outer_signal(
    team: Team, image: Array, maps: Array, trajectory: Trajectory, field_map: Array | None, inner: Shape
) -> Array:
    """The k-space of what a wide (sets, *grid) holds around its `inner` part."""
    outer = image.copy()
    crop(outer, inner)[...] = 0
    sampling = TrajectorySampling([trajectory], image.shape[1:], field_map, weighted=False)
    return ExactOperators(team, maps, sampling.layout(image.dtype), sampling.encoding).forward(team, outer)
