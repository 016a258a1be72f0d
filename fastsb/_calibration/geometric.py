"""Virtual coils for each position along the readout (Zhang et al., Magn Reson Med 69:571, 2013)."""

import numpy as np

from fastsb._types import Array


def principal_coils_along(hybrid: Array) -> tuple[Array, Array]:
    """The (positions, coils) energies of (coils, lines, positions), strongest first, and the unitary matrices."""
    coils, _, positions = hybrid.shape
    grams = np.empty((positions, coils, coils), np.complex128)
    for position, gram in enumerate(grams):
        samples = hybrid[..., position].astype(np.complex128)
        gram[:] = samples @ samples.conj().T
    energies, vectors = np.linalg.eigh(grams)
    return np.maximum(energies[:, ::-1], 0), vectors[..., ::-1].conj().swapaxes(1, 2)


def aligned(matrices: Array, energies: Array) -> Array:
    """Turn each position's virtual coils among themselves to match its neighbour's, so that their maps are smooth.

    It works outwards from the strongest position, and so never has to cross the noise beyond the object.
    """
    matrices, first = matrices.copy(), int(energies.argmax())
    for step, stop in ((1, len(matrices)), (-1, -1)):
        for position in range(first + step, stop, step):
            left, _, right = np.linalg.svd(matrices[position - step] @ matrices[position].conj().T)
            matrices[position] = left @ right @ matrices[position]
    return matrices


def mix_along(matrices: Array, array: Array, coil_axis: int, readout_axis: int) -> Array:
    """Apply (positions, new coils, coils) to an array that is in image space along its readout."""
    array = np.moveaxis(array, (readout_axis, coil_axis), (0, 1))
    mixed = matrices.astype(array.dtype) @ np.ascontiguousarray(array).reshape(*array.shape[:2], -1)
    mixed = mixed.reshape(*mixed.shape[:2], *array.shape[2:])
    return np.ascontiguousarray(np.moveaxis(mixed, (0, 1), (readout_axis, coil_axis)))
