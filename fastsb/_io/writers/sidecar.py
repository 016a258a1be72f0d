"""What goes beside an image, under the names of BIDS: its phase, and a JSON file that describes each."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from fastsb._findings import warn
from fastsb._io.stack import Stack
from fastsb._version import __version__

_OTHER_PARTS = ("part-phase", "part-real", "part-imag")
_ENTITIES_AFTER_PART = (
    "proc", "hemi", "space", "split", "recording", "chunk", "atlas", "seg", "scale", "res", "den", "label", "desc",
)  # fmt: skip


def phase_stem(stem: str) -> str:
    """The name of the phase, from that of the magnitude. Both are without their file type."""
    words = stem.split("_")
    for index, word in enumerate(words):
        if word.lower() == "part-mag":
            return "_".join([*words[:index], "part-phase", *words[index + 1 :]])
        if word.lower() in _OTHER_PARTS:
            raise ValueError(f"the output that is named holds the magnitude: call it part-mag, not {word}")
    place = len(words)
    if stem.startswith("sub-"):  # BIDS fixes the order of the entities, and a word such as T1w comes after them
        for index, word in enumerate(words):
            key, hyphen, _ = word.partition("-")
            if not hyphen or key in _ENTITIES_AFTER_PART:
                place = index
                break
    return "_".join([*words[:place], "part-phase", *words[place:]])


def check_bids_name(stem: str, stack: Stack) -> None:
    """Say what BIDS would hold against an image of magnitudes, if its name is meant for BIDS."""
    words = stem.lower().split("_")
    if not words[0].startswith("sub-"):
        return
    if part := next((word for word in words if word in (*_OTHER_PARTS, "phase", "phase1", "phase2")), None):
        warn(f"the output's name says {part}, and it holds the magnitude; call it part-mag, and pass --phase")
    elif stack.phase and "part-mag" not in words:
        named = phase_stem(stem).replace("part-phase", "part-mag")
        warn(f"under BIDS, {stem}.json applies to the phase as well; call the magnitude {named}")
    if stack.frame_axes.get("contrast", 1) > 1:
        stack.notes.append("BIDS wants a file for each echo, named echo-1 and so on; choose its frames with --frames")


def shared_settings(stack: Stack) -> dict[str, Any]:
    """The settings that the frames share; those chosen for each frame are None unless all agree."""
    each = [dataclasses.asdict(settings) for settings in stack.settings] or [{}]
    return {name: value if all(own[name] == value for own in each) else None for name, value in each[0].items()}


def write(stack: Stack, path: Path, *, of_phase: bool = False) -> None:
    description: dict[str, Any] = {"Units": "rad"} if of_phase else {}
    echo_times = [stack.echo_time(frame) for frame in range(0, stack.count, stack.slices)]
    if None not in echo_times:
        description["EchoTime"] = echo_times[0] if len(set(echo_times)) == 1 else echo_times
    if stack.interval is not None and "repetition" in stack.frame_axes:
        description["RepetitionTime"] = stack.interval  # which in BIDS is the time from one volume to the next
    description |= {"frame_axes": stack.frame_axes, "settings": shared_settings(stack), "fastsb_version": __version__}
    path.write_text(json.dumps(description, indent=2) + "\n", encoding="utf-8")
