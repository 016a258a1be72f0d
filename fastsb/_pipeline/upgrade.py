"""Resuming a folder that an earlier release wrote: the receipts of 0.1, and which outputs were wrong."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fastsb._checks import arguments
from fastsb._io import formats
from fastsb._io.pictures import pixel_aspect
from fastsb._io.save import output_suffix
from fastsb._io.scan import Frame, Scan
from fastsb._method import inputs
from fastsb._method.noise_profile import noise_profile
from fastsb._method.solve import sampling_of
from fastsb._pipeline.job import Job
from fastsb._pipeline.options import AUXILIARY_FILES, Options
from fastsb._pipeline.pooling import has_calibration_region
from fastsb._pipeline.prepared import PreparedScan
from fastsb._pipeline.report import FileReport
from fastsb._runtime.team import team
from fastsb._settings import Settings, chooses_length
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
_FAILURES_OF_0_2 = ("did not converge", "had not settled", "broke down")  # in its warnings


def _settings_of_0_1(settings: Settings) -> Iterator[dict[str, Any]]:
    """What it may have recorded for these settings: a value that is today's default was left alone then, or chosen."""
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


def recipes_of_0_1(options: Options, identities: list[object]) -> Iterator[str]:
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


def _has_wrong_geometry(job: Job, scan: Scan) -> bool:
    """It gave every NIfTI file an orientation, and every picture square pixels."""
    suffix, geometry = output_suffix(job.output), scan._geometry
    if suffix in _NIFTI and (geometry is None or geometry.directions is None):
        return True
    is_drawn = suffix == ".png" or job.picture is not None
    return is_drawn and not math.isclose(pixel_aspect(scan), 1, rel_tol=_SQUARE_ENOUGH)


def _has_wrong_phases(job: Job, source: PreparedScan) -> bool:
    """Each frame had maps of its own, and so a phase of its own."""
    estimates_maps = job.options.maps is None and source.scan.coils > 1
    holds_phase = output_suffix(job.output) not in _MAGNITUDE_ONLY or job.maps_output is not None
    return estimates_maps and holds_phase and bool(source.groups.shared_axes)


def _middle_frame(source: PreparedScan) -> Frame:
    return source.groups.read(source.numbers[len(source.numbers) // 2])


def _had_wrong_weight(job: Job, source: PreparedScan) -> bool:
    """Without the centre of k-space, as with even lines and a separate reference, it took aliasing for noise."""
    if job.options.settings.mu is not None:
        return False
    kspace = _middle_frame(source).kspace
    return bool(kspace.any()) and not has_calibration_region(Frame(kspace))


def _is_readable(job: Job) -> bool:
    """If not, none of the cases can be told, and the output could not be made again."""
    try:
        formats.recognise(job.source)
    except ValueError:
        return False
    return True


def was_wrong_in_0_1(job: Job) -> bool:
    """docs/upgrading.md names these cases."""
    if not _is_readable(job):
        return False
    with collect_warnings():
        source = PreparedScan(job.source, job.options)
        outputs = filter(None, (job.output, job.maps_output, job.picture))
        return (
            any(map(source.source._was_wrong_in_0_1, outputs))
            or _has_wrong_geometry(job, source.scan)
            or _has_wrong_phases(job, source)
            or _had_wrong_weight(job, source)
        )


def _misled_weights(source: PreparedScan, settings: Settings) -> bool:
    """Whether the scan has one coil's worth of data, zero-padding, or a filter that hid its noise."""
    frame = _middle_frame(source)
    given = inputs.one_frame(frame.kspace, None, None, frame.trajectory, frame._grid)
    kspace = [arguments.as_complex("kspace", given.kspace[0])]
    with team(1) as workers:
        sampling, _ = sampling_of(workers, given, kspace)
    profile = noise_profile(sampling, kspace)
    if min(profile.live, source.options.coils or profile.live) <= source.sets:
        return True
    is_misread = sampling.band.is_padded or (profile.is_filtered and settings.noise is None)
    return settings.mu is None and is_misread


def was_wrong_in_0_2(job: Job, report: FileReport | None) -> bool:
    """docs/upgrading.md names these cases. `report` is the one that it made."""
    settings = job.options.settings
    if not _is_readable(job):
        return False
    if report is not None and any(words in text for text in report.warnings for words in _FAILURES_OF_0_2):
        return True
    stopped_early = settings.prior == "cosines" and settings.max_pcg * settings.n_inner > 1
    if stopped_early and settings.mu is None and chooses_length(settings):
        return True
    may_have_diverged = settings.mu is None or settings.start == "fit" or not (settings.lam or settings.gamma)
    with collect_warnings():
        return may_have_diverged and _misled_weights(PreparedScan(job.source, job.options), settings)
