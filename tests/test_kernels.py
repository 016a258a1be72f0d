"""Each kernel against its naive twin, in both precisions, whole and split into parts."""

import dataclasses
import re

import numba
import numpy as np
import pytest
import pywt

from fastsb import Settings
from fastsb._calibration import coarse
from fastsb._kernels import arrays, encoding, pcg, stencils, wavelets
from fastsb._kernels.simd import load, product, store
from fastsb._method.total_variation import TotalVariation
from fastsb._method.wavelet import Wavelet
from fastsb._operators.layout import Layout, peak_magnitudes
from fastsb._runtime.compiler import helper, kernel
from fastsb._runtime.parallel import shared_kernel
from fastsb._runtime.team import unstaffed_team, team
from tests import reference
from tests.helpers import DOUBLE, ROUNDING, SINGLE, Operators, error, noise, random_mask

# With the axes along which the mask varies. The lengths are odd, prime, embedded, short of a pack and beyond one.
GRIDS = [
    ((16, 32), (0, 1)),
    ((17, 23), (0, 1)),
    ((34, 9), (0, 1)),
    ((18, 38), (1,)),
    ((37, 20), (0,)),
    ((12, 10), ()),
    ((1, 19), (1,)),
    ((19, 1), (0,)),
    ((2, 3), (0, 1)),
    ((9, 10, 12), (0, 1, 2)),
    ((17, 6, 19), (0, 1, 2)),
    ((11, 17, 8), (0, 1)),
    ((10, 7, 34), (1, 2)),
    ((9, 12, 5), (0, 2)),
    ((6, 13, 7), (1,)),
]
every_grid = pytest.mark.parametrize(("grid", "varying"), GRIDS, ids=str)
every_split = pytest.mark.parametrize(
    ("dtype", "parts", "sets"), [(SINGLE, 1, 1), (SINGLE, 2, 2), (DOUBLE, 3, 1)], ids=str
)


def operators(grid, varying, dtype, parts, sets):
    maps, mask = noise((sets, 4, *grid), 1, dtype), random_mask(grid, varying)
    maps[..., : grid[-2] // 2, :] = 0  # rows that the kernels skip
    ours = Operators(maps, mask, parts)
    return ours, reference.Encoding(ours.maps, mask)


@every_grid
@every_split
def test_packing_keeps_every_value(grid, varying, dtype, parts, sets):
    layout, values = Layout.for_mask(random_mask(grid, varying), dtype), noise((sets, *grid), 0, dtype)
    packed = layout.pack(unstaffed_team(parts), values, 2.0)
    np.testing.assert_array_equal(layout.unpack(packed), 2 * values)
    assert not packed[..., layout.shape[-1] :].any()


@every_split
def test_peak_magnitudes(dtype, parts, sets):
    values = noise((3 * sets, 50, 61), 0, dtype)
    values[1, 2, 3], values[0, 49, 60] = complex(0, np.nan), -np.inf
    expected = np.maximum(abs(values.real), abs(values.imag)).max(0)
    np.testing.assert_array_equal(peak_magnitudes(unstaffed_team(parts), values, (50, 61)), expected)


@every_grid
@every_split
def test_system_matrix(grid, varying, dtype, parts, sets):
    ours, theirs = operators(grid, varying, dtype, parts, sets)
    differences = reference.Differences(grid)
    ours.system.weigh((0.7, 0.3, 0.2))
    for seed in (2, 3):  # nothing may be left over from the first
        x = noise((sets, *grid), seed)
        expected = 0.7 * theirs.adjoint(theirs.forward(x)) + 0.3 * differences.adjoint(differences.forward(x)) + 0.2 * x
        assert error(ours.apply(x), expected) < ROUNDING[dtype]
    assert error(ours.unpack(ours.encoding.maps.power), (abs(ours.maps) ** 2).sum(1)) < ROUNDING[dtype]


@every_grid
@every_split
def test_adjoint_and_sum_of_squares(grid, varying, dtype, parts, sets):
    ours, theirs = operators(grid, varying, dtype, parts, sets)
    kspace = noise((4, *grid), 2, dtype)
    image, squares, energy = ours.encoding.adjoint(ours.team, kspace, 0.5, squares=True)
    y = 0.5 * theirs.mask * kspace
    assert error(ours.unpack(image), theirs.adjoint(y)) < ROUNDING[dtype]
    assert error(ours.unpack(squares)[0], np.linalg.norm(reference.ifft(y, theirs.axes), axis=0)) < ROUNDING[dtype]
    assert energy == pytest.approx(np.sum(abs(y) ** 2), ROUNDING[dtype])


@every_grid
@every_split
def test_one_preconditioned_step_and_the_data_step(grid, varying, dtype, parts, sets):
    ours, theirs = operators(grid, varying, dtype, parts, sets)
    b, system = noise((sets, *grid), 2), ours.system
    system.weigh((0.7, 0.3, 0.2))
    eigenvalues = 0.7 * theirs.fourier_diagonal() + 0.3 * reference.Differences(grid).eigenvalues() + 0.2
    direction = np.fft.ifftn(np.fft.fftn(b, axes=theirs.axes) / eigenvalues, axes=theirs.axes)
    x = direction * np.vdot(b, direction) / np.vdot(direction, ours.apply(direction))
    system.residual[:] = ours.pack(b)
    assert system.solve(0.0, 1)[::2] == (1, True)
    assert error(ours.unpack(system.x), x) < ROUNDING[dtype]

    measured, start, normal_x = noise(b.shape, 3), noise(b.shape, 4), theirs.adjoint(theirs.forward(x))
    target = ours.pack(start)
    explained = system.restart_residual(ours.pack(measured), target, feedback=True)
    assert error(ours.unpack(target), start + measured - normal_x) < ROUNDING[dtype]
    assert error(ours.unpack(system.residual), 0.7 * (start + measured - 2 * normal_x)) < ROUNDING[dtype]
    assert explained == pytest.approx(np.vdot(x, 2 * measured - normal_x).real, 10 * ROUNDING[dtype])


def assert_bregman_steps(ours, term, transform, shrink, shape):
    bregman = 0
    for seed in range(3):
        x, start = noise(shape, seed), noise(shape, seed + 5)
        residual = ours.pack(start)
        term.step(ours.team, ours.pack(x), residual)
        values = transform.forward(x)
        d = shrink(values + bregman)
        bregman = bregman + values - d
        expected = start + 0.6 * transform.adjoint(d - bregman - values)
        assert error(ours.unpack(residual), expected) < ROUNDING[ours.layout.dtype]


@every_grid
@every_split
@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_step(grid, varying, dtype, parts, sets, isotropic):
    ours, _ = operators(grid, varying, dtype, parts, sets)

    def shrink(values):
        return reference.shrink(values, 2.0, np.linalg.norm(values, axis=0) if isotropic else None)

    term = TotalVariation(ours.layout, sets, parts, 0.6, 2.0, isotropic)
    assert_bregman_steps(ours, term, reference.Differences(grid), shrink, (sets, *grid))


@every_grid
@every_split
@pytest.mark.parametrize(
    ("name", "levels", "undecimated", "shrink_coarse"),
    [("db4", 4, False, True), ("db2", 1, False, False), ("db2", 1, True, False), ("sym2", 3, True, True)],
)
def test_wavelet_step(grid, varying, dtype, parts, sets, name, levels, undecimated, shrink_coarse):
    ours, _ = operators(grid, varying, dtype, parts, sets)
    settings = Settings(wavelet=name, levels=levels, undecimated=undecimated, shrink_coarse=shrink_coarse)
    transform = reference.wavelet_transform((sets, *grid), settings)
    term = Wavelet(ours.layout, sets, parts, 0.6, 0.5, settings)
    assert_bregman_steps(ours, term, transform, lambda v: reference.shrink(v, 0.5 * transform.scales), (sets, *grid))


@pytest.mark.parametrize("name", ["haar", "db3", "coif3"])
def test_other_filter_lengths(name):
    ours, _ = operators((13, 22), (0, 1), SINGLE, 2, 1)
    settings = Settings(wavelet=name, levels=2, undecimated=False, shrink_coarse=True)
    term, transform = Wavelet(ours.layout, 1, 2, 0.6, 0.5, settings), reference.Decimated((1, 13, 22), settings)
    assert_bregman_steps(ours, term, transform, lambda values: reference.shrink(values, 0.5), (1, 13, 22))


def test_the_undecimated_twin_is_pywavelets_stationary_transform():
    x, settings = noise((1, 16, 24)), Settings(wavelet="db2", levels=2, undecimated=True)
    coarsest, *levels = pywt.swtn(x[0], "db2", 2, trim_approx=True, norm=True)
    expected = [level[key] for level in levels[::-1] for key in ("ad", "da", "dd")] + [coarsest]
    assert error(reference.Undecimated(x.shape, settings).forward(x)[:, 0], expected) < 1e-12
    decimated = reference.Decimated(x.shape, dataclasses.replace(settings, undecimated=False))
    assert error(decimated.adjoint(decimated.forward(x)), x) < 1e-12


@pytest.mark.parametrize("grid", [(7, 11), (3, 4, 9)])
@every_split
def test_eigenvectors(grid, dtype, parts, sets):
    basis = np.linalg.qr(noise((5, 5)))[0]
    lags = 0.005 * noise((*[3] * len(grid), 5, 5), 1)
    lags += np.flip(lags, range(len(grid))).conj().swapaxes(-1, -2)
    lags[*[1] * len(grid)] += basis * [1, 0.5, 0.1, 0.05, 0] @ basis.conj().T
    matrices = lags
    for length in reversed(grid):
        waves = np.exp(2j * np.pi * np.outer(np.arange(length) - length // 2, [-1, 0, 1]) / length)
        matrices = np.tensordot(waves, matrices, (1, len(grid) - 1))
    values, vectors = np.linalg.eigh(matrices)
    found, found_values = coarse.eigenvectors(
        unstaffed_team(parts), lags.astype(dtype), noise((sets, 5, *grid), 2, dtype), 80
    )
    for which in range(sets):
        assert error(found_values[which], values[..., -1 - which]) < 1e-5
        assert abs(np.einsum("c...,...c", found[which].conj(), vectors[..., -1 - which])).min() > 1 - 1e-5


@pytest.mark.parametrize(("small", "grid"), [((6, 8), (13, 21)), ((4, 6, 5), (9, 6, 11))])
@every_split
def test_interpolation_of_maps(small, grid, dtype, parts, sets):
    vectors, margins = noise((sets, 3, *small), 0, dtype), noise((sets, *small), 1, dtype).real

    def interpolate(values):
        for few, many in zip(reversed(small), reversed(grid), strict=True):
            positions = (np.arange(many) - many // 2) * few / many + few // 2
            t = abs(positions[:, None] - np.arange(-few, 2 * few))
            keys = np.where(t < 1, 1.5 * t**3 - 2.5 * t**2 + 1, (t < 2) * (-0.5 * t**3 + 2.5 * t**2 - 4 * t + 2))
            values = np.moveaxis(values @ keys.reshape(many, 3, few).sum(1).T, -1, -len(grid))
        return values

    expected = interpolate(vectors)
    expected *= (interpolate(margins) > 0)[:, None] / np.linalg.norm(expected, axis=1, keepdims=True)
    assert error(coarse.refine(unstaffed_team(parts), vectors, margins, grid), expected) < ROUNDING[dtype]


def test_every_part_runs_once_whoever_takes_it():
    @shared_kernel
    def count(part, parts, counts):
        counts[part] += parts

    count._cache = numba.core.caching.NullCache()
    counts = np.zeros(3, int)
    with team(3) as workers:
        for _ in range(2000):
            count(workers, counts)
    assert counts.tolist() == [6000] * 3


def test_a_kernel_that_allocates_does_not_compile():
    with pytest.raises(numba.NumbaError, match="NRT"):
        kernel(lambda n: np.zeros(n).sum())(3)


@pytest.mark.parametrize(
    "compiled", [arrays.coil_power, encoding.apply_circulant, pcg.pcg, stencils.tv_step, wavelets.analyse]
)
def test_kernels_release_the_gil(compiled):
    assert compiled.targetoptions["nogil"]


def test_packs_become_vector_instructions():
    @helper
    def multiply(first, second):
        store(first, 0, product(load(first, 0), load(second, 0)))

    multiply.compile("void(complex64[::1], complex64[::1])")
    multiplications = re.findall(r"fmul \w* ?(<\d+ x \w+>|\w+)", multiply.inspect_llvm(multiply.signatures[0]))
    assert set(multiplications) == {"<16 x float>"}


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
def test_the_bounds_check_reaches_packs():
    with pytest.raises(IndexError):
        arrays.coil_power(unstaffed_team(2), np.zeros((1, 1, 2, 12), SINGLE), np.zeros((1, 2, 12), np.float32))
