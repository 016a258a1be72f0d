"""From samples anywhere in a plane of k-space to images: spreading onto a fine grid, and a sweep's inverse FFT."""

from typing import NamedTuple

from fastsb._kernels.encoding import from_spectrum
from fastsb._kernels.simd import lanes, load, product, store
from fastsb._kernels.sweeps import Rows, Sweep, clear
from fastsb._runtime.compiler import ZERO, helper
from fastsb._runtime.parallel import shared_kernel
from fastsb._types import Array

WIDTH = 8  # of a footprint, in points of the fine grid: a pack in single precision


class Footprints(NamedTuple):
    """Where each sample is spread to, in a spectrum whose rows have a spare pack at the end."""

    corners: Array  # (samples, 2): the first row and column
    weights: Array  # (samples, 2, WIDTH): for the rows and the columns from there on
    row_phases: Array  # which, with the columns', centre the image
    column_phases: Array


@helper
def _spread(values: Array, footprints: Footprints, spectrum: Array) -> None:
    corners, weights, row_phases, column_phases = footprints
    rows, columns = len(row_phases), len(column_phases)
    clear(spectrum.reshape(spectrum.size), ZERO, spectrum.size)
    for j in range(len(values)):
        top, left, along_row = corners[j, 0], corners[j, 1], load(weights[j, 1], 0) * values[j]
        for step in range(WIDTH):
            row = spectrum[top + step if top + step < rows else top + step - rows]
            store(row, left, load(row, left) + along_row * weights[j, 0, step])
    for at in range(rows):
        row = spectrum[at]
        store(row, 0, load(row, 0) + load(row, columns))
        for i in range(0, columns, lanes(row)):
            store(row, i, product(product(load(column_phases, i), load(row, i)), row_phases[at]))


@shared_kernel
def grid_coils(
    part: int, parts: int, sweep: Sweep, footprints: Footprints, values: Array, plane: int, maps: Array, spectra: Array,
    sums: Array, images: Array,
) -> None:  # fmt: skip
    """Grid (coils, samples) into one plane. The last coils go to `images`, (those, 1, rows, pitch), without a map.

    The others are added to their part's `sums`, as S^H takes them. All still have the footprint's shading.
    """
    combined, rows = len(values) - len(images), Rows(plane, ZERO, sweep.y.length)
    no_maps = maps.reshape(-1)[:0].reshape(1, 0, 0, 0)
    for coil in range(part, len(values), parts):
        _spread(values[coil], footprints, spectra[part])
        if coil < combined:
            from_spectrum(sweep.solo, sweep, part, rows, maps, (ZERO - 1, coil), spectra[part], sums[part])
        else:
            from_spectrum(sweep.solo, sweep, part, rows, no_maps, (ZERO, ZERO), spectra[part], images[coil - combined])
