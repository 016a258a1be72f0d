"""A file and what goes with it, as frames that are ready to be solved."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._checks import appearance, arguments
from fastsb._checks.trajectory import joined_lengths, listed_lengths, places_in_shots
from fastsb._coils import compression_matrix, crop_readout, mix_coils, sampled_points, whitening_matrix
from fastsb._findings import Code, Finding, collect_warnings, warn
from fastsb._folders.options import Options, selected
from fastsb._io import companions, formats
from fastsb._io.companions import load_field_map
from fastsb._io.conversions import binned
from fastsb._io.load import load_for_maps
from fastsb._io.references import Reference, load_reference, warn_if_undersampled
from fastsb._io.scan import TIME_AXES, Frame, Scan, frames_along, masked, mixed, place_of, series_axis, within_slice
from fastsb._method import footprint
from fastsb._method.sampling import acceleration_of
from fastsb._pipeline.planner import Group, Planner
from fastsb._runtime.centred import nearest_indices, root_sum_of_squares
from fastsb._simulation.sampling import sampling_mask
from fastsb._types import Array

_PARTIAL_FOURIER = 1.43  # the acceleration that it gives alone, at most
_WRONG_IMAGE = (Code.MISREAD, Code.WIDESPREAD_MISFIT)
_PLAIN_FORMATS = (formats.NPY, formats.NPZ, formats.MAT, formats.MAT73, formats.HDF5)
_READING_OPTIONS = ("variable", "axes", "coil_images", "uncentred", "shift", "trajectory", "grid", "voxel_size")


def load_as_chosen(path: Path, choices: Any, maps: str | None = None, may_pad: bool = True) -> Scan:
    """`choices` has the reading options as attributes."""
    given = {name: getattr(choices, name) for name in _READING_OPTIONS}
    return load_for_maps(
        path, maps, may_pad=may_pad, **{name: value for name, value in given.items() if value is not None}
    )


def _may_pad(options: Options) -> bool:
    """Tell whether a partial echo may be zero-padded. A mask or weights refer to the array as it is stored."""
    return options.settings.repair and options.mask is None and options.weights is None


def _without_oversampling(scan: Scan, axis: int) -> Scan:
    grid = tuple(max(length // 2, 1) if index == axis else length for index, length in enumerate(scan.grid))
    note = f"readout oversampling removed along grid axis {axis}: {scan.grid[axis]} to {grid[axis]} samples"
    image_grid = tuple(map(min, grid, scan.image_grid))
    return dataclasses.replace(scan, grid=grid, image_grid=image_grid, notes=(*scan.notes, note), reach=None)


def _has_guessed_axes(scan: Scan, options: Options) -> bool:
    return options.axes is None and scan.format in _PLAIN_FORMATS


def _as_one_slice(scan: Scan, options: Options) -> Scan:
    """A plain array's frames are only guessed to be slices, and a request to join them says otherwise."""
    if options.series in ("auto", "time") and series_axis(scan.frame_axes) == "frame":  # the output gets a time axis
        axes = {"repetition" if name == "frame" else name: length for name, length in scan.frame_axes.items()}
        return dataclasses.replace(scan, frame_axes=axes)
    is_guess = _has_guessed_axes(scan, options) and list(scan.frame_axes) == ["slice"]
    if not is_guess or not (options.series or options.share_maps):
        return scan
    name = "repetition" if options.series in (None, "auto", "time") else str(options.series)
    note = f"its {len(scan)} frames are taken as one slice, counted by {name}"
    return dataclasses.replace(scan, frame_axes={name: len(scan)}, notes=(*scan.notes, note))


def _series_axis(scan: Scan, options: Options) -> str | None:
    if options.series not in (None, "auto"):
        meant = TIME_AXES if options.series == "time" else (options.series,)
        if options.series == "phase" and (scan.bart_frames or {}).get("set"):
            meant = ("phase", "set")  # earlier releases gave that name to BART's dimension 11, whatever it held
        if (named := next((name for name in meant if name in scan.frame_axes), None)) is None:
            found = f"its frames are counted by {', '.join(scan.frame_axes)}" if scan.frame_axes else "it has one frame"
            raise ValueError(f"it has no {options.series} axis for --series; {found}")
        return named
    if options.spokes_per_frame is not None:
        return "repetition" if "repetition" in scan.frame_axes else None
    if options.series is None:
        return None
    if (axis := series_axis(scan.frame_axes)) is None:
        advice = "; if an axis is time, name it with --axes" if _has_guessed_axes(scan, options) else ""
        warn(
            "--series found no phases, repetitions or contrasts to join, so each frame is reconstructed on its own"
            + advice
        )
    return axis


def _product(*matrices: Array | None) -> Array | None:
    product = None
    for matrix in matrices:
        if matrix is not None:
            product = matrix if product is None else product @ matrix
    return product


class PreparedScan:
    """Opens a file and its auxiliary files, and then prepares any of its frames, on any thread."""

    def __init__(self, path: Path, options: Options, slices_at_once: int = 1) -> None:
        self.options = options
        with collect_warnings() as findings:
            scan = _as_one_slice(load_as_chosen(path, options, options.maps, _may_pad(options)), options)
        self.refuse_wrong_image(findings)
        for finding in findings:
            warn(finding)
        if not scan.is_cartesian:
            options.check_for_trajectory()
        if options.spokes_per_frame is not None:
            if scan.is_cartesian:
                raise ValueError("--spokes-per-frame needs a scan with a trajectory; pass it with --trajectory")
            scan = binned(scan, options.spokes_per_frame, slices_at_once)
        self.source = scan
        self._mask = None if options.mask is None else companions.load_mask(options.mask, scan)
        self._weights = None if options.weights is None else companions.load_weights(options.weights, scan)
        self._readout = self._readout_axis(scan)
        if options.remove_oversampling and self._readout is not None:
            scan = _without_oversampling(scan, self._readout)
        self._open_auxiliary_files(scan)

        self.series_axis = _series_axis(scan, options)
        self.planner = Planner(scan, self._sampled, options.share_maps, self.series_axis, slices_at_once)
        notes = [*scan.notes]
        if self.series_axis is not None:
            notes.append(
                f"the {scan.frame_axes[self.series_axis]} frames along {self.series_axis} are solved as one series"
            )
        elif self._sampling_varies():
            notes.append("its frames are undersampled in different ways, so --series should give better images")
        if options.share_maps and len(scan) > 1 and not within_slice(scan.frame_axes):
            warn("its frames are slices, and each slice keeps its own maps; if they are not, name the axis with --axes")
        if set(shared_axes := self.planner.shared_axes) - {self.series_axis} and self._maps is None and scan.coils > 1:
            notes.append(f"one estimate of the maps serves every {' and '.join(shared_axes)} of a slice")
        self.scan, self.numbers = selected(dataclasses.replace(scan, notes=tuple(notes)), options.frames)
        self.middle = self.numbers[len(self.numbers) // 2]  # the frame that stands for all
        self.positions: dict[int, list[int]] = {}  # of each frame in the output, which may hold one twice
        for position, number in enumerate(self.numbers):
            self.positions.setdefault(number, []).append(position)
        self.tasks = self.planner.schedule(self.numbers)
        self._patterns = self._undersampling()
        self.task_bytes = self._memory_needed()

    def _sampling_varies(self) -> bool:
        """Tell whether the last two frames of what could be a series are undersampled in different ways."""
        if (axis := series_axis(self.source.frame_axes)) is None or self.options.frames is not None:
            return False
        with collect_warnings():  # they come up in each frame's turn
            pair = [self.source[number] for number in frames_along(self.source.frame_axes, 0, [axis])[-2:]]
        first, second = (
            sampled_points(frame.kspace) if frame.trajectory is None else frame.trajectory for frame in pair
        )
        is_undersampled = not self.source.is_cartesian or min(map(acceleration_of, (first, second))) > _PARTIAL_FOURIER
        return is_undersampled and not np.array_equal(first, second)

    def _readout_axis(self, scan: Scan) -> int | None:
        axis, rank = scan.readout, len(scan.grid)
        if self.options.readout is not None:
            axis = arguments.integer("readout", self.options.readout, -rank, rank - 1) % rank
        if not self.options.remove_oversampling:
            return axis
        if scan.oversampling_removed:
            raise ValueError("its readout oversampling is removed on reading; leave out --remove-oversampling")
        return int(np.argmax(scan.grid)) if axis is None else axis

    def _open_auxiliary_files(self, scan: Scan) -> None:
        options = self.options
        self._maps: Callable[[int], Array] | None = None
        self.sets = options.sets or 1
        if options.maps is not None:
            self._maps, self.sets = companions.load_maps(options.maps, scan)
        self._field_map = None if options.field_map is None else load_field_map(options.field_map, scan)
        self._calibration = None
        if options.calibration is not None:
            file, variable = formats.split_variable(options.calibration)
            alike = dataclasses.replace(options, variable=variable, axes=None, voxel_size=None)
            self._calibration = companions.fit_calibration(load_as_chosen(file, alike, may_pad=False), self.source)
        self._whitening: Array | None = None
        if options.noise_scan is not None:
            if scan.whitening is not None:
                raise ValueError("it is whitened with its own noise scan; leave out --noise-scan")
            covariance = companions.load_covariance(options.noise_scan, scan.coils)
            self._whitening, _ = whitening_matrix(covariance, scan.coils)
        self.reference = None
        if options.reference is not None:
            whitened = dataclasses.replace(scan, whitening=_product(self._whitening, scan.whitening))
            self.reference = load_reference(options.reference, whitened)
        elif options.undersample is not None:
            self.reference = Reference(self._full_image, is_of_coils=True)

    def _full_image(self, number: int) -> Array:
        warn_if_undersampled(kspace := self._read(number).kspace)
        return self.scan.crop(root_sum_of_squares(kspace))

    def _memory_needed(self) -> int:
        options, single = self.options, np.dtype(np.complex64)
        shape = (min(self.scan.coils, options.coils or self.scan.coils), *self.scan.grid)
        frames = self.source.frame_axes.get(self.series_axis or "", 1)
        problem = (shape, self.sets, single, options.settings, 1, frames)
        footprint.require_reconstruction(*problem)
        return footprint.reconstruction_bytes(*problem)

    def _read(self, number: int) -> Frame:
        frame = masked(self.source[number], None if self._mask is None else self._mask(number))
        kspace, calibration = frame.kspace, frame.calibration
        if self._calibration is not None:
            calibration = self._calibration(number)
        if self.options.remove_oversampling and self._readout is not None:
            axis = 1 + self._readout
            kspace = crop_readout(arguments.finite("kspace", kspace), axis, self.scan.grid[self._readout])
            if calibration is not None:
                calibration = crop_readout(calibration, axis, calibration.shape[axis] // 2)
        times = frame.sample_times if self._field_map is None else self._sample_times(number, frame)
        frame = dataclasses.replace(frame, kspace=kspace, calibration=calibration, sample_times=times)
        return mixed(frame, self._whitening)

    def _sample_times(self, number: int, frame: Frame) -> Array:
        """Return the file's own times, or those that `--dwell-time` gives, counted from the start of each shot."""
        if self.options.dwell_time is None:
            if frame.sample_times is None:
                raise ValueError("it states no dwell time, which --field-map needs; give --dwell-time in microseconds")
            return frame.sample_times
        shots, samples, rank = np.shape(frame.trajectory)  # type: ignore[arg-type]
        points = np.reshape(frame.trajectory, (-1, rank))  # type: ignore[arg-type]
        if self.source.readout_lengths is not None:
            lengths = joined_lengths(points, self.source.readout_lengths(number))
        else:
            lengths = joined_lengths(points, np.full(shots, samples)) if shots > 1 else listed_lengths(points)
        return places_in_shots(lengths).reshape(shots, samples) * (self.options.dwell_time * 1e-6)

    def _undersampling(self) -> Array | None:
        """What `undersample` keeps: one mask, or one for each frame of a series."""
        options = self.options
        if options.undersample is None:
            return None
        return sampling_mask(
            self.scan.grid, options.acceleration, pattern=options.undersample, calibration=options.calibration_size,
            readout=self._readout or 0, seed=options.seed, frames=self.source.frame_axes.get(self.series_axis or ""),
        )  # fmt: skip

    def _pattern(self, number: int) -> Array | None:
        if self._patterns is None or self.series_axis is None:
            return self._patterns
        return np.asarray(self._patterns[place_of(self.source.frame_axes, number)[self.series_axis]])

    def _sampled(self, number: int) -> Frame:
        return masked(self._read(number), self._pattern(number))

    def refuse_wrong_image(self, findings: Iterable[Finding]) -> None:
        """Raise for any finding that shows the image to be wrong, unless the data are to be taken as they are."""
        for finding in findings:
            if finding.code in _WRONG_IMAGE and self.options.settings.repair:
                raise ValueError(str(Code.REFUSED(cause=finding)))

    def _check_appearance(self, frame: Frame) -> None:
        """Refuse what does not look like k-space. A raw file's axes are known, however flat its k-space is."""
        if frame.trajectory is None and self.options.settings.repair and np.isfinite(frame.kspace).all():
            cause = appearance.diagnose(frame.kspace, sampled_points(frame.kspace))
            if cause and not (self.source.format in formats.RAW and "axis" in cause.values):
                raise ValueError(str(Code.REFUSED(cause=Code.NOT_KSPACE(name="it", cause=cause))))

    def prepare(self, numbers: Sequence[int]) -> Group:
        """Read, mask, whiten and compress the frames of one task, and find their maps."""
        options = self.options
        group = self.planner.group(numbers, needs_maps=self._maps is None)
        if self.middle in numbers:
            self._check_appearance(group.frames[numbers.index(self.middle)])
        frames, shared, compresses = group.frames, group.shared, options.coils is not None or options.energy is not None
        if compresses and shared is None and self.planner.shared_axes:
            shared = self.planner.calibration(numbers[0])

        compression = None
        if compresses and shared is not None:
            compression = shared.compression(options.coils, options.energy)
            shared = shared.mixed(compression)
        elif compresses:
            samples = [arguments.finite("kspace", frame.kspace) for frame in frames]
            compression = compression_matrix(samples, options.coils, options.energy)
        frames = [mixed(frame, compression) for frame in frames]

        mixing, maps = _product(compression, self._whitening, self.source.whitening), None
        if self._maps is not None:
            maps = self._maps(numbers[0])
            maps = maps if mixing is None else mix_coils(mixing, maps, 1)
            maps = maps[0] if len(maps) == 1 else maps
        field_map = self._field_map and self._field_map(numbers[0])
        if self._field_map and len(numbers) > 1 and not np.array_equal(field_map, self._field_map(numbers[-1])):  # type: ignore[arg-type]
            warn("the frames of a series share one field map, so the first frame's is taken for all")
        each = self._weights and list(map(self._weights_of, numbers))
        weights = each if group.is_series or not each else each[0]
        return Group(frames, maps, None, group.is_series, group.shared and shared, field_map, None, mixing, weights)

    def _weights_of(self, number: int) -> Array:
        assert self._weights is not None
        weights, axis = self._weights(number), self._readout
        if self.options.remove_oversampling and axis is not None:
            return weights.take(nearest_indices(weights.shape[axis], self.scan.grid[axis]), axis)
        return weights
