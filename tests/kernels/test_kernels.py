"""Each kernel against its naive twin, in both precisions, whole and split into parts."""

import dataclasses
import re

import numba
import numpy as np
import pytest
import pywt
import scipy.fft

from fastsb import Settings
from fastsb._calibration import subspace
from fastsb._kernels import arrays, cosines, encoding, filters, pcg, stencils, tridiagonal, virtual_coils
from fastsb._kernels.pcg import Feedback, Limits
from fastsb._kernels.simd import load, product, store
from fastsb._kernels.stencils import Timeline, Weights
from fastsb._method import constants
from fastsb._method.regularisers.cosines import Cosines
from fastsb._method.regularisers.total_variation import TimeVariation, TotalVariation
from fastsb._method.regularisers.wavelet import Wavelet
from fastsb._operators import coarse_maps
from fastsb._operators.layout import Layout, peak_magnitudes
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.buffers import aligned_empty, aligned_zeros
from fastsb._runtime.compiler import helper, kernel
from fastsb._runtime.team import for_each, shared_kernel, team, unstaffed_team
from tests import reference
from tests.helpers import DOUBLE, ROUNDING, SINGLE, Operators, error, noise, random_mask

# With the axes along which the mask varies. The lengths are odd, prime, embedded, short of a pack and beyond one.
GRIDS = [
    ((16, 32), (0, 1)),
    ((17, 23), (0, 1)),
    ((28, 40), (0, 1)),
    ((12, 36), (0, 1)),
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
every_timeline = pytest.mark.parametrize(("frames", "periodic"), [(1, True), (2, True), (3, False), (4, True)], ids=str)
ONE_STEP = Limits(1, 0.0, 0.0, 0.0)


def operators(grid, varying, dtype, parts, sets, frames=1, **options):
    maps = noise((sets, 4, *grid), 1, dtype)
    maps[..., : grid[-2] // 2, :] = 0  # rows that the kernels skip
    masks = np.stack([random_mask(grid, varying, seed) for seed in range(frames)])
    ours = Operators(maps, masks, parts, **options)
    return ours, reference.SeriesEncoding(ours.maps, masks)


def joined(series):
    """(frames, sets, *grid) as the kernels count images."""
    return series.reshape(-1, *series.shape[2:])


@every_grid
@every_split
def test_packing_keeps_every_value(grid, varying, dtype, parts, sets):
    layout, values = Layout.for_masks(random_mask(grid, varying)[None], dtype), noise((sets, *grid), 0, dtype)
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
@pytest.mark.parametrize(("frames", "periodic"), [(1, True), (2, True), (3, False)], ids=str)
def test_system_matrix_and_one_preconditioned_step(grid, varying, dtype, parts, sets, frames, periodic):
    ours, theirs = operators(grid, varying, dtype, parts, sets, frames, periodic=periodic)
    D, T = reference.Differences(grid), reference.time_differences(frames, periodic)
    for lam in (0.3, 0.0):  # they take different preconditioners, and nothing may be left over from the first
        ours.system.weigh(Weights(mu=0.7, lam=lam, gamma=0.2, lam_time=0.4 * (frames > 1)))
        b = noise((frames, sets, *grid), 2 + bool(lam))
        p = theirs.circulant_inverse(0.7, lam, 0.2, 0.4 * T.matrix.T @ T.matrix)(b)
        product = 0.7 * theirs.normal(p) + lam * D.adjoint(D.forward(p)) + 0.4 * T.adjoint(T.forward(p)) + 0.2 * p
        assert error(ours.apply(joined(p)), joined(product)) < ROUNDING[dtype]

        ours.system.x[:], ours.system.normal_x[:], ours.system.residual[:] = 0, 0, ours.pack(joined(b))
        solve, length = ours.system.solve(ONE_STEP), np.vdot(b, p) / np.vdot(p, product)
        assert (solve.steps, solve.is_sound) == (1, True)
        assert error(ours.unpack(ours.system.x), joined(length * p)) < ROUNDING[dtype]
        assert solve.residual == pytest.approx(error(length * product, b), abs=ROUNDING[dtype] ** 0.5)
    assert error(ours.unpack(ours.encoding.maps.power), (abs(ours.maps) ** 2).sum(1)) < ROUNDING[dtype]


@every_grid
@every_split
def test_forward_adjoint_and_sum_of_squares(grid, varying, dtype, parts, sets):
    ours, theirs = operators(grid, varying, dtype, parts, sets, frames=2)
    kspace, first = noise((2, 4, *grid), 2, dtype), theirs.frames[0]
    y = 0.5 * np.stack([frame.mask for frame in theirs.frames])[:, None] * kspace
    for squares in (False, True):
        found = ours.encoding.measure(ours.team, list(kspace), 0.5, squares=squares)
        assert error(ours.unpack(found.adjoint), joined(theirs.adjoint(y))) < ROUNDING[dtype]
        assert (found.energy, found.discarded) == pytest.approx((np.sum(abs(y) ** 2), 0), ROUNDING[dtype])
    assert error(ours.unpack(found.squares), np.linalg.norm(reference.ifft(y, first.axes), axis=1)) < ROUNDING[dtype]
    x = noise((sets, *grid), 3)
    assert (
        error(ours.encoding.forward(ours.team, ours.encoding.maps.coils.maps, ours.pack(x)), first.forward(x))
        < ROUNDING[dtype]
    )


@every_grid
@every_split
def test_the_last_step_with_momentum_and_fading_feedback(grid, varying, dtype, parts, sets):
    measured = noise((2, sets, *grid), 3)
    ours, theirs = operators(grid, varying, dtype, parts, sets, frames=2, measured=joined(measured))
    system, x, target = ours.system, noise(measured.shape, 4), measured
    iterate = x
    system.weigh(Weights(mu=0.7, gamma=0.5), kind="none")
    system.start_from(ours.pack(joined(x)))
    system.restart()
    for _ in range(3):
        r = 0.7 * (target - theirs.normal(x))
        before, iterate = iterate, x + r * np.vdot(r, r) / np.vdot(r, 0.7 * theirs.normal(r) + 0.5 * r)
        step = iterate + 0.3 * (iterate - before) - x
        x = x + step
        normal_x = theirs.normal(x)
        target = measured + 0.9 * (target - measured) + 0.6 * (measured - normal_x)
        solve = system.solve(ONE_STEP, Feedback(gain=0.6, memory=0.9, momentum=0.3))
        expected = {"x": x, "normal_x": normal_x, "target": target, "residual": 0.7 * (target - normal_x)}
        for name, value in expected.items():
            assert error(ours.unpack(getattr(system, name)), joined(value)) < ROUNDING[dtype], name
        assert solve.moved == pytest.approx(np.sum(abs(step) ** 2), 10 * ROUNDING[dtype])
        assert solve.explained == pytest.approx(np.vdot(x, 2 * measured - normal_x).real, 50 * ROUNDING[dtype])


@kernel
def solve_tridiagonal(team, factors, spectra):
    tridiagonal.solve_tridiagonal(team, (factors, spectra))


solve_tridiagonal._cache = numba.core.caching.NullCache()  # the cache knows only of changes to the package


@every_split
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("length", [1, 2, 3, 4, 41])
@pytest.mark.parametrize("shares_diagonal", [False, True])
@pytest.mark.parametrize("rows", [1, 13])
def test_tridiagonal_systems(dtype, parts, sets, length, periodic, shares_diagonal, rows):
    sets *= rows
    real, width, workers = np.finfo(dtype).dtype, 8 * 35, unstaffed_team(parts)  # more than one strip
    diagonals = (0.05 + abs(noise((1 if shares_diagonal else length, width)))).astype(real)
    tables = aligned_empty((2, length, width), real)
    factors = tridiagonal.Factors(0.8, *tables, (1, sets), sets)
    tridiagonal.factorise(workers, diagonals, periodic, factors)
    b = noise((length, sets, width), 1, dtype)
    x = aligned_empty((length * sets, width), dtype)
    x[:] = joined(b)
    solve_tridiagonal(workers, factors, x)
    T = reference.time_differences(length, periodic).matrix
    matrices = diagonals.T[..., None] * np.eye(length) + 0.8 * T.T @ T
    assert error(x, joined(np.linalg.solve(matrices, b.transpose(2, 0, 1)).transpose(1, 2, 0))) < ROUNDING[dtype]


def assert_bregman_steps(ours, term, transform, shrink, shape, rounding=0):
    split, images = reference.Split(transform, shrink), (-1, *ours.layout.grid)
    for seed in range(3):
        x, start = noise(shape, seed), noise(shape, seed + 5)
        residual = ours.pack(start.reshape(images))
        term.step(ours.team, ours.pack(x.reshape(images)), residual)
        assert (
            error(ours.unpack(residual).reshape(shape), start + 0.6 * split.step(x))
            < rounding + ROUNDING[ours.layout.dtype]
        )


@pytest.mark.parametrize("grid", [(17, 23), (1, 1), (2, 3), (5, 4, 9)], ids=str)
@every_split
@every_timeline
def test_time_variation_step(grid, dtype, parts, sets, frames, periodic):
    ours, _ = operators(grid, None, dtype, parts, sets)
    term = TimeVariation(ours.layout, frames * sets, Timeline(sets, periodic), 0.6, 1.5)
    differences = reference.time_differences(frames, periodic)
    assert_bregman_steps(ours, term, differences, lambda d: reference.shrink(d, 1.5), (frames, sets, *grid))


def maps_on(ours, inside):
    return CoilMaps(ours.team, ours.layout, inside[:, None].astype(ours.layout.dtype), normalize=False)


def supports(sets, grid):
    """Everything; an island that leaves whole rows and packs out, and differs between the sets; scattered pixels."""
    island = np.zeros((sets, *grid), bool)
    for which in range(sets):
        island[which, *(slice(n // 2 - which * (n // 4), n - n // 4) for n in grid)] = True
    return np.ones_like(island), island, np.random.default_rng(0).random(island.shape) < 0.1


@pytest.mark.parametrize(("grid", "varying"), [*GRIDS, ((1, 1), ()), ((3, 2), (1,)), ((9, 48), (0, 1))], ids=str)
@every_split
@pytest.mark.parametrize(("frames", "bands"), [(1, 8), (2, 9)])
def test_smooth_phase_and_cosine_step(grid, varying, dtype, parts, sets, frames, bands):
    ours, _ = operators(grid, varying, dtype, parts, sets)
    plane, shape = tuple(axis - len(grid) for axis in ours.layout.axes[-2:]), (frames, sets, *grid)
    start = noise(shape, 7) + 1 - 0.5j
    for inside in supports(sets, grid):
        rule = cosines.Shrinkage(threshold=0.8, own=0.3, weight=0.6, bands=bands)
        term = Cosines(ours.team, maps_on(ours, inside), ours.pack(joined(start)), rule)
        phase = inside * reference.smooth_phase(start, plane, constants.FITTED.phase_blur)
        assert error(ours.unpack(term._phase), joined(phase)) < ROUNDING[dtype]
        assert_bregman_steps(
            ours,
            term,
            reference.Cosines(phase, plane),
            lambda c: reference.shrink_patches(c, 0.8, 0.3, bands == 9),
            shape,
        )


@every_grid
@pytest.mark.parametrize("threshold", [1e-4, 0.8, 2.0])
def test_bregman_variables_in_16_bits_round_to_a_small_part_of_the_threshold(grid, varying, threshold):
    ours, _ = operators(grid, varying, SINGLE, 2, 1)
    plane, shape = tuple(axis - len(grid) for axis in ours.layout.axes[-2:]), (1, *grid)
    start, rounding = noise(shape, 7) + 1 - 0.5j, 2.0**-15 * (1 + threshold)
    rule = cosines.Shrinkage(threshold, own=0.3, weight=0.6, bands=9)
    term = Cosines(ours.team, maps_on(ours, np.ones(shape)), ours.pack(start), rule, True)
    twin = reference.Cosines(reference.smooth_phase(start, plane, constants.FITTED.phase_blur), plane)
    assert_bregman_steps(ours, term, twin, lambda c: reference.shrink_patches(c, threshold, 0.3, True), shape, rounding)
    term, twin = TotalVariation(ours.layout, 1, ours.team, 0.6, threshold, False, True), reference.Differences(grid)
    assert_bregman_steps(ours, term, twin, lambda d: reference.shrink(d, threshold), shape, rounding)


def test_the_cosine_twin_is_scipys_transform_and_a_tight_frame():
    x, transform = noise((5, 6)), reference.Cosines(np.ones((5, 6)), (0, 1))
    assert error(transform.forward(x)[:, 2, 3], scipy.fft.dctn(x[1:4, 2:5], norm="ortho").ravel()) < 1e-12
    assert error(transform.adjoint(transform.forward(x)), x) < 1e-12


@every_grid
@every_split
@pytest.mark.parametrize("periodic", [False, True])
def test_neighbour_products(grid, varying, dtype, parts, sets, periodic):
    ours, _ = operators(grid, varying, dtype, parts, sets)
    x, inside, layout = noise((3, sets, *grid)) + 1j, supports(sets, grid)[1], ours.layout
    sums = np.zeros((parts, 8), complex)
    stencils.neighbour_products(
        ours.team, layout.planes_rows_columns, Timeline(sets, periodic), ours.pack(joined(x)),
        ours.pack(inside).real.copy(), sums,
    )  # fmt: skip
    along = [np.vdot(np.roll(x, 1, 2 + axis), x * inside) for axis in layout.axes]
    energy, change = (np.sum(abs(v * inside) ** 2) for v in (x, reference.time_differences(3, periodic).forward(x)))
    expected = [along[0], along[1] if len(along) == 3 else energy, along[-1], change, energy, 3 * inside.sum()]
    assert error(sums.sum(0)[:6], expected) < ROUNDING[dtype]


def few_smooth_coils(sets, grid, dtype):
    """Twelve coils that four can nearly stand for, but for one pixel that needs a combination of its own."""
    maps = np.tensordot(noise((12, 4)), noise((4, sets, *grid), 1), 1) + 0.05 * noise((12, sets, *grid), 2)
    maps[:, -1, *(n - 1 for n in grid)] = noise((12,), 3)
    maps[..., : grid[-2] // 3, :] = 0
    return np.ascontiguousarray(maps.swapaxes(0, 1), dtype)


def projected(ours, maps):
    """The maps with what each block's virtual coils leave out removed, and those coils' matrices."""
    held, layout = ours.encoding.maps, ours.layout
    packed, matrices = ours.pack(maps), [matrix[:count] for matrix, count in zip(held.mixing, held.counts, strict=True)]
    for block, matrix in enumerate(matrices):
        rows = packed[:, :, block * layout.block_rows : (block + 1) * layout.block_rows]
        rows[:] = np.einsum("vc,vd,sdrp->scrp", matrix.conj(), matrix, rows)
    return ours.unpack(packed), matrices


@every_grid
@every_split
@pytest.mark.parametrize("loss", [0.003, 0.05])
def test_local_virtual_coils(grid, varying, dtype, parts, sets, loss):
    masks = np.stack([random_mask(grid, varying, seed) for seed in range(1 + sets % 2)])
    ours = Operators(few_smooth_coils(sets, grid, dtype), masks, parts, coil_loss=loss)
    kept, matrices = projected(ours, ours.maps)
    assert max(map(len, matrices)) < 12
    for matrix in matrices:
        assert error(matrix @ matrix.conj().T, np.eye(len(matrix))) < 10 * ROUNDING[dtype]
    assert ((abs(kept) ** 2).sum(1) >= (1 - loss - 1e-5) * (abs(ours.maps) ** 2).sum(1)).all()

    theirs, x = reference.SeriesEncoding(kept, masks), noise((len(masks), sets, *grid), 4)
    assert error(ours.unpack(ours.system.normal(ours.pack(joined(x)))), joined(theirs.normal(x))) < ROUNDING[dtype]
    kspace = noise((len(masks), 12, *grid), 5, dtype)
    found, y = ours.encoding.measure(ours.team, list(kspace), 1.0), masks[:, None] * kspace
    assert error(ours.unpack(found.adjoint), joined(theirs.adjoint(y))) < ROUNDING[dtype]
    coil_images = reference.ifft(y, theirs.frames[0].axes)
    assert found.energy == pytest.approx(np.sum(abs(projected(ours, coil_images)[0]) ** 2), 10 * ROUNDING[dtype])
    assert found.energy + found.discarded == pytest.approx(np.sum(abs(y) ** 2), ROUNDING[dtype])

    ours.system.weigh(Weights(mu=0.7, lam=0.3, gamma=0.2))
    ours.system.residual[:] = ours.pack(joined(x))
    ours.system.solve(ONE_STEP)
    step, direction = ours.unpack(ours.system.x), theirs.circulant_inverse(0.7, 0.3, 0.2, 0 * np.eye(len(masks)))(x)
    assert error(step / np.linalg.norm(step), joined(direction) / np.linalg.norm(direction)) < ROUNDING[dtype]


@every_split
@pytest.mark.parametrize(("images", "pitch"), [(1, 8), (2, 24), (5, 136)])
def test_mixing_images(dtype, parts, sets, images, pitch):
    matrix, source = noise((images, images), 0, dtype), noise((images, 2 * sets, pitch), 1, dtype)
    target, scratch, expected = (
        np.zeros_like(source),
        aligned_zeros((parts, 6, 120), dtype),
        np.tensordot(matrix, source, 1),
    )
    for out in (target, source):  # the second in place
        virtual_coils.mix_images(unstaffed_team(parts), matrix, source, out, scratch)
        assert error(out, expected) < ROUNDING[dtype]


@every_split
@pytest.mark.parametrize(("coils", "sums", "first"), [(1, 1, 0), (3, 3, 2), (8, 3, 4)])
def test_summing_coils(dtype, parts, sets, coils, sums, first):
    source, phases = noise((coils, sets, 5, 16), 0, dtype), noise((coils,), 1, dtype)
    out = np.ones((sums, sets, 7, 16), dtype)
    expected = out.copy()
    for which in range(sums):
        total = np.tensordot(phases[which::sums], source[which::sums], 1)
        expected[which, :, first : first + 5] = total[:, : 7 - first]
    arrays.sum_coils(unstaffed_team(parts), source, phases, first, out)
    assert error(out, expected) < ROUNDING[dtype]


@every_split
def test_expanding_sets(dtype, parts, sets):
    maps, images = noise((3, sets, 5, 16), 0, dtype), noise((2, sets, 5, 16), 1, dtype)
    out = np.ones((2, 3, 5, 16), dtype)
    arrays.expand_sets(unstaffed_team(parts), maps, images, out)
    assert error(out, np.einsum("cs...,fs...->fc...", maps, images)) < ROUNDING[dtype]


@pytest.mark.parametrize(
    ("small", "grid", "varying"),
    [((6, 8), (37, 21), (1,)), ((6, 8), (13, 35), (0,)), ((4, 6, 5), (9, 7, 11), (0, 2)), ((3, 4), (9, 10), (0, 1))],
)
@every_split
def test_coarse_maps_in_slabs_are_the_whole_maps(small, grid, varying, dtype, parts, sets, monkeypatch):
    monkeypatch.setattr(coarse_maps, "_SLAB_BYTES", 1)
    vectors, margins = few_smooth_coils(sets, small, dtype), noise((sets, *small), 1, dtype).real + 0.5
    vectors[vectors == 0] = 1
    workers, layout = unstaffed_team(parts), Layout.for_masks(random_mask(grid, varying)[None], dtype)
    maps = coarse_maps.CoarseMaps(vectors, margins)
    expected = maps.on_grid(workers, grid)
    slabs = [slab.copy() for _, slab in maps.slabs(workers, layout)]
    assert (len(slabs) > 1) == layout.separates
    assert error(layout.unpack(np.concatenate(slabs, axis=2)).swapaxes(0, 1), expected) < ROUNDING[dtype]

    held = CoilMaps(workers, layout, maps, True, 0.02)
    assert error(held.as_given(), expected) < ROUNDING[dtype]
    assert error(layout.unpack(held.power), (abs(expected) ** 2).sum(1)) < ROUNDING[dtype]
    packed = layout.pack(workers, expected)
    for block, count in enumerate(held.counts):
        rows = slice(block * layout.block_rows, (block + 1) * layout.block_rows)
        mixed = np.einsum("vc,scrp->vsrp", held.mixing[block, :count], packed[:, :, rows])
        assert error(held.coils.maps[:count, :, rows], mixed) < ROUNDING[dtype]
        assert ((abs(mixed) ** 2).sum(0) >= (0.98 - 1e-5) * held.power[:, rows]).all()


@every_grid
@every_split
@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation_step(grid, varying, dtype, parts, sets, isotropic):
    ours, _ = operators(grid, varying, dtype, parts, sets)

    def shrink(values):
        return reference.shrink(values, 2.0, np.linalg.norm(values, axis=0) if isotropic else None)

    term = TotalVariation(ours.layout, sets, ours.team, 0.6, 2.0, isotropic)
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
    term = Wavelet(ours.layout, 0.6, 0.5, settings)
    assert_bregman_steps(ours, term, transform, lambda v: reference.shrink(v, 0.5 * transform.scales), (sets, *grid))


@pytest.mark.parametrize("name", ["haar", "db3", "coif3"])
def test_other_filter_lengths(name):
    ours, _ = operators((13, 22), (0, 1), SINGLE, 2, 1)
    settings = Settings(wavelet=name, levels=2, undecimated=False, shrink_coarse=True)
    term, transform = Wavelet(ours.layout, 0.6, 0.5, settings), reference.Decimated((1, 13, 22), settings)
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
    matrices = samples = lags
    for length in reversed(grid):
        samples = np.tensordot(np.exp(2j * np.pi * np.outer(range(3), [-1, 0, 1]) / 3), samples, (1, len(grid) - 1))
        waves = np.exp(2j * np.pi * np.outer(np.arange(length) - length // 2, [-1, 0, 1]) / length)
        matrices = np.tensordot(waves, matrices, (1, len(grid) - 1))
    values, vectors = np.linalg.eigh(matrices)
    points, start = np.prod(grid), noise((5, np.prod(grid)), 2, dtype)
    found = subspace.eigenvectors(unstaffed_team(parts), np.ascontiguousarray(samples, dtype), start, grid, sets, 80)
    found, found_values = found[:, :5, :points].reshape(sets, 5, *grid), found[:, 5, :points].real.reshape(sets, *grid)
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
    found = coarse_maps.CoarseMaps(vectors, margins).on_grid(unstaffed_team(parts), grid)
    assert error(found, expected) < ROUNDING[dtype]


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


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_every_item_runs_once_and_stays_with_its_part_unless_parts_help(threads):
    @for_each
    def count(part, item, counts):
        counts[part, item] += 1

    @kernel
    def launch(workers, counts, helps):
        count(workers, (counts,), counts.shape[1], helps)

    launch._cache = numba.core.caching.NullCache()
    with team(threads) as workers:
        for items in (0, 1, 2, 7, 100):
            helped, alone = np.zeros((2, threads, items), int)
            for _ in range(300):
                launch(workers, helped, True)
                launch(workers, alone, False)
            assert (helped.sum(0) == 300).all()
            owners = np.repeat(range(threads), np.diff(items * np.arange(threads + 1) // threads))
            np.testing.assert_array_equal(alone, 300 * (np.arange(threads)[:, None] == owners))


def test_a_kernel_that_allocates_does_not_compile():
    with pytest.raises(numba.NumbaError, match="NRT"):
        kernel(lambda n: np.zeros(n).sum())(3)


@pytest.mark.parametrize(
    "compiled",
    [
        arrays.coil_power, cosines.cosine_step, encoding.apply_circulant, pcg.pcg, arrays.gather, stencils.tv_step,
        tridiagonal.factorise, virtual_coils.compress_blocks, filters.filter_along_rows,
    ],
)  # fmt: skip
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
        arrays.coil_power(unstaffed_team(2), np.zeros((1, 1, 2, 12), SINGLE), 0, np.zeros((1, 2, 12), np.float32))
