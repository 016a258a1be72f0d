"""What a raw file's noise scan says about its imaging readouts."""

import math

import numpy as np

from fastsb._coils import coil_gram, whitening_matrix
from fastsb._io.raw.readouts import NOISE, RawFile, usable_readouts
from fastsb._types import Array

_MOST_READOUTS = 512


def measure_noise(raw: RawFile, image: Array, is_oversampled: bool) -> tuple[Array | None, float | None]:
    """The whitening matrix, and the noise that it leaves in one imaging sample."""
    coils = int(image["coils"][0])
    rows = raw.rows[(raw.rows["kind"] == NOISE) & (raw.rows["coils"] == coils)][:_MOST_READOUTS]
    gram, count = np.zeros((coils, coils), complex), 0
    for data in usable_readouts(rows, raw.fetch):
        gram, count = gram + coil_gram(data), count + data.shape[1]
    if count <= 2 * coils or not gram.any() or not np.isfinite(gram).all():
        return None, None
    matrix, level = whitening_matrix(gram / count, coils)
    dwells = float(rows["dwell"][0]), float(image["dwell"][0])
    if not all(0 <= dwell < math.inf for dwell in dwells):
        return matrix, None
    if all(dwells):  # noise grows with the root of the bandwidth
        level *= math.sqrt(dwells[0] / dwells[1])
    if is_oversampled:  # the receiver's filter lowers the noise only at the edges of the band, outside the image
        level /= math.sqrt(raw.header.noise_bandwidth)
    return matrix, level
