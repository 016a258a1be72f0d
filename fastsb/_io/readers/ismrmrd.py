"""ISMRMRD's HDF5 layout, whose heads are read at once, and whose samples when they are wanted."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io.raw import readouts
from fastsb._io.raw.assembly import assemble
from fastsb._io.raw.geometry import SIEMENS_TICK, tick_of
from fastsb._io.raw.header import Header, parse_ismrmrd_header
from fastsb._io.raw.selection import main_space
from fastsb._io.readers import hdf5
from fastsb._io.request import Request
from fastsb._io.scan import Scan
from fastsb._types import Array

FORMAT = "ISMRMRD"
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSE, _SURFACE_COIL_CORRECTION = 19, 20, 21, 22, 29
# Navigator, phase correction, feedback (two kinds), dummy, phase stabilisation (two kinds).
_NOT_IMAGE_DATA = (23, 24, 26, 28, 27, 30, 31)
_CHUNK = 256


def _table(heads: Array, trajectories: Sequence[Array], first: int) -> Array:
    def flagged(*numbers: int) -> Array:
        return heads["flags"] & np.uint64(sum(1 << number - 1 for number in numbers)) != 0

    rows = np.zeros(len(heads), readouts.READOUT)
    rows["source"] = first + np.arange(len(heads))
    rows["kind"] = np.select(
        [flagged(_NOISE), flagged(*_NOT_IMAGE_DATA), flagged(_CALIBRATION_AND_IMAGING), flagged(_CALIBRATION)],
        [readouts.NOISE, readouts.IGNORED, readouts.BOTH, readouts.CALIBRATION],
        readouts.IMAGE,
    )
    rows["reversed"], rows["correction"] = flagged(_REVERSE), flagged(_SURFACE_COIL_CORRECTION)
    renamed = {
        "coils": "active_channels", "samples": "number_of_samples", "centre": "center_sample",
        "dwell": "sample_time_us", "space": "encoding_space_ref", "discard_pre": "discard_pre",
        "discard_post": "discard_post", "position": "position",
    }  # fmt: skip
    for ours, theirs in renamed.items():
        rows[ours] = heads[theirs]
    for name in (*readouts.FRAME_COUNTERS, "average"):
        rows[name] = heads["idx"][name]
    rows["line"], rows["partition"] = heads["idx"]["kspace_encode_step_1"], heads["idx"]["kspace_encode_step_2"]
    rows["directions"] = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=1)
    if "acquisition_time_stamp" in (heads.dtype.names or ()):
        rows["clock"] = heads["acquisition_time_stamp"]  # in ticks, until the header is read
    if "user" in (heads["idx"].dtype.names or ()):
        rows["free"] = heads["idx"]["user"]
    if (sizes := np.array([len(stored) for stored in trajectories])).any():
        shapes = readouts.label(sizes, rows["samples"], rows["discard_pre"], rows["discard_post"])
        for alike in (np.flatnonzero(shapes == shape) for shape in range(shapes.max() + 1)):
            _measure_trajectories(rows, alike, np.stack([trajectories[index] for index in alike.tolist()]))
    return rows


def _measure_trajectories(rows: Array, alike: Array, stored: Array) -> None:
    """Note the coordinates and the extent of the rows `alike`, whose trajectories have one shape."""
    samples = rows["samples"][alike[0]]
    if not stored.size or not samples or stored.shape[1] % samples:
        return
    points = stored.reshape(len(alike), samples, -1)
    rows["coordinates"][alike] = points.shape[2]
    points = points[:, readouts.kept_parts(rows[alike[:1]])[0], :3].swapaxes(1, 2).copy()
    if points.size:
        rows["extent"][alike, :, : points.shape[1]] = np.stack([points.min(2), points.max(2)], 1)


def _tables(data: Any) -> Iterator[Array]:
    for first in range(0, len(data), _CHUNK):
        # Whole records: asked for the heads alone, HDF5 reads the samples anyway and never frees them.
        records = data[first : first + _CHUNK]
        yield _table(records["head"], records["traj"] if "traj" in data.dtype.names else (), first)


def _holds_acquisitions(group: Any) -> bool:
    data = group.get("data") if hasattr(group, "get") else None
    return hasattr(data, "dtype") and "head" in (data.dtype.names or ())  # type: ignore[union-attr]


def _datasets(file: Any, variable: str | None) -> list[str]:
    return [name for name in file if variable in (None, name) and _holds_acquisitions(file.get(name))]


def holds(path: Path, variable: str | None) -> bool:
    with hdf5.open_hdf5(path) as file:
        return bool(_datasets(file, variable))


def scan(path: Path, request: Request) -> Scan | None:
    if request.axes is not None:
        return None
    with hdf5.open_hdf5(path) as file:
        groups = _datasets(file, request.variable)
        if not groups:
            return None
        if len(groups) > 1:
            raise ValueError(f"it holds several ISMRMRD datasets; name one with --var: {', '.join(groups)}")
        group = file[groups[0]]
        data = group["data"]
        if not 0 < len(data) <= path.stat().st_size:
            raise ValueError(f"it promises {len(data)} acquisitions, and holds none or far fewer")
        hdf5.require_filters(data)
        rows = np.concatenate(list(_tables(data)))
        header = parse_ismrmrd_header(np.ravel(group["xml"][()])[0], main_space(rows)) if "xml" in group else Header()
    image = rows[readouts.is_imaging(rows)]
    rows["clock"] *= SIEMENS_TICK if header.is_siemens else tick_of(image, header.repetition_time)

    def field(name: str, sources: Array) -> Iterator[Array]:
        with hdf5.open_hdf5(path) as file:
            for at in range(0, len(sources), _CHUNK):
                numbers, order = np.unique(sources[at : at + _CHUNK], return_inverse=True)  # h5py wants them sorted
                yield from file[groups[0]]["data"][numbers][name][order]

    def fetch(wanted: Array) -> Iterator[Array]:
        promised = wanted[["source", "coils", "samples"]].tolist()
        for (source, coils, samples), values in zip(promised, field("data", wanted["source"]), strict=True):
            if len(values) != 2 * coils * samples:
                raise ValueError(f"acquisition {source} does not hold the samples that its header promises")
            yield values.astype(np.float32, copy=False).view(np.complex64).reshape(coils, samples)

    def fetch_trajectory(wanted: Array) -> Iterator[Array]:
        pairs = zip(wanted["samples"].tolist(), field("traj", wanted["source"]), strict=True)
        return (values.reshape(samples, -1) for samples, values in pairs)

    return assemble(readouts.RawFile(path, FORMAT, header, rows, fetch, fetch_trajectory), request)
