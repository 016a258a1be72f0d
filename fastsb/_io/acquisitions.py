"""Assembling the readouts of a raw file into frames. ISMRMRD and twix differ only in how they fill the table."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from fastsb._calibration.preparation import coil_gram, crop_readout, mix_coils, whitening_matrix
from fastsb._io.geometry import Geometry
from fastsb._io.header import Header
from fastsb._io.placement import Placement, place_counters, place_readout, usable_samples
from fastsb._io.scan import Frame, Scan
from fastsb._io.stored import require_room
from fastsb._types import Array, warn

IGNORED, NOISE, IMAGE, CALIBRATION, BOTH = range(5)
FRAME_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
READOUT = np.dtype(
    [
        ("source", np.int64),  # where the reader finds its samples
        ("kind", np.int8),
        ("reversed", bool),
        *((name, np.int32) for name in ("coils", "samples", "centre", "discard_pre", "discard_post")),
        *((name, np.int32) for name in ("line", "partition", "space", *FRAME_COUNTERS)),
        ("dwell", np.float32),  # 0 if it was never set, NaN if it cannot be known
        ("position", np.float32, 3),
        ("directions", np.float32, (3, 3)),  # readout, phase, slice
    ]
)
Fetch = Callable[[Array], Iterator[Array]]
"""Yields the (coils, samples) of each row of a table."""

_MOST_NOISE_READOUTS = 512


def _frame_numbers(image: Array) -> tuple[dict[str, Array], Array]:
    """The values that each counter takes, slices in spatial order, and each slice's first row."""
    values = {name: np.unique(image[name]) for name in FRAME_COUNTERS}
    slices = image[np.unique(image["slice"], return_index=True)[1]]
    normal = np.nan_to_num(slices["directions"][0, 2])
    positions = np.nan_to_num(slices["position"]).astype(np.float64)
    heights = positions @ normal if normal.any() else positions[:, np.ptp(positions, axis=0).argmax()]
    slices = slices[np.argsort(heights, kind="stable")]
    return values | {"slice": slices["slice"]}, slices


def _noise(rows: Array, fetch: Fetch, image: Array) -> tuple[Array | None, float | None]:
    """The whitening matrix, and the noise that it leaves in one imaging sample."""
    coils = int(image["coils"][0])
    rows = rows[rows["coils"] == coils][:_MOST_NOISE_READOUTS]
    gram, count = np.zeros((coils, coils), complex), 0
    for row, data in zip(rows, fetch(rows), strict=True):
        data = data[:, row["discard_pre"] : max(row["samples"] - row["discard_post"], 0)]
        gram, count = gram + coil_gram(data), count + data.shape[1]
    if count <= 2 * coils or not gram.any() or not np.isfinite(gram).all():
        return None, None
    matrix, level = whitening_matrix(gram / count, coils)
    dwells = float(rows["dwell"][0]), float(image["dwell"][0])  # noise grows with the root of the bandwidth
    if not all(0 <= dwell < math.inf for dwell in dwells):
        return matrix, None
    return matrix, level * math.sqrt(dwells[0] / dwells[1]) if all(dwells) else level


@dataclasses.dataclass(frozen=True)
class _Block:
    """Where readouts go in (coils, partitions, lines, samples)."""

    partitions: Placement
    lines: Placement
    samples: int
    kept: int  # samples once the oversampling is gone

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.partitions.length, self.lines.length, self.kept)[self.partitions.length == 1 :]

    def fill(self, rows: Array, fetch: Fetch, coils: int, whitening: Array | None) -> tuple[Array, float]:
        """The k-space, each sample the mean of its own readouts, and the factor by which that lowers the noise."""
        shape = (self.partitions.length, self.lines.length, self.samples)
        require_room((coils, *shape))
        kspace, counts = np.zeros((coils, *shape), np.complex64), np.zeros(shape, np.float32)
        for row, data in zip(rows, fetch(rows), strict=True):
            data = usable_samples(row, data)
            start = self.samples // 2 - row["centre"]
            at = (
                row["partition"] + self.partitions.shift,
                row["line"] + self.lines.shift,
                slice(start, start + data.shape[1]),
            )
            kspace[:, *at] += data
            counts[at] += 1
        if not np.isfinite(kspace).all():
            raise ValueError("its readouts contain NaN or infinity")
        kspace /= np.maximum(counts, 1)
        if self.kept < self.samples:
            kspace = crop_readout(kspace, -1, self.kept)
        if whitening is not None:
            kspace = mix_coils(whitening, kspace)
        return kspace.reshape(coils, *self.grid), math.sqrt(np.mean(1 / counts[counts > 0])) if counts.any() else 1.0


def _split_calibration(rows: Array, header: Header) -> tuple[Array, Array]:
    """The readouts that belong in the image, and those of a separate calibration scan."""
    imaging, only_calibration = rows[np.isin(rows["kind"], (IMAGE, BOTH))], rows[rows["kind"] == CALIBRATION]
    if not len(imaging):
        raise ValueError("it has no imaging readouts")
    separate = header.separate_calibration
    if separate is None and len(only_calibration):  # an embedded block only fills the gaps between imaging lines
        fields = ["line", "partition", *FRAME_COUNTERS]
        separate = not set(imaging[fields].tolist()).isdisjoint(only_calibration[fields].tolist())
    unlike = any(np.setdiff1d(only_calibration[name], imaging[name]).size for name in ("samples", "space", "coils"))
    if separate or unlike:
        return imaging, only_calibration[only_calibration["coils"] == imaging["coils"][0]]
    return rows[rows["kind"] >= IMAGE], only_calibration[:0]


def _select(rows: Array, counters: dict[str, int]) -> Array:
    for name, value in counters.items():
        rows = rows[rows[name] == value]
    return rows


def _nearest(rows: Array, counters: dict[str, int]) -> Array:
    """One frame of the same slice: this one if it has any rows, since calibration is often acquired only once."""
    rows = _select(rows, {"slice": counters["slice"]})
    for name in FRAME_COUNTERS if len(rows) else ():
        rows = _select(rows, {name: rows[name][abs(rows[name] - counters[name]).argmin()]})
    return rows


def _geometry(header: Header, block: _Block, slices: Array) -> Geometry | None:
    lengths = (block.samples, block.lines.length, block.partitions.length)
    if not all(header.encoded_fov[:2]):
        return None
    x, y, z = (fov / length for fov, length in zip(header.encoded_fov, lengths, strict=True))
    if block.kept < block.samples and header.recon_fov[0]:
        x = header.recon_fov[0] / block.kept
    directions, positions = slices["directions"].astype(float), slices["position"].astype(float)
    known = np.allclose(directions @ directions.swapaxes(1, 2), np.eye(3), atol=1e-2) and np.isfinite(positions).all()
    return Geometry((x, y, z or 1.0), directions if known else None, positions if known else None)


def assemble(path: Path, format: str, rows: Array, fetch: Fetch, header: Header) -> Scan:
    image, separate = _split_calibration(rows, header)
    if len(np.unique(image["coils"])) > 1 or image["coils"][0] < 1:
        raise ValueError(f"its imaging readouts must share their coils; they have {np.unique(image['coils'])[:5]}")
    coils = int(image["coils"][0])
    values, slices = _frame_numbers(image)
    frames = tuple(map(len, values.values()))
    if math.prod(frames) > len(image):
        raise ValueError(f"its counters describe {math.prod(frames)} frames, and it has {len(image)} imaging readouts")

    def counters(index: int) -> dict[str, int]:
        return {name: int(values[name][at]) for name, at in zip(values, np.unravel_index(index, frames), strict=True)}

    def readout(table: Array, stated: int) -> tuple[int, int]:
        length = place_readout(table, stated)
        return length, max(round(length / header.oversampling(0)), 1)

    sample = _select(image, {name: int(image[name][len(image) // 2]) for name in FRAME_COUNTERS})
    energies = np.array(
        [np.sum(abs(usable_samples(*pair).astype(complex)) ** 2) for pair in zip(sample, fetch(sample), strict=True)]
    )
    lines, partitions = (
        place_counters(name, image[name], header.encoded[axis], header.centres[axis - 1], sample[name], energies)
        for axis, name in ((1, "line"), (2, "partition"))
    )
    if len(np.unique(image["line"])) == 1:
        raise ValueError("all its readouts have the same line counter, so their places in k-space are unknown")
    block = _Block(partitions, lines, *readout(image, header.encoded[0]))
    require_room((coils, partitions.length, lines.length, block.samples))
    calibration_readout = readout(separate, 0) if len(separate) else (0, 0)
    whitening, level = _noise(rows[rows["kind"] == NOISE], fetch, image)
    embedded = image[image["kind"] >= CALIBRATION]

    def read(index: int) -> Frame:
        own = _select(image, counters(index))
        if not len(own):
            warn(f"{path} has no readouts for frame {index}")
        kspace, averaging = block.fill(own, fetch, coils, whitening)
        reference = None
        if len(borrowed := _nearest(separate, counters(index))):
            spans = [
                Placement(int(np.ptp(borrowed[name])) + 1, -int(borrowed[name].min())) for name in ("partition", "line")
            ]
            reference = _Block(spans[0], spans[1], *calibration_readout).fill(borrowed, fetch, coils, whitening)[0]
            reference = reference.reshape(coils, *(1, *reference.shape[1:])[-len(block.grid) :])
        elif (own["kind"] == IMAGE).all() and len(borrowed := _nearest(embedded, counters(index))):
            lender = {name: int(borrowed[name][0]) for name in FRAME_COUNTERS}
            reference = block.fill(_select(image, lender), fetch, coils, whitening)[0]
        return Frame(kspace, reference, None if level is None else level * averaging)

    wanted = (
        round(partitions.length / header.oversampling(2)),
        round(lines.length / header.oversampling(1)),
        block.kept,
    )
    notes = {
        f"readout oversampling removed: {block.samples} to {block.kept} samples": block.kept < block.samples,
        "coils whitened with the noise scan": whitening is not None,
        "maps come from the separate calibration scan": len(separate) > 0,
    }
    return Scan(
        path, format, coils, block.grid, {name: len(found) for name, found in values.items() if len(found) > 1},
        tuple(max(length, 1) for length in wanted[-len(block.grid) :]), read,
        (f"axes: coil, {'partition, ' * (partitions.length > 1)}line, readout", *filter(notes.get, notes)),
        whitening, _geometry(header, block, slices), len(block.grid) - 1,
        _oversampling_removed=block.kept < block.samples,
    )  # fmt: skip
