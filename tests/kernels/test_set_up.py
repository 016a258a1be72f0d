"""The kernels of calibration and set-up against their naive twins."""

import numpy as np
import pytest

from fastsb._calibration import coarse
from fastsb._calibration.subspace import projector_samples, signal_subspace
from fastsb._kernels import arrays, matrices, virtual_coils
from fastsb._runtime.buffers import aligned_zeros
from fastsb._runtime.team import unstaffed_team
from tests.helpers import ROUNDING, error, noise
from tests.kernels.test_kernels import every_split


@every_split
@pytest.mark.parametrize(("rows", "inner"), [(1, 1), (5, 3), (6, 17), (20, 9)])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_products_with_a_table(dtype, parts, sets, rows, inner, sign):
    values, right = noise((100,), 0, dtype), noise((inner, 8 * sets), 1, dtype)
    table = matrices.Table(values, *(np.random.default_rng(n).integers(50, size=n) for n in (rows, inner)))
    left, out = values[np.add.outer(table.rows, table.columns)], np.ones((rows, 8 * sets), dtype)
    matrices.multiply(unstaffed_team(parts), table, sign, right, out)
    assert error(out, (left if sign > 0 else left.conj()) @ right) < ROUNDING[dtype]


def waves(count, shape):
    """A block whose windows span as many dimensions as it has waves."""
    frequencies = np.random.default_rng(0).uniform(-np.pi, np.pi, (count, len(shape) - 1))
    phases = np.exp(1j * np.tensordot(frequencies, np.indices(shape[1:]), 1))
    return np.tensordot(noise((shape[0], count)) * np.geomspace(1, 0.1, count), phases, 1)


@every_split
@pytest.mark.parametrize("sigma", [0, 1e-3])
@pytest.mark.parametrize(
    ("shape", "kernel", "count"),
    [((4, 20, 17), (5, 4), 12), ((9, 24, 24), (4, 4), 50), ((3, 9, 10, 8), (3, 3, 2), 9), ((2, 1, 9), (1, 2), 2)],
)
def test_the_subspace_is_that_of_the_singular_vectors(dtype, parts, sets, sigma, shape, kernel, count):
    block = waves(count, shape) + sigma * noise(shape, 1)
    windows = np.lib.stride_tricks.sliding_window_view(block, kernel, axis=tuple(range(1, block.ndim)))
    vectors, values, _ = np.linalg.svd(np.moveaxis(windows, 0, -1).reshape(-1, np.prod(kernel) * shape[0]).T)
    assert values[count - 1] > 0.02 * values[0] > 4 * values[count]
    basis = signal_subspace(unstaffed_team(parts), block.astype(dtype), kernel, 0.01)
    basis = basis.reshape(len(vectors), -1)
    assert error(basis @ basis.conj().T, vectors[:, :count] @ vectors[:, :count].conj().T) < 1e-3


def test_the_projectors_samples_are_those_of_its_definition():
    basis = noise((3, 2, 4, 5))
    for row, column in np.ndindex(5, 3):
        waves = np.exp(2j * np.pi * np.add.outer(np.arange(3) * row / 5, np.arange(2) * column / 3))
        image = np.tensordot(waves, basis, 2)
        assert error(projector_samples(basis)[row, column], image @ image.conj().T / 6) < 1e-12


@every_split
@pytest.mark.parametrize(("coils", "grid"), [(2, (3, 5)), (11, (8, 9)), (4, (3, 4, 5))])
def test_steering_the_phase(dtype, parts, sets, coils, grid):
    vectors, inside = 1 + 0.5 * noise((sets, coils, *grid)), noise((sets, *grid), 1).real > -0.5
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    found = coarse.with_smooth_phase(vectors.astype(dtype), inside)
    for own, counts, result in zip(vectors, inside, found, strict=True):
        samples, reference = own[:, counts], np.eye(coils, dtype=complex)[0]
        for _ in range(10):
            overlap = reference.conj() @ samples
            reference += (samples * overlap.conj() / (abs(overlap) ** 2 + 0.01)).mean(1)
            reference /= np.linalg.norm(reference)
        assert error(result, own * np.exp(-1j * np.angle(np.tensordot(reference.conj(), own, 1)))) < ROUNDING[dtype]


@every_split
def test_adding_samples(dtype, parts, sets):
    source, total, mask = noise((3, 50), 0, dtype), noise((3, 50), 1, dtype), noise((50,), 2).real > 0
    expected = total + source * mask
    source[:, ~mask] = np.nan
    arrays.add_samples(source, np.flatnonzero(mask), total)
    assert np.array_equal(total, expected)


@every_split
def test_draining_images(dtype, parts, sets):
    matrix, source, target = noise((5, 5), 0, dtype), noise((5, sets, 136), 1, dtype), noise((5, sets, 136), 2, dtype)
    expected = target + np.tensordot(matrix, source, 1)
    virtual_coils.drain_images(unstaffed_team(parts), matrix, source, target, aligned_zeros((parts, 5, 120), dtype))
    assert error(target, expected) < ROUNDING[dtype]
    assert not source.any()
