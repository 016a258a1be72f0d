"""Placing a raw file's readouts on a grid."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from fastsb._coils import crop_lines, whole_readouts
from fastsb._findings import warn
from fastsb._io.arrays.stored import require_room
from fastsb._io.raw import ordering
from fastsb._io.raw.geometry import place_slices
from fastsb._io.raw.header import Header, Triple
from fastsb._io.raw.placement import Placement, place_counters, place_readout
from fastsb._io.raw.readouts import (
    CALIBRATION,
    FRAME_COUNTERS,
    IMAGE,
    ByFrame,
    Fetch,
    Frames,
    RawFile,
    frame_of,
    is_imaging,
    label,
    measure_noise,
    select,
    usable_counts,
    usable_readouts,
)
from fastsb._io.scan import Frame, Scan
from fastsb._runtime.centred import nearest_indices
from fastsb._types import Array, Shape

_BLOCK_SAMPLES = 1 << 16


def fill_lines(kspace: Array, places: Array, rows: Array, fetch: Fetch, length: int, whitening: Array | None) -> float:
    """Put each row's readout at its place in (coils, lines, kept), and return the factor by which means lower noise.

    A line is `length` samples long until its oversampling is removed.
    """
    coils, _, kept = kspace.shape
    order = np.argsort(places, kind="stable")
    rows = rows[order]
    acquired, firsts, slots = np.unique(places[order], return_index=True, return_inverse=True)
    starts = length // 2 - rows["centre"]
    positions = np.arange(length, dtype=starts.dtype)
    sampled = (positions >= starts[:, None]) & (positions < (starts + usable_counts(rows))[:, None])
    counts, noise_factor = None, 1.0
    if len(acquired) < len(rows):
        counts = np.add.reduceat(sampled, firsts, dtype=np.float32)
        sampled = counts > 0
        noise_factor = math.sqrt(np.mean(1 / counts[sampled]))
    shape = (max(min(_BLOCK_SAMPLES // (coils * length), len(acquired)), 1), coils, length)
    matrix = None if whitening is None else whitening.astype(np.complex64)
    for block, lines in _sums(usable_readouts(rows, fetch), slots, starts, np.empty(shape, np.complex64)):
        if counts is not None:
            lines /= np.maximum(counts[block, None], 1)
        if kept < length:
            if (sampled[block] & (lines[:, 0] == 0)).any():  # a writer may pad with zeros
                sampled[block] = lines.any(1)
            lines = crop_lines(lines, kept)
        if not np.isfinite(lines.view(np.float32)).all():
            raise ValueError("its readouts contain NaN or infinity")
        kspace[:, acquired[block]] = (lines if matrix is None else matrix @ lines).swapaxes(0, 1)
    if kept < length and not sampled.all():
        line, sample = np.nonzero(~whole_readouts(sampled, -1)[:, nearest_indices(length, kept)])
        kspace[:, acquired[line], sample] = 0
    return noise_factor


def _sums(readouts: Iterator[Array], slots: Array, starts: Array, buffer: Array) -> Iterator[tuple[slice, Array]]:
    """Blocks of (lines, coils, samples) in `buffer`, and which lines they are. `slots` has each readout's line."""
    step, length, filled = len(buffer), buffer.shape[2], -1
    placed = zip(slots.tolist(), starts.tolist(), readouts, strict=True)
    for number, block in itertools.groupby(placed, lambda each: each[0] // step):
        for slot, start, data in block:
            line = buffer[slot % step]
            if slot == filled:
                line[:, start : start + data.shape[1]] += data
            else:
                if data.shape[1] < length:
                    line[:] = 0
                line[:, start : start + data.shape[1]] = data
            filled = slot
        yield slice(number * step, filled + 1), buffer[: filled % step + 1]


@dataclasses.dataclass(frozen=True)
class _Block:
    """Where readouts go in (coils, partitions, lines, samples)."""

    partitions: Placement
    lines: Placement
    samples: Placement
    oversampling: float  # of the readout, to be removed

    @property
    def kept(self) -> int:
        return max(round(self.samples.length / self.oversampling), 1)

    @property
    def grid(self) -> Shape:
        return (self.partitions.length, self.lines.length, self.kept)[self.partitions.length == 1 :]

    @property
    def unwrapped_grid(self) -> Shape:
        """The grid with room for a point that overruns it, and else wraps round."""
        partitions, lines, samples = (
            axis.length + 2 * axis.overrun for axis in (self.partitions, self.lines, self.samples)
        )
        return (partitions, lines, max(round(samples / self.oversampling), 1))[-len(self.grid) :]

    def _places(self, rows: Array) -> Array:
        """Each readout's index among the lines of all partitions."""
        partitions = (rows["partition"].astype(np.intp) + self.partitions.shift) % self.partitions.length
        return np.asarray(partitions * self.lines.length + (rows["line"] + self.lines.shift) % self.lines.length)

    def reach(self, rows: Array) -> int:
        """At most so many points of the grid are sampled by all these readouts together."""
        nearest = nearest_indices(self.samples.length, self.kept) - self.samples.length // 2
        covered = (nearest >= -rows["centre"].max()) & (nearest < (usable_counts(rows) - rows["centre"]).max())
        return len(np.unique(self._places(rows))) * int(covered.sum())

    def fill(self, rows: Array, fetch: Fetch, coils: int, whitening: Array | None) -> tuple[Array, float]:
        """The k-space, each sample the mean of its own readouts, and the factor by which that lowers the noise."""
        require_room((coils, self.partitions.length, self.lines.length, self.samples.length))
        kspace = np.zeros((coils, self.partitions.length * self.lines.length, self.kept), np.complex64)
        averaging = fill_lines(kspace, self._places(rows), rows, fetch, self.samples.length, whitening)
        return kspace.reshape(coils, *self.grid), averaging


def _split_calibration(rows: Array, header: Header) -> tuple[Array, Array]:
    """The readouts that belong in the image, and those of a separate calibration scan."""
    imaging = rows[is_imaging(rows)]
    rows = rows[rows["coils"] == imaging["coils"][0]]
    only_calibration = rows[rows["kind"] == CALIBRATION]
    separate = header.separate_calibration
    if separate is None and len(only_calibration):  # an embedded block only fills the gaps between imaging lines
        fields = ["line", "partition", *FRAME_COUNTERS]
        separate = not set(imaging[fields].tolist()).isdisjoint(only_calibration[fields].tolist())
    unlike = any(np.setdiff1d(only_calibration[name], imaging[name]).size for name in ("samples", "space"))
    if separate or unlike:
        return imaging, only_calibration
    return rows[rows["kind"] >= IMAGE], only_calibration[:0]


def _has_volumes(rows: Array) -> bool:
    frames = label(*(rows[name] for name in FRAME_COUNTERS))
    return len(np.unique(label(frames, rows["partition"]))) > len(np.unique(frames))


def _place(raw: RawFile, image: Array) -> _Block:
    """The header proposes, and the signal of one frame confirms."""
    header, sample = raw.header, select(image, frame_of(image[len(image) // 2]))
    readouts = (data.astype(complex) for data in usable_readouts(sample, raw.fetch))
    energies = np.array([np.vdot(readout, readout).real for readout in readouts])
    if header.is_placed:
        samples, lines, partitions = (Placement(length, 0) for length in header.encoded)
    else:
        lines, partitions = (
            place_counters(name, image[name], header.encoded[axis], header.centres[axis - 1], sample[name], energies)
            for axis, name in ((1, "line"), (2, "partition"))
        )
        samples = place_readout(image, header.encoded[0])
    block = _Block(partitions, lines, samples, header.oversampling(0))
    require_room((int(image["coils"][0]), partitions.length, lines.length, block.samples.length))
    ordering.check(raw, image, sample, energies, lines.doubt)
    return block


def _unstated_oversampling(header: Header, block: _Block) -> float:
    """The factor by which the readouts exceed a header that gives the base matrix. Its pixels are the squarer ones."""
    base = header.encoded[0] or header.recon[0]
    if block.oversampling > 1 or not base or block.samples.length < 1.2 * base or block.lines.doubt:
        return 1.0
    width, height = header.encoded_fov[:2] if all(header.encoded_fov[:2]) else (1.0, 1.0)
    line_spacing = height / block.lines.length
    as_stated, as_sampled = (abs(math.log(width / n / line_spacing)) for n in (base, block.samples.length))
    return block.samples.length / base if as_stated < as_sampled else 1.0


def _voxel(header: Header, block: _Block, unstated: float) -> Triple:
    lengths = (block.samples.length / unstated, block.lines.length, block.partitions.length)
    x, y, z = (fov / length for fov, length in zip(header.encoded_fov, lengths, strict=True))
    if block.oversampling > 1 and header.recon_fov[0]:
        x = header.recon_fov[0] / block.kept
    return x, y, z or 1.0


def cartesian_scan(raw: RawFile, notes: list[str]) -> Scan:
    header, fetch = raw.header, raw.fetch
    image, separate = _split_calibration(raw.rows, header)
    coils, frames = int(image["coils"][0]), Frames(image, header.is_framed)
    block = _place(raw, image)
    if block.partitions.length == 1 and _has_volumes(separate):
        warn("its calibration scan is a volume and its image a slice, so the calibration scan is left out")
        separate = separate[:0]
    unstated = _unstated_oversampling(header, block)
    for doubt in filter(None, (block.partitions.doubt, block.samples.doubt * (unstated == 1))):
        warn(doubt)
    calibration_samples = place_readout(separate, 0) if len(separate) else block.samples
    is_cropped = block.kept < block.samples.length
    whitening, level = measure_noise(raw, image, is_cropped or unstated > 1)
    imaging, separate_scans, embedded = map(ByFrame, (image, separate, image[image["kind"] >= CALIBRATION]))

    @functools.lru_cache(1)  # the frames of a slice follow each other, and mostly have one calibration
    def read_calibration(is_separate: bool, **counters: int) -> Array:
        if not is_separate:
            return block.fill(imaging.own(counters), fetch, coils, whitening)[0]
        rows = separate_scans.own(counters)
        partitions, lines = (
            Placement(int(np.ptp(rows[name])) + 1, -int(rows[name].min())) for name in ("partition", "line")
        )
        own_block = _Block(partitions, lines, calibration_samples, block.oversampling)
        kspace = own_block.fill(rows, fetch, coils, whitening)[0]
        return kspace.reshape(coils, *(1, *kspace.shape[1:])[-len(block.grid) :])

    def calibration(own: Array, counters: dict[str, int]) -> Array | None:
        if len(rows := separate_scans.nearest(counters)):
            return read_calibration(True, **frame_of(rows[0])).copy()
        if (own["kind"] == IMAGE).all() and len(rows := embedded.nearest(counters)):
            return read_calibration(False, **frame_of(rows[0])).copy()
        return None

    def read(index: int) -> Frame:
        counters = frames.counters(index)
        own = imaging.own(counters)
        if not len(own):
            warn(f"{raw.path} has no readouts for frame {index}")
        kspace, averaging = block.fill(own, fetch, coils, whitening)
        return Frame(kspace, calibration(own, counters), None if level is None else level * averaging)

    is_volume, geometry = block.partitions.length > 1, None
    if all(header.encoded_fov[:2]):
        geometry = place_slices(header, image, frames, _voxel(header, block, unstated), is_volume, notes)
    if level is not None and header.noise_bandwidth < 1 and is_cropped:
        notes.append(f"noise level corrected for the receiver's bandwidth of {header.noise_bandwidth:g}")
    wanted = (
        block.partitions.length / header.oversampling(2),
        block.lines.length / header.oversampling(1),
        block.kept / unstated,
    )
    done = {
        f"axes: coil, {'partition, ' * is_volume}line, readout": True,
        f"readout oversampling removed: {block.samples.length} to {block.kept} samples": is_cropped,
        f"the readouts are oversampled {unstated:.3g} times, which the header does not say": unstated > 1,
        "coils whitened with the noise scan": whitening is not None,
        "maps come from the separate calibration scan": len(separate) > 0,
    }
    return Scan(
        raw.path,
        raw.format,
        coils,
        block.grid,
        frames.axes,
        image_grid=tuple(max(round(length), 1) for length in wanted[-len(block.grid) :]),
        read=read,
        notes=(*filter(done.get, done), *notes),
        whitening=whitening,
        geometry=geometry,
        echo_times=frames.echo_times(header),
        oversampling_removed=is_cropped,
        unwrapped_grid=block.unwrapped_grid,
        reach=block.reach(image),
    )
