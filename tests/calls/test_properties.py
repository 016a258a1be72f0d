"""Identities that hold for any shape, mask and settings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastsb
from fastsb import Settings
from fastsb._kernels.stencils import Weights
from fastsb._method.regularisers.wavelet import Wavelet
from fastsb._runtime import team
from tests.helpers import Operators, error, noise, scan, small_problem

seeds = st.integers(0, 1000)
grids = st.tuples(st.integers(1, 40), st.integers(1, 40)) | st.tuples(*[st.integers(1, 11)] * 3)
weights = st.sampled_from([0, 0.1, 1, 7])
default_prior = st.builds(Settings, n_outer=st.integers(1, 4), smoothing=st.sampled_from([0.5, 1]))
all_settings = default_prior | st.builds(
    Settings,
    mu=st.sampled_from([None, 1, 30]),
    lam=weights,
    gamma=weights.filter(bool),
    n_outer=st.integers(1, 5),
    n_inner=st.integers(1, 2),
    max_pcg=st.integers(1, 3),
    preconditioner=st.sampled_from(["circulant", "jacobi", "none"]),
    tv=st.sampled_from(["isotropic", "anisotropic"]),
    wavelet=st.sampled_from(["db2", "db4"]),
    levels=st.integers(1, 3),
    undecimated=st.booleans(),
    shrink_coarse=st.booleans(),
    feedback=st.booleans(),
)


@st.composite
def problems(draw):
    grid = draw(grids)
    varying = draw(st.sets(st.integers(0, len(grid) - 1)))
    return small_problem(grid, draw(st.integers(1, 5)), varying, sets=draw(st.integers(1, 2)), seed=draw(seeds))


@given(problems(), weights, weights.filter(bool), st.integers(1, 4))
def test_the_system_matrix_is_hermitian_and_positive(problem, lam, gamma, parts):
    _, maps, mask = problem
    ours = Operators(maps, mask, parts)
    ours.system.weigh(Weights(1.0, float(lam), float(gamma)))
    x, y = noise((2, len(maps), *mask.shape))
    assert np.vdot(y, ours.apply(x)) == pytest.approx(np.vdot(ours.apply(y), x))
    assert np.vdot(x, ours.apply(x)).real >= gamma * np.vdot(x, x).real * (1 - 1e-12)


@given(problems(), st.sampled_from(["db2", "sym4"]), st.integers(1, 5), st.booleans(), st.integers(1, 4))
def test_the_wavelet_transform_is_an_isometry(problem, name, levels, undecimated, parts):
    _, maps, mask = problem
    ours = Operators(maps, mask, parts)
    settings = Settings(wavelet=name, levels=levels, undecimated=undecimated, shrink_coarse=True)
    x, out = noise((len(maps), *mask.shape)), ours.layout.zeros(len(maps))
    # With everything shrunk away, d = 0 and b = W x, so the step adds -2 W^H W x.
    Wavelet(ours.layout, -0.5, 1e9, settings).step(ours.team, ours.pack(x), out)
    assert error(ours.unpack(out), x) < 1e-10


@given(problems(), all_settings, st.floats(-100, 100), st.floats(0, 7))
def test_the_image_follows_a_scale_and_a_phase_of_the_data(problem, settings, exponent, phase):
    kspace, maps, mask = problem
    factor = 10**exponent * np.exp(1j * phase)
    plain, turned = (fastsb.reconstruct(f * kspace, maps, mask, settings=settings).image for f in (1, factor))
    assert error(turned / factor, plain) < 1e-6


@given(problems(), all_settings, seeds)
def test_the_order_of_the_coils_does_not_matter(problem, settings, seed):
    kspace, maps, mask = problem
    order = np.random.default_rng(seed).permutation(len(kspace))
    shuffled = fastsb.reconstruct(kspace[order], maps[:, order], mask, settings=settings).image
    assert error(shuffled, fastsb.reconstruct(*problem, settings=settings).image) < 1e-6


@given(st.integers(2, 9), seeds)
def test_nor_does_it_with_estimated_maps(coils, seed):
    kspace = scan((40, 45), coils, seed=seed)[0]
    order = np.random.default_rng(seed).permutation(coils)
    plain, shuffled = fastsb.reconstruct(kspace), fastsb.reconstruct(kspace[order])
    both = (plain.image != 0) & (shuffled.image != 0)
    flipped = np.count_nonzero((plain.image != 0) != (shuffled.image != 0))  # rounding may decide one on the maps' rim
    assert flipped <= 1
    assert error(abs(shuffled.maps) * both, abs(plain.maps[order]) * both) < 1e-4
    assert error(abs(shuffled.image) * both, abs(plain.image) * both) < (2e-3 if flipped else 1e-4)


@given(problems(), all_settings, st.integers(2, 7))
def test_the_thread_count_changes_only_rounding(problem, settings, threads):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(team, "useful_threads", lambda threads, shape: threads)  # however small the problem
        one, many = (fastsb.reconstruct(*problem, settings=settings, threads=n).image for n in (1, threads))
    assert error(many, one) < 1e-6
