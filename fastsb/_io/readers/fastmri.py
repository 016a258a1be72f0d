"""fastMRI's HDF5: `kspace` of (slices, [coils,] readout, phase), and optionally `mask` and `ismrmrd_header`.

M4Raw has the same layout. The prostate files have their averages in front, and `calibration_data`.
"""

import dataclasses
from pathlib import Path

import numpy as np

from fastsb._checks import arguments
from fastsb._io.arrays import stored
from fastsb._io.arrays.axes import Named
from fastsb._io.raw.header import CARTESIAN, EPI, Header, parse_ismrmrd_header, refuse_epi
from fastsb._io.readers import hdf5
from fastsb._io.request import SUPPLY_TRAJECTORY, Request
from fastsb._io.scan import Frame, Geometry, Scan
from fastsb._runtime.centred import crop
from fastsb._types import Array, Shape

FORMAT = "fastMRI"
_TARGETS = ("reconstruction_rss", "reconstruction_esc")


def holds(path: Path, variable: str | None) -> bool:
    with hdf5.open_hdf5(path) as file:
        node = file.get("kspace")
        ranks = (3, 4, 5) if "calibration_data" in file else (3, 4)
        is_kspace = getattr(node, "ndim", 0) in ranks and node.dtype.kind == "c"
        is_marked = "acquisition" in file.attrs or any(name in file for name in ("ismrmrd_header", "mask", *_TARGETS))
        return (
            is_kspace and is_marked and variable in (None, "kspace") and not any(map(stored.is_named_trajectory, file))
        )


def _image_grid(grid: Shape, header: Header, target: Shape | None, notes: list[str]) -> Shape:
    """That of the file's own image. Where the header asks for more columns than there are, fastMRI crops a square."""
    stated = header.recon[:2] if all(header.recon[:2]) else None
    wanted = target or (grid if stated is None else (grid[1], grid[1]) if grid[1] < stated[1] else stated)
    image_grid = tuple(map(min, wanted, grid))
    if stated is not None and image_grid != tuple(map(min, stated, grid)):
        notes.append(
            f"cropped to {image_grid[0]} x {image_grid[1]} as fastMRI's own images are, not to the header's size"
        )
    return image_grid


def _geometry(grid: Shape, header: Header) -> Geometry | None:
    if not all(header.encoded_fov) or not all(header.encoded):
        return None
    is_base_matrix = grid[0] == 2 * header.encoded[0] and header.oversampling(0) == 1
    columns = header.encoded[0] if is_base_matrix else grid[0]
    voxel = (
        header.encoded_fov[0] / columns,
        header.encoded_fov[1] / grid[1],
        header.recon_fov[2] or header.encoded_fov[2],
    )
    return Geometry(voxel, spacing=header.slice_spacing or None)


def _masked(scan: Scan, named: Named, mask: Array | None) -> Scan:
    kept_bits = None if mask is None else np.where(mask, ~np.uint64(0), np.uint64(0))

    def read(index: int) -> Frame:
        # The mask may cover zero-padded columns, which stay unsampled because they stay zero.
        kspace = np.ascontiguousarray(named.read(index))
        if kept_bits is not None:
            bits = kspace.view(np.uint64)
            bits &= kept_bits  # unlike a product, this also clears NaN
        return Frame(kspace)

    return dataclasses.replace(scan, read=read)


def _upside_down(kspace: Array) -> Array:
    """The k-space of (coils, readout, phase) whose image has its rows in reverse order."""
    length = kspace.shape[1]
    frequencies = np.arange(length) - length // 2
    ramp = np.exp(2j * np.pi * frequencies * (1 - length % 2) / length).astype(np.complex64)
    return np.asarray(kspace[:, (length // 2 - frequencies) % length] * ramp[:, None])


def _prostate(path: Path, array: stored.Stored, calibration: stored.Stored) -> Scan:
    """Its averages take turns at the lines. Its own images are zero-filled to a square, and then turned over."""
    named = Named(array, ("average", "slice", "coil", "x", "y"))
    _, slices, coils, samples, lines = array.shape
    if calibration.shape[:-1] != (slices, coils, samples):
        raise ValueError(f"its calibration_data of shape {calibration.shape} do not fit its kspace of {array.shape}")
    references, grid = Named(calibration, ("slice", "coil", "x", "y")), (samples, max(samples, lines))

    def read(index: int) -> Frame:
        averages = named.read(index, ("average", "coil"))
        counts = averages.any((1, 2)).sum(0, dtype=np.float32)
        kspace = np.zeros((coils, *grid), np.complex64)
        crop(kspace, (samples, lines))[:] = _upside_down(averages.sum(0) / np.maximum(counts, 1))
        has_own_centre = crop(counts, (min(lines, calibration.shape[-1]),)).all()
        return Frame(kspace, None if has_own_centre else _upside_down(references.read(index)))

    notes = (f"axes: {named.describe()}", "averages are combined, and zero-filled and turned as fastMRI's images are")
    return Scan(path, FORMAT, coils, grid, named.frame_axes(keep=("average",)), grid, read, notes)


def scan(path: Path, request: Request) -> Scan | None:
    if request.axes is not None or request.trajectory is not None or not holds(path, request.variable):
        return None
    with hdf5.open_hdf5(path) as file:
        array = hdf5.dataset(path, file["kspace"])
        calibration = hdf5.dataset(path, file["calibration_data"]) if len(array.shape) == 5 else None
        text = np.ravel(file["ismrmrd_header"][()])[0] if "ismrmrd_header" in file else None
        header = parse_ismrmrd_header(text) if text else Header()
        shapes = (file[name].shape[-2:] for name in _TARGETS if name in file)
        target = next((shape for shape in shapes if len(shape) == 2 and all(shape)), None)
        mask = arguments.mask_array(np.squeeze(file["mask"][()]), array.shape[-2:]) if "mask" in file else None
    if header.trajectory == EPI:
        refuse_epi()
    if header.trajectory != CARTESIAN:
        raise ValueError(f"it is a non-Cartesian scan ({header.trajectory}); {SUPPLY_TRAJECTORY}")
    if calibration is not None:
        found = _prostate(path, array, calibration)
    else:
        named = Named(array, ("slice", "coil", "x", "y") if len(array.shape) == 4 else ("slice", "x", "y"))
        found = _masked(named.scan(path, FORMAT, (f"axes: {named.describe()}",)), named, mask)
    notes = list(found.notes)
    image_grid = _image_grid(found.grid, header, target, notes)
    return dataclasses.replace(
        found,
        image_grid=image_grid,
        notes=tuple(notes),
        geometry=_geometry(found.grid, header),
        readout=0,
        echo_times=header.echo_times[:1] or None,
        crops_as_fastmri=True,
    )
