"""One file's frames on their way from the reader to an image: selection, preparation, maps and the solve."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastsb._calibration.espirit import espirit
from fastsb._calibration.preparation import compression_matrix, crop_readout, mix_coils, whitening_matrix
from fastsb._checks import arguments
from fastsb._io import companions
from fastsb._io.load import load
from fastsb._io.scan import Frame, Scan
from fastsb._method import footprint
from fastsb._pipeline.options import Options, parse_frames
from fastsb._reconstruct import reconstruct
from fastsb._result import Callback, Result
from fastsb._runtime.centred import to_images
from fastsb._simulation.masks import sampling_mask
from fastsb._types import Array, collect_warnings, warn


class Solved(NamedTuple):
    result: Result
    kspace: Array  # as it was solved
    mixing: Array | None  # from the file's coils to those of `kspace`
    error: float | None  # against the fully sampled image


def _selected(scan: Scan, frames: str | None) -> tuple[Scan, list[int]]:
    """The scan as its output describes it, and the numbers of the frames in it."""
    everything = range(len(scan))
    if frames is None:
        return scan, list(everything)
    try:
        runs = [everything[part] if isinstance(part, slice) else [everything[part]] for part in parse_frames(frames)]
        chosen = [number for run in runs for number in run]
    except IndexError:
        chosen = []
    if not chosen:
        raise ValueError(f"frames {frames} is out of range: the file has {len(scan)}, numbered from 0")
    slices, geometry = scan.frame_axes.get("slice", 1), scan._geometry
    one_stack = len({index // slices for index in chosen}) == 1
    if geometry is not None and geometry.positions is not None:
        positions = geometry.positions[np.array(chosen) % slices] if one_stack else None
        geometry = dataclasses.replace(geometry, positions=positions)
    axes = {"slice" if one_stack else "frame": len(chosen)} if len(chosen) > 1 else {}
    return dataclasses.replace(scan, frame_axes=axes, _geometry=geometry), chosen


def _without_oversampling(scan: Scan, axis: int) -> Scan:
    grid = tuple(max(length // 2, 1) if index == axis else length for index, length in enumerate(scan.grid))
    note = f"readout oversampling removed along grid axis {axis}: {scan.grid[axis]} to {grid[axis]} samples"
    return dataclasses.replace(
        scan, grid=grid, image_grid=tuple(map(min, grid, scan.image_grid)), notes=(*scan.notes, note)
    )


def zero_filled(kspace: Array, maps: Array) -> Array:
    """The magnitude of the coil images, combined with the maps."""
    sets = maps.reshape(-1, *kspace.shape)
    combined, power = np.zeros((len(sets), *kspace.shape[1:]), complex), np.zeros((len(sets), *kspace.shape[1:]))
    for coil, data in enumerate(kspace):
        combined += sets[:, coil].conj() * to_images(data, range(data.ndim))
        power += abs(sets[:, coil]).astype(float) ** 2
    return np.asarray(np.linalg.norm(combined / np.where(power > 0, power, 1), axis=0))


class FramePipeline:
    """Opens a file and what goes with it, and then solves any of its frames, on any thread."""

    def __init__(self, path: Path, options: Options) -> None:
        self._options = options
        self._source = scan = load(
            path,
            variable=options.variable,
            axes=options.axes,
            coil_images=options.coil_images,
            uncentred=options.uncentred,
        )
        self._mask = None if options.mask is None else companions.load_mask(options.mask, scan)
        self._readout = scan._readout
        if options.readout is not None:
            rank = len(scan.grid)
            self._readout = arguments.integer("readout", options.readout, -rank, rank - 1) % rank
        if options.remove_oversampling:
            if any("oversampling removed" in note for note in scan.notes):
                raise ValueError("its readout oversampling is removed on reading; leave out --remove-oversampling")
            self._readout = int(np.argmax(scan.grid)) if self._readout is None else self._readout
            scan = _without_oversampling(scan, self._readout)
        self._maps: Callable[[int], Array] | None = None
        self.sets = options.sets
        if options.maps is not None:
            self._maps, self.sets = companions.load_maps(options.maps, scan)
        self._calibration = None
        if options.calibration is not None:
            file, variable = companions.split_variable(options.calibration)
            self._calibration = load(
                file, variable=variable, coil_images=options.coil_images, uncentred=options.uncentred
            )
            if self._calibration.coils != scan.coils or len(self._calibration) not in (1, len(scan)):
                raise ValueError(f"calibration must have the scan's {scan.coils} coils, and 1 or {len(scan)} frames")
        self._whitening: Array | None = None
        if options.noise_scan is not None:
            if scan.whitening is not None:
                raise ValueError("it is whitened with its own noise scan; leave out --noise-scan")
            covariance = companions.load_covariance(options.noise_scan, scan.coils)
            self._whitening, _ = whitening_matrix(covariance, scan.coils)
        self._pattern = None
        if options.undersample is not None:
            self._pattern = sampling_mask(
                scan.grid, options.acceleration, pattern=options.undersample, calibration=options.calibration_size,
                readout=self._readout or 0, seed=options.seed,
            )  # fmt: skip
        self.scan, self.numbers = _selected(scan, options.frames)
        shape, single = (min(scan.coils, options.coils or scan.coils), *scan.grid), np.dtype(np.complex64)
        footprint.require_reconstruction(shape, self.sets, single, options.settings, copies=1)
        self.frame_bytes = footprint.reconstruction_bytes(shape, self.sets, single, options.settings, copies=1)

    def _read(self, number: int) -> Frame:
        frame = self._source[number]
        kspace, calibration = frame.kspace, frame.calibration
        if self._mask is not None:
            kspace = np.where(self._mask(number), kspace, 0)
        if self._calibration is not None:
            calibration = self._calibration[number % len(self._calibration)].kspace
            if self._calibration.whitening is not None:
                calibration = mix_coils(np.linalg.pinv(self._calibration.whitening), calibration)
            if self._source.whitening is not None:
                calibration = mix_coils(self._source.whitening, calibration)
        if self._options.remove_oversampling and self._readout is not None:
            axis = 1 + self._readout
            kspace = crop_readout(arguments.finite("kspace", kspace), axis, self.scan.grid[self._readout])
            if calibration is not None:
                calibration = crop_readout(calibration, axis, calibration.shape[axis] // 2)
        return Frame(kspace, calibration, frame.noise)

    def solve(self, number: int, threads: int, callback: Callback) -> Solved:
        options, frame = self._options, self._read(number)
        full, calibration, noise = frame.kspace, frame.calibration, frame.noise
        del frame
        mixing = self._whitening
        if mixing is not None:
            full = mix_coils(mixing, arguments.finite("kspace", full))
        if options.coils is not None or options.energy is not None:
            seen = arguments.finite("kspace", full) if self._pattern is None else full[:, self._pattern]
            compression = compression_matrix(seen, options.coils, options.energy)
            full, mixing = mix_coils(compression, full), compression if mixing is None else compression @ mixing
        if calibration is not None and mixing is not None:
            calibration = mix_coils(mixing, calibration)
        if self._source.whitening is not None:
            mixing = self._source.whitening if mixing is None else mixing @ self._source.whitening

        def maps_for(kspace: Array) -> Array | None:
            if self._maps is not None:
                maps = self._maps(number) if mixing is None else mix_coils(mixing, self._maps(number), 1)
                return maps[0] if len(maps) == 1 else maps
            if self.sets > 1 or (calibration is not None and len(kspace) > 1):
                return espirit(kspace, sets=self.sets, calibration=calibration, threads=threads)
            return None

        settings = options.settings
        if settings.noise is None and noise is not None:
            settings = dataclasses.replace(settings, noise=noise)
        kspace = full if self._pattern is None else full * self._pattern
        result = reconstruct(kspace, maps_for(kspace), settings=settings, threads=threads, callback=callback)
        if self._pattern is None:
            return Solved(result, kspace, mixing, None)
        if (share := full.any(0).mean()) < 0.6:
            warn(f"only {share:.0%} of its k-space is sampled, so it is no true reference for --undersample")
        with collect_warnings():  # they repeat those of the undersampled maps
            maps = maps_for(full)
            if maps is None:
                maps = np.ones_like(full) if len(full) == 1 else espirit(full, threads=threads)
        reference = zero_filled(full, maps)
        magnitude = np.linalg.norm(result.image.reshape(-1, *reference.shape).astype(complex), axis=0)
        error = np.linalg.norm(magnitude - reference) / (np.linalg.norm(reference) or 1)
        return Solved(result, kspace, mixing, float(error))
