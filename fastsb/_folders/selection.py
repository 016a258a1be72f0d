"""Choosing some of a scan's frames."""

import dataclasses

from fastsb._io.scan import Geometry, Scan, place_of


def parse_frames(text: str) -> list[int | slice]:
    """Indices and Python slices between commas, as in "0,4:8,-1"."""
    parts: list[int | slice] = []
    try:
        for part in text.split(","):
            bounds = [int(bound) if bound.strip() else None for bound in part.split(":")]
            if len(bounds) > 3 or bounds[2:] == [0]:
                raise ValueError(part)
            parts.append(slice(*bounds) if len(bounds) > 1 else int(part))
    except ValueError:
        raise ValueError(f"frames must be indices or ranges from 0, such as 3 or 0,4:8; got {text!r}") from None
    return parts


def _numbers(frames: str, count: int) -> list[int]:
    everything = range(count)
    chosen: list[int] = []
    try:
        for part in parse_frames(frames):
            chosen += everything[part] if isinstance(part, slice) else [everything[part]]
    except IndexError:
        chosen = []
    if not chosen:
        raise ValueError(f"frames {frames} is out of range: the file has {count}, numbered from 0")
    return chosen


def selected(scan: Scan, frames: str | None) -> tuple[Scan, list[int]]:
    """The scan as its output describes it, and the numbers of the frames in it."""
    if frames is None:
        return scan, list(range(len(scan)))
    chosen = _numbers(frames, len(scan))
    places = [place_of(scan.frame_axes, number) for number in chosen]
    varying = {name for name in scan.frame_axes if len({place[name] for place in places}) > 1}
    slices = [place.get("slice", 0) for place in places]
    axis = "slice" if varying <= {"slice"} else "frame"

    geometry = scan.geometry
    if geometry is not None and axis == "slice":
        geometry = geometry.select(slices)
    elif geometry is not None:
        geometry = Geometry(geometry.voxel) if "slice" in varying else geometry.select(slices[:1])

    echo_times = None
    if scan.echo_times is not None:
        each = tuple(scan.echo_times[place.get("contrast", 0)] for place in places)
        if varying == {"contrast"}:
            axis, echo_times = "contrast", each
        elif "contrast" not in varying:
            echo_times = each[:1]

    axes = {axis: len(chosen)} if len(chosen) > 1 else {}
    return dataclasses.replace(scan, frame_axes=axes, geometry=geometry, echo_times=echo_times), chosen
