"""Files that fastsb does not read, recognised so that the error can tell the way to convert them."""

import re
from pathlib import Path

GE = "it is a GE raw file; convert it to ISMRMRD with ge_to_ismrmrd, or save its k-space as .npy or .mat"
_PHILIPS = (
    "it is a Philips raw file of a kind that fastsb does not read; export the scan as .list and .data, or convert "
    ".raw/.lab/.sin to ISMRMRD with philips_to_ismrmrd"
)
_BRUKER = "it belongs to a Bruker ParaVision scan; name the scan's folder, with acqp, method and the raw data in it"
_BRUKER_STUDY = (
    "it is a Bruker ParaVision study; name the folder of one of its scans, or convert them all with: "
    "fastsb recon STUDY -o FOLDER"
)
_IMAGES = (
    "it holds {} images, which are reconstructed already; export the raw k-space from the scanner, as Siemens twix, "
    "or converted to ISMRMRD"
)
_DICOM = _IMAGES.format("DICOM")
_BY_SUFFIX = {
    **dict.fromkeys((".lab", ".sin", ".cpx"), _PHILIPS),
    **dict.fromkeys((".dcm", ".ima", ".dicom"), _DICOM),
    **dict.fromkeys((".par", ".rec"), _IMAGES.format("Philips PAR/REC")),
    ".nii": _IMAGES.format("NIfTI"),
    ".7": GE,
    ".pvdatasets": "it is a Bruker ParaVision study in a zip archive; unpack it first",
}
_BY_START = {
    b"##TITLE=": _BRUKER,
    b"yardl": "it is an MRD 2 stream; convert it to ISMRMRD's HDF5 format, or save its k-space as .npy or .mat",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer, not the data; fetch them with: git lfs pull",
    b"# Created by Octave": "it is in Octave's text format; save it again with: save -v7",
}


def describe(path: Path, start: bytes) -> str | None:
    name, suffix = path.name.lower(), path.suffix.lower()
    if start[128:132] == b"DICM" or name == "dicomdir":
        return _DICOM
    if b"GE_MED_NMR" in start or b"INVALIDNMR" in start or name.startswith("scanarchive"):
        return GE
    if re.fullmatch(r"fid|ser|2dseq|acqp|method|rawdata\.job\d+", name) and not path.with_name("procpar").exists():
        return _BRUKER
    if name.endswith(".nii.gz"):
        return _BY_SUFFIX[".nii"]
    if suffix == ".data":
        return f"it is not in a format that fastsb reads. If it is Philips raw data, {path.stem}.list is missing"
    if suffix == ".raw":
        is_certain = any(path.with_suffix(other).exists() for other in (".lab", ".sin"))
        return _PHILIPS if is_certain else f"it is not in a format that fastsb reads. If {_PHILIPS}"
    by_start = (description for signature, description in _BY_START.items() if start.startswith(signature))
    return _BY_SUFFIX.get(suffix) or next(by_start, None)


def describe_folder(path: Path) -> str | None:
    if any(path.glob("*/acqp")):
        return _BRUKER_STUDY
    return _DICOM if is_dicom(path) else None


def is_dicom(path: Path) -> bool:
    """Whether the name of a file, or those in a folder, are DICOM's."""
    files = path.iterdir() if path.is_dir() else filter(Path.exists, [path])
    return any(_BY_SUFFIX.get(file.suffix.lower()) is _DICOM for file in files)
