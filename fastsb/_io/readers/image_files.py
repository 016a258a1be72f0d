"""Image files that go with a scan: NIfTI for references and field maps, and PNG for masks."""

from pathlib import Path
from typing import Any

import numpy as np

from fastsb import _migrations
from fastsb._io.arrays import stored
from fastsb._io.errors import optional, parsing
from fastsb._types import Array


def is_nifti(path: Path, start: bytes) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def _open(path: Path) -> Any:
    nibabel = optional("nibabel", "nifti", "reading NIfTI")
    with parsing():
        return nibabel.load(path, mmap=False)


def nifti_arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    image = _open(path)

    def values() -> Array:
        with parsing():
            return np.asarray(image.dataobj)

    return {"": stored.whole(image.shape, image.get_data_dtype().kind == "c", values)}


def nifti_affine(path: Path) -> Array | None:
    """The affine from a file's first three indices to LPS millimetres, if it claims an orientation."""
    image = _open(path)
    if not image.header["sform_code"] and not image.header["qform_code"]:
        return None
    if _migrations.has_false_orientation(image.header):
        return None
    return np.asarray(np.diag([-1, -1, 1, 1]) @ image.affine)


def is_png(path: Path, start: bytes) -> bool:
    return start.startswith(b"\x89PNG\r\n\x1a\n")


def png_arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    """Read a mask, in which the brighter of two colours is sampled."""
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
