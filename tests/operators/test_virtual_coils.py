"""Solving with fewer coils than the scan has."""

import dataclasses

import numpy as np
import pytest

import fastsb
from fastsb import Settings
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.team import unstaffed_team
from tests import reference
from tests.helpers import DOUBLE, ROUNDING, error, magnitude_error, noise, random_mask
from tests.helpers import scan as unbounded_scan


def scan(*arguments, **options):
    """With maps that end at the object, as estimated ones do. Beside its loops, a ring has no coil to spare."""
    kspace, maps, truth = unbounded_scan(*arguments, **options)
    return kspace, maps * (truth != 0), truth


def mixing_of(maps, loss=0.01):
    """The virtual coils of a sampling with no readout, which all pixels share."""
    layout = Layout.for_axes(maps.shape[2:], [True] * (maps.ndim - 2), maps.dtype)
    held = CoilMaps(unstaffed_team(1), layout, maps, False, loss)
    return held.mixing[0, : held.counts[0]]


@pytest.mark.parametrize("loss", [0.001, 0.01, 0.1])
@pytest.mark.parametrize("grid", [(70, 61), (20, 24, 22)])
def test_no_pixel_loses_more_than_the_share(grid, loss):
    maps = fastsb.simulate_maps(grid, 32, normalize=False) * (fastsb.simulate_object(grid) != 0)
    mixing = mixing_of(maps[None], loss)
    assert len(mixing) < 28
    assert error(mixing @ mixing.conj().T, np.eye(len(mixing))) < ROUNDING[maps.dtype]
    assert (np.linalg.norm(np.tensordot(mixing, maps, 1), axis=0) ** 2 >= (1 - loss) * (abs(maps) ** 2).sum(0)).all()


def test_a_spot_that_only_one_coil_sees_is_kept():
    _, maps, truth = scan((96, 96), 16, 0, 1)
    maps[0], maps[:, 47, 49] = 0, np.arange(16) == 0
    image = fastsb.reconstruct(fastsb.simulate_kspace(truth, maps), maps).image
    assert image[47, 49] == pytest.approx(truth[47, 49], rel=0.02)


def test_independent_coils_are_all_kept():
    assert len(mixing_of(noise((1, 16, 40, 40)))) == 16


def test_a_few_lines_need_far_fewer_coils_than_the_whole_slice():
    _, maps, _ = scan((96, 96), 16)
    held = CoilMaps(unstaffed_team(1), Layout.for_axes((96, 96), [False, True], maps.dtype), maps[None], False, 0.01)
    assert held.counts.mean() < 0.7 * len(mixing_of(maps[None]))


@pytest.mark.parametrize(("grid", "sets"), [((33, 40), 1), ((33, 40), 2), ((10, 12, 14), 1)])
def test_it_equals_the_transcription_on_compressed_data(grid, sets):
    kspace, maps, _ = scan(grid, 24, acceleration=1)
    kspace *= random_mask(grid)
    kspace, maps = kspace.astype(DOUBLE), np.stack([np.roll(maps, 3 * s, -1) for s in range(sets)]).astype(DOUBLE)
    settings = dataclasses.replace(Settings.paper(1), coil_loss=0.01, n_outer=3, tol=1e-12)
    result, mixing = fastsb.reconstruct(kspace, maps, settings=settings), mixing_of(maps)
    mixed = np.tensordot(mixing, kspace, 1), np.tensordot(mixing, maps, (1, 1)).swapaxes(0, 1)
    assert error(result.image, reference.split_bregman(*mixed, kspace.any(0), result.settings)[0]) < 1e-8
    assert np.array_equal(result.maps, maps)


@pytest.mark.parametrize(("pattern", "acceleration"), [("lines", 4), ("regular", 4), ("poisson", 8)])
def test_it_costs_next_to_nothing_in_error(pattern, acceleration):
    kspace, maps, truth = scan((96, 96), 32, 0.02, acceleration, pattern)
    fewer, every = (fastsb.reconstruct(kspace, maps, settings=Settings(coil_loss=loss)).image for loss in (None, 0))
    assert not np.array_equal(fewer, every)
    assert magnitude_error(fewer, truth) < 1.03 * magnitude_error(every, truth)


@pytest.mark.parametrize("geometry", ["ring", "one-sided"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_coil_order_and_scale_change_only_rounding(geometry, scale):
    maps = fastsb.simulate_maps((64, 64), 16, geometry=geometry) * (fastsb.simulate_object((64, 64)) != 0)
    assert len(mixing_of(maps[None])) < 16
    kspace = fastsb.simulate_kspace(fastsb.simulate_object((64, 64)), maps, noise=0.02)
    kspace *= fastsb.sampling_mask((64, 64), 3)
    order, result = np.random.default_rng(0).permutation(16), fastsb.reconstruct(kspace, maps)
    assert error(fastsb.reconstruct(kspace[order] * scale, maps[order]).image / scale, result.image) < 1e-4
    assert np.array_equal(fastsb.reconstruct(kspace, maps, settings=result.settings).image, result.image)


def test_a_given_mu_keeps_every_coil():
    kspace, maps, _ = scan(coils=16)
    assert fastsb.reconstruct(kspace, maps, settings=Settings(mu=25)).settings.coil_loss == 0
    with pytest.raises(ValueError, match="coil_loss"):
        Settings(coil_loss=1)


@pytest.mark.parametrize("folds", [2, 3, 4])
def test_weak_combinations_are_kept_where_they_are_needed_to_unfold(folds):
    maps = fastsb.normalize_maps(fastsb.simulate_maps((48, 48), 8) + 3).astype(np.complex64)  # they are nearly alike
    layout = Layout.for_axes((48, 48), [False, True], maps.dtype)
    assert CoilMaps(unstaffed_team(1), layout, maps[None], False, 0.03).counts.max() <= 2
    assert CoilMaps(unstaffed_team(1), layout, maps[None], False, 0.03, folds=folds).counts.min() == folds + 1
