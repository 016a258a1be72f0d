"""The command's arguments."""

import argparse
from typing import Any, NoReturn

from fastsb._version import __version__

_EXAMPLES = """examples:
  fastsb demo                                    simulate a scan and reconstruct it
  fastsb info scan.dat                           see what a file holds
  fastsb recon scan.h5 -o image.nii.gz           one file, nothing tuned
  fastsb recon ksp.cfl --maps sens -o image.cfl  with maps from bart ecalib
  fastsb recon scans/ -o images/ --resume        a folder, doing only what is missing
"""
_RECON_EXAMPLES = """examples:
  fastsb recon scan.npy -o image.png
  fastsb recon scan.mat --var raw --axes x,y,coil --sets 2 -o image.mat
  fastsb recon full.npy --undersample poisson --acceleration 6 -o image.npy --picture page.png
  fastsb recon scans/ -o images/ --format h5 --resume
"""
# The fields of Settings, with the type of each one's value or its choices.
SETTINGS: dict[str, tuple[Any, str]] = {
    "smoothing": (float, "above 1 is smoother than the automatic choice, below 1 sharper"),
    "noise": (float, "standard deviation of the noise in one sample (default: from the file, or estimated)"),
    "mu": (float, "weight of the data term (default: from the noise)"),
    "lam": (float, "coupling of total variation; 0 drops the term"),
    "gamma": (float, "coupling of the wavelet; 0 drops the term"),
    "tv_weight": (float, "weight of total variation"),
    "wavelet_weight": (float, "weight of the wavelet"),
    "normalize_to": (float, "brightness to which the data are scaled; 0 takes them as given"),
    "normalize_maps": (bool, "solve with maps of unit norm"),
    "coil_loss": (float, "share of the maps' power that a pixel may lose, for speed; 0 keeps every coil"),
    "n_outer": (int, "outer iterations"),
    "n_inner": (int, "inner iterations"),
    "tol": (float, "relative residual at which PCG stops"),
    "max_pcg": (int, "most PCG steps in one solve"),
    "preconditioner": (("circulant", "jacobi", "none"), "for PCG"),
    "tv": (("isotropic", "anisotropic"), "kind of total variation"),
    "wavelet": (str, "an orthogonal PyWavelets name"),
    "levels": (int, "depth of the wavelet transform"),
    "undecimated": (bool, "use the shift-invariant wavelet transform"),
    "shrink_coarse": (bool, "threshold the approximation band too"),
    "start": (("adjoint", "sos"), "first image"),
    "feedback": (bool, "add the data residual back"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would make every later flag a breaking change.
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastsb: error: {message} (see {self.prog} --help)\n")


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading")
    group.add_argument("--var", dest="variable", metavar="NAME", help="the array to read, where a file holds several")
    group.add_argument("--axes", help="what each axis of a plain array is, such as coil,y,x or x,y,slice,coil")
    group.add_argument("--coil-images", action="store_true", help="the file holds coil images, not k-space")
    group.add_argument("--uncentred", "--uncentered", action="store_true", help="its zero frequency is at index 0")
    return group


def _add_recon(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="npy, npz, MATLAB, BART, fastMRI, ISMRMRD or twix files, or folders")
    add("-o", "--output", required=True, help="a .npy, .cfl, .mat, .h5, .nii, .nii.gz or .png file, or a folder")
    add("-f", "--force", action="store_true", help="replace existing outputs")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--threads", "--workers", type=int, metavar="N", help="cores to use (default: all)")
    add("--save-maps", metavar="FILE", help="write the coil maps too; for a folder, the ending of each one's name")
    add("--picture", metavar="FILE", help="write a page with mask, zero-filled image, result and convergence")

    add = _add_reading(parser).add_argument
    add("--frames", metavar="LIST", help="only these frames, from 0: such as 3 or 0,4:8")
    add("--mask", metavar="FILE", help="the sampling mask (default: wherever the data are not zero)")

    add = parser.add_argument_group("coil maps").add_argument
    add("--maps", metavar="FILE", help="coil maps, as FILE or FILE:VARIABLE (default: estimated)")
    add("--sets", type=int, default=1, metavar="N", help="2 for an object that is larger than the field of view")
    add("--calibration", metavar="FILE", help="separately acquired k-space to estimate the maps from")

    add = parser.add_argument_group("preparation").add_argument
    add("--coils", type=int, metavar="N", help="compress to N virtual coils")
    add(
        "--energy", type=float, metavar="SHARE", help="compress to the virtual coils that hold this share, such as 0.99"
    )
    add("--noise-scan", metavar="FILE", help="whiten the coils with this noise scan or covariance matrix")
    add("--remove-oversampling", action="store_true", help="halve the field of view along the readout")
    add("--readout", type=int, metavar="AXIS", help="the readout's axis of the grid, from 0, if the file does not say")
    add("--undersample", choices=("lines", "random", "regular", "poisson"), help="undersample, and report the error")
    add("--acceleration", type=float, metavar="R", help="for --undersample (default: 4)")
    add("--calibration-size", type=int, metavar="N", help="side of its fully sampled centre (default: up to 24)")
    add("--seed", type=int, default=0, help="for --undersample")

    add = parser.add_argument_group("settings (see docs/settings.md)").add_argument
    add("--paper", type=int, choices=(1, 2, 3), help="start from the paper's algorithm with this parameter set")
    for name, (kind, text) in SETTINGS.items():
        value: dict[str, Any] = {"choices": kind} if isinstance(kind, tuple) else {"type": kind, "metavar": "X"}
        add(
            "--" + name.replace("_", "-"),
            help=text,
            **{"action": argparse.BooleanOptionalAction} if kind is bool else value,
        )

    add = parser.add_argument_group("folders").add_argument
    add("--format", help="of the outputs: npy (default), cfl, mat, h5, nii, nii.gz or png")
    add("--resume", action="store_true", help="do only what is missing or out of date")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastsb", description="Reconstruct undersampled multi-coil Cartesian MRI.", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"fastsb {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_recon(commands.add_parser("recon", help="reconstruct files or folders", epilog=_RECON_EXAMPLES))

    info = commands.add_parser("info", help="describe a file", epilog="example:\n  fastsb info scan.h5")
    info.add_argument("file", metavar="FILE")
    _add_reading(info)

    demo = commands.add_parser(
        "demo", help="simulate and reconstruct a scan", epilog="example:\n  fastsb demo -o demo.png"
    )
    demo.add_argument("-o", "--output", help="the picture (default: fastsb-demo.png, or the next free number)")
    demo.add_argument("-f", "--force", action="store_true", help="replace an existing picture")
    demo.add_argument("--threads", type=int, metavar="N", help="cores to use (default: all)")
    return parser
