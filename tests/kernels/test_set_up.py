"""The kernels of calibration and set-up against their naive twins."""

import math
import operator

import numpy as np
import pytest
import scipy.ndimage

from fastsb._calibration import subspace, support
from fastsb._calibration.subspace import projector_samples, signal_subspace
from fastsb._kernels import arrays, virtual_coils
from fastsb._kernels.filters import Taps
from fastsb._operators.layout import Layout, filtered, team_zeros
from fastsb._operators.maps import CoilMaps, sketch_matrix
from fastsb._runtime.buffers import aligned_zeros
from fastsb._runtime.centred import low_resolution, to_images, to_kspace
from fastsb._runtime.team import unstaffed_team
from tests import reference
from tests.helpers import ROUNDING, Operators, error, noise, random_mask
from tests.kernels.test_kernels import every_grid, every_split, supports


@every_split
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_sparse_matrix_along_any_axis(dtype, parts, sets, axis):
    array = noise((5, 3 * sets, 16), 0, dtype)
    matrix = np.maximum(noise((8, array.shape[axis]), 1, dtype).real, 0)
    found = filtered(unstaffed_team(parts), Taps.of(matrix), array, axis)
    assert error(found, np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)) < ROUNDING[dtype]


def waves(count, shape):
    """A block whose windows span as many dimensions as it has waves."""
    frequencies = np.random.default_rng(0).uniform(-np.pi, np.pi, (count, len(shape) - 1))
    phases = np.exp(1j * np.tensordot(frequencies, np.indices(shape[1:]), 1))
    return np.tensordot(noise((shape[0], count)) * np.geomspace(1, 0.1, count), phases, 1)


@pytest.mark.parametrize("dtype", ROUNDING)
@pytest.mark.parametrize("sigma", [0, 1e-3])
@pytest.mark.parametrize(
    ("shape", "kernel", "count"),
    [((4, 20, 17), (5, 4), 12), ((9, 24, 24), (4, 4), 50), ((3, 9, 10, 8), (3, 3, 2), 9), ((2, 1, 9), (1, 2), 2)],
)
def test_the_subspace_is_that_of_the_singular_vectors(dtype, sigma, shape, kernel, count):
    block = waves(count, shape) + sigma * noise(shape, 1)
    windows = np.lib.stride_tricks.sliding_window_view(block, kernel, axis=tuple(range(1, block.ndim)))
    vectors, values, _ = np.linalg.svd(np.moveaxis(windows, 0, -1).reshape(-1, np.prod(kernel) * shape[0]).T)
    assert values[count - 1] > 0.02 * values[0] > 4 * values[count]
    basis = signal_subspace(unstaffed_team(2), block.astype(dtype), kernel, 0.01)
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
    found = vectors.astype(dtype)
    subspace.smooth_the_phase(found.reshape(sets, coils, -1), (inside - 0.5).reshape(sets, -1))
    for own, counts, result in zip(vectors, inside, found, strict=True):
        samples, combination = own[:, counts], np.eye(coils, dtype=complex)[0]
        for _ in range(10):
            overlap = combination.conj() @ samples
            combination += (samples * overlap.conj() / (abs(overlap) ** 2 + 0.01)).mean(1)
            combination /= np.linalg.norm(combination)
        assert error(result, own * np.exp(-1j * np.angle(np.tensordot(combination.conj(), own, 1)))) < ROUNDING[dtype]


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


@pytest.mark.parametrize("coarse_grid", [(32, 32), (19, 27), (12, 11, 14), (1, 32)], ids=str)
@pytest.mark.parametrize(("sigma", "background"), [(1e-3, 0), (0.03, 0), (0, 0.3)])
def test_finding_and_including_tissue(coarse_grid, sigma, background):
    axes, points = range(1, 1 + len(coarse_grid)), np.prod(coarse_grid)
    radii = np.linalg.norm(np.meshgrid(*(np.linspace(-1, 1, n) * (n > 1) for n in coarse_grid), indexing="ij"), axis=0)
    image = background + np.exp(-(((radii - 0.45) / 0.25) ** 2))  # a ring
    block = to_kspace(image * noise((3, *[1] * len(axes))) + sigma * noise((3, *coarse_grid), 1), axes)
    firsts, grid = tuple(-(n // 2) for n in coarse_grid), tuple(4 * n for n in coarse_grid)
    found = [low_resolution(block, firsts, coarse_grid, taper) for taper in (1, 2, 3)]
    thumbnail = support.Thumbnail(block, firsts, support.relative_magnitude(found[0]))

    frequencies = np.ix_(*(np.arange(n) - n // 2 for n in coarse_grid))
    ends = [np.where(k < 0, 1 + k.size // 2, k.size - k.size // 2) for k in frequencies]
    taper = math.prod(np.cos(np.pi / 2 * k / n) for k, n in zip(frequencies, ends, strict=True))
    images = [to_images(block * taper**power, axes).reshape(3, -1) * points**0.5 for power in (1, 2, 3)]
    assert error(np.reshape(found, (3, 3, -1)), images) < 1e-12
    signal, change, smooth = np.linalg.norm([images[0], images[2] - images[1], images[2]], axis=1)
    signal /= np.percentile(signal, 99)
    darkest = smooth <= np.sort(smooth)[max(int(0.03 * points), 1) - 1]
    level = smooth[darkest].max() * (change[darkest].sum() >= 0.075 * smooth[darkest].sum())
    gain = (np.prod(grid) / 3 / np.prod(np.maximum(np.multiply(coarse_grid, 5 / 16), 1))) ** 0.5
    is_tissue = (smooth > max(4 * gain * level, 3e-4 * smooth.max())) & (change < 0.15 * smooth)
    assert error(thumbnail.signal.ravel(), signal) < 1e-12

    values, vectors = 0.6 + 0.35 * np.random.default_rng(0).random(points) ** 8, noise((3, points), 2)
    expected = np.where(is_tissue & (values < 0.9), images[2] / smooth, vectors)
    margins = np.maximum(values - 0.8, signal - 0.1).reshape(coarse_grid)
    fringe = scipy.ndimage.maximum_filter(is_tissue.reshape(coarse_grid) & (margins <= 0), 3, mode="wrap")
    margins = np.where(fringe, np.maximum(margins, 0.1), margins).squeeze()
    margins[scipy.ndimage.binary_fill_holes(margins > 0) & (margins <= 0)] = 0.1
    ours = values - 0.8
    support.include_tissue(thumbnail, grid, values, vectors, ours)
    assert error(vectors, expected) < 1e-12
    assert error(ours, margins.ravel()) < 1e-12


@every_grid
@every_split
def test_the_power_sketch_and_support_of_maps(grid, varying, dtype, parts, sets):
    team, layout = unstaffed_team(parts), Layout.for_axes(grid, [axis in varying for axis in range(len(grid))], dtype)
    for inside in supports(sets, grid):
        maps = 0.3 * noise((sets, 5, *grid), 0, dtype) * inside[:, None]
        held = CoilMaps(team, layout, maps, normalize=False)
        maps, reached = maps / held.strength, layout.permute(inside.any(0))
        sketch = np.einsum("jc,sc...->js...", sketch_matrix(5, dtype), maps)
        np.testing.assert_allclose(layout.unpack(held.sketch(team)), sketch, atol=ROUNDING[dtype])
        np.testing.assert_allclose(layout.unpack(held.power), (abs(maps) ** 2).sum(1), atol=ROUNDING[dtype])
        assert np.array_equal(layout.unpack(held.inside), inside)
        assert held.norm**2 == pytest.approx((abs(maps) ** 2).sum(1).max(), ROUNDING[dtype])
        assert list(held.reach()) == [np.ptp(along) + 1 if len(along) else 0 for along in np.nonzero(reached)]


@every_split
def test_clearing_and_subtracting_by_portions(dtype, parts, sets):
    team, first, second = unstaffed_team(parts), noise((sets, 5, 16), 0, dtype), noise((sets, 5, 16), 1, dtype)
    words = np.ones((sets, 37), np.int32)
    arrays.clear_portions(team, words)
    out = team_zeros(team, (sets,), (5, 16), dtype)
    assert not words.any() and not out.any()
    arrays.scaled_difference(team, first, second, 0.3, out)
    assert error(out, 0.3 * (first - second)) < ROUNDING[dtype]


@every_split
@pytest.mark.parametrize(("grid", "varying"), [((46, 58), (0, 1)), ((20, 46), (1,)), ((5, 38, 46), (1, 2))], ids=str)
def test_n_is_exact_with_the_shorter_ffts_that_small_maps_allow(grid, varying, dtype, parts, sets):
    maps, mask = np.zeros((sets, 3, *grid), dtype), random_mask(grid, varying)
    maps[..., 3:19, 9:41] = noise((sets, 3, *grid[:-2], 16, 32))
    ours, x = Operators(maps, mask, parts), noise((1, sets, *grid), 1)
    usual, used = (each.transform.lengths for each in (ours.encoding.point_spread, ours.encoding._between_maps))
    assert all(map(operator.lt, used, usual))
    expected = reference.SeriesEncoding(ours.maps, mask[None]).normal(x)[0]
    assert error(ours.unpack(ours.system.normal(ours.pack(x[0]))), expected) < ROUNDING[dtype]
