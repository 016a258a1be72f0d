"""fastMRI's HDF5: `kspace` of (slices, [coils,] readout, phase), and optionally `mask` and `ismrmrd_header`."""

import dataclasses
from pathlib import Path

import numpy as np

from fastsb._checks import arguments
from fastsb._io.arrays import stored
from fastsb._io.arrays.axes import infer
from fastsb._io.arrays.named import Named
from fastsb._io.geometry import Geometry
from fastsb._io.raw.header import CARTESIAN, EPI, Header, parse_ismrmrd_header, refuse_epi
from fastsb._io.readers import hdf5
from fastsb._io.request import SUPPLY_TRAJECTORY, Request
from fastsb._io.scan import Scan
from fastsb._pipeline.frame import Frame

FORMAT = "fastMRI"
_TARGETS = ("reconstruction_rss", "reconstruction_esc")


def holds(path: Path, variable: str | None) -> bool:
    with hdf5.open_hdf5(path) as file:
        node = file.get("kspace")
        is_kspace = getattr(node, "ndim", 0) in (3, 4) and node.dtype.kind == "c"
        return is_kspace and variable in (None, "kspace") and not any(map(stored.is_named_trajectory, file))


def scan(path: Path, request: Request) -> Scan | None:
    if request.axes is not None or request.trajectory is not None or not holds(path, request.variable):
        return None
    with hdf5.open_hdf5(path) as file:
        array = hdf5.dataset(path, file["kspace"])
        is_marked = "acquisition" in file.attrs or any(name in file for name in ("ismrmrd_header", "mask", *_TARGETS))
        text = np.ravel(file["ismrmrd_header"][()])[0] if "ismrmrd_header" in file else None
        header = parse_ismrmrd_header(text) if text else Header()
        wanted = next((file[name].shape[-2:] for name in _TARGETS if name in file), (0, 0))
        mask = arguments.mask_array(np.squeeze(file["mask"][()]), array.shape[-2:]) if "mask" in file else None
    named = Named(array, ("slice", "coil", "x", "y") if len(array.shape) == 4 else ("slice", "x", "y"))
    if not is_marked and _is_volume(named):
        return None
    if header.trajectory == EPI:
        refuse_epi()
    if header.trajectory != CARTESIAN:
        raise ValueError(f"it is a non-Cartesian scan ({header.trajectory}); {SUPPLY_TRAJECTORY}")
    scan = named.scan(path, FORMAT, (f"axes{' assumed' * (not is_marked)}: {named.describe()}",))
    wanted = header.recon[:2] if all(header.recon[:2]) else wanted
    geometry = None
    if all(header.encoded_fov) and all(header.encoded):
        is_base_matrix = scan.grid[0] == 2 * header.encoded[0] and header.oversampling(0) == 1
        columns = header.encoded[0] if is_base_matrix else scan.grid[0]
        sizes = (header.encoded_fov[0] / columns, header.encoded_fov[1] / scan.grid[1])
        geometry = Geometry((*sizes, header.recon_fov[2] or header.encoded_fov[2]))

    kept_bits = None if mask is None else np.where(mask, ~np.uint64(0), np.uint64(0))

    def read(index: int) -> Frame:
        # The mask may cover zero-padded columns, which stay unsampled because they stay zero.
        kspace = np.ascontiguousarray(named.read(index))
        if kept_bits is not None:
            bits = kspace.view(np.uint64)
            bits &= kept_bits  # unlike a product, this also clears NaN
        return Frame(kspace)

    image_grid = tuple(min(size or length, length) for size, length in zip(wanted, scan.grid, strict=True))
    return dataclasses.replace(
        scan,
        image_grid=image_grid,
        _read=read,
        _geometry=geometry,
        _readout=0,
        _echo_times=header.echo_times[:1] or None,
    )


def _is_volume(named: Named) -> bool:
    """A dataset that is merely called `kspace` may be a volume, or have its coils last."""
    try:
        names = infer(named.array)
    except ValueError:
        return False
    return "z" in names or names[-1] != "x"
