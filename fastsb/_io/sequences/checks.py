"""Whether a sequence makes an image that fastsb can reconstruct, and whether the data bear it out."""

import numpy as np

from fastsb._findings import warn
from fastsb._io.raw.header import CARTESIAN, refuse_epi
from fastsb._io.raw.readouts import FRAME_COUNTERS, RawFile, is_imaging, label
from fastsb._io.sequences.coverage import Coverage
from fastsb._io.sequences.playback import Sequence
from fastsb._types import Array

_FEWEST_READOUTS, _MOST_READOUTS = 8, 256  # that are compared
_FAINT = 0.03  # of the strongest readouts' energy


def image_axes(coverage: Coverage, image: Array) -> list[int]:
    """The axes that the imaging readouts encode, if they span an image about the centre of k-space."""
    axes, name = coverage.encoded_axes(image), coverage.sequence.name
    if len(axes) < 2:
        raise ValueError(f"the sequence {name} encodes fewer than two axes, so it makes no image")
    low, high = coverage.low[image].min(0), coverage.high[image].max(0)
    for axis in axes:
        if max(low[axis], -high[axis]) > 0.05 * (high[axis] - low[axis]):
            raise ValueError(
                f"the sequence {name} never reaches the centre of k-space along {'xyz'[axis]}. If it should, save it "
                "in version 1.5 with the use of each RF pulse stated"
            )
    one = coverage.sequence.points(coverage.sequence.adcs[image.argmax()])
    outline = np.concatenate([one, coverage.first[image], coverage.middle[image], coverage.last[image]])[:, axes]
    spreads = np.linalg.svd((outline - outline.mean(0)) / (high - low)[axes], compute_uv=False)
    if spreads[-1] < 1e-3 * spreads[0]:
        raise ValueError(f"the sequence {name} samples an oblique line or plane; write it along its own axes")
    return axes


def refuse_echo_planar(rows: Array, sequence: Sequence, fov: Array) -> None:
    """Off a lattice, nothing checks that the lines of a shot that runs to and fro line up."""
    image = is_imaging(rows)
    adcs, contrasts = sequence.adcs[image], rows["contrast"][image]
    shot = adcs[(adcs["shot"] == adcs["shot"][0]) & (contrasts == contrasts[0])]
    points = np.concatenate(list(map(sequence.points, shot))) * fov
    steps = np.diff(points, axis=0)
    if not len(steps):
        return
    readout = abs(steps).sum(0).argmax()
    along = steps[abs(steps[:, readout]) > 0.999 * np.linalg.norm(steps, axis=1), readout]
    has_several_lines = np.ptp(np.delete(points, readout, 1), 0).max() > 0.5
    if has_several_lines and min((along > 0).sum(), (along < 0).sum()) > len(steps) / 4:
        refuse_epi(f" (by its sequence, {sequence.name})")


def check_signal(raw: RawFile, sequence: Sequence, distances: Array) -> None:
    """Another sequence may have as many samples. Its readouts through the centre would not be the strong ones."""
    image = raw.rows[is_imaging(raw.rows)]
    frames = label(*(image[name] for name in FRAME_COUNTERS))
    own = np.flatnonzero(frames == frames[distances.argmin()])
    if len(own) < _FEWEST_READOUTS:
        return

    def energies(chosen: Array) -> Array:
        spread = chosen[:: -(-len(chosen) // _MOST_READOUTS)]
        return np.array([np.sum(abs(data).astype(float) ** 2) for data in raw.fetch(image[spread])])

    least = distances[own].min()
    if raw.header.trajectory == CARTESIAN:  # a poor shim moves the echo by some lines
        central = energies(own[distances[own] <= least + 0.1 * distances[own].max()]).max()
    else:
        central = np.median(energies(own[distances[own] <= least + 0.5]))
    if central < _FAINT * np.sort(energies(own))[-2]:  # the strongest may hold a spike
        warn(
            f"its signal is not where {sequence.name} crosses the centre of k-space, so the image is probably wrong; "
            "is it this scan's sequence, and are the readouts in the order of their acquisition?"
        )
