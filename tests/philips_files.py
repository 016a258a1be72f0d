"""Writes a simulated scan as a Philips scanner exports it, and reconstructs it by the rules in such a list's header.

The columns, the entries and the padding are those of real exports of release 5.3.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from tests.helpers import noise
from tests.raw_files import PATIENT

COLUMNS = "mix dyn card echo loca chan extr1 extr2 ky kz n.a. aver sign rf grad enc rtop rr size offset"
_BLOBS = np.array([[0.11, -0.13, 0.05], [-0.17, 0.12, -0.1]])  # in fields of view, from the centre of the range


@dataclass
class Export:
    matrix: tuple = (48, 40)
    acquired: tuple = (40, 30)  # before oversampling and SENSE
    oversampling: tuple = (2, 1, 1)
    sense: tuple = (1, 1, 1)
    moves: tuple = (0, 0, 0)  # of the ranges, in pixels
    backwards: tuple = ()  # the axes whose ranges are
    first_line: int | None = None
    coils: int = 3
    echoes: int = 1
    is_bipolar: bool = False
    counts: dict = field(default_factory=dict)  # of dyn, card, loca, extr1 and aver
    noise: float = 0.0
    edits: tuple = ()  # (old, new) in the list

    @property
    def lengths(self):
        """Of the Fourier transforms."""
        return [
            round(n * over / sense) for n, over, sense in zip(self.matrix, self.oversampling, self.sense, strict=False)
        ]

    def coordinates(self, axis):
        count = round(self.acquired[axis] * self.oversampling[axis] / self.sense[axis])
        whole = np.arange(count) - count // 2
        return whole[whole >= self.first_line] if axis == 1 and self.first_line is not None else whole

    def is_backwards(self, axis, echo):
        return axis in self.backwards or (axis == 0 and self.is_bipolar and echo % 2 == 1)

    def span(self, axis, echo):
        """The start and the end of a range. A SENSE scan's is that of the folded spectrum."""
        count = min(self.matrix[axis], self.lengths[axis])
        start = self.moves[axis] - count // 2
        return tuple(np.array([start, start + count - 1]) * (-1 if self.is_backwards(axis, echo) else 1))

    def strength(self, dyn=0, card=0, echo=0, loca=0, extr1=0, **_):
        return (1 + loca) * 0.7**echo * (1 + 0.1 * card) * (1 + 0.03 * dyn) * 1.5**extr1

    def kspace(self, echo=0):
        """(coils, [kz,] ky, kx) of two blobs, which a forward transform puts within the ranges."""
        rank = len(self.matrix)
        cycles = np.stack(np.meshgrid(*map(self.coordinates, range(rank)[::-1]), indexing="ij")[::-1], -1)
        waves = cycles * [-1 if self.is_backwards(axis, echo) else 1 for axis in range(rank)] / self.lengths
        centres = _BLOBS[:, :rank] * self.matrix + self.moves[:rank]
        envelope = np.exp(-2 * np.pi**2 * ((0.06 * np.array(self.matrix) * waves) ** 2).sum(-1, keepdims=True))
        weights = np.exp(1j * np.outer([0, 1], 1 + np.arange(self.coils))) * [[1], [0.6]]
        return np.moveaxis(100 * envelope * np.exp(2j * np.pi * waves @ centres.T) @ weights, -1, 0)

    def scanners_images(self, echo=0):
        """Zero-fill, transform forwards, and read each range, with wrap-around."""
        images = self.kspace(echo)
        for axis, length in enumerate(self.lengths):
            start, end = self.span(axis, echo)
            positions = np.arange(start, end + np.sign(end - start), np.sign(end - start))
            transform = np.exp(-2j * np.pi * np.outer(self.coordinates(axis), positions) / length) / np.sqrt(length)
            images = np.moveaxis(np.moveaxis(images, -1 - axis, -1) @ transform, -1, -1 - axis)
        return images

    @property
    def mixing(self):
        """What makes the noise of the coils unequal and correlated."""
        return self.noise * (np.diag(1.0 + np.arange(self.coils)) + 0.5 * np.eye(self.coils, k=1))


def _entries(export):
    def entry(name, *values, echo=0, loca=0):
        return f".    0 {echo:4} {loca:4}  {name:<35}: " + "  ".join(f"{value:>5}" for value in values)

    yield entry("number_of_mixes", 1)
    yield entry("number_of_encoding_dimensions", len(export.matrix))
    for axis, name in enumerate("XYZ"[: len(export.matrix)]):
        yield entry(f"{name}-resolution", export.matrix[axis])
        yield entry(f"{name}-direction SENSE factor", f"{export.sense[axis]:.4f}")
        for echo in range(export.echoes):
            yield entry(f"k{name.lower()}_range", *export.coordinates(axis)[[0, -1]], echo=echo)
            yield entry(f"k{name.lower()}_oversample_factor", f"{export.oversampling[axis]:.4f}", echo=echo)
            for loca in range(export.counts.get("loca", 1)):
                yield entry(f"{name}_range", *export.span(axis, echo), echo=echo, loca=loca)


def _vectors(export):
    """Each vector's type, attributes and samples. Channels are numbered with gaps."""
    channels = [2 * coil + 1 for coil in range(export.coils)]
    if export.noise:
        for chan, samples in zip(channels, export.mixing @ noise((export.coils, 4000), 1), strict=True):
            yield "NOI", {"chan": chan}, samples
    for kind in ("FRX", "PHX", "NAV", "REJ"):
        yield kind, {"chan": 1}, 1e3 * noise(export.coordinates(0).shape, 2)
    kspaces = [
        export.kspace(echo).reshape(export.coils, -1, len(export.coordinates(0))) for echo in range(export.echoes)
    ]
    steps = itertools.product(export.coordinates(2) if len(export.matrix) == 3 else [0], export.coordinates(1))
    counts = {name: export.counts.get(name, 1) for name in ("dyn", "aver", "extr1", "card", "loca")}
    for line, (kz, ky) in reversed(list(enumerate(steps))):
        for number, (*values, echo) in enumerate(np.ndindex(*counts.values(), export.echoes)):
            attributes = dict(zip(counts, values, strict=True)) | {"echo": echo, "ky": ky, "kz": kz}
            readout = kspaces[echo][:, line] * export.strength(**attributes)
            readout = readout + export.mixing @ noise(readout.shape, 1000 * line + number + 3)
            for chan, samples in zip(channels, readout, strict=True):
                yield "STD", attributes | {"chan": chan, "rtop": 12 + 40 * attributes["card"]}, samples


def write(path, export):
    lines = ["# === DATA DESCRIPTION FILE ===", f"# Scan name   : {PATIENT}", *_entries(export)]
    lines += ["# STD   *     *", "# === START OF DATA VECTOR INDEX ===", f"# typ {COLUMNS}", "#"]
    data = bytearray()
    for kind, attributes, samples in _vectors(export):
        attributes = attributes | {"sign": 1, "size": 8 * len(samples), "offset": len(data)}
        lines.append(f"  {kind} " + " ".join(f"{attributes.get(name, 0):5}" for name in COLUMNS.split()))
        data += samples.astype("<c8").tobytes()
    text = "\r\n".join([*lines, "# === END OF DATA VECTOR INDEX ===", ""])
    for old, new in export.edits:
        assert old in text
        text = text.replace(old, new)
    path.write_bytes(text.encode())
    path.with_suffix(".data").write_bytes(data + bytes(-len(data) % 512))
    return path
