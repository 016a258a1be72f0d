"""The repairs. Each is a function that looks at a model, and proposes others if it sees cause to.

None judges its own proposals. `repaired` keeps one only if it predicts held-out samples better than the best so far.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastsb._calibration import outliers, support
from fastsb._calibration.espirit import Calibration, Estimate, estimate_maps
from fastsb._calibration.gradient_delays import gradient_delays
from fastsb._calibration.region import longest_side
from fastsb._findings import Code, collect_warnings
from fastsb._method.misfit import FAINT, GRAVE, PLAIN, VISIBLE
from fastsb._method.sampling import CartesianSampling
from fastsb._method.start import Start
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.encoding import Encoding
from fastsb._operators.maps import SKETCH_COILS, CoilMaps
from fastsb._pipeline.model import Candidate, Model, predicts_better
from fastsb._runtime.centred import first_frequencies, low_frequencies, low_resolution
from fastsb._runtime.progress import announce
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

Repair = Callable[[Model], Iterator[Candidate]]

_PASSES = 2  # through the list of repairs, since faulty samples may have spoilt the maps
_MOST_ROUNDS = 3  # of one repair, each of which starts from the last
_RAMP_POWERS = (0.5, 1, 2)  # the last is the density compensation of spokes in 3D

_BLENDED = 2  # nodes of the coarse grid, from the edge on, that mix the maps of both edges
_SLOPE = 0.5  # of the maps beyond those, over that before them
_AT_THE_EDGE = 0.1  # of the bright level, beyond the noise: so much signal shows that the object reaches an edge
_EDGE_PIXELS = 3
_LARGE = 1 << 17  # pixels of all frames
_FEWEST_PIXELS = 16  # along an axis whose edges are opened

_FAINTEST_TISSUE = 0.04  # the least misfit outside the maps that is taken for tissue
_ALIAS = 0.6  # of the misfit's peak; anything weaker outside the maps may be its alias
_EXPLAINED = 0.5  # of the misfit where it lies, which restored tissue may leave
_MOST_GAIN = 4  # the energy that restored tissue may add to the image, over what it explains
_TISSUE_FITS = 3

_REFITTED = "the maps have been fitted again, to the whole scan"
_SPARE_COILS = 1.25  # the fewest coils for a refit, over the acceleration
_ROOM = 8  # a refit leaves room beyond each open edge: this part of the field of view
_COHERENT = 0.8  # the share of the frames' energy that their mean keeps, unless they cancel
_DARKEST = 1e-3  # of the peak


def repaired(model: Model, repairs: Sequence[Repair]) -> Model:
    """Try each repair in turn, and again for as long as it helps."""
    tried: set[Repair] = set()  # on the model as it is now
    for _ in range(_PASSES * model.may_be_repaired):
        samples = model.acquisition
        for repair in [each for each in repairs for _ in range(_MOST_ROUNDS)]:
            if repair not in tried and (model.source is not None or repair not in _OF_MAPS):
                tried.add(repair)
                with collect_warnings(), contextlib.suppress(ValueError):  # other data may have no maps to offer
                    for candidate in repair(model):
                        if predicts_better(candidate, model):
                            model, tried = candidate.model, set()
        if model.acquisition is samples:
            break
    return model


def without_density_weights(model: Model) -> Model:
    """Divide the samples by any ramp filter, or by the power of it that predicts best. Refuse other density weights."""
    data, sampling = model.acquisition, model.acquisition.sampling
    if not (
        model.may_be_repaired and isinstance(sampling, TrajectorySampling) and sampling.is_density_weighted(data.kspace)
    ):
        return model
    if not sampling.has_ramp or isinstance(model.maps, Estimate):  # shared maps have come from the weighted samples
        raise ValueError(str(Code.DENSITY_WEIGHTED()))
    radii = [np.maximum(sampling.radii(frame), 1e-3) for frame in range(sampling.frames)]
    at_held_out = np.concatenate([own[sampling.held_out(frame)] for frame, own in enumerate(radii)])

    def divided(power: float) -> tuple[float, Model]:
        own = replace(
            data,
            kspace=[(each / ramp**power).astype(each.dtype) for each, ramp in zip(data.kspace, radii, strict=True)],
        )
        note = f"the samples had been multiplied by a ramp to the power {power}, which has been taken out"
        candidate = replace(model, acquisition=own, source=own if model.source is data else model.source, notes=(note,))
        weights, residuals = candidate.held_out(False)
        return float(np.linalg.norm((residuals * at_held_out**power)[:, weights > 0])), candidate

    return min(map(divided, _RAMP_POWERS), key=operator.itemgetter(0))[1]


def correct_gradient_delays(model: Model) -> Iterator[Candidate]:
    """Move the samples of a trajectory to where its shots agree at the centre of k-space."""
    data = model.source if model.source and isinstance(model.source.sampling, TrajectorySampling) else model.acquisition
    if isinstance(data.sampling, TrajectorySampling) and data.delays is None:
        for delays in gradient_delays(data.kspace, data.sampling.trajectories, data.sampling.grid):
            own = model.acquisition.delayed(delays)
            source = own if model.source is model.acquisition else model.source and model.source.delayed(delays)
            yield Candidate(replace(model, acquisition=own, source=source, maps=None if source else model.maps))


def weigh_noisy_coils(model: Model) -> Iterator[Candidate]:
    """Bring the noise of any outlying coils down to that of the others."""
    data = model.acquisition
    weights = data.calibration.coil_weights if data is model.source else data.sampling.coil_weights(data.kspace)
    if model.coil_weights is None and weights is not None:
        coils = ", ".join(map(str, np.flatnonzero(weights < 1)))
        note = f"coil {coils} (counted from 0) has up to {1 / weights.min():.0f} times the usual noise, and counts less"
        yield Candidate(model.with_data(note, coil_weights=weights))


def _without(model: Model, find: Callable[[Array, Array], Array], note: str) -> Iterator[Candidate]:
    if len(model.acquisition.kspace[0]) == 1 and isinstance(model.acquisition.sampling, CartesianSampling):
        return  # an image explains any such data
    found = [find(*powers) for powers in model.residual_powers]
    if any(own.any() for own in found):
        sampling = model.acquisition.sampling.weighted([~own for own in found])
        yield Candidate(model.with_data(note, acquisition=replace(model.acquisition, sampling=sampling)), is_local=True)


def drop_spikes(model: Model) -> Iterator[Candidate]:
    """Leave out single samples that the image does not explain."""
    return _without(model, outliers.spikes, "spikes in k-space have been left out")


def drop_lines(model: Model) -> Iterator[Candidate]:
    """Leave out lines, or shots, that do not agree with the others. Those may be the echo of lost tissue instead."""
    if not model.misfit.is_compact:
        yield from _without(model, outliers.bad_lines, "lines that did not fit the others have been left out")


def calibrate_on_own_centre(model: Model) -> Iterator[Candidate]:
    """Estimate the maps from the scan itself, if samples have been left out of it, or if other data do not fit it."""
    data, source = model.acquisition, model.source
    assert source is not None
    is_own = source.kspace is data.kspace
    if source.sampling is not data.sampling if is_own else model.misfit.peak > PLAIN:
        own = replace(model, source=data, maps=None)
        note = "the calibration data did not fit the scan, so the maps come from its own centre of k-space"
        yield Candidate(own if is_own else own.with_maps(note, own.estimate.maps))


def calibrate_along_trajectory(model: Model) -> Iterator[Candidate]:
    """Take the maps from the first of frames that cancel, or from a fit across a gap at the centre."""
    data, sampling = model.acquisition, model.acquisition.sampling
    if not isinstance(sampling, TrajectorySampling) or model.estimate.notes:
        return
    if other := sampling.other_calibration(data.kspace, functools.partial(frames_cancel, model.start)):
        estimate = estimate_maps(model.team, other[0](), sampling.grid, model.sets or 1)
        yield Candidate(replace(model, maps=estimate._replace(notes=(other[1],))))


def _axes_reached(model: Model) -> list[int]:
    """Find the axes along which the object reaches both edges, at one and the same place.

    The fit may hold aliasing there, and the calibration data are too blurred to tell the edges apart. Both must agree.
    """
    axes = []
    for axis, length in enumerate(model.acquisition.sampling.grid):
        if length >= _FEWEST_PIXELS and model.estimate.thumbnail.at_edge(axis) > _AT_THE_EDGE:
            start = model.start
            images = np.moveaxis(start.problem.maps.layout.unpack(start.system.x), axis + 1, 1)
            first, last = (abs(edge).mean((0, 1)) for edge in (images[:, :_EDGE_PIXELS], images[:, -_EDGE_PIXELS:]))
            if np.minimum(first, last).max() / start.units.level > _AT_THE_EDGE + model.misfit.floor**0.5:
                axes.append(axis)
    return axes


def _blending_axes(model: Model) -> list[int]:
    """Return the axes along which the object reaches both edges, if a misfit is left there."""
    is_single = len(model.acquisition.kspace) == 1  # sparse frames hide more of their errors
    if model.sets not in (None, 1) or (is_single and model.misfit.peak <= VISIBLE):
        return []
    axes = _axes_reached(model)
    return axes if not is_single or any(model.misfit.at_edges(axis) > VISIBLE for axis in axes) else []


def _is_unfolded(model: Model, axes: Iterable[int]) -> bool:
    """Tell whether the coils must unfold any of these axes. An error of the maps then spreads along it."""
    layout = model.acquisition.sampling.layout(model.acquisition.kspace[0].dtype)
    return not set(axes).isdisjoint(layout.axes[-layout.rank :])


def open_edges(model: Model) -> Iterator[Candidate]:
    """Continue the maps to the edges of the field of view. ESPIRiT's are periodic, and blend across those."""
    if not model.estimate.maps.open_axes and (axes := _blending_axes(model)):
        yield from _with_open_edges(model, axes, model.start)


def open_edges_before_fit(model: Model) -> Iterator[Candidate]:
    """Try that on the centre of k-space first, if the scan is so large that a fit in vain would take long."""
    sampling = model.acquisition.sampling
    is_large = isinstance(sampling, CartesianSampling) and sampling.frames * math.prod(sampling.grid) > _LARGE
    if is_large and model.sets in (None, 1) and not model.estimate.maps.open_axes:
        central, _ = model.central_trial()
        if axes := _axes_reached(central):
            yield from _with_open_edges(model, axes, central.start)


def _with_open_edges(model: Model, axes: list[int], start: Start) -> Iterator[Candidate]:
    named = f"{'axes' if axes[1:] else 'axis'} {', '.join(map(str, axes))}"
    note = f"the object reaches both edges along grid {named}, so the maps no longer wrap around there"
    slopes = (0, _SLOPE) if _is_unfolded(model, axes) else (_SLOPE,)
    # Frames that fill each other's gaps show the true slope, which a refit then finds.
    for slope in slopes if start.problem.encoding.samples_frames_alike else (0,):
        yield Candidate(model.with_maps(note, with_open_edges(model.estimate.maps, axes, slope)))


def add_second_set(model: Model) -> Iterator[Candidate]:
    """Estimate two sets of maps, for an object that folds over."""
    if not model.estimate.maps.open_axes and (model.estimate.overlaps or _blending_axes(model)):
        yield from _with_two_sets(model, is_local=False)


def add_second_set_at_edges(model: Model) -> Iterator[Candidate]:
    """Do so if open edges have not been enough. Such a fold is too narrow to show in the centre of k-space."""
    if model.estimate.maps.open_axes and model.misfit.peak > PLAIN:
        yield from _with_two_sets(model, is_local=True)


def _with_two_sets(model: Model, is_local: bool) -> Iterator[Candidate]:
    if model.sets is None and isinstance(model.acquisition.sampling, CartesianSampling):
        two = replace(model, sets=2, maps=None)
        yield Candidate(replace(two, maps=two.estimate._replace(finding=model.estimate.finding)), is_local)


def _amplifies(cropped: Model, widened: Model) -> bool:
    """Tell whether the image gains far more energy than it explains, as when new maps are like those of their alias.

    No held-out sample shows that, since the tissue and its alias cancel in all of them alike.
    """
    before, after = (np.square(abs(each.start.system.x)).mean() for each in (cropped, widened))
    return bool(after - before > _MOST_GAIN * (cropped.misfit.total - widened.misfit.total))


def restore_tissue(model: Model) -> Iterator[Candidate]:
    """Widen the maps over any signal that lies where they are zero, and then take them from that signal."""
    misfit, held, cropped = model.misfit, model.start.problem.maps, model.estimate.maps
    least = max(min(_ALIAS * misfit.peak, PLAIN), _FAINTEST_TISSUE) * model.acquisition.sampling.law_factors.misfit
    if misfit.peak <= least or (misfit.beyond_noise() * (outside := misfit.outside(held))).max() <= least:
        return
    # The fit takes up some of the noise within the maps, and none outside.
    lost = misfit.beyond_noise(max(misfit.floor, float(np.quantile(misfit.energy[outside], 0.25)))) * outside
    where = lost > min(lost.max() / 2, VISIBLE)
    tissue = [misfit.pixels(axis)[nodes] for axis, nodes in enumerate(np.nonzero(where))]
    maps = with_tissue(cropped, tissue, misfit.grid)
    for _ in range(_TISSUE_FITS if lost.max() > least else 0):
        widened = model.with_maps("the maps had cut off some tissue, which has been restored", maps)
        # Any unknowns take up some of a misfit. Only tissue explains most of it where it lies.
        if widened.misfit.ratio_to(misfit, where) < _EXPLAINED and not _amplifies(model, widened):
            yield Candidate(widened, is_local=True)
        if held.sets > 1:
            return
        weights = held.layout.unpack(np.linalg.norm(widened.start.system.x, axis=0) * ~held.support[0])
        maps = with_maps_of_tissue(maps, cropped, (each * weights for each in completed_coil_images(widened, False)))


def refit_maps(model: Model) -> Iterator[Candidate]:
    """Estimate one set of maps again, from the coil images that the fit and its residual give together."""
    problem, open_axes = model.start.problem, model.estimate.maps.open_axes
    held, sampling = problem.maps, problem.sampling
    is_again = _REFITTED in model.estimate.notes  # which gains little, unless much is left
    is_sensitive = _is_unfolded(model, open_axes) if open_axes else model.notes or model.estimate.notes
    is_poor = model.misfit.peak > (PLAIN if is_again else FAINT if is_sensitive else GRAVE)
    # With no coil to spare, any maps fit the data, and the coil images are only those of the last ones.
    is_tight = problem.encoding.samples_frames_alike and held.channels < _SPARE_COILS * sampling.acceleration
    if (is_poor or (open_axes and sampling.frames > 1)) and held.sets == 1 and not is_tight:
        within = (each * held.layout.unpack(held.inside) for each in completed_coil_images(model, True))
        maps = refitted(model.team, within, sampling.grid, open_axes, model.coil_weights)
        yield Candidate(model.with_maps(_REFITTED, maps))


# In the order in which they are tried. Gradient delays come before all, and before signal outside the field of view.
REPAIRS: list[Repair] = [
    weigh_noisy_coils, open_edges_before_fit, drop_spikes, calibrate_along_trajectory, calibrate_on_own_centre,
    open_edges, add_second_set, restore_tissue, drop_lines, refit_maps, add_second_set_at_edges,
]  # fmt: skip
_OF_MAPS = set(REPAIRS) - {weigh_noisy_coils, drop_spikes, drop_lines}  # which given and shared maps rule out


def frames_cancel(start: Start) -> bool:
    """Whether the mean of the frames loses much of their energy, as that of echoes does."""
    frames = start.with_linear_phase().reshape(start.problem.encoding.frames, -1)
    return bool(np.square(abs(frames.mean(0))).sum() < _COHERENT * np.square(abs(frames)).mean(0).sum())


def completed_coil_images(model: Model, may_pool: bool) -> Iterator[Array]:
    """Yield S x + F^H D (y - E x) for one set of maps, as (a few coils, *grid) at a time.

    Frames that fill each other's gaps count as one, which leaves the least to x. Others are summed without their own
    phase, so that none cancels another.
    """
    team, start, kspace = model.team, model.start, model.acquisition.kspace
    problem, layout, scale = start.problem, start.problem.maps.layout, start.units.scale
    maps, x = problem.maps.as_given(), start.with_linear_phase() * problem.maps.gains
    encode: Callable[[CoilMaps], Encoding] = problem.encoding.with_maps
    sampling = problem.sampling
    if (
        may_pool
        and isinstance(sampling, CartesianSampling)
        and not frames_cancel(start)
        and (mean := sampling.as_one_frame(kspace))
    ):
        encode, kspace, x = functools.partial(mean[0].encoding, team), [mean[1]], x.mean(0, keepdims=True)
    magnitude = np.linalg.norm(x, axis=0)
    phases = x.conj() / np.maximum(magnitude, _DARKEST * magnitude.max())
    for first in range(0, maps.shape[1], SKETCH_COILS):  # so few coils are their own sketch
        announce("maps")
        own = slice(first, first + SKETCH_COILS)
        encoding = encode(CoilMaps(team, layout, maps[:, own], normalize=False))
        measured = encoding.measure(team, [data[own] for data in kspace], scale).sketch
        residuals = encoding.sketched_residuals(team, x * encoding.maps.strength, measured)
        summed = np.einsum("fc...,f...->c...", residuals.reshape(len(x), -1, *layout.padded), phases)
        yield maps[0, own] * layout.unpack(magnitude) - layout.unpack(summed)


def with_tissue(maps: CoarseMaps, pixels: Sequence[Array], grid: Shape) -> CoarseMaps:
    """The maps, no longer cropped at or near some pixels, which are given by their indices along each axis."""
    margins, tissue = maps.margins.copy(), np.zeros(maps.margins.shape[1:], bool)
    tissue[maps.nearest_nodes(pixels, grid)] = True
    margins[0] = support.widened_margins(margins[0], tissue, 1)
    return maps._replace(margins=margins)


def with_maps_of_tissue(maps: CoarseMaps, cropped: CoarseMaps, coil_images: Iterable[Array]) -> CoarseMaps:
    """Where `maps` are wider than the `cropped` ones, take them from coil images of the tissue there alone."""
    block = np.concatenate([_centre(images, maps.extent(images.shape[1:])) for images in coil_images])
    blurred = low_resolution(block, first_frequencies(block.shape[1:]), maps.margins.shape[1:], taper=2)
    vectors, is_new = maps.vectors.copy(), (maps.margins[0] > 0) & (cropped.margins[0] <= 0)
    vectors[0][:, is_new] = blurred[:, is_new] / np.maximum(np.linalg.norm(blurred[:, is_new], axis=0), 1e-18)
    return maps._replace(vectors=vectors)


def _centre(images: Array, padded: Shape) -> Array:
    """As much of their k-space as maps are estimated from."""
    sides = tuple(min(longest_side(padded), length) for length in padded)
    return low_frequencies(images, first_frequencies(sides), sides, padded)


def with_open_edges(maps: CoarseMaps, axes: Collection[int], slope: float) -> CoarseMaps:
    """Return one set of maps that goes on to the edges of `axes`, with this share of its last slope."""
    vectors, margins, widening = maps.vectors, maps.margins, [1.0] * (maps.margins.ndim - 1)
    for axis in axes:
        length = margins.shape[axis + 1]
        nodes = np.arange(-_BLENDED, length + _BLENDED)
        inner = np.clip(nodes, _BLENDED, length - _BLENDED)
        last, mirrored = vectors.take(inner, axis + 2), vectors.take(2 * inner - nodes, axis + 2)
        vectors = last + slope * (last - mirrored)
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-18)
        margins = margins.take(nodes, axis + 1, mode="wrap")
        widening[axis] = len(nodes) / length
    return CoarseMaps(vectors, margins, tuple(widening))


def refitted(
    team: Team, coil_images: Iterable[Array], grid: Shape, open_axes: Collection[int], coil_weights: Array | None
) -> CoarseMaps:
    """One set of maps from whole coil images, which come a few at a time. They do not wrap along the `open_axes`."""
    wide = tuple(length + 2 * (length // _ROOM) * (axis in open_axes) for axis, length in enumerate(grid))
    block = np.concatenate([_centre(images, wide) for images in coil_images])
    data = Calibration(block, np.ones(block.shape[1:], bool), float(abs(block).max()), coil_weights, is_gridded=True)
    return estimate_maps(team, data, wide, 1).maps._replace(widening=tuple(np.divide(wide, grid).tolist()))
