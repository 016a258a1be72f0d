"""ISMRMRD's HDF5 layout, read through h5py many acquisitions at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io import acquisitions, hdf5
from fastsb._io.header import Header, parse_ismrmrd_header
from fastsb._io.scan import Scan
from fastsb._types import Array

FORMAT = "ISMRMRD"
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSE = 19, 20, 21, 22
# Navigator, phase correction, feedback (two kinds), dummy, surface-coil correction, phase stabilisation (two kinds).
_NOT_IMAGE_DATA = (23, 24, 26, 28, 27, 29, 30, 31)
_CHUNK = 256


def _table(heads: Array, first: int) -> Array:
    def flagged(*numbers: int) -> Array:
        return heads["flags"] & np.uint64(sum(1 << number - 1 for number in numbers)) != 0

    rows = np.zeros(len(heads), acquisitions.READOUT)
    rows["source"] = first + np.arange(len(heads))
    rows["kind"] = np.select(
        [flagged(_NOISE), flagged(*_NOT_IMAGE_DATA), flagged(_CALIBRATION_AND_IMAGING), flagged(_CALIBRATION)],
        [acquisitions.NOISE, acquisitions.IGNORED, acquisitions.BOTH, acquisitions.CALIBRATION],
        acquisitions.IMAGE,
    )
    rows["reversed"] = flagged(_REVERSE)
    renamed = {
        "coils": "active_channels", "samples": "number_of_samples", "centre": "center_sample",
        "dwell": "sample_time_us", "space": "encoding_space_ref", "discard_pre": "discard_pre",
        "discard_post": "discard_post", "position": "position",
    }  # fmt: skip
    for ours, theirs in renamed.items():
        rows[ours] = heads[theirs]
    for name in acquisitions.FRAME_COUNTERS:
        rows[name] = heads["idx"][name]
    rows["line"], rows["partition"] = heads["idx"]["kspace_encode_step_1"], heads["idx"]["kspace_encode_step_2"]
    rows["directions"] = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=1)
    return rows


def _holds_acquisitions(group: Any) -> bool:
    data = group.get("data") if hasattr(group, "get") else None
    return hasattr(data, "dtype") and "head" in (data.dtype.names or ())  # type: ignore[union-attr]


def ismrmrd_scan(path: Path, variable: str | None) -> Scan | None:
    with hdf5.open_hdf5(path) as file:
        groups = [name for name, group in file.items() if _holds_acquisitions(group) and variable in (None, name)]
        if not groups:
            return None
        if len(groups) > 1:
            raise ValueError(f"it holds several ISMRMRD datasets; name one with --var: {', '.join(groups)}")
        group = file[groups[0]]
        data = group["data"]
        if not 0 < len(data) <= path.stat().st_size:
            raise ValueError(f"it promises {len(data)} acquisitions, and holds none or far fewer")
        # Whole records: asked for the heads alone, HDF5 reads the samples anyway and never frees them.
        rows = np.concatenate([_table(data[at : at + _CHUNK]["head"], at) for at in range(0, len(data), _CHUNK)])
        imaging = np.isin(rows["kind"], (acquisitions.IMAGE, acquisitions.BOTH))
        space = int(np.bincount(rows["space"][imaging], minlength=1).argmax())
        header = parse_ismrmrd_header(np.ravel(group["xml"][()])[0], space) if "xml" in group else Header()
    rows["kind"][imaging & (rows["space"] != space)] = acquisitions.IGNORED

    def fetch(wanted: Array) -> Iterator[Array]:
        with hdf5.open_hdf5(path) as file:
            for at in range(0, len(wanted), _CHUNK):
                chunk = wanted[at : at + _CHUNK]
                for row, values in zip(chunk, file[groups[0]]["data"][chunk["source"]]["data"], strict=True):
                    if len(values) != 2 * int(row["coils"]) * int(row["samples"]):
                        raise ValueError(
                            f"acquisition {row['source']} does not hold the samples that its header promises"
                        )
                    yield values.astype(np.float32, copy=False).view(np.complex64).reshape(row["coils"], row["samples"])

    return acquisitions.assemble(path, FORMAT, rows, fetch, header)
