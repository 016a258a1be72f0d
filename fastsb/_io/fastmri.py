"""fastMRI's HDF5: `kspace` of (slices, [coils,] readout, phase), and optionally `mask` and `ismrmrd_header`."""

import dataclasses
from pathlib import Path

import numpy as np

from fastsb._checks import arguments
from fastsb._io import hdf5
from fastsb._io.axes import infer
from fastsb._io.geometry import Geometry
from fastsb._io.header import Header, parse_ismrmrd_header
from fastsb._io.plain import Named
from fastsb._io.scan import Frame, Scan

_TARGETS = ("reconstruction_rss", "reconstruction_esc")


def fastmri_scan(path: Path) -> Scan | None:
    with hdf5.open_hdf5(path) as file:
        node = file.get("kspace")
        if getattr(node, "ndim", 0) not in (3, 4) or node.dtype.kind != "c":
            return None
        array = hdf5.dataset(path, node)
        is_marked = "acquisition" in file.attrs or any(name in file for name in ("ismrmrd_header", "mask", *_TARGETS))
        text = np.ravel(file["ismrmrd_header"][()])[0] if "ismrmrd_header" in file else None
        header = parse_ismrmrd_header(text) if text else Header()
        wanted = next((file[name].shape[-2:] for name in _TARGETS if name in file), (0, 0))
        mask = arguments.mask_array(np.squeeze(file["mask"][()]), array.shape[-2:]) if "mask" in file else None
    named = Named(array, ("slice", "coil", "x", "y") if len(array.shape) == 4 else ("slice", "x", "y"))
    if not is_marked and _is_volume(named):
        return None
    scan = named.scan(path, "fastMRI", (f"axes{' assumed' * (not is_marked)}: {named.describe()}",))
    wanted = header.recon[:2] if all(header.recon[:2]) else wanted
    geometry = None
    if all(header.encoded_fov) and all(header.encoded):
        sizes = (header.encoded_fov[0] / scan.grid[0], header.encoded_fov[1] / scan.grid[1])
        geometry = Geometry((*sizes, header.recon_fov[2] or header.encoded_fov[2]))

    def read(index: int) -> Frame:
        # The mask may cover zero-padded columns, which stay unsampled because they stay zero.
        return Frame(named.read(index) if mask is None else np.where(mask, named.read(index), 0))

    image_grid = tuple(min(size or length, length) for size, length in zip(wanted, scan.grid, strict=True))
    return dataclasses.replace(scan, image_grid=image_grid, _read=read, _geometry=geometry, _readout=0)


def _is_volume(named: Named) -> bool:
    """A dataset that is merely called `kspace` may be a volume, or have its coils last."""
    try:
        names = infer(named.array)
    except ValueError:
        return False
    return "z" in names or names[-1] != "x"
