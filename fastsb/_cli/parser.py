"""The command's arguments."""

import argparse
import difflib
import itertools
import os
import re
from collections.abc import Callable, Iterable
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
  fastsb recon scan.mat --var raw --axes x,y,coil -o image.mat
  fastsb recon full.npy --undersample poisson --acceleration 6 -o image.npy --picture page.png
  fastsb recon cine.h5 --series -o cine.gif
  fastsb recon ksp.cfl --trajectory traj.cfl -o image.cfl
  fastsb recon scans/ -o images/ --format h5 --resume
"""
_FORMATS = ".npy, .cfl, .mat, .h5, .nii, .nii.gz, .dcm, .png or .gif"
# The fields of Settings, with the type of each one's value or its choices.
SETTINGS: dict[str, tuple[Any, str]] = {
    "smoothing": (float, "above 1 is smoother than the automatic choice, below 1 sharper"),
    "repair": (bool, "repair defects such as fold-over and spikes, and refuse a wrong image (default: on)"),
    "time_smoothing": (float, "above 1 is smoother in time than the automatic choice, below 1 sharper"),
    "periodic": (bool, "the first frame follows the last, as in a cine (default: for a phase axis)"),
    "noise": (float, "standard deviation of the noise in one sample (default: from the file, or estimated)"),
    "mu": (float, "weight of the data term (default: from the noise)"),
    "lam": (float, "coupling of total variation, not its weight; 0 drops the term"),
    "gamma": (float, "coupling of the sparsity term; 0 drops the term"),
    "tv_weight": (float, "weight of total variation"),
    "wavelet_weight": (float, "weight of the sparsity term"),
    "lam_time": (float, "coupling of total variation in time (default: chosen)"),
    "time_weight": (float, "weight of total variation in time (default: chosen)"),
    "normalize_to": (float, "brightness to which the data are scaled; 0 takes them as given"),
    "normalize_maps": (bool, "solve with maps of unit norm"),
    "coil_loss": (float, "fraction of the maps' power that a pixel may lose, for speed; 0 keeps every coil"),
    "n_outer": (int, "outer iterations (default: until the image has settled)"),
    "n_inner": (int, "inner iterations"),
    "tol": (float, "relative residual at which PCG stops"),
    "max_pcg": (int, "most PCG steps in one solve"),
    "preconditioner": (("circulant", "jacobi", "none"), "for PCG"),
    "tv": (("isotropic", "anisotropic"), "kind of total variation"),
    "prior": (
        ("cosines", "wavelet"),
        "the sparsifying transform (default: cosines; wavelet with --mu, --gamma or its own options)",
    ),
    "wavelet": (str, "an orthogonal PyWavelets name"),
    "levels": (int, "depth of the wavelet transform"),
    "undecimated": (bool, "use the shift-invariant wavelet transform"),
    "shrink_coarse": (bool, "threshold the approximation band too"),
    "start": (("adjoint", "sos", "fit"), "first image"),
    "feedback": (bool, "add the data residual back"),
}
_SOLVER_WARNING = """Most scans need none of these; see docs/settings.md. --lam is not BART's lambda: it is a
coupling, and raising it makes the image rougher. For a smoother image, raise --smoothing."""
_COMMON_SETTINGS = ("smoothing", "repair")
_SERIES_SETTINGS = ("time_smoothing", "periodic")
SERIES_CHOICES = ("auto", "time", "phase", "repetition", "contrast", "echo", "frame")
# What users of other programs type, and no likeness of spelling would lead to the right flag.
_HABITS = {"--lambda": "--smoothing", "--lamda": "--smoothing", "--reg": "--smoothing", "--sens": "--maps"}


def _is_path(word: str) -> bool:
    return os.path.exists(word) or os.path.exists(f"{word}.cfl") or "." in word or os.sep in word


def _with_series_axis(words: list[str]) -> list[str]:
    """`--series` takes the next word as its axis, unless that is an input."""
    return [
        "--series=auto" if word == "--series" and following not in SERIES_CHOICES and _is_path(following) else word
        for word, following in zip(words, [*words[1:], ""], strict=False)
    ]


def _numbers(kind: Callable[[str], float]) -> Callable[[str], tuple[float, ...]]:
    def numbers(text: str) -> tuple[float, ...]:
        try:
            return tuple(map(kind, re.split(r"[,x]", text)))
        except ValueError:
            wanted = "whole numbers" if kind is int else "numbers"
            raise argparse.ArgumentTypeError(f"expected {wanted} between commas; got {text!r}") from None

    return numbers


def _grid(text: str) -> tuple[float, ...]:
    """One length stands for a square."""
    lengths = _numbers(int)(text)
    return lengths * 2 if len(lengths) == 1 else lengths


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Abbreviations would make every later flag a breaking change.
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fastsb: error: {message} (see {self.prog} --help)\n")


class _CommandParser(_Parser):
    def _refuse_unknown_flags(self, words: list[str]) -> None:
        """Refuse unknown flags first, since a misspelt --output would be reported as a missing one."""
        flags = [flag for action in self._actions for flag in action.option_strings]
        for word in itertools.takewhile(lambda word: word not in ("--", "-h", "--help"), words):
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in flags:
                likely = [_HABITS[flag]] if _HABITS.get(flag) in flags else []
                likely += [known for known in flags if known.startswith(flag)]
                likely += difflib.get_close_matches(flag.lower(), flags, cutoff=0.7)
                self.error(f"unknown option {flag}" + (f"; did you mean {likely[0]}?" if likely else ""))

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._refuse_unknown_flags(args)
        parsed, rest = super().parse_known_args(_with_series_axis(args), namespace)
        if hasattr(parsed, "inputs") and all(_is_path(word) and not word.startswith("-") for word in rest):
            parsed.inputs += rest  # inputs may stand on both sides of a flag
            rest = []
        return parsed, rest


def _add_settings(group: Any, names: Iterable[str]) -> None:
    for name in names:
        kind, text = SETTINGS[name]
        value: dict[str, Any] = {"type": kind, "metavar": "X"}
        if kind is bool:
            value = {"action": argparse.BooleanOptionalAction}
        elif isinstance(kind, tuple):
            value = {"choices": kind}
        group.add_argument("--" + name.replace("_", "-"), help=text, **value)


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading")
    add = group.add_argument
    add("--var", dest="variable", metavar="NAME", help="the array to read, where a file holds several")
    add("--axes", help="what each axis of a plain array is, such as coil,y,x or x,y,slice,coil")
    add("--coil-images", action="store_true", help="the file holds coil images, not k-space")
    add("--uncentred", "--uncentered", action="store_true", help="its zero frequency is at index 0")
    add("--shift", metavar="AXES", help="move the image by half the field of view along these axes: 0, 0,1 or all")
    add("--voxel-size", type=_numbers(float), metavar="MM", help="for a plain array, such as 0.9,0.9,3")
    add("--trajectory", metavar="FILE", help="where the samples lie: an array, a table, or a Pulseq .seq")
    add("--grid", type=_grid, metavar="SIZE", help="its image's size, such as 256,256 (default: its reach)")
    return group


def _add_common(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("most used")
    add = group.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="scans in any format that fastsb reads, or folders of them")
    add("-o", "--output", required=True, help=f"a file ending in {_FORMATS}; any other name is a folder")
    _add_settings(group, _COMMON_SETTINGS)
    add("--maps", metavar="FILE", help="coil maps, as FILE or FILE:VARIABLE (default: estimated)")
    add(
        "--series", nargs="?", const="auto", choices=SERIES_CHOICES, metavar="AXIS",
        help="reconstruct each slice's frames together, along phase, repetition or contrast (default: found)",
    )  # fmt: skip
    add("-f", "--force", action="store_true", help="replace existing outputs")
    add("-h", "--help", action="help", help="show this help")


def _add_recon(parser: argparse.ArgumentParser) -> None:
    _add_common(parser)

    add = _add_reading(parser).add_argument
    add("--frames", metavar="LIST", help="only these frames, from 0: such as 3 or 0,4:8")
    add("--mask", metavar="FILE", help="the sampling mask (default: wherever the data are not zero)")
    add("--weights", metavar="FILE", help="how much each sample counts, as for soft gating; shaped like a mask")

    add = parser.add_argument_group("off-resonance, along a trajectory").add_argument
    add("--field-map", metavar="FILE", help="in hertz: an array on the image's grid, or NIfTI")
    add("--dwell-time", type=float, metavar="US", help="microseconds between two samples (default: the file's)")

    add = parser.add_argument_group("more outputs").add_argument
    add("--phase", action="store_true", help="write the phase beside a NIfTI or DICOM magnitude, with sidecars")
    add("--sidecar", action="store_true", help="write a .json with the echo times, the settings and the version")
    add("--save-maps", metavar="FILE", help="write the coil maps too; for a folder, the ending of each one's name")
    add("--picture", metavar="FILE", help="write a page with sampling, result, convergence and any reference")

    add = parser.add_argument_group("comparing").add_argument
    add("--reference", metavar="FILE", help="report NRMSE and SSIM against this image or fully sampled scan")
    add("--undersample", choices=("lines", "random", "regular", "poisson"), help="undersample, and report the error")
    add("--acceleration", type=float, metavar="R", help="for --undersample (default: 4)")
    add("--calibration-size", type=int, metavar="N", help="side of its fully sampled centre (default: up to 24)")
    add("--seed", type=int, default=0, help="for --undersample")

    add = parser.add_argument_group("coil maps").add_argument
    add(
        "--sets",
        type=int,
        metavar="N",
        help="write N sets of maps and images (default: one, merged from two if need be)",
    )
    add("--calibration", metavar="FILE", help="separately acquired k-space to estimate the maps from")
    add(
        "--share-maps", action=argparse.BooleanOptionalAction,
        help="one estimate for all frames of a slice (default: for echoes, phases, sets and repetitions)",
    )  # fmt: skip

    group = parser.add_argument_group("series")
    group.add_argument("--spokes-per-frame", type=int, metavar="N", help="bin a radial scan's spokes into a series")
    _add_settings(group, (name for name in SETTINGS if name in _SERIES_SETTINGS))

    add = parser.add_argument_group("preparation").add_argument
    add("--coils", type=int, metavar="N", help="compress to N virtual coils")
    add("--energy", type=float, metavar="FRACTION", help="compress to the virtual coils that hold this, such as 0.99")
    add("--noise-scan", metavar="FILE", help="whiten the coils with this noise scan or covariance matrix")
    add("--remove-oversampling", action="store_true", help="halve the field of view along the readout")
    add("--readout", type=int, metavar="AXIS", help="the readout's axis of the grid, from 0, if the file does not say")

    add = parser.add_argument_group("folders and running").add_argument
    add("--format", help=f"of a folder's outputs: {_FORMATS} (default: .npy)")
    add("--resume", action="store_true", help="do only what is missing or out of date")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--threads", "--workers", type=int, metavar="N", help="cores to use (default: all)")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    group = parser.add_argument_group("the solver's own settings", _SOLVER_WARNING)
    start = group.add_mutually_exclusive_group()
    start.add_argument("--best", action="store_true", help="keep more virtual coils; slower, and hardly better")
    start.add_argument("--paper", type=int, choices=(1, 2, 3), help="start from the paper's algorithm, with this set")
    _add_settings(group, (name for name in SETTINGS if name not in (*_COMMON_SETTINGS, *_SERIES_SETTINGS)))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastsb", description="Reconstruct undersampled multi-coil MRI.", epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"fastsb {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=_CommandParser)
    recon = commands.add_parser(
        "recon", help="reconstruct files or folders", usage="fastsb recon INPUT [INPUT ...] -o OUTPUT [options]",
        epilog=_RECON_EXAMPLES, add_help=False,
    )  # fmt: skip
    _add_recon(recon)

    info = commands.add_parser("info", help="describe a file", epilog="example:\n  fastsb info scan.h5")
    info.add_argument("file", metavar="FILE")
    _add_reading(info)

    demo = commands.add_parser(
        "demo",
        help="simulate and reconstruct a scan",
        epilog="examples:\n  fastsb demo\n  fastsb demo heart -o heart.gif",
    )
    demo.add_argument("scan", nargs="?", choices=("head", "heart", "radial"), help="what to simulate (default: head)")
    demo.add_argument("-o", "--output", help="the picture (default: fastsb-demo.png or .gif, or the next free number)")
    demo.add_argument("-f", "--force", action="store_true", help="replace an existing picture")
    demo.add_argument("--threads", type=int, metavar="N", help="cores to use (default: all)")
    return parser
