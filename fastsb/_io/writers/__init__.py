"""The output formats. A new one is a module with a `write`, and a line in `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from fastsb._io.writers import arrays, cfl, dicom, nifti, pictures


@dataclass(frozen=True)
class Format:
    """`write(stack, *paths)` fills one new, temporary path for each of the output's `files`."""

    suffixes: tuple[str, ...]
    write: Callable[..., None]
    files: Callable[[Path], tuple[Path, ...]] = lambda path: (path,)  # the data come last
    needs: tuple[str, str] | None = None  # a module, and the extra that installs it
    is_complex: bool = False  # so it holds the phase itself, and can hold maps
    write_phase: Callable[..., None] | None = None  # as `write`, for a stack of angles
    wrote: Callable[[Path], bool] | None = None  # if the output may be a folder: whether a file in it is ours


_NIBABEL = ("nibabel", "nifti")
_PYDICOM = ("pydicom", "dicom")

FORMATS = (
    Format((".npy",), arrays.write_npy, is_complex=True),
    Format((".cfl", ".hdr"), cfl.write, files=cfl.files, is_complex=True),
    Format((".mat",), arrays.write_mat, is_complex=True),
    Format((".h5", ".hdf5"), arrays.write_hdf5, is_complex=True),
    Format((".nii",), nifti.write, needs=_NIBABEL, write_phase=nifti.write_phase),
    Format((".nii.gz",), nifti.write_gzip, needs=_NIBABEL, write_phase=nifti.write_gzip_phase),
    Format((".dcm",), dicom.write, needs=_PYDICOM, write_phase=dicom.write_phase, wrote=dicom.wrote),
    Format((".png",), pictures.write_png),
    Format((".gif",), pictures.write_gif),
)
BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes}
