"""What the stages find out about a scan, and the one place where that is put into words for the user.

A stage returns a `Finding`, or passes it to `warn`. It is a code and its numbers. Other code may look at those, and
never at the text.
"""

import contextlib
import contextvars
import enum
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

_CHECK_DENOISER = "Check that the denoiser keeps the image's units, orientation and phase, and amplifies nothing"
_NO_PEAK = "of shape {shape} is taken as (coils, *grid), but it has no peak along axis {axis}"


class Finding(NamedTuple):
    """Its `values` may hold other findings, such as a cause."""

    code: "Code"
    values: dict[str, Any]

    def __str__(self) -> str:
        return self.code.value.format(**self.values)


@enum.unique
class Code(enum.Enum):
    """The kinds of finding, with their wording. Calling one makes a `Finding`."""

    def __call__(self, **values: Any) -> Finding:
        return Finding(self, values)

    TEXT = "{text}"  # for a reader's warning, which no other code acts on
    ALREADY_REPORTED = ""  # the user has had a warning for the same cause

    # Data that do not look like centred Cartesian k-space, and the causes.
    NOT_KSPACE = "{name} {cause}"
    COIL_IMAGES = (
        "looks like coil images, not k-space; if so, pass --coil-images (load's coil_images=True). The arms of a "
        "spiral may look the same, and need their trajectory (--trajectory)"
    )
    UNCENTRED = (
        "looks like uncentred k-space, with its peak at an edge; if so, pass --uncentred (load's uncentred=True)"
    )
    COILS_NOT_FIRST = _NO_PEAK + ", and one along axis 0. Check that the coils come first (--axes)"
    STACK_OF_SLICES = _NO_PEAK + ". For a stack of 2D slices, use reconstruct_batch (or --axes)"
    WRONG_AXES = _NO_PEAK + (
        ". Check that the coils come first (--axes), and that this axis has not been Fourier transformed already. A "
        "radial or spiral scan needs its trajectory (--trajectory)"
    )
    NOT_CARTESIAN = _NO_PEAK + (
        ". Every readout crosses the centre, as in a radial or spiral scan, which is not Cartesian: pass its "
        "trajectory (--trajectory)"
    )
    NO_PHASE = "has lost its phase: it holds only {kept} of each complex sample. Save and read it as complex numbers"
    SPLIT_OBJECT = (
        "gives an object that is split over the image's edges along grid {noun} {axes}, as after a plain fft2 or with "
        "chopped data; if so, pass --shift {axes} (load's shift='{axes}'), or negate every second sample along each "
        "such axis"
    )

    MISREAD = "{cause}"  # by a reader, whose image would be wrong
    REFUSED = "{cause}. To take the data as they are, pass --no-repair"

    # The sampling.
    NO_CALIBRATION_REGION = (
        "kspace has no usable calibration region: its fully sampled centre is {found}, and coil maps need at least "
        "{least} samples along each axis. Check that k-space is centred; pass maps (--maps); or estimate them from a "
        "separate scan with espirit(kspace, calibration=...) (--calibration)"
    )
    LEFT_BLANK = (
        "it has no calibration region, nor has the rest of its slice, so its image is left zero. If the file's frames "
        "are all of one slice, pass --series, or name their axis with --axes"
    )
    TOO_FEW_SHOTS = (
        "the trajectory is too sparse at the centre of k-space to estimate coil maps: they need a block of {least} "
        "cycles per field of view sampled at about the Nyquist spacing, which takes some 8 spokes. Use more shots, "
        "pass maps (--maps), or estimate them from a separate scan with calibration="
    )
    SPARSE_CENTRE = (
        "the trajectory is undersampled even at the centre of k-space, so the coil maps are uncertain, and the image "
        "may hold aliasing; maps from a separate scan would be better"
    )
    UNSAMPLED_CENTRE = (
        "the centre of k-space is not sampled, and lies too far from any sample for these coils to reach it, so the "
        "image may have bright and dark patches. Include the central line, or the calibration lines, in the data; "
        "more iterations (--n-outer 200) help a little"
    )
    GAP_AT_CENTRE = (
        "the trajectory comes no closer to the centre of k-space than {gap:.1f} cycles per field of view, so the image "
        "may have bright and dark patches; add samples that fill the gap"
    )
    TOO_FEW_COILS = (
        "the sampling is even, with an acceleration of {acceleration:.1f}, which {coils} cannot unfold; expect "
        "fold-over. It takes at least as many coils, or irregular sampling"
    )
    DENSITY_WEIGHTED = (
        "kspace has been multiplied by density weights already, which would give an image of edges; pass the samples "
        "as they were acquired. To take them as they are, pass Settings(repair=False) or --no-repair"
    )

    # Estimated maps.
    FOLD_OVER = (
        "one set of maps cannot explain the data, as when the object is larger than the field of view; expect a "
        "fold-over band. Use two: sets=2, or --sets 2"
    )
    ERRATIC_FRAMES = (
        "the maps may be wrong, and leave ghosts: the frames have too small a calibration region of their own, and "
        "their contrast or phase changes too fast to pool them. Pass maps (--maps), or estimate them from a separate "
        "scan (--calibration)"
    )
    SHIFTED_BY_PHASE = (
        "the frames are interleaved and their phase changes, so the data fit several places of the object equally "
        "well; the most central one has been taken. Maps from a separate scan (--maps, --calibration) would settle it"
    )

    # An image that does not explain its data, and the causes.
    WIDESPREAD_MISFIT = "the image leaves {share:.0%} of the data unexplained, far more than their noise: {cause}"
    MUCH_LEFT_OUT = (
        "{share:.0%} of the samples did not fit the others and were left out, so the image may be wrong: {cause}"
    )
    LOCAL_MISFIT = (
        "the image leaves signal of {peak:.0%} of its brightness unexplained near pixel {pixel} (see result.misfit, "
        "or --picture): {cause}"
    )
    MISFIT_AT_EDGE = (
        "the image leaves signal of {peak:.0%} of its brightness unexplained near pixel {pixel}, at the edge; "
        "estimated maps may do better there"
    )
    MAPS_CROP = "the maps are zero there, and may cut off tissue; or {cause}"
    WRONG_MAPS = (
        "the maps may be conjugated, mirrored, transposed, in another coil order, or from another scan; leave them "
        "out, and they are estimated. If that is no better, {cause}"
    )
    REPAIRS_ARE_OFF = "{cause}. Repairs are switched off, and might help"
    CORRUPT_SAMPLES = (
        "the object may fold over (try sets=2, or --sets 2), or the scan may hold motion or lines in the wrong place, "
        "or not match its calibration data"
    )
    WRONG_TRAJECTORY = (
        "the trajectory may have wrong angles, its axes swapped or mirrored, or its shots in another order than "
        "kspace; or the object may reach beyond the field of view (pass a larger grid, and scale the trajectory with "
        "it); or the scan may have motion or gradient delays, or {cause}"
    )
    NO_FIELD_MAP = "need a field map (--field-map)"
    WRONG_FIELD_MAP = "a field map of the wrong sign or unit"

    # The run.
    DIVERGED = "the run did not converge: its data residual grew or swung, from {least:.3f} to {worst:.3f}. {advice}"
    NOT_SETTLED = (
        "the image had not settled after {iterations} iterations: it still moved by {step:.2%} of its brightness in "
        "each. Allow more, as with Settings(n_outer=200) or --n-outer 200. {advice}"
    )
    DENOISER_RESISTS = (
        "the run did not converge on the data: the denoiser keeps the image from explaining {share:.0%} of them. "
        + _CHECK_DENOISER
    )
    CHECK_DENOISER = _CHECK_DENOISER
    CHECK_MAPS = (
        "Check that any maps fit the data; then try less smoothing (--smoothing 0.5) or more PCG steps (--max-pcg 3)"
    )
    NOISE_SCAN_DISAGREES = (
        "the file's noise scan gives a level of {stated:.3g}, and the data show {estimated:.3g}; going by the data. To "
        "insist on a level, give Settings(noise=...) or --noise"
    )
    WAVELET_SELECTED = (
        "{name}={value!r} selects the paper's wavelet as the prior; prior='cosines' (--prior) keeps the default one"
    )
    COMPRESS_COILS = "compress the coils (compress_coils, --coils)"


class FastsbWarning(UserWarning):
    """The result may not be the image that was wanted; the message says why."""


_collected: contextvars.ContextVar[list[Finding] | None] = contextvars.ContextVar("warnings", default=None)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[Finding]]:
    """Gather this thread's warnings in a list, which `warnings.catch_warnings` cannot do safely."""
    findings: list[Finding] = []
    token = _collected.set(findings)
    try:
        yield findings
    finally:
        _collected.reset(token)


def printable(text: str) -> str:
    """The text with its control codes spelled out. Names come from files, and must not drive the terminal."""
    codes_and_line_controls = "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]"
    return re.sub(codes_and_line_controls, lambda found: ascii(found[0])[1:-1], text)


def warn(finding: Finding | str) -> None:
    """Issue a `FastsbWarning` that points at the caller's line outside the package."""
    finding = Code.TEXT(text=finding) if isinstance(finding, str) else finding
    if finding.code is Code.ALREADY_REPORTED:
        return
    if (findings := _collected.get()) is not None:
        findings.append(finding)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(str(finding)), FastsbWarning, stacklevel=level)


def warn_of_misreading(cause: str) -> None:
    """Warn that a file's image is wrong. The command and folder runs refuse such a file."""
    warn(Code.MISREAD(cause=cause))


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    else:
        text = str(error) or type(error).__name__
    return " ".join(text.split())
