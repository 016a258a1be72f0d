"""Where the object is, on the maps' coarse grid. Arrays are flat over three lengths, of which some may be 1."""

import math

from fastsb._runtime.compiler import helper, inlined, kernel
from fastsb._types import Array

CLEAR_SIGNAL = 0.1  # of the low-resolution image's bright level; it is inside the object whatever the eigenvalue says
_WELL_FITTED = 0.9  # an eigenvalue
_BACKGROUND = 0.03  # the darkest share of the image, which shows the noise
_ABOVE_NOISE = 4  # a pixel of the full image, over the noise of one coil
_FAINTEST = 3e-4  # of the peak
_STEADY = 0.15  # the change of tissue's signal from one taper to another; ringing changes by more

Lengths = tuple[int, int, int]


@helper
def _keep_least(values: Array, sign: float, kept: Array) -> None:
    """Fill `kept` with the least of sign * values, in order."""
    for at in range(len(kept)):
        kept[at] = math.inf
    for point in range(len(values)):
        at, value = len(kept) - 1, sign * values[point]
        if value < kept[at]:
            while at and kept[at - 1] > value:
                kept[at] = kept[at - 1]
                at -= 1
            kept[at] = value


@kernel
def find_tissue(images: Array, noise_gain: float, norms: Array, tissue: Array) -> None:
    """Mark where the signal is neither noise nor ringing, however faint.

    `images` is (3, coils, points), under a cosine taper to the powers 1, 2 and 3. A pixel of the full image has
    `noise_gain` times the noise of the last. `norms` is (4, points) of zeros. Its first row becomes the first images'
    root sum of squares over its bright level, and its third that of the last ones.
    """
    signal, change, smooth, kept = norms[0], norms[1], norms[2], norms[3]
    points = len(signal)
    for coil in range(images.shape[1]):
        sharp, middle, blurred = images[0, coil], images[1, coil], images[2, coil]
        for at in range(points):
            step = blurred[at] - middle[at]
            signal[at] += sharp[at].real * sharp[at].real + sharp[at].imag * sharp[at].imag
            change[at] += step.real * step.real + step.imag * step.imag
            smooth[at] += blurred[at].real * blurred[at].real + blurred[at].imag * blurred[at].imag
    peak = 0.0
    for at in range(points):
        signal[at], change[at], smooth[at] = math.sqrt(signal[at]), math.sqrt(change[at]), math.sqrt(smooth[at])
        peak = max(peak, smooth[at])
    brightest = kept[: points - int(0.99 * (points - 1))]
    _keep_least(signal, -1.0, brightest)
    level = max(-brightest[-1], -0.1 * brightest[0])
    darkest = kept[: max(int(_BACKGROUND * points), 1)]
    _keep_least(smooth, 1.0, darkest)
    background, steadiness = darkest[-1], 0.0
    for at in range(points):
        signal[at] /= level
        if smooth[at] <= background:
            steadiness += _STEADY / 2 * smooth[at] - change[at]
    noise = 0.0 if steadiness > 0 else background * noise_gain  # a steady background is tissue too
    least = max(_ABOVE_NOISE * noise, _FAINTEST * peak)
    for at in range(points):
        tissue[at] = smooth[at] > least and change[at] < _STEADY * smooth[at]


@inlined
def _flat(lengths: Lengths, z: int, y: int, x: int) -> int:
    """The index of a point, which may lie beyond the edges of a periodic grid."""
    return (z % lengths[0] * lengths[1] + y % lengths[1]) * lengths[2] + x % lengths[2]


@helper
def _fill_holes(lengths: Lengths, margins: Array, is_outside: Array) -> None:
    planes, rows, columns = lengths
    for at in range(len(margins)):
        is_outside[at] = False
    is_flooding, direction = True, 1
    while is_flooding:  # the outside floods in from the border, in sweeps to and fro
        is_flooding = False
        for line in range(planes * rows):
            z, y = divmod(line if direction > 0 else planes * rows - 1 - line, rows)
            is_border = (planes > 1 and (z == 0 or z == planes - 1)) or (rows > 1 and (y == 0 or y == rows - 1))
            for step in range(columns):
                x = step if direction > 0 else columns - 1 - step
                at = (z * rows + y) * columns + x
                if is_outside[at] or margins[at] > 0:
                    continue
                is_reached = is_border or (columns > 1 and (x == 0 or x == columns - 1))
                for stride in (planes > 1) * rows * columns, (rows > 1) * columns, int(columns > 1):
                    is_reached = is_reached or is_outside[at - stride] or is_outside[at + stride]
                is_outside[at] = is_reached
                is_flooding |= is_reached
        direction = -direction
    for at in range(len(margins)):
        if margins[at] <= 0 and not is_outside[at]:
            margins[at] = CLEAR_SIGNAL


@kernel
def fill_holes(lengths: Lengths, margins: Array, scratch: Array) -> None:
    """Raise the margins above zero wherever positive ones enclose them. `scratch` has a boolean for each point."""
    _fill_holes(lengths, margins, scratch)


@kernel
def include_tissue(
    lengths: Lengths, images: Array, norms: Array, tissue: Array, eigenvalues: Array, vectors: Array, margins: Array
) -> None:
    """Raise the first set's `margins` above zero at clear signal, at `tissue` and its fringe, and within holes.

    The subspace leaves out what is faint beside the rest, so there the smoothest `images` become the `vectors`. The
    others are as `find_tissue` left them, and `tissue` is used up.
    """
    for at in range(len(margins)):
        margins[at] = max(margins[at], norms[0, at] - CLEAR_SIGNAL)
        if tissue[at] and eigenvalues[at] < _WELL_FITTED:
            for coil in range(images.shape[1]):
                vectors[coil, at] = images[2, coil, at] * (1 / norms[2, at])
        tissue[at] &= margins[at] <= 0
    for at in range(len(margins)):
        line, x = divmod(at, lengths[2])
        for near in range(27 if tissue[at] else 0):
            other = _flat(lengths, line // lengths[1] + near // 9 - 1, line + near // 3 % 3 - 1, x + near % 3 - 1)
            margins[other] = max(margins[other], CLEAR_SIGNAL)
    _fill_holes(lengths, margins, tissue)
