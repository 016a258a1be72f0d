"""A plain array of readouts as a raw file, whose layout its sequence tells."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastsb._checks import arguments
from fastsb._checks.trajectory import spread_of_energy
from fastsb._io.arrays import axes as axis_names
from fastsb._io.arrays.axes import PARTS, SKIPPED, Names
from fastsb._io.arrays.stored import Stored
from fastsb._io.raw.header import Header
from fastsb._io.raw.readouts import FRAME_COUNTERS, IMAGE, READOUT, RawFile, describe_lengths
from fastsb._io.request import Request
from fastsb._io.sequences import matching
from fastsb._io.sequences.playback import Sequence
from fastsb._types import Array

_SHOT = "y"
_CLEARLY_NEARER = 0.8


def as_raw_file(path: Path, format: str, array: Stored, request: Request, is_fortran: bool) -> tuple[RawFile, str]:
    """The readouts, which must be in the order of their acquisition, and a note on the axes."""
    sequence = request.sequence
    assert sequence is not None
    if request.holds_images or 0 in array.shape:
        raise ValueError("it holds no readouts, which a sequence needs")
    given = None if request.axes is None else axis_names.parse(request.axes, array.shape, least_spatial=1)
    if given is not None and "x" not in given:
        raise ValueError("with a sequence, axes must name the readout, as in 'coil,shot,readout'")
    data = array.read_all()
    if not array.is_complex and (PARTS in given if given else data.shape[-1:] == (2,)):
        parts = given.index(PARTS) if given else data.ndim - 1
        data = np.expand_dims(data.take(0, parts) + np.complex64(1j) * data.take(1, parts), parts)
    data = arguments.as_complex("the array", data, np.dtype(np.complex64))
    layouts = [given] if given else _layouts(data.shape, is_fortran)
    readings = [(names, *_arranged(data, names, is_fortran, sequence)) for names in layouts]
    fitting = [
        (spread_of_energy(samples, np.concatenate(list(map(sequence.points, pairing[1])))), names, samples, rows)
        for names, samples, rows in readings
        if (pairing := matching.find_pairing(rows, sequence)) is not None
    ]
    if not fitting:
        likeliest = describe_lengths(readings[0][2]["samples"]) if readings else "no readouts"
        raise matching.mismatch(f"{likeliest} in an array of shape {array.shape}", sequence)
    least = min(reading[0] for reading in fitting)
    _, names, samples, rows = next(reading for reading in fitting if _CLEARLY_NEARER * reading[0] <= least)
    samples = samples.reshape(len(samples), -1)

    def fetch(wanted: Array) -> Iterator[Array]:
        return (samples[:, start : start + count] for start, count in wanted[["source", "samples"]].tolist())

    words = {"x": "readout", "y": "shot", "z": "partition"}
    described = ", ".join(f"{words.get(name, name)} {n}" for name, n in zip(names, data.shape, strict=True) if n > 1)
    return RawFile(path, format, Header(), rows, fetch), f"axes{' assumed' * (given is None)}: {described}"


def _layouts(shape: tuple[int, ...], is_fortran: bool) -> list[Names]:
    """The names that the axes may have, the customary ones first."""
    axes = [axis for axis, length in enumerate(shape) if length > 1][:: -1 if is_fortran else 1]
    layouts = []
    for readout in axes[::-1]:
        others = sorted(set(axes) - {readout}, key=lambda axis: (shape[axis], axes.index(axis)))
        coils: list[int | None] = [None, *others] if len(others) < 2 else [*others]
        for coil in coils:
            names = dict.fromkeys(axes, _SHOT) | {coil: "coil", readout: "x"}
            layouts.append(tuple(names.get(axis, SKIPPED) for axis in range(len(shape))))
    return layouts


def _arranged(data: Array, names: Names, is_fortran: bool, sequence: Sequence) -> tuple[Array, Array]:
    """The samples as (coils, *axes, readout) in the order of time, and their table of readouts."""
    readout, coil = names.index("x"), [axis for axis, name in enumerate(names) if name == "coil"]
    others = [axis for axis in range(data.ndim) if axis not in (readout, *coil)]
    # The axes next to the readout count fastest.
    ahead = [data.shape[axis] > 1 for axis in others if axis < readout]
    behind = [data.shape[axis] > 1 for axis in others if axis > readout]
    others = others[::-1] if (is_fortran if any(ahead) == any(behind) else any(behind)) else others
    lengths = [data.shape[axis] for axis in others]
    samples = np.full(math.prod(lengths), data.shape[readout])
    if len(samples) == 1 and samples[0] == sequence.adcs["samples"].sum():
        samples = sequence.adcs["samples"]  # one list of all samples
    rows = np.zeros(len(samples), READOUT)
    rows["kind"], rows["samples"], rows["source"] = IMAGE, samples, np.cumsum(samples) - samples
    rows["coils"] = data.shape[coil[0]] if coil else 1
    for axis, counters in zip(others, np.indices(lengths), strict=True):
        if (name := "repetition" if names[axis] == "frame" else names[axis]) in FRAME_COUNTERS:
            rows[name] = counters.ravel()
    ordered = data.transpose(*coil, *others, readout)
    return ordered if coil else ordered[None], rows
