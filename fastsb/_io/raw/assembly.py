"""From a raw file's table of readouts to a scan."""

import dataclasses
from pathlib import Path

import numpy as np

from fastsb._io.arrays.stored import Stored
from fastsb._io.arrays.trajectories import grids_of_maps
from fastsb._io.raw import selection
from fastsb._io.raw.cartesian import cartesian_scan
from fastsb._io.raw.geometry import frame_intervals
from fastsb._io.raw.header import CARTESIAN, EPI, refuse_epi
from fastsb._io.raw.non_cartesian import non_cartesian_scan
from fastsb._io.raw.readouts import RawFile, is_imaging
from fastsb._io.request import SUPPLY_SEQUENCE, SUPPLY_TRAJECTORY, Request
from fastsb._io.scan import Scan
from fastsb._io.sequences import encoding
from fastsb._io.sequences.arrays import as_raw_file
from fastsb._types import Array


def assemble(raw: RawFile, request: Request) -> Scan:
    if raw.header.trajectory == EPI:
        refuse_epi()
    notes: list[str] = []
    selection.leave_out_other_scans(raw, notes)
    if request.sequence is not None:
        raw = encoding.described(raw, request.sequence, _widest_side(raw, request), notes)
    image = raw.rows[is_imaging(raw.rows)]
    has_line_counter = np.ptp(image["line"]) > 0
    if has_line_counter:
        selection.separate_images(raw.rows, notes)
    is_stored = bool((image["coordinates"] >= 2).all())
    is_cartesian = raw.header.trajectory == CARTESIAN and not (is_stored and _leaves_its_lines(image))
    if request.trajectory is not None or (is_stored and not is_cartesian):
        scan = non_cartesian_scan(raw, request, notes)
        if request.sequence is not None:
            own = (note for note in scan.notes if not note.startswith("trajectory:"))  # which is not the file's own
            scan = dataclasses.replace(scan, notes=tuple(own))
    elif not is_cartesian:
        raise ValueError(
            f"it is a non-Cartesian scan ({raw.header.trajectory}) that holds no trajectory; {SUPPLY_TRAJECTORY}"
        )
    elif not has_line_counter:
        raise ValueError(
            "all its readouts have the same line counter, as in a Pulseq scan without labels, so their places in "
            f"k-space are unknown; {SUPPLY_SEQUENCE}"
        )
    else:
        selection.settle_counters(raw, notes)
        if selection.settle_repeated_lines(raw, notes):
            raw = dataclasses.replace(raw, header=dataclasses.replace(raw.header, echo_times=()))
        scan = cartesian_scan(raw, notes)
    return dataclasses.replace(
        scan,
        readout=len(scan.grid) - 1,
        bart_axes=tuple(reversed(range(len(scan.grid)))),
        intervals=frame_intervals(raw.rows[is_imaging(raw.rows)]),
    )


def assemble_array(path: Path, format: str, array: Stored, request: Request, is_fortran: bool) -> Scan:
    """The scan of a plain array of readouts, by the request's sequence."""
    raw, axes = as_raw_file(path, format, array, request, is_fortran)
    scan = assemble(raw, request)
    return dataclasses.replace(scan, notes=(axes, *(note for note in scan.notes if not note.startswith("axes:"))))


def _widest_side(raw: RawFile, request: Request) -> int | None:
    """The most pixels along an axis of the caller's grid, or else of the maps'."""
    coils = int(raw.rows["coils"].max())
    grids = [request.grid] if request.grid else grids_of_maps(request, coils, 2, is_raw=True)
    return max(grids[0][-2:]) if grids else None


def _leaves_its_lines(image: Array) -> bool:
    """Whether a stored trajectory moves along the phase direction within a readout, whatever the header calls it."""
    spans = np.ptp(image["extent"], axis=1).max(0)
    return bool(spans[1] > 0.1 * spans[0] and (image["extent"][:, 0, 1] < 0).any())
