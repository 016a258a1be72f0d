"""Maps, calibration data, masks, noise and field maps from files, matched to the scan that they go with."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastsb import _migrations
from fastsb._checks import appearance, arguments
from fastsb._coils import crop_readout, mix_coils, noise_covariance
from fastsb._findings import warn
from fastsb._io import cfl, formats, matching
from fastsb._io.arrays import stored
from fastsb._io.arrays.axes import Named
from fastsb._io.errors import reading
from fastsb._io.formats import split_variable
from fastsb._io.readers import image_files
from fastsb._io.scan import Geometry, Scan
from fastsb._runtime.centred import crop, first_frequencies, low_resolution, nearest_indices, with_edges_continued
from fastsb._types import Array, Shape

_THUMBNAIL = 16
_WHITE = 255
_CLEARLY_BETTER = 0.7  # the misfit of the less likely order of axes, over that of the likelier one

_FieldReader = Callable[[int], Array]
_MARGIN = 1.0  # voxels of the map, beyond its outermost, in which the scan's middle may still lie


def _open(source: str, wanted: str, among: tuple[formats.Format, ...] = formats.SCANS) -> tuple[stored.Stored, bool]:
    path, variable = split_variable(source)
    format, arrays = formats.arrays(path, variable, among)
    return stored.choose(arrays, variable, "FILE:NAME", wanted)[1], format == formats.CFL


def open_maps(source: str) -> tuple[stored.Stored, bool]:
    """The array of maps, and whether it is BART's."""
    with reading(Path(source)):
        return _open(source, "maps")


def load_maps(source: str, scan: Scan) -> tuple[Callable[[int], Array], int]:
    """A reader of each frame's (sets, coils, *grid), and the number of sets."""
    with reading(Path(source)):
        array, is_bart = _open(source, "maps")
        for grid in filter(None, (scan.grid, scan.unwrapped_grid)):  # release 0.1 made room for a point that overruns
            names, orders = matching.names_and_orders(array, is_bart, scan, grid, scan.coils)
            if names is not None and orders:
                break
        if names is None:
            raise ValueError(f"maps of shape {array.shape} do not fit k-space of {scan.coils} coils on {scan.grid}")
        named = Named(array, names)
        number = matching.frame_numbers(named.frame_axes(keep=("set",)), scan)
        if not orders or number is None or named.length("coil") != scan.coils:
            raise ValueError(
                f"maps of {named.describe()} do not fit {len(scan)} frames of {scan.coils} coils on {scan.grid}"
            )

        def maps(frame: int, order: Shape) -> Array:
            values = named.read(number(frame), ("set", "coil"))
            values = values.transpose(0, 1, *(2 + axis for axis in order)) if is_bart else values
            return np.ascontiguousarray(_resampled(values.reshape(*values.shape[:2], *grid), scan.grid))

        order = orders[0]
        if len(orders) > 1:  # a square grid, whose shape does not tell
            likely, other = (
                orders[::-1] if _migrations.may_be_cfl_of_0_1(cfl.pair(split_variable(source)[0])[0]) else orders
            )
            order = _fitting_order(scan, likely, other, lambda candidate: maps(len(scan) // 2, candidate)[0])

    def read(frame: int) -> Array:
        with reading(Path(source)):
            values = maps(frame, order)
            if appearance.is_kspace(values[0, :1]):
                warn(f"{source} looks like k-space, not coil maps; to estimate maps from it, pass it as --calibration")
            return values

    return read, named.length("set")


def fit_calibration(calibration: Scan, scan: Scan) -> Callable[[int], Array]:
    """A reader of each frame's calibration data, with the scan's axes, field of view and whitening."""
    counts = (1, scan.frame_axes.get("slice", 1), len(scan))  # slices count fastest
    if calibration.coils != scan.coils or len(calibration) not in counts:
        raise ValueError(
            f"calibration must have the scan's {scan.coils} coils, and one frame in all, for each slice, "
            f"or for each of its {len(scan)} frames"
        )
    readout = scan.readout if scan.oversampling_removed and not calibration.oversampling_removed else None

    def is_oversampled(order: Shape) -> bool:
        return readout is not None and calibration.grid[order[readout]] == 2 * scan.grid[readout]

    def unwhitened(frame: int, order: Shape) -> Array:
        kspace = calibration[frame % len(calibration)].kspace.transpose(0, *(1 + axis for axis in order))
        if readout is not None and is_oversampled(order):
            kspace = crop_readout(kspace, 1 + readout, scan.grid[readout])
        return kspace if calibration.whitening is None else mix_coils(np.linalg.pinv(calibration.whitening), kspace)

    def fits(order: Shape) -> bool:
        longer = [axis for axis, own in enumerate(order) if calibration.grid[own] > scan.grid[axis]]
        return not longer or (longer == [readout] and is_oversampled(order))

    order = as_stored = tuple(range(len(calibration.grid)))
    if (in_bart := matching.order_by_bart_axes(calibration, scan)) != as_stored:
        # A file may have been arranged for the scan's grid, and not for BART.
        if fits(in_bart) == fits(as_stored):
            order = _fitting_order(scan, in_bart, as_stored, lambda each: _thumbnail(unwhitened(len(scan) // 2, each)))
        elif fits(in_bart):
            order = in_bart

    def read(frame: int) -> Array:
        kspace = np.ascontiguousarray(unwhitened(frame, order))
        return kspace if scan.whitening is None else mix_coils(scan.whitening, kspace)

    return read


def _fitting_order(scan: Scan, likely: Shape, other: Shape, maps: Callable[[Shape], Array]) -> Shape:
    """The `likely` order of the grid's axes, unless the `maps` in the `other` clearly fit the scan better."""
    likely_misfit, other_misfit = _misfits(scan, [maps(likely), maps(other)])
    return other if other_misfit < _CLEARLY_BETTER * likely_misfit else likely


def _thumbnail(kspace: Array) -> Array:
    """Coil images at low resolution."""
    centre = crop(kspace, tuple(min(length, _THUMBNAIL) for length in kspace.shape[1:])).astype(complex)
    return low_resolution(centre, first_frequencies(centre.shape[1:]), centre.shape[1:], taper=0)


def _resampled(maps: Array, grid: Shape) -> Array:
    """The nearest values on another grid over the same field of view."""
    for axis, length in enumerate(grid, -len(grid)):
        if maps.shape[axis] != length:
            maps = maps.take(nearest_indices(maps.shape[axis], length), axis)
    return maps


def _misfits(scan: Scan, candidates: list[Array]) -> list[float]:
    """The share of a thumbnail of the scan's coil images that each `(coils, *grid)` of maps leaves out."""
    frame = scan[len(scan) // 2]
    if not scan.is_cartesian or frame.kspace.shape[1:] != scan.grid:
        return [1.0] * len(candidates)
    images = _thumbnail(frame.kspace if frame.calibration is None else frame.calibration)
    misfits = []
    for maps in candidates:
        maps = _resampled(maps, images.shape[1:]).astype(complex)
        maps = maps if scan.whitening is None else mix_coils(scan.whitening, maps)
        power = (abs(maps) ** 2).sum(0)
        explained = abs((maps.conj() * images).sum(0)) ** 2 / np.where(power > 0, power, 1)
        misfits.append(max(1 - explained.sum() / (np.vdot(images, images).real or 1), 1e-6))
    return misfits


def load_weights(source: str, scan: Scan) -> Callable[[int], Array]:
    """Return a reader of each frame's weights. Along a trajectory they are for its shots, or for all its samples."""
    if scan.is_cartesian:
        return load_mask(source, scan, "weights")
    with reading(Path(source)):
        array, is_bart = _open(source, "weights", formats.MASKS)
        values, (shots, samples) = np.squeeze(array.read_all()), scan[0].kspace.shape[1:]
        values = values.T if is_bart or values.shape[:2] == (samples, shots) != (shots, samples) else values
        values = values if values.shape[-2:] == (shots, samples) else values[..., None]
        if values.size // values.shape[-1] not in (shots, len(scan) * shots):
            raise ValueError(f"weights of shape {array.shape} do not fit frames of {shots} shots of {samples} samples")
        each = [arguments.weights_array(own, (shots, samples)) for own in values.reshape(-1, shots, values.shape[-1])]
    return lambda frame: each[frame % len(each)]


def load_mask(source: str, scan: Scan, name: str = "mask") -> Callable[[int], Array]:
    """Return a reader of each frame's mask, or of its weights, which files hold in the same forms."""
    with reading(Path(source)):
        array, is_bart = _open(source, name, formats.MASKS)
        if is_text_vector(source):
            vector = _from_text(source, array, scan)
            array = stored.whole(vector.shape, False, vector.view)
        masks, number = _bart_masks(array, scan) if is_bart else _plain_masks(array, scan)
        if number is None:
            raise ValueError(f"it holds {len(masks)} masks, and the scan has {len(scan)} frames")
        convert = arguments.mask_array if name == "mask" else arguments.weights_array
        masks = [convert(_along_its_axis(_from_white(mask), scan), scan.grid) for mask in masks]
    return lambda frame: masks[number(frame)]


def is_text_vector(source: str) -> bool:
    """Whether a mask is one row or one column of text."""
    path, variable = split_variable(source)
    if formats.candidates(path, formats.MASKS)[0] is not formats.TEXT:
        return False
    return 1 in formats.arrays(path, variable, formats.MASKS)[1][""].shape


def _from_text(source: str, array: stored.Stored, scan: Scan) -> Array:
    """Text has a vector as a row or as a column, whatever its axis. Where several fit, the scan's own gaps may tell."""
    vector = array.read_all().ravel()
    if len(vector) not in scan.grid and len(vector) - 1 in scan.grid and vector[0] == 0:
        vector = vector[1:]  # pandas calls its one column or row 0
    axes = [axis for axis, length in enumerate(scan.grid) if length == len(vector) and axis != scan.readout]
    if len(axes) < 2 or not scan.is_cartesian:
        return vector
    kspace = scan[len(scan) // 2].kspace
    lines = {axis: kspace.any(tuple(set(range(kspace.ndim)) - {1 + axis})) for axis in axes}
    shown = [axis for axis in axes if (lines[axis] == (vector != 0)).all()]
    if not shown and array.shape[0] > 1:
        warn(f"the mask {source} fits several axes, and is applied along the last; for another, give a whole mask")
    return vector.reshape(-1, *[1] * (len(scan.grid) - 1 - (shown or axes)[-1]))


def _from_white(mask: Array) -> Array:
    """Image editors write 0 and 255."""
    return mask != 0 if mask.dtype.kind != "b" and np.isin(mask, (0, _WHITE)).all() else mask


def _bart_masks(array: stored.Stored, scan: Scan) -> tuple[list[Array], Callable[[int], int] | None]:
    named = Named(array, matching.bart_names(array, scan))
    frame_axes, rank = named.frame_axes(), len(scan.grid)
    frames = [named.read(frame).reshape(-1, *array.shape[:3]) for frame in range(math.prod(frame_axes.values()))]

    def on_grid(mask: Array, dimensions: Shape) -> Array:
        others = [dimension for dimension in range(3) if dimension not in dimensions]
        if any(array.shape[dimension] > 1 for dimension in others):
            return mask.reshape(-1, *named.grid)
        sides = [array.shape[dimension] for dimension in dimensions]
        return mask.transpose(0, *(1 + dimension for dimension in (*dimensions, *others))).reshape(-1, *sides)

    def changes_along_readout(dimensions: Shape) -> float:
        mask = on_grid(frames[0], dimensions)
        if mask.ndim != 1 + rank or any(own not in (1, n) for own, n in zip(mask.shape[1:], scan.grid, strict=True)):
            return math.inf
        return float(np.count_nonzero(np.diff(mask, axis=1 + scan.readout))) if scan.readout else 0

    # A raw scan's mask may be in the order of the grid, or the other way round, as BART has it.
    own = scan.bart_axes or tuple(range(rank))
    dimensions = min((own, tuple(sorted(own))), key=changes_along_readout)
    return [on_grid(frame, dimensions) for frame in frames], matching.frame_numbers(frame_axes, scan)


def _plain_masks(array: stored.Stored, scan: Scan) -> tuple[list[Array], Callable[[int], int] | None]:
    """The masks of a plain array: one for all frames, one for each, or one for each time, which the slices share."""
    mask, rank = array.read_all(), len(scan.grid)
    lengths = tuple(length for length in mask.shape if length > 1)
    slices = scan.frame_axes.get("slice", 1)
    counts = {count: len(scan) // count for count in (len(scan) // slices, len(scan)) if count > 1}
    is_grid_first = lengths[:-1] == scan.grid and (array.from_matlab or lengths[1:] != scan.grid)
    if is_grid_first and lengths[-1] in (scan.coils, *counts):
        mask = np.moveaxis(mask.reshape(lengths), -1, 0)
    elif lengths == scan.grid:
        mask = mask.reshape(lengths)
    if mask.ndim > rank and len(mask) in counts:
        return list(mask), lambda frame: frame // counts[len(mask)]
    return [mask], lambda frame: 0


def _along_its_axis(mask: Array, scan: Scan) -> Array:
    """A vector of lines goes along the one axis that has its length."""
    axes = [
        axis for axis, length in enumerate(scan.grid) if length == mask.size == max(mask.shape) and axis != scan.readout
    ]
    return mask.reshape([-1 if axis == axes[0] else 1 for axis in range(len(scan.grid))]) if len(axes) == 1 else mask


def load_covariance(source: str, coils: int) -> Array:
    """A noise covariance, stored as such or as a noise scan with the coils along its first or last axis."""
    with reading(Path(source)):
        noise = np.squeeze(_open(source, "noise")[0].read_all())
        if noise.size == coils * coils:
            return noise.reshape(coils, coils)
        if coils > 1 and coils not in (noise.shape[0], noise.shape[-1]):
            raise ValueError(f"noise of shape {noise.shape} has no first or last axis of {coils} coils")
        return noise_covariance((noise if len(noise) == coils else noise.T).reshape(coils, -1), coils)


def load_field_map(source: str, scan: Scan) -> _FieldReader:
    """A reader of each frame's field map, on `scan.grid`."""
    if scan.is_cartesian:
        raise ValueError("--field-map is for a scan with a trajectory, and this one is Cartesian")
    path, variable = formats.split_variable(source)
    with reading(path):
        format, arrays = formats.arrays(path, variable, formats.FIELD_MAPS)
        _, array = stored.choose(arrays, variable, "FILE:NAME", "field map")
        if format == formats.NIFTI.name:
            fields = _from_nifti(path, array.read_all(), scan)
        else:
            is_bart, grids = format == formats.CFL, (scan.grid, scan.image_grid)
            fitted = (matching.from_array(array, is_bart, scan, grid) for grid in grids)
            fields = _one_each(next(filter(None, fitted), None))
        if fields is None:
            raise ValueError(
                f"a field map of shape {array.shape} does not fit the scan. It must have the grid {scan.image_grid}, "
                f"once in all, for each slice, or for each of the {len(scan)} frames; resample it first"
            )

    def read(frame: int) -> Array:
        with reading(path):
            return with_edges_continued(fields(frame), scan.grid)

    return read


def _one_each(images: matching.Reader | None) -> _FieldReader | None:
    return None if images is None or len(images(0)) > 1 else lambda frame: _filled(images(frame)[0])


def _filled(field: Array) -> Array:
    """A masked map is NaN outside the object, where the nearest value serves best."""
    from scipy.ndimage import distance_transform_edt  # slow to import

    missing = np.isnan(field)
    if not missing.any() or missing.all():
        return field
    return np.asarray(field[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))])


def _from_nifti(path: Path, values: Array, scan: Scan) -> _FieldReader | None:
    affine, geometry = image_files.nifti_affine(path), scan.geometry
    # An identity, or voxel sizes alone, is what a script writes when it knows no place.
    if affine is not None and (affine != np.diag(affine.diagonal())).any():
        if geometry is not None and geometry.directions is not None:
            return _at_voxels(values.reshape(*(*values.shape, 1)[:3], -1), affine, scan, geometry)
        warn(f"the scan's orientation is unknown, so {path.name} must have its voxels in the order of a NIfTI output's")
    return _one_each(matching.from_nifti(values, None, scan))


def _at_voxels(volumes: Array, affine: Array, scan: Scan, geometry: Geometry) -> _FieldReader | None:
    """The field at the place of each of the scan's voxels. A scanner measures it on a grid of its own."""
    from scipy.ndimage import map_coordinates

    assert geometry.directions is not None and geometry.positions is not None
    slices, to_map = len(geometry.positions), np.linalg.inv(affine)
    if volumes.shape[3] not in (1, len(scan) // slices):
        return None
    steps = geometry.directions * np.reshape(geometry.voxel, (3, 1)) @ to_map[:3, :3].T
    middles = geometry.positions @ to_map[:3, :3].T + to_map[:3, 3]
    if ((middles < -_MARGIN) | (middles > np.subtract(volumes.shape[:3], 1 - _MARGIN))).any():
        raise ValueError("by its orientation, the field map does not cover the middle of each of the scan's slices")
    fields = [_filled(volume.astype(np.result_type(volume, float))) for volume in np.moveaxis(volumes, 3, 0)]

    def read(frame: int) -> Array:
        volume, own = divmod(frame, slices)
        offsets = np.moveaxis(np.indices(scan.grid), 0, -1) - np.array(scan.grid) // 2
        places = middles[own] + offsets[..., ::-1] @ steps[own, : len(scan.grid)]
        return np.asarray(
            map_coordinates(fields[volume % len(fields)], np.moveaxis(places, -1, 0), order=1, mode="nearest")
        )

    return read
