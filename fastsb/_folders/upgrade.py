"""Resuming a folder that an earlier release wrote: the receipts of 0.1, and which outputs were wrong."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._folders.job import Job
from fastsb._folders.options import AUXILIARY_FILES, Options
from fastsb._folders.prepared import PreparedScan
from fastsb._folders.report import FileReport, from_record
from fastsb._io import cfl, companions, formats
from fastsb._io.raw.orientation import MOST_TURN
from fastsb._io.readers import ismrmrd
from fastsb._io.save import output_suffix
from fastsb._io.scan import Scan
from fastsb._io.stack import Stack
from fastsb._io.writers import dicom
from fastsb._io.writers.patient_space import slice_spacing
from fastsb._method.noise_profile import noise_profile
from fastsb._pipeline.acquisition import acquire
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.inputs import checked_inputs
from fastsb._pipeline.pooling import has_calibration_region
from fastsb._runtime.team import team
from fastsb._settings import Settings, chooses_length, makes_fit
from fastsb._types import collect_warnings

# Its receipts hold a digest of what differed from these defaults, with the settings in this order.
_SETTINGS_OF_0_1: dict[str, Any] = {
    "mu": None, "smoothing": 1.0, "noise": None, "lam": 3.75, "gamma": 6.25, "tv_weight": 1.0, "wavelet_weight": 1.0,
    "normalize_to": 1.0, "normalize_maps": True, "coil_loss": None, "n_outer": 20, "n_inner": 1, "tol": 0.0,
    "max_pcg": 1, "preconditioner": "circulant", "tv": "isotropic", "wavelet": "db2", "levels": None,
    "undecimated": None, "shrink_coarse": False, "start": "adjoint", "feedback": True,
}  # fmt: skip
_NIFTI = (".nii", ".nii.gz")
_MAGNITUDE_ONLY = (*_NIFTI, ".png")
_SQUARE_ENOUGH = 0.02
_PADDED, _FILTERED = 2 / 3, 10  # a band's share and a profile's fall; short of them, the weights were nearly right
# Words of the readers' notes and warnings, on what 0.1 did not know of.
_MISREAD_BY_0_1 = (
    "are imaging lines, and kept", "images that differ only in", "kept apart along the axis", "multi-band",
    "which the header does not say", "oversampling is missing from the protocol",
)  # fmt: skip
_MISREAD_BY_0_2 = (
    "is turned round", "a residue in the trajectory", "the corners of blades", "one scale for all axes",
    "trajectory is 3D", "never negative", "of the grid, which it then fills", "but not the header's matrix",
    "have no trajectory", "shots are matched",
)  # fmt: skip
_MISREAD_BY_BOTH = (
    "the frames of one coil", "as fastMRI's own images are", "as fastMRI's images are",
    "noise of an earlier measurement",
)  # fmt: skip
_FAILURES_OF_0_2 = ("did not converge", "had not settled", "broke down")  # in its warnings


def _settings_of_0_1(settings: Settings) -> Iterator[dict[str, Any]]:
    """What 0.1 may have recorded for these settings: a value that is today's default was left alone, or chosen."""
    defaults, paper = Settings(), Settings.paper(1)
    for field in dataclasses.fields(settings):
        known = (getattr(defaults, field.name), getattr(paper, field.name))
        if field.name not in _SETTINGS_OF_0_1 and getattr(settings, field.name) not in known:
            return
    changed = {
        name: getattr(settings, name) for name, old in _SETTINGS_OF_0_1.items() if getattr(settings, name) != old
    }
    doubtful = [name for name, value in changed.items() if value == getattr(defaults, name)]
    for count in range(len(doubtful), -1, -1):
        for left_alone in itertools.combinations(doubtful, count):
            yield {name: value for name, value in changed.items() if name not in left_alone}


def _recipes_of_0_1(options: Options, identities: list[object]) -> Iterator[str]:
    """The digests that it may have recorded for these options and inputs."""
    values = {field: getattr(options, field.name) for field in dataclasses.fields(options)}
    changed = {field.name: value for field, value in values.items() if value != field.default}
    if options.share_maps is False:  # which is what it always did
        del changed["share_maps"]
    for name in changed.keys() & set(AUXILIARY_FILES):
        changed[name] = Path(changed[name]).name
    for settings in _settings_of_0_1(options.settings):
        recipe = repr((sorted((changed | {"settings": settings}).items()), identities))
        yield hashlib.sha256(recipe.encode()).hexdigest()


def has_recipe_of_0_1(record: dict[str, Any], options: Options, identities: list[object]) -> bool:
    """Whether a receipt is in its format, and for these options and inputs."""
    return record.get("format") == 1 and str(record.get("recipe")) in _recipes_of_0_1(options, identities)


def misread_in_0_1(scan: Scan, warnings: list[str], output: Path) -> bool:
    """Whether it misread the scan, whose loading gives these `warnings`, in a way that shows in such an output."""
    suffix = output_suffix(output)
    if any(words in text for text in (*scan.notes, *warnings) for words in _MISREAD_BY_0_1):
        return True
    if scan._unwrapped_grid not in (None, scan.grid):
        return True
    return _was_misplaced(scan) if suffix in _NIFTI else suffix in (".cfl", ".hdr") and scan._header is not None


def _was_misplaced(scan: Scan) -> bool:
    """Release 0.1 gave every scan an orientation, took Siemens' directions in ISMRMRD as given, and knew one stack."""
    geometry, header, is_volume = scan._geometry, scan._header, len(scan.grid) == 3
    if geometry is None or geometry.directions is None:
        return True
    if header is None:
        return False
    is_mirrored = header.is_siemens and (is_volume or scan.format == ismrmrd.FORMAT)
    are_parallel = np.allclose(geometry.directions, geometry.directions[0], atol=MOST_TURN)
    has_slabs = is_volume and len(geometry.directions) > 1
    return is_mirrored or any(header.table_offset) or has_slabs or not are_parallel


def _has_wrong_geometry(job: Job, scan: Scan) -> bool:
    """Release 0.1 gave every selection of frames an orientation, and every picture square pixels."""
    suffix, geometry = output_suffix(job.output), scan._geometry
    if suffix in _NIFTI and (geometry is None or geometry.directions is None):
        return True
    is_drawn = suffix == ".png" or job.picture is not None
    return is_drawn and not math.isclose(scan._pixel_aspect, 1, rel_tol=_SQUARE_ENOUGH)


def _has_wrong_phases(job: Job, source: PreparedScan) -> bool:
    """Each frame had maps of its own, and so a phase of its own."""
    estimates_maps = job.options.maps is None and source.scan.coils > 1
    holds_phase = output_suffix(job.output) not in _MAGNITUDE_ONLY or job.maps_output is not None
    return estimates_maps and holds_phase and bool(source.groups.shared_axes)


def _middle_frame(source: PreparedScan) -> Frame:
    return source.groups.read(source.numbers[len(source.numbers) // 2])


def _had_wrong_weight(job: Job, source: PreparedScan) -> bool:
    """Release 0.1 took aliasing for noise in scans without the centre of k-space, such as even lines."""
    if job.options.settings.mu is not None:
        return False
    kspace = _middle_frame(source).kspace
    return bool(kspace.any()) and not has_calibration_region(Frame(kspace))


def _is_readable(job: Job) -> bool:
    """Whether the input is of a known format. If not, nothing can be told of it, nor its output made again."""
    try:
        formats.recognise(job.source)
    except ValueError:
        return False
    return True


def _was_misread(job: Job, source: PreparedScan) -> bool:
    """Whether 0.1 and 0.2 took the scan's axes, its noise, its crop or its mask wrongly."""
    scan, mask = source.source, job.options.mask
    if any(words in note for note in scan.notes for words in _MISREAD_BY_BOTH):
        return True
    if not cfl.AS_TWIXREAD.items().isdisjoint((scan._bart_frames or {}).items()):
        return True
    sides = zip(source.scan.grid, source.scan.image_grid, strict=True)
    if scan._crops_as_fastmri and any(kept % 2 and not length % 2 for length, kept in sides):
        return True
    is_square = scan._readout is None and len(set(scan.grid)) < len(scan.grid)
    return is_square and mask is not None and companions.is_text_vector(mask)


def _was_miswritten(job: Job, scan: Scan) -> bool:
    """They knew of no time step or gap between slices, and stored DICOM as the array lies, with its sets as time."""
    suffix = output_suffix(job.output)
    stack = Stack((), scan.frame_axes, {}, scan.image_grid, np.dtype(np.float32), scan)
    if suffix in _NIFTI:
        return stack.count > stack.slices or slice_spacing(stack) is not None
    return suffix == ".dcm" and (dicom.is_turned(stack) or "set" in scan.frame_axes or slice_spacing(stack) is not None)


def _had_wrong_files(job: Job, source: PreparedScan) -> bool:
    return _was_misread(job, source) or _was_miswritten(job, source.scan)


def was_wrong_in_0_1(job: Job) -> bool:
    """Whether the job's output is one of those that docs/upgrading.md says to make again."""
    with collect_warnings() as warnings:
        source = PreparedScan(job.source, job.options)
        outputs = filter(None, (job.output, job.maps_output, job.picture))
        return (
            any(misread_in_0_1(source.source, warnings, output) for output in outputs)
            or _has_wrong_geometry(job, source.scan)
            or _has_wrong_phases(job, source)
            or _had_wrong_weight(job, source)
            or _had_wrong_files(job, source)
        )


def _misled_weights(source: PreparedScan, settings: Settings) -> bool:
    """Whether the scan has one coil's worth of data, zero-padding, or a filter that hid its noise."""
    with team(1) as workers:
        kspace, sampling, *_ = acquire(workers, checked_inputs([_middle_frame(source)]))
    profile = noise_profile(sampling, kspace)
    if min(profile.live, source.options.coils or profile.live) <= source.sets:
        return True
    is_misread = sampling.band.share < _PADDED or (profile.fall > _FILTERED and settings.noise is None)
    return settings.mu is None and is_misread


def _had_wrong_trajectory(scan: Scan, warnings: list[str]) -> bool:
    """Whether it misread the trajectory of the scan, whose loading gives these `warnings`."""
    return not scan._is_cartesian and any(
        words in text for text in (*scan.notes, *warnings) for words in _MISREAD_BY_0_2
    )


def _had_delays(source: PreparedScan, settings: Settings) -> bool:
    """Whether the scan has gradient delays that a run now corrects."""
    if source.scan._is_cartesian or not (settings.repair and makes_fit(settings)):
        return False
    with team(1) as workers:
        kspace, sampling, *_ = acquire(workers, checked_inputs([_middle_frame(source)]))
    return sampling.without_delays(kspace)[0] is not sampling


def was_wrong_in_0_2(job: Job, report: FileReport | None) -> bool:
    """Whether the job's output, of which 0.2 made this `report`, is one that docs/upgrading.md says to make again."""
    settings = job.options.settings
    if report is not None and any(words in text for text in report.warnings for words in _FAILURES_OF_0_2):
        return True
    stopped_early = settings.prior == "cosines" and settings.max_pcg * settings.n_inner > 1
    if stopped_early and settings.mu is None and chooses_length(settings):
        return True
    may_have_diverged = makes_fit(settings) or not (settings.lam or settings.gamma)
    with collect_warnings() as warnings:
        source = PreparedScan(job.source, job.options)
        if _had_wrong_files(job, source):
            return True
        if _had_wrong_trajectory(source.source, warnings) or _had_delays(source, settings):
            return True
        return may_have_diverged and _misled_weights(source, settings)


def was_made_wrong(job: Job, record: dict[str, Any]) -> bool:
    """Whether the release that wrote this receipt got the job's output wrong."""
    if record.get("format") == 1:
        return _is_readable(job) and was_wrong_in_0_1(job)
    is_of_0_2 = str(record.get("fastsb_version")).startswith("0.2.")
    return is_of_0_2 and _is_readable(job) and was_wrong_in_0_2(job, from_record(record.get("report")))
