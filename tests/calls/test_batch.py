"""`reconstruct_batch`."""

import itertools
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import fastsb
from fastsb import FastsbWarning
from fastsb._calls import batch
from fastsb._checks import arguments
from fastsb._pipeline.stages import run_stages
from tests.helpers import error, scan

KSPACES = np.stack([scan((40, 44), seed=seed)[0] for seed in range(5)])
MAPS = np.stack([np.roll(scan((40, 44))[1], index, 1) for index in range(5)])
MASKS = KSPACES.any(1)
with_shifted_maps = pytest.mark.filterwarnings("ignore:.*the maps may be")  # which tell the items apart


def assert_like_single_calls(results, kspaces, maps=None, masks=None):
    assert len(results) == len(kspaces)
    for index, result in enumerate(results):
        own = (None if each is None else each[index] for each in (maps, masks))
        assert error(result.image, fastsb.reconstruct(kspaces[index], *own).image) < 1e-4


@with_shifted_maps
@pytest.mark.parametrize("workers", [1, 2, None])
@pytest.mark.parametrize("form", [np.asarray, list, iter])
def test_items_keep_their_order_maps_and_masks(form, workers):
    assert_like_single_calls(fastsb.reconstruct_batch(form(KSPACES), workers=workers), KSPACES)
    results = fastsb.reconstruct_batch(form(KSPACES), form(MAPS), form(MASKS), workers=workers)
    assert_like_single_calls(results, KSPACES, MAPS, MASKS)


@pytest.mark.parametrize("mask", [MASKS[0], MASKS[0, 0], MASKS[0, 0].tolist(), MASKS[:1], None], ids=np.shape)
@pytest.mark.parametrize("count", [2, 5])
def test_shared_maps_and_masks(mask, count):
    kspaces = np.stack([scan((40, 44), acceleration=1, seed=seed)[0] for seed in range(count)]) * MASKS[0]
    assert_like_single_calls(
        fastsb.reconstruct_batch(kspaces, MAPS[0], mask),
        kspaces,
        [MAPS[0]] * count,
        None if mask is None else [MASKS[0]] * count,
    )


@pytest.mark.parametrize("count", [2, 3])
def test_two_shared_sets_are_told_from_the_maps_of_two_items(count):
    sets = fastsb.espirit(KSPACES[0], sets=2)
    assert_like_single_calls(fastsb.reconstruct_batch(KSPACES[:count], sets), KSPACES[:count], [sets] * count)
    assert_like_single_calls(fastsb.reconstruct_batch(KSPACES[:2], MAPS[:2]), KSPACES[:2], MAPS)


def test_a_generator_may_reuse_its_buffer_or_change_size():
    def refilled():
        buffer = KSPACES[0].copy()
        for kspace in KSPACES:
            buffer[:] = kspace
            yield buffer

    assert_like_single_calls(fastsb.reconstruct_batch(refilled()), KSPACES)
    mixed = [KSPACES[0], scan((16, 24, 20))[0], KSPACES[1, 0]]
    assert_like_single_calls(fastsb.reconstruct_batch(iter(mixed)), mixed)
    assert fastsb.reconstruct_batch([]) == []


def test_errors_and_warnings_name_the_item():
    with pytest.raises(ValueError, match="item 2: kspace contains NaN"):
        fastsb.reconstruct_batch(itertools.chain(KSPACES[:2], itertools.repeat(KSPACES[0] * np.nan)))
    with pytest.warns(FastsbWarning, match="item 1: kspace is all zero"):
        fastsb.reconstruct_batch([KSPACES[0], 0 * KSPACES[0]])
    with pytest.raises(ValueError, match="maps has 3 items"):
        fastsb.reconstruct_batch(KSPACES, MAPS[:3])
    with pytest.raises(ValueError, match="masks has more items"):
        fastsb.reconstruct_batch(KSPACES[:3], None, MASKS)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fastsb")]


@pytest.mark.parametrize(("items", "threads"), [(1, 4), (2, 2), (4, 1), (5, 1)])
def test_cores_are_shared_out_and_not_oversubscribed(items, threads, monkeypatch):
    seen = []

    def record(inputs, request):
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        seen.append((request.threads, {pool["num_threads"] for pool in pools if "numpy" in pool["filepath"]} - {1}))
        return run_stages(inputs, request)

    monkeypatch.setattr(arguments, "available_cpus", lambda: 4)
    monkeypatch.setattr(batch, "run_stages", record)
    fastsb.reconstruct_batch(KSPACES[:items], workers=9)
    assert seen == [(threads, set())] * items


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_affinity_is_respected():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert arguments.thread_count(None) == arguments.thread_count(8) == 1
    finally:
        os.sched_setaffinity(0, allowed)


@with_shifted_maps
def test_any_executor():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        results = fastsb.reconstruct_batch(KSPACES, MAPS, executor=executor)
    assert_like_single_calls(results, KSPACES, MAPS)
    np.testing.assert_array_equal(results[3].maps, MAPS[3])


@pytest.mark.parametrize("is_interleaved", [False, True])
def test_a_scan_with_a_mask_for_each_frame_gives_the_images_of_a_folder_run(is_interleaved, in_folder):
    full = scan(acceleration=1)[0]
    np.save("scan.npy", np.array([full * np.exp(0.1j * echo) for echo in range(6)], np.complex64))
    masks = [fastsb.sampling_mask((64, 64), 2, seed=echo, calibration=16) for echo in range(6)]
    if is_interleaved:
        masks = [np.tile((np.arange(64) + echo) % 2 == 0, (64, 1)) for echo in range(6)]
    np.save("masks.npy", masks)
    options = fastsb.Options(axes="echo,coil,y,x", mask="masks.npy")
    (report,) = fastsb.reconstruct_files("scan.npy", "out", options=options)
    results = fastsb.reconstruct_batch(fastsb.load("scan.npy", axes=options.axes), masks=np.array(masks))
    assert error([result.image for result in results], np.load(report.output)) < 1e-4
