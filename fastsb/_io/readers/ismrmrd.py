"""ISMRMRD's HDF5 layout, read through h5py many acquisitions at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io.raw import readouts
from fastsb._io.raw.assembly import assemble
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


def _table(records: Array, first: int) -> Array:
    heads = records["head"]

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
    if "user" in (heads["idx"].dtype.names or ()):
        rows["free"] = heads["idx"]["user"]
    if "traj" in (records.dtype.names or ()):
        for row, stored in zip(rows, records["traj"], strict=True):
            if len(stored) and row["samples"] and len(stored) % row["samples"] == 0:
                _measure_trajectory(row, stored.reshape(row["samples"], -1))
    return rows


def _measure_trajectory(row: Any, points: Array) -> None:
    row["coordinates"] = points.shape[1]
    if (points := points[readouts.kept_samples(row), :3]).size:
        row["extent"][:, : points.shape[1]] = points.min(0), points.max(0)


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
        # Whole records: asked for the heads alone, HDF5 reads the samples anyway and never frees them.
        rows = np.concatenate([_table(data[at : at + _CHUNK], at) for at in range(0, len(data), _CHUNK)])
        header = parse_ismrmrd_header(np.ravel(group["xml"][()])[0], main_space(rows)) if "xml" in group else Header()

    def field(name: str, wanted: Array) -> Iterator[tuple[Any, Array]]:
        with hdf5.open_hdf5(path) as file:
            for at in range(0, len(wanted), _CHUNK):
                chunk = wanted[at : at + _CHUNK]
                yield from zip(chunk, file[groups[0]]["data"][chunk["source"]][name], strict=True)

    def fetch(wanted: Array) -> Iterator[Array]:
        for row, values in field("data", wanted):
            if len(values) != 2 * int(row["coils"]) * int(row["samples"]):
                raise ValueError(f"acquisition {row['source']} does not hold the samples that its header promises")
            yield values.astype(np.float32, copy=False).view(np.complex64).reshape(row["coils"], row["samples"])

    def fetch_trajectory(wanted: Array) -> Iterator[Array]:
        return (values.reshape(row["samples"], -1) for row, values in field("traj", wanted))

    return assemble(readouts.RawFile(path, FORMAT, header, rows, fetch, fetch_trajectory), request)
