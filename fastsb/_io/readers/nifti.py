"""NIfTI images, which serve as references and field maps."""

from pathlib import Path
from typing import Any

import numpy as np

from fastsb._io import old_files
from fastsb._io.arrays import stored
from fastsb._io.errors import optional, parsing
from fastsb._types import Array


def matches(path: Path, start: bytes) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def _open(path: Path) -> Any:
    nibabel = optional("nibabel", "nifti", "reading NIfTI")
    with parsing():
        return nibabel.load(path, mmap=False)


def arrays(path: Path, variable: str | None) -> dict[str, stored.Stored]:
    image = _open(path)

    def values() -> Array:
        with parsing():
            return np.asarray(image.dataobj)

    return {"": stored.whole(image.shape, image.get_data_dtype().kind == "c", values)}


def affine(path: Path) -> Array | None:
    """The affine from a file's first three indices to LPS millimetres, if it claims an orientation."""
    image = _open(path)
    if not image.header["sform_code"] and not image.header["qform_code"]:
        return None
    if old_files.has_false_orientation(image.header):
        return None
    return np.asarray(np.diag([-1, -1, 1, 1]) @ image.affine)
