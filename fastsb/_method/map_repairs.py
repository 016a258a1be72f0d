"""Changes to estimated maps, for the repair stage to try, and the coil images that some of them start from."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np

from fastsb._calibration import support
from fastsb._calibration.espirit import Calibration, Estimate, estimate_maps
from fastsb._calibration.region import longest_side
from fastsb._method.sampling import CartesianSampling
from fastsb._method.start import Start
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.encoding import Encoding
from fastsb._operators.maps import SKETCH_COILS, CoilMaps
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.centred import first_frequencies, low_frequencies, low_resolution
from fastsb._runtime.progress import announce
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

_COHERENT = 0.8  # the share of the frames' energy that their mean keeps, unless they cancel
_DARKEST = 1e-3  # of the peak

_BLENDED = 2  # nodes of the coarse grid, from the edge on, that mix the maps of both edges
_ROOM = 8  # a refit leaves room beyond each open edge: this part of the field of view


def frames_cancel(start: Start) -> bool:
    """Whether the mean of the frames loses much of their energy, as that of echoes does."""
    frames = start.system.x.reshape(start.problem.encoding.frames, -1)
    return bool(np.square(abs(frames.mean(0))).sum() < _COHERENT * np.square(abs(frames)).mean(0).sum())


def completed_coil_images(team: Team, start: Start, kspace: Sequence[Array], may_pool: bool) -> Iterator[Array]:
    """S x + F^H D (y - E x) for one set of maps, as (a few coils, *grid) at a time.

    Frames that fill each other's gaps count as one, which leaves the least to x. Others are summed without their own
    phase, so that none cancels another.
    """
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
    margins[0] = support.widened_margins(margins[0], tissue, 2)
    return maps._replace(margins=margins)


def with_maps_of_tissue(maps: CoarseMaps, cropped: CoarseMaps, coil_images: Iterable[Array]) -> CoarseMaps:
    """Where `maps` are wider than the `cropped` ones, take them from coil images of the tissue there alone."""
    block = np.concatenate([_centre(images, maps.extent(images.shape[1:])) for images in coil_images])
    with single_threaded_blas():
        blurred = low_resolution(block, first_frequencies(block.shape[1:]), maps.margins.shape[1:], taper=2)
    vectors, is_new = maps.vectors.copy(), (maps.margins[0] > 0) & (cropped.margins[0] <= 0)
    vectors[0][:, is_new] = blurred[:, is_new] / np.maximum(np.linalg.norm(blurred[:, is_new], axis=0), 1e-18)
    return maps._replace(vectors=vectors)


def _centre(images: Array, padded: Shape) -> Array:
    """As much of their k-space as maps are estimated from."""
    sides = tuple(min(longest_side(padded), length) for length in padded)
    with single_threaded_blas():
        return low_frequencies(images, first_frequencies(sides), sides, padded)


def clash_of_edges(estimate: Estimate, axis: int) -> float:
    """How much signal no map that both ends of a fully sampled axis share can explain, over the bright level.

    The calibration lines run the whole length of that axis, so they tell its ends apart.
    """
    data, (_, firsts, signal) = estimate.data, estimate.thumbnail
    assert data is not None and data.find_centre is not None
    kspace, region = data.kspace, data.find_centre(data.mask.shape)[0]
    length, others = kspace.shape[axis + 1], [other for other in range(signal.ndim) if other != axis]
    lines = kspace[:, *region[:axis], :, *region[axis + 1 :]]
    offsets = np.arange(length) - length // 2
    ends = np.tensordot(np.exp(2j * np.pi * np.outer(offsets[[1, -2]], offsets) / length), lines, (1, axis + 1))
    own_firsts, coarse = (tuple(values[other] for other in others) for values in (firsts, signal.shape))
    first, last = (low_resolution(end, own_firsts, coarse) for end in ends)
    powers = np.square([support.coil_norm(first), support.coil_norm(last)])
    unshared = np.sqrt(np.maximum(powers.prod(0) - abs((first.conj() * last).sum(0)) ** 2, 0))
    return float((signal.take(0, axis) * unshared / np.maximum(powers.sum(0), 1e-300)).max())


def with_open_edges(maps: CoarseMaps, axes: Collection[int]) -> CoarseMaps:
    """One set of maps that goes on to the edges of `axes`. ESPIRiT's are periodic, and blend across those."""
    vectors, margins, widening = maps.vectors, maps.margins, [1.0] * (maps.margins.ndim - 1)
    for axis in axes:
        length = margins.shape[axis + 1]
        nodes = np.arange(-_BLENDED, length + _BLENDED)
        vectors = vectors.take(np.clip(nodes, _BLENDED, length - _BLENDED), axis + 2)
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
