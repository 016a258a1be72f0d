"""Masks as pictures, in which the brighter of two colours is sampled."""

from pathlib import Path

import numpy as np

from fastsb._io.arrays import stored
from fastsb._io.errors import parsing


def matches(path: Path, start: bytes) -> bool:
    return start.startswith(b"\x89PNG\r\n\x1a\n")


def arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    from PIL import Image

    with parsing(), Image.open(path) as picture:
        if picture.mode.startswith(("I", "F")):
            grey = np.asarray(picture)
        else:
            colours = np.asarray(picture.convert("RGBA")).astype(np.int32)
            # What is transparent is not sampled, even around black strokes.
            grey = colours[..., :3] @ (3, 6, 1) * colours[..., 3] + colours[..., 3] - 255
    levels = np.unique(grey)
    if len(levels) > 2:
        raise ValueError(
            f"a mask has two colours, and this picture has {len(levels)}; save it without scaling, smoothing or axes"
        )
    mask = grey > (levels[0] if len(levels) == 2 else 0)
    return {"": stored.whole(mask.shape, False, mask.view)}
